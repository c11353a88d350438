"""The Newton matrix solved by conjugate directions in the controls, in time linear in the states.

A product with the reduced Hessian is one pass forward and one backward; see marching/shooting.hpp.
All directions are kept, so a later right-hand side starts from what the earlier ones have learnt.
The directions are conjugate, so those of negative curvature count negative eigenvalues.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar._core.cells import CellKernel
from pyfracvar._core.marching import Shooting, ShootingPlan
from pyfracvar.optimize.links import Entry, Spike

_TOLERANCE, _ACCURATE_TOLERANCE = 1e-5, 1e-11  # relative residuals: the largest, and the least
_LEAST_CURVATURE = 1e-8  # scaled; what the preconditioner takes for a control that has none
_SAME = 1e-3  # a change of an entry, scaled or relative, that leaves a factor good
_PROBES = 6  # directions that look for negative curvature before any solve
_CANCELLED = 100  # of the curvature; a direction that loses less is made conjugate only once
_MOST_DIRECTIONS = 600
_MOST_NUMBERS = 2e8  # in the kept directions
MOST_GROWTH = 1e6  # its square is about the reduced Hessian's condition number
_DEARER_THAN_RICCATI = 150  # directions
# A stand-in of so few integrals beats so many directions, which such a condition number foretells.
_FEW_INTEGRALS, _DEARER_THAN_STAND_IN, _STIFF = 2, 50, 300


@dataclass(eq=False)
class Reduction:
    """What the Newton matrices on one mesh share.

    couplings: (row, column, kernel, factor), as `Shooting` takes them.
    roots: of the weights; one, if they are equal.
    controls: those of the first rows, the `variables`, that the equations leave free.
    most_negative: the negative eigenvalues that the border's conditions could make up for.
    may_fall_back: whether the Riccati factor is affordable, where shooting is unstable or slow.
    stand_in: the count of the integrals in a `StandIn`, or 0 if there is none.
    is_linear: the first matrix is the only one.
    holds: for a control that acts only through a held one, the rows of the two, and the
        preconditioner, which takes a residual and the curvatures of both.
    """

    plan: ShootingPlan
    couplings: Sequence[tuple[int, int, CellKernel, float]]
    roots: Array
    nodes: int
    variables: int
    controls: list[int]
    states: list[int]
    most_negative: int
    may_fall_back: bool
    stand_in: int
    is_linear: bool
    holds: Sequence[tuple[int, int, Callable[[Array, Array, Array], Array]]] = ()
    has_fallen_back: bool = False
    stand_in_has: Literal["", "served", "saved", "failed"] = ""  # it saves unstable dynamics
    latest: "ReducedFactor | None" = None


class ReducedFactor:
    """`inertia` knows only of the directions so far, and so may change with each solve."""

    def __init__(
        self,
        reduction: Reduction,
        entries: Sequence[Entry],
        spikes: Sequence[Spike],
        scale: Array,
        accurate: bool,
    ) -> None:
        self._reduction, controls, nodes = reduction, reduction.controls, reduction.nodes
        self._entries, self._spikes = entries, spikes
        self._shooting = Shooting(
            reduction.plan, reduction.roots, nodes, entries, reduction.couplings, spikes
        )
        self._tolerance = _ACCURATE_TOLERANCE if accurate else _TOLERANCE
        self._shape = scale.size, nodes
        rows = [*controls, *(held for _, held, _ in reduction.holds)]
        diagonal, place = np.zeros((len(rows), nodes)), {row: k for k, row in enumerate(rows)}
        for row, column, value in entries:
            if row == column and row in place:
                diagonal[place[row]] += value
        for source, held, _ in reduction.holds:  # less the price that ties the two
            diagonal[place[held]] -= diagonal[place[source]]
        self._is_convex = _is_diagonal_and_convex(reduction, entries) and (diagonal > 0).all()
        curvatures = np.abs(diagonal, out=diagonal)
        curvatures += _LEAST_CURVATURE / scale[rows, None] ** 2
        self._holds = [
            (place[source], inverse, curvatures[place[source]], curvatures[place[held]])
            for source, held, inverse in reduction.holds
        ]
        diagonal = curvatures[: len(controls)]
        self._inverse = 1 / diagonal.ravel()
        most = _DEARER_THAN_RICCATI if reduction.may_fall_back else _MOST_DIRECTIONS
        most = min(
            diagonal.size, most, max(_PROBES, int(_MOST_NUMBERS / max(2 * diagonal.size, 1)))
        )
        # Memory is only taken as they come.
        self._directions, self._products = np.empty((2, most, diagonal.size))
        self._curvatures, self._count = np.empty(most), 0
        self._work = np.empty(diagonal.size)
        self._negative, self._singular = 0, self._shooting.singular
        self._units = scale[controls, None]
        changes = np.zeros(scale.size) if self._singular or not controls else self._changes(scale)
        gains = (changes / scale)[reduction.states]
        self.growth, self._gain = float(gains.max(initial=0.0)), np.sqrt(1 + gains @ gains)
        self._singular |= reduction.is_linear and self.growth > MOST_GROWTH
        self._is_narrow = 0 < reduction.stand_in <= _FEW_INTEGRALS
        self._is_stiff = self._is_narrow and self._condition(changes) > _STIFF

    def _condition(self, changes: Array) -> float:
        """The share of the curvature that the preconditioner misses, along those changes."""
        missed = sum(np.abs(v).mean() * changes[r] ** 2 for r, c, v in self._entries if r == c)
        known = (self._units**2 / self._inverse.reshape(-1, self._shape[1])).mean(axis=1).sum()
        return float(missed / known) if known else 0.0

    @property
    def is_slow(self) -> bool:
        """Beside a stand-in."""
        is_long = self._count > _DEARER_THAN_STAND_IN or not self._shooting.tiled
        return self._is_stiff or (self._is_narrow and is_long)

    def probed(self) -> "ReducedFactor":
        """A right-hand side that is 0, or symmetric, would hide a saddle."""
        if not (self._singular or self._is_convex or self._count):
            noise = np.random.default_rng(0).standard_normal(self._inverse.size)
            self._controls(noise / np.sqrt(self._inverse), self._tolerance, most=_PROBES)
        return self

    def _preconditioned(self, residual: Array) -> Array:
        found, nodes = np.multiply(self._inverse, residual, out=self._work), self._shape[1]
        for k, inverse, *curvatures in self._holds:
            part = slice(k * nodes, (k + 1) * nodes)
            found[part] = inverse(residual[part], *curvatures)
        return found

    def _changes(self, scale: Array) -> Array:
        """By row, if the controls change by their sizes."""
        reduction = self._reduction
        change = self._work.reshape(-1, reduction.nodes)
        change[:] = np.outer(scale[reduction.controls], reduction.roots)
        return self._shooting.response(change)

    @property
    def inertia(self) -> tuple[int, int, int]:
        size, nodes = self._shape
        negative = (size - self._reduction.variables) * nodes + self._negative
        return size * nodes - negative, negative, int(self._singular)

    def serves(self, entries: Sequence[Entry], spikes: Sequence[Spike], scale: Array) -> bool:
        """Whether it is as good for that matrix, whose entries have hardly moved from its own."""
        if self._singular or self._negative or 2 * self._count > self._curvatures.size:
            return False
        if spikes != self._spikes or len(entries) != len(self._entries):
            return False
        for (row, column, new), (*place, old) in zip(entries, self._entries, strict=True):
            if [row, column] != place:
                return False
            if not (isinstance(new, float) and new == old):
                change = np.abs(new - old)
                small = change * scale[row] * scale[column] < _SAME
                if not (small | (change < _SAME * np.abs(old))).all():
                    return False
        return True

    def _extend(self, suggested: Array, square: float) -> bool:
        """Adds the direction of a preconditioned residual, unless there is no point in more.
        `square` is the product of the two."""
        k, curvatures = self._count, self._curvatures
        if k == curvatures.size or self._negative > self._reduction.most_negative:
            return False
        direction, product = self._directions[k], self._products[k]
        for _ in range(2):  # once more, for what rounding has left
            shares = self._products[:k] @ suggested / curvatures[:k]
            np.dot(shares, self._directions[:k], out=product)
            suggested = np.subtract(suggested, product, out=direction)
            # The curvature of what remains is then at least `square`, so little has cancelled.
            if self._is_convex and shares**2 @ curvatures[:k] < _CANCELLED * square:
                break
        self._shooting.run(None, direction, product)
        if not 0 < abs(curvature := float(direction @ product)) < np.inf:
            self._singular = bool(direction.any()) and not self._reduction.may_fall_back
            return False
        curvatures[k], self._count = curvature, k + 1
        self._negative += curvature < 0
        return True

    def _is_below(self, excess: Array, suggested: Array, square: float, limit: float) -> bool:
        """Whether both are, the latter with the states that it moves."""
        if not square < limit**2:
            return False
        shape = -1, self._shape[1]
        change = self._gain * np.linalg.norm(suggested.reshape(shape) / self._units)
        return bool(max(change, np.linalg.norm(excess.reshape(shape) * self._units)) < limit)

    def _controls(
        self, excess: Array, relative: float, absolute: float = 0.0, most: float = np.inf
    ) -> Array | None:
        """Those that take this excess away, with at `most` so many directions; None if it is
        small enough as it is. It is destroyed."""
        shares, used = np.empty(self._curvatures.size), 0
        square = float(excess @ (suggested := self._preconditioned(excess)))
        if not excess.size or self._is_below(excess, suggested, square, absolute):
            return None
        enough = relative**2 * square
        while True:
            if (new := slice(used, self._count)).stop > used:
                shares[new] = -(self._directions[new] @ excess) / self._curvatures[new]
                excess += np.dot(shares[new], self._products[new], out=self._work)
                square = float(excess @ (suggested := self._preconditioned(excess)))
            used = self._count
            is_left = square > enough and not self._is_below(excess, suggested, square, absolute)
            if not (is_left and used < most and self._extend(suggested, square)):
                return np.dot(shares[:used], self._directions[:used], out=excess)

    def solve(
        self, rhs: Array, out: Array | None = None, relative: float = 1.0, absolute: float = 0.0
    ) -> Array:
        out = np.empty(rhs.shape) if out is None else out
        relative = min(max(relative, _ACCURATE_TOLERANCE), self._tolerance)
        shape, excess = (-1, *self._shape), np.empty(self._work.size)
        for right, solution in zip(rhs.reshape(shape), out.reshape(shape), strict=True):
            self._work.fill(0.0)
            self._shooting.run(right, self._work, excess, solution)
            if (controls := self._controls(excess, relative, absolute)) is not None:
                self._shooting.run(None, controls, self._work, solution, adds=True)
        return out


def _is_diagonal_and_convex(reduction: Reduction, entries: Sequence[Entry]) -> bool:
    """Of the Hessian in all variables. The reduced one is then no less than the controls' part."""
    return all(
        row == column and np.min(value) >= 0
        for row, column, value in entries
        if row < reduction.variables
    )
