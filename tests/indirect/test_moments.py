import logging
import math
import pickle

import numpy as np
import pytest
import sympy as sp
from indirect import expanded
from numpy.testing import assert_allclose
from scipy.integrate import quad

import pyfracvar as fv
from pyfracvar import gallery, t

x, y, u, v = fv.functions("x y u v")
TIMES = np.linspace(0, 1, 21)
REGULATOR = gallery.time_invariant(0.7).problem
D = fv.Caputo(x, 0.7)


def solve(problem, terms=6, **keywords):
    return fv.solve(problem, fv.Moments(terms), **keywords)


@pytest.fixture(scope="module")
def regulated():
    return solve(REGULATOR)


@pytest.mark.parametrize(
    ("terms", "second", "fourth"),
    [
        (2, 0.5421471532695, 0.8049044379149),
        (4, 0.550085733539, 0.8010171717842),
        (8, 0.5533440364726, 0.7991059975347),
    ],
)
def test_the_papers_examples(terms, second, fourth):
    assert solve(gallery.example_2().problem, terms)(x, 0.5) == pytest.approx(second, abs=1e-8)
    assert solve(gallery.example_4().problem, terms)(x, 0.5) == pytest.approx(fourth, abs=1e-8)


@pytest.mark.parametrize(
    ("order", "terms"), [(0.1, 2), (0.3, 64), (0.5, 1), (0.5, 16), (0.75, 5), (0.95, 64)]
)
def test_example_2_against_its_closed_form(order, terms):
    a, b, c = expanded.coefficients(order, terms)
    m = b - (a + sum(c[p] * (1 - p) / (2 - p - order) for p in c)) / (1 - order)
    m /= 2 * (2 - order)
    rest = sum(c[p] / (2 * p * (2 - p - order)) * (TIMES - TIMES**p) for p in c)
    solution = solve(gallery.example_2(order).problem, terms)
    assert_allclose(
        solution(x, TIMES), m * (TIMES ** (2 - order) - TIMES) + TIMES + rest, atol=2e-8
    )
    assert solution.extremum == "maximum"


@pytest.mark.parametrize(
    ("name", "order", "terms"),
    [
        ("fixed_end", 0.75, 64),
        ("fixed_end", 0.55, 256),
        ("fixed_end_mirror", 0.9, 3),
        ("hadamard", 0.6, 12),
    ],
)
def test_the_cost_is_the_expanded_problems_own(name, order, terms):
    solution = solve(getattr(gallery, name)(order).problem, terms)
    assert solution.cost == pytest.approx(expanded.fixed_end_cost(order, terms), rel=3e-8)
    assert solution.extremum == "minimum"


def test_there_is_no_cut_off_at_the_terminal():
    """In Example 4, Dx − 1 is a multiple of the kernel Σ t^(α−1−ν)/d′(ν) over the roots ν of d."""
    order, times = 0.2, np.logspace(-13, 0, 14)
    a, b, c = expanded.coefficients(order, 2)
    d, roots = expanded.symbol(order, 2), np.roots([b, a + b, a + c[2]])
    powers = 2 * order - 1 - roots
    shape = times[:, None] ** powers @ (1 / ((b - c[2] / (1 + roots) ** 2) * d(powers)))
    exact = times**order / d(order) + (1 / math.gamma(1 + order) - 1 / d(order)) * shape / shape[-1]
    solution = solve(gallery.example_4(order).problem, 2)
    assert solution.t[0] == solution[x][0] == 0
    assert_allclose(solution(x, times), exact, rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "lagrangian"),
    [
        ({}, lambda s, x, d: (x**2 + (d + x) ** 2) / 2),
        (
            gallery.cubic().problem.keywords(),
            lambda s, x, d: (x - np.sin(4 * s)) ** 2 + (d + x**3) ** 2 / 10,
        ),
        # ∂H/∂u = sinh u + 2u + λ has no root in closed form.
        (
            {"lagrangian": x**2 + sp.cosh(u) + u**2},
            lambda s, x, d: x**2 + np.cosh(d + x) + (d + x) ** 2,
        ),
        (
            {"lagrangian": x**2 + u**2, "dynamics": {D: sp.sinh(u) - t * x}},
            lambda s, x, d: x**2 + np.arcsinh(d + s * x) ** 2,
        ),
        (
            {"lagrangian": sp.exp(D) - 2 * D + x**4, "dynamics": {}},
            lambda s, x, d: np.exp(d) - 2 * d + x**4,
        ),
    ],
    ids=["linear", "cubic", "cosh cost", "sinh dynamics", "variational"],
)
def test_against_ritz_method_on_the_expanded_problem(changes, lagrangian):
    cost, curve = expanded.ritz(lagrangian, 0.7, 4, start=1)
    solution = solve(REGULATOR.replace(**changes), 4)
    assert solution.cost == pytest.approx(cost, rel=1e-7)
    assert_allclose(solution(x, TIMES[1:]), curve(TIMES[1:]), atol=2e-6)


