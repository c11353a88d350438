"""A primal-dual interior-point method with a filter line search.

It follows Wächter and Biegler, Math. Program. 106 (2006), with three changes that keep the
iteration count from growing with the mesh: norms are root mean squares; each dual takes its own
step length; and the few nodes that would cross a bound stop short, while the rest go on.
Near the solution, `centring` takes over from the line search.
Without bounds it is Newton's method with a line search and inertia correction.
"""

import math
from dataclasses import replace

from pyfracvar._arrays import Array
from pyfracvar.optimize.barrier import Barrier
from pyfracvar.optimize.central_path import COLD_MU, CentralPath, Target
from pyfracvar.optimize.centring import Centring
from pyfracvar.optimize.iterate import Failure, Impatience, Monitor, Outcome, Point, StepTest
from pyfracvar.optimize.line_search import KEEP, LineSearch, Projection
from pyfracvar.optimize.newton_system import NewtonSystem
from pyfracvar.optimize.program import Entry
from pyfracvar.optimize.restoration import restore
from pyfracvar.optimize.scaling import Scale
from pyfracvar.optimize.setbacks import Setbacks
from pyfracvar.optimize.sizes import SizeWatch
from pyfracvar.optimize.stationary import (
    is_flat,
    kind_of_extremum,
    off_the_saddle,
    with_fitted_multipliers,
)
from pyfracvar.optimize.step_control import LARGEST_SHIFT, Step, StepControl

_NO_LIMIT_POINT = "toward a limit that it never reaches"
_SETTLED = 1e-6  # a residual at which the tangent of the central path is good enough
# Violations: none to speak of, small enough to damp the step, and small enough to go on past the
# run's patience by _GRACE iterations.
_FEASIBLE, _DAMPABLE, _NEARLY_FEASIBLE, _GRACE = 1e-9, 1e-4, 1e-2, 30
_RESTORED, _PROGRESS = (
    0.1,
    0.9,
)  # shares of the violation, that a restoration aims at and must reach
_LEAST_DAMPING = 1e-4  # after a failed line search on the constraints
# Steps stay above these sizes while the cost's scale collapses, or the unknowns grow, if the cost
# only nears a limit.
_COLLAPSE_STEP, _COLLAPSE, _ESCAPE_STEP, _ESCAPE = 1e-3, 1e-100, 1e-2, 1e6
# A start on trial is given up after a step this short, or so many steps with no fall of μ.
_TRIAL_STEP, _TRIAL_STEPS = 0.05, 12


