"""Measured data in a problem."""

import pickle

import numpy as np
import pytest
import sympy
from scipy.linalg import toeplitz
from scipy.special import binom

import pyfracvar as fv
from pyfracvar import Caputo, t

x, u = fv.functions("x u")
w = sympy.Symbol("w")
DATA = fv.sampled([-1, 0.5, 1.25, 2], [-2, 2.5, 1, 1.75])
FORMULA = sympy.Piecewise((1 + 3 * t, t < 0.5), (3.5 - 2 * t, t < 1.25), (t - 0.25, True))


def problem(**changes):
    regulator = {
        "interval": (0, 1),
        "lagrangian": x**2 + u**2,
        "dynamics": {Caputo(x, 0.8): u},
        "initial": {x: 1},
    }
    return fv.Problem(**regulator | changes)


def tracking(signal):
    return problem(lagrangian=(x - signal) ** 2 + 1e-3 * u**2)


PLACES = {
    "dynamics": lambda d: {"dynamics": {Caputo(x, 0.8): d * x + u}},
    "weight": lambda d: {"lagrangian": sympy.sqrt(d) * x**4 + u**2},
    "slope": lambda d: {"lagrangian": (x - d.diff(t)) ** 2 + u**2},
    "shifted": lambda d: {"lagrangian": (x - d.subs(t, t - w)) ** 2 + u**2, "parameters": {w: 0.2}},
    "derivative": lambda d: {"lagrangian": Caputo(x - d, 0.5) ** 2 + u**2},
    "integral": lambda d: {"lagrangian": (x - fv.RiemannLiouvilleIntegral(d, 0.5)) ** 2 + u**2},
    "initial": lambda d: {"initial": {x: d}},
    "final": lambda d: {"final": {x: d}},
    "terminal cost": lambda d: {"terminal_cost": (x - d) ** 2},
    "bound": lambda d: {"bounds": {u: (d - 2, None)}},
    "constraint": lambda d: {"constraints": [x >= d - 1]},
    "integrals": lambda d: {"integrals": {d * x: 1}},
    "free time": lambda d: {
        "interval": (0, fv.Free(0.3, upper=2)),
        "lagrangian": d + u**2,
        "final": {x: 1.5},
    },
}


@pytest.mark.parametrize("place", PLACES)
def test_data_act_as_the_formula_of_their_polygon(place):
    measured, written = (
        fv.solve(problem(**PLACES[place](signal)), fv.Direct(101)) for signal in (DATA, FORMULA)
    )
    assert measured.cost == pytest.approx(written.cost, rel=1e-8)
    np.testing.assert_allclose(measured[x], written[x], atol=1e-7)


@pytest.mark.parametrize("place", PLACES)
def test_data_must_cover_the_times_at_which_they_are_read(place):
    with pytest.raises(fv.ProblemError, match=r"cover \[0.1, 0.6\] but are needed (on|at) "):
        problem(**PLACES[place](fv.sampled([0.1, 0.6], [1, 2])))


def test_an_end_condition_needs_data_at_its_end_only():
    solution = fv.solve(problem(final={x: fv.sampled([0.9, 1.1], [1, 2])}), fv.Direct(10))
    assert solution[x][-1] == pytest.approx(1.5)


def test_tracking_noise_agrees_with_dense_least_squares():
    n, rng = 200, np.random.default_rng(1)
    times = np.r_[0, np.sort(rng.uniform(size=500)), 1]
    values = np.sin(4 * times) + rng.normal(0, 0.3, times.size)
    gap = np.interp(np.arange(1, n + 1) / n, times, values) - 1
    k = np.arange(n)
    integral = n**-0.8 * toeplitz(binom(k - 0.2, k), np.zeros(n))
    control = np.linalg.solve(integral.T @ integral + 1e-3 * np.eye(n), integral.T @ gap)
    solution = fv.solve(tracking(fv.sampled(times, values)), fv.Direct(n))
    np.testing.assert_allclose(solution[u][1:], control, atol=1e-7)


def test_a_million_noisy_samples_are_smoothed():
    times = np.linspace(0, 1, 1_000_001)
    noise = np.random.default_rng(2).normal(0, 0.3, times.size)
    signal = fv.sampled(times, np.cos(4 * times) + noise)
    noisy = fv.solve(tracking(signal), fv.Direct(1_000_000))
    clean = fv.solve(tracking(sympy.cos(4 * t)))
    assert noisy.stats["total_iterations"] == 1
    assert noisy.cost - clean.cost == pytest.approx(np.mean(noise**2), abs=1e-4)
    assert np.abs(noisy[x][::1000] - clean(x, times[::1000])).max() < 5e-3
    np.testing.assert_allclose(noisy[signal - sympy.cos(4 * t)], noise, atol=1e-8)


