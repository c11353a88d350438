"""Each multiplier is the derivative of the optimal cost by its constraint's value."""

import numpy as np
import pytest
import sympy

import pyfracvar as fv

x, u = fv.functions("x u")
t, p = fv.t, sympy.Symbol("p")
N = 200
PATH, FLOOR = x + u / 2 <= p + t / 2, 3 * u >= p

# The statement, the multiplier's key, the value of p, and the sign of d cost / dp to ν.
CASES = {
    "lower bound": ({"bounds": {u: (p, None)}}, u, -0.2, -1),
    "upper bound": ({"bounds": {u: (-5, p)}}, u, -0.2, -1),
    "state bound": ({"bounds": {x: (p, None)}}, x, 0.6, -1),
    "path": ({"constraints": [PATH]}, PATH, 0.3, -1),
    "scaled bound": ({"constraints": [FLOOR]}, FLOOR, -0.6, 1),
    "integral": ({"integrals": {x * u: p}}, x * u, 0.3, -1),
    "final": ({"final": {x: p}}, x, 0.9, -1),
    "nonlinear final": ({"final": {x**3 + x: p}}, x**3 + x, 1.5, -1),
}


@pytest.mark.parametrize("goal", ["minimize", "maximize"])
@pytest.mark.parametrize("name", CASES)
def test_multiplier_is_a_sensitivity(name, goal):
    statement, key, value, sign = CASES[name]

    def solve(value):
        problem = fv.Problem(
            interval=(0, 2),
            lagrangian=(x**2 + u**2) / (2 if goal == "minimize" else -2),
            goal=goal,
            dynamics={fv.Caputo(x, 0.8): -x + u},
            initial={x: 1},
            parameters={p: value},
            **statement,
        )
        return fv.solve(problem, fv.Direct(N))

    slope = (solve(value + 1e-5).cost - solve(value - 1e-5).cost) / 2e-5
    multiplier = solve(value).multiplier(key)
    total = 2 * multiplier[1:].mean() if np.ndim(multiplier) else multiplier
    assert abs(slope) > 1e-2
    assert sign * total == pytest.approx(slope, rel=1e-4)


def test_a_multiplier_vanishes_off_its_constraint():
    solution = fv.solve(fv.gallery.bounded().problem, fv.Direct(N))
    multiplier, free = solution.multiplier(u), solution[u] > -0.199
    assert 0 < free.sum() < N
    assert np.abs(multiplier[free]).max() < 1e-7
    np.testing.assert_allclose(solution[u] + solution.costate(x) + multiplier, 0, atol=1e-7)
