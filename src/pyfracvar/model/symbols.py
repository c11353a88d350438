"""Time, unknown functions and fractional operators, as SymPy objects."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from pyfracvar.errors import ProblemError
from pyfracvar.model.columns import column, elements, spread
from pyfracvar.model.products import expanded, parts
from pyfracvar.operators.arguments import is_masked, refuse_units, whole_number


class FinalTime(sympy.Symbol):
    """The end of the interval, free or not. It differs from any symbol of a user's."""

    def _latex(self, printer: Any) -> str:
        return "t_f"


class BoundSymbol(sympy.Symbol):
    """The variable of a function that an operator takes, such as its weight."""


t = sympy.Symbol("t")
final_time = FinalTime("final_time")

MAX_ORDER = 32
MOST_FUNCTIONS = 100_000
_SIDES = {"left": sympy.S.One, "right": sympy.S.NegativeOne}


def functions(names: str | Iterable[str], size: int | None = None) -> Any:
    """Unknown functions of `t`.

    Parameters
    ----------
    names : str or list of str
        As "x u" or ["x", "u"].
    size : int, optional
        Makes each name a column of so many functions, x0, x1, …; at most 100,000.

    Returns
    -------
    function, column or tuple of them
        One for one name in a string, and otherwise a tuple.

    Examples
    --------
    >>> import pyfracvar as fv
    >>> fv.functions("x u")
    (x(t), u(t))
    >>> list(fv.functions("x", size=2) ** 2 - 1)
    [x0(t)**2 - 1, x1(t)**2 - 1]
    """
    is_text = isinstance(names, str)
    listed = names.replace(",", " ").split() if isinstance(names, str) else elements(names)
    if not listed or not all(isinstance(name, str) and name.split() == [name] for name in listed):
        raise ProblemError(
            f"functions takes names in one string, such as 'x u', or in a list; got {names!r}"
        )
    size = None if size is None else whole_number(size, "size", 1, MOST_FUNCTIONS)
    groups = [[name] if size is None else [f"{name}{k}" for k in range(size)] for name in listed]
    if len({name for group in groups for name in group}) < len(groups) * len(groups[0]):
        raise ProblemError(f"the names {names!r} repeat; give each function its own")
    made = [[sympy.Function(name)(t) for name in group] for group in groups]
    found = tuple(group[0] if size is None else column(group) for group in made)
    return found[0] if len(found) == 1 and is_text else found


def as_expression(value: Any, what: str) -> sympy.Expr:
    """`value` as a SymPy expression. A string is refused, since SymPy would run it as code."""
    if isinstance(value, sympy.MatrixBase):
        if value.shape != (1, 1):
            raise ProblemError(
                f"{what} must be a scalar, not a matrix of the shape {value.rows}×{value.cols}; "
                "sum its elements, or take a product such as x.T * x"
            )
        value = value[0]
    if isinstance(value, str | bytes):
        raise ProblemError(
            f"{what} is the string {value!r}; write it as a SymPy expression, with "
            "fv.functions and fv.t"
        )
    if isinstance(value, sympy.FunctionClass):
        raise ProblemError(f"{what} is the bare function {value}; apply it to time: {value}(t)")
    refuse_units(value, what)
    if is_masked(value):
        raise ProblemError(f"{what} is masked; give it a value")
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return as_expression(value.item(), what)
    expression = None
    if not isinstance(value, list | tuple | dict | set | np.ndarray):
        with suppress(sympy.SympifyError):
            expression = sympy.sympify(value, strict=True)
    if not isinstance(expression, sympy.Expr) or expression.is_Matrix:
        raise ProblemError(
            f"{what} must be a number or a scalar SymPy expression, not {type(value).__name__}"
        )
    return expression


def require_evaluated(found: Iterable[sympy.Basic]) -> None:
    """Refuse each part that binds a symbol of its own, whose name would reach generated code."""
    binding = (sympy.Integral, sympy.Sum, sympy.Product, sympy.Subs, sympy.Limit, sympy.Lambda)
    for part in (part for part in found if isinstance(part, binding)):
        raise ProblemError(
            f"{part} is an unevaluated {type(part).__name__}; call .doit() on it, or write a "
            "running integral as fv.RiemannLiouvilleIntegral(integrand, 1)"
        )


