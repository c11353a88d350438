"""Whole-order derivatives of samples, from their divided differences."""

from typing import Any

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.errors import ProblemError
from pyfracvar.operators.grids import EqualSteps, Grid


def require_samples(x: Array, needed: int) -> None:
    if x.shape[-1] < needed:
        raise ProblemError(
            f"this order and scheme need at least {needed} samples, and values has {x.shape[-1]}"
        )


def nodal_derivative(x: Array, grid: Grid, order: int) -> Array:
    """The derivative at each sample of the polynomial through the order + 2 samples around it.

    order! times a divided difference is that derivative at the mean of its times, to second
    order. The polynomial's derivative is the straight line through two such neighbours.
    """
    require_samples(x, order + 2)
    n = x.shape[-1]
    before = (order + 1) // 2
    inner = slice(before, before + n - order - 1)
    if isinstance(grid, EqualSteps):
        values = np.diff(x, order)
        values *= grid.step**-order
        head = np.arange(before) - order / 2
        shares = before - order / 2
        tail = shares + np.arange(1, n - inner.stop + 1)
    else:
        values, widths = x, grid.widths(n - 1)
        spans = widths
        for k in range(1, order + 1):
            values = np.diff(values) * (k / spans)
            spans = spans[:-1] + widths[k:]
        # (t − mean of a window) / (distance to the next mean), summed from steps, as times that
        # are large beside their steps would cancel.
        shares = _share(widths, order, before, np.arange(n - order - 1)) / spans
        head = np.array([_share(widths, order, i, 0) for i in range(before)]) / spans[0]
        last = n - order - 2
        tail = np.array([_share(widths, order, i - last, last) for i in range(inner.stop, n)])
        tail /= spans[-1]
    slopes = np.diff(values)
    result = np.empty(x.shape)
    result[..., : inner.start] = values[..., :1] + head * slopes[..., :1]
    result[..., inner.stop :] = values[..., -2:-1] + tail * slopes[..., -1:]
    slopes *= shares
    np.add(values[..., :-1], slopes, out=result[..., inner])
    return result


def _share(widths: Array, order: int, position: int, start: Any) -> Any:
    """Σ (t[start + position] − t[start + j]) over j = 0 … order."""
    return sum((k + 1 if k < position else k - order) * widths[start + k] for k in range(order + 1))


def taylor_coefficients(x: Array, grid: Grid, order: int, points: int) -> list[Array]:
    """The derivatives 0 … order at the terminal, of the polynomial through the first `points`."""
    require_samples(x, points)
    widths = grid.widths(points - 1)
    times = np.concatenate([[0], np.cumsum(widths)])
    differences = x[..., :points]
    # Newton's form. `product` holds the derivatives at 0 of (t − t_0) … (t − t_(k−1)).
    product = np.eye(order + 1)[0]
    derivatives = differences[..., :1] * product
    for k in range(1, points):
        differences = np.diff(differences) / (times[k:] - times[:-k])
        product = np.arange(order + 1) * np.roll(product, 1) - times[k - 1] * product
        derivatives += differences[..., :1] * product
    return [derivatives[..., k] for k in range(order + 1)]
