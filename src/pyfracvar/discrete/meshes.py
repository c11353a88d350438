"""The two kinds of mesh on the unit interval: their nodes, integrals, matrices and curves.

A kernel is an object of operators/kernels, or the order of a power.
`end_kernel` is the κ for which ∫ κ v is the integral of v at the distance `reach` from its
terminal. With `slope`, it and `power` give their derivatives by the order.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar._core import cells as cores
from pyfracvar._core.links import Links
from pyfracvar._core.polynomials import series_at
from pyfracvar._core.vectors import on_polygons
from pyfracvar.discrete.clocks import in_plain_time
from pyfracvar.model.frame import ClockFrame, Frame, PhaseFrame
from pyfracvar.operators.cells import Cells, at_edges, basis, to_edges, to_series
from pyfracvar.operators.far_end import far_end_kernel
from pyfracvar.operators.galerkin import ROUNDING, CellModes, GalerkinIntegral
from pyfracvar.operators.kernels import Kernel
from pyfracvar.operators.modes import step_kernel
from pyfracvar.operators.order_slopes import (
    StepSlope,
    carrying,
    cell_means,
    reciprocal_gamma,
    step_weights,
    wanted,
)
from pyfracvar.operators.toeplitz import Toeplitz
from pyfracvar.optimize.links import Coupling, on_cells, on_steps
from pyfracvar.results.curves import CellCurves, Curves, SampledCurves

# A curve's values at the nodes, and at τ = 0 and 1 where the nodes do not determine them.
Traced = tuple[Array, float | None, float | None]
Trace = Callable[[], Traced]

_MANY = 300  # cells, from which on most are far from the end
_ON_TIME = 1e-13  # a place so near to a jump is at it


class EqualSteps:
    """n equal steps, with a node at the end of each ("gl") or in its middle ("midpoint")."""

    points = 1  # in a cell

    def __init__(self, n: int, scheme: str) -> None:
        self.nodes, self.scheme, self.weights = n, scheme, 1 / n
        self.key: object = n, scheme  # equal for meshes with the same nodes
        self.touches_end = scheme == "gl"
        self.outer_nodes = 0, n - 1
        self._kernels: dict[Kernel, Any] = {}
        self._last_means: tuple[Any, Array] | None = None

    def afresh(self) -> "EqualSteps":
        return EqualSteps(self.nodes, self.scheme)

    def factors(self, kernel: float | Kernel) -> bool:
        """Whether the Riccati factor can hold it."""
        return isinstance(kernel, float) or kernel.factors_on_steps

    def places(self) -> tuple[Array, Array]:
        lag = 0.0 if self.touches_end else 0.5
        count = np.arange(1 - lag, self.nodes + 0.75 - lag)
        rest = self.nodes - count
        return np.divide(count, self.nodes, out=count), np.divide(rest, self.nodes, out=rest)

    def edge_near(self, place: float) -> float:
        return round(place * self.nodes) / self.nodes

    def kernel(self, kernel: float | Kernel) -> Any:
        if isinstance(kernel, float):
            return Toeplitz(self.scheme, -kernel, self.nodes, self.nodes**-kernel)
        if kernel not in self._kernels:
            self._kernels[kernel] = kernel.on_steps(self.scheme, self.nodes)
        return self._kernels[kernel]

    def causal(self, kernel: float | Kernel, error: float = 1e-13) -> cores.CellKernel:
        """The form that a march takes, to that relative error or better."""
        if isinstance(kernel, float):
            return step_kernel(self.scheme, kernel, self.nodes, error)
        return self.kernel(kernel).core

    def slope_kernel(self, order: float) -> StepSlope:
        return StepSlope(self.scheme, order, self.nodes)

    def end_kernel(
        self, order: float | Kernel, forward: bool, reach: float = 1.0, slope: bool = False
    ) -> Any:
        if order == reach == 1 and not slope:
            return np.float64(1.0)
        n, steps = self.nodes, round(reach * self.nodes, 9)

        def between_edges(by_lag: Array) -> Array:
            return np.interp(steps - np.arange(1, n + 1), np.arange(-1, n), np.append(0.0, by_lag))

        if not isinstance(order, float):
            return between_edges(self.kernel(order).edge_weights(reach))[
                :: 1 if forward else -1
            ].copy()
        power = carrying(order, slope)
        if self.touches_end:
            kernel = n * between_edges(
                step_weights("gl", power, n, n) if slope else self.kernel(order).weights()
            )
        elif reach == 1:
            kernel = self._means(power)[::-1]
        else:
            lags = (steps - np.arange(n + 1)) / n
            integrals = np.where(lags > 0, np.abs(lags) ** power, 0.0) * reciprocal_gamma(power + 1)
            kernel = -n * np.diff(integrals)
        return wanted(kernel, slope)[:: 1 if forward else -1].copy()

    def _means(self, order: Any) -> Array:
        """The last ones are kept, since each of many states asks for the same."""
        if (kept := self._last_means) is None or kept[0] != order:
            kept = self._last_means = order, cell_means(order, self.nodes)
        return kept[1]

    def power(self, degree: int, order: float, forward: bool, slope: bool = False) -> Array:
        n, exponent = self.nodes, degree - carrying(order, slope)
        if self.touches_end:
            # The difference quotient of the discrete power. Node 0 counts for the constant.
            skip = int(forward and degree == 0)
            if slope:
                values = n * step_weights("gl", exponent + 1, n, n + 1)
            else:
                values = Toeplitz("gl", -exponent - 1, n + 1, n**-exponent).weights()
            values = values[skip : n + skip]
        elif exponent.real > -1:
            values = cell_means(exponent + 1, n)
        else:
            values = self.places()[0] ** exponent * reciprocal_gamma(exponent + 1)
        return wanted(values, slope) if forward else wanted(values, slope)[::-1].copy()

    def links(self, size: int, couplings: Sequence[Coupling], definitions: Any = ()) -> Links:
        return on_steps(self.nodes, size, couplings)

    def derivative(self, values: Array) -> Array:
        return np.gradient(values, 1 / self.nodes)

    def interpolate(self, values: Array, tau: Array, sigma: Array, out: Array) -> None:
        on_polygons(values, 1.0 if self.touches_end else 0.5, tau, out)

    def curves(self, frame: Frame, traces: Mapping[str, Trace]) -> Curves:
        after = self._joined_places()
        times = replace(frame, mirrored=False).times(after, after[::-1])
        return SampledCurves(times, _in_time(self, frame, traces))

    def sampler(self, tau: Array, sigma: Array, jumps: Array) -> tuple[np.ndarray, Array]:
        """For each place, the entries of a `joined` row that give its value, and their weights.
        None lies across one of the places of the `jumps`, and a value at one is that after it."""
        own = self._joined_places()
        before = own.searchsorted(tau).clip(1, own.size - 1) - 1
        share = (tau - own[before]) / (own[before + 1] - own[before])
        here, left, right = (
            jumps.searchsorted(places + _ON_TIME) for places in (tau, own[before], own[before + 1])
        )
        share = np.where(left == right, share, here != left)
        return np.c_[before, before + 1], np.c_[1 - share, share]

    def _joined_places(self) -> Array:
        if not self.touches_end:
            return np.r_[0.0, self.places()[0], 1.0]
        places = np.arange(self.nodes + 1.0)
        return np.divide(places, self.nodes, out=places)

    def steady_end(self, value: float, output: Array, source: Array) -> float:
        """A link's `value` at the edge after its last node. After an unresolved jump or layer its
        source rings: the output at the nodes is right then, and is extrapolated instead."""
        if output.size < 5:
            return value
        (third, before, last), (a, b, c, d) = output[-3:].tolist(), source[-4:].tolist()
        rings, straight = a < b > c < d or a > b < c > d, last + (last - before) / 2
        is_far_off = abs(value - straight) > 2 * abs(last - 2 * before + third)
        return float(straight) if rings and is_far_off else value

    def joined(self, trace: Traced) -> Array:
        """The values at the nodes, with those at the ends."""
        inner, start, end = trace
        if self.touches_end:
            values = np.concatenate([inner[:1], inner])
        else:
            values = np.concatenate([inner[:1], inner, inner[-1:]])
        for place, value in ((0, start), (-1, end)):
            values[place] = values[place] if value is None else value
        return values


class GradedCells:
    """Polynomials on cells of any widths, with the integral projected by Galerkin's method.

    damping_power: that of the width, in the price of a ringing control. The cost of a singular arc
    has a curvature like the square of the width; a lower power damps small cells harder.
    anchors: for each edge, whether the problem takes a value there.
    error: that the kernels may have.
    """

    touches_end = False

    def __init__(
        self,
        cells: Cells,
        damping_power: float = 2.0,
        anchors: np.ndarray | None = None,
        error: float = ROUNDING,
    ) -> None:
        self.damping_power, self.anchors, self.error = damping_power, anchors, error
        self.key: object = cells
        self._modes = CellModes(cells, error)
        self.cells, self.nodes, self.weights = cells, cells.nodes, cells.weights
        self.places, self.points = cells.places, cells.points
        # The outermost nodes that can bear a point force: rounding in it is divided by the weight.
        bearing = cells.weights >= min(1e-6, cells.weights.max() / 2)
        self.outer_nodes = np.flatnonzero(bearing)[[0, -1]].tolist()
        self._kernels: dict[tuple[float | Kernel, bool], Any] = {}
        self._end_kernels: dict[tuple[float | Kernel, bool, float, bool], Array] = {}

    def afresh(self) -> "GradedCells":
        """The same mesh for other orders. It shares only what they all have in common."""
        mesh = copy(self)
        mesh._kernels, mesh._end_kernels = {}, {}
        return mesh

    def factors(self, kernel: float | Kernel) -> bool:
        return isinstance(kernel, float) or kernel.factors_on_cells

    def edge_near(self, place: float) -> float:
        """Of a place that the cells were made for."""
        return place

    def kernel(self, kernel: float | Kernel, slope: bool = False) -> Any:
        if (kernel, slope) not in self._kernels:
            self._kernels[kernel, slope] = (
                GalerkinIntegral(self.cells, kernel, slope, self._modes)
                if isinstance(kernel, float)
                else kernel.on_cells(self._modes)
            )
        return self._kernels[kernel, slope]

    def causal(self, kernel: float | Kernel, error: float = 1e-13) -> cores.CellKernel:
        return self.kernel(kernel).core

    def derivative(self, values: Array) -> Array:
        return self.cells.derivative(values)

    def slope_kernel(self, order: float) -> GalerkinIntegral:
        return self.kernel(order, slope=True)

    def end_kernel(
        self, order: float | Kernel, forward: bool, reach: float = 1.0, slope: bool = False
    ) -> Any:
        if order == reach == 1 and not slope:
            return np.float64(1.0)
        if (key := (order, forward, reach, slope)) in self._end_kernels:
            return self._end_kernels[key]
        is_long = self.cells.widths.size > _MANY and (order, slope) not in self._kernels
        if isinstance(order, float) and is_long and key[1:] == (True, 1, False):  # after a march
            found = far_end_kernel(self.cells, order, self.error)
        else:
            edge = None if reach == 1 else self._edge(reach if forward else 1 - reach)
            found = self.kernel(order, slope).end_kernel(forward, edge)
        return self._end_kernels.setdefault(key, found)

    def _edge(self, place: float) -> int:
        """The one at a place inside. Its neighbours may be too near to tell by their places."""
        edges = np.arange(1, self.cells.widths.size)
        edges = edges if self.anchors is None else edges[self.anchors[1:-1]]
        return int(edges[np.abs(self.cells.before[edges] - place).argmin()])

    def power(self, degree: int, order: float, forward: bool, slope: bool = False) -> Array:
        exponent = degree - carrying(order, slope)
        return wanted(
            self.places()[not forward] ** exponent * reciprocal_gamma(exponent + 1), slope
        )

    def links(self, size: int, couplings: Sequence[Coupling], definitions: Any = ()) -> Links:
        return on_cells(self.weights, self.points, size, couplings, definitions)

    def interpolate(self, values: Array, tau: Array, sigma: Array, out: Array) -> None:
        """The polynomials, kept near each cell's own values where they ring at a jump or pole."""
        by_node = values.reshape(len(values), -1, self.points).transpose(2, 0, 1).copy()
        (cell, inside), low, high = self.cells.locate(tau, sigma), by_node.min(0), by_node.max(0)
        curve, room = series_at(self.cells.coefficients(values), cell, inside), 0.1 * (high - low)
        np.minimum(
            np.maximum(curve, (low - room).take(cell, 1)), (high + room).take(cell, 1), out=out
        )

    def curves(self, frame: Frame, traces: Mapping[str, Trace]) -> Curves:
        values = _in_time(self, frame, traces)
        cells = self.cells.mirror if frame.mirrored else self.cells
        if isinstance(frame, PhaseFrame):
            widths = frame.shares(cells.before + cells.widths / 2, cells.widths)
            return CellCurves(Frame(frame.a, frame.b), Cells(widths, cells.points), values)
        if isinstance(frame, ClockFrame):
            return in_plain_time(replace(frame, mirrored=False), cells, values)
        return CellCurves(replace(frame, mirrored=False), cells, values)

    def sampler(self, tau: Array, sigma: Array, jumps: Array) -> tuple[np.ndarray, Array]:
        later = _ON_TIME * (jumps.searchsorted(tau + _ON_TIME) > jumps.searchsorted(tau - _ON_TIME))
        (cell, inside), points = self.cells.locate(tau + later, sigma - later), self.points
        entries = 1 + cell[:, None] * points + np.arange(points)
        weights = basis(inside, points) @ to_series(points).T
        for at_end, entry in ((tau == 0, 0), (sigma == 0, self.nodes + 1)):
            entries[at_end], weights[at_end] = entry, 1 / points
        return entries, weights

    def steady_end(self, value: float, output: Array, source: Array) -> float:
        """The last polynomial's own end, if `value` is further from it than its tail explains."""
        terms = self.cells.coefficients(output[-self.points :])[0] * at_edges(self.points)[1]
        end, tail = terms.sum(), np.abs(terms[-2:]).sum()
        return float(end) if abs(value - end) > 100 * tail + 1e-12 * abs(end) else value

    def joined(self, trace: Traced) -> Array:
        inner, start, end = trace
        values, (first, last) = np.empty(inner.size + 2), to_edges(self.points)
        values[0] = inner[: self.points] @ first if start is None else start
        values[1:-1] = inner
        values[-1] = inner[-self.points :] @ last if end is None else end
        return values


Mesh = EqualSteps | GradedCells


def _in_time(mesh: Mesh, frame: Frame, traces: Mapping[str, Trace]) -> dict[str, Any]:
    """For each trace, a function that gives its joined values from a to b."""

    def joined(trace: Trace) -> Array:
        return mesh.joined(trace())[:: -1 if frame.mirrored else 1]

    return {name: partial(joined, trace) for name, trace in traces.items()}
