"""The highest derivative of each function."""

import math
from dataclasses import dataclass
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

    @property
    def count(self) -> int:
        """The number of initial values that go with it."""
        return math.ceil(self.value)

    @property
    def rank(self) -> tuple[float, int, bool]:
        return self.value, (0, 2, 1)[self.sign], self.caputo


def highest_derivatives(problem: "Problem") -> dict[sympy.Expr, Highest]:
    """For each function its highest derivative in the cost, dynamics and constraints."""
    found = {function: Highest() for function in problem.functions}

    def visit(expression: sympy.Expr, outer: Highest) -> None:
        for quantity in quantities(expression):
            if isinstance(quantity, sympy.Derivative):
                visit(quantity.expr, raised(outer, quantity.derivative_count, 0, True))
            elif not isinstance(quantity, FractionalOperator):
                found[quantity] = max(found[quantity], outer, key=lambda d: d.rank)
            elif quantity.is_integral:
                visit(quantity.function, Highest())
            else:
                caputo = isinstance(quantity, Caputo)
                visit(quantity.function, raised(outer, quantity.order, quantity.sign, caputo))

    def raised(outer: Highest, by: sympy.Expr, sign: int, caputo: bool) -> Highest:
        order = outer.order + by
        value = rounded(problem.value(order))
        return Highest(
            order, value, outer.sign or sign, value.is_integer() or (caputo and outer.caputo)
        )

    for expression in (*problem.running_expressions(), *problem.bounds):
        visit(expression, Highest())
    return found
