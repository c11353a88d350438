"""Fractional derivatives and integrals of sampled signals."""

# Annotations stay unevaluated: those of `run` would cost more on each call than a short sum does.
from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyfracvar._arrays import Array
from pyfracvar.errors import ProblemError
from pyfracvar.operators.arguments import (
    check_choice,
    real_number,
    snapped_order,
    whole_number,
)
from pyfracvar.operators.grids import Grid, UnequalSteps, make_grid
from pyfracvar.operators.rounding import check_steps, warn_of_rounding
from pyfracvar.operators.samples import as_numbers, check_finite
from pyfracvar.operators.schemes import DERIVATIVES, INTEGRALS, Known

_KINDS = (
    "riemann-liouville",
    "caputo",
    "hadamard",
    "caputo-fabrizio",
    "atangana-baleanu",
    "distributed",
    "general",
)


def derivative(
    values: ArrayLike,
    t: ArrayLike,
    order: Any,
    *,
    kind: str = "riemann-liouville",
    side: str = "left",
    scheme: str | None = None,
    axis: int | None = None,
    terminal_derivatives: ArrayLike | None = None,
    clock: Any = None,
    tempering: float = 0.0,
    weight: Any = 1.0,
) -> NDArray[Any]:
    """The fractional derivative of a signal at each of its samples, in linear time.

    Parameters
    ----------
    values : array_like
        Real or complex samples. Other axes than `axis` are a batch.
    t : array_like or float
        The increasing sample times, or their step.
    order : float
        α, above 0 and up to 150. For "caputo" it may be a function of time, or have a value for
        each sample.
    kind : str
        "riemann-liouville", "caputo", "hadamard", "caputo-fabrizio" or "atangana-baleanu";
        "distributed", with a range as the order; or "general", with the symbol Φ(s) as that.
    side : {"left", "right"}
        The terminal is the first sample, or the last.
    scheme : str, optional
        With the power of the step in its error on a smooth signal: "l1" (2 − α + ⌊α⌋), the default;
        "diethelm" (2 − α), for α < 2; "gl" and "shifted-gl" (1), the Grünwald–Letnikov sums, which
        need equal steps.
    axis : int, optional
        The axis along which time runs; the last by default.
    terminal_derivatives : array_like, optional
        For Caputo with α > 1, the derivatives x′, x″, … of orders below α at the terminal. They are
        estimated from the samples otherwise.
    clock : callable or array_like, optional
        An increasing function of time in which the operator is taken, or its values.
    tempering : float
        λ, for exp(−λt) Dᵅ(exp(λt) x) with α < 1.
    weight : callable or float
        The function of the order for "distributed", or the normalization of the two kinds before
        it.

    Returns
    -------
    ndarray
        Of the input's shape. At the terminal, "l1" and "diethelm" give the limit, which for
        Riemann–Liouville and Hadamard is ±inf unless the signal starts from rest.

    Warns
    -----
    RuntimeWarning
        If the steps are so short for the order that rounding swamps the result.

    Examples
    --------
    The half derivative of t is 2 √(t/π):

    >>> import pyfracvar as fv
    >>> fv.derivative([0, 0.5, 1], 0.5, order=0.5).round(6)
    array([0.      , 0.797885, 1.128379])
    """
    check_choice(kind, "kind", _KINDS)
    axis = _default_axis(values) if axis is None else axis
    if type(order) is not float or kind in _KINDS[3:] or clock is not None or tempering != 0:
        options = {"kind": kind, "side": side, "scheme": scheme, "axis": axis}
        plain = partial(derivative, **options, terminal_derivatives=terminal_derivatives)  # type: ignore[arg-type]
        found = _other(plain, 1, values, t, order, clock, tempering, weight)
        if found is not None:
            return found
    order = _positive_order(order, "integral")
    scheme = "l1" if scheme is None else scheme
    check_choice(scheme, "the scheme of a derivative", DERIVATIVES)
    method, caputo = DERIVATIVES[scheme], kind == "caputo"
    known = None
    if terminal_derivatives is not None:
        known = _terminal_derivatives(terminal_derivatives, order, caputo, side)
    return _apply(
        lambda x, grid, given: method(x, grid, order, caputo, given),
        values, t, order, kind, side, scheme, axis, known,
    )  # fmt: skip