@pytest.mark.parametrize(
    ("example", "order"),
    [(gallery.time_invariant(), 0.8), (gallery.cubic(), 0.7)],
    ids=["time-invariant", "cubic"],
)
def test_the_cost_approaches_the_reference(example, order):
    errors = [abs(solve(example.problem, terms).cost - example.cost) for terms in (4, 128, 256)]
    assert errors[0] > 10 * errors[2]
    assert errors[2] < 1e-4
    assert math.log2(errors[1] / errors[2]) == pytest.approx(2 - order, abs=0.1)


def test_order_one_needs_no_expansion():
    assert solve(gallery.time_invariant(1).problem).cost == pytest.approx(0.1929092981, abs=1e-8)


def on_unit(lagrangian, **keywords):
    return fv.Problem(interval=(0, 1), lagrangian=lagrangian, **keywords)


def power_rule(power, order):
    return math.gamma(power + 1) / math.gamma(power + 1 - order)


@pytest.mark.parametrize(
    ("kind", "side"),
    [(k, s) for k in (fv.RiemannLiouville, fv.Caputo, fv.Hadamard) for s in ("left", "right")],
)
def test_each_operator_is_exact_on_a_straight_line(kind, side):
    """x = 1 + s, for the distance s from the terminal, where the derivative may be infinite."""
    if kind is fv.Hadamard:
        s = sp.log(t / 2) if side == "left" else sp.log(3 / t)
    else:
        s = t - 2 if side == "left" else 3 - t
    target = power_rule(1, 0.8) * s**0.2 + (kind is not fv.Caputo) * power_rule(0, 0.8) * s**-0.8
    problem = fv.Problem(
        interval=(2, 3),
        lagrangian=(kind(x, 0.8, side) - target) ** 2,
        **{"initial" if side == "left" else "final": {x: 1}},
    )
    solution = solve(problem, 3)
    assert np.abs(solution[x - 1 - s]).max() < 1e-8


def test_an_order_above_one_is_exact_on_a_parabola():
    example = gallery.order_above_one()
    assert example.error(solve(example.problem)) < 1e-8


def test_a_weight_that_vanishes_at_the_terminal():
    example = gallery.two_terms()
    errors = [example.error(solve(example.problem, terms)) for terms in (8, 16)]
    assert errors[1] < 1e-3
    assert math.log2(errors[0] / errors[1]) == pytest.approx(1.5, abs=0.2)


