"""How far the barrier parameter μ falls, and the points that it passes on the way."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.optimize.iterate import Point, Waypoint
from pyfracvar.optimize.newton_system import NewtonSystem
from pyfracvar.optimize.scaling import Scale

COLD_MU = 0.1  # at a start that is far from the solution; a smaller one sticks to the bounds
LEAST_MU = 1e-13  # below this, rounding in the cost hides the barrier
# μ falls to the lesser of this share and this power of itself, as in IPOPT: few stages, each short.
_FALL, _FALL_POWER = 0.2, 1.5
_LARGEST_FALL = 1e-2  # of μ at once, where the distance decides; a larger one costs short steps
# The distance from the solution goes like μ at a plain switch, and like μ^(3/8) where the control
# chatters. It is the tangent of the path over that power.
_LEAST_POWER = 0.4
_MOST_KEPT_NODES = 20_000  # a longer vector is not worth its memory as a waypoint


@dataclass(frozen=True)
class Target:
    """A run ends within `tolerance` of the discrete solution, scaled and over all unknowns.

    With `sizes` the distance is relative to those, and μ falls only as far as it needs to. The rows
    that are not `promised` count for `leeway` times less, and not at all in the run's uncertainty.
    The cost's tolerance is relative to `cost_share` of its scale.
    """

    tolerance: float
    sizes: Array | None = None
    promised: Any = True
    leeway: float = 1.0
    cost_share: float = 1.0
    least_mu: float = LEAST_MU

    def distance(self, norms: Array, leeway: float | None = None) -> float:
        """From the norms of a step's rows."""
        assert self.sizes is not None
        factors = np.where(self.promised, 1.0, leeway or self.leeway)
        return float(np.linalg.norm(norms / self.sizes / factors))


class CentralPath:
    """`last_mu` is relative to the size of the cost. `bias` is the distance that it leaves."""

    def __init__(self, target: Target, bounded: bool) -> None:
        self.target, self.bounded, self.bias = target, bounded, 0.0
        share = 1e-2 if target.sizes is None else 0.1 * target.cost_share
        self.last_mu, self._measured = max(share * target.tolerance, target.least_mu), np.inf
        self.waypoints: list[Waypoint] = []

    def falls(self, mu: float) -> bool:
        return self.bounded and mu > 1.01 * self.last_mu

    def after(self, mu: float) -> float:
        floor = 0.0 if self.target.sizes is None else _LARGEST_FALL * mu
        following = max(min(_FALL * mu, mu**_FALL_POWER), floor)
        return following if following > 2 * self.last_mu else self.last_mu

    def keep(self, point: Point, scale: Scale) -> None:
        """Notes a point that is close to the path."""
        barrier = point.barrier
        if barrier.program.nodes <= _MOST_KEPT_NODES:
            duals = barrier.program.by_bound(barrier.duals)
            self.waypoints.append(Waypoint(point.z, duals, barrier.mu / scale.cost))

    def goes_on(self, point: Point, system: NewtonSystem, arrived: bool) -> bool:
        """At `last_mu`: measures the bias along the path's tangent, and lowers it if need be."""
        tolerance = self.target.tolerance
        known = self._measured == self.last_mu and not (arrived and self.bias > tolerance)
        if self.target.sizes is None or not self.bounded or known:
            return False
        force = point.barrier.descent(np.zeros_like(point.z))
        tangent = system.program.norms(system.precondition(force, force)) / _LEAST_POWER
        self._measured, self.bias = self.last_mu, self.target.distance(tangent, leeway=np.inf)
        if (
            not (distance := self.target.distance(tangent)) > tolerance
            or self.last_mu <= self.target.least_mu
        ):
            return False
        fall = np.clip(0.5 * (tolerance / distance) ** 1.5, _LARGEST_FALL, 0.3)
        self.last_mu = max(fall * self.last_mu, self.target.least_mu)
        return True

    def distrust_tangent(self, point: Point) -> None:
        """After a shifted step, which hides flat directions: takes the bias from the last stage."""
        if self.target.sizes is not None and self.waypoints:
            stretch = point.barrier.program.norms(point.z - self.waypoints[-1].z)
            self.bias = max(self.bias, 0.5 * self.target.distance(stretch, leeway=np.inf))
