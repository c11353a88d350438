"""The Newton matrix on cells: a small block at each node, and causal couplings.

A cell reaches later ones through modes, z ← R z + V x, and feels the earlier ones as Uᵀ z. With S
its own block, cells are eliminated from the last to the first, in linear time:

    D = S − Vᵀ P V,    G = U − R P V,    P ← R P R + G D⁻¹ Gᵀ.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dsysv

from pyfracvar._arrays import Array
from pyfracvar.optimize.program import Entry, Spike

_ROUGH, _ACCURATE = 3e-6, 1e-12  # errors of the modes in a factorisation


class Kernel(Protocol):
    """A block lower triangular matrix on √weight × values, with `blocks` on its diagonal."""

    blocks: Array

    def modes(self, error: float) -> tuple[Array, Array, Array]:
        """Uᵀ, Vᵀ and the diagonal of R, for each cell."""

    def apply(self, values: Array, *, transposed: bool = False) -> Array: ...


class CellMatrix:
    """On arrays of shape (size, nodes), and self-adjoint in the inner product of `weights`.

    A coupling (row, column, kernel, transposed, factor) adds factor × the kernel, or its adjoint,
    at (row, column), and the adjoint of that at (column, row).
    """

    def __init__(
        self,
        weights: Array,
        points: int,
        size: int,
        entries: Sequence[Entry],
        couplings: Sequence[tuple[int, int, Kernel, bool, float]],
        spikes: Sequence[Spike] = (),
    ) -> None:
        self.weights, self.points, self.size = weights, points, size
        self.entries = list(entries)
        for node, row, column, value in spikes:
            self.entries.append((row, column, value * (np.arange(weights.size) == node)))
        # As (later row, earlier row, kernel, factor).
        self.couplings = [
            (*((column, row) if transposed else (row, column)), kernel, factor)
            for row, column, kernel, transposed, factor in couplings
        ]

    def multiply(self, x: Array, out: Array | None = None, add: bool = False) -> Array:
        product = np.zeros_like(x)
        for row, column, value in self.entries:
            product[row] += value * x[column]
            if row != column:
                product[column] += value * x[row]
        for later, earlier, kernel, factor in self.couplings:
            product[later] += factor * kernel.apply(x[earlier])
            product[earlier] += factor * kernel.apply(x[later], transposed=True)
        if out is None:
            return product
        out[...] = out + product if add else product
        return out

    def factor(self, scale: Array, accurate: bool = False) -> "CellFactor":
        """An approximate factorisation of diag(scale) M diag(scale)."""
        return CellFactor(self, scale, _ACCURATE if accurate else _ROUGH)


def _pivot_blocks(matrix: CellMatrix, scale: Array) -> Array:
    """Each cell's own block, indexed by (cell, row, node, row, node)."""
    points, cells = matrix.points, matrix.weights.size // matrix.points
    blocks = np.zeros((cells, matrix.size, points, matrix.size, points))
    node = np.arange(points)
    for row, column, value in matrix.entries:
        scaled = value * (scale[row] * scale[column])
        scaled = scaled.reshape(cells, points) if np.ndim(scaled) else scaled
        blocks[:, row, node, column, node] += scaled
        if row != column:
            blocks[:, column, node, row, node] += scaled
    for later, earlier, kernel, factor in matrix.couplings:
        own = kernel.blocks * (factor * scale[later] * scale[earlier])
        blocks[:, later, :, earlier] += own
        blocks[:, earlier, :, later] += own.transpose(0, 2, 1)
    return blocks.reshape(cells, matrix.size * points, -1)


class CellFactor:
    """Rows are reordered so that those that couplings read come first, then those they write."""

    def __init__(self, matrix: CellMatrix, scale: Array, error: float) -> None:
        points, root = matrix.points, np.sqrt(matrix.weights)
        read = list(dict.fromkeys(earlier for _, earlier, _, _ in matrix.couplings))
        linked = list(dict.fromkeys([*read, *(later for later, _, _, _ in matrix.couplings)]))
        self._order = order = list(dict.fromkeys([*linked, *range(matrix.size)]))
        self._units = scale[order, None] * root, scale[order, None] / root
        index = (np.array(order)[:, None] * points + np.arange(points)).ravel()
        self._inverses = _pivot_blocks(matrix, scale)[:, index[:, None], index]
        cells = len(self._inverses)
        modes = [kernel.modes(error) for _, _, kernel, _ in matrix.couplings]
        self._decays = np.hstack([np.zeros((cells, 0)), *(decays for _, _, decays in modes)])
        # By cell: Vᵀ, and Uᵀ, which becomes Gᵀ.
        self._leaving = np.zeros((cells, len(read) * points, self._decays.shape[1]))
        self._gains = np.zeros((cells, len(linked) * points, self._decays.shape[1]))
        start = 0
        for (later, earlier, _, factor), (entering, leaving, decays) in zip(
            matrix.couplings, modes, strict=True
        ):
            own = slice(start, start := start + decays.shape[1])
            i, j = order.index(later) * points, order.index(earlier) * points
            self._gains[:, i : i + points, own] = factor * scale[later] * scale[earlier] * entering
            self._leaving[:, j : j + points, own] = leaving
        self.inertia = self._eliminate()

    def _eliminate(self) -> tuple[int, int, int]:
        cells, width, _ = self._inverses.shape
        read, (_, linked, count) = self._leaving.shape[1], self._gains.shape
        identity, negative = np.eye(width, order="F"), 0
        future = np.zeros((count, count))  # P
        for k in reversed(range(cells)):
            block, gain, decay = self._inverses[k], self._gains[k], self._decays[k]
            through = self._leaving[k] @ future
            block[:read, :read] -= through @ self._leaving[k].T
            gain[:read] -= through * decay
            pivots, swaps, inverse, info = dsysv(block, identity)
            if info or not np.isfinite(inverse.sum()):
                return 0, 0, 1
            # A 2 × 2 pivot, marked by two negative indices, has an eigenvalue of each sign.
            negative += int((swaps < 0).sum()) // 2 + int((pivots.diagonal()[swaps > 0] < 0).sum())
            block[:] = (inverse + inverse.T) / 2
            future *= decay
            future *= decay[:, None]
            future += gain.T @ (block[:linked, :linked] @ gain)
            future = (future + future.T) / 2  # unstable dynamics would amplify the other part
        return cells * width - negative, negative, 0

    def solve(self, rhs: Array, out: Array | None = None) -> Array:
        inverses, gains, leaving, decays = self._inverses, self._gains, self._leaving, self._decays
        cells, read, linked = len(inverses), leaving.shape[1], gains.shape[1]
        by_cell = (rhs[self._order] * self._units[0]).reshape(len(rhs), cells, -1)
        x = by_cell.transpose(1, 0, 2).reshape(cells, -1)
        modes = np.zeros(decays.shape[1])
        for k in reversed(range(cells)):
            x[k, :read] -= leaving[k] @ modes
            x[k] = inverses[k] @ x[k]
            modes = decays[k] * modes + x[k, :linked] @ gains[k]
        modes[:] = 0.0
        for k in range(cells):
            x[k] -= (gains[k] @ modes) @ inverses[k, :linked]
            modes = decays[k] * modes + x[k, :read] @ leaving[k]
        out = np.empty_like(rhs) if out is None else out
        by_row = x.reshape(cells, len(rhs), -1).transpose(1, 0, 2).reshape(rhs.shape)
        out[self._order] = by_row * self._units[1]
        return out
