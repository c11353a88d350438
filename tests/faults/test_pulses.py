"""Features of formulas in time that are far narrower than any grid on which they are searched."""

import math

import mpmath
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import pyfracvar as fv

t = fv.t
x, u = fv.functions("x u")
# Each has the area 1 in s.
SHAPES = {
    "gauss": lambda s: sympy.exp(-(s**2)) / math.sqrt(math.pi),
    "sech": lambda s: sympy.sech(s) ** 2 / 2,
    "two steps": lambda s: (sympy.tanh(s + 2) - sympy.tanh(s - 2)) / 8,
    "lorentz squared": lambda s: 2 / math.pi / (1 + s**2) ** 2,
    "box": lambda s: sympy.Piecewise((0.5, abs(s) < 1), (0, True)),
    "box by its square": lambda s: sympy.Heaviside(1 - s**2) / 2,
    "hat": lambda s: sympy.Max(0, 1 - abs(s)),
}


@pytest.mark.parametrize("shape", SHAPES)
@given(centre=st.floats(5, 235), digits=st.floats(1.3, 5))
def test_one_pulse_of_any_width(shape, centre, digits):
    width = 10**-digits
    rate = SHAPES[shape]((t - centre) / width) / width
    problem = fv.Problem(interval=(0, 240), dynamics={x.diff(t): rate}, initial={x: 0})
    assert fv.solve(problem)(x, 240) == pytest.approx(1, abs=1e-5)


def doses(period, width):
    return sympy.Piecewise((1 / width, sympy.Mod(t, period) < width), (0, True))


def test_short_doses_into_a_fractional_compartment():
    def step_response(time):
        return mpmath.invertlaplace(lambda s: 1 / s / (s**0.6 + 0.1), time)

    exact = sum(step_response(lag) - step_response(lag - 0.005) for lag in range(24, 241, 24))
    dynamics = {fv.Caputo(x, 0.6): doses(24, 0.005) - x / 10}
    solution = fv.solve(fv.Problem(interval=(0, 240), dynamics=dynamics, initial={x: 0}))
    assert solution(x, 240) == pytest.approx(float(exact) / 0.005, rel=1e-6)


def test_a_simulation_takes_a_thousand_doses_and_an_optimisation_says_that_it_cannot():
    problem = fv.Problem(interval=(0, 1000), dynamics={x.diff(t): doses(1, 1e-3)}, initial={x: 0})
    assert fv.solve(problem)(x, 1000) == pytest.approx(1000, rel=1e-6)
    steered = problem.replace(lagrangian=u**2 + x, dynamics={x.diff(t): doses(1, 1e-3) + u})
    with pytest.raises(fv.RoughDataError, match=r"switch 1999 times.*fv.Direct"):
        fv.solve(steered)


def test_a_control_makes_up_for_a_pulse():
    pulse = SHAPES["gauss"]((t - 0.4321) / 1e-6) / 1e-6
    problem = fv.Problem(
        interval=(0, 1),
        lagrangian=u**2,
        dynamics={x.diff(t): pulse + u},
        initial={x: 0},
        final={x: 0},
    )
    assert fv.solve(problem).cost == pytest.approx(1, abs=1e-6)


@given(
    frame=st.sampled_from([(-3e3, 1e-3), (0, 1e-6), (2020, 1), (1.7e9, 60), (1.7e9, 86400)]),
    order=st.floats(0.3, 1),
)
def test_a_regulator_has_one_cost_at_any_date_and_in_any_unit(frame, order):
    """Time has no origin, and Dᵅ scales by the unit to the power −α."""

    def cost(start, unit):
        forcing = sympy.sin(3 * (t - start) / unit)
        return fv.solve(
            fv.Problem(
                interval=(start, start + unit),
                lagrangian=(x**2 + u**2) / unit,
                dynamics={fv.Caputo(x, order) * unit**order: forcing - x + u},
                initial={x: 1},
            )
        ).cost

    assert cost(*frame) == pytest.approx(cost(0, 1), abs=2e-6)
