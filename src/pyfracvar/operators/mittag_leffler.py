"""The Mittag-Leffler function."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyfracvar.errors import ProblemError
from pyfracvar.operators.arguments import real_number

_LEAST_ALPHA, _LARGEST_ALPHA = 1e-3, 100.0
_LARGEST_BETA = 50.0


def mittag_leffler(z: ArrayLike, alpha: float, beta: float = 1) -> Any:
    """E_{α,β}(z) = Σ zᵏ / Γ(αk + β), for 0.001 ≤ α ≤ 100 and |β| ≤ 50.

    The result has the shape of `z`, and is real where `z` has a real type. A real value past the
    largest float is `inf`.
    """
    alpha, beta = real_number(alpha, "alpha"), real_number(beta, "beta")
    if not _LEAST_ALPHA <= alpha <= _LARGEST_ALPHA:
        raise ProblemError(
            f"alpha must be a number from {_LEAST_ALPHA} to {_LARGEST_ALPHA:g}, not {alpha!r}"
        )
    if abs(beta) > _LARGEST_BETA:
        raise ProblemError(
            f"beta must be a number from {-_LARGEST_BETA:g} to {_LARGEST_BETA:g}, not {beta!r}"
        )
    given = np.asarray(z)
    if given.dtype.kind not in "biufc":
        raise ProblemError(f"z must hold real or complex numbers, not {given.dtype}")
    points = given.astype(complex if given.dtype.kind == "c" else float).ravel()

    values = np.full_like(points, np.nan)
    near = np.abs(points) <= (max(beta, 0) + 2) ** alpha
    far = np.isfinite(points) & ~near
    with np.errstate(all="ignore"):
        if near.any():
            values[near] = _power_series(points[near], alpha, beta)
        if far.any():
            result = _far_from_zero(points[far].astype(complex), alpha, beta)
            values[far] = result if given.dtype.kind == "c" else result.real
    if given.dtype.kind != "c":
        values[(points > 0) & ~np.isfinite(values)] = np.inf
        if alpha < 2:
            values[points == -np.inf] = 0
    return values.reshape(given.shape)[()]


def _power_series(z: NDArray[Any], alpha: float, beta: float) -> NDArray[Any]:
    """For |z|^(1/α) ≤ β + 2, where the terms hardly grow, so that little cancels."""
    from scipy.special import rgamma

    terms = math.ceil((30 + max(-beta, 0) + 10 * math.sqrt(max(beta, 0))) / alpha) + 2
    return np.polynomial.polynomial.polyval(z, rgamma(alpha * np.arange(terms) + beta))


def _far_from_zero(z: NDArray[Any], alpha: float, beta: float) -> NDArray[Any]:
    """Garrappa's contour integral, from pymittagleffler, with its weak cases taken out."""
    from pymittagleffler import mittag_leffler as contour_integral
    from scipy.special import rgamma

    # The integral's error is absolute and the function falls like 1/Γ(β). So start from a small β
    # and climb by E_{α,β+α} = (E_{α,β} − 1/Γ(β)) / z, which is stable this far from 0.
    steps = max(math.ceil((beta - 3) / alpha), 0) if alpha <= 3 else int(max(beta, 0) // alpha)
    beta -= steps * alpha
    if alpha == 1 and beta <= 1 and beta.is_integer():
        values = z ** (1 - beta) * np.exp(z)
    elif alpha == 3 and beta == 1:
        # pymittagleffler 0.3 returns three times this value.
        roots = np.multiply.outer(z ** (1 / 3), np.exp(2j * np.pi * np.arange(3) / 3))
        values = np.exp(roots).mean(axis=-1)
    else:
        values = np.asarray(contour_integral(z, alpha, beta))
    for step in range(steps):
        values = (values - rgamma(beta + step * alpha)) / z
    return values
