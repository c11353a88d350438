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
_NEAR = 0.02  # of its scale, that a solution may be from that neighbour
_CLEARLY = 0.01  # a smaller gain may be an error of the mesh


def run_from_any(
    transcription: Transcription, starts: Iterable[Start], target: Target, monitor: Monitor
) -> Outcome:
    """The outcome from the first start that converges; else the most telling Failure is raised."""
    failures: list[Failure] = []
    decided: list[Array] = []  # the straight lines that more patience would not help
    for start in starts:
        if not start.marched and any(start.z is z for z in decided):
            continue
        try:
            outcome = _stable_run(transcription, start, target, monitor)
        except Failure as failure:
            monitor.note("this start fails: %s", failure)
            certain = (
                failure.kind == "infeasible" and transcription.model.density.linear_constraints
            )
            if certain or failure.kind == "unbounded":
                raise
            if not start.on_trial:
                failures.append(failure)
            if not (start.on_trial or start.marched or isinstance(failure, Impatience)):
                decided.append(start.z)
        else:
            return (
                _better(transcription, outcome, start.rival, target, monitor)
                if start.rival
                else outcome
            )
        finally:
            transcription.free_factors()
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
    transcription: Transcription, outcome: Outcome, rival: Start, target: Target, monitor: Monitor
) -> Outcome:
    """The outcome, unless another start soon leads to a clearly better optimum."""
    try:
        other = _stable_run(transcription, rival, target, monitor)
    except Failure as failure:
        monitor.note("a second start fails: %s", failure)
        return outcome
    return (
        other
        if transcription.weight * (outcome.cost - other.cost) > _CLEARLY * abs(outcome.cost)
        else outcome
    )


def _stable_run(
    transcription: Transcription, start: Start, target: Target, monitor: Monitor
) -> Outcome:
    """Sweeps over unstable dynamics give numbers that look converged, and are not."""
    try:
        outcome = run(transcription, start, target, monitor)
    except Failure as failure:
        if isinstance(failure, Impatience) or not transcription.growth() > MOST_GROWTH:
            raise
        outcome = failure.outcome
    if (growth := transcription.growth()) > MOST_GROWTH:
        reason = (
            f"the dynamics amplify a change of the controls by {growth:.0e}, too much for the "
            "sweeps that many states need, and Direct with a delay or a varying order; a shorter "
            "interval or a stabilising feedback would help"
        )
        raise Failure("stalled", reason, replace(outcome, extremum="undetermined"))
    return outcome


def run(transcription: Transcription, start: Start, target: Target, monitor: Monitor) -> Outcome:
    if transcription.model.is_simulation:
        first = start.transcription.variables(start.z)[:, 0]
        return simulate(transcription, first, start.scale, target.tolerance, monitor)
    program, problem, weight, tolerance = (
        transcription.program,
        transcription.problem,
        transcription.weight,
        target.tolerance,
    )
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
            program, *_first_point(transcription, start, monitor), weight, tolerance, monitor
        )
    else:
        outcome = _optimise(transcription, start, target, monitor)
    if not _is_trajectory(transcription, start, outcome, monitor):
        raise Failure("stalled", _NO_TRAJECTORY, replace(outcome, extremum="undetermined"))
    return outcome


def _first_point(
    transcription: Transcription, start: Start, monitor: Monitor
) -> tuple[Array, Scale]:
    z = transcription.transfer(start.transcription, start.z)
    if start.marched:
        _march_guess(transcription, z, start.scale, monitor)
    moved = start.marched or start.duals is not None
    return z, estimate_scale(transcription.program, z, start.scale) if moved else start.scale


def _driver(
    transcription: Transcription, start: Start, target: Target, monitor: Monitor
) -> InteriorPoint:
    z, scale = _first_point(transcription, start, monitor)
    program = transcription.smoothed(scale)
    if start.duals is None:
        barrier = Barrier.inside(
            program, scale, z, COLD_MU * scale.cost / max(1, len(program.bounds) / 2)
        )
    else:
        duals = [
            _transferred(transcription, start.transcription, dual, bound.soft)
            for dual, bound in zip(start.duals, program.bounds, strict=True)
        ]
        mu = max(start.mu, 1e-2 * target.tolerance)
        barrier = Barrier.near(program, scale, z, duals, mu * scale.cost)
    projection = (
        partial(project, transcription, scale=scale, monitor=monitor) if start.projected else None
    )
    if projection and program.bounds:
        # The bounds have moved the controls, and the states follow if their own bounds allow.
        moved = z.copy()
        if projection(moved) and (inside := barrier.shifted(moved - z)).is_inside():
            z, barrier = moved, inside.centred(barrier.mu)
        else:
            projection = None
    return InteriorPoint(
        z, barrier, scale, transcription.weight, target, monitor, projection, start.on_trial
    )


