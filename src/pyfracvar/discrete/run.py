"""One solve on one mesh from one start, by the driver that suits the problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar._core.machine import OutOfTime
from pyfracvar._core.newton import Point
from pyfracvar._core.vectors import begin_recycling, end_recycling
from pyfracvar.discrete.level import Failure, Interrupted, Level
from pyfracvar.discrete.marching import crosses_a_pole, follows_its_controls, march, project
from pyfracvar.discrete.simulation import simulate
from pyfracvar.discrete.transcription import Transcription
from pyfracvar.errors import ProblemError
from pyfracvar.optimize.barrier import moved_to, on_path, push_inside, push_to_path
from pyfracvar.optimize.central_path import Target
from pyfracvar.optimize.directions import with_multipliers
from pyfracvar.optimize.easing import eased
from pyfracvar.optimize.interior_point import NEGLIGIBLE, InteriorPoint
from pyfracvar.optimize.iterate import NONE, Driver, Iterate, State, Stop, converge
from pyfracvar.optimize.monitor import Monitor
from pyfracvar.optimize.options import Options
from pyfracvar.optimize.program import Program
from pyfracvar.optimize.reduced import MOST_GROWTH
from pyfracvar.optimize.scaling import Scale, estimate_scale
from pyfracvar.optimize.stationary import Stationary, solve_quadratic

_WANTED = {"minimize": "minimum", "maximize": "maximum"}
_RUNAWAY, _MISSED = 1e8, 1e6  # times a row's scale
_GIVE, _MOST_GIVE = 0.1, 100  # of the tolerance: for a multiplier of its usual size, and for any
_NARROWER = 1e-2  # a scale that falls by less is not worth another run
_NO_TRAJECTORY = (
    "it ended on states that its controls do not produce, so the mesh may be too coarse"
)
_NEAR = 0.2  # of its scale; another root of a step lies farther from a checked trajectory


@dataclass(slots=True, eq=False)
class Start:
    """A point on some mesh. With `mu` it is a solution there, and goes on at that scaled barrier.

    marched: its states are to be replaced by those that its controls produce.
    projected: so are those of every later iterate.
    on_trial: it keeps its scale, and is given up as soon as it proves far from the solution.
    limit: the iterations in which it must come near the constraints.
    ease: how far the problem is eased, from 0 to 1.
    alternative: another start to try, even if this one converges.
    """

    level: Level
    mu: float | None = None
    marched: bool = False
    projected: bool = False
    on_trial: bool = False
    limit: int | None = None
    ease: float = 0.0
    alternative: "Start | None" = None


@dataclass(slots=True, eq=False)
class Run:
    transcription: Transcription
    start: Start
    target: Target
    options: Options
    monitor: Monitor

    def solve(self) -> Level:
        """Raises Failure, or Interrupted."""
        begin_recycling()  # the long vectors of one iteration serve the next
        try:
            return self._shot() if self.transcription.uses_shooting else self._solve()
        finally:
            end_recycling()

    def _shot(self) -> Level:
        """Shooting over unstable dynamics gives numbers that look converged, and are not."""
        try:
            level = self._solve()
        except Failure as failure:
            if not self.transcription.growth() > MOST_GROWTH:
                raise
            level = failure.level
        finally:
            growth = self.transcription.growth()
            self.transcription.free_factors()
        if growth > MOST_GROWTH:
            reason = (
                f"the dynamics amplify a change of the controls by {growth:.0e}, too much for the "
                "shooting that many states need, and Direct with a delay, a varying order or a "
                "held control; a shorter interval or a stabilising feedback would help"
            )
            raise Failure("stalled", reason, level.changed(extremum="undetermined"))
        left = NEGLIGIBLE * self.target.tolerance * (not self.transcription.model.takes_one_step)
        return level.changed(uncertainty=max(level.iterate.uncertainty, left))

    def _solve(self) -> Level:
        transcription, given, model = self.transcription, self.start.level, self.transcription.model
        tolerance, goal = self.target.tolerance, model.problem.goal
        if model.is_simulation:
            first = given.transcription.variables(given.iterate.z)[:, 0]
            return simulate(transcription, first, given.iterate.scale, tolerance, self.monitor)
        program = transcription.program
        if program.freedom < 0:
            raise ProblemError(
                f"on {program.nodes} nodes the conditions outnumber the unknowns by "
                f"{-program.freedom}; use more nodes, or drop a condition"
            )
        if model.prices:
            program = transcription.smoothed(given.iterate.scale, self.options)
        any_kind = goal == "stationary" or program.freedom == 0
        if model.takes_one_step and (
            found := solve_quadratic(program, given.iterate.scale, model.weight, tolerance)
        ):
            self.monitor.iteration(program.nodes, found.cost, {"step": 1.0})
            if any_kind or found.extremum == _WANTED[goal]:
                return Level(transcription, found)
            if found.extremum != "undetermined":
                raise Failure("unbounded", "without limit", Level(transcription, found))
        elif model.takes_one_step and transcription.growth() > MOST_GROWTH:
            origin = Iterate(transcription.zeros(), given.iterate.scale)
            raise Failure("stalled", "no step can be found", Level(transcription, origin))
        if any_kind and not program.bounds:
            driver = Stationary(program, model.weight, tolerance, self.options)
            level = self._converged(driver, driver.init(*self._first_point()))
        else:
            level = self._optimised()
            if program.bounds and self.start.mu is None:
                level = self._by_range(level)
        if not self._is_trajectory(level):
            raise Failure("stalled", _NO_TRAJECTORY, level.changed(extremum="undetermined"))
        return level

    def _by_range(self, level: Level) -> Level:
        """Goes on in the scale of the rows' ranges, if their sizes have made the barrier too high.
        Only a solution shows those ranges, and the barrier may still have widened them."""
        program = self.transcription.program
        while True:
            old = level.iterate.scale
            new = estimate_scale(program, level.iterate.z, replace(old, by_range=True))
            plain = old if old.by_range else estimate_scale(program, level.iterate.z, old)
            # A soft bound is relaxed by a share of the scale too.
            soft = (
                b
                for b in program.bounds
                if b.soft and new.rows[b.row] < _NARROWER * plain.rows[b.row]
            )
            binds = any(np.abs(level.row(b.row) - b.value).min() < new.rows[b.row] for b in soft)
            if new.cost > _NARROWER * plain.cost and not binds:
                return level
            mu = min(level.iterate.mu * old.cost / new.cost, self.options.cold_mu)
            level = replace(self, start=Start(level.changed(scale=new), mu))._optimised()

    def _converged(self, driver: Driver, state: State) -> Level:
        def level() -> Level:
            return Level(self.transcription, state.iterate(driver.program))

        try:
            converge(driver, state, self.monitor)
        except Stop as stop:
            raise Failure(stop.kind, str(stop), level()) from None
        except OutOfTime as late:
            raise Interrupted(late, level()) from None
        return level()

    def _first_point(self) -> tuple[Array, Scale]:
        transcription, start, scale = self.transcription, self.start, self.start.level.iterate.scale
        z = transcription.transfer(start.level.transcription, start.level.iterate.z)
        if start.marched:
            level = march(transcription, z, scale, 1e-5, self.monitor)
            states = [link.output for link in transcription.form.links]
            if (transcription.program.norms(z) / scale.rows)[states].max(initial=0.0) > _RUNAWAY:
                raise Failure("blow-up", "the states run away under the first controls", level)
            transcription.fill_far_values(z)
        if start.marched or not (start.mu is None or start.on_trial):
            scale = estimate_scale(transcription.program, z, scale)
        elif start.mu is None and transcription.model.formulas.signals:
            # The mesh of the start may have missed a peak of the data that this one holds.
            program = transcription.program
            own = estimate_scale(program, z).rows
            if (missed := program.primal & (own > _MISSED * scale.rows)).any():
                least = np.where(missed, own, scale.rows)[program.primal]
                scale = estimate_scale(program, z, least=least)
        return z, scale

    @property
    def _gives(self) -> bool:
        """An equation of the states alone, or an invariant of the dynamics, all but implies one of
        the end conditions. The mesh's small error in that one would call for a huge multiplier."""
        return self.transcription.model.binds_states or self.start.level.iterate.gives

    def _program(self, z: Array, scale: Scale) -> Program:
        program, ease = self.transcription.smoothed(scale, self.options), self.start.ease
        if not (ease or self._gives):
            return program
        give = _GIVE * self.target.tolerance * self._gives
        return eased(program, z, scale, self.transcription.model.controls, ease, give)

    def _on_path(self) -> tuple[Program, Point, Scale]:
        transcription, options, mu = self.transcription, self.options, self.start.mu
        other = self.start.level.transcription
        given = self.start.level.iterate
        weight = transcription.weight
        resumes = mu == given.mu and transcription.has_nodes_of(other)
        if resumes and transcription.form.bounds == other.form.bounds:
            program = self._program(given.z, given.scale)
            duals = np.concatenate([NONE, *given.duals])
            point = Point(
                program.core, given.scale.core, weight, given.mu, given.z, given.slacks, duals
            )
            return program, point, given.scale
        z, scale = self._first_point()
        program = self._program(z, scale)
        if mu is not None:
            slacks = push_to_path(program, scale, z, self._moved_duals(given.duals), mu)
            return program, on_path(program, scale, weight, z, slacks, mu), scale
        mu = options.cold_mu / max(1, len(program.bounds) / 2)
        return (
            program,
            on_path(program, scale, weight, z, push_inside(program, scale, z), mu),
            scale,
        )

    def _moved_duals(self, duals: Sequence[Array]) -> list[Array]:
        mesh, other = self.transcription.mesh, self.start.level.transcription.mesh
        local = [
            k
            for k, bound in enumerate(self.transcription.form.bounds)
            if bound.row < self.transcription.form.size
        ]
        moved = np.empty((len(local), mesh.nodes))
        if local:
            other.interpolate(np.array([duals[k] for k in local]), *mesh.places(), out=moved)
        by_bound = dict(zip(local, moved, strict=True))
        return [by_bound.get(k, dual) for k, dual in enumerate(duals)]

    def _optimised(self) -> Level:
        transcription, start, options = self.transcription, self.start, self.options
        (program, point, scale), projection = self._on_path(), None
        if start.projected:
            projection = partial(project, transcription, scale=scale, monitor=self.monitor)
        if projection and program.bounds:
            # The bounds have moved the controls, and the states follow if their own bounds allow.
            if projection(z := point.z.copy()) and (moved := moved_to(program, scale, point, z)):
                point = on_path(program, scale, point.weight, z, moved.slacks, point.mu)
            else:
                projection = None
        if start.mu is None:
            point = with_multipliers(program, scale, point, options)
        driver = InteriorPoint(program, self.target, options, self.monitor)
        limit = start.limit or options.max_iterations
        state = driver.init(point, scale, limit, projection, start.on_trial)
        del point  # the state alone holds it, and lets go after the first step
        try:
            level = self._converged(driver, state)
        except Failure as failure:
            raise self._diagnosed(failure) from None
        if reason := _final_time_runs_away(level):
            raise Failure("unbounded", reason, level.changed(extremum="undetermined"))
        if self._gives and not start.ease:
            plain, (z, scale, *_) = transcription.program, level.iterate
            misses = plain.norms(plain.evaluate(z, 0.0)[1]) * ~plain.primal
            if scale.of_gradient(misses) > max(
                _MOST_GIVE * self.target.tolerance, options.feasible
            ):
                raise Failure("infeasible", "no step comes closer to the constraints", level)
        if program.penalty or start.ease or self._gives:
            return level.changed(cost=program.core.cost(level.iterate.z), gives=self._gives)
        return level

    def _diagnosed(self, failure: Failure) -> Failure:
        form, level = self.transcription.form, failure.level
        if failure.kind == "unbounded":
            if reason := _final_time_runs_away(level):
                return Failure("unbounded", reason, level)
            level = (not form.bounds and self._other_stationary_point()) or level
            if not self._is_trajectory(level):
                return Failure("stalled", _NO_TRAJECTORY, level)
        restricted = form.conditions or any(bound.soft for bound in form.bounds)
        if failure.kind == "infeasible" and not restricted and _is_explicit(self.transcription):
            reason = "no step comes closer to the dynamics, which may blow up under every control"
            return Failure("stalled", reason, level)
        return Failure(failure.kind, str(failure), level)

    def _other_stationary_point(self) -> Level | None:
        """One of another kind than the goal, if the start leads to it."""
        transcription, given = self.transcription, self.start.level
        driver = Stationary(
            transcription.program, transcription.weight, 1e-8, self.options, limit=30
        )
        z = transcription.transfer(given.transcription, given.iterate.z)
        try:
            level = self._converged(driver, driver.init(z, given.iterate.scale))
        except Failure:
            return None
        wanted = _WANTED[transcription.model.problem.goal]
        return None if level.iterate.extremum in ("undetermined", wanted) else level

    def _is_trajectory(self, level: Level) -> bool:
        """Whether the states are those that the controls produce, as far as a march can tell.
        Nonlinear steps have other roots too, such as negative populations."""
        transcription, (z, scale, *_) = self.transcription, level.iterate
        if transcription.model.marched_rows is None or transcription.model.density.linear_equations:
            return True
        if crosses_a_pole(transcription, z):
            return False
        if self.start.mu is not None:
            given, states = self.start.level, transcription.model.outputs
            own, other = (part.rows_at(states, given) for part in (level, given))
            if (np.abs(own - other).max(axis=1, initial=0.0) < _NEAR * scale.rows[states]).all():
                return True
        return follows_its_controls(transcription, z, scale, self.monitor)


def _final_time_runs_away(level: Level) -> str | None:
    """One that only the barrier keeps from a, or from infinity, is no solution."""
    form, problem = level.transcription.form, level.transcription.model.problem
    if form.duration is None or (free := problem.free_time) is None:
        return None
    stretch = level.transcription.frame(level.iterate.z).length / form.frame.length
    if stretch < 1e-9 and free.limits[0] <= form.frame.a:
        return "as the interval shrinks to nothing"
    return "as the interval grows" if stretch > 1e9 and free.upper is None else None


def _is_explicit(transcription: Transcription) -> bool:
    """Whether each equation gives one state's derivative, so that none can contradict another."""
    form, problem = transcription.form, transcription.model.problem
    highest = set(form.highest.values())
    bounded = {form.variables[bound.row] for bound in form.bounds if bound.row < form.size}
    lifted = {form.quantities.get(key) for key in problem.dynamics}
    return lifted <= highest and not problem.constraints and not bounded & highest
