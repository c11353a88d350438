"""Plain solutions of problems expanded in moments, from the expansion's action on powers."""

import mpmath as mp
import numpy as np
from scipy.integrate import quad
from scipy.optimize import minimize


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


def ritz(lagrangian, order, terms, start):
    """The least ∫ lagrangian(t, x, Caputo derivative) from x(0) = start, over sums of powers.

    Returns the cost and the function x.
    """
    edges = np.r_[0, 0.2 ** np.arange(18, 0, -1), 0.4, 0.6, 0.8, 1]
    nodes, weights = np.polynomial.legendre.leggauss(14)
    half = np.diff(edges)[:, None] / 2
    t, weights = (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
    powers = order + np.array([0, 0.3, order, 1.2, 2, 3, 4.5, 6, 8, 11, 15, 20, 27, 36])
    derivatives = symbol(order, terms)(powers) * t[:, None] ** (powers - order)
    mix = np.linalg.inv(np.linalg.qr(np.sqrt(weights)[:, None] * derivatives, mode="r"))
    values, derivatives = t[:, None] ** powers @ mix, derivatives @ mix

    def cost(c):
        return weights @ lagrangian(t, start + values @ c, derivatives @ c)

    def gradient(c):
        return np.array([cost(c + 1e-30j * step).imag * 1e30 for step in np.eye(c.size)])

    best = minimize(cost, np.zeros(powers.size), jac=gradient, tol=1e-10)
    return best.fun, lambda times: start + np.power.outer(times, powers) @ mix @ best.x