def _optimise(
    transcription: Transcription, start: Start, target: Target, monitor: Monitor
) -> Outcome:
    driver = _driver(transcription, start, target, monitor)
    try:
        outcome = driver.run(start.patience)
    except OutOfTime:
        monitor.interrupted = transcription, driver.outcome()
        raise
    except Failure as failure:
        if failure.kind == "unbounded" and not transcription.program.bounds:
            _name_stationary_point(transcription, start, failure, monitor)
        if failure.kind == "unbounded" and not _is_trajectory(
            transcription, start, failure.outcome, monitor
        ):
            raise Failure("stalled", _NO_TRAJECTORY, failure.outcome) from None
        restricted = transcription.form.conditions or any(
            bound.soft for bound in transcription.program.bounds
        )
        if failure.kind == "infeasible" and not restricted and _is_explicit(transcription):
            reason = "no step comes closer to the dynamics, which may blow up under every control"
            raise Failure("stalled", reason, failure.outcome) from None
        raise
    _check_final_time(transcription, outcome)
    return (
        replace(outcome, cost=transcription.program.cost(outcome.z))
        if driver.program.penalty
        else outcome
    )


def _is_trajectory(
    transcription: Transcription, start: Start, outcome: Outcome, monitor: Monitor
) -> bool:
    """Whether the states are those that the controls produce, as far as a march can tell. Nonlinear
    steps have other roots too, such as negative populations."""
    if transcription.model.marched_rows is None or transcription.program.density.linear_equations:
        return True
    if start.duals is not None and transcription.mesh.nodes > _LONG_MARCH:
        coarse = start.transcription
        nodes = (
            (coarse.mesh.places()[0] * transcription.mesh.nodes)
            .astype(int)
            .clip(max=transcription.mesh.nodes - 1)
        )
        if all(
            np.abs(transcription.row(outcome.z, row)[nodes] - coarse.row(start.z, row)).mean()
            < _NEAR * outcome.scale.rows[row]
            for row in (link.output for link in transcription.form.links)
        ):
            return True
    return follows_its_controls(transcription, outcome.z, outcome.scale, monitor)


def _check_final_time(transcription: Transcription, outcome: Outcome) -> None:
    """A final time that only the barrier keeps from a, or from infinity, is no solution."""
    if (free := transcription.problem.free_time) is None:
        return
    stretch = transcription.frame(outcome.z).length / transcription.form.frame.length
    if stretch < 1e-9 and (free.lower is None or free.lower <= transcription.form.frame.a):
        reason = "as the interval shrinks to nothing"
    elif stretch > 1e9 and free.upper is None:
        reason = "as the interval grows"
    else:
        return
    raise Failure("unbounded", reason, replace(outcome, extremum="undetermined"))


def _is_explicit(transcription: Transcription) -> bool:
    """Whether each equation gives one state's derivative, so that none can contradict another."""
    highest = set(transcription.form.highest.values())
    lifted = {transcription.form.quantities.get(key) for key in transcription.problem.dynamics}
    return (
        lifted <= highest
        and not transcription.problem.constraints
        and all(
            bound.row >= transcription.form.size
            or transcription.form.variables[bound.row] not in highest
            for bound in transcription.form.bounds
        )
    )


def _march_guess(transcription: Transcription, z: Array, scale: Scale, monitor: Monitor) -> None:
    """Replaces the states of z by those of its controls, unless they run away."""
    outcome = march(transcription, z, scale, 1e-5, monitor)
    states = [link.output for link in transcription.form.links]
    if (transcription.program.norms(z) / scale.rows)[states].max(initial=0.0) > _RUNAWAY:
        raise Failure("blow-up", "the states run away under the first controls", outcome)
    transcription.fill_far_values(z)


def _transferred(
    transcription: Transcription, other: Transcription, dual: Array, soft: bool
) -> Array:
    if dual.size != other.mesh.nodes:
        return dual
    if soft:  # its inverse goes like the slack, which is smooth where the multiplier has spikes
        return 1 / np.interp(transcription.mesh.places()[0], other.mesh.places()[0], 1 / dual)
    moved = np.empty((1, transcription.mesh.nodes))
    other.mesh.interpolate(dual[None], *transcription.mesh.places(), out=moved)
    return moved[0]


def _name_stationary_point(
    transcription: Transcription, start: Start, failure: Failure, monitor: Monitor
) -> None:
    """If the start leads to a stationary point of another kind, the failure reports that one."""
    z = transcription.transfer(start.transcription, start.z)
    try:
        outcome = find_stationary(
            transcription.program, z, start.scale, transcription.weight, 1e-8, monitor, most=30
        )
    except Failure:
        return
    if outcome.extremum not in ("undetermined", _WANTED[transcription.problem.goal]):
        failure.outcome = outcome
