"""The expansions, evaluated for a given function."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import rgamma

from pyfracvar._arrays import Array, require_memory
from pyfracvar.errors import ProblemError
from pyfracvar.expansions.arguments import Axis
from pyfracvar.expansions.coefficients import integer_coefficients, moment_coefficients, stirling
from pyfracvar.expansions.exact import scaled_power
from pyfracvar.expansions.functions import Function
from pyfracvar.operators.arguments import snapped_order, whole_number

MOST_DERIVATIVES = 150
MOST_MOMENTS = 20_000


def integer_expansion(
    function: Any,
    t: ArrayLike,
    order: float,
    terms: int,
    *,
    kind: str = "riemann-liouville",
    side: str = "left",
    terminal: float | None = None,
) -> Any:
    """A fractional derivative at the times `t`, from the integer derivatives 0, …, terms there.

        Dᵅx(t) ≈ Σ_k binomial(α, k) (t−a)^(k−α) x⁽ᵏ⁾(t) / Γ(k+1−α)

    It converges if x is analytic in the disc about t that reaches the terminal. Any real order
    serves, and a negative one gives the integral.

    Parameters
    ----------
    function : SymPy expression, callable or list of callables
        A list holds the function and its first derivatives.
    t : array_like
    order : float
    terms : int
        N, the index of the last term.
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
    >>> from pyfracvar import expansions, t
    >>> print(expansions.integer_expansion(t**2, 1.0, 0.5, terms=2).round(6))  # 2 / Γ(2.5)
    1.504506
    """
    order, terms = snapped_order(order), whole_number(terms, "terms", 0, MOST_DERIVATIVES)
    x = Function(function, Axis.of(kind, side, terminal))
    s = x.axis.distance(t)
    coefficients = integer_coefficients(order, terms)
    inside = s > 0
    values = np.empty(s.shape)
    rows = _finite(x, s[inside], x.derivatives(s[inside], terms))
    values[inside] = sum(
        coefficients[k] * s[inside] ** (k - order) * rows[k] for k in range(terms + 1)
    )

    whole = max(math.ceil(order), 0)
    if whole and (kind == "caputo" or not inside.all()):
        start = _at_terminal(x, s, math.floor(order) if not inside.all() else whole - 1)
        powers = [start[k] * rgamma(k + 1 - order) for k in range(len(start))]
        if kind == "caputo":
            values[inside] -= sum(powers[k] * s[inside] ** (k - order) for k in range(whole))
            powers[:whole] = [0.0] * whole
        leading = next((k for k, power in enumerate(powers) if power), 0)
        values[~inside] = scaled_power(powers[leading], np.array(0.0), leading - order)
    else:
        values[~inside] = x(s[~inside]) if order == 0 else 0
    return values[()]


def moments(
    function: Any,
    t: ArrayLike,
    terms: int,
    *,
    kind: str = "riemann-liouville",
    side: str = "left",
    terminal: float | None = None,
) -> Array:
    """V_p(t) = (1−p) ∫ₐᵗ (τ−a)^(p−2) x(τ) dτ for p = 2, …, terms along a new first axis.

    On the right they are the W_p. Hadamard's have ln(τ/a) for τ − a and dτ/τ for dτ.

    Parameters
    ----------
    function : SymPy expression, callable or list of callables
        A list holds the function and its first derivatives.
    t : array_like
    terms : int
        N, the index of the last term.
    kind : {"riemann-liouville", "caputo", "hadamard"}
    side : {"left", "right"}
    terminal : float, optional
        a on the left, by default 0, or 1 for Hadamard; b on the right.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from pyfracvar import expansions, t
    >>> expansions.moments(t, 1.0, terms=3).round(6)
    array([-0.5     , -0.666667])
    """
    x = Function(function, Axis.of(kind, side, terminal))
    s = x.axis.distance(t)
    means = _means(x, s, whole_number(terms, "terms", 1, MOST_MOMENTS))
    return -np.moveaxis(np.power.outer(s, np.arange(1, terms)), -1, 0) * means


def moment_expansion(
    function: Any,
    t: ArrayLike,
    order: float,
    terms: int,
    *,
    kind: str = "riemann-liouville",
    side: str = "left",
    terminal: float | None = None,
    simplified: bool = False,
) -> Any:
    """A derivative of order 0 < α < 1 at the times `t`, from x, ẋ and the moments 2, …, terms.

        Dᵅx(t) ≈ A (t−a)^(−α) x + B (t−a)^(1−α) ẋ − Σ_p C_p (t−a)^(1−p−α) V_p

    `simplified` leaves out the term in B, and with it the need for ẋ. At the terminal the value is
    the limit for a function with a bounded derivative: infinite for Riemann–Liouville and Hadamard
    where x is not 0, and otherwise 0.

    Parameters
    ----------
    function : SymPy expression, callable or list of callables
        A list holds the function and its first derivatives.
    t : array_like
    order : float
    terms : int
        N, the index of the last term.
    kind : {"riemann-liouville", "caputo", "hadamard"}
    side : {"left", "right"}
    terminal : float, optional
        a on the left, by default 0, or 1 for Hadamard; b on the right.
    simplified : bool

    Returns
    -------
    float or ndarray
        Of the shape of `t`.

    Examples
    --------
    >>> from pyfracvar import expansions, t
    >>> print(expansions.moment_expansion(t, 1.0, 0.5, terms=3).round(6))  # exact on a line
    1.128379
    """
    terms = whole_number(terms, "terms", 1, MOST_MOMENTS)
    _, b, c = moment_coefficients(order, terms)
    order = float(order)
    x = Function(function, Axis.of(kind, side, terminal))
    s = x.axis.distance(t)
    inside = s > 0
    rows = _finite(x, s[inside], x.derivatives(s[inside], 0 if simplified else 1))
    start = _at_terminal(x, s, 0)[0] if kind == "caputo" or not inside.all() else 0.0
    removed = start if kind == "caputo" else 0.0

    # As A = 1/Γ(1−α) − Σ C_p, the large terms pair off into differences x − w_p.
    total = np.full(s.shape, (start - removed) * rgamma(1 - order))
    total[inside] = (rows[0] - removed) * rgamma(1 - order)
    total[inside] -= c @ (rows[0] - _means(x, s[inside], terms))
    if not simplified:
        total[inside] += b * s[inside] * rows[1]
    return scaled_power(total, s, -order)


def stirling_expansion(
    function: Any, t: ArrayLike, order: float, terms: int, *, integral: bool = False
) -> Any:
    """Hadamard's left derivative, or integral, with the terminal 0, for x(0) = 0.

    𝒟ᵅx(t) ≈ Σ_{k ≤ terms} S(α, k) tᵏ x⁽ᵏ⁾(t),  and S(−α, k) for the integral

    Parameters
    ----------
    function : SymPy expression, callable or list of callables
        A list holds the function and its first derivatives.
    t : array_like
    order : float
    terms : int
        N, the index of the last term.
    integral : bool

    Returns
    -------
    float or ndarray
        Of the shape of `t`.

    Examples
    --------
    >>> from pyfracvar import expansions, t
    >>> print(expansions.stirling_expansion(t**4, 1.0, 0.5, terms=4).round(6))  # √4 t⁴
    2.0
    """
    order, terms = snapped_order(order), whole_number(terms, "terms", 0, MOST_DERIVATIVES)
    if order <= 0:
        raise ProblemError(
            f"order must be above 0, not {order}; for the integral set integral=True"
        )
    x = Function(function, Axis(0.0, 1, logarithmic=False))
    s = x.axis.distance(t)
    inside = s > 0
    rows = _finite(x, s[inside], x.derivatives(s[inside], terms))
    if integral and abs(start := x(np.array(0.0))) > 1e-14 * np.abs(rows[0]).max(initial=0):
        raise ProblemError(f"Hadamard's integral from 0 diverges, since x(0) = {start} and not 0")
    coefficients = stirling(-order if integral else order, np.arange(terms + 1))
    values = np.zeros(s.shape)
    values[inside] = sum(coefficients[k] * s[inside] ** k * rows[k] for k in range(terms + 1))
    return values[()]


def _means(x: Function, s: Array, terms: int) -> Array:
    require_memory(24.0 * terms * s.size, "the table of moments", "use fewer times or terms")
    means = np.zeros((terms - 1, *s.shape))
    means[:, s > 0] = x.means(s[s > 0], terms - 1)
    return means


def _at_terminal(x: Function, s: Array, highest: int) -> Array:
    zero = np.zeros(1)
    reach = np.array([s.max(initial=0) or 1.0])
    rows = _finite(x, zero, x.derivatives(zero, highest, reach))[:, 0]
    # Rounding in a derivative that is 0 would otherwise be multiplied by an infinite power.
    rows[1:][np.abs(rows[1:]) * reach ** np.arange(1, highest + 1) < 1e-12 * abs(x(reach))] = 0
    rows[0] = x(zero)[0]
    return rows


def _finite(x: Function, s: Array, rows: Array) -> Array:
    if not np.isfinite(rows).all():
        k, i = np.argwhere(~np.isfinite(rows))[0]
        what = f"derivative {k} of the function" if k else "the function"
        raise ProblemError(f"{what} is {rows[k, i]} at t = {x.axis.time(s[i]):.6g}")
    return rows