def unknowns(expression: sympy.Basic) -> list[sympy.Expr]:
    """The unknown functions in an expression, by name."""
    return functions_among(parts([expression]))


def functions_among(found: Iterable[sympy.Basic]) -> list[sympy.Expr]:
    held = (part for part in found if isinstance(part, AppliedUndef))
    return sorted(held, key=lambda function: function.name)


def check_order(order: sympy.Expr, where: object) -> float:
    """The value of an order with no symbol left in it."""
    value = float(order) if order.is_real else float("nan")
    if not 0 < value <= MAX_ORDER:
        raise ProblemError(
            f"the order of {where} is {sympy.sstr(order, full_prec=False)}; it must be a real "
            f"number above 0 and at most {MAX_ORDER}. For an integral use "
            "fv.RiemannLiouvilleIntegral or fv.HadamardIntegral, with a positive order"
        )
    return value


class Operator(sympy.Expr):
    """An operator applied to `function`. Its terminal is the interval's end on its `side`."""

    is_commutative = True
    is_number = False
    _diff_wrt = True
    precedence = 55  # between a product and a power, so that its powers print in brackets

    is_integral: ClassVar[bool] = False
    is_hadamard: ClassVar[bool] = False

    @staticmethod
    def _elements(function: Any) -> list[Any] | None:
        return (
            elements(function) if isinstance(function, sympy.MatrixBase | sympy.Function) else None
        )

    @classmethod
    def _operand(cls, function: Any) -> sympy.Expr:
        return expanded(as_expression(function, f"the function of {cls.__name__}"))

    @classmethod
    def _sign(cls, side: Any) -> sympy.Integer:
        # SymPy rebuilds an expression from its args, which hold the side as a sign.
        sign = _SIDES.get(side) if isinstance(side, str) else side
        if not any(sign is known for known in _SIDES.values()):
            raise ProblemError(
                f"the side of {cls.__name__} must be 'left' or 'right', not {side!r}"
            )
        return sign

    @property
    def function(self) -> sympy.Expr:
        return self.args[0]

    @property
    def sign(self) -> int:
        """1 for a left operator and -1 for a right one."""
        return int(self.args[2])

    @property
    def side(self) -> str:
        return "left" if self.sign > 0 else "right"

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        held = (symbol for part in self.args for symbol in part.free_symbols)
        return {symbol for symbol in held if not isinstance(symbol, BoundSymbol)}

    def _call(self, printer: Any, given: list[Any], named: dict[str, Any]) -> str:
        words = [
            part if isinstance(part, str) else printer._print(part)
            for part in (self.function, *given)
        ]
        words += ["side='right'"] * (self.sign < 0)
        words += [f"{name}={printer._print(value)}" for name, value in named.items()]
        return f"{type(self).__name__}({', '.join(words)})"

    def _typeset(self, printer: Any, mark: str, letter: str, *above: sympy.Basic) -> str:
        time = printer._print(next((f.args[0] for f in unknowns(self.function)), t))
        lower, upper = ("a", time) if self.sign > 0 else (time, "b")
        operand, order = printer._print(self.function), "; ".join(map(printer._print, above))
        if not isinstance(self.function, AppliedUndef):
            operand = rf"\left[{operand}\right]"
        return rf"{{}}{mark}_{{{lower}}}{letter}_{{{upper}}}^{{{order}}} {operand}"


