import math

import numpy as np
import pytest
from indirect import expanded
from numpy.testing import assert_allclose
from scipy.special import binom

import pyfracvar as fv
from pyfracvar import gallery, t

x = fv.functions("x")
TIMES = np.linspace(0, 1, 21)


def solve(problem, terms):
    return fv.solve(problem, fv.IntegerExpansion(terms))


@pytest.mark.parametrize(
    ("terms", "m"), [(1, -0.188063194516), (2, -0.141047395887), (4, -0.102847059501)]
)
def test_example_2(terms, m):
    solution = solve(gallery.example_2().problem, terms)
    assert_allclose(solution(x, TIMES), m * TIMES**1.5 + (1 - m) * TIMES, atol=1e-8)


@pytest.mark.parametrize(("order", "terms"), [(0.3, 3), (0.8, 7), (0.5, 16)])
def test_example_2_tends_to_a_straight_line_and_not_to_its_solution(order, terms):
    m = -((-1) ** terms) * binom(order - 1, terms) / (2 * math.gamma(3 - order))
    example = gallery.example_2(order)
    solution = solve(example.problem, terms)
    assert_allclose(solution(x, TIMES), m * TIMES ** (2 - order) + (1 - m) * TIMES, atol=1e-8)
    assert example.error(solution) > example.error(solve(example.problem, 1))


def test_one_term_determines_example_4():
    """Both x = t^½/d(½) and the adjoint mode t^(A/B) solve the equation, and here A = B."""
    c = 1 / (1.5 / math.gamma(0.5))
    exact = c * TIMES**0.5 + (1 / math.gamma(1.5) - c) * TIMES
    assert_allclose(solve(gallery.example_4().problem, 1)(x, TIMES), exact, atol=1e-8)


def test_one_term_in_optimal_control_is_the_same_as_one_moment():
    cost, _ = expanded.ritz(lambda s, x, d: (x**2 + (d + x) ** 2) / 2, 0.8, 1, start=1)
    assert solve(gallery.time_invariant().problem, 1).cost == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize(
    ("problem", "terms", "count"),
    [
        (gallery.example_4().problem, 2, "2 are"),
        (gallery.example_4().problem, 5, "8 are"),
        (gallery.example_1().problem.replace(initial={x: 0, x.diff(t): 0}), 2, "1 is"),
        (gallery.two_states().problem, 2, "4 are"),
    ],
)
def test_missing_conditions_are_counted(problem, terms, count):
    with pytest.raises(fv.ProblemError, match=rf"{count} missing.*fv\.Moments.*fv\.Direct"):
        solve(problem, terms)


@pytest.mark.parametrize("terms", [2, 3])
def test_with_all_its_conditions_example_1_is_solved_exactly(terms):
    initial, final = (
        {x.diff(t, k): (t**2).diff(t, k).subs(t, end) for k in range(terms)} for end in (0, 1)
    )
    problem = gallery.example_1().problem.replace(initial=initial, final=final)
    for guess in (None, {x: t}):
        solution = fv.solve(problem, fv.IntegerExpansion(terms), guess=guess)
        assert_allclose(solution(x, TIMES), TIMES**2, atol=1e-8)


def test_a_slope_that_cannot_be_held_at_the_terminal():
    problem = gallery.example_1().problem.replace(
        initial={x: 0, x.diff(t): 1}, final={x: 1, x.diff(t): 2}
    )
    with pytest.raises(fv.ProblemError, match="no solution with"):
        solve(problem, 2)


def test_a_fourth_order_equation_with_a_fractional_term():
    """For Dᵅx − ẍ² the equation is 2x⁗ = (1 − α)(1 − α/2) t^−α / Γ(1−α) with two terms."""
    problem = fv.Problem(
        interval=(0, 1),
        lagrangian=fv.RiemannLiouville(x, 0.5) - x.diff(t, 2) ** 2,
        goal="maximize",
        initial={x: 0, x.diff(t): 0},
        final={x: 0, x.diff(t): 0},
    )
    exact = 0.375 / (2 * math.gamma(4.5)) * (TIMES**3.5 - 1.5 * TIMES**3 + 0.5 * TIMES**2)
    assert_allclose(solve(problem, 2)(x, TIMES), exact, atol=1e-10)


def test_the_right_side_mirrors_the_left():
    problem = gallery.example_2().problem.replace(
        lagrangian=fv.RiemannLiouville(x, 0.5, "right") - x.diff(t) ** 2,
        initial={x: 1},
        final={x: 0},
    )
    m = -0.141047395887
    assert_allclose(solve(problem, 2)(x, 1 - TIMES), m * TIMES**1.5 + (1 - m) * TIMES, atol=1e-8)


def test_too_few_terms_for_the_order():
    with pytest.raises(fv.ProblemError, match="at least 2"):
        solve(gallery.fixed_end(1.5).problem, 1)
