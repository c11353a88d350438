"""Problems whose cost is ∫(Dᵅx)²."""

from math import ceil, e, gamma, pi

from pyfracvar.gallery.example import Example
from pyfracvar.model.problem import Problem
from pyfracvar.model.symbols import Caputo, Hadamard, functions, t

x = functions("x")


def _at_rest(order: float) -> dict[object, int]:
    return {x.diff(t, k): 0 for k in range(ceil(order))}


def _fixed_end_cost(order: float) -> float | None:
    return (2 * order - 1) * gamma(order) ** 2 if order > 0.5 else None


def fixed_end(order: float = 0.75) -> Example:
    """From rest to x(1) = 1. The cost is (2α−1)Γ(α)², and there is no minimiser for α ≤ ½.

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
    >>> round(fv.solve(fv.gallery.fixed_end().problem).cost, 5)
    0.75082
    """
    problem = Problem(
        interval=(0, 1), lagrangian=Caputo(x, order) ** 2, initial=_at_rest(order), final={x: 1}
    )
    return Example(problem, _fixed_end_cost(order))


def fixed_end_mirror(order: float = 0.75) -> Example:
    """`fixed_end` backwards in time, with the right derivative.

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
    >>> round(fv.solve(fv.gallery.fixed_end_mirror().problem).cost, 5)
    0.75082
    """
    lagrangian = Caputo(x, order, side="right") ** 2
    problem = Problem(interval=(0, 1), lagrangian=lagrangian, initial={x: 1}, final=_at_rest(order))
    return Example(problem, _fixed_end_cost(order))


def hadamard(order: float = 0.75) -> Example:
    """`fixed_end` in log t: ∫(𝒟ᵅx)²/t on [1, e].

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
    >>> round(fv.solve(fv.gallery.hadamard().problem).cost, 5)
    0.75082
    """
    lagrangian = Hadamard(x, order) ** 2 / t
    problem = Problem(interval=(1, e), lagrangian=lagrangian, initial=_at_rest(order), final={x: 1})
    return Example(problem, _fixed_end_cost(order))


def isoperimetric(order: float = 0.75) -> Example:
    """From rest, with ∫x = 1. The cost is (2α+1)Γ(α+1)².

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
    >>> round(fv.solve(fv.gallery.isoperimetric().problem).cost, 5)
    2.11169
    """
    problem = Problem(
        interval=(0, 1), lagrangian=Caputo(x, order) ** 2, initial=_at_rest(order), integrals={x: 1}
    )
    return Example(problem, (2 * order + 1) * gamma(order + 1) ** 2)


def eigenvalue(order: float = 0.9) -> Example:
    """x(0) = x(1) = 0 and ∫x² = 1. The cost is the lowest eigenvalue.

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
    >>> round(fv.solve(fv.gallery.eigenvalue().problem).cost, 5)
    7.05098
    """
    problem = Problem(
        interval=(0, 1),
        lagrangian=Caputo(x, order) ** 2,
        initial={x: 0},
        final={x: 0},
        integrals={x**2: 1},
    )
    return Example(problem, {0.9: 7.050978977, 1: pi**2}.get(order))
