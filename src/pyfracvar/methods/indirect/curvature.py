"""The kind of a stationary point, from the inertia of its second variation."""

import numpy as np

from pyfracvar.methods.indirect.collocation import Collocation, Iterate
from pyfracvar.methods.indirect.mesh import graded_mesh


def extremum(collocation: Collocation, iterate: Iterate) -> str:
    """The controls vary by a constant on each cell of a coarse mesh, the constants by a number, and
    the states follow by the midpoint rule. At a minimum the Hessian in these, multipliers included,
    has exactly one negative eigenvalue for each multiplier."""
    space = collocation.space
    n, r, q = space.size, space.outputs, space.steering.shape[1]
    mesh = graded_mesh(9, 0.01, 0.06, 0.5)
    steps, middle = np.diff(mesh), (mesh[1:] + mesh[:-1]) / 2
    system = collocation.system(iterate)
    hessians = system.ports(middle, iterate.y(middle))[2] * (steps * np.exp(middle))

    constants = np.eye(n)[:, space.constants]
    count = q * steps.size + constants.shape[1]
    states = np.zeros((n, count))
    states[:, q * steps.size :] = constants
    ports = np.zeros((steps.size, r + q, count))
    for i, step in enumerate(steps):
        own = slice(q * i, q * (i + 1))
        pushed = states.copy()
        pushed[:, own] += step / 2 * space.steering
        halfway = np.linalg.solve(np.eye(n) - step / 2 * space.motion, pushed)
        ports[i, :r], ports[i, r:, own] = space.readout @ halfway, np.eye(q)
        states = 2 * halfway - states
    forces = np.moveaxis(hessians, -1, 0) @ ports
    form = ports.reshape(-1, count).T @ forces.reshape(-1, count)
    last = space.readout @ states
    form += last.T @ system.end_derivatives(iterate.y(mesh[-1:])[:, 0])[1] @ last

    # Equilibrate, which keeps the inertia and takes out the units.
    for _ in range(12):
        sizes = np.sqrt(np.abs(form).max(axis=1))
        form /= np.outer(sizes, sizes)
    if not np.isfinite(form).all():
        return "undetermined"
    eigenvalues = np.linalg.eigvalsh(form)
    multipliers = steps.size * space.is_multiplier[r:].sum() + space.is_multiplier[:r].sum()
    rising = (eigenvalues > 1e-11).sum() - multipliers
    falling = (eigenvalues < -1e-11).sum() - multipliers
    freedom = count - 2 * multipliers
    if rising > 0 and falling > 0:
        return "saddle"
    if freedom > 0 and freedom in (rising, falling):
        return "minimum" if rising == freedom else "maximum"
    return "undetermined"
