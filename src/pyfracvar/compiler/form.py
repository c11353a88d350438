"""A problem in integral form: what `Direct` and `Spectral` discretise.

On the unit interval, with local variables w(τ) and scalars p:

    minimise    ∫ cost(w, p, τ)
    subject to  equation(w, p, τ) = 0   (less gain · I^γ source, in a link),
                ∫ condition(w, p, τ) = 0,   and bounds on w and p.

Terms that do not depend on τ are their own integrals, so terminal costs and end conditions need
no form of their own. Rows number the unknowns of the optimality system: the variables, a
multiplier for each equation, the scalars, and a multiplier for each condition.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import sympy

from pyfracvar.compiler.laws import DelayLaw, Law
from pyfracvar.model.frame import ClockFrame, Frame
from pyfracvar.operators.arguments import rounded
from pyfracvar.operators.kernels import Kernel


class Signal(NamedTuple):
    """A function of τ that the mesh supplies; `forward` puts its terminal at τ = 0.

    time: t.  distance: from the terminal.
    power: the Riemann–Liouville derivative of `order` of distance^degree / degree!. A negative
        degree marks a term of singular_starts.py.
    end: the κ for which ∫ κ v is the integral of `order` of v, at the distance `reach`.
    before: 1 until a delay reads the interval, and then 0.
    `formula` is the order in the problem's parameters. A kernel that is no power has a `law`.
    """

    kind: Literal["time", "distance", "power", "end", "before"]
    forward: bool = True
    order: float = 0.0
    degree: int = 0
    formula: sympy.Expr = sympy.S.Zero
    reach: float = 1.0
    law: Law | None = None

    @property
    def kernel(self) -> float | Kernel:
        return self.law.kernel if self.law else self.order


class Words(NamedTuple):
    """Formulas in a sentence. Printing them takes longer than compiling them, so it waits."""

    template: str
    formulas: tuple[sympy.Basic, ...]

    def __str__(self) -> str:
        return self.template.format(*map(printed, self.formulas))


class Source(NamedTuple):
    """Where a constraint stands in the statement, and its multiplier's factor from there."""

    words: str | Words
    keyword: str = ""
    key: Any = None
    factor: float = 1.0

    @property
    def label(self) -> str:
        return str(self.words)


@dataclass(frozen=True)
class Equation:
    expression: sympy.Expr
    source: Source


@dataclass(frozen=True)
class Bound:
    """sign · (the unknown in `row` − value) ≥ 0. A `soft` one may be relaxed by rounding.
    `formula` is the part of the value that depends on the form's constants."""

    row: int
    sign: int
    value: float
    source: Source
    soft: bool = False
    formula: sympy.Expr = sympy.S.Zero


@dataclass(frozen=True)
class Link:
    """In rows: output = offset + gain · I^order source, which has the multiplier `row`.

    `far` is the output's value at the far end, if the problem refers to it, and `far_row` is
    the multiplier of the condition that defines it.
    """

    output: int
    source: int
    row: int
    order: float
    forward: bool
    gain: float
    offset: sympy.Expr
    far: sympy.Expr | None
    far_row: int
    of_state: bool  # the output is a function or one of its whole derivatives
    formula: sympy.Expr  # the order, in the problem's parameters
    law: Law | None  # of a kernel that is no power; `order` is then that of the nearest one

    @property
    def kernel(self) -> float | Kernel:
        """What a mesh takes: a power is just its order."""
        return self.law.kernel if self.law else self.order

    @property
    def lag(self) -> float:
        """Above 0 for a delay."""
        return self.law.kernel.lag if isinstance(self.law, DelayLaw) else 0.0


class PointValue(NamedTuple):
    """The output of the link with that number, at the distance `reach` from its terminal. `row` is
    the multiplier of the condition that defines the `value`."""

    link: int
    reach: float
    value: sympy.Expr
    row: int


@dataclass(frozen=True, eq=False)
class IntegralForm:
    frame: Frame
    variables: tuple[sympy.Symbol, ...]
    labels: tuple[str, ...]  # of the variables, in the user's terms
    equations: tuple[Equation, ...]
    scalars: tuple[sympy.Symbol, ...]
    conditions: tuple[Equation, ...]
    cost_terms: tuple[Equation, ...]
    links: tuple[Link, ...]
    bounds: tuple[Bound, ...]
    signals: dict[sympy.Symbol, Signal]
    constants: dict[sympy.Symbol, float]
    definitions: dict[int, sympy.Expr]  # by row, the variables that only name an expression
    quantities: dict[sympy.Expr, sympy.Expr]  # the user's functions and operators, lifted
    highest: dict[sympy.Expr, sympy.Symbol]  # the highest derivative of each state
    dt: sympy.Expr  # dt/dτ
    duration: int | None  # the row of b − a, if the final time is free
    singular_parts: dict[sympy.Expr, sympy.Expr]  # that functions have beside their `quantities`
    points: tuple[PointValue, ...]  # inside the interval
    parameters: dict[sympy.Symbol, sympy.Expr]  # the user's, lifted; a Free one is a scalar
    origins: dict[sympy.Symbol, sympy.Expr]  # of the constants, in the problem's parameters
    clock: sympy.Expr | None  # that of a ClockFrame, in the problem's terms
    ends: tuple[sympy.Symbol, sympy.Expr]  # the frame's start and length, lifted
    frozen: frozenset[sympy.Symbol]  # the parameters whose values have shaped the form

    @property
    def size(self) -> int:
        """The number of rows that vary with τ."""
        return len(self.variables) + len(self.equations)

    def source(self, row: int) -> Source:
        """The constraint whose multiplier is in `row`."""
        if row < self.size:
            return self.equations[row - len(self.variables)].source
        return self.conditions[row - self.size - len(self.scalars)].source

    def lifted(self, quantity: sympy.Expr) -> sympy.Expr:
        """The whole of one of the `quantities`."""
        own, rest = self.quantities[quantity], self.singular_parts.get(quantity)
        return own if rest is None else own + rest

    def place(self, point: PointValue) -> float:
        return point.reach if self.links[point.link].forward else 1 - point.reach

    def valued(self, values: Mapping[sympy.Symbol, float]) -> "IntegralForm | None":
        """For other values of parameters that the interval and the bounds do not follow. None if
        an order has moved so far that the form would be another, or if it has other kernels."""
        if isinstance(self.frame, ClockFrame) or any(link.law for link in self.links):
            return None
        formulas = {link.formula for link in self.links}
        formulas |= {signal.formula for signal in self.signals.values()}
        orders = {formula: rounded(value_of(formula, values)) for formula in formulas}
        if not all(0 < orders[link.formula] <= 1 for link in self.links):
            return None
        length = self.frame.length
        return replace(
            self,
            constants={c: value_of(origin, values) for c, origin in self.origins.items()},
            links=tuple(
                replace(link, order=orders[link.formula], gain=length ** orders[link.formula])
                for link in self.links
            ),
            signals={s: old._replace(order=orders[old.formula]) for s, old in self.signals.items()},
        )


def printed(expression: Any) -> str:
    return sympy.sstr(expression, full_prec=False)


def value_of(formula: sympy.Expr, values: Mapping[sympy.Symbol, float]) -> float:
    """Of a formula in constants."""
    return values[formula] if formula.is_Symbol else float(formula.xreplace(values))
