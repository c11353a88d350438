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
    """A problem, and what is known of its answer.

    Attributes
    ----------
    problem : Problem
    cost : float or None
        The optimal cost.
    exact : dict
        {function: its exact values, as a function of an array of times}.

    Examples
    --------
    >>> import pyfracvar as fv
    >>> example = fv.gallery.minimum_time(order=1)
    >>> example.cost
    30.0
    """

    problem: Problem
    cost: float | None = None
    exact: Mapping[sympy.Expr, Callable[[Array], Array]] = field(default_factory=dict)

    def error(self, solution: Solution) -> float:
        """The largest error of the `exact` functions at the solution's nodes.

        Parameters
        ----------
        solution : Solution

        Returns
        -------
        float
            NaN if no function is known.

        Examples
        --------
        >>> import pyfracvar as fv
        >>> example = fv.gallery.example_2()
        >>> example.error(fv.solve(example.problem)) < 1e-5
        True
        """
        gaps = (solution[function] - curve(solution.t) for function, curve in self.exact.items())
        return max((float(np.abs(gap).max()) for gap in gaps), default=float("nan"))
