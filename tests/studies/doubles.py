"""Problems and methods for sweeps, in a module that worker processes can import."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sympy

import pyfracvar as fv

x, u = fv.functions("x u")
alpha, w = sympy.symbols("alpha w")
METHOD = fv.Direct(40, "midpoint")

# Dᵅx = u is free, so u = 1/w, x(1) = 1/(w Γ(α+1)) and the cost is −1/w. Unbounded for w < 0.
PLAIN = fv.Problem(
    interval=(0, 1),
    lagrangian=w * u**2 - 2 * u,
    dynamics={fv.Caputo(x, alpha): u},
    initial={x: 0},
    parameters={alpha: 0.8, w: 1},
)
# It has no solution for α ≤ ½.
FIXED_END = fv.Problem(
    interval=(0, 1),
    lagrangian=fv.Caputo(x, alpha) ** 2,
    initial={x: 0},
    final={x: 1},
    parameters={alpha: 0.8},
)


def assert_right(solution, order, weight):
    assert solution.parameters == {"alpha": order, "w": weight}
    exact = [-1 / weight, 1 / (weight * float(sympy.gamma(order + 1)))]
    np.testing.assert_allclose([solution.cost, solution[x][-1]], exact, rtol=1e-9)


@dataclass(frozen=True)
class Witness:
    """Notes in the stats where it ran and which w it started from, and warns of its own w."""

    warns: bool = False

    def solve(self, problem, guess, progress):
        if self.warns:
            warnings.warn(f"the weight is {problem.parameters[w]:g}", RuntimeWarning, stacklevel=1)
        solution = METHOD.solve(problem, guess, progress)
        start = guess.parameters if isinstance(guess, fv.Solution) else None
        solution.stats.update(process=os.getpid(), start=start)
        return solution


@dataclass(frozen=True)
class Fatal:
    """Ends its own worker at w = `weight`: always, or only until the file `mark` exists."""

    weight: float
    mark: Path | None = None

    def solve(self, problem, guess, progress):
        if problem.parameters[w] == self.weight and not (self.mark and self.mark.exists()):
            if self.mark:
                self.mark.write_text(str(os.getpid()))
            os._exit(1)
        return Witness().solve(problem, guess, progress)
