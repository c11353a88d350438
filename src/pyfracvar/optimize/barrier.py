"""The bounds of an interior-point iteration: slacks, their duals, and the barrier's terms."""

from dataclasses import dataclass, replace

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.optimize.program import Entry, Program
from pyfracvar.optimize.scaling import Scale
from pyfracvar.optimize.vectors import add_scaled

# A soft bound moves out by this share of its scale, so that a state may start on it.
_RELAXATION = 1e-11
_PUSH = 1e-2
_DUAL_SPREAD = 1e10


@dataclass(frozen=True)
class Barrier:
    """−mu Σ ∫ log slack. Slacks are kept apart from z, in which small ones would round to 0."""

    program: Program
    mu: float
    slacks: list[Array]
    duals: list[Array]

    @classmethod
    def inside(cls, program: Program, scale: Scale, z: Array, mu: float) -> "Barrier":
        """Moves z well inside its bounds, and centres the duals."""
        limits = _limits(program, scale)
        for bound, limit in zip(program.bounds, limits, strict=True):
            margin = _PUSH * min(scale.rows[bound.row], _width(program, limits, bound.row))
            values = program.row(z, bound.row)
            (np.maximum if bound.sign > 0 else np.minimum)(
                values, limit + bound.sign * margin, out=values
            )
        slacks = [
            bound.sign * (program.row(z, bound.row) - limit)
            for bound, limit in zip(program.bounds, limits, strict=True)
        ]
        return cls(program, mu, slacks, [mu / slack for slack in slacks])

    @classmethod
    def near(
        cls, program: Program, scale: Scale, z: Array, duals: list[Array], mu: float
    ) -> "Barrier":
        """Moves z and duals, which come from a nearby solution, onto slack · dual = mu.

        Each pair keeps the difference of its scaled members, which tells which one is active.
        """
        limits, slacks = _limits(program, scale), []
        for bound, limit, dual in zip(program.bounds, limits, duals, strict=True):
            size = min(scale.rows[bound.row], _width(program, limits, bound.row))
            values = program.row(z, bound.row)
            lead = (bound.sign * (values - limit)).clip(0) / size - dual.clip(0) * (
                size / scale.cost
            )
            larger = (np.abs(lead) + np.sqrt(lead**2 + 4 * mu / scale.cost)) / 2
            margin = size * np.where(lead > 0, larger, mu / scale.cost / larger)
            margin = np.minimum(margin, 0.25 * size, where=lead < 0.25, out=margin)
            slacks.append(margin)
            close = lead < 0.25
            values[close] = limit + bound.sign * margin[close]
        for bound, limit, slack in zip(program.bounds, limits, slacks, strict=True):
            actual = bound.sign * (program.row(z, bound.row) - limit)
            np.copyto(slack, actual, where=actual > 1e-9 * scale.rows[bound.row])
        return cls(program, mu, slacks, [mu / slack for slack in slacks])

    def value(self) -> float:
        return -self.mu * sum(self.program.mean(np.log(slack)) for slack in self.slacks)

    def entries(self) -> list[Entry]:
        return [
            (bound.row, bound.row, dual / slack)
            for bound, slack, dual in zip(self.program.bounds, self.slacks, self.duals, strict=True)
        ]

    def descent(self, gradient: Array) -> Array:
        """Minus the gradient with the barrier's."""
        rhs = add_scaled(None, -1.0, gradient)
        for bound, slack in zip(self.program.bounds, self.slacks, strict=True):
            self.program.row(rhs, bound.row)[:] += bound.sign * self.mu / slack
        return rhs

    def residual_norms(self, gradient: Array, norms: Array) -> Array:
        """The gradient's `norms`, with the duals taken into the bounded rows."""
        program, norms = self.program, norms.copy()
        rows: dict[int, Array] = {}
        for bound, dual in zip(program.bounds, self.duals, strict=True):
            rest = rows.get(bound.row, program.row(gradient, bound.row))
            rows[bound.row] = rest - dual if bound.sign > 0 else rest + dual
        for row, rest in rows.items():
            norms[row] = np.sqrt(program.mean(rest, rest))
        return norms

    def off_centre(self) -> float:
        """The root mean square of slack · dual − mu."""
        gaps = (slack * dual - self.mu for slack, dual in zip(self.slacks, self.duals, strict=True))
        return float(np.sqrt(sum(self.program.mean(gap, gap) for gap in gaps)))

    def longest_step(self, step: Array, keep: float) -> float:
        """The largest share of the step, up to 1, that leaves every slack `keep` of its size."""
        fastest = 1 - keep
        for bound, slack in zip(self.program.bounds, self.slacks, strict=True):
            rates = self.program.row(step, bound.row) / slack
            fastest = max(fastest, -rates.min() if bound.sign > 0 else rates.max())
        return (1 - keep) / fastest

    def moved(
        self, z: Array, step: Array, length: float, keep: float
    ) -> tuple[Array, "Barrier", Array]:
        """z + length · step and its slacks, except that a node stops where a slack falls to
        `keep` of its size. Also the norm, by row, of what was cut off in that way."""
        program = self.program
        moved = add_scaled(z, length, step)
        cut = np.zeros(program.primal.size)
        changes = {b.row: length * program.row(step, b.row) for b in program.bounds}
        for bound, slack in zip(program.bounds, self.slacks, strict=True):
            limit = (bound.sign * (keep - 1)) * slack
            change = changes[bound.row]
            (np.maximum if bound.sign > 0 else np.minimum)(change, limit, out=change)
        for row, change in changes.items():
            values = program.row(moved, row)
            lost = values.copy()
            lost -= np.add(program.row(z, row), change, out=values)
            cut[row] = np.sqrt(program.mean(lost, lost))
        slacks = [
            slack + changes[bound.row] if bound.sign > 0 else slack - changes[bound.row]
            for bound, slack in zip(program.bounds, self.slacks, strict=True)
        ]
        return moved, replace(self, slacks=slacks), cut

    def with_duals(self, before: "Barrier", step: Array, keep: float) -> "Barrier":
        """Newton's duals for the `step` from `before`. They are in no merit function, so each
        goes as far as it can by itself."""
        duals = []
        for bound, old, dual, slack in zip(
            self.program.bounds, before.slacks, before.duals, self.slacks, strict=True
        ):
            new = dual * self.program.row(step, bound.row)
            new = (self.mu - new if bound.sign > 0 else self.mu + new) / old
            np.maximum(new, keep * dual, out=new)
            centre = self.mu / slack
            duals.append(np.clip(new, centre / _DUAL_SPREAD, centre * _DUAL_SPREAD, out=new))
        return replace(self, duals=duals)

    def centred(self, mu: float) -> "Barrier":
        return replace(self, mu=mu, duals=[mu / slack for slack in self.slacks])


def _limits(program: Program, scale: Scale) -> list[float]:
    return [b.value - b.soft * b.sign * _RELAXATION * scale.rows[b.row] for b in program.bounds]


def _width(program: Program, limits: list[float], row: int) -> float:
    """The room between the bounds of a row."""
    own = [(b.sign, limit) for b, limit in zip(program.bounds, limits, strict=True) if b.row == row]
    lower = max((limit for sign, limit in own if sign > 0), default=-np.inf)
    return min((limit for sign, limit in own if sign < 0), default=np.inf) - lower
