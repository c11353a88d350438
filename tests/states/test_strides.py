"""Marches that take eight equal steps at once, against single steps and a plain loop."""

from functools import partial

import numpy as np
import pytest
import sympy

import pyfracvar as fv
from pyfracvar._core import marching

t = fv.t
x, y, z = fv.functions("x y z")
D = fv.Caputo
SYSTEMS = {
    "oscillator": ({D(x, 0.9): y, D(y, 0.9): 2 * (1 - x**2) * y - x}, {x: 2, y: 0}),
    "stiff": ({D(x, 0.6): -1e4 * (x - sympy.cos(t)) - x**3}, {x: 0}),
    "whole orders": ({x.diff(t, 2): -sympy.sin(x)}, {x: 1, x.diff(t): 0}),
    "kinks": ({D(x, 0.8): -abs(x - 0.5) + sympy.sign(sympy.sin(9 * t + 0.1))}, {x: 0}),
    "three orders": (
        {D(x, 0.5): -x * y, D(y, 0.7): x - z, D(z, 1): y - z + sympy.sin(t)},
        {x: 1, y: 0, z: 2},
    ),
    "algebraic": ({D(x, 0.7): -y, y**3 + y: x + t}, {x: 1}),
    "pole": ({D(x, 0.8): 1 / x - 3 * x}, {x: 0.2}),
}


def both_ways(monkeypatch, problem, method):
    strided = fv.solve(problem, method)
    monkeypatch.setattr(marching, "march", partial(marching.march, strided=False))
    single = fv.solve(problem, method)
    return [np.array([found[f] for f in problem.functions]) for found in (strided, single)]


@pytest.mark.parametrize("method", [fv.Direct(4099), fv.Direct(20_000, "midpoint")], ids=str)
@pytest.mark.parametrize("name", SYSTEMS)
def test_strides_agree_with_single_steps(name, method, monkeypatch, instruction_set):
    dynamics, initial = SYSTEMS[name]
    problem = fv.Problem(interval=(0, 2), dynamics=dynamics, initial=initial)
    strided, single = both_ways(monkeypatch, problem, method)
    assert (strided != single).any()
    np.testing.assert_allclose(strided, single, rtol=0, atol=1e-10)


def test_strides_solve_the_sums_of_grunwald_and_letnikov():
    nodes, order = 3000, 0.7
    weights = np.cumprod(np.r_[1, (np.arange(nodes) + order) / np.arange(1, nodes + 1)])
    weights *= nodes**-order
    expected, rates = np.ones(nodes + 1), np.zeros(nodes)
    for k in range(nodes):  # x = past − w x² has a root in closed form
        past = 1 + weights[k:0:-1] @ rates[:k]
        expected[k + 1] = 2 * past / (1 + np.sqrt(1 + 4 * weights[0] * past))
        rates[k] = -(expected[k + 1] ** 2)
    problem = fv.Problem(interval=(0, 1), dynamics={D(x, order): -(x**2)}, initial={x: 1})
    np.testing.assert_allclose(fv.solve(problem, fv.Direct(nodes))[x], expected, atol=1e-11)


@pytest.mark.parametrize("steps", [1000, 40_000])
@pytest.mark.parametrize("stiffness", [1e9, 1e13])
def test_a_jacobian_that_was_stiff_does_not_hold_the_state(stiffness, steps):
    """A clamp holds x on cos t until t = 1. Then it rises as a line, which the steps follow."""
    clamp = sympy.Piecewise((stiffness, t < 1 + 1e-9), (0, True))
    rate = clamp * (sympy.cos(t) - x) + 1e-3
    problem = fv.Problem(interval=(0, 4), dynamics={x.diff(t): rate}, initial={x: 1})
    # The last stiff step adds its rate, in which x and cos t have each been rounded.
    lag, rounding = 1 / stiffness, 4 / steps * stiffness * 2 * 2**-52
    found = fv.solve(problem, fv.Direct(steps))(x, 4)
    assert found == pytest.approx(np.cos(1) + 3e-3, abs=lag + rounding)


@pytest.mark.parametrize("rate", [x**2, -1 / x], ids=["blow-up", "pole"])
def test_strides_stop_where_single_steps_do(rate, monkeypatch):
    problem = fv.Problem(interval=(0, 2), dynamics={D(x, 0.9): rate}, initial={x: 1})
    words = []
    for strided in (True, False):
        monkeypatch.setattr(marching, "march", partial(marching.march, strided=strided))
        with pytest.raises(fv.ConvergenceError) as raised:
            fv.solve(problem, fv.Direct(50_000))
        words.append(str(raised.value))
        monkeypatch.undo()
    assert words[0] == words[1]
