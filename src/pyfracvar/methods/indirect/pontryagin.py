"""Pontryagin's boundary value problem, in the form that SciPy's solver takes.

In τ = log σ, with the multipliers of the states written σP, the running cost L and the cost Φ of
the ends, and the matrices of a `StateSpace`:

    θY = motion · Y + steering · z
    θP = −P − motionᵀ P − readoutᵀ ∂L/∂η,     η = readout · Y
     0 = ∂L/∂z + steeringᵀ P

At τ = 0, P = readoutᵀ ∂Φ/∂η. Toward the terminal, τ → −∞, the solution is the one that stays
bounded, and its states come to rest: θY = 0, which holds up to a relative error of σ.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from pyfracvar._arrays import Array
from pyfracvar._moments import MomentSystem
from pyfracvar.methods.indirect.costs import Cost
from pyfracvar.methods.indirect.state_space import StateSpace

_FAR_END = np.zeros(1)
_NEWTON_STEPS = 100


@lru_cache(maxsize=4)
def matrices(space: StateSpace) -> tuple[Array, Array, Array]:
    """The arguments `linear`, `drive` and `observe` of a `MomentSystem` for y = (Y, P)."""
    n, r = space.size, space.outputs
    drive = np.zeros((2 * n, len(space.ports)))
    drive[:n, r:], drive[n:, :r] = space.steering, -space.readout.T
    linear = block_diag(space.motion, -np.eye(n) - space.motion.T)
    return linear, drive, block_diag(space.readout, space.steering.T)


def interpolate(tau: Array, mesh: Array, rows: Array) -> Array:
    return np.array([np.interp(tau, mesh, row) for row in rows])


def solve_blocks(blocks: Array, right: Array) -> Array:
    """One small linear system at each node, with the nodes last. A singular one gives NaN."""
    if len(right) == 1:
        return right / blocks[0]
    stacked = np.moveaxis(blocks, -1, 0)
    try:
        return np.asarray(np.linalg.solve(stacked, right.T[:, :, None])[:, :, 0].T, dtype=float)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(stacked).sign != 0
        result = np.full(right.shape, np.nan)
        result[:, regular] = np.linalg.solve(stacked[regular], right.T[regular, :, None])[:, :, 0].T
        return result


class Pontryagin:
    """The system for y = (Y, P) / scale, on an interval of τ that starts at `mesh[0]`.

    `controls`, on `mesh`, is where Newton's method for z starts.
    """

    def __init__(
        self,
        space: StateSpace,
        running: Cost,
        ends: Cost,
        scale: Array,
        mesh: Array,
        controls: Array,
    ) -> None:
        linear, drive, observe = matrices(space)
        column = scale[:, None]
        self._observe = observe * scale
        self._kernel = MomentSystem(
            linear * scale / column, drive / column, self._observe, len(controls)
        )
        self._space, self._running, self._ends = space, running, ends
        self._nearest = mesh[:1]
        self._start = mesh, controls
        self._feedback = drive[space.size :, : space.outputs] / column[space.size :]
        # A constant is at rest anyway. What comes to rest is its costate, the mean of its force.
        self._resting = np.arange(space.size)
        self._resting[space.constants] += space.size

    def ports(self, tau: Array, y: Array) -> tuple[Array, Array, Array]:
        """(η, z), with the running cost's gradient and Hessian there. z is NaN if not found."""
        r = self._space.outputs
        ports = self._kernel.observe(y)
        pull = ports[r:].copy()
        if self._running.linear_in_controls:
            ports[r:] = 0
            gradient, hessian = self._running(tau, ports)
            ports[r:] = -solve_blocks(hessian[r:, r:], gradient[r:] + pull)
            if self._running.quadratic:
                return ports, gradient + np.einsum("ijn,jn->in", hessian[:, r:], ports[r:]), hessian
        else:
            ports[r:] = interpolate(tau, *self._start)
            self._find_controls(tau, ports, pull)
            if tau.size > 1 and np.isfinite(ports).all():
                self._start = tau, ports[r:].copy()
        return ports, *self._running(tau, ports)

    def slope(self, tau: Array, y: Array) -> Array:
        forces, gradient, _ = self.ports(tau, y)
        forces[: self._space.outputs] = gradient[: self._space.outputs]
        return self._kernel.slope(y, forces)

    def jacobian(self, tau: Array, y: Array) -> Array:
        return self._kernel.jacobian(self.ports(tau, y)[2])

    def conditions(self, near: Array, far: Array) -> Array:
        rest = self.slope(self._nearest, near[:, None])[self._resting, 0]
        gradient, _ = self.end_derivatives(far)
        return np.r_[rest, far[self._space.size :] + self._feedback @ gradient]

    def conditions_jacobian(self, near: Array, far: Array) -> tuple[Array, Array]:
        n, r = self._space.size, self._space.outputs
        by_near, by_far = np.zeros((2, 2 * n, 2 * n))
        by_near[:n] = self.jacobian(self._nearest, near[:, None])[self._resting, :, 0]
        by_far[n:] = self._feedback @ self.end_derivatives(far)[1] @ self._observe[:r]
        by_far[n:, n:] += np.eye(n)
        return by_near, by_far

    def end_derivatives(self, far: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of Φ in η."""
        r = self._space.outputs
        gradient, hessian = self._ends(_FAR_END, self._observe @ far[:, None])
        return gradient[:r, 0], hessian[:r, :r, 0]

    def _find_controls(self, tau: Array, ports: Array, pull: Array) -> None:
        """Solve ∂L/∂z + pull = 0 in place, by Newton's method with damping at each node."""
        r = self._space.outputs
        active = np.arange(tau.size)
        floor = np.median(np.abs(ports[r:]), axis=1, keepdims=True) + 1e-300
        for _ in range(_NEWTON_STEPS):
            here, start = tau[active], ports[:, active]
            gradient, hessian = self._running(here, start)
            blocks, residual = hessian[r:, r:], gradient[r:] + pull[:, active]
            step = np.where(residual.any(axis=0), solve_blocks(blocks, residual), 0)
            size = np.abs(start[r:]) + np.abs(step) + floor
            length = np.abs(step / size).max(axis=0)

            damping = np.ones(active.size)
            doubtful = np.flatnonzero(length > 1e-7)
            while doubtful.size:
                trial = start[:, doubtful]
                trial[r:] -= damping[doubtful] * step[:, doubtful]
                left = self._running(here[doubtful], trial)[0][r:] + pull[:, active[doubtful]]
                left = solve_blocks(blocks[:, :, doubtful], left) / size[:, doubtful]
                needed = (1 - damping[doubtful] / 4) * length[doubtful]
                doubtful = doubtful[~(np.abs(left).max(axis=0) < needed)]
                damping[doubtful] /= 4
                if doubtful.size and damping[doubtful[0]] < 1e-12:
                    length[doubtful] = np.nan
                    break
            if np.isnan(length).any():
                break
            ports[r:, active] -= damping * step
            active = active[length > 1e-10]
            if not active.size:
                return
        ports[r:, active] = np.nan


class Faded:
    """A `Pontryagin` system for y / σ^powers, on an interval of τ that starts at `nearest`."""

    def __init__(self, system: Pontryagin, powers: Array, nearest: float) -> None:
        self._system, self._powers = system, powers[:, None]
        self._near = np.exp(powers * nearest)

    def ports(self, tau: Array, y: Array) -> tuple[Array, Array, Array]:
        return self._system.ports(tau, y * np.exp(self._powers * tau))

    def slope(self, tau: Array, y: Array) -> Array:
        units = np.exp(self._powers * tau)
        return self._system.slope(tau, y * units) / units - self._powers * y

    def jacobian(self, tau: Array, y: Array) -> Array:
        units = np.exp(self._powers * tau)
        jacobian = self._system.jacobian(tau, y * units) * (units / units[:, None])
        return jacobian - np.diagflat(self._powers)[:, :, None]

    def conditions(self, near: Array, far: Array) -> Array:
        return self._system.conditions(near * self._near, far)

    def conditions_jacobian(self, near: Array, far: Array) -> tuple[Array, Array]:
        by_near, by_far = self._system.conditions_jacobian(near * self._near, far)
        return by_near * self._near, by_far
