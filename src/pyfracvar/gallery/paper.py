"""The four examples of Pooseh, Almeida and Torres, with Riemann–Liouville derivatives."""

from math import gamma

from pyfracvar.gallery.example import Example
from pyfracvar.model.problem import Problem
from pyfracvar.model.symbols import RiemannLiouville, functions, t

x = functions("x")


def example_1() -> Example:
    """Minimise ∫(D^½x − 2t^1.5/Γ(2.5))² with x(0) = 0 and x(1) = 1. The answer is t².

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> example = fv.gallery.example_1()
    >>> example.error(fv.solve(example.problem)) < 1e-3
    True
    """
    lagrangian = (RiemannLiouville(x, 0.5) - 2 / gamma(2.5) * t**1.5) ** 2
    problem = Problem(interval=(0, 1), lagrangian=lagrangian, initial={x: 0}, final={x: 1})
    return Example(problem, 0.0, {x: lambda s: s**2})


def example_2(order: float = 0.5) -> Example:
    """Maximise ∫(Dᵅx − ẋ²) with x(0) = 0 and x(1) = 1. The paper calls this a minimum.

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
    >>> example = fv.gallery.example_2()
    >>> example.error(fv.solve(example.problem)) < 1e-3
    True
    """
    problem = Problem(
        interval=(0, 1),
        lagrangian=RiemannLiouville(x, order) - x.diff(t) ** 2,
        goal="maximize",
        initial={x: 0},
        final={x: 1},
    )
    c = 1 / (2 * gamma(3 - order))
    cost = 2 * c - 1 + c**2 * (1 - order) ** 2 / (3 - 2 * order)
    return Example(problem, cost, {x: lambda s: c * (1 - (1 - s) ** (2 - order)) + (1 - c) * s})


def example_3() -> Example:
    """Minimise ∫(D^½x − D^½p)⁴ with p = 16t⁵ − 20t³ + 5t, x(0) = 0 and x(1) = 1.

    The answer is p, where the Hessian vanishes.

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> example = fv.gallery.example_3()
    >>> example.error(fv.solve(example.problem)) < 1e-2
    True
    """
    target = sum(c * gamma(k + 1) / gamma(k + 0.5) * t ** (k - 0.5) for k, c in _CHEBYSHEV.items())
    lagrangian = (RiemannLiouville(x, 0.5) - target) ** 4
    problem = Problem(interval=(0, 1), lagrangian=lagrangian, initial={x: 0}, final={x: 1})
    return Example(problem, 0.0, {x: lambda s: 16 * s**5 - 20 * s**3 + 5 * s})


_CHEBYSHEV = {5: 16, 3: -20, 1: 5}


def example_4(order: float = 0.5) -> Example:
    """Minimise ∫(Dᵅx − 1)² with x(0) = 0 and x(1) = 1/Γ(α+1). The answer is tᵅ/Γ(α+1).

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
    >>> example = fv.gallery.example_4()
    >>> example.error(fv.solve(example.problem)) < 1e-3
    True
    """
    problem = Problem(
        interval=(0, 1),
        lagrangian=(RiemannLiouville(x, order) - 1) ** 2,
        initial={x: 0},
        final={x: 1 / gamma(order + 1)},
    )
    return Example(problem, 0.0, {x: lambda s: s**order / gamma(order + 1)})
