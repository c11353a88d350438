"""The schemes, as left operators on real samples with the terminal at index 0 of the last axis.

A derivative scheme takes `caputo` and `known`, the derivatives x′, x″, … at the terminal if the
user gave them. With m the last whole number below the order α, the two kinds differ by

    Riemann–Liouville − Caputo = Σ x⁽ᵏ⁾(a) (t − a)^(k − α) / Γ(k + 1 − α),   k = 0 … m.
"""

import math

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.errors import ProblemError
from pyfracvar.operators.differences import nodal_derivative, require_samples, taylor_coefficients
from pyfracvar.operators.grids import EqualSteps, Grid, reciprocal_gamma

Known = list[Array] | None


def gl(x: Array, grid: Grid, order: float, caputo: bool, known: Known) -> Array:
    """The Grünwald–Letnikov sum h^(−α) Σ w_k x_(i−k). First order."""
    grid = _equal(grid)
    if caputo and order > 1:
        x = _without_taylor_polynomial(x, grid, order, known)
    return grid.history_sum("gl", x, order, caputo)


def shifted_gl(x: Array, grid: Grid, order: float, caputo: bool, known: Known) -> Array:
    """h^(−α) Σ w_k x_(i+1−k) over k ≤ i. The last value has no x_(i+1) and is extrapolated."""
    grid = _equal(grid)
    require_samples(x, 3)
    if caputo:
        x = _without_taylor_polynomial(x, grid, order, known)
    result = np.empty(x.shape)
    result[..., :-1] = grid.history_sum("gl", x[..., 1:], order, False)
    result[..., -1] = 2 * result[..., -2] - result[..., -3]
    return result


def diethelm(x: Array, grid: Grid, order: float, caputo: bool, known: Known) -> Array:
    """The exact derivative of the piecewise linear interpolant. Order 2 − α."""
    if order >= 2:
        raise ProblemError(f"scheme 'diethelm' needs an order below 2, not {order}; use 'l1'")
    require_samples(x, 2)
    result = grid.interpolant(x, order)
    if order == 1:
        result[..., 0] = result[..., 1]
    elif not caputo:
        grid.add_power(result, _sample(x, 0), -order)
        result[..., 0] = _terminal_limit(x, grid, order)
    elif order > 1:
        grid.add_power(result, -_at_terminal(x, grid, order, known)[1], 1 - order)
    return result


def l1(x: Array, grid: Grid, order: float, caputo: bool, known: Known) -> Array:
    """Diethelm's scheme of order α − ⌊α⌋ on differences for x^(⌊α⌋). Order 2 − (α − ⌊α⌋)."""
    if order < 1:
        return diethelm(x, grid, order, caputo, known)
    whole = math.floor(order)
    derivative = nodal_derivative(x, grid, whole)
    if order == whole:
        return derivative
    if known is not None:
        derivative[..., 0] = known[-1]
    result = grid.interpolant(derivative, order - whole)
    if not caputo:
        for k, value in enumerate(_at_terminal(x, grid, order, None)):
            grid.add_power(result, value, k - order)
        result[..., 0] = _terminal_limit(x, grid, order)
    return result


def gl_integral(x: Array, grid: Grid, order: float) -> Array:
    """The Grünwald–Letnikov sum of order −α, which inverts the derivative's. First order."""
    grid = _equal(grid)
    while order > 4:  # in stages, or h^α would underflow and the sums overflow
        x, order = grid.history_sum("gl", x, -4.0, False), order - 4
    return grid.history_sum("gl", x, -order, False)


def trapezoid(x: Array, grid: Grid, order: float) -> Array:
    """The exact integral of the piecewise linear interpolant. Second order."""
    result = grid.interpolant(x, -order)
    grid.add_power(result, _sample(x, 0), order)
    return result


DERIVATIVES = {"l1": l1, "diethelm": diethelm, "gl": gl, "shifted-gl": shifted_gl}
INTEGRALS = {"trapezoid": trapezoid, "gl": gl_integral}


def _sample(x: Array, index: int) -> Array:
    """Of one signal this is a scalar, whose arithmetic is far quicker than a 0-d array's."""
    return x[..., index][()]


def _equal(grid: Grid) -> EqualSteps:
    if not isinstance(grid, EqualSteps):
        raise ProblemError(
            f"Grünwald–Letnikov schemes need equal steps, but {grid.describe()}; "
            "leave scheme out, or pass the step as t if the times are only rounded"
        )
    return grid


def _at_terminal(x: Array, grid: Grid, order: float, known: Known) -> list[Array]:
    """x and its derivatives below the order, at the terminal."""
    highest = math.ceil(order) - 1
    if known is not None or highest == 0:
        return [x[..., 0], *(known or [])]
    return taylor_coefficients(x, grid, highest, highest + 2)


def _without_taylor_polynomial(x: Array, grid: EqualSteps, order: float, known: Known) -> Array:
    value, *derivatives = _at_terminal(x, grid, order, known)
    times, rest = grid.step * np.arange(x.shape[-1]), x - value[..., None]
    for k, derivative in enumerate(derivatives, 1):
        rest -= derivative[..., None] * (times**k / float(math.factorial(k)))
    return rest


def _terminal_limit(x: Array, grid: Grid, order: float) -> Array:
    """The Riemann–Liouville derivative at the terminal: ±inf if a Taylor term makes it so, or 0.

    An estimate of x⁽ᵏ⁾(a) is seldom exactly 0. It counts if one more sample changes it by less
    than half, and x(a) counts unless it is rounding beside the first difference, like sin(π).
    """
    value = _sample(x, 0)
    counts = abs(value) > 1e-8 * abs(_sample(x, 1) - value)
    limit = np.where(counts, value * reciprocal_gamma(1 - order) * np.inf, 0.0)
    for k in range(1, math.ceil(order)):
        rough = taylor_coefficients(x, grid, k, k + 1)[k]
        fine = taylor_coefficients(x, grid, k, min(k + 2, x.shape[-1]))[k]
        counts = (limit == 0) & (abs(fine - rough) < abs(fine) / 2)
        limit = np.where(counts, fine * reciprocal_gamma(k + 1 - order) * np.inf, limit)
    return limit
