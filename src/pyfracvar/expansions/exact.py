"""Fractional derivatives that are known in closed form. A negative order gives the integral."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import poch, rgamma

from pyfracvar._arrays import Array
from pyfracvar.errors import ProblemError
from pyfracvar.expansions.arguments import Axis
from pyfracvar.operators.arguments import real_number, snapped_order
from pyfracvar.operators.mittag_leffler import mittag_leffler


def power_derivative(
    exponent: float,
    t: ArrayLike,
    order: float,
    *,
    kind: str = "riemann-liouville",
    side: str = "left",
    terminal: float | None = None,
) -> Any:
    """Dᵅ s^ν = Γ(ν+1)/Γ(ν+1−α) s^(ν−α), for ν = exponent > −1.

    Here s is the distance from the terminal: t − a, b − t, or for Hadamard ln(t/a), ln(b/t).

    Parameters
    ----------
    exponent : float
    t : array_like
    order : float
    kind : {"riemann-liouville", "caputo", "hadamard"}
    side : {"left", "right"}
    terminal : float, optional
        a on the left, by default 0, or 1 for Hadamard; b on the right.

    Returns
    -------
    float or ndarray
        Of the shape of `t`.

    Examples
    --------
    >>> from pyfracvar import expansions
    >>> print(expansions.power_derivative(1, 1.0, 0.5).round(6))  # 2 / √π
    1.128379
    """
    exponent, order = real_number(exponent, "exponent"), snapped_order(order)
    s = Axis.of(kind, side, terminal).distance(t)
    if exponent <= -1:
        raise ProblemError(f"the exponent must be above −1 for an integrable power, not {exponent}")
    factor = poch(exponent + 1 - order, order)
    if kind == "caputo" and order > 0 and exponent <= math.ceil(order) - 1:
        if not exponent.is_integer():
            raise ProblemError(
                f"the power {exponent} has no Caputo derivative of order {order}: the exponent "
                f"must be whole or above {math.ceil(order) - 1}"
            )
        factor = 0.0
    return scaled_power(factor, s, exponent - order)


def exponential_derivative(
    rate: float,
    t: ArrayLike,
    order: float,
    *,
    kind: str = "riemann-liouville",
    side: str = "left",
    terminal: float | None = None,
) -> Any:
    """The Riemann–Liouville or Caputo derivative of exp(λt), for λ = rate.

    From the terminal 0 the first is t^(−α) E_{1,1−α}(λt).

    Parameters
    ----------
    rate : float
    t : array_like
    order : float
    kind : {"riemann-liouville", "caputo"}
    side : {"left", "right"}
    terminal : float, optional
        a on the left, by default 0; b on the right.

    Returns
    -------
    float or ndarray
        Of the shape of `t`.

    Examples
    --------
    >>> from pyfracvar import expansions
    >>> print(expansions.exponential_derivative(1, 1.0, 0.5, kind="caputo").round(6))  # e erf 1
    2.290698
    """
    if kind == "hadamard":
        raise ProblemError(
            "exp has no Hadamard derivative in closed form; hadamard_power_derivative gives that "
            "of a power of t, and moment_expansion that of any function"
        )
    rate, axis = real_number(rate, "rate"), Axis.of(kind, side, terminal)
    skipped = kind == "caputo"
    return np.exp(rate * axis.terminal) * _of_exponential(rate, t, order, axis, skipped)


def hadamard_power_derivative(
    exponent: float,
    t: ArrayLike,
    order: float,
    *,
    side: str = "left",
    terminal: float | None = None,
) -> Any:
    """The Hadamard derivative of t^ν, for ν = exponent. From the terminal 0 it is νᵅ t^ν.

    Parameters
    ----------
    exponent : float
    t : array_like
    order : float
    side : {"left", "right"}
    terminal : float, optional
        a on the left, by default 1; b on the right.

    Returns
    -------
    float or ndarray
        Of the shape of `t`.

    Examples
    --------
    >>> from pyfracvar import expansions
    >>> print(expansions.hadamard_power_derivative(4, 1.0, 0.5, terminal=0).round(6))
    2.0
    """
    exponent = real_number(exponent, "exponent")
    if terminal == 0 and side == "left":
        if exponent <= 0:
            raise ProblemError(f"from the terminal 0 the exponent must be above 0, not {exponent}")
        s = Axis(0.0, 1, logarithmic=False).distance(t)
        return scaled_power(exponent ** snapped_order(order), s, exponent)
    axis = Axis.of("hadamard", side, terminal)
    return axis.terminal**exponent * _of_exponential(exponent, t, order, axis, caputo=False)


def scaled_power(factor: Any, s: Array, exponent: float) -> Any:
    """factor · s^exponent with its limit at s = 0, which is 0 where the factor is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(factor == 0, 0.0, factor * s**exponent)[()]


def _of_exponential(rate: float, t: ArrayLike, order: float, axis: Axis, caputo: bool) -> Any:
    """The derivative of exp(±rate · s), whose first Taylor terms Caputo's leaves out."""
    order, s, rate = snapped_order(order), axis.distance(t), axis.sign * rate
    whole = order >= 0 and order.is_integer()
    first = max(math.ceil(order), 0) if caputo or whole else 0
    beta = first + 1 - order
    series = mittag_leffler(rate * s, 1, beta) if rate else rgamma(beta)
    return scaled_power(rate**first * series, s, first - order)
