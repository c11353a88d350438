"""Problems with no solution raise the error that says why."""

import logging
import re

import pytest
import sympy

import pyfracvar as fv

x, y, u = fv.functions("x y u")
t = fv.t
D = fv.Caputo(x, 0.8)
BOX = {u: (-1, 1)}


def problem(end=1, **statement):
    plain = {"lagrangian": u**2, "dynamics": {D: u}, "initial": {x: 0}}
    return fv.Problem(interval=(0, end), **plain | statement)


INFEASIBLE = {
    "out of reach": ({"final": {x: 5}, "bounds": BOX}, r"condition x\(t\) = 5 .* u\(t\) <= 1", 1),
    "only just": (
        {"dynamics": {x.diff(t): u}, "final": {x: 1.0001}, "bounds": BOX},
        "final condition",
        1,
    ),
    "obstacle": (
        {"end": 2, "bounds": BOX, "constraints": [x >= 3 - 20 * (t - 1) ** 2]},
        r"constraint x\(t\) >= 3",
        1,
    ),
    "contradiction": ({"end": 2, "constraints": [x + u >= t, x + u <= 1.5]}, "constraint", 2),
    "no control": (
        {"dynamics": {D: u, fv.Caputo(y, 0.8): -y}, "initial": {x: 0, y: 1}, "final": {y: 2}},
        r"y\(t\) = 2",
        1,
    ),
    "no time": (
        {"end": fv.Free(1, upper=2), "lagrangian": 1, "final": {x: 5}, "bounds": BOX},
        "final condition",
        2,
    ),
    "integral": ({"integrals": {x**2: -1}}, "integral constraint", None),
}

UNBOUNDED = {
    "linear": ({"lagrangian": x}, "falls without limit.*u runs away"),
    "one-sided": ({"lagrangian": x, "bounds": {u: (None, 1)}}, "falls without limit"),
    "maximum": ({"lagrangian": x, "goal": "maximize"}, "grows without limit"),
    "concave": ({"lagrangian": u**2 - 30 * x**2}, "saddle"),
    "quartic": ({"lagrangian": u**2 - x**4, "initial": {x: 2}}, "without limit"),
    "logarithm": ({"lagrangian": -sympy.log(u), "bounds": {u: (0, None)}}, "without limit"),
    "endless": ({"end": fv.Free(1), "lagrangian": u**2 - 1, "final": {x: 1}}, "final time"),
    "ever slower": ({"end": fv.Free(1), "final": {x: 1}}, "final time runs away"),
    "ever faster": ({"end": fv.Free(1), "lagrangian": 1, "final": {x: 1}}, "shrinks to nothing"),
    "not attained": ({"lagrangian": sympy.exp(x)}, "never reaches"),
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(name):
    statement, words, time = INFEASIBLE[name]
    with pytest.raises(fv.InfeasibleError, match=f"infeasible.*{words}") as error:
        fv.solve(problem(**statement), fv.Direct(300))
    assert error.value.solution.stats["total_iterations"] <= 80
    if time is not None:
        named = re.search(r"at t = ([\d.]*\d)", str(error.value))[1]
        assert float(named) == pytest.approx(time, abs=0.05)


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name):
    statement, words = UNBOUNDED[name]
    with pytest.raises(fv.UnboundedError, match=f"unbounded.*{words}") as error:
        fv.solve(problem(**statement), fv.Direct(300))
    assert error.value.solution.stats["total_iterations"] <= 200


@pytest.mark.parametrize("name", ["ever slower", "ever faster"])
def test_no_final_time_on_cells(name):
    statement, words = UNBOUNDED[name]
    with pytest.raises(fv.UnboundedError, match=words):
        fv.solve(problem(**statement), fv.Spectral(1e-5))


def test_a_failure_is_found_before_the_fine_mesh(caplog):
    with caplog.at_level(logging.INFO, "pyfracvar"), pytest.raises(fv.InfeasibleError):
        fv.solve(problem(final={x: 5}, bounds=BOX), fv.Direct(10**6))
    assert max(map(int, re.findall(r"on (\d+) nodes", caplog.text))) < 10**4


def test_a_single_feasible_control_is_found():
    pinched = problem(dynamics={x.diff(t): u}, final={x: 1}, bounds=BOX)
    assert fv.solve(pinched, fv.Direct(300)).cost == pytest.approx(1, abs=1e-7)
