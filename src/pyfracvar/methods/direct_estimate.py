"""The error of a solution on equal steps, from two coarser ones."""

from collections.abc import Sequence

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.discrete.transcription import Transcription
from pyfracvar.optimize.iterate import Outcome

_SLOWEST = (
    1.1  # the least ratio that is credited to the changes, so the error is at most ten of them
)
_SAFETY = 1.25  # Roache's factor for three meshes

Solved = tuple[Transcription, Outcome]


def extrapolated_error(meshes: Sequence[Solved]) -> float:
    """From solutions on n, n/2 and n/4 steps, for the cost, each state and a free final time.

    If each halving of the step divides the change by r, the changes to come add up to the last one
    over r − 1. A rate above the first order is not trusted, since a singular term with a small
    factor may yet take over; nor is a last change that is much smaller than the one before.
    """
    last, before = _changes(*meshes[:2]), _changes(*meshes[1:])
    ratios = np.clip(np.nan_to_num(before / last, nan=2.0), _SLOWEST, 2.0)
    costs = np.diff([outcome.cost for _, outcome in meshes])
    if costs[0] * costs[1] < 0:  # near a turning point the changes are small, and the error is not
        ratios[-1] = _SLOWEST
    return _SAFETY * float(np.max(np.maximum(last, before / 4) / (ratios - 1)))


def _changes(fine: Solved, coarse: Solved) -> Array:
    """Relative to max(1, size); those of the states in root mean square."""
    (transcription, outcome), (other, rough) = fine, coarse
    gaps = transcription.program.norms(transcription.transfer(other, rough.z) - outcome.z)
    rows = [
        *transcription.model.states,
        *([] if transcription.form.duration is None else [transcription.form.duration]),
    ]
    changes = np.append(gaps[rows], abs(outcome.cost - rough.cost))
    return changes / np.append(
        transcription.program.norms(outcome.z)[rows], abs(outcome.cost)
    ).clip(1)