NEAR_DIRECT = {
    "free start": on_unit(fv.Caputo(x, 0.4) ** 2 + (x - sp.cos(3 * t)) ** 2),
    "two orders": on_unit(
        x**2 + y**2 + u**2 + v**2,
        dynamics={fv.Caputo(x, 0.6): y + u, fv.Caputo(y, 0.9): v - sp.sin(x)},
        initial={x: 1, y: 0},
    ),
    "Bagley–Torvik": on_unit(
        x**2 + u**2,
        dynamics={x.diff(t, 2) + fv.Caputo(x, 1.5) / 2: u - x},
        initial={x: 1, x.diff(t): 0},
    ),
    "integral": on_unit(D**2 + (fv.RiemannLiouvilleIntegral(x, 0.5) - t) ** 2, initial={x: 0}),
    "sum as operand": on_unit(
        fv.RiemannLiouville(2 * x + y - 2, 0.7) ** 2 + y.diff(t) ** 2 + x**2,
        initial={x: 1, y: 0},
        final={y: 1},
    ),
    "equation": REGULATOR.replace(lagrangian=x**2 + u**2 + v**2, constraints=[sp.Eq(u + v, t)]),
    "data": REGULATOR.replace(lagrangian=(x - fv.sampled(TIMES, np.sin(4 * TIMES))) ** 2 + u**2),
    "isoperimetric": gallery.isoperimetric().problem,
    "two states": gallery.two_states(0.5).problem,
    "Hadamard control": REGULATOR.replace(
        interval=(1, 2), dynamics={fv.Hadamard(x, 0.7): 1 - x + u}, initial={x: 0}
    ),
}


@pytest.mark.parametrize("name", NEAR_DIRECT)
def test_many_terms_agree_with_the_direct_method(name):
    direct = fv.solve(NEAR_DIRECT[name], fv.Direct(2000, "midpoint"))
    assert fv.solve(NEAR_DIRECT[name], fv.Moments(128, 1e-4)).cost == pytest.approx(
        direct.cost, rel=1e-3
    )


def test_terminal_cost_and_nonlinear_final_condition():
    """The least cost of reaching x(1) = h is J h²."""
    problem, least = gallery.fixed_end(0.75).problem, expanded.fixed_end_cost(0.75, 6)
    free = solve(problem.replace(final={}, terminal_cost=(x - 1) ** 2))
    assert free.cost == pytest.approx(least / (1 + least), rel=1e-7)
    held = solve(problem.replace(final={x**3 + x: 10}))
    assert held.cost == pytest.approx(4 * least, rel=1e-7)
    assert held.multiplier(x**3 + x) == pytest.approx(-4 * least / 13, rel=1e-6)


def test_free_final_time():
    """The cost is T + J T^(1−2α)."""
    problem = gallery.fixed_end(0.75).problem
    problem = problem.replace(interval=(0, fv.Free(1)), lagrangian=1 + problem.lagrangian)
    best = (expanded.fixed_end_cost(0.75, 6) / 2) ** (2 / 3)
    solution = solve(problem)
    assert (solution.final_time, solution.cost) == pytest.approx((best, 3 * best), rel=1e-7)
    with pytest.raises(fv.ProblemError, match="binding limit"):
        solve(problem.replace(interval=(0, fv.Free(1, lower=0.9))))


def test_the_costate_is_signed_for_the_hamiltonian(regulated):
    assert_allclose(regulated.costate(x), -regulated[u], atol=1e-12)
    assert_allclose(regulated[D], regulated[u - x], atol=1e-12)
    assert regulated.costate(x, 0.5) > 0.1


def test_units_and_the_place_of_the_interval_do_not_matter(regulated):
    problem = REGULATOR.replace(
        interval=(1000, 1001),
        lagrangian=1e-9 * (x**2 + 1e12 * u**2) / 2,
        dynamics={D: 1e6 * u - x},
        initial={x: 1e6},
    )
    solution = solve(problem)
    assert solution.cost == pytest.approx(1e3 * regulated.cost, rel=1e-8)
    assert_allclose(solution(x, 1000 + TIMES), 1e6 * regulated(x, TIMES), rtol=1e-7)


@pytest.mark.parametrize(
    "step", [sp.Heaviside(t - 0.4), sp.Piecewise((0, t < 0.4), (1, True)), sp.floor(t + 0.6)]
)
def test_a_jump_in_the_data(step):
    """With one term, A x + B t ẋ = tᵅ · step has a solution by quadrature."""
    a, b, _ = expanded.coefficients(0.7, 1)
    solution = solve(on_unit((D - step) ** 2, initial={x: 0}), 1)
    times = np.r_[0.1, 0.4 - 1e-9, 0.4 + 1e-9, 0.401, 0.7, 0.999]
    exact = [
        quad(lambda s, e=e: (s / e) ** (a / b) * s**-0.3 / b, 0.4, max(e, 0.4))[0] for e in times
    ]
    assert_allclose(solution(x, times), exact, atol=1e-7)
    assert_allclose(solution(D, times), times > 0.4, atol=1e-6)


