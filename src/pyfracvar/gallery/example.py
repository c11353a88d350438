"""A problem with what is known of its answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy

from pyfracvar._arrays import Array
from pyfracvar.model.problem import Problem
from pyfracvar.results.solution import Solution


@dataclass(frozen=True)
class Example:
    """`cost` is the optimal cost, or None, and `exact` maps functions to callables of time."""

    problem: Problem
    cost: float | None = None
    exact: Mapping[sympy.Expr, Callable[[Array], Array]] = field(default_factory=dict)

    def error(self, solution: Solution) -> float:
        """The largest error of the `exact` functions at the solution's nodes."""
        gaps = (solution[function] - curve(solution.t) for function, curve in self.exact.items())
        return max((float(np.abs(gap).max()) for gap in gaps), default=float("nan"))
