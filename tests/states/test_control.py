"""Control problems with many states, which are solved by shooting."""

import gc

import many_states
import pytest
from many_states import heat, heated_everywhere

import pyfracvar as fv
from pyfracvar._core.links import Matrix
from pyfracvar.discrete import reduction

x, u = fv.functions("x", size=10), fv.functions("u")


@pytest.mark.parametrize("size", [16, 32, 100])
def test_heat(size, monkeypatch):
    monkeypatch.delattr(Matrix, "factor")
    solution = fv.solve(heat(size))
    assert solution.cost == pytest.approx(many_states.HEAT[size], abs=1e-7)
    assert solution.extremum == "minimum"


def test_a_finer_rod_is_stiffer_but_takes_no_more_iterations():
    coarse, fine = (fv.solve(heat(size), starts=1).stats["total_iterations"] for size in (16, 200))
    assert fine <= coarse + 2


@pytest.mark.parametrize("enabled", [True, False])
def test_the_collector_of_cycles_is_left_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        fv.solve(heat(2 + enabled))
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


@pytest.mark.parametrize("size", [10, 40])
def test_a_control_at_every_point(size):
    cost = fv.solve(heated_everywhere(size)).cost
    assert cost == pytest.approx(many_states.HEATED_EVERYWHERE[size], abs=1e-8)


@pytest.mark.parametrize("method", [fv.Direct(80), fv.Spectral(1e-5)], ids=repr)
@pytest.mark.parametrize(
    "more",
    [
        {"bounds": {u: (0, 1)}},
        {"final": {x[2]: 0.5}},
        {"integrals": {u: 0.9}, "bounds": {u: (None, 1)}},
        {"bounds": {x[0]: (None, 0.7)}},
    ],
    ids=["bounds", "end", "integral", "state"],
)
def test_shooting_agrees_with_the_riccati_factor(more, method, monkeypatch):
    problem = heat(10, **more)
    monkeypatch.setattr(reduction, "_HOPELESS", 0)
    by_shooting = fv.solve(problem, method)
    monkeypatch.setattr(reduction, "_QUICKER", 1000)
    by_riccati = fv.solve(problem, method)
    assert by_shooting.cost == pytest.approx(by_riccati.cost, rel=1e-6)
    assert by_shooting.cost > fv.solve(heat(10), method).cost + 1e-5  # the constraint binds


def test_a_saddle_is_not_called_a_minimum():
    problem = heat(10).replace(lagrangian=u**2 / 100 - x.dot(x), initial={x: 0})
    dynamics = {
        left: right + w**3 for (left, right), w in zip(problem.dynamics.items(), x, strict=True)
    }
    with pytest.raises(fv.UnboundedError):
        fv.solve(problem.replace(dynamics=dynamics), fv.Direct(40))


def test_unstable_dynamics_never_give_a_wrong_cost(monkeypatch):
    """Each state costs 1 + √2."""
    controls = fv.functions("u", size=10)
    problem = fv.Problem(
        interval=(0, 30),
        lagrangian=x.dot(x) + controls.dot(controls),
        dynamics={x.diff(fv.t): x + controls},
        initial={x: 1},
    )
    monkeypatch.setattr(reduction, "_QUICKER", 0)
    assert fv.solve(problem).cost == pytest.approx(10 * (1 + 2**0.5), rel=1e-6)
    monkeypatch.setattr(reduction, "_HOPELESS", 0)
    with pytest.raises(fv.ConvergenceError, match="amplify a change of the controls"):
        fv.solve(problem, fv.Direct(300))


def test_factors_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr(reduction, "memory_limit", lambda: 1e5)
    with pytest.raises(fv.ProblemError, match="fewer states"):
        fv.solve(heat(60))
