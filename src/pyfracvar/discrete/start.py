"""Where the iteration starts, and what is tried next if that fails."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.compiler.model import Model
from pyfracvar.discrete.first_guess import from_guess, plain_guess
from pyfracvar.discrete.meshes import EqualSteps
from pyfracvar.discrete.sampling import best_trials, within
from pyfracvar.discrete.simulation import first_values
from pyfracvar.discrete.transcription import Transcription
from pyfracvar.model.problem import Problem
from pyfracvar.optimize.iterate import Outcome, Waypoint
from pyfracvar.optimize.scaling import Scale, estimate_scale, limits

_NODES = 128  # of the mesh on which starts are made; more cost time, and fewer miss fast dynamics
_FORMAL_RANGE = 1e4  # times an unknown's size, past which its range says nothing of it
_PATIENCE = 50  # iterations, before the next start gets its turn
_STRIDE = 20  # the least ratio of the μ of two starts


@dataclass(frozen=True)
class Start:
    """A point on some mesh. With `duals`, it is near the central path there, at the scaled `mu`.

    marched: its states are to be replaced by those that its controls produce.
    projected: so are those of every later iterate.
    on_trial: it is given up as soon as it proves to be far from the solution.
    rival: another start to try, even if this one converges.
    patience: the iterations in which it must come near the constraints.
    """

    transcription: Transcription
    z: Array
    scale: Scale
    duals: list[Array] | None = None
    mu: float = 0.0
    marched: bool = False
    projected: bool = False
    on_trial: bool = False
    patience: int = 400
    rival: "Start | None" = None


def continuations(transcription: Transcription, outcome: Outcome, mu: float) -> Iterator[Start]:
    """A solution as the start for another mesh, at that μ; then its waypoints of a larger one."""
    farther = [point for point in reversed(outcome.waypoints) if point.mu > _STRIDE * mu]
    return from_waypoints(
        transcription, outcome.scale, [Waypoint(outcome.z, outcome.duals, mu), *farther]
    )


def from_waypoints(
    transcription: Transcription, scale: Scale, points: Sequence[Waypoint]
) -> Iterator[Start]:
    """Starts at the first point, and at some later ones, of larger μ. Such a point is smoother
    and farther from its bounds, so that it suffers less from the change of mesh."""
    chosen = [points[0]]
    for point in points[1:]:
        if point.mu > _STRIDE * chosen[-1].mu:
            chosen.append(point)
    for point in chosen:
        yield Start(
            transcription, point.z, scale, point.duals, point.mu, on_trial=point is not chosen[-1]
        )


def starts(model: Model, guess: Any) -> Iterator[Start]:
    """The points to try, best first. There is at least one."""
    if model.is_simulation:
        yield Start(*first_values(model, guess))
        return
    transcription = Transcription(model, EqualSteps(_NODES, "midpoint"))
    plain = _start(transcription, np.zeros(transcription.program.primal.size), guess)
    if model.density.linear_constraints and model.density.quadratic:
        yield plain
        return
    yield from (
        replace(start, patience=_PATIENCE) for start in _varied(transcription, plain, guess)
    )
    yield plain


def _varied(transcription: Transcription, plain: Start, guess: Any) -> Iterator[Start]:
    model, problem = transcription.model, transcription.problem
    free_end = not (problem.final or problem.point_constraints)
    marches = model.marched_rows is not None and not model.density.linear_equations
    # Marching would throw away states that were guessed, or that join given end values.
    has_controls = len(model.marched_rows or ()) < len(transcription.form.variables)
    march_first = marches and (not problem.final or (problem.free_parameters and not has_controls))
    line_first = not march_first or _names_a_state(transcription, guess)
    if line_first:
        yield plain
    if model.density.linear_constraints:
        return
    middle = _start(transcription, _levels(transcription, 0.5), guess)
    if march_first:
        # Trajectories slide off an unstable state that the optimum would hold, and a line does not.
        rival = replace(plain, on_trial=True, patience=_PATIENCE) if guess is None else None
        yield replace(middle, marched=True, projected=free_end, rival=rival)
    if marches:
        for z in best_trials(transcription, middle.z, middle.scale, count=2):
            yield Start(
                transcription,
                z,
                estimate_scale(transcription.program, z, middle.scale),
                marched=True,
                projected=free_end,
            )
    yield middle if line_first else plain
    for stretch in _stretches(transcription.problem):
        yield _start(transcription, _levels(transcription, 0.8), None, stretch, unit_sizes=True)


def _stretches(problem: Problem) -> list[float]:
    """Lengths of the interval to try, against its guess."""
    if (free := problem.free_time) is None:
        return [1.0]
    a, b = problem.ends
    room = np.inf if free.upper is None else (free.upper - a) / (b - a)
    return [stretch for stretch in (6.0, 30.0, 300.0) if stretch < room]


def _start(
    transcription: Transcription,
    levels: Array,
    guess: Any,
    stretch: float = 1.0,
    unit_sizes: bool = False,
) -> Start:
    """With `unit_sizes` no size is below 1, for a problem whose start is small in its own units."""
    z, (lower, upper) = plain_guess(transcription, levels, stretch), limits(transcription.program)
    scale, room = estimate_scale(transcription.program, z), upper - lower
    # An unknown that starts small may still use its range, unless that is only a formality.
    least = np.where(room < _FORMAL_RANGE * scale.rows, 0.1 * room, 0.0)
    least = np.maximum(least, np.minimum(1.0, room) * unit_sizes)
    if (least > scale.rows)[transcription.program.primal].any():
        scale = estimate_scale(transcription.program, z, least=least[transcription.program.primal])
    if guess is not None:
        z = from_guess(transcription, z, guess)
        scale = estimate_scale(transcription.program, z, scale)
    return Start(transcription, z, scale)


def _levels(transcription: Transcription, share: float) -> Array:
    return within(np.array(share), *limits(transcription.program), size=np.array(1.0))


def _names_a_state(transcription: Transcription, guess: Any) -> bool:
    if isinstance(guess, Mapping):
        return any(key in transcription.form.highest for key in guess)
    return guess is not None
