"""Spectral: its answers, and the honesty of its estimate."""

from itertools import pairwise
from math import gamma

import known_answers
import mpmath
import numpy as np
import pytest
import sympy

import pyfracvar as fv
from pyfracvar import Caputo, gallery, t

x, u = fv.functions("x u")
FINE = fv.Spectral(1e-9)
REGULATORS = (gallery.time_invariant, gallery.time_varying, gallery.two_states)
FIXED_ENDS = (gallery.fixed_end, gallery.fixed_end_mirror, gallery.hadamard)


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        *((make, (order,)) for make in REGULATORS for order in (1, 0.8, 0.5)),
        *((make, (order,)) for make in FIXED_ENDS for order in (0.6, 0.75, 1.5)),
        *((make, ()) for make in (gallery.cubic, gallery.isoperimetric, gallery.eigenvalue)),
        *((make, ()) for make in (gallery.bounded, gallery.bang_bang)),
    ],
)
def test_costs_of_the_gallery(make, arguments):
    example = make(*arguments)
    solution = fv.solve(example.problem, FINE)
    assert solution.cost == pytest.approx(example.cost, abs=1e-9)
    assert solution.error_estimate <= 1e-9
    assert solution.extremum == "minimum"


@pytest.mark.parametrize(
    "name",
    [
        "example_1",
        "example_2",
        "example_3",
        "example_4",
        "two_terms",
        "order_above_one",
        "long_horizon",
        "stiff",
    ],
)
def test_trajectories_of_the_gallery(name):
    example = getattr(gallery, name)()
    solution = fv.solve(example.problem, FINE)
    assert example.error(solution) < 1e-7
    assert solution.cost == pytest.approx(example.cost or 0, abs=1e-9)


@pytest.mark.parametrize("order", [0.8, 1])
def test_minimum_time(order):
    example = gallery.minimum_time(order)
    assert fv.solve(example.problem).final_time == pytest.approx(example.cost, rel=1e-6)


@pytest.mark.parametrize("order", [0.9, 0.99, 1])
def test_both_methods_agree_on_the_epidemic(order):
    problem = gallery.epidemic(order).problem
    direct = fv.solve(problem, fv.Direct(6000, "midpoint"))
    assert fv.solve(problem).cost == pytest.approx(direct.cost, rel=1e-5)


def test_the_brusselator():
    problem = gallery.brusselator().problem
    solution = fv.solve(problem)
    ends = [solution(function, 220) for function in problem.functions]
    assert ends == pytest.approx([1.0097684171, 2.1581264031], abs=1e-5)


@pytest.mark.parametrize("family", known_answers.FAMILIES)
@pytest.mark.parametrize(
    ("order", "tol"),
    [(0.1, 1e-5), (0.3, 1e-8), (0.6, 1e-3), (0.9, 1e-10), (1.2, 1e-7), (1.9, 1e-9)],
)
def test_the_estimate_is_honest(family, order, tol):
    known = family(order + 0.5 if family is known_answers.fixed_end and order < 0.5 else order)
    solution = fv.solve(known.problem, fv.Spectral(tol))
    assert solution.error_estimate <= tol
    assert known_answers.true_error(known, solution) <= min(tol, 10 * solution.error_estimate)


@pytest.mark.parametrize("family", [known_answers.isoperimetric, known_answers.nonlinear])
@pytest.mark.parametrize("order", [0.25, 0.7, 1.5])
def test_values_between_the_nodes_and_at_the_ends(family, order):
    known, times = family(order), np.linspace(0, 1, 58)
    solution = fv.solve(known.problem, FINE)
    np.testing.assert_allclose(solution(x, times), known.state(times), atol=1e-7)
    inner = times[1:-1]
    np.testing.assert_allclose(solution.costate(x, inner), known.costate(inner), atol=1e-7)


@pytest.mark.parametrize(
    ("weight", "breaks"),
    [
        (sympy.Abs(t - 0.37), [0.37]),
        (sympy.Heaviside(t - 0.2001), [0.2001]),
        (sympy.Piecewise((1, t < 0.41), (50, t < 0.412), (t, True)), [0.41, 0.412]),
        (sympy.floor(3 * t), [1 / 3, 2 / 3]),
        (((t - 0.43) ** 2) ** 0.25, [0.43]),
        (sympy.sin(150 * t), np.linspace(0.02, 0.98, 30)),
        (sympy.exp(-(((t - 0.37) / 5e-4) ** 2)), [0.365, 0.37, 0.375]),
    ],
    ids=["kink", "jump", "pulse", "stairs", "cusp", "oscillation", "narrow bump"],
)
def test_data_that_need_refinement_inside(weight, breaks):
    """∫((Dx − w)² + 2x) is least at Dx = w − g, where g is the right integral of 1."""
    lagrangian = (Caputo(x, 0.7) - weight) ** 2 + 2 * x
    solution = fv.solve(fv.Problem(interval=(0, 1), lagrangian=lagrangian, initial={x: 0}), FINE)
    g = (1 - t) ** 0.7 / gamma(1.7)
    integrand = sympy.lambdify(t, 2 * weight * g - g**2, "mpmath")
    cost = sum(mpmath.quad(integrand, piece) for piece in pairwise([0, *breaks, 1]))
    assert solution.cost == pytest.approx(float(cost), abs=1e-9)


