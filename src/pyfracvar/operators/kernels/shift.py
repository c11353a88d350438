"""A delay: the source, shifted by a lag, with 0 before its start."""

import math
from typing import Any

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar._core import cells
from pyfracvar.operators.cells import Cells, basis, gauss, to_nodes
from pyfracvar.operators.galerkin import CellModes

_NARROW, _SAME = 1e-7, 1e-14  # a cell whose width its edges give poorly; places that are one


class Shift:
    """With a `rate`, this is the derivative by a parameter that changes the lag so fast."""

    factors_on_cells, factors_on_steps = True, False

    def __init__(self, lag: float, rate: float | None = None) -> None:
        self.lag, self._rate = lag, rate

    def on_cells(self, modes: CellModes) -> "_OnMesh":
        mesh = modes.cells
        return _OnMesh(_projected(mesh, self.lag), np.sqrt(mesh.weights), mesh, self._rate)

    def on_steps(self, scheme: str, n: int) -> "_OnMesh":
        """Between two nodes it takes a straight line."""
        share, whole = math.modf(round(self.lag * n, 9))
        taps = {int(whole): 1 - share, int(whole) + 1: share}
        own = taps.pop(0, 0.0)
        core = cells.Delay([[own]], [0, len(taps)], list(taps), np.c_[list(taps.values())])
        mesh = None if self._rate is None else Cells(np.full(n, 1 / n), 1)
        return _OnMesh(core, None, mesh, self._rate)

    def for_any_width(self, points: int, finest: float, error: float) -> dict[str, Any]:
        return {"lag": self.lag}


class _OnMesh:
    def __init__(
        self, core: cells.CellKernel, root: Array | None, mesh: Cells | None, rate: float | None
    ) -> None:
        self.core, self._root, self._mesh, self._rate = core, root, mesh, rate

    def _shifted(self, values: Array, transposed: bool) -> Array:
        if self._root is None:  # equal steps
            return self.core.apply(values, transposed)
        return self.core.apply(values * self._root, transposed) / self._root

    def apply(self, values: Array, *, transposed: bool = False) -> Array:
        if self._rate is None or self._mesh is None:
            return self._shifted(values, transposed)
        if transposed:
            return -self._rate * self._shifted(self._mesh.derivative(values, transposed=True), True)
        return -self._rate * self._mesh.derivative(self._shifted(values, False))

    def end_kernel(self, forward: bool = True, edge: int | None = None) -> Array:
        raise TypeError("a delayed function's value at one time is a point value of the function")

    def edge_weights(self, reach: float) -> Array:
        return self.end_kernel()


def _edges(mesh: Cells, lag: float) -> np.ndarray:
    """Those of the cells and of the shifted cells, as a place + i · what its rounding has lost.

    An edge among narrow cells is measured from the narrowest. Two such origins that lie one lag
    apart, to rounding, do so exactly: a pole at one is then a pole at the other.
    """
    widths = mesh.widths
    origins, offsets = np.append(mesh.before, 1.0), np.zeros(widths.size + 1)
    origins[-1] = max(1.0, origins[-2])
    runs = np.flatnonzero(np.diff(widths < _NARROW, prepend=False, append=False))
    for first, last in runs.reshape(-1, 2).tolist():
        origin = first + int(widths[first:last].argmin())
        origin += origin == widths.size - 1 or (
            origin > 0 and widths[origin - 1] < widths[origin + 1]
        )
        offsets[origin + 1 : last + 1] = np.cumsum(widths[origin:last])
        offsets[first:origin] = -np.cumsum(widths[first:origin][::-1])[::-1]
        origins[first : last + 1] = origins[origin]
    shifted = origins + lag
    nearest = origins[origins.searchsorted(shifted - _SAME).clip(max=widths.size)]
    shifted = np.where((np.abs(nearest - shifted) < _SAME) & (lag > 2 * _SAME), nearest, shifted)
    sums = (both := np.array([origins, shifted])) + offsets
    return sums + 1j * (offsets - (sums - both))


def _projected(mesh: Cells, lag: float) -> cells.CellKernel:
    """Galerkin's projection: a block for each piece that a cell shares with a shifted one."""
    widths, points, count = mesh.widths, mesh.points, mesh.widths.size
    edges, shifted = _edges(mesh, lag)  # complex numbers sort by their real parts first
    first = shifted[1:].searchsorted(edges[:-1], "right")
    last = np.minimum(shifted[:-1].searchsorted(edges[1:]), np.arange(count) + 1)
    counts = (last - first).clip(0)
    later = np.repeat(np.arange(count), counts)
    earlier = np.arange(later.size) + np.repeat(first - np.cumsum(counts) + counts, counts)
    # A cell may be narrower than the rounding of its place, so one that lies within the other has
    # its own width.
    gap = (gap := shifted[earlier] - edges[later]).real + gap.imag
    length = np.minimum(widths[later] - gap.clip(0), widths[earlier] + gap.clip(max=0))
    length = length.clip(0, np.minimum(widths[later], widths[earlier]))
    inside, weights = gauss(points)

    def functions(cell: np.ndarray, offset: Array) -> Array:
        width = widths[cell, None]
        places = ((offset.clip(0)[:, None] + length[:, None] * inside) / width).clip(0, 1)
        values = basis(places, points) @ to_nodes(points).T
        return values * np.sqrt(weights * length[:, None] / width)[..., None]

    blocks = functions(later, gap).swapaxes(1, 2) @ functions(earlier, -gap)
    own, is_tap = np.zeros((count, points, points)), later > earlier
    own[later[~is_tap]] = blocks[~is_tap]
    tap_starts = later[is_tap].searchsorted(np.arange(count + 1)).tolist()
    taps = np.concatenate([blocks[is_tap], own[:1]])  # never empty
    return cells.Delay(own, tap_starts, (later - earlier)[is_tap].tolist(), taps)
