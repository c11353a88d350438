"""The bounds of an interior-point iteration: slacks, their duals, and the barrier's terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.optimize.program import Entry, Program
from pyfracvar.optimize.scaling import Scale
from pyfracvar.optimize.vectors import add_scaled

# A soft bound moves out by this share of its scale, so that a state may start on it.
_RELAXATION = 1e-11
_PUSH = 1e-2  # of its size, that a start keeps from a bound
_DUAL_SPREAD = 1e10  # the most by which a dual may differ from μ / slack, as in IPOPT


@dataclass(frozen=True)
class Barrier:
    """−mu Σ ∫ log slack. Slacks are kept apart from z, in which small ones would round to 0."""

    program: Program
    mu: float
    slacks: Array  # of all bounds, one after the other
    duals: Array

    @classmethod
    def on_path(cls, program: Program, mu: float, slacks: Sequence[Array] = ()) -> "Barrier":
        """With the duals for which slack · dual = mu."""
        joined = np.concatenate([np.zeros(0), *slacks])
        return cls(program, mu, joined, mu / joined)

    @classmethod
    def inside(cls, program: Program, scale: Scale, z: Array, mu: float) -> "Barrier":
        """Moves z well inside its bounds, and centres the duals."""
        limits = _limits(program, scale)
        sizes = np.minimum(scale.rows, _widths(program, limits))
        for bound, limit in zip(program.bounds, limits, strict=True):
            margin = _PUSH * sizes[bound.row]
            values = program.row(z, bound.row)
            (np.maximum if bound.sign > 0 else np.minimum)(
                values, limit + bound.sign * margin, out=values
            )
        slacks = [
            bound.sign * (program.row(z, bound.row) - limit)
            for bound, limit in zip(program.bounds, limits, strict=True)
        ]
        return cls.on_path(program, mu, slacks)

    @classmethod
    def near(
        cls, program: Program, scale: Scale, z: Array, duals: list[Array], mu: float
    ) -> "Barrier":
        """Moves z and duals, which come from a nearby solution, onto slack · dual = mu.

        Each pair keeps the difference of its scaled members, which tells which one is active.
        """
        limits, slacks = _limits(program, scale), []
        sizes = np.minimum(scale.rows, _widths(program, limits))
        for bound, limit, dual in zip(program.bounds, limits, duals, strict=True):
            size = sizes[bound.row]
            values = program.row(z, bound.row)
            gap = bound.sign * (values - limit)
            lead = gap.clip(0) / size * (not bound.soft) - dual.clip(0) * (size / scale.cost)
            larger = (np.abs(lead) + np.sqrt(lead**2 + 4 * mu / scale.cost)) / 2
            margin = size * np.where(lead > 0, larger, mu / scale.cost / larger)
            margin = np.minimum(margin, 0.25 * size, where=lead < 0.25, out=margin)
            slacks.append(margin)
            # A state that moves at single nodes is off its dynamics, so it does only if it must.
            close = gap < margin if bound.soft else lead < 0.25
            values[close] = limit + bound.sign * margin[close]
        for bound, limit, slack in zip(program.bounds, limits, slacks, strict=True):
            actual = bound.sign * (program.row(z, bound.row) - limit)
            np.copyto(
                slack, actual, where=actual > np.minimum(2 * slack, 1e-9 * scale.rows[bound.row])
            )
        return cls.on_path(program, mu, slacks)

    def value(self) -> float:
        return -self.mu * self.program.rows.total(np.log(self.slacks))

    def slope(self, step: Array) -> float:
        """The derivative of `value` along a step."""
        return -self.mu * self.program.rows.approach(step, self.slacks)

    def entries(self) -> list[Entry]:
        curvatures = self.program.by_bound(self.duals / self.slacks)
        return [(b.row, b.row, c) for b, c in zip(self.program.bounds, curvatures, strict=True)]

    def descent(self, gradient: Array) -> Array:
        """Minus the gradient with the barrier's."""
        rhs = add_scaled(None, -1.0, gradient)
        self.program.rows.add_forces(rhs, self.slacks, self.mu)
        return rhs

    def residuals(self, gradient: Array, norms: Array) -> tuple[Array, float]:
        """The gradient's `norms` with the duals taken into the bounded rows, and the root mean
        square of slack · dual − mu."""
        return self.program.rows.residuals(gradient, self.slacks, self.duals, self.mu, norms)

    def longest_step(self, step: Array, keep: float) -> float:
        """The largest share of the step, up to 1, that leaves every slack `keep` of its size."""
        return (1 - keep) / max(1 - keep, self.program.rows.fastest(step, self.slacks))

    def moved(
        self, z: Array, step: Array, length: float, keep: float
    ) -> tuple[Array, "Barrier", Array]:
        """z + length · step and its slacks, except that a node stops where a slack falls to
        `keep` of its size. Also the norm, by row, of what was cut off in that way."""
        moved = add_scaled(z, length, step)
        slacks, cut = self.program.rows.stop_short(z, step, self.slacks, length, keep, moved)
        return moved, Barrier(self.program, self.mu, slacks, self.duals), cut

    def shifted(self, change: Array) -> "Barrier":
        """With the slacks that go with a change of z."""
        program, slacks = self.program, self.slacks.copy()
        for bound, slack in zip(program.bounds, program.by_bound(slacks), strict=True):
            slack += bound.sign * program.row(change, bound.row)
        return Barrier(program, self.mu, slacks, self.duals)

    def is_inside(self) -> bool:
        return bool((self.slacks > 0).all())

    def with_duals(self, before: "Barrier", step: Array, keep: float) -> "Barrier":
        """Newton's duals for the `step` from `before`. They are in no merit function, so each
        goes as far as it can by itself."""
        duals = self.program.rows.next_duals(
            step, before.slacks, before.duals, self.slacks, self.mu, keep, _DUAL_SPREAD
        )
        return Barrier(self.program, self.mu, self.slacks, duals)

    def centred(self, mu: float) -> "Barrier":
        return Barrier(self.program, mu, self.slacks, mu / self.slacks)


def _limits(program: Program, scale: Scale) -> list[float]:
    return [b.value - b.soft * b.sign * _RELAXATION * scale.rows[b.row] for b in program.bounds]


def _widths(program: Program, limits: list[float]) -> Array:
    """The room between the bounds of each row."""
    inner = np.full((2, program.primal.size), -np.inf)
    for bound, limit in zip(program.bounds, limits, strict=True):
        side = int(bound.sign > 0), bound.row
        inner[side] = max(inner[side], bound.sign * limit)
    return -inner.sum(axis=0)
