"""One solve on one mesh, by the driver that suits the problem."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar._core.machine import OutOfTime
from pyfracvar.discrete.marching import follows_its_controls, march, project
from pyfracvar.discrete.simulation import simulate
from pyfracvar.discrete.start import Start
from pyfracvar.discrete.transcription import Transcription
from pyfracvar.errors import ProblemError
from pyfracvar.optimize.barrier import Barrier
from pyfracvar.optimize.central_path import COLD_MU, Target
from pyfracvar.optimize.interior_point import InteriorPoint
from pyfracvar.optimize.iterate import Failure, Impatience, Monitor, Outcome
from pyfracvar.optimize.reduced import MOST_GROWTH
from pyfracvar.optimize.scaling import Scale, estimate_scale
from pyfracvar.optimize.stationary import find_stationary, solve_quadratic

_WANTED = {"minimize": "minimum", "maximize": "maximum"}
_RUNAWAY = 1e8
_NO_TRAJECTORY = (
    "it ended on states that its controls do not produce, so the mesh may be too coarse"
)
_LONG_MARCH = 10_000  # nodes, beyond which a checked neighbour vouches for a solution
_NEAR = 0.02
_CLEARLY = 0.01  # a smaller gain may be an error of the mesh


def run_from_any(
    on: Transcription, starts: Iterable[Start], target: Target, monitor: Monitor
) -> Outcome:
    """The outcome from the first start that converges; else the most telling Failure is raised."""
    failures: list[Failure] = []
    decided: list[Array] = []  # the straight lines that more patience would not help
    for start in starts:
        if not start.marched and any(start.z is z for z in decided):
            continue
        try:
            outcome = _stable_run(on, start, target, monitor)
        except Failure as failure:
            monitor.note("this start fails: %s", failure)
            certain = failure.kind == "infeasible" and on.model.density.linear_constraints
            if certain or failure.kind == "unbounded":
                raise
            if not start.on_trial:
                failures.append(failure)
            if not (start.on_trial or start.marched or isinstance(failure, Impatience)):
                decided.append(start.z)
        else:
            return _better(on, outcome, start.rival, target, monitor) if start.rival else outcome
        finally:
            on.free_factors()
    raise _verdict(failures)


def _verdict(failures: list[Failure]) -> Failure:
    """Nonlinear constraints can stop one start short and let another pass, so they count as
    infeasible only if they stop most."""
    telling = [failure for failure in failures if failure.kind != "blow-up"] or failures
    infeasible = [failure for failure in telling if failure.kind == "infeasible"]
    if 3 * len(infeasible) > 2 * len(telling):
        return infeasible[0]
    first = telling[0]
    return Failure("stalled", str(first), first.outcome) if first in infeasible else first


def _better(
    on: Transcription, outcome: Outcome, rival: Start, target: Target, monitor: Monitor
) -> Outcome:
    """The outcome, unless another start soon leads to a clearly better optimum."""
    try:
        other = _stable_run(on, rival, target, monitor)
    except Failure as failure:
        monitor.note("a second start fails: %s", failure)
        return outcome
    return (
        other if on.weight * (outcome.cost - other.cost) > _CLEARLY * abs(outcome.cost) else outcome
    )


def _stable_run(on: Transcription, start: Start, target: Target, monitor: Monitor) -> Outcome:
    """Sweeps over unstable dynamics give numbers that look converged, and are not."""
    try:
        outcome = run(on, start, target, monitor)
    except Failure as failure:
        if not on.growth() > MOST_GROWTH:
            raise
        outcome = failure.outcome
    if (growth := on.growth()) > MOST_GROWTH:
        reason = (
            f"the dynamics amplify a change of the controls by {growth:.0e}, too much for the "
            "sweeps that many states need, and Direct with a delay or a varying order; a shorter "
            "interval or a stabilising feedback would help"
        )
        raise Failure("stalled", reason, replace(outcome, extremum="undetermined"))
    return outcome


def run(on: Transcription, start: Start, target: Target, monitor: Monitor) -> Outcome:
    if on.model.is_simulation:
        first = start.transcription.variables(start.z)[:, 0]
        return simulate(on, first, start.scale, target.tolerance, monitor)
    program, problem, weight, tolerance = on.program, on.problem, on.weight, target.tolerance
    if program.freedom < 0:
        raise ProblemError(
            f"on {program.nodes} nodes the conditions outnumber the unknowns by "
            f"{-program.freedom}; use more nodes, or drop a condition"
        )
    any_kind = problem.goal == "stationary" or program.freedom == 0
    if program.density.quadratic and not program.bounds:
        outcome = solve_quadratic(program, program.zeros(), start.scale, weight, tolerance, monitor)
        if outcome is not None:
            if any_kind or outcome.extremum == _WANTED[problem.goal]:
                return outcome
            if outcome.extremum != "undetermined":
                raise Failure("unbounded", "without limit", outcome)
    if any_kind and not program.bounds:
        outcome = find_stationary(
            program, *_first_point(on, start, monitor), weight, tolerance, monitor
        )
    else:
        outcome = _optimise(on, start, target, monitor)
    if not _is_trajectory(on, start, outcome, monitor):
        raise Failure("stalled", _NO_TRAJECTORY, replace(outcome, extremum="undetermined"))
    return outcome


def _first_point(on: Transcription, start: Start, monitor: Monitor) -> tuple[Array, Scale]:
    z = on.transfer(start.transcription, start.z)
    if start.marched:
        _march_guess(on, z, start.scale, monitor)
    moved = start.marched or start.duals is not None
    return z, estimate_scale(on.program, z, start.scale) if moved else start.scale


def _driver(on: Transcription, start: Start, target: Target, monitor: Monitor) -> InteriorPoint:
    z, scale = _first_point(on, start, monitor)
    program = on.smoothed(scale)
    if start.duals is None:
        barrier = Barrier.inside(
            program, scale, z, COLD_MU * scale.cost / max(1, len(program.bounds) / 2)
        )
    else:
        duals = [
            _transferred(on, start.transcription, dual, bound.soft)
            for dual, bound in zip(start.duals, program.bounds, strict=True)
        ]
        mu = max(start.mu, 1e-2 * target.tolerance)
        barrier = Barrier.near(program, scale, z, duals, mu * scale.cost)
    projection = partial(project, on, scale=scale, monitor=monitor) if start.projected else None
    if projection and program.bounds:
        # The bounds have moved the controls, and the states follow if their own bounds allow.
        moved = z.copy()
        if projection(moved) and (inside := barrier.shifted(moved - z)).is_inside():
            z, barrier = moved, inside.centred(barrier.mu)
        else:
            projection = None
    return InteriorPoint(z, barrier, scale, on.weight, target, monitor, projection, start.on_trial)


def _optimise(on: Transcription, start: Start, target: Target, monitor: Monitor) -> Outcome:
    driver = _driver(on, start, target, monitor)
    try:
        outcome = driver.run(start.patience)
    except OutOfTime:
        monitor.interrupted = on, driver.outcome()
        raise
    except Failure as failure:
        if failure.kind == "unbounded" and not on.program.bounds:
            _name_stationary_point(on, start, failure, monitor)
        if failure.kind == "unbounded" and not _is_trajectory(on, start, failure.outcome, monitor):
            raise Failure("stalled", _NO_TRAJECTORY, failure.outcome) from None
        restricted = on.form.conditions or any(bound.soft for bound in on.program.bounds)
        if failure.kind == "infeasible" and not restricted and _is_explicit(on):
            reason = "no step comes closer to the dynamics, which may blow up under every control"
            raise Failure("stalled", reason, failure.outcome) from None
        raise
    _check_final_time(on, outcome)
    return replace(outcome, cost=on.program.cost(outcome.z)) if driver.program.penalty else outcome


def _is_trajectory(on: Transcription, start: Start, outcome: Outcome, monitor: Monitor) -> bool:
    """Whether the states are those that the controls produce, as far as a march can tell. Nonlinear
    steps have other roots too, such as negative populations."""
    if on.model.marched_rows is None or on.program.density.linear_equations:
        return True
    if start.duals is not None and on.mesh.nodes > _LONG_MARCH:
        coarse = start.transcription
        nodes = (coarse.mesh.places()[0] * on.mesh.nodes).astype(int).clip(max=on.mesh.nodes - 1)
        if all(
            np.abs(on.row(outcome.z, row)[nodes] - coarse.row(start.z, row)).mean()
            < _NEAR * outcome.scale.rows[row]
            for row in (link.output for link in on.form.links)
        ):
            return True
    return follows_its_controls(on, outcome.z, outcome.scale, monitor)


def _check_final_time(on: Transcription, outcome: Outcome) -> None:
    """A final time that only the barrier keeps from a, or from infinity, is no solution."""
    if (free := on.problem.free_time) is None:
        return
    stretch = on.frame(outcome.z).length / on.form.frame.length
    if stretch < 1e-9 and (free.lower is None or free.lower <= on.form.frame.a):
        reason = "as the interval shrinks to nothing"
    elif stretch > 1e9 and free.upper is None:
        reason = "as the interval grows"
    else:
        return
    raise Failure("unbounded", reason, replace(outcome, extremum="undetermined"))


def _is_explicit(on: Transcription) -> bool:
    """Whether each equation gives one state's derivative, so that none can contradict another."""
    highest = set(on.form.highest.values())
    lifted = {on.form.quantities.get(key) for key in on.problem.dynamics}
    return (
        lifted <= highest
        and not on.problem.constraints
        and all(
            bound.row >= on.form.size or on.form.variables[bound.row] not in highest
            for bound in on.form.bounds
        )
    )


