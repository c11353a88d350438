"""Bounds on what an expansion leaves out, and the norms in which errors are measured."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gamma, rgamma

from pyfracvar._arrays import Array
from pyfracvar.errors import ProblemError
from pyfracvar.expansions.arguments import Axis, order_below_one, real_array
from pyfracvar.expansions.coefficients import MOST_TERMS
from pyfracvar.expansions.functions import Function
from pyfracvar.expansions.series import MOST_DERIVATIVES
from pyfracvar.operators.arguments import signed_order, whole_number

_TIME = Axis(0.0, 1, logarithmic=False)


def integer_expansion_bound(
    function: Any,
    t: ArrayLike,
    order: float,
    terms: int,
    *,
    kind: str = "riemann-liouville",
    side: str = "left",
    terminal: float | None = None,
) -> Any:
    """A bound on the error of `integer_expansion`, for 0 < α < 1 and N ≥ 1.

    It is M (t−a)^(N+1−α) / (Γ(1−α) (N+1)!). M is the largest size of x⁽ᴺ⁺¹⁾ between the terminal
    and t, found by sampling.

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
    >>> print(expansions.integer_expansion_bound(t**2, 1.0, 0.5, terms=1).round(6))  # 1 / √π
    0.56419
    """
    order, terms = signed_order(order), whole_number(terms, "terms", 1, MOST_DERIVATIVES)
    if not 0 < order < 1:
        raise ProblemError(f"the bound holds for 0 < order < 1, not {order}")
    x = Function(function, Axis.of(kind, side, terminal))
    s = x.axis.distance(t)
    largest = _largest_derivative(x, s, terms + 1, lambda _: 1.0)
    return (largest * s ** (terms + 1 - order) * rgamma(1 - order) * rgamma(terms + 2))[()]


def moment_expansion_bound(
    function: Any,
    t: ArrayLike,
    order: float,
    terms: int,
    *,
    kind: str = "riemann-liouville",
    side: str = "left",
    terminal: float | None = None,
) -> Any:
    """A bound on the error of `moment_expansion`.

    It is L exp((1−α)² + 1−α) (t−a)^(2−α) / (Γ(2−α) (1−α) N^(1−α)). L is the largest size of ẍ
    between the terminal and t, found by sampling. For Hadamard it is that of ẋ + tẍ, and the power
    is ln(t/a)^(1−α) (t−a).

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
    >>> print(expansions.moment_expansion_bound(t**2, 1.0, 0.5, terms=100).round(4))
    0.9555
    """
    rest, terms = 1 - order_below_one(order), whole_number(terms, "terms", 1, MOST_TERMS)
    x = Function(function, Axis.of(kind, side, terminal))
    s = x.axis.distance(t)
    largest = _largest_derivative(x, s, 2, x.axis.time if x.axis.logarithmic else lambda _: 1.0)
    constant = math.exp(rest**2 + rest) / (gamma(1 + rest) * rest * terms**rest)
    return (largest * constant * s**rest * np.abs(x.axis.time(s) - x.axis.terminal))[()]


def l2_error(exact: Any, approximate: Any, t: ArrayLike) -> float:
    """(∫ (exact − approximate)² dt)^½ from the first time of `t` to the last.

    Two functions are integrated adaptively, and `t` may be just (a, b). If either is an array of
    samples at `t`, the trapezoid rule is used.

    Parameters
    ----------
    exact, approximate : function or array_like
        Functions, or samples at `t`.
    t : array_like

    Returns
    -------
    float

    Examples
    --------
    >>> from pyfracvar import expansions, t
    >>> round(float(expansions.l2_error(t, t**2, (0, 1))), 6)  # 1 / √30
    0.182574
    """
    times = _increasing(t)
    if times.size < 2:
        raise ProblemError("t needs at least two times: the ends of the interval")
    if _is_samples(exact) or _is_samples(approximate):
        difference = _samples(exact, times) - _samples(approximate, times)
        return math.sqrt(np.trapezoid(difference**2, times))

    from scipy.integrate import quad_vec

    first, second = Function(exact, _TIME), Function(approximate, _TIME)
    inner = np.linspace(times[0], times[-1], 9)[1:-1]
    # Below this the difference is rounding, which no refinement resolves.
    noise = (1e-13 * np.abs(first(inner)).max()) ** 2 * (times[-1] - times[0])

    def square(time: float) -> Array:
        return (first(np.array(time)) - second(np.array(time))) ** 2

    with np.errstate(all="ignore"):
        value, error = quad_vec(square, times[0], times[-1], noise + 1e-300, 1e-8, limit=200)
    if not error <= 1e-3 * value + noise < math.inf:
        raise ProblemError(
            "the squared difference is not integrable, or not finite, on the interval"
        )
    return math.sqrt(value)


def max_error(exact: Any, approximate: Any, t: ArrayLike) -> float:
    """The largest size of exact − approximate at the times `t`.

    Parameters
    ----------
    exact, approximate : function or array_like
        Functions, or samples at `t`.
    t : array_like

    Returns
    -------
    float

    Examples
    --------
    >>> from pyfracvar import expansions, t
    >>> float(expansions.max_error(t, t**2, [0, 0.5, 1]))
    0.25
    """
    times = _increasing(t)
    return float(np.abs(_samples(exact, times) - _samples(approximate, times)).max())


def _largest_derivative(x: Function, s: Array, k: int, divisor: Callable[[Array], Any]) -> Array:
    """The running maximum of |dᵏx/dsᵏ| / divisor(s), and 0 at the terminal itself."""
    far = s.max(initial=0)
    if far == 0:
        return np.zeros(s.shape)
    grid = np.union1d(np.linspace(0, far, 513), s)
    reach = np.where(grid < far / 2, far, 0) - grid
    values = np.abs(x.derivatives(grid, k, reach)[k] / divisor(grid))
    running = np.maximum.accumulate(np.where(np.isnan(values), np.inf, values))
    return np.where(s > 0, running[np.searchsorted(grid, s)], 0.0)


def _increasing(t: ArrayLike) -> Array:
    times = real_array(t, "t")
    if times.ndim != 1 or times.size == 0 or (np.diff(times) <= 0).any():
        raise ProblemError("t must be a list of increasing times")
    return times


def _is_samples(given: Any) -> bool:
    return not callable(given) and np.ndim(given) > 0


def _samples(given: Any, times: Array) -> Array:
    values = real_array(given if _is_samples(given) else Function(given, _TIME)(times), "a curve")
    if values.shape != times.shape:
        raise ProblemError(f"there are {times.size} times, but samples of shape {values.shape}")
    return values
