"""SciPy's boundary value solver, with the mesh and the scales chosen from outside.

Its own refinement at most triples the nodes at a time, each time with a new sparse factorisation.
Its residual falls like h³, which tells the final mesh from a coarse solve.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import solve_bvp

from pyfracvar._arrays import Array
from pyfracvar.methods.indirect.costs import Cost
from pyfracvar.methods.indirect.pontryagin import Pontryagin, interpolate
from pyfracvar.methods.indirect.state_space import StateSpace

_BODY = -7.0  # sizes are measured where τ is above this, away from the terminal
_ROUNDS = 24


@dataclass(frozen=True, eq=False)
class Iterate:
    """States and costates as a function of τ, with the controls on the mesh."""

    mesh: Array
    y: Callable[[Array], Array]
    controls: Array
    residual: float = np.inf


class Stalled(Exception):
    """The solve did not converge, for the reason in its message."""

    def __init__(self, reason: str, last: Iterate) -> None:
        super().__init__(reason)
        self.last = last


@dataclass(frozen=True, eq=False)
class Collocation:
    """`decay` is the power of σ at which an error made near the terminal dies away."""

    space: StateSpace
    running: Cost
    ends: Cost
    report: Callable[[int], None]
    decay: float = 1.0

    @property
    def most_nodes(self) -> int:
        """The sparse factorisation takes about 100 bytes for each entry of a node's Jacobian."""
        return int(min(10**5, max(2e7 / (2 * self.space.size) ** 2, 600)))

    def system(self, iterate: Iterate, scale: Array | None = None) -> Pontryagin:
        scale = np.ones(2 * self.space.size) if scale is None else scale
        return Pontryagin(
            self.space, self.running, self.ends, scale, iterate.mesh, iterate.controls
        )

    def converge(self, iterate: Iterate, tolerance: float) -> Iterate:
        """Refine until the relative residual is below the tolerance."""
        scale, defect = self._scale(iterate), np.inf
        for _ in range(_ROUNDS):
            before = defect
            iterate, residuals, defect = self._newton(iterate, scale, tolerance)
            used, scale = scale, self._scale(iterate)
            if not np.isfinite(residuals).all():
                raise Stalled("the cost, the dynamics or the controls became infinite", iterate)
            if (np.abs(np.log10(scale / used)) > 1).any() and defect < 0.5 * before:
                defect = np.inf
                continue
            if defect > tolerance:
                if defect > 0.5 * before:
                    raise Stalled("Newton's method does not converge", iterate)
                continue
            mesh, defect = iterate.mesh, np.inf
            steps = np.diff(mesh)
            # A short cell at a jump, or one next to the terminal, adds little to the error.
            residuals *= np.minimum(1, 1e4 * steps)
            residuals *= np.clip(30 * np.exp(self.decay * mesh[1:] / 3), 1e-4, 1)
            if residuals.max() <= tolerance:
                return replace(iterate, residual=float(residuals.max()))
            # A layer that is not resolved yet makes the residual large everywhere.
            most = 12 if residuals.max() < 1e-2 else 3
            parts = np.ceil(np.cbrt(residuals / (0.6 * tolerance))).clip(1, most).astype(int)
            if parts.sum() > self.most_nodes:
                raise Stalled(f"the tolerance needs more than {self.most_nodes} nodes", iterate)
            iterate = on_mesh(iterate, subdivided(mesh, parts))
        raise Stalled(f"the residual is still too large after {_ROUNDS} meshes", iterate)

    def _newton(
        self, iterate: Iterate, scale: Array, tolerance: float
    ) -> tuple[Iterate, Array, float]:
        """Solve on the iterate's mesh. Gives each cell's residual, and Newton's own defect."""
        mesh, column = iterate.mesh, scale[:, None]
        system = self.system(iterate, scale)
        self.report(mesh.size)
        found = solve_bvp(
            system.slope,
            system.conditions,
            mesh,
            iterate.y(mesh) / column,
            fun_jac=system.jacobian,
            bc_jac=system.conditions_jacobian,
            tol=tolerance,
            max_nodes=mesh.size,
        )
        controls = system.ports(mesh, found.y)[0][self.space.outputs :]
        if found.status == 2 or not np.isfinite(found.sol.c).all():
            raise Stalled("Newton's method met a singular or infinite system", iterate)
        middle = (mesh[1:] + mesh[:-1]) / 2
        slope = system.slope(middle, found.sol(middle))
        size = 1 + np.abs(slope) + np.abs(found.y[:, 1:])
        gaps = np.abs(found.sol(middle, 1) - slope) / size * np.minimum(1, 1e4 * np.diff(mesh))
        ends = system.conditions(found.y[:, 0], found.y[:, -1]) / (1 + np.abs(found.y[:, 0]).max())
        result = Iterate(mesh, lambda tau: found.sol(tau) * column, controls)
        return result, found.rms_residuals, float(max(gaps.max(), np.abs(ends).max()))

    def _scale(self, iterate: Iterate) -> Array:
        """One size for the states of each function and one for their costates, whatever the units.

        Costates that vanish are measured against the terms that cancel in them.
        """
        space, n = self.space, self.space.size
        body = iterate.mesh > _BODY
        tau = iterate.mesh[body]
        y = iterate.y(tau)
        ports = np.vstack([space.readout @ y[:n], iterate.controls[:, body]])
        terms = np.zeros(len(ports))
        for cost, nodes in ((self.running, slice(None)), (self.ends, slice(-1, None))):
            gradient, hessian = cost(tau[nodes], ports[:, nodes])
            total = np.abs(gradient) + np.einsum("ijn,jn->in", abs(hessian), abs(ports[:, nodes]))
            terms += np.nan_to_num(np.median(total, axis=1), posinf=0)
        forces = (space.readout != 0).T @ terms[: space.outputs]
        forces += space.steering @ terms[space.outputs :]

        scale = np.abs(y).max(axis=1)
        scale[n:] = np.maximum(scale[n:], 1e-4 * forces)
        scale[space.constants] = np.maximum(scale[space.constants], 1)
        for half in (scale[:n], scale[n:]):
            for block in space.blocks.values():
                half[block] = half[block].max(initial=0)
            half[half <= 1e-14 * half.max()] = half.max() or 1
        return scale


def subdivided(mesh: Array, parts: np.ndarray) -> Array:
    """The mesh with each cell cut into its number of equal parts."""
    counts = np.r_[0, np.cumsum(parts)]
    return np.interp(np.arange(counts[-1] + 1), counts, mesh)


def on_mesh(iterate: Iterate, mesh: Array) -> Iterate:
    """The same iterate on another mesh. Nearer the terminal than it was known, it is at rest."""
    nearest = iterate.mesh[0]
    controls = interpolate(mesh, iterate.mesh, iterate.controls)
    return Iterate(mesh, lambda tau: iterate.y(np.maximum(tau, nearest)), controls)
