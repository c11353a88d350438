"""Derivatives with a symbol Φ: the Laplace transform of Dx is Φ(s) (X(s) − x(a)/s).

A new one is a subclass of `MemoryOperator` with a `symbol`.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import sympy

from pyfracvar.errors import ProblemError
from pyfracvar.model.columns import column
from pyfracvar.model.numeric import numeric
from pyfracvar.model.symbols import MAX_ORDER, BoundSymbol, Operator, as_expression, t, unknowns
from pyfracvar.operators.kernels.symbols import over_orders

LAPLACE, ORDER = BoundSymbol("s"), BoundSymbol("a")


class OverOrders(sympy.Function):
    """OverOrders(weight, lower, upper, s): ∫ weight · s^a da, with the weight in `ORDER`."""

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        weight, lower, upper, s = self.args
        inner = weight.diff(symbol), ORDER * weight
        first, second = (OverOrders(w, lower, upper, s) if w != 0 else w for w in inner)
        low, high = (
            weight.xreplace({ORDER: end}) * s**end * end.diff(symbol) for end in (lower, upper)
        )
        return first + second * s.diff(symbol) / s + high - low


def as_function(formula: sympy.Expr, values: Mapping[sympy.Symbol, float]) -> Callable[..., Any]:
    """A formula in `LAPLACE` and parameters, as a function of complex arrays."""
    symbols = sorted(formula.free_symbols - {LAPLACE, ORDER}, key=str)
    numbers, sums = [values[symbol] for symbol in symbols], list(formula.atoms(OverOrders))
    outer = numeric([LAPLACE, *sums, *symbols], [formula])

    def integral(term: OverOrders, s: np.ndarray) -> np.ndarray:
        weight, ends = numeric([ORDER, *symbols], term.args[:1]), numeric(symbols, term.args[1:3])
        lower, upper = ends(*numbers)
        return over_orders(lambda orders: weight(orders, *numbers)[0], lower, upper, s)

    return lambda s: outer(s, *(integral(term, s) for term in sums), *numbers)[0] + 0 * s


class MemoryOperator(Operator):
    """Its args are those of its call, with a sign for the side."""

    _mark: ClassVar[str]

    @classmethod
    def _made(cls, function: Any, *others: sympy.Basic) -> Any:
        for other in (other for other in others if unknowns(other)):
            raise ProblemError(f"{other} in {cls.__name__} must not hold an unknown function")
        if each := cls._elements(function):
            return column(cls._made(element, *others) for element in each)
        return sympy.Expr.__new__(cls, cls._operand(function), *others)

    @property
    def symbol(self) -> sympy.Expr:
        """Φ, in `LAPLACE`."""
        raise NotImplementedError

    def check(self, value: Callable[[sympy.Expr], float]) -> None:
        """Raises ProblemError if its constants have values that it does not take."""

    def _latex(self, printer: Any) -> str:
        return self._typeset(printer, rf"^{{\mathrm{{{self._mark}}}}}", "D", self.args[1])


class _Bounded(MemoryOperator):
    """One whose kernel is bounded."""

    def __new__(cls, function: Any, order: Any, side: Any = "left", normalization: Any = 1) -> Any:
        order = as_expression(order, f"the order of {cls.__name__}")
        size = as_expression(normalization, f"the normalization of {cls.__name__}")
        return cls._made(function, order, cls._sign(side), size)

    def check(self, value: Callable[[sympy.Expr], float]) -> None:
        if not (0 < value(self.args[1]) <= 1 and value(self.args[3]) > 0):
            raise ProblemError(
                f"{self} needs a constant order above 0 and at most 1, and a positive normalization"
            )

    def _sympystr(self, printer: Any) -> str:
        size = {} if self.args[3] == 1 else {"normalization": self.args[3]}
        return self._call(printer, [self.args[1]], size)


class CaputoFabrizio(_Bounded):
    """The derivative with the kernel M exp(−αt/(1−α)) / (1−α), and the symbol M s / ((1−α)s + α).

    Parameters
    ----------
    function : SymPy expression or column
    order : number or parameter
        α, above 0 and at most 1.
    side : {"left", "right"}
    normalization : number or formula in parameters
        M.

    Examples
    --------
    >>> import pyfracvar as fv
    >>> fv.CaputoFabrizio(fv.functions("x"), 0.8)
    CaputoFabrizio(x(t), 0.8)
    """

    _mark = "CF"

    @property
    def symbol(self) -> sympy.Expr:
        _, order, _, size = self.args
        return size * LAPLACE / ((1 - order) * LAPLACE + order)


class AtanganaBaleanu(_Bounded):
    """The derivative with the kernel M E_α(−αtᵅ/(1−α)) / (1−α), or the symbol M sᵅ / ((1−α)sᵅ + α).

    Parameters
    ----------
    function, order, side, normalization
        As for `CaputoFabrizio`.

    Examples
    --------
    >>> import pyfracvar as fv
    >>> fv.AtanganaBaleanu(fv.functions("x"), 0.7, normalization=2)
    AtanganaBaleanu(x(t), 0.7, normalization=2)
    """

    _mark = "AB"

    @property
    def symbol(self) -> sympy.Expr:
        _, order, _, size = self.args
        return size * LAPLACE**order / ((1 - order) * LAPLACE**order + order)


def _in_own_variable(given: Any, variable: BoundSymbol, what: str) -> sympy.Expr:
    if isinstance(given, sympy.Lambda) and len(given.variables) == 1:
        return given.expr.xreplace({given.variables[0]: variable})
    if isinstance(given, sympy.Lambda) or (callable(given) and not isinstance(given, sympy.Basic)):
        raise ProblemError(f"{what} must be a sympy.Lambda({variable}, formula), not {given!r}")
    return as_expression(given, what)


class DistributedCaputo(MemoryOperator):
    """∫ weight(a) Dᵃx da, over a range of orders a.

    Parameters
    ----------
    function : SymPy expression or column
    weight : sympy.Lambda or number
        Smooth, and not negative.
    orders : (lower, upper)
        From 0 on. A range that passes a whole number gives a sum, with a term for each side of it.
    side : {"left", "right"}

    Examples
    --------
    >>> import pyfracvar as fv, sympy
    >>> a = sympy.Symbol("a")
    >>> fv.DistributedCaputo(fv.functions("x"), sympy.Lambda(a, 2 * a), (0, 1))
    DistributedCaputo(x(t), Lambda(a, 2*a), (0, 1))
    """

    _mark = "W"

    def __new__(cls, function: Any, weight: Any, orders: Any = (0, 1), side: Any = "left") -> Any:
        weight = _in_own_variable(weight, ORDER, "the weight of DistributedCaputo")
        if not isinstance(orders, tuple | list | sympy.Tuple) or len(orders) != 2:
            raise ProblemError(f"the orders of DistributedCaputo are a pair, not {orders!r}")
        lower, upper = (as_expression(end, "an order of DistributedCaputo") for end in orders)
        if not (
            lower.is_number and upper.is_number and 0 <= lower < upper and 1 < upper <= MAX_ORDER
        ):
            return cls._made(function, weight, sympy.Tuple(lower, upper), cls._sign(side))
        # The orders above 1 are those below it, of the derivative.
        time = next((f.args[0] for f in unknowns(function)), t)
        shifted = sympy.Lambda(a := sympy.Dummy(), weight.xreplace({ORDER: a + 1}))
        higher = cls(
            cls._sign(side) * function.diff(time), shifted, (max(lower - 1, 0), upper - 1), side
        )
        return higher + cls(function, weight, (lower, 1), side) if lower < 1 else higher

    @property
    def sign(self) -> int:
        return int(self.args[3])

    @property
    def symbol(self) -> sympy.Expr:
        return OverOrders(self.args[1], *self.args[2], LAPLACE)

    def check(self, value: Callable[[sympy.Expr], float]) -> None:
        lower, upper = map(value, self.args[2])
        if not 0 <= lower < upper <= 1:
            raise ProblemError(
                f"the orders of {self} must be a range (lower, upper) from 0 on; with a parameter "
                "in them, it must end at 1 or below"
            )

    def _sympystr(self, printer: Any) -> str:
        return self._call(printer, [f"Lambda(a, {printer._print(self.args[1])})", self.args[2]], {})


class GeneralCaputo(MemoryOperator):
    """The derivative with a given symbol, whose kernel must be a mixture of decaying exponentials.

    Parameters
    ----------
    function : SymPy expression or column
    symbol : sympy.Lambda
        Φ(s). Caputo's derivative has sᵅ.
    side : {"left", "right"}

    Examples
    --------
    >>> import pyfracvar as fv, sympy
    >>> s = sympy.Symbol("s")
    >>> fv.GeneralCaputo(fv.functions("x"), sympy.Lambda(s, sympy.log(1 + s)))
    GeneralCaputo(x(t), Lambda(s, log(s + 1)))
    """

    _mark = "G"

    def __new__(cls, function: Any, symbol: Any, side: Any = "left") -> Any:
        formula = _in_own_variable(symbol, LAPLACE, "the symbol of GeneralCaputo")
        return cls._made(function, formula, cls._sign(side))

    @property
    def symbol(self) -> sympy.Expr:
        return self.args[1]

    def _sympystr(self, printer: Any) -> str:
        return self._call(printer, [f"Lambda(s, {printer._print(self.symbol)})"], {})


@lru_cache(maxsize=256)
def leading_order(symbol: sympy.Expr, values: tuple[tuple[sympy.Symbol, float], ...]) -> float:
    """The power with which a symbol grows, kept a little inside (0, 1)."""
    with np.errstate(all="ignore"):
        low, high = np.abs(as_function(symbol, dict(values))(np.array([1e40, 1e80], complex)))
        return float(np.clip(np.nan_to_num(np.log10(high / low) / 40), 1e-3, 0.999).round(6))