class FractionalOperator(Operator):
    """One with a power for its kernel. `clock` and `tempering` are in its args only if it has one
    of them, with 0 for the other."""

    _letter: ClassVar[str]

    def __new__(
        cls, function: Any, order: Any, side: Any = "left", clock: Any = None, tempering: Any = None
    ) -> Any:
        name = cls.__name__
        if each := cls._elements(function):
            orders = spread(order, len(each), f"the order of {name}", "its function")
            return column(
                cls(*pair, side, clock, tempering) for pair in zip(each, orders, strict=True)
            )
        function, order = cls._operand(function), as_expression(order, f"the order of {name}")
        if order.is_number and not (order.is_Number and 0 < float(order) <= MAX_ORDER):
            check_order(order, f"{name}({function})")
        more = () if clock is None and tempering is None else cls._more(function, clock, tempering)
        return super().__new__(cls, function, order, cls._sign(side), *more)

    @classmethod
    def _more(cls, function: sympy.Expr, clock: Any, tempering: Any) -> tuple[sympy.Expr, ...]:
        name, zero = cls.__name__, sympy.S.Zero
        rate = zero if tempering is None else as_expression(tempering, f"the tempering of {name}")
        if clock is not None and clock is not zero:
            clock = as_expression(clock, f"the clock of {name}")
            if not clock.free_symbols:
                raise ProblemError(
                    f"the clock {clock} of {name} does not increase; give a formula in t"
                )
        if clock is None or any(f.args == (clock,) for f in unknowns(function)):
            clock = zero
        more = clock, zero if rate.is_zero else rate
        if cls.is_hadamard and more != (zero, zero):
            raise ProblemError(f"{name} takes no clock or tempering; use clock=sympy.log(t)")
        return () if more == (zero, zero) else more

    @property
    def order(self) -> sympy.Expr:
        return self.args[1]

    @property
    def clock(self) -> sympy.Expr | None:
        return self.args[3] if len(self.args) > 3 and self.args[3] != 0 else None

    @property
    def tempering(self) -> sympy.Expr:
        return self.args[4] if len(self.args) > 3 else sympy.S.Zero

    @property
    def is_plain(self) -> bool:
        """Whether at a whole order it is the ordinary derivative."""
        return len(self.args) == 3 and not (self.is_integral or self.is_hadamard)

    def _named(self) -> dict[str, sympy.Expr]:
        pairs = zip(("clock", "tempering"), self.args[3:], strict=False)
        return {name: value for name, value in pairs if value != 0}

    def _sympystr(self, printer: Any) -> str:
        return self._call(printer, [self.order], self._named())

    def _latex(self, printer: Any) -> str:
        mark = "^{C}" if isinstance(self, Caputo) else ""
        return self._typeset(printer, mark, self._letter, self.order, *self._named().values())


class RiemannLiouville(FractionalOperator):
    """The Riemann–Liouville derivative (±d/dt)ᵐ I^(m−α) x, with m = ⌈α⌉.

    Parameters
    ----------
    function : SymPy expression or column
    order : number or formula
        α, above 0.
    side : {"left", "right"}
        The terminal is the start of the interval, or its end.
    clock, tempering : optional
        As for `Caputo`.

    Examples
    --------
    D^½x = 1 from rest gives x = 2 √(t/π):

    >>> import pyfracvar as fv
    >>> x = fv.functions("x")
    >>> dynamics = {fv.RiemannLiouville(x, 0.5): 1}
    >>> problem = fv.Problem(interval=(0, 1), dynamics=dynamics, initial={x: 0})
    >>> print(fv.solve(problem)(x, 1).round(5))
    1.12838
    """

    _letter = "D"


class Caputo(FractionalOperator):
    """The Caputo derivative I^(m−α) (±d/dt)ᵐ x, with m = ⌈α⌉.

    Parameters
    ----------
    function : SymPy expression or column
    order : number or formula
        α. If it depends on time, this is at each time the operator of the order there.
    side : {"left", "right"}
    clock : formula in time, optional
        An increasing ψ(t), in which the operator is taken.
    tempering : number or parameter, optional
        λ, for exp(−λt) Dᵅ(exp(λt) x).

    Examples
    --------
    >>> import pyfracvar as fv
    >>> fv.Caputo(fv.functions("x"), 0.6, tempering=2)
    Caputo(x(t), 0.6, tempering=2)
    """

    _letter = "D"


class Hadamard(FractionalOperator):
    """The Hadamard derivative: the Riemann–Liouville one in log t.

    Parameters
    ----------
    function : SymPy expression or column
    order : number or formula
        α, above 0.
    side : {"left", "right"}
        The terminal is the start of the interval, or its end.
    clock, tempering : None
        It takes neither.

    Examples
    --------
    𝒟^½x = 1 from rest gives x = 2 √(log t / π):

    >>> import pyfracvar as fv, math
    >>> x = fv.functions("x")
    >>> dynamics = {fv.Hadamard(x, 0.5): 1}
    >>> problem = fv.Problem(interval=(1, math.e), dynamics=dynamics, initial={x: 0})
    >>> print(fv.solve(problem)(x, math.e).round(5))
    1.12838
    """

    is_hadamard = True
    _letter = r"\mathcal{D}"


