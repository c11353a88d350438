"""The operators on samples that are no plain power: exact on the polygon through the samples."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from pyfracvar._arrays import Array
from pyfracvar.errors import ProblemError
from pyfracvar.operators.arguments import real_number, snapped_order
from pyfracvar.operators.grids import Grid
from pyfracvar.operators.kernels.mixture import applied_to_polygon
from pyfracvar.operators.kernels.symbols import check_mixture, over_orders
from pyfracvar.operators.samples import as_numbers, check_finite

Symbol = Callable[[np.ndarray], np.ndarray]
Scheme = Callable[[Array, Grid, Any], Array]


def as_callable(given: Any) -> Callable[[Any], Any]:
    """Of a function of arrays, a sympy.Lambda or a number."""
    if hasattr(given, "variables") and hasattr(given, "expr"):
        from sympy import Dummy

        from pyfracvar._printer import of_one_variable

        return of_one_variable(own := Dummy(), given(own))
    if callable(given):
        return given
    number = real_number(given, "a weight that is no function")
    return lambda _: number


def symbol_of(kind: str, order: Any, weight: Any) -> Symbol:
    if kind == "general":
        if not callable(order):
            raise ProblemError("kind='general' takes the symbol, a function of s, as its order")
        return as_callable(order)
    if kind == "distributed":
        if np.shape(order) != (2,) or not 0 <= order[0] < order[1] <= 1:
            raise ProblemError(
                "kind='distributed' takes a range (lower, upper) in [0, 1] as its order"
            )
        return lambda s: over_orders(as_callable(weight), order[0], order[1], s)
    alpha, size = snapped_order(order), real_number(weight, "weight")
    if not 0 < alpha <= 1:
        raise ProblemError(f"kind={kind!r} takes an order above 0 and at most 1, not {alpha:.15g}")
    power = 1 if kind == "caputo-fabrizio" else alpha
    return lambda s: size * s**power / ((1 - alpha) * s**power + alpha)


def _of_changes(symbol: Symbol, x: Array, grid: Grid) -> Array:
    """The operator with that symbol, on x − x[0]."""
    found = np.zeros(x.shape)
    if x.shape[-1] > 1:
        widths = np.broadcast_to(grid.widths(x.shape[-1] - 1), x.shape[-1] - 1)
        shares = widths / (length := widths.sum())
        found[..., 1:] = applied_to_polygon(
            lambda s: symbol(s / length) / s, shares, np.diff(x) / shares
        )
    return found


def with_symbol(symbol: Symbol, name: str) -> Scheme:
    def scheme(x: Array, grid: Grid, _: Any) -> Array:
        check_mixture(symbol, name, 1.0)
        return _of_changes(symbol, x, grid)

    return scheme


def tempered(order: float, rate: float, caputo: bool) -> Scheme:
    """A negative order is that of an integral."""
    if not (abs(order) < 1 or order == -1) or rate < 0:
        raise ProblemError(
            "tempering must not be negative, and takes an order below 1; for a higher one, apply "
            "the operator to exp(tempering · t) · values"
        )

    def scheme(x: Array, grid: Grid, _: Any) -> Array:
        from scipy.special import gammainc

        since = np.append(
            0.0, np.cumsum(np.broadcast_to(grid.widths(x.shape[-1] - 1), x.shape[-1] - 1))
        )
        of_one = rate**order * gammainc(-order if order < 0 else 1 - order, rate * since)
        found = _of_changes(lambda s: (s + rate) ** order, x, grid) + x[..., :1] * of_one
        if order > 0 and not caputo:
            pole = np.exp(-rate * since) * since**-order / math.gamma(1 - order)
            found += np.where(x[..., :1], x[..., :1] * pole, 0.0)
        return found

    return scheme


def at_samples(given: Any, t: Any, count: int, name: str) -> Array:
    """A function of time, or its value at each sample."""
    if callable(given):
        times = (
            np.arange(count) * real_number(t, "the step t")
            if np.ndim(t) == 0
            else as_numbers(t, "t")
        )
        given = np.broadcast_to(as_callable(given)(times), times.shape)
    values = as_numbers(given, name)
    check_finite(values, name)
    if values.shape != (count,) or values.dtype.kind == "c":
        raise ProblemError(f"{name} must have one real number for each of the {count} samples")
    return values.astype(float)


def blended(constant: Callable[[float], Any], orders: Array, shape: tuple[int, ...]) -> Any:
    """The operator at each sample's own order, from a Chebyshev series of `constant` ones. The
    result's `shape` broadcasts the orders along time."""
    low, high = orders.min(), orders.max()
    if not (high > 0 and low >= math.ceil(high) - 1):
        raise ProblemError(
            f"the order leaves its range: it goes from {low:.15g} to {high:.15g}, and must "
            "stay between two whole numbers, from 0 on"
        )
    if low == high:
        return constant(low)
    nodes = chebyshev.chebpts1(10 + math.ceil(1.5 * (high - low) * math.log(20 * orders.size)))
    places = ((2 * orders - low - high) / (high - low)).reshape(shape)
    series = np.linalg.inv(chebyshev.chebvander(nodes, nodes.size - 1)).T
    terms = zip(low + (high - low) * (nodes + 1) / 2, series, strict=True)
    return sum(constant(order) * chebyshev.chebval(places, own) for order, own in terms)
