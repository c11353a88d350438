"""A primal-dual interior-point method with a filter line search.

It follows Wächter and Biegler, Math. Program. 106 (2006), with three changes that keep the
iteration count from growing with the mesh: norms are root mean squares; each dual takes its own
step length; and the few nodes that would cross a bound stop short, while the rest go on.
Near the solution, centred steps take over from the line search; see newton/point.hpp.
Without bounds it is Newton's method with a line search and inertia correction.
"""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar._core.newton import NewtonSystem, Point, Step
from pyfracvar.optimize.barrier import on_path, push_to_path
from pyfracvar.optimize.central_path import Target, tangent_norms
from pyfracvar.optimize.directions import Shifts, newton_step, off_the_saddle, with_multipliers
from pyfracvar.optimize.iterate import State, StepTest, Stop, converge
from pyfracvar.optimize.line_search import Filter, LineSearch, Projection
from pyfracvar.optimize.monitor import Monitor
from pyfracvar.optimize.options import Options
from pyfracvar.optimize.program import Program
from pyfracvar.optimize.restoration import Restoration
from pyfracvar.optimize.scaling import Scale, estimate_scale
from pyfracvar.optimize.stationary import FLAT, is_convex, kind_of_extremum

_NO_LIMIT_POINT = "toward a limit that it never reaches"
_SETTLED = 1e-6  # a residual at which the tangent of the central path is good enough
NEGLIGIBLE = 1e-2  # of the tolerance, that the solve for a step may miss
# A matrix serves once more if its step has cut the residual to the first share, or to rounding, and
# has changed the barrier's curvature by less. The next step must be below the last share of it.
_SETTLING, _ROUNDED, _CONTRACTION = 1e-3, 1e-12, 1e-2
_EXTRA_ITERATIONS = 30  # after each that is nearly feasible
# So many steps in a row that are this short, or change the violation so little, call for a
# restoration, unless the violation is harmless.
_SHORT_STEPS, _SHORT, _STILL, _HARMLESS = 4, 0.01, 1e-6, 1e-5
_JAMMED, _WIDER = 0.1, 5  # a barrier of that share of the violation, if it is so much the larger
_WINDOW, _LANDING_STEPS = 12, 8  # the steps over which a creep is judged; the most after it
_TRIAL_LENGTH = 0.05  # of a step, below which a start on trial is given up
# The scale is looked at every few iterations, and at once if an unknown has outgrown it so far.
_BETWEEN_LOOKS, _OUTGROWN = 5, 30
# Changes against the first scale. A gain or a growth of _RUNAWAY has no limit, and a loss and a
# growth of _LOST have lost the way. The other two, under steps that stay long, only near a limit.
_RUNAWAY, _LOST, _ESCAPE, _COLLAPSE = 1e15, 1e10, 1e6, 1e-100