def integral(
    values: ArrayLike,
    t: ArrayLike,
    order: Any,
    *,
    kind: str = "riemann-liouville",
    side: str = "left",
    scheme: str | None = None,
    axis: int | None = None,
    clock: Any = None,
    tempering: float = 0.0,
) -> NDArray[Any]:
    """The fractional integral of a signal at each of its samples, in linear time.

    Parameters
    ----------
    values : array_like
        Real or complex samples. Other axes than `axis` are a batch.
    t : array_like or float
        The increasing sample times, or their step.
    order : float
        α, above 0 and up to 150; or a function of time, or a value for each sample.
    kind : {"riemann-liouville", "hadamard"}
    side : {"left", "right"}
        The terminal is the first sample, or the last.
    scheme : {"trapezoid", "gl"}, optional
        "trapezoid", the default, integrates the piecewise linear interpolant exactly and is of
        second order. "gl" is of first order, needs equal steps, and inverts the "gl" derivative.
    axis : int, optional
        The axis along which time runs; the last by default.
    clock : callable or array_like, optional
        An increasing function of time in which the operator is taken, or its values.
    tempering : float
        λ, for exp(−λt) Iᵅ(exp(λt) x).

    Returns
    -------
    ndarray
        Of the input's shape.

    Examples
    --------
    The half integral of 1 is 2 √(t/π):

    >>> import pyfracvar as fv
    >>> fv.integral([1, 1, 1], [0, 0.5, 1], order=0.5).round(6)
    array([0.      , 0.797885, 1.128379])
    """
    check_choice(kind, "the kind of an integral", ("riemann-liouville", "hadamard"))
    axis = _default_axis(values) if axis is None else axis
    if type(order) is not float or clock is not None or tempering != 0:
        plain = partial(integral, kind=kind, side=side, scheme=scheme, axis=axis)
        if (found := _other(plain, -1, values, t, order, clock, tempering, 1.0)) is not None:
            return found
    order = _positive_order(order, "derivative")
    scheme = "trapezoid" if scheme is None else scheme
    check_choice(scheme, "the scheme of an integral", INTEGRALS)
    method = INTEGRALS[scheme]
    return _apply(
        lambda x, grid, _: method(x, grid, order), values, t, -order, kind, side, scheme, axis, None
    )


def _default_axis(values: Any) -> int:
    if type(values) is not np.ndarray and hasattr(values, "columns"):
        warnings.warn(
            "time runs along each row of this table by default; pass axis=0 if it runs down the "
            "rows, and otherwise axis=1",
            stacklevel=3,
        )
    return -1


def _other(
    plain: partial[Any],
    sign: int,
    values: Any,
    t: Any,
    order: Any,
    clock: Any,
    tempering: Any,
    weight: Any,
) -> NDArray[Any] | None:
    """What the `plain` operator, a derivative if `sign` is 1, does not do; None if it does all."""
    kind, side, scheme, axis = (plain.keywords[name] for name in ("kind", "side", "scheme", "axis"))
    rate, varies = real_number(tempering, "tempering"), callable(order) or np.ndim(order) > 0
    if not (varies or rate or clock is not None or kind in _KINDS[3:]):
        return None
    from pyfracvar.operators import other_kernels

    if not (shape := as_numbers(values, "values").shape):
        raise ProblemError("values must be an array of samples, not a single number")
    axis = whole_number(axis, "axis", -len(shape), len(shape) - 1) % len(shape)
    if varies and kind not in _KINDS[3:]:
        if rate or kind != ("caputo" if sign > 0 else "riemann-liouville"):
            raise ProblemError(
                "order must be one real number, unless this is kind='caputo' or a plain integral, "
                "with no tempering"
            )
        orders = other_kernels.at_samples(order, t, shape[axis], "order")
        along = (-1, *[1] * (len(shape) - axis - 1))
        return other_kernels.blended(partial(plain, values, t, clock=clock), orders, along)
    if clock is not None:
        t = other_kernels.at_samples(clock, t, shape[axis], "clock")
        if kind == "hadamard" or not (np.diff(t) > 0).all():
            raise ProblemError("the clock must increase, and does not go with kind='hadamard'")
    if not rate and kind not in _KINDS[3:]:
        return plain(values, t, order)
    if scheme not in (None, "l1", "trapezoid") or (rate and kind not in _KINDS[:2]):
        raise ProblemError(
            f"this operator has only the default scheme, and kind={kind!r} no tempering"
        )
    if rate:
        order = sign * _positive_order(order, "integral" if sign > 0 else "derivative")
        method = other_kernels.tempered(order, rate, kind == "caputo")
    else:
        method = other_kernels.with_symbol(
            other_kernels.symbol_of(kind, order, weight), f"kind={kind!r}"
        )
    return _apply(method, values, t, 0.0, kind, side, "l1", axis, None)


