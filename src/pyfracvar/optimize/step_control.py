"""Newton steps that go downhill: the shift of the Hessian, and the damping after short steps."""

from typing import NamedTuple

from pyfracvar._arrays import Array
from pyfracvar.optimize.iterate import Point
from pyfracvar.optimize.newton_system import NewtonSystem
from pyfracvar.optimize.program import Entry
from pyfracvar.optimize.scaling import Scale

STEP_ACCURACY = 1e-4  # relative; a better step would not save an iteration
LARGEST_SHIFT = 1e20
_HUGE_STEP = 1e6  # beyond this the matrix is singular but for rounding
# The shift's first value and its factors are IPOPT's. Larger ones need fewer factorisations, and
# give shorter steps.
_FIRST_SHIFT, _FIRST_RISE, _RISE, _FALL = 1e-4, 100, 8, 3
_FIRST_REGULARIZATION = 1e-10  # of the multipliers' diagonal, for constraints that are dependent
_DAMPED_STEPS = 4  # full steps after which the damping is dropped


class Step(NamedTuple):
    """`size` is the scaled norm of the unknowns' part of `direction`."""

    system: NewtonSystem
    direction: Array
    size: float
    shift: float


class StepControl:
    """Remembers the last shift that was needed, and the `damping`, which is the least one tried."""

    def __init__(self) -> None:
        self.last_shift = self.damping = 0.0
        self._damped_steps = 0

    def step(self, point: Point, hessian: list[Entry], scale: Scale, most: float) -> Step | None:
        """The step of the least shifted Hessian that is positive on the tangent space, or None if
        that shift is above `most`."""
        barrier, program = point.barrier, point.barrier.program
        entries, rhs = hessian + barrier.entries(), barrier.descent(point.gradient)
        shift, regularization = self.damping, 0.0
        while shift <= max(most, self.damping):
            system = NewtonSystem(program, scale, entries, shift, regularization)
            if not system.singular and system.excess == 0:
                direction = system.solve(rhs, STEP_ACCURACY)
                if direction is not None and system.excess == 0:
                    size = scale.of_step(program.norms(direction) * program.primal)
                    if shift > self.damping:
                        self.last_shift = shift
                    if size < _HUGE_STEP or (
                        shift and (regularization > 1e-3 or size < _HUGE_STEP**2)
                    ):
                        return Step(system, direction, size, shift)
                    regularization = (
                        max(100 * regularization, _FIRST_REGULARIZATION)
                        if shift
                        else regularization
                    )
            if system.singular or system.excess <= 0:  # the constraints may be dependent
                regularization = 10 * regularization if regularization else _FIRST_REGULARIZATION
            if shift > self.damping:
                shift *= _RISE if self.last_shift else _FIRST_RISE
            else:
                shift = max(
                    _RISE * shift,
                    self.last_shift / _FALL if self.last_shift else _FIRST_SHIFT,
                    1e-20,
                )
            del system
        return None

    def relax(self, full: bool) -> None:
        """After each step."""
        self._damped_steps += 1
        self.damping *= 0.1 if not full or self._damped_steps < _DAMPED_STEPS else 0.0

    def damp(self, curvature: float) -> None:
        """After a step that the cost cut short, adds the curvature that would have done so."""
        self.damping, self._damped_steps = min(curvature, 10.0), 0
