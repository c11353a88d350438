"""The filter line search: a step must improve the barrier cost φ or the violation θ."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.optimize.barrier import Barrier
from pyfracvar.optimize.iterate import Point
from pyfracvar.optimize.newton_system import NewtonSystem
from pyfracvar.optimize.scaling import Scale

KEEP = 0.01  # of a slack, that a step must leave
_CUT_SHARE = 0.1  # of a step's norm, that stopping nodes at their bounds may take away
_PROJECTED_STEP = 1e-2  # a shorter step stays on the dynamics by itself
# Above the violation _FAR, a step longer than _TRUSTED_STEP outruns the linearised constraints,
# unless it leaves only the share _LINEAR of that violation.
_FAR, _TRUSTED_STEP, _LINEAR = 1e-2, 6.0, 1e-3
_SHORTEST_SHARE = 1e-7  # of a step, below which restoration is quicker than more backtracking
_HUGE_STEP = 1e3  # a longer trial step is cut tenfold, and not halved

# The filter's constants γ, η_φ, θ_max, θ_min, s_φ and s_θ of Wächter and Biegler. The violations
# are multiples of the first one, or of 1. A larger θ_max allows bolder steps, which may not return.
_MARGIN, _ARMIJO = 1e-5, 1e-4
_MOST_VIOLATION, _SMALL_VIOLATION = 1.5, 1e-4
_SLOPE_POWER, _VIOLATION_POWER = 2.3, 1.1
# Each second-order correction costs a solve, and must cut the violation to this share.
_CORRECTIONS, _CORRECTION_GAIN, _CORRECTION_ACCURACY = 3, 0.9, 1e-4
# A quadratic cost gains half the slope on a full step, and x⁴ gains 0.6 of it. Between them, a
# point that is feasible to _ON_CONSTRAINTS tries a step that is _EXTENDED times as long.
_FLAT_GAIN, _ON_CONSTRAINTS, _EXTENDED = 0.57, 1e-6, 2.5

_ROUNDING, _VIOLATION_NOISE = 1e-14, 1e-13  # of the cost, and of the violation
_NEGLIGIBLE = 1e-9  # a step or a violation so small that the cost cannot judge it


# Overwrites the states of a vector with those that its controls produce, or says that it cannot.
Projection = Callable[[Array], bool]


class LineSearch:
    def __init__(
        self, start: Point, scale: Scale, weight: float, projection: Projection | None = None
    ) -> None:
        self.scale, self.weight, self.projection = scale, weight, projection
        self.reference = max(1.0, start.violation(scale))
        self.filter: list[tuple[float, float]] = []

    def forget(self) -> None:
        self.filter = []

    def projects(self, size: float) -> bool:
        return self.projection is not None and size > _PROJECTED_STEP

    def trial(self, z: Array, barrier: Barrier, size: float) -> Point | None:
        """The point at z, or at its projection if the step has this `size` and calls for it."""
        if self.projection is not None and self.projects(size):
            linear = z.copy()
            if not self.projection(z) or not (barrier := barrier.shifted(z - linear)).is_inside():
                return None
        return Point.at(z, barrier, self.weight)

    def measures(self, point: Point) -> tuple[float, float]:
        cost = self.weight * point.cost + point.barrier.value()
        return point.violation(self.scale), cost / self.scale.cost

    def slope(self, point: Point, step: Array) -> float:
        """dφ along the step. The gradient holds J*λ too, which J d = −c takes out again."""
        program = point.barrier.program
        along = program.products(point.gradient, step)[program.primal].sum()
        along += program.products(point.gradient, point.z)[~program.primal].sum()
        return (float(along) + point.barrier.slope(step)) / self.scale.cost

    def run(
        self, point: Point, step: Array, size: float, system: NewtonSystem
    ) -> tuple[Point, float] | None:
        """The next point and the share of the step taken, or None if no share will do."""
        barrier, scale = point.barrier, self.scale
        here, slope = self.measures(point), self.slope(point, step)
        longest = barrier.longest_step(step, KEEP)
        # A state cannot stop by itself: the kink would be a large error in its derivative.
        states = [bound.row for bound in barrier.program.bounds if bound.soft]
        length, corrected = 1.0, self.projects(size)
        if barrier.program.curved and here[0] > _FAR and size > _TRUSTED_STEP:
            length = 1.0 if self.is_linear_along(point, step, longest) else _TRUSTED_STEP / size
        while length > _SHORTEST_SHARE * min(longest, 1 / max(size, 1.0)) and length > 1e-30:
            z, moved, cut = barrier.moved(point.z, step, length, KEEP)
            fits = length <= longest or (
                not cut[states].any() and scale.of_step(cut) <= _CUT_SHARE * length * size
            )
            if fits and (trial := self.trial(z, moved, size)):
                if self.accepts(point, here, trial, slope, length, size):
                    if length == 1 and not (barrier.slacks.size or self.projects(size)):
                        return self.extended(point, trial, step, here, slope)
                    return replace(
                        trial, barrier=trial.barrier.with_duals(barrier, step, KEEP)
                    ), length
                if not corrected and length == longest and trial.finite:
                    corrected = True
                    for other, used in self.corrections(point, trial, length, system):
                        if self.accepts(point, here, other, slope, length, size):
                            duals = other.barrier.with_duals(barrier, used, KEEP)
                            return replace(other, barrier=duals), 0.999 * length
            if length > longest:
                length = max(length / 2, longest) if length > 0.1 else longest
            else:
                length /= 2 if length * size < _HUGE_STEP else 10
        return None

    def is_linear_along(self, point: Point, step: Array, longest: float) -> bool:
        """Whether the whole step meets the constraints nearly as well as their linearisation."""
        if longest < 1:
            return False
        trial = Point.at(point.z + step, point.barrier, self.weight)
        return trial.violation(self.scale) < _LINEAR * point.violation(self.scale)

    def extended(
        self, point: Point, full: Point, step: Array, here: tuple[float, float], slope: float
    ) -> tuple[Point, float]:
        """A longer step where the full one gained more than its quadratic model promised.

        Toward a minimum as flat as that of x⁴, Newton's step goes only a third of the way.
        """
        phi = self.measures(full)[1]
        if (
            here[0] > _ON_CONSTRAINTS
            or slope > -_NEGLIGIBLE * abs(phi)
            or phi - here[1] > _FLAT_GAIN * slope
        ):
            return full, 1.0
        program = point.barrier.program
        z = full.z.copy()
        for row in np.flatnonzero(program.primal).tolist():
            program.row(z, row)[:] += (_EXTENDED - 1) * program.row(step, row)
        trial = Point.at(z, point.barrier, self.weight)
        new_theta, new_phi = self.measures(trial)
        better = trial.finite and new_phi < phi and new_theta <= 3 * max(here[0], _NEGLIGIBLE)
        return (trial, _EXTENDED) if better else (full, 1.0)

    def corrections(
        self, point: Point, trial: Point, length: float, system: NewtonSystem
    ) -> Iterator[tuple[Point, Array]]:
        """Second-order corrections: steps that also remove the violation found at the trial."""
        barrier, scale = point.barrier, self.scale
        program = barrier.program
        violation = trial.violation(scale)
        if violation < max(point.violation(scale), _VIOLATION_NOISE):
            return
        rhs = barrier.descent(point.gradient)
        for _ in range(_CORRECTIONS):
            for row in program.multipliers:
                values = program.row(rhs, row)
                values[:] = length * values - program.row(trial.gradient, row)
            if (step := system.solve(rhs, _CORRECTION_ACCURACY)) is None:
                return
            length = barrier.longest_step(step, KEEP)
            z, moved, _ = barrier.moved(point.z, step, length, KEEP)
            trial = Point.at(z, moved, self.weight)
            yield trial, step
            if not trial.finite or trial.violation(scale) > _CORRECTION_GAIN * violation:
                return
            violation = trial.violation(scale)

    def accepts(
        self,
        point: Point,
        here: tuple[float, float],
        trial: Point,
        slope: float,
        length: float,
        size: float,
    ) -> bool:
        if not trial.finite:
            return False
        (theta, phi), (new_theta, new_phi) = here, self.measures(trial)
        noise = _ROUNDING * abs(phi)
        if size < _NEGLIGIBLE:
            return True
        if max(theta, new_theta) < _NEGLIGIBLE and abs(new_phi - phi) < 10 * _ROUNDING * max(
            1, abs(phi)
        ):
            # The cost no longer tells points apart, but its gradient may.
            old, new = (self.gradient_size(p) for p in (point, trial))
            if new < (1 - _ARMIJO * length) * old:
                return True
        if new_theta > _MOST_VIOLATION * self.reference:
            return False
        if any(new_theta >= t and new_phi >= p + noise for t, p in self.filter):
            return False
        feasible = theta < _SMALL_VIOLATION * self.reference
        descent = length * min(max(-slope, 0.0), 1e100) ** _SLOPE_POWER
        if feasible and descent > max(theta - _VIOLATION_NOISE, 0) ** _VIOLATION_POWER:
            return new_phi <= phi + _ARMIJO * length * slope + noise
        if feasible and new_phi > phi + 10 * (length * abs(slope) + theta) + 100 * noise:
            return False  # so small a violation is not worth that
        if (
            new_theta < (1 - _MARGIN) * theta - _ROUNDING
            or new_phi <= phi - _MARGIN * theta + noise
        ):
            self.filter.append(
                ((1 - _MARGIN) * max(theta, _VIOLATION_NOISE), phi - _MARGIN * theta)
            )
            return True
        return False

    def gradient_size(self, point: Point) -> float:
        barrier = point.barrier
        norms = (
            barrier.program.norms(barrier.descent(point.gradient))
            if barrier.slacks.size
            else point.norms
        )
        return self.scale.of_gradient(norms * barrier.program.primal)
