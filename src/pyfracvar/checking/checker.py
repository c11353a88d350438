"""From the gaps in a problem's relations to the error that they imply.

A gap r in a·Dᵅx + c·x = f that lasts for a time T moves x by about mean(r) / (|a| T^−α + |c|).
That is taken over windows of all lengths, from a part of a cell to the whole interval, and the
largest root mean square counts. So a gap that cancels within a narrow cell, or that a stiff term
holds down, implies little, while a short pulse implies its whole area.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
import sympy

from pyfracvar._arrays import Array
from pyfracvar._collector import uncollected
from pyfracvar._locks import fork_safe_lock
from pyfracvar.checking.plan import ALONG, AT_END, AT_START, IN_SUM, RATES, Gain, Kernel, Plan
from pyfracvar.checking.table import END, PROBES, START, Table
from pyfracvar.checking.typed import finite
from pyfracvar.model.problem import Problem
from pyfracvar.model.symbols import At, Operator
from pyfracvar.operators.cells import gauss, to_series
from pyfracvar.operators.convolution import convolved
from pyfracvar.operators.kernels.mixture import Mixture
from pyfracvar.results.curves import CellCurves
from pyfracvar.results.record import Record

_KERNEL_ERROR = 1e-10  # of an integral; a gap counts by what it has beyond that
_BLURRED = 1e-11  # a width against the time, below which a formula cannot tell a cell's nodes apart
# The least range of a curve: in all, against its size up to 1, and against a larger size.
_LEAST_RANGE = 1e-6, 1e-3, 1e-6


@dataclass(frozen=True, eq=False)
class Defects:
    """error: the implied root mean square error of a state, relative to max(1, size); for a bound,
        relative to the range of what it bounds.
    strict: the same with every curve's range, where that is less.
    by_cell: where `strict` arises, for each cell of the solution's curves. The squares of one
        relation's shares sum to its own square, and each cell has the largest share.
    time: that of the worst place.
    cuts: the times inside the solution's cells, between which much of it arises.
    """

    error: float
    strict: float
    by_cell: Array
    time: float
    cuts: Array
    _cause: tuple[object, ...] = field(repr=False)

    @property
    def words(self) -> str:
        template, *formulas = self._cause
        cause = str(template).format(*(sympy.sstr(f, full_prec=False) for f in formulas))
        return f"the answer misses {cause}, most of all near t = {self.time:.6g}"


@lru_cache(maxsize=16)
def _windows(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For runs of 1, 4, 16, … cells: the indices for `reduceat`, the results of it that are runs,
    and the first run of each length."""
    levels = [
        np.append(np.arange(0, count, 4**k), count)
        for k in range((2 * count).bit_length() // 2 + 1)
    ]
    indices = np.concatenate(levels)
    return (
        indices,
        np.flatnonzero(indices < count),
        np.cumsum([0, *(e.size - 1 for e in levels[:-1])]),
    )


class Checker:
    """Reads the problem once. It does so again only for new values of a parameter that stands
    inside an operator or a delay, since the names of the curves hold those."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._lock = problem, fork_safe_lock()
        inside = problem.atoms(Operator, At, sympy.Derivative) if problem.parameters else ()
        named = (p.quantity if isinstance(p, At) and not p.is_delay else p for p in inside)
        held = set().union(*(part.free_symbols for part in named))
        self.shaping = {s.name: s for s in problem.parameters if s in held}
        self._names = [symbol.name for symbol in problem.parameters]
        self._prepare({symbol.name: value for symbol, value in problem.values.items()})

    def __reduce__(self) -> tuple[type, tuple[Problem]]:
        return Checker, (self._problem,)

    @uncollected()
    def _prepare(self, values: dict[str, float], problem: Problem | None = None) -> None:
        self._values = values
        plan = self._plan = Plan(problem or self._problem, values)
        relations, rows = plan.relations, plan.rows
        terms = [(k, *term) for k, relation in enumerate(relations) for term in relation.terms]
        ties = [tie for group in plan.ties.values() for tie in group]
        measured = dict.fromkeys([*(term[2] for term in terms), *(tie.target for tie in ties)])
        unit = {node: k for k, node in enumerate(measured)}
        gains = {gain: k for k, gain in enumerate(dict.fromkeys(term[3] for term in terms))}

        def indices(items: Iterable[int]) -> np.ndarray:
            return np.fromiter(items, np.intp)

        self._measured, self._gains = indices(rows[node] for node in measured), list(gains)
        self._gaps = indices(rows[relation.gap] for relation in relations)
        self._places = indices(relation.place for relation in relations)
        self._bounds = indices(k for k, relation in enumerate(relations) if relation.is_bound)
        self._weak = indices(k for k, relation in enumerate(relations) if relation.weak)
        self._owners = indices(term[0] for term in terms)
        self._once = np.flatnonzero(self._places[self._owners] != ALONG)
        self._firsts = self._owners.searchsorted(np.arange(len(relations)))
        self._slopes = indices(rows[term[1]] for term in terms)
        self._units = indices(unit[term[2]] for term in terms)
        self._kinds = indices(gains[term[3]] for term in terms)
        # The term through which a tie's source drives its target, in an equation.
        drives = {
            (term[2], term[3].order): k
            for k, term in enumerate(terms)
            if term[3].unit != "interval"
        }
        self._ties = [
            (
                kernel,
                indices(rows[tie.target] for tie in group),
                indices(rows[tie.source] for tie in group),
                indices(unit[tie.target] for tie in group),
                np.array([[tie.starts] for tie in group]),
                np.array([[tie.strong] for tie in group]),
                indices(drives.get((tie.target, kernel.order), -1) for tie in group),
                indices(tie.jumps for tie in group if tie.jumps is not None),
            )
            for kernel, group in plan.ties.items()
        ]
        self._causes = [relation.words for relation in relations]
        self._causes += [("the definition of {}", tie.quantity) for tie in ties]
        self._mixture = lru_cache(16)(partial(_mixture, plan))
        self._features = lru_cache(1)(partial(_features, plan))

    @np.errstate(all="ignore")
    def defects(self, solution: Record) -> Defects:
        """Of a solution on cells, for the problem with that solution's parameters."""
        with self._lock:
            return self._defects(solution)

    def _defects(self, solution: Record) -> Defects:
        curves, values = solution.curves, solution.parameters
        if not isinstance(curves, CellCurves):
            raise TypeError("the check takes a solution on cells, as Spectral gives")
        if any(values[name] != self._values[name] for name in self.shaping):
            moved = {symbol: values[name] for name, symbol in self.shaping.items()}
            self._prepare(dict(values), Problem._unchecked(self._problem, moved))
        a, b = curves.frame.a, curves.frame.b
        if not self._causes:
            return Defects(
                0.0, 0.0, np.zeros(curves.cells.widths.size), a, np.zeros(0), ("nothing",)
            )
        constants = [*(float(values[name]) for name in self._names), b]
        table = Table(self._plan, curves, constants, self._features(a, b, *constants))
        units = self._units_of(table)
        errors, shares, yielding = self._relations(table, units)
        found = [self._tied(table, units, yielding, *group) for group in self._ties]
        errors = np.concatenate([errors, *(pair[0] for pair in found)], axis=1)
        shares = np.concatenate([shares, *(pair[1] for pair in found)])
        cell = int(shares[worst := int(errors[1].argmax())].argmax())
        time = table.times[cell * table.cells.points + table.cells.points // 2]
        if worst < self._places.size:
            time = {AT_START: a, AT_END: b}.get(self._places[worst], time)
        by_cell = np.bincount(table.parent, shares.max(axis=0), curves.cells.widths.size)
        error, strict = np.sqrt(errors.max(axis=1)).tolist()
        if not table.is_finite:
            error = strict = np.inf
        cuts = table.cuts(shares[worst] > 0.01 * shares[worst, cell])
        return Defects(error, strict, np.sqrt(by_cell), float(time), cuts, self._causes[worst])

    def _units_of(self, table: Table) -> Array:
        """For each measured curve max(1, size), and its range if that is less."""
        rows = table.values[self._measured, :START]
        size = np.sqrt(rows**2 @ table.cells.weights)
        loose, (least, small, rounding) = np.maximum(size, 1.0), _LEAST_RANGE
        floor = np.maximum(np.maximum(small * np.minimum(size, 1.0), rounding * size), least)
        return np.array([loose, np.minimum(np.maximum(rows.max(1) - rows.min(1), floor), loose)])

    def _relations(self, table: Table, units: Array) -> tuple[Array, Array, Array]:
        """The squared errors by measure and relation; their shares by relation and cell; and each
        term's part in its relation's resistance, on each cell and last over the interval."""
        cells, widths, count = table.cells, table.cells.widths, table.cells.widths.size
        if not self._gaps.size:
            return np.zeros((2, 0)), np.zeros((0, count)), np.ones((1, count + 1))
        gaps, weights = finite(self._gap_values(table)), gauss(cells.points)[1]
        gaps[self._bounds] = gaps[self._bounds].clip(0)
        means = gaps @ weights
        spreads = (gaps - means[..., None]) ** 2 @ weights * widths
        slopes = np.abs(table.values[self._slopes, cells.points // 2 : START : cells.points])
        slopes[self._once] = finite(slopes)[self._once] @ widths[:, None]

        indices, runs, firsts = _windows(count)
        sums = np.zeros((1 + len(means) + len(slopes), count + 1))
        sums[:, :-1] = np.concatenate([np.ones((1, count)), means, slopes]) * widths
        sums = np.add.reduceat(sums, indices, axis=1)[:, runs]
        spans, masses = sums[0], sums[1 : 1 + len(means)]
        slopes = np.concatenate([slopes, sums[1 + len(means) :] / spans], axis=1)
        rates = 1 / np.concatenate([widths / (3 * cells.points), spans])
        slopes *= np.array([_magnified(gain, rates, table) for gain in self._gains])[self._kinds]
        terms = slopes * units[:, self._units, None]
        resistance = np.add.reduceat(terms, self._firsts, axis=1)
        resistance[0, self._bounds] = resistance[1, self._bounds]
        squares = finite(np.concatenate([spreads, masses**2 / spans], axis=1) / resistance**2)
        squares[:, self._weak, 2 * count :] = 0.0
        lasting = np.add.reduceat(squares[..., count:], firsts, axis=2).max(axis=2)
        sources = masses[:, :count] ** 2
        sources *= finite(lasting[1] / sources.sum(axis=1))[:, None]
        yielding, scales = np.ones((len(slopes) + 1, count + 1)), np.append(np.arange(count), -1)
        yielding[:-1] = finite(terms[1][:, scales] / resistance[1][:, scales][self._owners])
        return squares[..., :count].sum(axis=2) + lasting, squares[1, :, :count] + sources, yielding

    def _gap_values(self, table: Table) -> Array:
        """By relation, cell and node. One that holds only once has its one value everywhere."""
        cells, places = table.cells, self._places
        gaps, probes = table.by_cell(self._gaps), table.values[self._gaps, START:].reshape(-1, 2, 3)
        times = table.times[: START : cells.points]
        blurred = cells.widths * (table.frame.b - table.frame.a) < _BLURRED * np.abs(times)
        if blurred.any():
            gaps[(places != IN_SUM)[:, None] & blurred] = 0.0
        # Toward an end a gap may grow as a power, whose integral up to the first node no rule sees.
        power = np.log(probes[..., 2] / probes[..., 1]) / np.log(PROBES[1] / PROBES[2])
        if (is_pole := (power > 0.1) & (power < 1 - 1e-6) & [True, not blurred[-1]]).any():
            unseen = gauss(cells.points)[0][0] / 4
            lost = probes[..., 1] * PROBES[1] ** power * unseen ** (1 - power) / (1 - power)
            gaps[:, [0, -1]] += np.where(is_pole, lost, 0.0)[..., None]
        for relation, slope, leaf in self._plan.point_terms:
            doubt = finite(np.abs(table.values[self._plan.rows[slope]])).max() * table.doubts[leaf]
            gaps[relation] -= gaps[relation].clip(-doubt, doubt)
        for k in np.flatnonzero(places == IN_SUM):
            total = finite(gaps[k] * table.stretch()).ravel() @ cells.weights
            gaps[k] = total / (table.frame.b - table.frame.a)
        for place, end in ((AT_START, 0), (AT_END, 1)):
            gaps[places == place] = probes[places == place, end, :1, None]
        return gaps

    def _tied(
        self,
        table: Table,
        units: Array,
        yielding: Array,
        kernel: Kernel,
        targets: np.ndarray,
        sources: np.ndarray,
        measured: np.ndarray,
        starts: np.ndarray,
        strong: np.ndarray,
        drives: np.ndarray,
        jumps: np.ndarray,
    ) -> tuple[Array, Array]:
        """As `_relations`, for the ties that have one kernel."""
        widths, points, way = table.cells.widths, table.cells.points, kernel.sign
        length, count = table.frame.length, widths.size
        # A projection's error alternates in sign from node to node, so a few nodes show it.
        chosen = np.array([0, points // 2 - 1, points // 2, points - 1])
        cell, share = np.arange(count).repeat(4), np.tile(gauss(points)[0][chosen], count)

        def picked(rows: np.ndarray) -> Array:
            return table.by_cell(rows)[:, ::way, ::way][..., chosen].reshape(len(rows), -1)

        source = table.by_cell(sources)
        acting: float | Array | Mixture
        gain: float | Array
        if kernel.by_time:
            source *= table.stretch()
            acting, gain = 1.0, 1.0
        elif kernel.symbol is not None or kernel.tempering:
            acting, gain = self._mixture(kernel, length), 1.0
        else:
            order: float | Array = kernel.order
            if kernel.orders is not None:
                order = picked(np.array([self._plan.rows[kernel.orders]]))[0]
            acting, gain = order, length**order
        series = finite(source)[:, ::way, ::way] @ to_series(points)
        start = np.where(starts, table.values[targets, START if way > 0 else END, None], 0.0)
        if kernel.tempering:
            since = np.cumsum(widths[::way])[cell] - (1 - share) * widths[::way][cell]
            start = start * np.exp(-kernel.tempering * length * since)
        integral = gain * convolved(acting, widths[::way], series, cell, share, _KERNEL_ERROR)
        gaps = finite(picked(targets) - start - integral - (picked(jumps) if jumps.size else 0.0))
        doubt = _KERNEL_ERROR * np.abs(integral).max(axis=1, keepdims=True)
        gaps = (gaps - np.minimum(np.maximum(gaps, -doubt), doubt)).reshape(-1, count, 4)[:, ::way]
        gaps[np.isnan(table.values[sources, table.cells.nodes // 2])] = 0.0  # no curve for it
        shares = (gaps**2).sum(axis=2) * (widths / 4) * yielding[drives, :-1] ** 2
        if self._plan.clock:  # an error counts by the time that it lasts
            shares *= finite(np.median(table.stretch(), axis=1) / (table.frame.b - table.frame.a))
        if not strong.all():  # only what keeps its sign over a cell is more than a projection's
            firsts = np.flatnonzero(np.diff(table.parent, prepend=-1))
            low = np.minimum.reduceat(gaps.min(axis=2), firsts, axis=1)
            high = np.maximum.reduceat(gaps.max(axis=2), firsts, axis=1)
            kept = np.maximum(low, -high).clip(0).repeat(np.diff(firsts, append=count), axis=1)
            # It arises where it grows, or in the cell before.
            weak = np.diff(kept[:, ::way], prepend=0.0).clip(0) ** 2
            weak[:, :-1] += weak[:, 1:].copy()
            weak = weak[:, ::way]
            weak *= finite((kept @ widths * yielding[drives, -1]) ** 2 / weak.sum(axis=1))[:, None]
            shares = np.where(strong, shares, weak)
        scales = finite(units[:, measured] ** -2)
        return shares.sum(axis=1) * scales, shares * scales[1, :, None]


def _mixture(plan: Plan, kernel: Kernel, length: float) -> Mixture:
    if kernel.symbol is None:
        return Mixture(lambda s: (s / length + kernel.tempering) ** -kernel.order, 0.0)
    symbol = plan.symbol(kernel.symbol)
    return Mixture(lambda s: 1 / symbol(s / length), 0.0)


def _features(plan: Plan, a: float, b: float, *constants: float) -> Array:
    return plan.features.times(a, b, list(constants))


def _magnified(gain: Gain, rates: Array, table: Table) -> Array:
    """The rates are those on the unit interval."""
    frame = table.frame
    rates = rates / {"interval": 1.0, "clock": frame.length, "time": frame.b - frame.a}[gain.unit]
    if gain.logarithms:
        return np.exp(np.interp(np.log(rates), np.log(RATES), gain.logarithms))
    return (rates + gain.tempering) ** gain.order
