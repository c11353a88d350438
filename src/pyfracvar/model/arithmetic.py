"""SymPy's sums and products, in its canonical form but without its search for zeros and infinities.

That search deduces every fact about each new float, and would be most of the time that it takes
to state a large model.
"""

from collections.abc import Iterable, Mapping
from functools import cmp_to_key

import sympy
from sympy.core.function import AppliedUndef

_ORDER = cmp_to_key(sympy.Basic.compare)
_ONE = sympy.S.One


def _is_plain(number: sympy.Basic) -> bool:
    """Whether this is a finite number."""
    return bool(number.is_Float or number.is_Rational)


def _with_factor(factor: sympy.Number, term: sympy.Expr) -> sympy.Expr:
    if factor is _ONE or term is _ONE:
        return term if factor is _ONE else factor
    return sympy.Mul._from_args((factor, *sympy.Mul.make_args(term)), True)


def total(terms: Iterable[sympy.Expr]) -> sympy.Expr:
    """sympy.Add(*terms)."""
    given = [part for term in terms for part in sympy.Add.make_args(term)]
    found: dict[sympy.Expr, tuple[sympy.Number, sympy.Expr | None]] = {}
    for part in given:
        factor, term = part.as_coeff_Mul()
        if not (_is_plain(factor) and term.is_commutative) or term.is_Add or term is sympy.zoo:
            return sympy.Add(*given)
        found[term] = (found[term][0] + factor, None) if term in found else (factor, part)
    constant = found.pop(_ONE, (0,))[0]
    parts = [
        _with_factor(f, term) if part is None else part for term, (f, part) in found.items() if f
    ]
    parts.sort(key=_ORDER)
    return sympy.Add._from_args([constant, *parts] if constant else parts, True)


def times(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
    """first * second."""
    number, other = (second, first) if second.is_Number else (first, second)
    if number is _ONE:
        return other
    if not number.is_Number:
        return _product(first, second)
    factor, term = other.as_coeff_Mul()
    if not (_is_plain(number) and number and _is_plain(factor) and factor) or term is sympy.zoo:
        return first * second
    if other.is_Add:
        return total(times(number, part) for part in other.args)
    return _with_factor(number if factor is _ONE else number * factor, term)


def _product(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
    if first == second and _stays(first):
        return power(first, sympy.Integer(2))
    factor, term = first.as_coeff_Mul()
    factors = sympy.Mul.make_args(term)
    is_new = second.is_Symbol and all(f.as_base_exp()[0] != second for f in factors)
    if not (is_new and _is_plain(factor) and factor and term.is_commutative) or term is sympy.zoo:
        return first * second
    return _with_factor(factor, sympy.Mul._from_args(sorted([*factors, second], key=_ORDER), True))


def _stays(base: sympy.Expr) -> bool:
    """Whether SymPy has no other form for its whole powers."""
    if base.is_Add:
        return not base.is_number and all(_is_plain(a.as_coeff_Mul()[0]) for a in base.args)
    return bool(base.is_Symbol or isinstance(base, AppliedUndef))


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """base ** exponent."""
    if exponent.is_Integer and exponent.p > 1 and _stays(base):
        return sympy.Pow(base, exponent, evaluate=False)
    return base**exponent


def difference(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
    return total([first, times(sympy.S.NegativeOne, second)])


def replaced(formula: sympy.Expr, table: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """formula.xreplace(table)."""
    given = sympy.Add.make_args(formula)
    terms = tuple(_replaced(term, table) for term in given)
    return formula if terms == given else total(terms)


def _replaced(term: sympy.Expr, table: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    factor, rest = term.as_coeff_Mul()  # a float is slow to look up
    return term if (new := rest.xreplace(table)) is rest else times(factor, sympy.sympify(new))
