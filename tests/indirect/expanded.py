"""Plain solutions of problems expanded in moments, from the expansion's action on powers."""

import math
from decimal import Decimal, localcontext
from functools import cache

import mpmath as mp
import numpy as np
from scipy.integrate import quad
from scipy.optimize import minimize


@cache
def coefficients(order, terms):
    """A, B and {p: C_p}, by the paper's sums."""
    g = {p: mp.gamma(p - 1 + order) / mp.factorial(p - 1) for p in range(1, terms + 1)}
    a = (1 + sum(g[p] for p in g if p > 1) / mp.gamma(order)) / mp.gamma(1 - order)
    b = (1 + sum(g[p] / p for p in g) / mp.gamma(order - 1)) / mp.gamma(2 - order)
    scale = mp.gamma(2 - order) * mp.gamma(order - 1)
    return float(a), float(b), {p: float(g[p] / scale) for p in g if p > 1}


def symbol(order, terms):
    """The function d with which the expansion takes t^ν to d(ν) t^(ν−α)."""
    a, b, c = coefficients(order, terms)
    return lambda power: a + b * power + sum(c[p] * (p - 1) / (p - 1 + power) for p in c)


def fixed_end_cost(order, terms):
    """The least ∫(Dx)² from 0 to 1 is 1/∫K², for the kernel K whose Mellin transform is 1/d."""
    d = symbol(order, terms)
    return np.pi / quad(lambda w: abs(d(order - 0.5 + 1j * w)) ** -2, 0, np.inf, epsrel=1e-12)[0]


@cache
def _basis(order, terms):
    """A quadrature rule, and sums of powers whose expanded derivatives are orthonormal."""
    edges = np.r_[0, 0.2 ** np.arange(12, 0, -1), 0.4, 0.6, 0.8, 0.9, 1]
    nodes, weights = np.polynomial.legendre.leggauss(14)
    half = np.diff(edges)[:, None] / 2
    t, weights = (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
    a, b, c = coefficients(order, terms)
    with localcontext(prec=70):  # the powers are nearly dependent
        powers = [Decimal(k * k) / 40 for k in range(36)]
        gains = [
            Decimal(a)
            + Decimal(b) * (e + Decimal(order))
            + sum(Decimal(c[p]) * (p - 1) / (p - 1 + e + Decimal(order)) for p in c)
            for e in powers
        ]
        # The Müntz–Legendre polynomials, in closed form.
        mix = np.full((len(powers), len(powers)), Decimal(0))
        for n, last in enumerate(powers):
            for k, e in enumerate(powers[: n + 1]):
                above = math.prod(e + f + 1 for f in powers[:n])
                below = math.prod(e - f for f in powers[: n + 1] if f != e)
                mix[k, n] = (2 * last + 1).sqrt() * above / below

    def at(times):
        with localcontext(prec=70):
            roots = [Decimal(s) ** Decimal("0.025") for s in times]
            table = np.array([[root ** int(40 * e) for e in powers] for root in roots])
            values = (table / gains @ mix).astype(float)
            return times[:, None] ** order * values, (table @ mix).astype(float)

    return t, weights, *at(t), at


def ritz(lagrangian, order, terms, start):
    """The least ∫ lagrangian(t, x, Caputo derivative) from x(0) = start, over sums of powers.

    Returns the cost, and x as a function of times above 0.
    """
    t, weights, values, derivatives, at = _basis(order, terms)

    def cost(c):
        return weights @ lagrangian(t, start + values @ c, derivatives @ c)

    def gradient(c):
        return np.array([cost(c + 1e-30j * step).imag * 1e30 for step in np.eye(c.size)])

    best = minimize(cost, np.zeros(values.shape[1]), jac=gradient, tol=1e-10)
    return best.fun, lambda times: start + at(times)[0] @ best.x
