"""Typical sizes of the unknowns and of the cost.

Each size is built from the problem's own numbers by products and quotients, so it changes with
the user's units as the quantity does, and the scaled iteration stays the same.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar._caches import cached_property
from pyfracvar._core import newton
from pyfracvar.optimize.program import Program

# An unknown that happens to be near 0 keeps this share of the size first found for it.
_FLOOR = 1e-2
_NEGLIGIBLE = 1e-60  # in any units, this is the far tail of some exponential
_ABSURD = 1e3  # times the size that most constraints give; such a one comes from a slope near 0
# Sizes that are handed down a long chain of states drift. So after some rounds, if more than a few
# are still missing, those take the median.
_MOST_ROUNDS, _FEW = 5, 16
# By range, a row counts for so many times its spread, and for so much of its size against rounding.
_SPREADS, _RESOLVED = 30, 1e-6
# Terms that are so much larger than their sum set the unit of its steps, at that share of them.
_CANCELLING, _OF_TERMS = 1e3, 0.1


def _length(vector: Array) -> float:
    """np.linalg.norm, without the overhead that would show on a small mesh."""
    return math.sqrt(vector.dot(vector))


@dataclass(frozen=True, eq=False)
class Scale:
    """A size for each row and for the cost. A row of the gradient then has the size cost / row.

    `by_range`: a row that varies little about a large value counts by how far it varies.
    `units`: of a step's rows, where they are not the sizes.
    """

    rows: Array
    cost: float
    floor: Array
    by_range: bool = False
    units: Array | None = None

    @cached_property
    def core(self) -> newton.Scale:
        return newton.Scale(self.rows, self.cost, self.rows if self.units is None else self.units)

    def of_step(self, norms: Array) -> float:
        return _length(norms / self.rows)

    def of_gradient(self, norms: Array) -> float:
        return _length(norms * self.rows) / self.cost


class Jacobian(NamedTuple):
    """The sizes, all above 0, of the derivatives of some constraints by some unknowns."""

    constraints: np.ndarray
    unknowns: np.ndarray
    values: Array

    def largest_terms(self, sizes: Array, least: Array) -> Array:
        terms = least.copy()
        np.maximum.at(terms, self.constraints, self.values * sizes[self.unknowns])
        return terms

    def balancing_sizes(self, sizes: Array, violation: Array) -> Array:
        """For each unknown, the median of those at which it would match the other terms of a
        constraint; infinite where fewer than three constraints tell."""
        terms = self.values * sizes[self.unknowns]
        sums = violation + np.bincount(self.constraints, terms, violation.size)
        told = (others := sums[self.constraints] - terms) > 0
        unknowns, found = self.unknowns[told], (others / self.values)[told]
        counts = np.bincount(unknowns, minlength=sizes.size)
        ranked = np.append(found[np.lexsort((found, unknowns))], np.inf)
        return ranked[np.where(counts > 2, np.cumsum(counts) - counts + (counts - 1) // 2, -1)]

    def term_sizes(self, sizes: Array, links: np.ndarray) -> Array:
        """For each unknown that is in one constraint beside the `links`, the size at which it
        would match the largest term there. The others have 0."""
        own = np.ones(self.constraints.max(initial=0) + 1, bool)
        own[links] = False
        terms, own = self.largest_terms(sizes, np.zeros(own.size)), own[self.constraints]
        unknowns, found = self.unknowns[own], (terms[self.constraints] / self.values)[own]
        counts, sums = (np.bincount(unknowns, v, sizes.size) for v in (None, found))
        return np.where(counts == 1, sums, 0.0)

    def residual_sizes(self, sizes: Array, violation: Array) -> Array:
        terms = self.largest_terms(sizes, np.zeros(violation.size))
        return np.where(terms > 0, terms, np.where(violation > 0, violation, 1.0))


def estimate_scale(
    program: Program, z: Array, earlier: Scale | None = None, least: Array | None = None
) -> Scale:
    """The sizes at the point z, no smaller than the floor of an `earlier` estimate. A first
    estimate may be given the `least` size of each unknown."""
    primal = program.primal
    sizes, cost, gradient, hessian = program.magnitudes(z)
    place = np.where(primal, np.cumsum(primal), np.cumsum(~primal)) - 1
    links = np.array(program.gains).reshape(-1, 3).T
    rows, columns = np.hstack([program.places, links[:2].astype(int)])
    hessian = np.append(hessian, links[2])
    curvature = np.bincount(rows, hessian * (rows == columns), primal.size)[primal]
    rows, columns = np.where(primal[rows], (columns, rows), (rows, columns))
    mixed = ~primal[rows] & (hessian > 0)
    jacobian = Jacobian(place[rows[mixed]], place[columns[mixed]], hessian[mixed])
    slope, violation = gradient[primal], gradient[~primal]
    if earlier is None:
        given = sizes[primal] if least is None else np.maximum(sizes[primal], least)
        sizes = filled(given, jacobian, violation, slope, curvature, _reach(program))
        usual = jacobian.balancing_sizes(sizes, violation)
        sizes = np.where((given == 0) & (sizes > _ABSURD * usual), usual, sizes)
        floor = _FLOOR * sizes
    else:
        # The floor must not inflate the cost's size, as it would for log u with a small u.
        sizes = sizes[primal]
        most = 100 * max(earlier.cost, (slope * sizes).max(), (curvature * sizes**2).max())
        floor = np.fmin(earlier.floor, np.fmin(most / slope, np.sqrt(most / curvature)))
        sizes = np.maximum(sizes, floor)
    for scalar, row in program.end_values:
        sizes[place[scalar]] = max(sizes[place[scalar]], sizes[row])
    cost_size = max((slope * sizes).max(), (curvature * sizes**2).max()) or cost or 1.0
    if by_range := earlier is not None and earlier.by_range:
        spreads = np.full(primal.size, np.inf)
        spreads[: program.size] = program.spreads(z)
        for scalar, row in program.end_values:
            spreads[scalar] = spreads[row]
        ranges = np.maximum(_SPREADS * spreads[primal], _RESOLVED * sizes)
        # The floors came from the sizes, and so fall with them.
        sizes = np.clip(ranges, sizes * (ranges / sizes)[sizes > floor].min(initial=1.0), sizes)
        narrow = max((slope * sizes).max(), (curvature * sizes**2).max(), cost)
        cost_size = min(cost_size, narrow or cost_size)
    found = np.empty(primal.size)
    found[primal], found[~primal] = sizes, cost_size / jacobian.residual_sizes(sizes, violation)
    # The derivative of a stiff state moves far more than the state does, and tells nothing new.
    units, (equations, sources) = found.copy(), links[:2].astype(int)
    terms = jacobian.term_sizes(sizes, place[equations[links[2] > 0]]) * (curvature == 0)
    is_stiff = (terms := terms[place[sources]]) > _CANCELLING * found[sources]
    units[sources[is_stiff]] = _OF_TERMS * terms[is_stiff]
    return Scale(found, float(cost_size), floor, by_range, units)


def limits(program: Program) -> tuple[Array, Array]:
    """The tightest bounds of each row."""
    lower, upper = np.full((2, program.primal.size), [[-np.inf], [np.inf]])
    for bound in program.bounds:
        if bound.sign > 0:
            lower[bound.row] = max(lower[bound.row], bound.value)
        else:
            upper[bound.row] = min(upper[bound.row], bound.value)
    return lower, upper


def _reach(program: Program) -> tuple[Array, Array]:
    """For each unknown, the largest bound, and how far from 0 its bounds let it go."""
    sizes = np.abs(limits(program))[:, program.primal]
    return np.nan_to_num(sizes, posinf=0.0).max(axis=0), sizes.max(axis=0)


def filled(
    sizes: Array,
    jacobian: Jacobian,
    violation: Array,
    slope: Array,
    curvature: Array,
    reach: tuple[Array, Array],
) -> Array:
    """Gives a size to each unknown that is 0: the one at which it matters in its constraints,
    else in the cost, else that of its bounds, else 1."""
    bound, cap = reach
    rounds = 0
    while (missing := sizes == 0).any():
        if (rounds := rounds + 1) > _MOST_ROUNDS and missing.sum() > _FEW:
            return np.where(
                missing,
                np.minimum(np.median(sizes[~missing]), np.where(cap > 0, cap, np.inf)),
                sizes,
            )
        terms = jacobian.largest_terms(sizes, violation)[jacobian.constraints]
        logs = np.where(terms > 0, np.log(terms / jacobian.values), 0.0)
        total, count = (np.bincount(jacobian.unknowns, v, sizes.size) for v in (logs, terms > 0))
        cost = max((slope * sizes).max(), (curvature * sizes**2).max())
        for guess in (
            np.exp(total / count),
            slope / curvature,
            np.sqrt(cost / curvature),
            bound,
            np.arange(sizes.size) == np.argmax(missing),
        ):
            if (found := missing & np.isfinite(guess) & (guess > _NEGLIGIBLE)).any():
                sizes = np.where(found, np.minimum(guess, np.where(cap > 0, cap, np.inf)), sizes)
                break
    return sizes
