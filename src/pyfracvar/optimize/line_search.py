"""The filter line search: a step must improve the merit φ, with the barrier, or the violation θ."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from pyfracvar._arrays import Array
from pyfracvar._core.newton import Point, Step
from pyfracvar.optimize.barrier import moved_to
from pyfracvar.optimize.options import Options
from pyfracvar.optimize.program import Program
from pyfracvar.optimize.scaling import Scale

_HUGE_STEP = 1e3  # a longer trial step is cut tenfold, and not halved
# A quadratic cost gains half the slope on a full step, and x⁴ gains 0.6 of it. Between them, a
# point that is feasible to _ON_CONSTRAINTS tries a step that is _EXTENDED times as long.
_FLAT_GAIN, _ON_CONSTRAINTS, _EXTENDED = 0.57, 1e-6, 2.5
_ALONG = 100  # times the violation; a shorter step gains by its return to the constraints
_ROUNDING, _VIOLATION_NOISE = 1e-14, 1e-13  # of the merit, and of the violation

# Overwrites the states of a vector with those that its controls produce, or says that it cannot.
Projection = Callable[[Array], bool]


@dataclass(slots=True, eq=False, repr=False)
class Filter:
    """The pairs (θ, φ) that a trial point must beat. `reference` is the first θ, or 1."""

    reference: float = 1.0
    pairs: list[tuple[float, float]] = field(default_factory=list)

    def accepts(
        self, here: tuple[float, float], trial: Point, slope: float, length: float, options: Options
    ) -> bool:
        (theta, phi), new_theta, new_phi = here, trial.violation, trial.merit
        noise, margin = _ROUNDING * abs(phi), options.filter_margin
        if new_theta > options.max_violation * self.reference:
            return False
        if any(new_theta >= t and new_phi >= p + noise for t, p in self.pairs):
            return False
        of_slope, of_violation = options.switching_powers
        descent = length * min(max(-slope, 0.0), 1e100) ** of_slope
        if (
            theta < options.small_violation * self.reference
            and descent > max(theta - _VIOLATION_NOISE, 0) ** of_violation
        ):
            return new_phi <= phi + options.armijo * length * slope + noise
        if new_theta < (1 - margin) * theta - _ROUNDING or new_phi <= phi - margin * theta + noise:
            self.pairs.append(((1 - margin) * max(theta, _VIOLATION_NOISE), phi - margin * theta))
            return True
        return False


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class LineSearch:
    """Along one `step` from a `point`."""

    program: Program
    scale: Scale
    options: Options
    point: Point
    step: Step
    projection: Projection | None = None

    def run(self, known: Filter, full: Point | None = None) -> tuple[Point, float] | None:
        """The next point and the share of the step taken, or None if no share will do. `full` is
        the point at the whole step, if the caller has it."""
        options, step, size, longest = self.options, self.step, self.step.size, self.step.longest
        here, slope = (self.point.violation, self.point.merit), step.slope()
        length, corrected = 1.0, self.projection is not None or not options.corrections
        if options.trust_radius and self.program.curved and here[0] > options.nearly_feasible:
            length = min(1.0, options.trusted_step / max(size, 1.0))

        def accepts(trial: Point) -> bool:
            negligible = size < options.feasible  # the merit cannot judge so small a step
            return trial.finite and (
                negligible or known.accepts(here, trial, slope, length, options)
            )

        while length > max(options.min_length * min(longest, 1 / max(size, 1.0)), 1e-30):
            trial = full if length == 1 and full else self._trial(length)
            if trial and accepts(trial):
                may_extend = options.flat_minima and not (self.program.bounds or self.projection)
                if length == 1 and may_extend:
                    return self._extended(trial, here, slope)
                return trial, length
            if trial and trial.finite and length == longest and not corrected:
                corrected = True
                if other := next(filter(accepts, self._corrections(trial, length)), None):
                    return other, 0.999 * length
            if length > longest:
                length = max(length / 2, longest) if length > 0.1 else longest
            else:
                length /= 2 if length * size < _HUGE_STEP else 10
        return None

    def _trial(self, length: float) -> Point | None:
        options = self.options
        trial = self.step.along(
            length, options.stop_short * options.max_cut * length * self.step.size
        )
        if trial is None or self.projection is None:
            return trial
        z = trial.z.copy()
        return moved_to(self.program, self.scale, trial, z) if self.projection(z) else None

    def _extended(
        self, full: Point, here: tuple[float, float], slope: float
    ) -> tuple[Point, float]:
        """A longer step where the full one gained more than its quadratic model promised.

        Toward a minimum as flat as that of x⁴, Newton's step goes only a third of the way.
        """
        phi, tiny = full.merit, self.options.feasible
        if here[0] > min(_ON_CONSTRAINTS, self.step.size / _ALONG) or slope > -tiny * abs(phi):
            return full, 1.0
        if phi - here[1] > _FLAT_GAIN * slope:
            return full, 1.0
        further = self.program.times_rows(
            (_EXTENDED - 1) * self.program.primal, self.step.direction
        )
        trial = moved_to(self.program, self.scale, full, full.z + further)
        if trial and trial.merit < phi and trial.violation <= 3 * max(here[0], tiny):
            return trial, _EXTENDED
        return full, 1.0

    def _corrections(self, trial: Point, length: float) -> Iterator[Point]:
        """Second-order corrections: steps that also remove the violation found at the trial."""
        program, point, options = self.program, self.point, self.options
        if (violation := trial.violation) < max(point.violation, _VIOLATION_NOISE):
            return
        rhs = point.descent()
        for _ in range(options.max_corrections):
            for row in program.multipliers:
                values = program.row(rhs, row)
                values[:] = length * values - program.row(trial.gradient, row)
            if (direction := self.step.system.solve(rhs, options.step_accuracy)) is None:
                return
            step = point.step(direction, options.boundary_fraction)
            if not (found := step.along(length := step.longest)):
                return
            yield (trial := found)
            if not trial.violation <= 0.9 * violation:
                return
            violation = trial.violation
