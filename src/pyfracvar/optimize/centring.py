"""A full Newton step that ends on the central path, slack · dual = mu, node by node.

Newton's method is slow on that hyperbola near its corner, where a bound is about to switch, and
a fine mesh always has such nodes. So each node solves its own problem exactly after the step: with
a curvature c for its unknown, it keeps c · slack − dual, and so its stationarity. As mu falls
this becomes the primal-dual active set method, whose iteration count is independent of the mesh.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.optimize.barrier import Barrier
from pyfracvar.optimize.program import Entry
from pyfracvar.optimize.scaling import Scale
from pyfracvar.optimize.vectors import add_scaled

_LEAST_CURVATURE = 1e-2


def _on_hyperbola(lead: Array, curvature: float, mu: float) -> Array:
    """The s > 0 with s − mu / (curvature · s) = lead, free of cancellation."""
    product = mu / curvature
    larger = lead * lead
    larger += 4 * product
    np.sqrt(larger, out=larger)
    larger += np.abs(lead)
    larger /= 2
    return np.divide(product, larger, out=larger, where=lead < 0)


def centred_step(
    barrier: Barrier, z: Array, step: Array, hessian: Sequence[Entry], scale: Scale
) -> tuple[Array, Barrier, Array] | None:
    """The new z, its barrier, and by row the norm of what centring added to the step.

    None if an unknown has two bounds on one side.
    """
    program, mu = barrier.program, barrier.mu
    sides = {(bound.row, bound.sign): k for k, bound in enumerate(program.bounds)}
    if len(sides) < len(program.bounds):
        return None
    diagonal = {row: value for row, column, value in hessian if row == column}
    moved, added = add_scaled(z, 1.0, step), np.zeros(program.primal.size)
    slacks = list(barrier.slacks)
    for row in {bound.row for bound in program.bounds}:
        curvature = max(
            program.mean(diagonal.get(row, 0.0)),
            _LEAST_CURVATURE * scale.cost / scale.rows[row] ** 2,
        )
        own = [(sign, sides[row, sign]) for sign in (1, -1) if (row, sign) in sides]
        change = program.row(step, row)
        linear = [barrier.slacks[k] + sign * change for sign, k in own]
        duals = [(mu - sign * barrier.duals[k] * change) / barrier.slacks[k] for sign, k in own]
        leads = [slack - dual / curvature for slack, dual in zip(linear, duals, strict=True)]
        if len(own) == 1:
            slacks[own[0][1]] = _on_hyperbola(leads[0], curvature, mu)
        else:
            # The far bound's dual is small and smooth, so Newton's value for it will do.
            width = barrier.slacks[own[0][1]] + barrier.slacks[own[1][1]]
            lower = leads[0] + duals[1] / curvature < width / 2
            far = np.where(lower, duals[1], duals[0])
            far -= far.clip(0, 2 * mu / width)
            lead = np.where(lower, *leads) + far / curvature
            near = np.minimum(_on_hyperbola(lead, curvature, mu), width / 2)
            slacks[own[0][1]] = np.where(lower, near, width - near)
            slacks[own[1][1]] = np.where(lower, width - near, near)
        sign, k = own[0]
        extra = sign * (slacks[k] - linear[0])
        program.row(moved, row)[:] += extra
        added[row] = np.sqrt(program.mean(extra, extra))
    return moved, replace(barrier, slacks=slacks).centred(mu), added
