"""SciPy's boundary value solver, with the mesh and the scales chosen from outside.

Its own refinement at most triples the nodes at a time, each time with a new sparse factorisation.
Its residual falls like h³, which tells the final mesh from a coarse solve.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import solve_bvp

from pyfracvar._arrays import Array, require_memory
from pyfracvar.methods.indirect.costs import Cost
from pyfracvar.methods.indirect.mesh import JUMP_CELL, subdivided
from pyfracvar.methods.indirect.pontryagin import Faded, Pontryagin, interpolate
from pyfracvar.methods.indirect.state_space import StateSpace

_BODY = -7.0  # sizes are measured where τ is above this, away from the terminal
_ROUNDS = 48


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
    """`decay` is the power of σ at which an error made near the terminal dies away.

    `fading` is, for each state and costate, the power of σ by which the solver divides it.
    `report` is given the result of each solve.
    """

    space: StateSpace
    running: Cost
    ends: Cost
    report: Callable[[Iterate], None]
    decay: float = 1.0
    fading: Array | None = None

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
            if iterate.residual <= tolerance:
                return iterate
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
        count = len(scale)
        require_memory(
            100.0 * mesh.size * count**2,
            f"a boundary value problem of {count} equations on {mesh.size} nodes",
            "use fewer terms, or fv.Spectral",
        )
        system: Pontryagin | Faded = self.system(iterate, scale)
        if self.fading is not None:
            system = Faded(self.system(iterate, scale), self.fading, mesh[0])

        def units(tau: Array) -> Array:
            return column if self.fading is None else column * np.exp(np.outer(self.fading, tau))

        found = solve_bvp(
            system.slope,
            system.conditions,
            mesh,
            iterate.y(mesh) / units(mesh),
            fun_jac=system.jacobian,
            bc_jac=system.conditions_jacobian,
            tol=tolerance,
            max_nodes=mesh.size,
        )
        if found.status == 2 or not np.isfinite(found.sol.c).all():
            raise Stalled("Newton's method met a singular or infinite system", iterate)
        controls = system.ports(mesh, found.y)[0][self.space.outputs :]
        steps, middle = np.diff(mesh), (mesh[1:] + mesh[:-1]) / 2
        # A short cell at a jump, or one next to the terminal, adds little to the error.
        shares = np.where(steps < 2 * JUMP_CELL, 0, np.minimum(1, 1e4 * steps))
        shares *= np.clip(30 * np.exp(self.decay * mesh[1:] / 3), 1e-4, 1)
        slope = system.slope(middle, found.sol(middle))
        size = 1 + np.abs(slope) + np.abs(found.y[:, 1:])
        gaps = np.abs(found.sol(middle, 1) - slope) / size * shares
        ends = system.conditions(found.y[:, 0], found.y[:, -1]) / (1 + np.abs(found.y[:, 0]).max())
        residuals = found.rms_residuals * shares
        result = Iterate(
            mesh, lambda tau: found.sol(tau) * units(tau), controls, float(residuals.max())
        )
        self.report(result)
        return result, residuals, float(max(gaps.max(), np.abs(ends).max()))

    def with_fading(self, start: Iterate) -> "Collocation":
        """Where the cost of a control vanishes like σᵏ at the terminal, so do the costates that
        steer it. They are divided by that power, or their rounding would become the control."""
        n, tau = self.space.size, np.array([-30.0, -20.0])
        gains = np.abs(self.system(start).jacobian(tau, start.y(tau))[:n, n:])
        fading = np.zeros(2 * n)
        for block in self.space.blocks.values():
            inner, outer = gains[block, block].max(axis=(0, 1), initial=0)
            if 0.3 < (power := np.log(inner / outer) / 10) < 10:
                fading[n:][block] = round(power, 2)
        return replace(self, fading=fading) if fading.any() else self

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


def on_mesh(iterate: Iterate, mesh: Array) -> Iterate:
    """The same iterate on another mesh. Nearer the terminal than it was known, it is at rest."""
    nearest = iterate.mesh[0]
    controls = interpolate(mesh, iterate.mesh, iterate.controls)
    return Iterate(mesh, lambda tau: iterate.y(np.maximum(tau, nearest)), controls)