def test_tables_of_one_size_do_not_share_results():
    for level in (2, 3):
        measured, written = (
            fv.solve(tracking(signal), fv.Direct(20))
            for signal in (fv.sampled([0, 1], [level, level]), level)
        )
        assert measured.cost == pytest.approx(written.cost, rel=1e-10)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 1, 2], [0, np.nan, 1], r"values\[1\] of sampled is nan"),
        ([0, 1, 2], [0, 1, None], r"values\[2\] of sampled is nan"),
        ([0, 1, np.inf], [0, 1, 2], r"times\[2\] of sampled is inf"),
        ([0, 1, 2], np.ma.masked_equal([5, 1, 2], 5), r"values\[0\] .* masked"),
        ([0, 2, 1], [0, 1, 2], r"times\[2\] = 1 .* after 2"),
        ([0, 1, 1], [0, 1, 2], r"times\[2\] = 1 .* after 1"),
        ([0, 1, 2], [0, 1], "3 times and 2 values"),
        ([0], [0], "two or more"),
        ([0, 1], [[0, 1], [2, 3]], r"shape \(2, 2\)"),
        ([0, 1], ["0", "1"], "real numbers"),
        ([0, 1], [0, 1j], "real numbers"),
        (np.array([0, 1], "datetime64[s]"), [0, 1], "real numbers"),
    ],
)
def test_bad_data_are_refused_with_the_place(times, values, message):
    with pytest.raises(fv.ProblemError, match=message):
        fv.sampled(times, values)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lagrangian": (x - DATA.diff(t, 2)) ** 2 + u**2}, "no derivative of order 2"),
        ({"lagrangian": (x - Caputo(DATA.diff(t), 1.5)) ** 2 + u**2}, "no derivative of order 2.5"),
        ({"lagrangian": DATA.subs(t, x) + u**2}, "function of time, not of x"),
        ({"lagrangian": DATA + u**2, "interval": (0, fv.Free(1))}, r"Free\(guess, upper=2\)"),
    ],
)
def test_what_a_polygon_cannot_give_is_refused(changes, message):
    with pytest.raises(fv.ProblemError, match=message):
        problem(**changes)


def test_a_solution_does_not_extend_the_data_either():
    solution, short = fv.solve(problem(), fv.Direct(10)), fv.sampled([0, 0.5], [0, 1])
    assert solution(short, 0.25) == 0.5
    with pytest.raises(fv.ProblemError, match=r"cover \[0, 0.5\] but are needed on \[0, 1\]"):
        solution[x - short]


def test_times_that_rounding_leaves_short_of_the_end_are_accepted():
    times = np.r_[0, np.cumsum(np.full(10, 0.1))]
    assert times[-1] < 1
    signal = fv.sampled(times, times)
    assert fv.solve(tracking(signal), fv.Direct(10))[signal][-1] == pytest.approx(1)


def test_data_in_a_time_symbol_of_the_user():
    s = sympy.Symbol("s")
    q = sympy.Function("q")(s)
    signal = fv.sampled([0, 1], [3, 5], time=s)
    solution = fv.solve(fv.Problem(interval=(0, 1), lagrangian=(q - signal) ** 2), fv.Direct(4))
    np.testing.assert_allclose(solution[q][1:], [3.5, 4, 4.5, 5])
    with pytest.raises(fv.ProblemError, match="time="):
        fv.Problem(interval=(0, 1), lagrangian=(q - DATA) ** 2)


def test_the_data_are_copied_and_travel_in_a_pickle():
    table = np.array([[0.0, 1.0], [1.0, 3.0]])
    signal = fv.sampled(table[:, 0], table[:, 1])
    table[:] = 0
    twin = pickle.loads(pickle.dumps(signal))
    assert twin == signal == fv.sampled([0, 1], [1, 3])
    assert float(twin.subs(t, 0.25)) == 1.5


def test_data_print_briefly():
    assert str(DATA.diff(t)).startswith("sampled'(<4 samples ")
    assert sympy.latex(DATA) == r"\operatorname{sampled}\left(t\right)"
