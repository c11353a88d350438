"""Optimal control without inequalities."""

from math import ceil, gamma, pi, sin, sqrt

import numpy as np
import sympy

from pyfracvar.gallery.example import Example
from pyfracvar.model.problem import Problem
from pyfracvar.model.symbols import Caputo, functions, t

x, u = functions("x u")


def _regulator(rate: sympy.Expr, order: float, weight: float = 1) -> Problem:
    return Problem(
        interval=(0, 1),
        lagrangian=(x**2 + weight * u**2) / 2,
        dynamics={Caputo(x, order): rate * x + u},
        initial={x.diff(t, k): int(k == 0) for k in range(ceil(order))},
    )


def time_invariant(order: float = 0.8) -> Example:
    """Minimise ½∫(x² + u²) with Dᵅx = −x + u and x(0) = 1.

    Parameters
    ----------
    order : float
        α.

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> round(fv.solve(fv.gallery.time_invariant().problem).cost, 5)
    0.16708
    """
    costs = {1: 0.1929092981, 0.8: 0.1670768394694, 0.5: 0.1353436625016}
    return Example(_regulator(-1, order), costs.get(order))


def time_varying(order: float = 0.8) -> Example:
    """Minimise ½∫(x² + u²) with Dᵅx = tx + u and x(0) = 1.

    Parameters
    ----------
    order : float
        α.

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> round(fv.solve(fv.gallery.time_varying().problem).cost, 5)
    0.46698
    """
    costs = {1: 0.4842676962, 0.8: 0.4669778186100, 0.5: 0.4423604870214}
    return Example(_regulator(t, order), costs.get(order))


def cheap_control() -> Example:
    """`time_invariant` at α = 0.8 with the cost ½∫(x² + 10⁻⁴u²), which makes a thin layer.

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> fv.solve(fv.gallery.cheap_control().problem).functions
    (u(t), x(t))
    """
    return Example(_regulator(-1, 0.8, 1e-4))


def two_states(order: float = 0.8) -> Example:
    """Minimise ½∫(x₁² + x₂² + u²) with Dᵅx₁ = −x₁ + x₂ + u and Dᵅx₂ = −2x₂, from (1, 1).

    Parameters
    ----------
    order : float
        α.

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> round(fv.solve(fv.gallery.two_states().problem).cost, 5)
    0.37627
    """
    x1, x2 = functions("x1 x2")
    problem = Problem(
        interval=(0, 1),
        lagrangian=(x1**2 + x2**2 + u**2) / 2,
        dynamics={Caputo(x1, order): -x1 + x2 + u, Caputo(x2, order): -2 * x2},
        initial={x1: 1, x2: 1},
    )
    return Example(problem, {1: 0.4319872404, 0.8: 0.3762749632, 0.5: 0.3086096711}.get(order))


def cubic() -> Example:
    """Minimise ∫((x − sin 4t)² + u²/10) with D^0.7 x = −x³ + u and x(0) = 1.

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> round(fv.solve(fv.gallery.cubic().problem).cost, 5)
    0.19134
    """
    problem = Problem(
        interval=(0, 1),
        lagrangian=(x - sympy.sin(4 * t)) ** 2 + u**2 / 10,
        dynamics={Caputo(x, 0.7): -(x**3) + u},
        initial={x: 1},
    )
    return Example(problem, 0.191340057536)


def unstable() -> Example:
    """Minimise ½∫u² with D^0.8 x = 20x + u, x(0) = 1 and x(1) = ½.

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> fv.solve(fv.gallery.unstable().problem).functions
    (u(t), x(t))
    """
    problem = Problem(
        interval=(0, 1),
        lagrangian=u**2 / 2,
        dynamics={Caputo(x, 0.8): 20 * x + u},
        initial={x: 1},
        final={x: 0.5},
    )
    return Example(problem)


def two_terms(order: float = 0.5) -> Example:
    """Minimise ∫(tu − (α+2)x)² with ẋ + Dᵅx = u + t², x(0) = 0 and x(1) = 2/Γ(3+α).

    Parameters
    ----------
    order : float
        α.

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> example = fv.gallery.two_terms()
    >>> example.error(fv.solve(example.problem)) < 1e-3
    True
    """
    problem = Problem(
        interval=(0, 1),
        lagrangian=(t * u - (order + 2) * x) ** 2,
        dynamics={x.diff(t) + Caputo(x, order): u + t**2},
        initial={x: 0},
        final={x: 2 / gamma(3 + order)},
    )
    return Example(problem, 0.0, {x: lambda s: 2 * s ** (order + 2) / gamma(order + 3)})


def order_above_one() -> Example:
    """Track x = t² with D^1.1 x = t²x + u, from rest.

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> example = fv.gallery.order_above_one()
    >>> example.error(fv.solve(example.problem)) < 1e-3
    True
    """
    problem = Problem(
        interval=(0, 1),
        lagrangian=(x - t**2) ** 2 + (u + t**4 - 20 * t**0.9 / (9 * gamma(0.9))) ** 2,
        dynamics={Caputo(x, 1.1): t**2 * x + u},
        initial={x: 0, x.diff(t): 0},
    )
    return Example(problem, 0.0, {x: lambda s: s**2})


def long_horizon() -> Example:
    """A nonlinear problem of order ½ on [0, 20], solved by x = sin(4√t) + t²/100 + 1.

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> example = fv.gallery.long_horizon()
    >>> example.error(fv.solve(example.problem)) < 1e-3
    True
    """
    y = x - t**2 / 100 - 1
    problem = Problem(
        interval=(0, 20),
        lagrangian=(1 - y**2 + u - 2 * sqrt(pi) * sympy.besselj(0, 4 * sympy.sqrt(t))) ** 2,
        dynamics={Caputo(x, 0.5): -(y**2) + u + 1 + 2 * t**1.5 / (75 * sqrt(pi))},
        initial={x: 1},
        final={x: 5 + sin(8 * sqrt(5))},
    )
    return Example(problem, 0.0, {x: lambda s: np.sin(4 * np.sqrt(s)) + s**2 / 100 + 1})
