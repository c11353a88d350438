"""Operators applied to other operators and to expressions."""

from math import gamma

import numpy as np
import pytest

import pyfracvar as fv
from pyfracvar import Caputo, RiemannLiouville, t

x, y = fv.functions("x y")
TIMES = np.array([0.1, 0.5, 1.0])


def solved(**statement):
    return fv.solve(fv.Problem(interval=(0, 1), **statement))


@pytest.mark.parametrize("order", [0.4, 0.7])
def test_an_inner_derivative_has_its_own_initial_value(order):
    inner = Caputo(x, order)
    solution = solved(dynamics={Caputo(inner, order): 1}, initial={x: 0, inner: 1})
    exact = sum(TIMES**power / gamma(power + 1) for power in (order, 2 * order))
    np.testing.assert_allclose(solution(x, TIMES), exact, atol=1e-5)
    with pytest.raises(fv.ProblemError, match=r"too few initial values.*Caputo\(x\(t\), 0\.\d\)"):
        solved(dynamics={Caputo(inner, order): 1}, initial={x: 0})


@pytest.mark.parametrize(
    "outer", [lambda f: Caputo(f, 0.7), lambda f: Caputo(f, 0.6, "right"), lambda f: f.diff(t)]
)
def test_a_constant_inner_derivative_costs_nothing(outer):
    solution = solved(lagrangian=outer(Caputo(x, 0.7)) ** 2, initial={x: 0}, final={x: 1})
    np.testing.assert_allclose(solution(x, TIMES), TIMES**0.7, atol=1e-5)


@pytest.mark.parametrize(
    ("operand", "side", "derivative", "exact"),
    [
        (x - 1, "left", t**0.4 / gamma(1.4), 1 + t),
        (x.diff(t), "left", t**0.4 / gamma(1.4), 1 + t**2 / 2),
        (x.diff(t), "right", (1 - t) ** 0.4 / gamma(1.4), 1 + t - t**2 / 2),
    ],
)
def test_the_operand_starts_from_zero_and_not_the_function(operand, side, derivative, exact):
    misfit = RiemannLiouville(operand, 0.6, side) - derivative
    solution = solved(lagrangian=misfit**2 + (x - exact) ** 2)
    np.testing.assert_allclose(solution[x], solution[exact], atol=1e-5)


def test_a_derivative_above_order_one_of_a_fractional_power():
    misfit = Caputo(x, 1.6) - Caputo(t**2.5, 1.6)
    solution = solved(lagrangian=misfit**2, initial={x: 0, x.diff(t): 0})
    np.testing.assert_allclose(solution(x, TIMES), TIMES**2.5, atol=1e-5)


@pytest.mark.parametrize("left", [x.diff(t), RiemannLiouville(x, 0.75)])
def test_a_pole_at_the_other_end_warns(left):
    lagrangian = left**2 + RiemannLiouville(x, 0.75, "right") ** 2
    problem = fv.Problem(interval=(0, 1), lagrangian=lagrangian, initial={x: 0}, final={x: 1})
    with pytest.warns(fv.IllPosedWarning, match="at b"):
        fv.solve(problem, fv.Direct(20))
