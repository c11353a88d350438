"""The coefficients of the expansions, in forms that do not cancel."""

import math
from decimal import Decimal, localcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import binom, gamma, rgamma

from pyfracvar._arrays import Array
from pyfracvar.errors import ProblemError
from pyfracvar.expansions.arguments import order_below_one, real_array
from pyfracvar.operators.arguments import real_number, signed_order, whole_number

MOST_TERMS = 10**6
_LARGEST_STIRLING_ORDER = 50


class MomentCoefficients(NamedTuple):
    """A(α, N), B(α, N), and C(α, p) for p = 2, …, N, so that `C[0]` is C(α, 2).

    Examples
    --------
    >>> from pyfracvar import expansions
    >>> expansions.moment_coefficients(0.5, 4).C.shape
    (3,)
    """

    A: float
    B: float
    C: Array


def binomial(order: float, k: ArrayLike) -> Any:
    """The generalised binomial coefficient Γ(α+1) / (Γ(k+1) Γ(α−k+1)), for real α and k.

    At a whole k it is the polynomial α(α−1)…(α−k+1)/k!, which exists at negative whole α too.

    Parameters
    ----------
    order : float
    k : array_like

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> from pyfracvar import expansions
    >>> expansions.binomial(0.5, [0, 1, 2])
    array([ 1.   ,  0.5  , -0.125])
    """
    order, lower = real_number(order, "order"), real_array(k, "k")
    whole = (lower == np.floor(lower)) & (lower <= MOST_TERMS)
    if order < 0 and order.is_integer() and not whole.all():
        raise ProblemError(f"the binomial coefficient of {order:g} needs whole k to {MOST_TERMS}")
    values = np.where(whole, 0.0, binom(order, lower))
    if (listed := whole & (lower >= 0)).any():
        indices = lower[listed].astype(int)
        j = np.arange(indices.max())
        with np.errstate(over="ignore", invalid="ignore"):
            values[listed] = _products((order - j) / (j + 1))[indices]
    if order.is_integer():
        values = np.where(whole, np.rint(values), values)
    return values[()]


def moment_coefficients(order: float, terms: int) -> MomentCoefficients:
    """The coefficients of the expansion in moments, for 0 < α < 1 and N = terms ≥ 1.

    A = Γ(N+α) / (Γ(1+α) Γ(1−α) Γ(N)),  B = Γ(N+α) / (Γ(α) Γ(2−α) N!),
    C_p = Γ(p−1+α) / (Γ(2−α) Γ(α−1) (p−1)!).

    Parameters
    ----------
    order : float
    terms : int
        N, the index of the last term.

    Returns
    -------
    MomentCoefficients

    Examples
    --------
    >>> from pyfracvar import expansions
    >>> print(round(expansions.moment_coefficients(0.5, 4).B, 4))
    0.3085
    """
    order, terms = order_below_one(order), whole_number(terms, "terms", 1, MOST_TERMS)
    k = np.arange(1, terms)
    # A(α, k) for k = 1, …, N. The others are multiples of these.
    a = np.exp(np.r_[0, np.cumsum(np.log1p(order / k))]) * rgamma(1 - order)
    return MomentCoefficients(
        float(a[-1]), float(a[-1] * order / ((1 - order) * terms)), -a[:-1] * order / k
    )


def integer_coefficients(order: float, terms: int, *, scaled: bool = False) -> Array:
    """C(k, α) = binomial(α, k) / Γ(k+1−α) for k = 0, …, terms: the factors of x⁽ᵏ⁾ (t−a)^(k−α).

    They underflow near k = 175. With `scaled` each is multiplied by k!, and none does.

    Parameters
    ----------
    order : float
    terms : int
        N, the index of the last term.
    scaled : bool
        Whether to multiply by k!.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from pyfracvar import expansions
    >>> expansions.integer_coefficients(0.5, 1).round(6)  # both are 1 / √π
    array([0.56419, 0.56419])
    """
    order, terms = signed_order(order), whole_number(terms, "terms", 0, MOST_TERMS)
    k = np.arange(terms + 1)
    if order >= 0 and order.is_integer():
        values = np.where(k == order, gamma(order + 1), 0.0)
    else:
        values = (-1.0) ** k * order / (order - k) * rgamma(1 - order)
    return values if scaled else values * rgamma(k + 1)


def stirling(order: float, k: ArrayLike, *, scaled: bool = False) -> Any:
    """The Stirling function S(α, k) = (1/k!) Σ_{j=1}^k (−1)^(k−j) binomial(k, j) jᵅ.

    For −50 ≤ α ≤ 50 and whole k ≥ 0. It underflows near k = 175. With `scaled` the result is
    k! S(α, k), which does not.

    Parameters
    ----------
    order : float
    k : array_like of int
    scaled : bool
        Whether to multiply by k!.

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> from pyfracvar import expansions
    >>> expansions.stirling(4, [1, 2, 3, 4]).round(6)  # the numbers of the second kind
    array([1., 7., 6., 1.])
    """
    order, indices = real_number(order, "order"), real_array(k, "k")
    if abs(order) > _LARGEST_STIRLING_ORDER:
        raise ProblemError(f"order must be at most {_LARGEST_STIRLING_ORDER} in size, not {order}")
    if ((indices != np.floor(indices)) | (indices < 0) | (indices > MOST_TERMS)).any():
        raise ProblemError(f"k must be whole numbers from 0 to {MOST_TERMS}")

    # With M the largest of k unit exponential variables, k! S = (−1)^(k−1) E[M^−α] / Γ(1−α) for
    # k > α. That integrand is positive, and the trapezoid rule in ln M converges geometrically.
    step = 1 / 64
    log_m = np.arange(-45, 6.5, step)
    m = np.exp(log_m)
    log_weight = (1 - order) * log_m - m
    log_cdf = np.where(m < 1, np.log(-np.expm1(-m)), np.log1p(-np.exp(-np.maximum(m, 1))))

    def difference(n: int) -> float:
        if n < max(order, 0) + 1:
            return _alternating_sum(order, n)
        mean = n * step * np.exp(log_weight + (n - 1) * log_cdf).sum()
        return float((-1) ** (n - 1) * mean * rgamma(1 - order))

    values = np.array([difference(int(n)) for n in indices.flat]).reshape(indices.shape)
    return (values if scaled else values * rgamma(indices + 1))[()]


def _alternating_sum(order: float, k: int) -> float:
    """k! S(α, k) as it is defined, with digits to spare for what cancels."""
    with localcontext(prec=40 + k):
        powers = ((j, Decimal(j) ** Decimal(order)) for j in range(1, k + 1))
        return float(sum((-1) ** (k - j) * math.comb(k, j) * power for j, power in powers))


def _products(factors: Array) -> Array:
    return np.cumprod(np.r_[1.0, factors], dtype=float)