@dataclass(slots=True, kw_only=True, eq=False, repr=False)
class InteriorState(State):
    first_scale: Scale
    first_cost: float
    offset: float  # the largest unknown at first, if a scale by range makes that large
    limit: int  # of the iterations
    last_mu: float
    projection: Projection | None
    on_trial: bool
    filter: Filter
    shift: Shifts = field(default_factory=Shifts)
    settled: NewtonSystem | None = None  # the last step's, if the next should only confirm that
    measured_mu: float = math.inf  # at which the bias was found
    stage: Array | None = None  # z when μ last fell
    centred_size: float = math.inf  # of the last step, if that was centred
    centring_misses: int = 0
    centring_from: int = 0  # an iteration
    short_steps: int = 0
    restorations: int = 0
    escapes: int = 0
    saddle_cost: float = math.inf  # at the last of them
    recent: deque[tuple[float, bool]] = field(default_factory=lambda: deque(maxlen=_WINDOW))
    landing: int = 0  # the steps since it gave up the optimum, and one


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class InteriorPoint:
    """Minimises the weighted cost of its first point. The `monitor` hears of its restorations."""

    program: Program
    target: Target
    options: Options
    monitor: Monitor

    def init(
        self,
        point: Point,
        scale: Scale,
        limit: int,
        projection: Projection | None = None,
        on_trial: bool = False,
    ) -> InteriorState:
        """projection: makes each trial point a trajectory, for as long as that allows long steps.
        on_trial: the start should be near the path, and the run stops early if it is not."""
        return InteriorState(
            point,
            scale,
            first_scale=scale,
            first_cost=point.cost,
            offset=max(1.0, point.largest * scale.by_range),
            limit=limit,
            last_mu=self.target.last_mu if self.program.bounds else math.inf,
            projection=projection,
            on_trial=on_trial,
            filter=Filter(max(1.0, point.violation)),
        )

    def step(self, state: InteriorState) -> dict[str, float]:
        options, target, start = self.options, self.target, state.point
        if state.landing:
            return self._land(state)
        is_spent = self.monitor.work > options.most_work
        if is_spent or state.iterations > min(state.limit, options.max_iterations):
            raise Stop("stalled", f"{state.iterations - 1} iterations passed")
        step, shift, length = self._advance(state)
        size, system, error = step.size, step.system, state.point.error
        distance = self._distance(step)
        before, is_last = start.violation, length == 1 and distance**3 < target.tolerance
        is_settled = (
            is_last
            and not shift
            and start.keeps_curvatures(state.point, _SETTLING)
            and error < max(_SETTLING * start.error, _ROUNDED)
        )
        del step, start  # the point before
        if length:
            state.test.record(distance, length == 1 and not shift)
        elif error > options.feasible or state.point.mu > 1.01 * state.last_mu:
            self._recover(state)
            return {"residual": error, "step": size, "length": 0.0}
        else:
            state.test.remaining = distance
        state.shifts += shift > 0
        if (
            state.point.largest > _OUTGROWN * state.offset
            or (state.iterations + 1) % _BETWEEN_LOOKS == 0
        ):
            self._watch_sizes(state, size)
            error = state.point.error
        mu, violation = state.point.mu, state.point.violation
        if options.extra_iterations and violation < options.nearly_feasible:
            state.limit = max(state.limit, state.iterations + _EXTRA_ITERATIONS)
        stuck = length < _SHORT or abs(violation - before) < _STILL * before
        is_short = stuck and (violation > _HARMLESS or state.projection is not None)
        state.short_steps = state.short_steps + 1 if is_short and options.early_restoration else 0
        arrived = not length or state.test.arrived(target.tolerance, error, options.flat_minima)
        if (
            state.on_trial
            and not arrived
            and (length < _TRIAL_LENGTH or state.iterations > options.trial_iterations)
        ):
            raise Stop("stalled", "the start is far from the solution")
        if state.short_steps >= _SHORT_STEPS:
            self._recover(state)
        elif not arrived and self._creeps(state, shift):
            state.landing = int(mu <= 1.01 * state.last_mu)
            self._lower_mu(state, 0.0)
        elif mu > 1.01 * state.last_mu:
            self._lower_mu(state, error)
        elif (arrived or (length == 1 and error < _SETTLED)) and self._is_biased(
            state, system, arrived
        ):
            self._lower_mu(state, 0.0)
        elif arrived:
            if size > 1e-2 and self._growth(state) > _ESCAPE:
                raise self._runaway(state, _NO_LIMIT_POINT)
            state.result = self._classify(state, system, shift)
        elif is_settled:
            state.settled = system
        return {"residual": error, "step": size, "length": length, "shift": shift, "mu": mu}

    def _advance(self, state: InteriorState) -> tuple[Step, float, float]:
        """Moves the point. Gives Newton's step, its shift, and the share of it that was taken."""
        options, point = self.options, state.point
        straight = math.inf if state.projection is None else options.projected_step
        may_centre = (
            options.centring
            and point.mu < options.centring_mu
            and state.iterations >= state.centring_from
            and self.program.can_centre
        )
        centred_below = min(0.7 * state.centred_size, straight) if may_centre else 0.0
        negligible = NEGLIGIBLE * min(self.target.tolerance, 10 * state.last_mu)
        limits = negligible, centred_below, straight
        step, shift = self._simplified(state, *limits) if state.settled else None, 0.0
        if step is None:
            step, shift = newton_step(point, state.shift, options, *limits)
        size, trial, is_centred = step.size, step.trial, not shift and step.size < centred_below
        if (
            is_centred
            and trial
            and trial.error <= max(0.5 * point.error, 0.5 * min(size, 0.1), 1e-13)
        ):
            state.point, state.centred_size = trial, size
            state.filter.pairs.clear()
            state.shift.relax(full=True)
            return step, shift, 1.0
        if may_centre and not shift and size < straight:
            # After its k-th miss, centring leaves k iterations to the line search.
            state.centring_misses += 1
            state.centring_from = state.iterations + state.centring_misses
            state.centred_size = math.inf
        projection = state.projection if size > straight else None
        search = LineSearch(self.program, state.scale, options, point, step, projection)
        state.point, length = search.run(state.filter, None if is_centred else trial) or (
            point,
            0.0,
        )
        if length:
            state.shift.relax(full=length >= 1)
        is_flat = options.flat_minima and 0 < length <= 0.5 and step.longest == 1
        if is_flat and point.violation < options.small_violation and (slope := step.slope()) < 0:
            state.shift.damp(-slope / size**2 / length)
        return step, shift, length

    def _simplified(
        self, state: InteriorState, negligible: float, centred_below: float, full_below: float
    ) -> Step | None:
        """A step with the matrix of the one before, which spares the last factor of a run."""
        system, state.settled, last = state.settled, None, state.test.previous
        if last == math.inf:
            return None
        accuracy, keep = self.options.step_accuracy, self.options.boundary_fraction
        step = state.point.newton(
            0.0, 0.0, accuracy, negligible, keep, centred_below, full_below, system
        )
        return step if step.found and self._distance(step) < _CONTRACTION * last else None

    def _distance(self, step: Step) -> float:
        return step.size if self.target.sizes is None else step.distance(self.target.sizes)

    def _creeps(self, state: InteriorState, shift: float) -> bool:
        """Whether many steps, most of them shifted, have together gained next to nothing."""
        point, recent, least = state.point, state.recent, self.options.least_gain
        recent.append((point.cost, shift > 0))
        if not least or len(recent) < _WINDOW or point.violation > self.options.nearly_feasible:
            return False
        costs, shifted = zip(*recent, strict=True)
        if creeps := max(costs) - min(costs) < least and 2 * sum(shifted) > _WINDOW:
            recent.clear()
        return creeps

    def _land(self, state: InteriorState) -> dict[str, float]:
        """Steps that are damped ever harder end on the constraints, where the point is. If
        bounds keep them short, the usual steps go on."""
        state.landing += 1
        state.shift.damping, state.centring_from = 10.0 ** (state.landing - 2), state.iterations + 1
        state.filter.pairs.clear()
        length = self._advance(state)[2]
        if state.point.violation < max(0.01 * self.target.tolerance, self.options.feasible):
            state.result = "undetermined"
        elif state.landing > _LANDING_STEPS:
            state.landing, state.shift = 0, Shifts()
        return {"landing": state.point.violation, "length": length}

    def _restart(self, state: InteriorState) -> None:
        """Forgets the filter and the steps, which were in another scale or led elsewhere."""
        state.filter, state.test = Filter(max(1.0, state.point.violation)), StepTest()

    def _lower_mu(self, state: InteriorState, error: float) -> None:
        while (mu := state.point.mu) > 1.01 * state.last_mu:
            # After centring the error is of first order in the distance, and not of second.
            reach = max(mu, 0.3 * mu**0.5 * (state.centred_size < math.inf))
            if error > reach and state.test.remaining > 1e-13:
                return
            following = self.target.next_mu(mu, state.last_mu, self.options)
            state.point = state.point.at_mu(following, state.scale.core)
            state.stage = None if self.target.sizes is None else state.point.z
            state.on_trial, state.centred_size, state.test = False, math.inf, StepTest()
            state.filter.pairs.clear()
            error = state.point.error

    def _is_biased(self, state: InteriorState, system: NewtonSystem, arrived: bool) -> bool:
        """At the last μ: measures the bias along the path's tangent, and lowers μ if need be."""
        target, mu = self.target, state.last_mu
        known = state.measured_mu == mu and not (arrived and state.bias > target.tolerance)
        if target.sizes is None or not self.program.bounds or known:
            return False
        distance, state.bias = target.distances(tangent_norms(self.program, state.point, system))
        state.measured_mu = mu = min(mu, state.point.mu)
        state.last_mu = mu
        if not distance > target.tolerance or mu <= 1.01 * target.min_mu:
            return False
        fall = min(max(0.5 * (target.tolerance / distance) ** 1.5, self.options.max_mu_fall), 0.3)
        state.last_mu = max(fall * mu, target.min_mu)
        return True

    def _classify(self, state: InteriorState, system: NewtonSystem, shift: float) -> str | None:
        """The kind of a stationary point. None, after a move along the lowest curvature, if it
        needed a shift because it is curved the wrong way, unless the last such move was idle."""
        program, point = self.program, state.point
        if not shift:
            return kind_of_extremum(program, system, point.weight)
        if state.stage is not None:  # a shift hides flat directions from the tangent
            stretch = self.target.distances(program.norms(point.z - state.stage))[1]
            state.bias = max(state.bias, 0.5 * stretch)
        if is_convex(plain := point.system(0.0, 0.0)):
            return kind_of_extremum(program, plain, point.weight)
        del plain
        is_idle = abs(point.cost - state.saddle_cost) < self.options.least_gain
        if is_idle or is_convex(point.system(*FLAT)):
            return "undetermined"
        state.escapes, state.saddle_cost = state.escapes + 1, point.cost
        if state.escapes > self.options.max_escapes:
            raise Stop("stalled", "the iteration returns to a saddle point")
        state.point = off_the_saddle(program, state.scale, point, system, seed=state.escapes)
        self._restart(state)
        return None

    def _recover(self, state: InteriorState) -> None:
        """After a failed line search, goes toward feasibility."""
        program, options, start, scale = self.program, self.options, state.point, state.scale
        state.restorations, state.short_steps = state.restorations + 1, 0
        if state.restorations > options.max_restorations or state.on_trial:
            raise Stop("stalled", "no step improves the cost or the constraints")
        mu = min(_JAMMED * start.violation, options.warm_mu)
        if state.projection is not None:  # unstable dynamics blow its steps up
            state.projection = None
        elif start.violation < options.feasible:
            state.shift.damping = max(100 * state.shift.damping, options.first_shift)
        elif options.wider_barrier and program.bounds and mu > _WIDER * start.mu:
            # One that lies far below the violation is what presses the steps against the bounds.
            slacks = push_to_path(
                program, scale, z := start.z.copy(), program.by_bound(start.duals), mu
            )
            state.point = on_path(program, scale, start.weight, z, slacks, mu)
        else:
            driver = Restoration(program, options, min(state.limit, options.max_iterations) // 2)
            converge(driver, inner := driver.init(start, scale), self.monitor, options.most_work)
            state.point, state.iterations = inner.point, state.iterations + inner.iterations
            if inner.result == "infeasible":
                raise Stop("infeasible", "no step comes closer to the constraints")
            if inner.result == "stalled" and not inner.point.violation < 0.9 * start.violation:
                raise Stop("stalled", "no step comes closer to the constraints")
            point = on_path(
                program, scale, start.weight, inner.point.z, inner.point.slacks, start.mu
            )
            state.point = with_multipliers(program, scale, point, options)
            self._watch_sizes(state, 0.0)
        self._restart(state)

    def _watch_sizes(self, state: InteriorState, size: float) -> None:
        """Follows the unknowns with the scale, and notices when they run away."""
        point, old, options = state.point, state.scale, self.options
        if options.rescaling and point.violation < 0.1 * max(1.0, point.largest):
            new = estimate_scale(self.program, point.z, old)
            if np.abs(np.log10(np.append(new.rows / old.rows, new.cost / old.cost))).max() > 1:
                # Far from the constraints, μ must not count as small in the new scale.
                least = point.mu if point.violation > options.nearly_feasible else 0.0
                mu = min(max(point.mu * old.cost / new.cost, least), options.cold_mu)
                state.point, state.scale = point.at_mu(mu, new.core), new
                self._restart(state)
        gain, growth = self._gain(state), self._growth(state)
        if (gain > _RUNAWAY or growth > _RUNAWAY) and self._shows_unbounded(state):
            raise Stop("unbounded", "without limit")
        if gain < -_LOST and growth > _LOST:
            raise Stop("stalled", "the iterates run away")
        if size > 1e-3 and state.scale.cost < _COLLAPSE * state.first_scale.cost:
            raise self._runaway(state, _NO_LIMIT_POINT)

    def _gain(self, state: InteriorState) -> float:
        return state.point.weight * (state.first_cost - state.point.cost) / state.first_scale.cost

    def _growth(self, state: InteriorState) -> float:
        return state.point.at_mu(0.0, state.first_scale.core).largest / state.offset

    def _shows_unbounded(self, state: InteriorState) -> bool:
        """Whether a point that has run away is evidence: it is feasible, and has a better cost."""
        point = state.point.at_mu(
            0.0, estimate_scale(self.program, state.point.z, state.scale).core
        )
        return self._gain(state) > 0 and point.violation < self.options.nearly_feasible

    def _runaway(self, state: InteriorState, how: str) -> Stop:
        if self._shows_unbounded(state):
            return Stop("unbounded", how)
        return Stop("stalled", "the iterates run away")