def _positive_order(value: Any, opposite: str) -> float:
    order = snapped_order(value)
    if order <= 0:
        remedy = f"; use fv.{opposite} with order {-order}" if order else ""
        raise ProblemError(f"order must be above 0, not {order}{remedy}")
    return order


def _terminal_derivatives(given: Any, order: float, caputo: bool, side: str) -> NDArray[Any]:
    """The derivatives along the first axis, taken in the direction away from the terminal."""
    if not caputo:
        raise ProblemError("terminal_derivatives belongs to kind='caputo'; leave it out")
    known = np.atleast_1d(as_numbers(given, "terminal_derivatives"))
    check_finite(known, "terminal_derivatives")
    if len(known) != math.ceil(order) - 1:
        raise ProblemError(
            f"order {order} takes {math.ceil(order) - 1} terminal_derivatives, from x′ on, "
            f"not {len(known)}"
        )
    sign = -1.0 if side == "right" else 1.0
    return (known.T * sign ** np.arange(1, len(known) + 1)).T


@np.errstate(all="ignore")
def _apply(
    method: Callable[[Array, Grid, Known], Array],
    values: Any,
    t: Any,
    order: float,
    kind: str,
    side: str,
    scheme: str,
    axis: int,
    known: NDArray[Any] | None,
) -> NDArray[Any]:
    """Runs a scheme with time on the last axis, from the terminal on, and on real numbers.

    `order` is negative for an integral.
    """
    check_choice(side, "side", ("left", "right"))
    x = samples = as_numbers(values, "values")
    if x.ndim == 0:
        raise ProblemError("values must be an array of samples, not a single number")
    moved = type(axis) is not int or axis != -1
    if moved:
        axis = whole_number(axis, "axis", -x.ndim, x.ndim - 1)
        x = np.moveaxis(x, axis, -1)
    if x.shape[-1] == 0:
        raise ProblemError("values has no samples along its axis")
    backward = side == "right"
    grid = make_grid(t, x.shape[-1], kind == "hadamard", backward, scheme in ("gl", "shifted-gl"))
    # A sample that is not finite spoils the last value, unless the scheme forgets or skips it.
    if scheme == "shifted-gl" or (order % 1 < 1e-50 if order > 0 else order > -1e-15):
        check_finite(samples, "values")

    def run(part: NDArray[Any], given: NDArray[Any] | None) -> Array:
        part = np.asarray(part, float)
        try:
            result = method(part[..., ::-1] if backward else part, grid, _per_signal(given, part))
            last = result[..., -1]
            finite = math.isfinite(last) if last.ndim == 0 else np.isfinite(last).all()
        except OverflowError:
            finite = False
        if not finite:
            check_finite(samples.astype(complex if x.dtype.kind == "c" else float), "values")
            raise ProblemError("the result overflows; rescale the values or the times")
        return result[..., ::-1] if backward else result

    if x.dtype.kind == "c" or (known is not None and known.dtype.kind == "c"):
        result: NDArray[Any] = np.empty(x.shape, complex)
        result.real = run(x.real, None if known is None else known.real)
        result.imag = run(x.imag, None if known is None else known.imag)
    else:
        result = np.ascontiguousarray(run(x, known))
    if order >= 1:
        warn_of_rounding(x, result, grid, order)
    if order > 0.5 and isinstance(grid, UnequalSteps):
        check_steps(x, result, t, order)
    return np.moveaxis(result, -1, axis) if moved else result


def _per_signal(known: Array | None, x: Array) -> Known:
    if known is None:
        return None
    try:
        return [np.broadcast_to(value, x.shape[:-1]) for value in known]
    except ValueError:
        raise ProblemError(
            f"each of terminal_derivatives must be a number or have the batch's shape "
            f"{x.shape[:-1]}, not {known.shape[1:]}"
        ) from None
