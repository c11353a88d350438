"""Initial value problems: dynamics with nothing to optimise."""

import numpy as np
from scipy.special import erfcx

from pyfracvar._arrays import Array
from pyfracvar.gallery.example import Example
from pyfracvar.model.points import at
from pyfracvar.model.problem import Problem
from pyfracvar.model.symbols import Caputo, functions, t


def stiff() -> Example:
    """D^½y = [[−50, 0], [−49, −1]] y on [0, 20], from (2, 3).

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> example = fv.gallery.stiff()
    >>> example.error(fv.solve(example.problem)) < 1e-3
    True
    """
    y1, y2 = functions("y1 y2")
    problem = Problem(
        interval=(0, 20),
        dynamics={Caputo(y1, 0.5): -50 * y1, Caputo(y2, 0.5): -49 * y1 - y2},
        initial={y1: 2, y2: 3},
    )

    def fast(s: Array) -> Array:
        return 2 * erfcx(50 * np.sqrt(s))  # the Mittag-Leffler function E_½(−z) is erfcx(z)

    return Example(problem, None, {y1: fast, y2: lambda s: fast(s) + erfcx(np.sqrt(s))})


def brusselator() -> Example:
    """D^1.3 x = 1 − 4x + x²y and D^0.8 y = 3x − x²y on [0, 220].

    At the end x = 1.0097684171 and y = 2.1581264031, by Guglielmi and Hairer as the tests of
    ModelingToolkit.jl quote them.

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> solution = fv.solve(fv.gallery.brusselator().problem)
    >>> print(solution(fv.functions("x"), 220).round(4))
    1.0098
    """
    x, y = functions("x y")
    problem = Problem(
        interval=(0, 220),
        dynamics={Caputo(x, 1.3): 1 - 4 * x + x**2 * y, Caputo(y, 0.8): 3 * x - x**2 * y},
        initial={x: 1.2, x.diff(t): 1, y: 2.8},
    )
    return Example(problem)


def mackey_glass(order: float = 0.97, lag: float = 17.0) -> Example:
    """Dᵅx = 0.2 y / (1 + y¹⁰) − 0.1 x on [0, 300], with y = x(t − lag), from the history 1.2.

    The numbers are those of Mackey and Glass, Science 197 (1977) 287.

    Parameters
    ----------
    order : float
        α.
    lag : float

    Returns
    -------
    Example

    Examples
    --------
    >>> import pyfracvar as fv
    >>> fv.solve(fv.gallery.mackey_glass().problem).functions
    (x(t),)
    """
    x = functions("x")
    earlier = at(x, t - lag)
    problem = Problem(
        interval=(0, 300),
        dynamics={Caputo(x, order): 0.2 * earlier / (1 + earlier**10) - 0.1 * x},
        history={x: 1.2},
    )
    return Example(problem)