def test_a_saddle_at_the_first_guess_is_left_for_a_minimum():
    problem = on_unit(D**2 / 50 + (x**2 - 1) ** 2, initial={x: 0}, final={x: 0})
    solution = solve(problem)
    assert solution.extremum == "minimum"
    assert abs(solution(x, 0.5)) > 0.9
    for sign in (1, -1):
        assert sign * solve(problem, guess={x: sign * sp.sin(sp.pi * t)})(x, 0.5) > 0.9


def test_a_control_outside_the_domain_of_the_cost():
    problem = on_unit(sp.log(u), goal="maximize", dynamics={D: -u}, initial={x: 1}, final={x: 0})
    solution = solve(problem, 1)
    # With one term u ∝ t^(1 − α − A/B), as that kernel gives x(1).
    a, b, _ = expanded.coefficients(0.7, 1)
    assert solution.cost == pytest.approx(math.log(b) + a / b - 0.3, abs=1e-6)


def test_an_earlier_solution_as_guess_and_pickling(regulated):
    again = solve(REGULATOR, guess=pickle.loads(pickle.dumps(regulated)))
    assert again.cost == pytest.approx(regulated.cost, rel=1e-8)


def test_log_and_progress_bar(caplog, capsys):
    with caplog.at_level(logging.INFO, "pyfracvar"):
        solution = solve(REGULATOR, progress=True)
    assert len(caplog.records) == solution.stats["iterations"]
    assert f"cost {solution.cost:.12g}" in caplog.messages[-1]
    assert "iterations" in capsys.readouterr().err


@pytest.mark.parametrize("method", [fv.Moments(3), fv.IntegerExpansion(1)], ids=repr)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {u: (0, 1)}}, "bounds"),
        ({"constraints": [x + u <= 2]}, "inequality"),
        ({"lagrangian": u**2 + fv.Caputo(x, 0.5, "right") ** 2}, "left and right"),
        ({"lagrangian": u**2 + fv.Caputo(x**2, 0.5) ** 2}, "not linear"),
        ({"lagrangian": x**2}, "singular"),
        ({"terminal_cost": u**2}, "terminal cost"),
        ({"dynamics": {fv.RiemannLiouville(x, 0.7): u - x}}, "jump"),
    ],
)
def test_a_problem_outside_the_class_names_another_method(method, changes, message):
    with pytest.raises(fv.ProblemError, match=rf"{message}.*fv\.Direct"):
        method.solve(REGULATOR.replace(**changes))


def test_a_stationary_point_of_the_wrong_kind():
    with pytest.raises(fv.ConvergenceError, match="goal='maximize'") as caught:
        solve(gallery.example_2().problem.replace(goal="minimize"), 2)
    assert caught.value.solution(x, 0.5) == pytest.approx(0.5421471532695, abs=1e-8)
    saddle = on_unit(D**2 - 30 * x**2 + x, goal="stationary", initial={x: 0}, final={x: 0})
    assert solve(saddle).extremum == "saddle"


def test_a_failure_raises_with_the_last_iterate():
    unreachable = on_unit(
        u**2, dynamics={D: u, fv.Caputo(y, 0.7): -y}, initial={x: 1, y: 1}, final={y: 5}
    )
    with pytest.raises(fv.ConvergenceError, match="did not solve") as caught:
        solve(unreachable)
    assert caught.value.solution(y, 0) == 1


@pytest.mark.parametrize("method", [fv.Moments, fv.IntegerExpansion])
@pytest.mark.parametrize("arguments", [(0,), (2.5,), ("4",), (10**9,), (2, 0), (2, math.nan)])
def test_bad_arguments(method, arguments):
    with pytest.raises(fv.ProblemError, match=r"terms|tol"):
        method(*arguments)
