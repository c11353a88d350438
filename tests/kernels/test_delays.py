"""Delays, against the method of steps and independent optima."""

import math
import pickle

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import pyfracvar as fv
from pyfracvar.operators.cells import Cells
from pyfracvar.operators.galerkin import CellModes
from pyfracvar.operators.kernels.shift import Shift
from pyfracvar.optimize.reduced import ReducedFactor

t, at = fv.t, fv.at
x, y, u = fv.functions("x y u")


def problem(**parts):
    return fv.Problem(**{"interval": (0, 2), "history": {x: 1}} | parts)


def growth(order, lag, times):
    terms = (
        np.clip(times - (k - 1) * lag, 0, None) ** (k * order) / math.gamma(k * order + 1)
        for k in range(1, 60)
    )
    return 1 + sum(terms)


@pytest.mark.parametrize(
    ("order", "lag"), [(0.8, 1), (0.4, 0.37), (1, 0.05), (1.5, math.pi / 4), (0.7, 5)]
)
def test_the_method_of_steps(order, lag):
    stated, times = problem(dynamics={fv.Caputo(x, order): at(x, t - lag)}), np.array([0.3, 1.1, 2])
    solution = fv.solve(stated, fv.Spectral(1e-8))
    np.testing.assert_allclose(solution(x, times), growth(order, lag, times), rtol=1e-7)
    np.testing.assert_allclose(
        solution(x.subs(t, t - lag), times), growth(order, lag, times - lag), rtol=1e-6
    )


@pytest.mark.parametrize(("scheme", "rate"), [("gl", 1), ("midpoint", 2)])
@pytest.mark.parametrize("lag", [0.5, 1 / math.e])
def test_directs_order_of_convergence(scheme, rate, lag):
    stated = problem(dynamics={x.diff(t): at(x, t - lag)})
    errors = [
        abs(fv.solve(stated, fv.Direct(n, scheme))(x, 2) - growth(1, lag, 2)) for n in (100, 6400)
    ]
    assert math.log2(errors[0] / errors[1]) / 6 == pytest.approx(rate, abs=0.25)


def regulator(order, rate, **more):
    parts = {"lagrangian": (x**2 + u**2) / 2, "dynamics": {fv.Caputo(x, order): rate + u}}
    return problem(**parts | more)


def two_lags(order):
    rate = -x + at(x, t - sympy.Rational(1, 3)) - at(u, t - 2 / 3) / 2
    return regulator(
        order, rate, interval=(0, 1), lagrangian=x**2 / 2 + u**2 / 4, history={x: 1, u: 0}
    )


@pytest.mark.parametrize(
    ("stated", "cost", "digits"),
    [
        (lambda: regulator(1, at(x, t - 1)), 1.6478742, 5e-8),
        (lambda: regulator(0.8, at(x, t - 1)), 1.668382695, 5e-10),
        (lambda: regulator(0.7, t * x + at(x, t - 1)), 2.413238633, 5e-10),
        (
            lambda: regulator(1, at(x, t - 1), lagrangian=u**2 / 2, terminal_cost=1.5 * x**2),
            147 / 88,
            0,
        ),
        (  # x stays 1 until t = 2, and the rest is a plain regulator
            lambda: problem(
                interval=(0, 3),
                lagrangian=x**2 + u**2,
                dynamics={x.diff(t): at(x, t - 1) * at(u, t - 2)},
                history={x: 1, u: 0},
            ),
            2 + math.tanh(1),
            0,
        ),
        (lambda: two_lags(1), 0.3731129, 5e-8),
        (lambda: two_lags(0.8), 0.355120, 5e-7),
    ],
)
def test_optimal_control(stated, cost, digits):
    solution = fv.solve(stated(), fv.Spectral(1e-8))
    assert abs(solution.cost - cost) <= digits + solution.error_estimate * cost
    assert fv.solve(stated(), fv.Direct(1501, "midpoint")).cost == pytest.approx(cost, rel=2e-6)


def test_a_lag_beyond_the_interval_is_its_history():
    delayed = regulator(0.8, at(x, t - 3), history={x: 1 + t / 3})
    plain = regulator(0.8, t / 3, history={}, initial={x: 1})
    assert fv.solve(delayed).cost == pytest.approx(fv.solve(plain).cost, rel=1e-9)


