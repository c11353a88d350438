"""Following the unknowns with the scale, and noticing when they run away."""

import numpy as np

from pyfracvar.optimize.iterate import Point
from pyfracvar.optimize.scaling import Scale, estimate_scale

_RUNAWAY = 1e15  # times the first size, of the unknowns or of the gain in cost
_LOST = 1e10  # the same for a loss in cost
_OUTGROWN = 30  # times its size, at which an unknown calls for a new scale at once
_BETWEEN_LOOKS = 5  # iterations


class SizeWatch:
    """`sizes` are the norms of the rows against the present `scale`, and `growth` is the largest
    against the first one. `gain` is how much the cost has improved, in its first scale."""

    def __init__(self, point: Point, scale: Scale, weight: float) -> None:
        self.scale = self.first_scale = scale
        self.sizes, self.growth, self.gain = np.ones(scale.rows.size), 1.0, 0.0
        self._first_cost, self._weight = point.cost, weight
        self._turns, self._last_change = 0, np.zeros(scale.rows.size + 1)

    def update(self, point: Point, iteration: int) -> bool:
        """Whether the scale has changed."""
        program = point.barrier.program
        norms = program.norms(point.z)
        self.sizes = norms / self.scale.rows
        self.gain = self._weight * (self._first_cost - point.cost) / self.first_scale.cost
        self.growth = (norms / self.first_scale.rows)[program.primal].max()
        largest = self.sizes[program.primal].max()
        due = largest > _OUTGROWN or (iteration + 1) % _BETWEEN_LOOKS == 0
        if not due or not point.violation(self.scale) < 0.1 * max(1.0, largest):
            return False
        scale = estimate_scale(program, point.z, self.scale)
        change = np.log10(np.append(scale.rows / self.scale.rows, scale.cost / self.scale.cost))
        # A new scale empties the filter, so one that swings to and fro would allow a cycle.
        if not np.abs(change).max() > 1 + self._turns / 2:
            return False
        self._turns += int(change @ self._last_change < 0)
        self._last_change, self.scale, self.sizes = change, scale, norms / scale.rows
        return True

    def runs_away(self) -> bool:
        return self.gain > _RUNAWAY or (self.gain > 0 and self.growth > _RUNAWAY)

    def is_lost(self) -> bool:
        """Whether the cost has grown worse out of all proportion, along with the unknowns."""
        return self.gain < -_LOST and self.growth > _LOST

    def shows_unbounded(self, point: Point) -> bool:
        """Whether a point that has run away is evidence: it is feasible, and has a better cost."""
        scale = estimate_scale(point.barrier.program, point.z, self.scale)
        return self.gain > 0 and point.violation(scale) < 1e-2