def _march_guess(on: Transcription, z: Array, scale: Scale, monitor: Monitor) -> None:
    """Replaces the states of z by those of its controls, unless they run away."""
    outcome = march(on, z, scale, 1e-5, monitor)
    states = [link.output for link in on.form.links]
    if (on.program.norms(z) / scale.rows)[states].max(initial=0.0) > _RUNAWAY:
        raise Failure("blow-up", "the states run away under the first controls", outcome)
    on.fill_far_values(z)


def _transferred(on: Transcription, other: Transcription, dual: Array, soft: bool) -> Array:
    if dual.size != other.mesh.nodes:
        return dual
    if soft:  # its inverse goes like the slack, which is smooth where the multiplier has spikes
        return 1 / np.interp(on.mesh.places()[0], other.mesh.places()[0], 1 / dual)
    moved = np.empty((1, on.mesh.nodes))
    other.mesh.interpolate(dual[None], *on.mesh.places(), out=moved)
    return moved[0]


def _name_stationary_point(
    on: Transcription, start: Start, failure: Failure, monitor: Monitor
) -> None:
    """If the start leads to a stationary point of another kind, the failure reports that one."""
    z = on.transfer(start.transcription, start.z)
    try:
        outcome = find_stationary(on.program, z, start.scale, on.weight, 1e-8, monitor, most=30)
    except Failure:
        return
    if outcome.extremum not in ("undetermined", _WANTED[on.problem.goal]):
        failure.outcome = outcome
