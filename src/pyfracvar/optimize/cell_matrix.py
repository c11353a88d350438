"""The Newton matrix on cells: a small block at each node, and dense causal couplings.

Cells are eliminated from the last to the first. A cell reaches the earlier ones only through
their ports, the rows that a coupling reads. With W its block row over those ports and D its pivot
block, it leaves −Wᵀ D⁻¹ W on them, which is summed when a cell's turn comes. The work is cubic in
nodes × ports, and does not grow with the other rows.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy.linalg.lapack import dsysv

from pyfracvar._arrays import Array
from pyfracvar.optimize.program import Entry, Spike


class Kernel(Protocol):
    @property
    def matrix(self) -> Array:
        """Block lower triangular, acting on √weight × values."""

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
        """The factorisation of diag(scale) M diag(scale). It is always accurate."""
        return CellFactor(self, scale)


def _pivot_blocks(matrix: CellMatrix, scale: Array) -> Array:
    """Each cell's own block, indexed by (cell, row, node, row, node)."""
    points, cells = matrix.points, matrix.weights.size // matrix.points
    blocks = np.zeros((cells, matrix.size, points, matrix.size, points))
    node, cell = np.arange(points), np.arange(cells)
    for row, column, value in matrix.entries:
        scaled = value * (scale[row] * scale[column])
        scaled = scaled.reshape(cells, points) if np.ndim(scaled) else scaled
        blocks[:, row, node, column, node] += scaled
        if row != column:
            blocks[:, column, node, row, node] += scaled
    for later, earlier, kernel, factor in matrix.couplings:
        own = kernel.matrix.reshape(cells, points, cells, points)[cell, :, cell]
        own = own * (factor * scale[later] * scale[earlier])
        blocks[:, later, :, earlier] += own
        blocks[:, earlier, :, later] += own.transpose(0, 2, 1)
    return blocks.reshape(cells, matrix.size * points, -1)


class CellFactor:
    def __init__(self, matrix: CellMatrix, scale: Array) -> None:
        self._points = points = matrix.points
        self._unit = (
            scale[:, None] * np.sqrt(matrix.weights),
            scale[:, None] / np.sqrt(matrix.weights),
        )
        ports = sorted({earlier for _, earlier, _, _ in matrix.couplings})
        reaching = ports + sorted({later for later, _, _, _ in matrix.couplings} - {*ports})
        self._ports, self._reaching = (
            (np.array(rows, int)[:, None] * points + np.arange(points)).ravel()
            for rows in (ports, reaching)
        )
        self._inverses = blocks = _pivot_blocks(matrix, scale)
        cells, width, height = len(blocks), self._ports.size, self._reaching.size
        self._rows = rows = np.zeros((cells * height, cells * width))  # W, cell by cell
        by_index = rows.reshape(cells, len(reaching), points, cells, len(ports), points)
        for later, earlier, kernel, factor in matrix.couplings:
            view = by_index[:, reaching.index(later), :, :, ports.index(earlier)]
            view += (factor * scale[later] * scale[earlier]) * kernel.matrix.reshape(view.shape)
        solved = np.empty_like(rows)  # D⁻¹ W
        on_ports, on_reaching = (
            np.ix_(self._ports, self._ports),
            np.ix_(self._reaching, self._reaching),
        )
        identity, negative = np.eye(blocks.shape[1], order="F"), 0
        for k in reversed(range(cells)):
            own, later, past = slice(k * height, (k + 1) * height), (k + 1) * height, k * width
            left = rows[later:, past : past + width].T @ solved[later:, : past + width]
            blocks[k][on_ports] -= left[:, past:]
            rows[own, :past][:width] -= left[:, :past]
            pivots, order, inverse, info = dsysv(blocks[k], identity)
            if info or not np.isfinite(inverse.sum()):
                self.inertia = (0, 0, 1)
                return
            # A 2 × 2 pivot, marked by two negative indices, has an eigenvalue of each sign.
            negative += int((order < 0).sum()) // 2 + int((pivots.diagonal()[order > 0] < 0).sum())
            blocks[k] = inverse
            np.matmul(inverse[on_reaching], rows[own, :past], out=solved[own, :past])
        self.inertia = (blocks.shape[0] * blocks.shape[1] - negative, negative, 0)

    def solve(self, rhs: Array, out: Array | None = None) -> Array:
        inverses, ports, reaching = self._inverses, self._ports, self._reaching
        cells, width, height = len(inverses), ports.size, reaching.size
        by_cell: Any = (rhs * self._unit[0]).reshape(len(rhs), cells, self._points)
        x = by_cell.transpose(1, 0, 2).reshape(cells, -1)
        past = np.zeros(cells * width)
        for k in reversed(range(cells)):
            x[k, ports] -= past[k * width : (k + 1) * width]
            x[k] = inverses[k] @ x[k]
            past[: k * width] += (
                x[k, reaching] @ self._rows[k * height : (k + 1) * height, : k * width]
            )
        push = np.zeros(x.shape[1])
        for k in range(cells):
            push[reaching] = (
                self._rows[k * height : (k + 1) * height, : k * width] @ past[: k * width]
            )
            x[k] -= inverses[k] @ push
            past[k * width : (k + 1) * width] = x[k, ports]
        by_row = x.reshape(cells, len(rhs), self._points).transpose(1, 0, 2).reshape(rhs.shape)
        return np.multiply(by_row, self._unit[1], out=out)
