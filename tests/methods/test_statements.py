"""Many ways to state a problem, each with an answer in closed form, by both methods."""

from math import gamma, log

import numpy as np
import pytest
import sympy

import pyfracvar as fv
from pyfracvar import Caputo, Hadamard, RiemannLiouville, t

x, y, u = fv.functions("x y u")
rate, log_t = x.diff(t), sympy.log(t)


def power(distance, degree, order):
    """The Riemann–Liouville derivative of distance^degree; a negative order integrates."""
    return gamma(degree + 1) / gamma(degree + 1 - order) * distance ** (degree - order)


def match(left, right, exact, interval=(0, 1), **ends):
    """A problem whose cost is 0 where left = right."""
    return fv.Problem(interval=interval, lagrangian=(left - right) ** 2, **ends), exact


CASES = {
    "shifted interval": match(
        Caputo(x, 0.4), power(t + 3, 2, 0.4), 5 + (t + 3) ** 2, (-3, -1), initial={x: 5}
    ),
    "order 2.5": match(
        Caputo(x, 2.5),
        power(t, 4, 2.5),
        1 - t + t**2 + t**4,
        initial={x: 1, rate: -1, x.diff(t, 2): 2},
    ),
    "order 1.5 between two ends": match(
        Caputo(x, 1.5), power(t, 3, 1.5), 1 + 2 * t + t**3, initial={x: 1}, final={x: 4}
    ),
    "unnamed values of Riemann–Liouville are 0": match(
        RiemannLiouville(x, 1.5), power(t, 3, 1.5), t**3, initial={x: 0}
    ),
    "right side above 1": match(
        Caputo(x, 1.3, "right"),
        power(2 - t, 3, 1.3),
        1 + (2 - t) + (2 - t) ** 3,
        (0, 2),
        final={x: 1, rate: -1},
    ),
    "right side of whole order": match(Caputo(x, 1, "right"), -2 * t, t**2, initial={x: 0}),
    "right derivative beside ẋ": match(
        rate - RiemannLiouville(x, 0.5, "right"),
        -2 * (1 - t) - power(1 - t, 2, 0.5),
        (1 - t) ** 2,
        final={x: 0},
    ),
    "Bagley and Torvik": match(
        x.diff(t, 2) + Caputo(x, 1.5) + x,
        6 * t + power(t, 3, 1.5) + t**3 + t + 1,
        t**3 + t + 1,
        initial={x: 1, rate: 1},
    ),
    "a lower derivative with its pole": match(
        rate + RiemannLiouville(x, 0.2),
        2 * t + power(t, 2, 0.2) + power(t, 0, 0.2),
        1 + t**2,
        initial={x: 1},
    ),
    "Hadamard above 1": match(
        Hadamard(x, 1.4),
        power(log_t - log(2), 3, 1.4),
        (log_t - log(2)) ** 3,
        (2, 5),
        initial={x: 0},
    ),
    "Hadamard beside ẋ": match(
        rate + Hadamard(x, 0.5),
        2 * log_t / t + power(log_t, 2, 0.5),
        log_t**2,
        (1, 3),
        initial={x: 0},
    ),
    "right Hadamard integral": match(
        x + fv.HadamardIntegral(x, 1.5, "right"),
        (log(3) - log_t) + power(log(3) - log_t, 1, -1.5),
        log(3) - log_t,
        (1, 3),
    ),
    "Volterra equation": match(
        x + fv.RiemannLiouvilleIntegral(t * x, 0.5), t + power(t, 2, -0.5), t
    ),
    "operator of a product": match(
        Caputo((1 + t) * x, 0.6), power(t, 2, 0.6) + power(t, 3, 0.6), t**2, initial={x: 0}
    ),
    "nested operators": match(
        Caputo(Caputo(x, 0.4), 0.3), power(t, 2, 0.7), t**2, initial={x: 0, Caputo(x, 0.4): 0}
    ),
    "periodic ends": match(
        rate + x,
        2 * sympy.pi * sympy.cos(2 * sympy.pi * t) + sympy.sin(2 * sympy.pi * t),
        sympy.sin(2 * sympy.pi * t),
        integrals={rate: 0},
    ),
    "natural end": (
        fv.Problem(interval=(0, 1), lagrangian=rate**2 + x**2, initial={x: 1}),
        sympy.cosh(1 - t) / np.cosh(1),
    ),
    "natural start": (
        fv.Problem(interval=(0, 1), lagrangian=rate**2 + x**2, final={x: 1}),
        sympy.cosh(t) / np.cosh(1),
    ),
    "catenary": (
        fv.Problem(
            interval=(0, 1),
            lagrangian=x * sympy.sqrt(1 + rate**2),
            initial={x: 1},
            final={x: np.cosh(1)},
        ),
        sympy.cosh(t),
    ),
    "right-sided dynamics": (
        fv.Problem(
            interval=(0, 2),
            lagrangian=u**2 / 2 - t * u,
            dynamics={Caputo(x, 0.5, "right"): 2 - u},
            final={x: 3},
        ),
        3 + power(2 - t, 1, -0.5),
    ),
    "coupled left sides": (
        fv.Problem(
            interval=(0, 1),
            dynamics={Caputo(x, 0.7) + Caputo(y, 0.7): 2 * t, Caputo(x, 0.7) - Caputo(y, 0.7): 0},
            initial={x: 1, y: 0},
        ),
        1 + power(t, 1, -0.7),
    ),
    "boundary value problem": (
        fv.Problem(
            interval=(0, 1),
            dynamics={Caputo(x, 1.6): x**2 - t**4 + power(t, 2, 1.6)},
            initial={x: 0},
            final={x: 1},
        ),
        t**2,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("method", "error"),
    [(fv.Spectral(1e-9), 1e-7), (fv.Direct(4000), 1e-2), (fv.Direct(4000, "midpoint"), 1e-3)],
    ids=["spectral", "gl", "midpoint"],
)
def test_the_trajectory(name, method, error):
    problem, exact = CASES[name]
    assert np.abs(fv.solve(problem, method)[x - exact]).max() < error