@pytest.mark.parametrize(
    "stated",
    [
        lambda: regulator(0.75, at(x, t - 0.3) * at(x, t - 0.5**0.5) - x**3, bounds={u: (-0.4, 0)}),
        lambda: regulator(
            0.9, -at(x, t - 0.7), final={x: 0.5}, history={x: sympy.cos(t)}, initial={x: 2}
        ),
        lambda: regulator(0.9, -2 * at(x, t - 0.7), bounds={x: (0, None)}),
        lambda: regulator(1, at(x, t - 0.6), lagrangian=x**2, bounds={u: (-1.5, 1)}),
        lambda: problem(lagrangian=fv.Caputo(x, 0.9) ** 2 + (x + at(x, t - 0.8)) ** 2),
        lambda: fv.gallery.delayed_epidemic().problem,
    ],
    ids=["two lags", "an end", "a state bound", "bang-bang", "variational", "epidemic"],
)
def test_the_two_methods_agree(stated):
    steps = fv.solve(stated(), fv.Direct(600, "midpoint"))
    assert fv.solve(stated()).cost == pytest.approx(steps.cost, rel=5e-5)


@pytest.mark.parametrize(
    "stated",
    [
        lambda: regulator(0.8, x + at(x, t - 1) / 2, interval=(0, 20)),
        lambda: regulator(1, x + at(x, t - 1) / 2, interval=(0, 20), bounds={u: (-2.5, 3)}),
        lambda: regulator(1, -x - at(x, t - 0.01) / 2, final={x: 0}, interval=(0, 1)),
        lambda: regulator(1, at(x, t - 1) / 2 - x, lagrangian=x**2 + u**2 / 1000),
    ],
    ids=["unstable", "unstable and bounded", "a short lag", "cheap control"],
)
def test_where_shooting_is_unstable_or_slow_a_factor_without_the_delay_stands_in(
    stated, monkeypatch
):
    monkeypatch.setattr(ReducedFactor, "solve", None)
    steps = fv.solve(stated(), fv.Direct(2500, "midpoint"))
    assert steps.extremum == "minimum"
    monkeypatch.undo()
    assert fv.solve(stated()).cost == pytest.approx(steps.cost, rel=1e-4)


def test_a_stand_in_hides_no_saddle():
    """Without the delay the cost is convex. With it, (x − x(t − 0.02))² outweighs the control."""
    change = x - at(x, t - 0.02)
    problem = regulator(1, -x, lagrangian=x**2 + u**2 - 5000 * change**2, interval=(0, 1))
    with pytest.raises(fv.UnboundedError):
        fv.solve(problem, fv.Direct(500, "midpoint"))


def test_unstable_dynamics_are_solved_or_refused():
    """The states come to rest long before the end, so a shorter interval has the same cost."""
    short, long = (regulator(0.9, 2 * x + at(x, t - 1), interval=(0, end)) for end in (4, 14))
    assert fv.solve(short).cost == pytest.approx(
        fv.solve(short, fv.Direct(2000, "midpoint")).cost, rel=1e-4
    )
    assert fv.solve(long).cost == pytest.approx(fv.solve(short).cost, rel=1e-2)
    steps = fv.solve(long, fv.Direct(4000, "midpoint"))
    assert steps.cost == pytest.approx(fv.solve(long).cost, rel=1e-4)
    long = regulator(0.9, 2 * at(x, t - 1), interval=(0, 20))  # the delay alone makes it unstable
    with pytest.raises(fv.ConvergenceError, match="amplify a change of the controls"):
        fv.solve(long, fv.Direct(2000))


def test_an_equation_among_the_constraints():
    tied = regulator(0.8, y, constraints=[sympy.Eq(y, at(x, t - 1))])
    assert fv.solve(tied).cost == pytest.approx(1.668382695, abs=1e-6)
    with pytest.raises(fv.ProblemError, match=r"Use fv\.Spectral"):
        fv.solve(tied, fv.Direct(100))


