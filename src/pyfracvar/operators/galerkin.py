"""The fractional integral of an order 0 < γ ≤ 1, projected on `Cells` by Galerkin's method.

Within a cell it comes from Gauss–Jacobi quadrature. Between cells the kernel is written as

    t^(γ−1) / Γ(γ) = (sin πγ / π) ∫₀^∞ λ^(−γ) exp(−λt) dλ,

and the trapezoid rule in log λ, which converges geometrically, separates the two cells.
"""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import roots_jacobi

from pyfracvar._arrays import Array
from pyfracvar.operators.cells import Cells, basis, gauss, to_nodes

_STEP = 0.27  # the rule's error is about exp(−π² / step)
_SLOWEST = 1e-16  # on the unit interval, slower exponentials are all the constant 1
_LARGE = 64.0


def _exponential_rule(order: float, smallest: float) -> tuple[Array, Array]:
    """Rates and weights that hold for cells no narrower than `smallest`."""
    if order == 1:
        return np.zeros(1), np.ones(1)
    # The terms of two cells that touch fall off like λ^(−1−γ).
    fastest = 1e17 ** (1 / (1 + order)) / smallest
    rates = _SLOWEST * np.exp(_STEP * np.arange(math.log(fastest / _SLOWEST) / _STEP))
    weights = math.sin(math.pi * min(order, 1 - order)) / math.pi * _STEP * rates ** (1 - order)
    slower = weights[0] / math.expm1((1 - order) * _STEP)
    return np.append(0.0, rates), np.append(slower, weights)


def _moments(z: Array, count: int) -> Array:
    """∫₀¹ exp(−zx) basis(x) dx, along a last axis."""
    moments = np.zeros((*z.shape, count))
    moments[z < _SLOWEST, 0] = 1.0
    small, large = (z >= _SLOWEST) & (z < _LARGE), z >= _LARGE
    nodes, weights = gauss(36 + count // 2)
    moments[small] = np.exp(-z[small, None] * nodes) @ (weights[:, None] * basis(nodes, count))
    # For large z the integral may run to infinity, and is a polynomial in 1/z. Its terms past the
    # first are left at 1e-17 of it, where they would only underflow.
    series = [
        [(-1) ** (a + j) * math.comb(a, j) * math.perm(a + j, j) for a in range(count)]
        for j in range(count)
    ]
    powers = np.vander(1 / np.minimum(z[large], 1e18), count, increasing=True)
    moments[large] = powers @ (np.array(series, float) * np.sqrt(2 * np.arange(count) + 1))
    moments[large] /= z[large, None]
    return moments


def _decay(gaps: Array, rates: Array) -> Array:
    exponents = np.minimum(gaps[:, None] * rates, 100.0)
    return np.where(exponents < 100, np.exp(-exponents), 0.0)


def _jacobi(count: int, left: float, right: float) -> tuple[Array, Array]:
    """The Gauss rule on [0, 1] for the weight x^left (1 − x)^right."""
    with np.errstate(invalid="ignore"):  # SciPy evaluates a branch that it does not use
        nodes, weights = roots_jacobi(count, right, left)
    return (nodes + 1) / 2, weights / 2 ** (left + right + 1)


@lru_cache(maxsize=64)
def _unit_cell(order: float, count: int) -> tuple[Array, Array]:
    """On [0, 1], at √weight × nodal values: the projected integral, and its value at 1."""
    inner, inner_weights = _jacobi(count, 0.0, order - 1)
    outer, outer_weights = _jacobi(count, order, 0.0)
    inner_weights = inner_weights / math.gamma(order)
    # I^γ φ (t) = t^γ ∫₀¹ (1 − r)^(γ−1) φ(tr) dr / Γ(γ)
    integrals = np.einsum("j,ijb->ib", inner_weights, basis(np.outer(outer, inner), count))
    block = (outer_weights[:, None] * basis(outer, count)).T @ integrals
    nodal = to_nodes(count)
    return nodal @ block @ nodal.T, nodal @ (inner_weights @ basis(inner, count))


class GalerkinIntegral:
    """The left integral on nodal values. Its transpose, in the weighted inner product, is the
    projection of the right integral."""

    def __init__(self, cells: Cells, order: float) -> None:
        self.cells, self.order = cells, order
        self._root = np.sqrt(cells.weights)
        self._rates, self._weights = _exponential_rule(order, cells.widths.min())
        moments = _moments(np.outer(cells.widths, self._rates), cells.points)
        # By cell, node and rate: the moments of exponentials that decay from the cell's start.
        self._entering = np.sqrt(cells.widths)[:, None, None] * (
            to_nodes(cells.points) @ moments.transpose(0, 2, 1)
        )
        self._leaving = self._entering[:, ::-1]

    @cached_property
    def matrix(self) -> Array:
        """Block lower triangular, and acting on √weight × values."""
        widths, points = self.cells.widths, self.cells.points
        matrix = np.zeros((self.cells.nodes,) * 2)
        gaps = np.zeros(widths.size)
        for k, width in enumerate(widths):
            start, rows = k * points, slice(k * points, (k + 1) * points)
            matrix[rows, rows] = width**self.order * _unit_cell(self.order, points)[0]
            if k:
                arriving = self._leaving[:k] * _decay(gaps[:k], self._rates)[:, None, :]
                matrix[rows, :start] = (self._entering[k] * self._weights) @ arriving.reshape(
                    start, -1
                ).T
                gaps[:k] += width
        return matrix

    def apply(self, values: Array, *, transposed: bool = False) -> Array:
        return (values * self._root) @ (self.matrix if transposed else self.matrix.T) / self._root

    def end_kernel(self, forward: bool = True) -> Array:
        """The κ for which Σ weight · κ · values is the left integral at 1, or the right one at 0."""
        cells, last = self.cells, -1 if forward else 0
        moments, gaps = (self._leaving, cells.after) if forward else (self._entering, cells.before)
        kernel = np.einsum("kim,km->ki", moments, _decay(gaps, self._rates) * self._weights)
        own = cells.widths[last] ** (self.order - 0.5) * _unit_cell(self.order, cells.points)[1]
        kernel[last] = own if forward else own[::-1]
        return kernel.ravel() / self._root
