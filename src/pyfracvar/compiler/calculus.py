"""Derivatives of real formulas that stay finite wherever the true ones are."""

from collections.abc import Callable, Iterable
from functools import partial

import sympy

from pyfracvar.model.symbols import is_quantity, quantities


class _Power(sympy.Function):
    """base^exponent. SymPy's own derivative divides by the base, which may be 0."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        base, exponent = self.args
        return exponent * _Power(base, exponent - 1) if argindex == 1 else self * sympy.log(base)


class _Abs(sympy.Function):
    """SymPy's own Abs allows for a complex argument, unless it can prove that it is real."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return _Sign(self.args[0])


class _Staircase(sympy.Function):
    """Constant between its jumps."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class _Sign(_Staircase):
    pass


class _Floor(_Staircase):
    pass


_BY_FLOOR: dict[type, Callable[..., sympy.Expr]] = {
    sympy.floor: _Floor,
    sympy.ceiling: lambda value: -_Floor(-value),
    sympy.frac: lambda value: value - _Floor(value),
    sympy.Mod: lambda value, period: value - period * _Floor(value / period),
}


def _divides(part: sympy.Basic) -> bool:
    return part.is_Pow and not part.exp.is_Integer and (part.base.is_Mul or not part.exp.is_number)


def for_calculus(term: sympy.Expr) -> sympy.Expr:
    """The term in functions that differentiate as real ones; `plain` takes the result back."""
    term = term.replace(sympy.Abs, _Abs).replace(sympy.sign, _Sign)
    term = term.replace(lambda e: type(e) in _BY_FLOOR, lambda e: _BY_FLOOR[type(e)](*e.args))
    return term.replace(_divides, lambda e: _Power(*e.args))


def plain(derivative: sympy.Expr) -> sympy.Expr:
    """In SymPy's own functions, and without spikes: a formula that jumps was refused earlier."""
    pairs = (_Power, sympy.Pow), (_Abs, sympy.Abs), (_Floor, sympy.floor), (_Sign, sympy.sign)
    for own, usual in pairs:
        derivative = derivative.replace(own, partial(usual, evaluate=usual is sympy.Pow))
    return without_spikes(derivative)


def without_spikes(derivative: sympy.Expr) -> sympy.Expr:
    """The derivative's value away from the kinks of what was differentiated."""
    return derivative.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)


def partial_derivatives(
    expression: sympy.Expr, constants: Iterable[sympy.Symbol]
) -> dict[sympy.Expr, sympy.Expr]:
    """Of a user's expression, by each of its quantities and of those constants that it holds."""
    if is_quantity(expression):
        return {expression: sympy.S.One}
    names = {quantity: sympy.Dummy(real=True) for quantity in quantities(expression)}
    formula, back = for_calculus(expression.xreplace(names)), {v: k for k, v in names.items()}
    names |= {symbol: symbol for symbol in constants if formula.has(symbol)}
    return {part: plain(formula.diff(name)).xreplace(back) for part, name in names.items()}
