"""Well-posed problems whose scale, frame or degeneracy could mislead the solver."""

from math import gamma

import pytest
import sympy

import pyfracvar as fv
from pyfracvar import Caputo, t

x, u = fv.functions("x u")
each_method = pytest.mark.parametrize("method", [fv.Spectral(), fv.Direct(200)], ids=repr)


@each_method
def test_the_costate_keeps_its_sign_beside_a_right_operator(method):
    other = fv.RiemannLiouvilleIntegral(u, 0.5, "right") ** 2 + u**2
    problem = fv.Problem(interval=(0, 1), lagrangian=x.diff(t) ** 2 / 2 + x + other, initial={x: 0})
    assert fv.solve(problem, method).costate(x, 0.25) == pytest.approx(0.75, abs=0.01)


def test_data_that_have_died_out_at_the_first_nodes():
    problem = fv.Problem(interval=(0, 10**5), lagrangian=(u - sympy.exp(-t)) ** 2 + u**2)
    assert fv.solve(problem).cost == pytest.approx(0.25, abs=1e-6)


def test_a_free_final_time_far_from_zero():
    """The cost is T + k T^(1−2α), with k the cost of the fixed end on [0, 1]."""
    problem = fv.Problem(
        interval=(1e6, fv.Free(1e6 + 1)),
        lagrangian=1 + Caputo(x, 0.8) ** 2,
        initial={x: 0},
        final={x: 1},
    )
    best = (0.6 * 0.6 * gamma(0.8) ** 2) ** (1 / 1.6)
    solution = fv.solve(problem)
    assert solution.final_time - 1e6 == pytest.approx(best, abs=1e-6)
    assert solution.cost == pytest.approx(best * (1 + 1 / 0.6), abs=1e-6)


@each_method
def test_a_sum_of_squares_is_not_unbounded(method):
    lagrangian = (Caputo(t * x, 0.7) - t**0.3 / gamma(1.3)) ** 2 + (x - 1) ** 2
    solution = fv.solve(fv.Problem(interval=(0, 1), lagrangian=lagrangian), method)
    assert solution(x, 0.5) == pytest.approx(1, abs=0.01)