@pytest.mark.parametrize(("method", "error"), [(FINE, 1e-8), (fv.Direct(20_000), 5e-4)], ids=repr)
@pytest.mark.parametrize("kind", [fv.RiemannLiouville, fv.Hadamard])
def test_left_and_right_operators_in_one_lagrangian(kind, method, error):
    """Both derivatives of s(1 − s) are tracked, where s is t − 1 or log t."""
    s, end = (sympy.log(t), np.e) if kind is fv.Hadamard else (t - 1, 2)

    def derivative(distance, order):
        return distance ** (1 - order) / gamma(2 - order) - 2 * distance ** (2 - order) / gamma(
            3 - order
        )

    left, right = kind(x, 0.7) - derivative(s, 0.7), kind(x, 0.6, "right") - derivative(1 - s, 0.6)
    problem = fv.Problem(
        interval=(1, end), lagrangian=left**2 + right**2, initial={x: 0}, final={x: 0}
    )
    solution = fv.solve(problem, method)
    assert np.abs(solution[x - s * (1 - s)]).max() < error


def test_it_is_the_default():
    solution = fv.solve(gallery.time_invariant().problem)
    assert solution.stats["method"] == "Spectral(tol=1e-06)"
    assert solution.cost == pytest.approx(0.1670768394694, abs=1e-6)


def test_a_tolerance_out_of_reach_raises_with_the_best_solution():
    with pytest.raises(fv.ConvergenceError, match="not tol = 1e-17") as caught:
        fv.solve(gallery.time_invariant().problem, fv.Spectral(1e-17))
    best = caught.value.solution
    assert 1e-17 < best.error_estimate < 1e-12
    assert best.cost == pytest.approx(0.1670768394694, abs=1e-12)


def test_a_singularity_too_strong_to_resolve_shows_in_the_estimate():
    example = gallery.fixed_end(0.505)
    with pytest.raises(fv.ConvergenceError, match="near t = 1") as caught:
        fv.solve(example.problem, fv.Spectral(1e-6))
    best = caught.value.solution
    assert 1e-6 < abs(best.cost - example.cost) < 10 * best.error_estimate


def tracking(values):
    target = fv.sampled(np.linspace(0, 1, len(values)), values)
    return fv.Problem(interval=(0, 1), lagrangian=(x.diff(t) - target) ** 2, initial={x: 0})


@pytest.mark.parametrize("noise", [1, 1e-3])
def test_rough_data_are_sent_to_direct(noise):
    values = np.sin(np.linspace(0, 5, 5000)) + np.random.default_rng(0).normal(0, noise, 5000)
    with pytest.raises(fv.ConvergenceError, match=r"fv\.Direct"):
        fv.solve(tracking(values), fv.Spectral(1e-7))


@pytest.mark.parametrize("values", [np.cos(np.arange(30) ** 2), np.cos(np.linspace(0, 5, 20_000))])
def test_few_or_smooth_samples_are_solved(values):
    exact = np.trapezoid(values, dx=1 / (len(values) - 1))
    assert fv.solve(tracking(values))(x, 1) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("tol", [0, -1e-6, 1, np.nan, "1e-6", None])
def test_a_bad_tolerance_is_refused(tol):
    with pytest.raises(fv.ProblemError, match="tol"):
        fv.Spectral(tol)


def test_a_bound_on_a_state():
    """Bryson and Denham's problem, whose state runs along its bound l at a cost of 4/(9l)."""
    problem = fv.Problem(
        interval=(0, 1),
        lagrangian=x.diff(t, 2) ** 2 / 2,
        initial={x: 0, x.diff(t): 1},
        final={x: 0, x.diff(t): -1},
        bounds={x: (None, 1 / 9)},
    )
    solution, times = fv.solve(problem), np.linspace(0, 1, 301)
    exact = (1 - (1 - 3 * np.minimum(times, 1 - times)).clip(0) ** 3) / 9
    assert solution.cost == pytest.approx(4, rel=1e-6)
    assert np.sqrt(np.mean((solution(x, times) - exact) ** 2)) < 1e-6


@pytest.mark.parametrize("length", [10**7, 10**12])
def test_data_that_die_out_before_the_first_node(length):
    problem = fv.Problem(interval=(0, length), lagrangian=(u - sympy.exp(-t)) ** 2 + u**2)
    assert fv.solve(problem).cost == pytest.approx(1 / 4, abs=1e-6)


def test_the_brachistochrone_from_rest_gets_an_honest_estimate():
    """The cycloid to (1, 1) turns through θ, with θ − sin θ = 1 − cos θ."""
    angle = mpmath.findroot(lambda a: a - mpmath.sin(a) - 1 + mpmath.cos(a), 2.4)
    exact = float(angle * mpmath.sqrt(2 / (1 - mpmath.cos(angle))))
    lagrangian = sympy.sqrt((1 + x.diff(t) ** 2) / x)
    problem = fv.Problem(interval=(0, 1), lagrangian=lagrangian, initial={x: 0}, final={x: 1})
    try:
        solution = fv.solve(problem, fv.Spectral(1e-7))
    except fv.ConvergenceError as error:
        solution = error.solution
    assert abs(solution.cost / exact - 1) < 10 * solution.error_estimate
