"""The highest derivative of each function."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING

import sympy

from pyfracvar.model.symbols import Caputo, FractionalOperator, quantities

if TYPE_CHECKING:
    from pyfracvar.model.problem import Problem


def rounded(order: float) -> float:
    """An order without the rounding of sums such as 0.7 + 0.3."""
    return float(f"{order:.13g}")


@dataclass(frozen=True)
class Highest:
    """A derivative: its order, its side as a sign (0 for d/dt), and whether it is Caputo's."""

    order: sympy.Expr = sympy.S.Zero
    value: float = 0.0
    sign: int = 0
    caputo: bool = True
    both_sides: bool = False  # a left and a right derivative of this order may cancel

    @property
    def count(self) -> int:
        """The number of initial values that go with it."""
        return math.ceil(self.value)

    @property
    def rank(self) -> tuple[float, int, bool]:
        return self.value, (0, 2, 1)[self.sign], self.caputo


def highest_derivatives(problem: "Problem") -> dict[sympy.Expr, Highest]:
    """For each function its highest derivative in the cost, dynamics and constraints."""

    def taken(expression: sympy.Basic, outer: Highest) -> Iterator[tuple[sympy.Expr, Highest]]:
        for quantity in quantities(expression):
            if isinstance(quantity, sympy.Derivative):
                yield from taken(quantity.expr, raised(outer, quantity.derivative_count, 0, True))
            elif not isinstance(quantity, FractionalOperator):
                yield quantity, outer
            elif quantity.is_integral:
                yield from taken(quantity.function, Highest())
            else:
                inner = raised(outer, quantity.order, quantity.sign, isinstance(quantity, Caputo))
                yield from taken(quantity.function, inner)

    def raised(outer: Highest, by: sympy.Expr, sign: int, caputo: bool) -> Highest:
        order = outer.order + by
        value = rounded(problem.value(order))
        return Highest(
            order, value, outer.sign or sign, value.is_integer() or (caputo and outer.caputo)
        )

    terms = [
        *sympy.Add.make_args(problem.lagrangian),
        *(sympy.Tuple(*equation) for equation in problem.dynamics.items()),
        *(*problem.constraints, *problem.integrals, *problem.bounds),
    ]
    found = [list(taken(term, Highest())) for term in terms]
    return {
        function: _highest([[d for f, d in term if f == function] for term in found])
        for function in problem.functions
    }


def _highest(by_term: list[list[Highest]]) -> Highest:
    top = max(chain([Highest()], *by_term), key=lambda derivative: derivative.rank)
    sides = [{d.sign for d in term if d.value == top.value} for term in by_term]
    # Below ½ the chain through ẋ is badly conditioned, so it is kept for sides that meet in a term.
    groups = sides if top.value % 1 < 0.5 else [set().union(*sides)]
    return replace(top, both_sides=top.value % 1 > 0 and any(len(group) > 1 for group in groups))
