"""Where an interior-point iteration goes: Newton's steps downhill, and ways off a saddle."""

from dataclasses import dataclass

import numpy as np

from pyfracvar._core.newton import NewtonSystem, Point, Step
from pyfracvar.optimize.barrier import moved_to
from pyfracvar.optimize.iterate import Stop
from pyfracvar.optimize.options import Options
from pyfracvar.optimize.program import Program
from pyfracvar.optimize.scaling import Scale

_DAMPED_STEPS = 4  # full steps after which the damping is dropped
_PLAUSIBLE = 1e3  # larger fitted multipliers come from constraints that are nearly dependent
_FITTED = 1e-2  # an error of theirs that hardly changes the Hessian
_INVERSE_ITERATIONS = 12
_ESCAPE_LENGTHS = 0.3 * 0.1 ** np.arange(6)  # the first at which the problem is finite counts


@dataclass(slots=True, eq=False)
class Shifts:
    """The `last` one that the Hessian needed, and the `damping`, which is the least one tried."""

    last: float = 0.0
    damping: float = 0.0
    damped_steps: int = 0

    def relax(self, full: bool) -> None:
        """After each step."""
        self.damped_steps += 1
        self.damping *= 0.1 if not full or self.damped_steps < _DAMPED_STEPS else 0.0

    def damp(self, curvature: float) -> None:
        """After a step that the cost cut short, adds the curvature that would have done so."""
        self.damping, self.damped_steps = min(curvature, 10.0), 0


def newton_step(
    point: Point,
    shifts: Shifts,
    options: Options,
    negligible: float,
    centred_below: float,
    full_below: float,
) -> tuple[Step, float]:
    """That of the least shifted Hessian which is positive on the tangent space, with the shift.

    The same call of C++ gives its first trial point: the centred one for a step without a shift
    that is shorter than `centred_below`, or else that of a whole step below `full_below`.
    """
    shift, regularization, huge = shifts.damping, 0.0, options.max_step
    accuracy, keep = options.step_accuracy, options.boundary_fraction
    while shift <= options.max_shift:
        centred = 0.0 if shift else centred_below
        step = point.newton(
            shift, regularization, accuracy, negligible, keep, centred, full_below, None
        )
        if step.found:
            shifts.last = shift if shift > shifts.damping else shifts.last
            if step.size < huge or (shift and (regularization > 1e-3 or step.size < huge**2)):
                return step, shift
            regularization *= 100 if shift else 1
        elif step.system.singular and not step.system.finite:
            raise Stop("not finite", "in its second derivatives")
        if step.system.singular or step.system.excess <= 0:  # the constraints may be dependent
            regularization = 10 * regularization or options.first_regularization
        del step  # before the next factor takes its memory
        first_rise, rise = options.shift_rise
        if shift > shifts.damping:
            shift *= rise if shifts.last else first_rise
        else:
            shift = max(
                rise * shift, shifts.last / options.shift_fall or options.first_shift, 1e-20
            )
    raise Stop("stalled", "the Newton matrix stays singular")


def with_multipliers(program: Program, scale: Scale, point: Point, options: Options) -> Point:
    """For a point that has none, those of least squares. Without them the Hessian lacks the
    constraints' curvature."""
    if not (options.fitted_multipliers and program.curved and point.finite):
        return point
    system = program.core.system(scale.core, point.z, 0.0, point.duals / point.slacks, 1.0, 1e-9)
    rhs = program.times_rows(program.primal, point.descent())
    if (step := system.solve(rhs, options.step_accuracy, negligible=_FITTED)) is None:
        return point
    step = program.times_rows(~program.primal, step)
    is_plausible = scale.of_step(program.norms(step)) < _PLAUSIBLE
    return (is_plausible and moved_to(program, scale, point, point.z + step)) or point


def off_the_saddle(
    program: Program, scale: Scale, point: Point, shifted: NewtonSystem, seed: int
) -> Point:
    """A move along the lowest curvature, which inverse iteration finds."""
    direction = 1 + np.random.default_rng(seed).standard_normal(point.z.size)
    for _ in range(_INVERSE_ITERATIONS):
        pull = program.times_rows(program.primal * scale.cost / scale.rows**2, direction)
        direction = shifted.precondition(pull)
        direction /= scale.of_step(program.norms(direction) * program.primal)
    trials = map(point.step(direction, 0.1).along, _ESCAPE_LENGTHS)
    return next((trial for trial in trials if trial and trial.finite), point)