def by_steps(rate, lag, past, end):
    """SciPy's integrator on one lag after the other."""
    pieces, start = [past], past(0.0)
    for k in range(math.ceil(end / lag)):
        piece = solve_ivp(
            lambda time, value, before=pieces[-1]: rate(value, before(time - lag)),
            (k * lag, (k + 1) * lag),
            start,
            "DOP853",
            dense_output=True,
            rtol=1e-12,
            atol=1e-12,
        )
        pieces, start = [*pieces, piece.sol], piece.y[:, -1]
    return pieces[-1](end)[0]


def test_mackey_glass():
    exact = by_steps(
        lambda v, w: 0.2 * w / (1 + w**10) - 0.1 * v, 17, lambda _: np.array([1.2]), 300
    )
    assert fv.solve(fv.gallery.mackey_glass(1).problem)(x, 300) == pytest.approx(exact, abs=1e-6)
    stated = fv.gallery.mackey_glass().problem
    steps = fv.solve(stated, fv.Direct(60_000, "midpoint"))
    assert fv.solve(stated)(x, 300) == pytest.approx(steps(x, 300), abs=1e-5)


def test_a_neutral_equation_with_a_sampled_history():
    """With the history t, ẋ = ẋ(t − 1)/2 has the slopes ½ and ¼."""
    dynamics, past = {x.diff(t): x.diff(t).subs(t, t - 1) / 2}, fv.sampled([-1, 0], [-1, 0])
    assert fv.solve(problem(dynamics=dynamics, history={x: past}))(x, 2) == pytest.approx(0.75)


def test_columns_pickles_and_files(tmp_path):
    z = fv.functions("z", size=2)
    stated = problem(dynamics={fv.Caputo(z, 0.8): at(z, t - 1)}, history={z: [1, 2]})
    assert pickle.loads(pickle.dumps(stated)) == stated
    assert "history={z0(t): 1, z1(t): 2}" in repr(stated)
    fv.solve(stated).save(tmp_path / "file.npz")
    loaded = fv.load(tmp_path / "file.npz")
    np.testing.assert_allclose(loaded(z, 2), [3.568854611, 2 * 3.568854611], rtol=1e-6)
    np.testing.assert_allclose(loaded(at(z, t - 1.0), 0.5), [1, 2])


@given(st.lists(st.floats(-9, 0), min_size=2, max_size=9), st.floats(1e-3, 0.99), st.integers(3, 8))
def test_the_projected_shift_and_its_adjoint(logs, lag, points):
    widths = 10.0 ** np.array(logs)
    cells = Cells(widths / widths.sum(), points)
    shift, tau = Shift(lag).on_cells(CellModes(cells)), cells.places()[0]
    exact = (1 - lag) ** 4 / 4 + lag * (1 - lag) ** 3 / 3
    assert cells.weights @ (tau * shift.apply(tau**2)) == pytest.approx(exact, abs=1e-13)
    assert cells.weights @ (tau**2 * shift.apply(tau, transposed=True)) == pytest.approx(
        exact, abs=1e-13
    )


@pytest.mark.parametrize(
    ("words", "parts"),
    [
        ("values of x.t. before the interval", {"history": {}, "initial": {x: 1}}),
        ("values of u.t. before the interval", {"dynamics": {x.diff(t): at(u, t - 1)}}),
        ("is negative", {"dynamics": {x.diff(t): at(x, t + 1) + u}}),
        ("depends on the state", {"dynamics": {x.diff(t): at(x, t - x**2) + u}}),
        ("varies with time", {"dynamics": {x.diff(t): at(x, t / 2) + u}}),
        ("has no history", {"dynamics": {x.diff(t): at(fv.Caputo(x, 0.5), t - 1) + u}}),
        ("history takes functions", {"history": {x: u}}),
        ("unknown function y", {"history": {x: 1, y: 0}}),
        ("free final time", {"interval": (0, fv.Free(2))}),
        ("sampled data cover", {"history": {x: fv.sampled([-0.5, 0], [1, 1])}}),
    ],
)
def test_bad_input(words, parts):
    with pytest.raises(fv.ProblemError, match=words):
        fv.solve(regulator(0.8, at(x, t - 1), **parts))


def test_the_indirect_methods_refuse_a_delay_by_name():
    with pytest.raises(fv.ProblemError, match=r"does not take the delay x\(t - 1\)"):
        fv.solve(regulator(0.8, at(x, t - 1)), fv.Moments(3))
