"""The Newton system: local rows by the mesh's factorisation, global rows as a border.

    [ A   B ] [ x ]   [ r ]
    [ B*  C ] [ g ] = [ s ]         B* is the adjoint of B in the weighted inner product.

With unstable dynamics and an end condition, A alone is hopelessly ill-conditioned although the
whole is not. So each held end value y gets a curvature ρ in A, which one more border column takes
back: [A + ρ e e*, e; e*, 1/ρ] has the Schur complement A, and one more positive eigenvalue.

The factorisation may be approximate. It only preconditions: residuals use the exact product.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.linalg import norm

from pyfracvar._arrays import Array
from pyfracvar._core.rows import Border, invert_schur
from pyfracvar.optimize.program import Entry, Program
from pyfracvar.optimize.scaling import Scale
from pyfracvar.optimize.vectors import add_scaled, empty_like

# Not a round number, so that it does not cancel a curvature of the problem.
_END_CURVATURE = 0.73
_SLOW = 0.25  # iterative refinement that gains less than this factor gives way to Krylov steps
_ROUNDING_FLOOR = 1e-7  # a solve this accurate is never repeated with a dearer factor
_KRYLOV_STEPS = 20  # each keeps a vector


class NewtonSystem:
    """The matrix of `entries`, plus `shift` on the scaled diagonal of the unknowns and minus
    `regularization` on that of the multipliers.

    `excess` is the number of negative eigenvalues less the number of constraints: 0 where the
    Hessian is positive on the constraints' tangent space. It means nothing if `singular`.
    """

    def __init__(
        self,
        program: Program,
        scale: Scale,
        entries: Sequence[Entry],
        shift: float = 0.0,
        regularization: float = 0.0,
    ) -> None:
        self.program, self.scale = program, scale
        self.error = np.inf  # the estimated relative error of the last solution
        size, count = program.size, program.primal.size - program.size
        shifts = []
        if shift or regularization:
            diagonal = np.where(program.primal, shift, -regularization) * scale.cost / scale.rows**2
            shifts = [(row, row, value) for row, value in enumerate(diagonal.tolist()) if value]
        local, places, values = [], [], []
        self._corner = np.zeros((count, count))
        for row, column, value in (*entries, *shifts):
            if row < size:
                local.append((row, column, value))
            elif column < size:
                places.append((row - size, column))
                values.append(value)
            else:
                self._corner[row - size, column - size] += program.mean(value)
                self._corner[column - size, row - size] = self._corner[row - size, column - size]
        self._border = Border(program.rows, places, values)
        self._active = sorted({k for k, _ in places})
        self._ends = [
            (node, row, _END_CURVATURE * scale.cost / scale.rows[row] ** 2, program.weight_of(node))
            for node, row in program.held
        ]
        self._held = [row * program.nodes + node for node, row in program.held]
        spikes = [(node, row, row, rho / weight) for node, row, rho, weight in self._ends]
        self._matrix = program.matrix(local, spikes)
        self._factor(accurate=False)

    def _factor(self, accurate: bool) -> None:
        program, size = self.program, self.program.size
        self._accurate = accurate
        unit = self.scale.rows / np.sqrt(self.scale.cost)
        self._inner: Any = None  # free the old factor before the new one is made
        self._inner = self._matrix.factor(unit[:size], accurate=accurate)
        self._border_singular, self._border_excess = False, 0
        count = len(self._corner)
        if self.singular or not count:
            return
        width = count + len(self._ends)
        self._solved = [*self._active, *range(count, width)]  # the border's columns that are not 0
        self._columns = np.zeros((len(self._solved), size, program.nodes))
        for selector, column in zip(np.eye(count)[self._active], self._columns, strict=False):
            self._border.add_applied(selector, column)
        schur = np.zeros((width, width))
        schur[:count, :count] = self._corner
        for k, (node, row, rho, weight) in enumerate(self._ends, start=count):
            self._columns[k - width, row, node] = 1 / weight
            schur[k, k] = 1 / rho
        terms = np.abs(schur)
        if self._solved:
            through = self._adjoint(self._inner.solve(self._columns, out=self._columns))
            schur[self._solved] -= through
            terms[self._solved] += np.abs(through)
        units = np.concatenate([unit[size:], [np.sqrt(end[2]) for end in self._ends]])
        if (found := invert_schur(schur, terms, units)) is None:
            self._border_singular = True
        else:
            self._schur_inverse, self._border_excess = found

    @property
    def singular(self) -> bool:
        return self._border_singular or self._inner.inertia[2] > 0

    @property
    def excess(self) -> int:
        return self._inner.inertia[1] + self._border_excess - self.program.constraints

    def _adjoint(self, local: Array) -> Array:
        """B* and the held values, in a row for each vector."""
        held = local.reshape(-1, local.shape[-2] * local.shape[-1])[:, self._held]
        return np.concatenate([self._border.adjoint(local), held], axis=1)

    def precondition(self, rhs: Array, out: Array) -> Array:
        """The approximate solution. `out` may be `rhs`."""
        (given, given_tail), (local, tail) = self.program.split(rhs), self.program.split(out)
        self._inner.solve(given, out=local)
        if tail.size:
            right = -self._adjoint(local)[0]
            right[: tail.size] += given_tail
            border = self._schur_inverse @ right
            tail[:] = border[: tail.size]
            for factor, column in zip(border[self._solved].tolist(), self._columns, strict=True):
                add_scaled(local, -factor, column, out=local)
        return out

    def multiply(self, x: Array, out: Array) -> Array:
        (given, given_tail), (local, tail) = self.program.split(x), self.program.split(out)
        self._matrix.multiply(given, out=local)
        for node, row, rho, weight in self._ends:
            local[row, node] -= rho / weight * given[row, node]
        if tail.size:
            self._border.add_applied(given_tail, local)
            tail[:] = self._border.adjoint(given)[0] + self._corner @ given_tail
        return out

    def solve(self, rhs: Array, tolerance: float, any_inertia: bool = False) -> Array | None:
        """The solution to a relative `tolerance`, or None if the matrix is too near to singular.

        A tolerance above 1e-6 is for inexact Newton steps, and a small residual meets it too.
        The inertia may have been revised afterwards. A solve that meets negative curvature gives
        up, unless `any_inertia` will do.
        """
        excess, (x, error) = self.excess, self._refine(rhs, tolerance)
        if self.excess > max(excess, 0) and not any_inertia:
            return None
        if not error <= max(tolerance, _ROUNDING_FLOOR) and not self._accurate:
            del x
            self._factor(accurate=True)
            if self.singular:
                return None
            x, error = self._refine(rhs, tolerance)
        if not error <= max(tolerance, _ROUNDING_FLOOR):
            x, error = self._krylov(rhs, tolerance)
        self.error = error
        return x if error <= max(tolerance, 1e-5) else None

    def _residual(self, rhs: Array, x: Array, out: Array) -> Array:
        return add_scaled(rhs, -1.0, self.multiply(x, out), out=out)

    def _size(self, x: Array) -> float:
        program = self.program
        if np.ndim(program.weights):
            # On graded cells a multiplier may be a point force, whose square has no integral.
            x = x.copy()
            program.split(x)[0][program.counts[0] :] *= np.sqrt(
                program.weights / np.max(program.weights)
            )
        return self.scale.of_step(program.norms(x))

    def _refine(self, rhs: Array, tolerance: float) -> tuple[Array, float]:
        x, work = self.precondition(rhs, empty_like(rhs)), empty_like(rhs)
        size = previous = self._size(x)
        if size == 0:
            return x, 0.0
        while True:
            self._residual(rhs, x, work)
            if tolerance > 1e-6:
                left, given = (self.scale.of_gradient(self.program.norms(r)) for r in (work, rhs))
                if left <= tolerance * given:
                    return x, left / given if given else 0.0
            correction = self._size(self.precondition(work, work))
            rate = correction / previous
            if not rate < _SLOW:
                return x, correction / size
            add_scaled(x, 1.0, work, out=x)
            if correction * rate <= tolerance * size:
                return x, correction * rate / size
            previous = correction

    def _krylov(self, rhs: Array, tolerance: float) -> tuple[Array, float]:
        """GMRES on the preconditioned system, in scaled unknowns and the weighted norm."""
        program = self.program
        unit = program.zeros()
        local, tail = program.split(unit)
        local[:] = self.scale.rows[: program.size, None] / np.sqrt(program.weights)
        tail[:] = self.scale.rows[program.size :]

        def apply(y: Array) -> Array:
            product = self.multiply(y * unit, empty_like(rhs))
            return self.precondition(product, product) / unit

        right = self.precondition(rhs, empty_like(rhs)) / unit
        if not np.isfinite(right).all():
            return right, np.inf
        steps = int(np.clip(2e8 // rhs.size, 3, _KRYLOV_STEPS))
        y, residual = np.zeros_like(right), right
        for _ in range(2):
            y += _least_residual(apply, residual, steps, max(tolerance, 1e-12) * norm(right))
            residual = right - apply(y)
        return y * unit, float(norm(residual) / norm(right))


def _least_residual(
    apply: Callable[[Array], Array], rhs: Array, steps: int, enough: float
) -> Array:
    """One cycle of GMRES. Importing SciPy's would take longer than most solves that need it."""
    if not enough < (size := norm(rhs)) < np.inf:
        return np.zeros_like(rhs)
    basis, hessenberg, first = (
        [rhs / size],
        np.zeros((steps + 1, steps)),
        size * np.eye(steps + 1)[0],
    )
    factors = np.zeros(0)
    for k in range(steps):
        vector = apply(basis[k])
        for j, other in enumerate(basis):
            hessenberg[j, k] = other @ vector
            vector -= hessenberg[j, k] * other
        hessenberg[k + 1, k] = norm(vector)
        if not np.isfinite(hessenberg).all():
            break
        factors = np.linalg.lstsq(hessenberg[:, : k + 1], first)[0]
        if norm(hessenberg[:, : k + 1] @ factors - first) <= enough or not hessenberg[k + 1, k]:
            break
        basis.append(vector / hessenberg[k + 1, k])
    return sum((factor * vector for factor, vector in zip(factors, basis, strict=False)), 0 * rhs)
