"""Direct against plain dense Newton on the paper's equations, in their differential form."""

import casadi
import numpy as np
import pytest
import sympy
from scipy.linalg import toeplitz
from scipy.special import binom

import pyfracvar as fv

x, y, u = fv.functions("x y u")


def difference(order, n, step):
    """The Grünwald–Letnikov matrix from the nodes 0 … n to the nodes 1 … n."""
    k = np.arange(n + 1)
    return np.tril(toeplitz((-1.0) ** k * binom(order, k)))[1:] / step**order


def stationary_point(function, unknowns):
    hessian, gradient = casadi.hessian(function, unknowns)
    system = casadi.Function("system", [unknowns], [hessian, gradient])
    z = np.zeros(unknowns.numel())
    for _ in range(30):
        matrix, residual = (part.full() for part in system(z))
        z -= (step := np.linalg.solve(matrix, residual).ravel())
    assert np.abs(step).max() < 1e-11
    return z


def mesh(rng):
    n, a = int(rng.integers(3, 30)), rng.uniform(-1, 1)
    times = np.linspace(a, a + rng.uniform(0.5, 2), n + 1)
    return n, times, times[1] - times[0]


@pytest.mark.parametrize("seed", range(6))
def test_variational_problems(seed, instruction_set):
    rng = np.random.default_rng(seed)
    n, times, h = mesh(rng)
    low, high, inner = rng.uniform(0.1, 0.45), rng.uniform(0.55, 0.95), rng.uniform(0.2, 1.8)
    c, (x0, x1, y0) = rng.uniform(0.1, 0.5, 4), rng.uniform(-1, 1, 3)

    def lagrangian(lib, t, x, y, slope, dx, dy, integral):
        coupling = c[0] * dx * dy + c[1] * lib.cosh(x - y) + c[2] * (integral - lib.sin(t)) ** 2
        return slope**2 + dx**2 + (2 + lib.cos(t)) * dy**2 + c[3] * y**4 + coupling

    operators = (
        fv.RiemannLiouville(x, low),
        fv.Caputo(y, high),
        fv.RiemannLiouvilleIntegral(y - y0, inner),
    )
    problem = fv.Problem(
        interval=(times[0], times[-1]),
        lagrangian=lagrangian(sympy, fv.t, x, y, x.diff(fv.t), *operators),
        initial={x: x0, y: y0},
        final={x: x1},
    )
    solution = fv.solve(problem, fv.Direct(n))

    z = casadi.SX.sym("z", 2 * n - 1)
    xs, ys = casadi.vertcat(x0, z[: n - 1], x1), casadi.vertcat(y0, z[n - 1 :])
    pairs = ((1, xs), (low, xs), (high, ys - y0), (-inner, ys - y0))
    terms = [casadi.DM(difference(order, n, h)) @ values for order, values in pairs]
    cost = h * casadi.sum1(lagrangian(casadi, casadi.DM(times[1:]), xs[1:], ys[1:], *terms))
    expected = casadi.Function("f", [z], [cost, xs, ys])(stationary_point(cost, z))
    for found, wanted in zip((solution.cost, solution[x], solution[y]), expected, strict=True):
        np.testing.assert_allclose(found, wanted.full().squeeze(), atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_control_problems(seed, instruction_set):
    rng = np.random.default_rng(seed)
    n, times, h = mesh(rng)
    low, middle, high = rng.uniform(0.2, 0.5), rng.uniform(0.55, 1), rng.uniform(1.1, 1.9)
    c, (x0, y0, slope) = rng.uniform(-0.4, 0.4, 4), rng.uniform(-0.5, 0.5, 3)

    def model(lib, t, x, y, u):
        rates = c[0] * x * y - x + u, c[1] * lib.sin(y) + x + c[2] * t * u
        return (x - c[3] * t) ** 2 + y**2 + u**2, *rates

    lagrangian, *rates = model(sympy, fv.t, x, y, u)
    sides = fv.Caputo(x, middle) + fv.Caputo(x, low) / 2, fv.Caputo(y, high)
    problem = fv.Problem(
        interval=(times[0], times[-1]),
        lagrangian=lagrangian,
        dynamics=dict(zip(sides, rates, strict=True)),
        initial={x: x0, y: y0, y.diff(fv.t): slope},
    )
    solution = fv.solve(problem, fv.Direct(n))

    z = casadi.SX.sym("z", 5 * n)
    xs, ys, us, *costates = casadi.vertsplit(z, n)
    lagrangian, *rates = model(casadi, casadi.DM(times[1:]), xs, ys, us)
    first = casadi.DM((difference(middle, n, h) + difference(low, n, h) / 2)[:, 1:]) @ (xs - x0)
    second = casadi.DM(difference(high, n, h)[:, 1:]) @ (ys - y0 - slope * (times[1:] - times[0]))
    total = lagrangian + costates[0] * (rates[0] - first) + costates[1] * (rates[1] - second)
    expected = stationary_point(casadi.sum1(total), z).reshape(5, n)
    found = [solution[x], solution[y], solution[u], solution.costate(x), solution.costate(y)]
    np.testing.assert_allclose(np.array(found)[:, 1:], expected, atol=1e-8)