class RiemannLiouvilleIntegral(FractionalOperator):
    """The integral Iᵅx = ∫ (t−s)^(α−1) x(s) ds / Γ(α) from a to t, or its mirror image.

    Parameters
    ----------
    function : SymPy expression or column
    order : number or formula
        α, above 0.
    side : {"left", "right"}
        The terminal is the start of the interval, or its end.
    clock, tempering : optional
        As for `Caputo`.

    Examples
    --------
    The half integral of 1 is 2 √(t/π):

    >>> import pyfracvar as fv
    >>> x, y = fv.functions("x y")
    >>> dynamics = {x.diff(fv.t): 0, y: fv.RiemannLiouvilleIntegral(x, 0.5)}
    >>> problem = fv.Problem(interval=(0, 2), dynamics=dynamics, initial={x: 1})
    >>> print(fv.solve(problem)(y, 1).round(5))
    1.12838
    """

    is_integral = True
    _letter = "I"


class HadamardIntegral(FractionalOperator):
    """The Hadamard integral: the Riemann–Liouville one in log t.

    Parameters
    ----------
    function : SymPy expression or column
    order : number or formula
        α, above 0.
    side : {"left", "right"}
        The terminal is the start of the interval, or its end.
    clock, tempering : None
        It takes neither.

    Examples
    --------
    The half integral of 1 is 2 √(log t / π):

    >>> import pyfracvar as fv, math
    >>> x, y = fv.functions("x y")
    >>> dynamics = {x.diff(fv.t): 0, y: fv.HadamardIntegral(x, 0.5)}
    >>> problem = fv.Problem(interval=(1, 4), dynamics=dynamics, initial={x: 1})
    >>> print(fv.solve(problem)(y, math.e).round(5))
    1.12838
    """

    is_integral = True
    is_hadamard = True
    _letter = r"\mathcal{I}"


class At(sympy.Expr):
    """At(quantity, time): the value of a function, a derivative or an operator at one time.
    If that holds the time symbol, it is a delay."""

    is_commutative = True
    is_number = False

    @property
    def quantity(self) -> sympy.Expr:
        return self.args[0]

    @property
    def time(self) -> sympy.Expr:
        return self.args[1]

    @property
    def is_delay(self) -> bool:
        return self.time.has(*self._running)

    @property
    def _running(self) -> set[sympy.Basic]:
        return {function.args[0] for function in unknowns(self.quantity)}

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        return (self.quantity.free_symbols - self._running) | self.time.free_symbols

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Expr | None:
        return At(self.quantity, self.time._subs(old, new)) if old in self._running else None

    def _sympystr(self, printer: Any) -> str:
        if isinstance(self.quantity, AppliedUndef):
            return f"{self.quantity.name}({printer._print(self.time)})"
        return f"at({printer._print(self.quantity)}, {printer._print(self.time)})"

    def _latex(self, printer: Any) -> str:
        if isinstance(self.quantity, AppliedUndef):
            return printer._print(self.quantity.func(self.time))
        inside, time = map(printer._print, self.args)
        return rf"\left[{inside}\right]_{{{time}}}"


_QUANTITIES = AppliedUndef, sympy.Derivative, Operator, At


def is_quantity(expression: sympy.Basic) -> bool:
    """Whether this is an unknown function, a derivative, an operator or a point value."""
    return isinstance(expression, _QUANTITIES)


def quantities(expression: sympy.Basic) -> list[sympy.Expr]:
    """The outermost functions, derivatives and operators of an expression, in a fixed order. The
    column of a product is not searched."""
    found, seen, waiting = [], set(), [expression]
    while waiting:
        if (part := waiting.pop()).args and part not in seen:
            seen.add(part)
            if is_quantity(part):
                found.append(part)
            else:
                waiting += part.args[::-1]
    return found
