"""The Newton matrix M solved by the Riccati factor of a stand-in P, which has no delays.

If I − P⁻¹M contracts, refinement converges. No matrix between the two is singular then, so they
also have the same inertia.
"""

import math

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar._core.vectors import add_scaled, row_products
from pyfracvar.optimize.links import Factor, Matrix

_TRIALS, _PATIENT_TRIALS = 9, 60  # steps in which noise must fade
_UNSEEN = 0.01  # of the share that one eigenvector has of noise, as a rule
_MOST_STEPS, _ROUNDING = 200, 1e-11


class StandIn:
    def __init__(self, matrix: Matrix, factor: Factor, scale: Array) -> None:
        self._matrix, self._factor, self._scale = matrix, factor, scale

    @property
    def inertia(self) -> tuple[int, int, int]:
        return self._factor.inertia

    def contracts(self, nodes: int, patient: bool) -> bool:
        """Quickly enough to beat shooting; or, if `patient`, to be of use at all."""
        if self.inertia[2]:
            return False
        error = np.random.default_rng(0).random((self._scale.size, nodes))
        error -= 0.5
        error *= self._scale[:, None]
        work, sizes = np.empty_like(error), [self._size(error)]
        for _ in range(_PATIENT_TRIALS if patient else _TRIALS):
            self._factor.solve(self._matrix.multiply(error, work), work)
            sizes.append(self._size(add_scaled(error, -1.0, work, error)))
            if sizes[-1] < _UNSEEN * sizes[0] / math.sqrt(error.size):
                return True
            back = 8 if patient else 2
            if len(sizes) > back + 1 and not sizes[-1] < sizes[-1 - back] / 2:
                break
        return False

    def solve(
        self, rhs: Array, out: Array | None = None, relative: float = 0.0, absolute: float = 0.0
    ) -> Array:
        out, shape = np.empty(rhs.shape) if out is None else out, (-1, *rhs.shape[-2:])
        work = np.empty(rhs.shape[-2:])
        for right, x in zip(rhs.reshape(shape), out.reshape(shape), strict=True):
            given = right.copy() if np.may_share_memory(right, x) else right
            size = self._size(self._factor.solve(given, x))
            enough = max(max(relative, _ROUNDING) * size, absolute * math.sqrt(x.shape[1]))
            for _ in range(_MOST_STEPS):
                if not size > enough:
                    break
                add_scaled(given, -1.0, self._matrix.multiply(x, work), work)
                add_scaled(x, 1.0, self._factor.solve(work, work), x)
                size = self._size(work)
        return out

    def _size(self, vector: Array) -> float:
        return math.sqrt(row_products(vector, vector) @ self._scale**-2.0)
