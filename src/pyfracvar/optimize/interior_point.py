"""A primal-dual interior-point method with a filter line search.

It follows Wächter and Biegler, Math. Program. 106 (2006), with three changes that keep the
iteration count from growing with the mesh: norms are root mean squares; each dual takes its own
step length; and the few nodes that would cross a bound stop short, while the rest go on.
Without bounds it is Newton's method with a line search and inertia correction.
"""

from dataclasses import replace

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.optimize.barrier import Barrier
from pyfracvar.optimize.iterate import Failure, Monitor, Outcome, Point, StepTest
from pyfracvar.optimize.line_search import LineSearch
from pyfracvar.optimize.newton_system import NewtonSystem
from pyfracvar.optimize.program import Entry, Program
from pyfracvar.optimize.restoration import restore
from pyfracvar.optimize.scaling import Scale, estimate_scale
from pyfracvar.optimize.stationary import kind_of_extremum

MAX_ITERATIONS = 400
COLD_MU = 0.1
_STEP_ACCURACY = 1e-4
_FLAT = 1e-7  # a scaled negative curvature below this does not make a saddle


class InteriorPoint:
    """Minimises weight · cost from z, to a scaled `tolerance`."""

    def __init__(
        self,
        program: Program,
        z: Array,
        barrier: Barrier,
        scale: Scale,
        weight: float,
        tolerance: float,
        monitor: Monitor,
    ) -> None:
        self.program, self.scale, self.weight = program, scale, weight
        self.tolerance, self.monitor = tolerance, monitor
        self.point = Point.at(z, barrier, weight)
        self.first_scale, self.first_cost = scale, self.point.cost
        self.search = LineSearch(self.point, scale, weight)
        self.test = StepTest(tolerance)
        self.iterations = self.escapes = self.restorations = 0
        self.last_shift = self.damping = 0.0

    def outcome(self, extremum: str = "undetermined") -> Outcome:
        point = self.point
        return Outcome(
            point.z,
            point.barrier.duals,
            point.cost,
            self.scale,
            self.iterations,
            extremum,
            self.test.remaining,
        )

    @property
    def last_mu(self) -> float:
        return max(1e-2 * self.tolerance, 1e-13) * self.scale.cost

    def error(self) -> float:
        """The scaled residual of the barrier problem, relative to multipliers that are large."""
        point, scale, primal = self.point, self.scale, self.program.primal
        norms = point.barrier.residual_norms(point.gradient, point.norms)
        multipliers = max(1.0, (self.sizes[~primal]).max(initial=0.0) / 10)
        dual = max(scale.of_gradient(norms * primal), point.barrier.off_centre() / scale.cost)
        return max(dual / multipliers, point.violation(scale))

    def run(self) -> Outcome:
        if not self.point.finite:
            raise Failure("not finite", "at the start", self.outcome())
        self.watch_sizes()
        self.lower_mu(self.error())
        while self.iterations < MAX_ITERATIONS:
            self.iterations += 1
            system, step, shift = self.newton_step()
            size = self.scale.of_step(self.program.norms(step) * self.program.primal)
            found = self.search.run(self.point, step, size, system)
            if found is None:
                if self.error() > 1e-9 or self.mu_falls():
                    self.recover()
                    continue
                length, self.test.remaining = 0.0, size
            else:
                self.point, length = found
                self.adapt_damping(length)
                self.test.record(size, length == 1 and not shift)
            del step
            self.watch_sizes()
            error = self.error()
            self.monitor.iteration(
                self.program.nodes,
                self.point.cost,
                residual=error,
                step=size,
                length=length,
                shift=shift,
                mu=self.point.barrier.mu / self.scale.cost,
            )
            if self.mu_falls():
                self.lower_mu(error)
            elif found is None or self.test.arrived(error):
                if not shift:
                    return self.outcome(kind_of_extremum(system, self.weight))
                if (extremum := self.classify_or_escape(system)) is not None:
                    return self.outcome(extremum)
            del system
        raise Failure("stalled", f"{MAX_ITERATIONS} iterations passed", self.outcome())

    def mu_falls(self) -> bool:
        return bool(self.program.bounds) and self.point.barrier.mu > 1.01 * self.last_mu

    def lower_mu(self, error: float) -> None:
        while self.mu_falls():
            mu = self.point.barrier.mu / self.scale.cost
            if error > 10 * mu and self.test.remaining > 1e-12:
                return
            mu = max(min(0.2 * mu, mu**1.5) * self.scale.cost, self.last_mu)
            self.point = replace(self.point, barrier=replace(self.point.barrier, mu=mu))
            self.search.forget()
            self.test = StepTest(self.tolerance)
            error = self.error()

    def entries(self) -> list[Entry]:
        entries = self.program.hessian(self.point.z, self.weight)
        if not all(np.isfinite(np.sum(value)) for _, _, value in entries):
            raise Failure("not finite", "in its second derivatives", self.outcome())
        return entries + self.point.barrier.entries()

    def newton_step(self) -> tuple[NewtonSystem, Array, float]:
        """The step of the least shifted Hessian that is positive on the tangent space."""
        entries, rhs = self.entries(), self.point.barrier.descent(self.point.gradient)
        shift, give = self.damping, 0.0
        while shift < 1e20:
            system = NewtonSystem(self.program, self.scale, entries, shift, give)
            step = None
            if not system.singular and system.excess == 0:
                step = system.solve(rhs, _STEP_ACCURACY)
                if step is not None and system.excess == 0:
                    if shift > self.damping:
                        self.last_shift = shift
                    return system, step, shift
            if system.singular or system.excess <= 0:  # the constraints may be dependent
                give = 10 * give if give else 1e-10
            if shift > self.damping:
                shift *= 8 if self.last_shift else 100
            else:
                shift = max(8 * shift, self.last_shift / 3 if self.last_shift else 1e-4, 1e-20)
            del system
        raise Failure("stalled", "the Newton matrix stays singular", self.outcome())

    def adapt_damping(self, length: float) -> None:
        self.damping = 0.0

    def watch_sizes(self) -> None:
        """Follows the unknowns with the scale, and stops if they run away."""
        program, point = self.program, self.point
        norms = program.norms(point.z)
        self.sizes = norms / self.scale.rows
        gain = self.weight * (self.first_cost - point.cost) / self.first_scale.cost
        growth = (norms / self.first_scale.rows)[program.primal].max()
        runaway = gain > 1e18 or (gain > 0 and growth > 1e18)
        if runaway and point.violation(estimate_scale(program, point.z, self.scale)) < 1e-2:
            raise Failure("unbounded", "the cost improves without limit", self.outcome())
        feasible = point.violation(self.scale) < 1e-2 * max(1.0, self.sizes[program.primal].max())
        if feasible and (self.sizes[program.primal].max() > 30 or self.iterations % 5 == 4):
            scale = estimate_scale(program, point.z, self.scale)
            change = np.append(scale.rows / self.scale.rows, scale.cost / self.scale.cost)
            if np.abs(np.log10(change)).max() > 1:
                self.scale, self.sizes = scale, norms / scale.rows
                self.search = LineSearch(point, scale, self.weight)
                self.test = StepTest(self.tolerance)

    def recover(self) -> None:
        """After a failed line search, goes toward feasibility; if there already, damps the step."""
        start, scale = self.point, self.scale
        violation = start.violation(scale)
        self.restorations += 1
        if self.restorations > 25:
            raise Failure("stalled", "no step improves the cost or the constraints", self.outcome())
        if violation < 1e-9:
            self.damping = max(100 * self.damping, 1e-4)
            self.search.forget()
            return

        def good_enough(point: Point) -> bool:
            return point.violation(scale) < 0.1 * violation

        self.point, status = restore(start, scale, good_enough, self.monitor)
        if status == "infeasible":
            raise Failure("infeasible", "the constraints cannot be met", self.outcome())
        if status == "stalled" and not self.point.violation(scale) < 0.9 * violation:
            raise Failure("stalled", "no step comes closer to the constraints", self.outcome())
        barrier = self.point.barrier.centred(start.barrier.mu)
        self.point = Point.at(self.point.z, barrier, self.weight)
        self.search = LineSearch(self.point, scale, self.weight)
        self.test = StepTest(self.tolerance)
        self.watch_sizes()

    def classify_or_escape(self, shifted: NewtonSystem) -> str | None:
        """At a stationary point that needed a shift: its kind if it is flat rather than curved
        the wrong way; otherwise None, after a move along the lowest curvature."""
        program, scale, entries = self.program, self.scale, self.entries()
        for shift in (0.0, _FLAT):
            system = NewtonSystem(program, scale, entries, shift, 1e-3 * shift)
            if not system.singular and system.excess == 0:
                return "undetermined" if shift else kind_of_extremum(system, self.weight)
        self.escapes += 1
        if self.escapes > 5:
            raise Failure("stalled", "the iteration returns to a saddle point", self.outcome())
        direction = 1 + np.random.default_rng(self.escapes).standard_normal(self.point.z.size)
        for _ in range(12):  # inverse iteration
            for row, primal in enumerate(program.primal):
                program.row(direction, row)[:] *= primal * scale.cost / scale.rows[row] ** 2
            shifted.precondition(direction, direction)
            direction /= scale.of_step(program.norms(direction) * program.primal)
        for length in 0.3 * 0.1 ** np.arange(6):
            z, barrier, _ = self.point.barrier.moved(self.point.z, direction, length, 0.1)
            if (trial := Point.at(z, barrier, self.weight)).finite:
                self.point = trial
                break
        self.search, self.test = (
            LineSearch(self.point, scale, self.weight),
            StepTest(self.tolerance),
        )
        return None