class InteriorPoint:
    """Minimises weight · cost from z.

    projection: makes each trial point a trajectory, for as long as that allows long steps.
    on_trial: the start is expected to be near the path, and the run fails early if it is not.
    """

    def __init__(
        self,
        z: Array,
        barrier: Barrier,
        scale: Scale,
        weight: float,
        target: Target,
        monitor: Monitor,
        projection: Projection | None = None,
        on_trial: bool = False,
    ) -> None:
        self.program = program = barrier.program
        self.weight, self.monitor = weight, monitor
        self.projection, self.on_trial = projection, on_trial
        self.point = Point.at(z, barrier, weight)
        self.path, self.watch = (
            CentralPath(target, bool(program.bounds)),
            SizeWatch(self.point, scale, weight),
        )
        self.control, self.centring = StepControl(), Centring()
        self.iterations = 0
        self.restart()

    def restart(self) -> None:
        """Forgets the filter and the steps, which were in another scale or led elsewhere."""
        self.search = LineSearch(self.point, self.scale, self.weight, self.projection)
        self.test = StepTest(self.path.target.tolerance)

    @property
    def scale(self) -> Scale:
        return self.watch.scale

    @property
    def mu(self) -> float:
        return self.point.barrier.mu / self.scale.cost

    def outcome(self, extremum: str = "undetermined") -> Outcome:
        point, uncertainty = self.point, self.test.remaining + self.path.bias
        duals = self.program.by_bound(point.barrier.duals)
        return Outcome(
            point.z,
            duals,
            point.cost,
            self.scale,
            self.iterations,
            extremum,
            uncertainty,
            self.mu,
            self.path.waypoints,
        )

    def stalled(self, reason: str) -> Failure:
        return Failure("stalled", reason, self.outcome())

    def error(self, point: Point) -> float:
        """The scaled residual of the barrier problem, relative to multipliers that are large."""
        scale, primal = self.scale, self.program.primal
        norms, off_centre = point.barrier.residuals(point.gradient, point.norms)
        multipliers = max(1.0, self.watch.sizes[~primal].max(initial=0.0) / 10)
        dual = max(scale.of_gradient(norms * primal), off_centre / scale.cost)
        return max(dual / multipliers, point.violation(scale))

    def run(self, patience: int) -> Outcome:
        """Past `patience` iterations it goes on only if it has been near the constraints lately."""
        if not self.point.finite:
            raise Failure("not finite", "at the start", self.outcome())
        if not self.program.norms(self.point.z)[~self.program.primal].any():
            self.fit_multipliers()
        self.watch_sizes()
        setbacks = Setbacks(restoration_steps=patience // 2)
        while self.iterations < min(patience, self.monitor.patience):
            self.iterations += 1
            if (extremum := self.iterate(setbacks)) is not None:
                return self.outcome(extremum)
            if self.point.violation(self.scale) < _NEARLY_FEASIBLE:
                patience = max(patience, self.iterations + _GRACE)
        raise Impatience("stalled", f"{self.iterations} iterations passed", self.outcome())

    def iterate(self, setbacks: Setbacks) -> str | None:
        """One step. At the solution, gives the kind of extremum."""
        violation, (step, found) = self.point.violation(self.scale), self.next_point()
        if found is None:
            if self.error(self.point) > _FEASIBLE or self.path.falls(self.mu):
                self.recover(setbacks)
                return None
            length, self.test.remaining = 0.0, self.distance(step)
        else:
            self.adapt_damping(step, found[1])
            self.point, length = found
            self.test.record(self.distance(step), length == 1 and not step.shift)
        system, size, shift = step.system, step.size, step.shift
        del step
        self.watch_sizes()
        error = self.error(self.point)
        measures = {
            "residual": error,
            "step": size,
            "length": length,
            "shift": shift,
            "mu": self.mu,
        }
        self.monitor.iteration(self.program.nodes, self.point.cost, **measures)
        if self.on_trial and (length < _TRIAL_STEP or self.iterations > _TRIAL_STEPS):
            raise self.stalled("the start is far from the solution")
        if size > _COLLAPSE_STEP and self.scale.cost < _COLLAPSE * self.watch.first_scale.cost:
            raise self.runaway(_NO_LIMIT_POINT)
        arrived = found is None or self.test.arrived(error)
        if setbacks.crawls(
            length, violation, self.point.violation(self.scale), bool(self.projection)
        ):
            self.recover(setbacks)
        elif self.path.falls(self.mu):
            self.lower_mu(error)
        elif (arrived or (length == 1 and error < _SETTLED)) and self.path.goes_on(
            self.point, system, arrived
        ):
            self.lower_mu(0.0)
        elif arrived:
            if size > _ESCAPE_STEP and self.watch.growth > _ESCAPE:
                raise self.runaway(_NO_LIMIT_POINT)
            if not shift:
                return kind_of_extremum(system, self.weight)
            self.path.distrust_tangent(self.point)
            return self.classify_or_escape(system, setbacks)
        return None

    def distance(self, step: Step) -> float:
        if self.path.target.sizes is None:
            return step.size
        return self.path.target.distance(self.program.norms(step.direction))

    def next_point(self) -> tuple[Step, tuple[Point, float] | None]:
        """Newton's step, and the point that it leads to with the share of it that was taken."""
        hessian, control = self.hessian(), self.control
        step = control.step(
            self.point, hessian, self.scale, 1.0 if self.program.curved else LARGEST_SHIFT
        )
        if step is None and self.program.curved:
            # A large shift inflates the multipliers, which then call for a larger shift.
            self.fit_multipliers()
            control.last_shift = min(control.last_shift, 1.0)
            step = control.step(self.point, hessian := self.hessian(), self.scale, LARGEST_SHIFT)
        if step is None:
            raise self.stalled("the Newton matrix stays singular")
        found = None
        if not (step.shift or self.search.projects(step.size)) and (
            centred := self.centring.attempt(
                self.point, step, hessian, self.weight, self.error, self.iterations
            )
        ):
            self.search.forget()
            found = centred, 1.0
        del hessian
        found = found or self.search.run(self.point, step.direction, step.size, step.system)
        return step, found or self.closer(step.direction)

    def hessian(self) -> list[Entry]:
        entries = self.program.hessian(self.point.z, self.weight)
        if not math.isfinite(sum(self.program.mean(value) for _, _, value in entries)):
            raise Failure("not finite", "in its second derivatives", self.outcome())
        return entries

    def fit_multipliers(self) -> None:
        if self.program.curved:
            self.point = with_fitted_multipliers(self.point, self.scale, self.weight)

    def lower_mu(self, error: float) -> None:
        kept = False
        while self.path.falls(mu := self.mu):
            # After centring the error is of first order in the distance, and not of second.
            reach = max(mu, 0.3 * mu**0.5 * self.centring.is_running)
            if error > reach and self.test.remaining > 1e-13:
                return
            if not kept:
                self.path.keep(self.point, self.scale)
            barrier = replace(self.point.barrier, mu=self.path.after(mu) * self.scale.cost)
            self.point, self.on_trial, kept = replace(self.point, barrier=barrier), False, True
            self.search.forget()
            self.centring.forget()
            self.test = StepTest(self.path.target.tolerance)
            error = self.error(self.point)

    def closer(self, step: Array) -> tuple[Point, float] | None:
        """The step that the filter refused, if it halves the residual of the optimality system."""
        barrier = self.point.barrier
        length = barrier.longest_step(step, KEEP)
        z, moved, _ = barrier.moved(self.point.z, step, length, KEEP)
        trial = Point.at(z, moved.with_duals(barrier, step, KEEP), self.weight)
        if not (trial.finite and self.error(trial) < 0.5 * self.error(self.point)):
            return None
        self.search.forget()
        return trial, length

    def adapt_damping(self, step: Step, length: float) -> None:
        point = self.point
        self.control.relax(length >= 1)
        if (
            length <= 0.5
            and point.violation(self.scale) < _DAMPABLE
            and point.barrier.longest_step(step.direction, KEEP) == 1
            and (slope := self.search.slope(point, step.direction)) < 0
        ):
            self.control.damp(-slope / step.size**2 / length)

    def watch_sizes(self) -> None:
        mu = self.mu if self.point.violation(self.scale) > _NEARLY_FEASIBLE else 0.0
        if self.watch.update(self.point, self.iterations):
            # Left as it is, μ could count as small before the iterates have settled.
            mu = min(max(mu, self.mu), COLD_MU) * self.scale.cost
            self.point = replace(self.point, barrier=replace(self.point.barrier, mu=mu))
            self.restart()
        if self.watch.runs_away() and self.watch.shows_unbounded(self.point):
            raise Failure("unbounded", "without limit", self.outcome())
        if self.watch.is_lost():
            raise self.stalled("the iterates run away")

    def runaway(self, how: str) -> Failure:
        if self.watch.shows_unbounded(self.point):
            return Failure("unbounded", how, self.outcome())
        return self.stalled("the iterates run away")

    def recover(self, setbacks: Setbacks) -> None:
        """After a failed line search, goes toward feasibility; if there already, damps the step."""
        start, scale = self.point, self.scale
        violation = start.violation(scale)
        if not setbacks.may_restore() or self.on_trial:
            raise self.stalled("no step improves the cost or the constraints")
        if self.projection is not None:  # unstable dynamics blow its steps up
            self.projection = None
            self.restart()
            return
        if violation < _FEASIBLE:
            self.control.damping = max(100 * self.control.damping, _LEAST_DAMPING)
            self.search.forget()
            return

        def good_enough(point: Point) -> bool:
            return point.violation(scale) < _RESTORED * violation

        before = self.monitor.iterations
        self.point, status = restore(
            start, scale, good_enough, self.monitor, setbacks.restoration_steps
        )
        self.iterations += self.monitor.iterations - before
        if status == "infeasible":
            raise Failure("infeasible", "no step comes closer to the constraints", self.outcome())
        if status == "stalled" and not self.point.violation(scale) < _PROGRESS * violation:
            raise self.stalled("no step comes closer to the constraints")
        barrier = self.point.barrier.centred(start.barrier.mu)
        self.point = Point.at(self.point.z, barrier, self.weight)
        self.fit_multipliers()
        self.restart()
        self.watch_sizes()

    def classify_or_escape(self, shifted: NewtonSystem, setbacks: Setbacks) -> str | None:
        """At a stationary point that needed a shift: its kind if it is flat rather than curved
        the wrong way; otherwise None, after a move along the lowest curvature."""
        entries = self.hessian() + self.point.barrier.entries()
        system = NewtonSystem(self.program, self.scale, entries)
        if not system.singular and system.excess == 0:
            return kind_of_extremum(system, self.weight)
        del system
        if is_flat(self.program, self.scale, entries):
            return "undetermined"
        if not setbacks.may_escape():
            raise self.stalled("the iteration returns to a saddle point")
        self.point = off_the_saddle(self.point, shifted, self.weight, seed=setbacks.escapes)
        self.restart()
        return None
