"""Arguments at which rounding decides: orders, sample times, and the Mittag-Leffler function."""

import math

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyfracvar as fv

TIMES = np.linspace(0, 1, 101)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.integers(-20, 20), st.sampled_from(["caputo", "riemann-liouville"]))
def test_an_order_within_rounding_of_a_whole_number_is_that_number(whole, ulps, kind):
    order = whole * (1 + ulps * 2.0**-52)
    for found in (
        fv.derivative(1 + TIMES**whole, TIMES, order, kind=kind),
        fv.expansions.power_derivative(whole, 0.5, order, kind=kind),
        fv.expansions.integer_expansion(1 + fv.t**whole, 0.5, order, 4, kind=kind),
    ):
        np.testing.assert_allclose(found, math.factorial(whole), rtol=1e-7)


def test_a_time_that_repeats_up_to_rounding_is_refused():
    times = np.union1d(np.arange(11) * 0.1, np.arange(101) / 100)
    with pytest.raises(fv.ProblemError, match="up to rounding; merge"):
        fv.derivative(np.exp(times), times, 1)
    assert fv.integral(np.exp(times), times, 1)[-1] == pytest.approx(math.e - 1, rel=1e-4)


def test_a_step_that_is_all_but_rounding_warns():
    times = np.union1d(TIMES, [0.7 + 1e-14])
    with pytest.warns(RuntimeWarning, match="is only .* merge"):
        fv.derivative(np.exp(times), times, 1)


def test_coarse_times_warn():
    since = np.delete(np.arange(10001) * 1e-4, 5000)
    exact = 2 / math.gamma(1.5)
    assert fv.derivative(since**2, since, 1.5, kind="caputo")[-1] == pytest.approx(exact)
    with pytest.warns(RuntimeWarning, match="times are rounded"):
        fv.derivative(since**2, 1.7e9 + since, 1.5, kind="caputo")


@pytest.mark.parametrize("operator", [fv.derivative, fv.integral])
def test_a_table_warns_unless_its_axis_is_named(operator):
    table = pd.DataFrame({"a": TIMES, "b": TIMES, "c": TIMES})
    with pytest.warns(UserWarning, match="axis=0"):
        default = operator(table, 0.01, 0.5)
    np.testing.assert_array_equal(default, operator(table, 0.01, 0.5, axis=1))


def series(z, alpha, beta):
    radius = abs(z) ** (1 / alpha)
    with mpmath.workdps(int(40 + radius)):
        powers = range(int((3 * radius + abs(beta) + 60) / alpha) + 3)
        return complex(
            mpmath.fsum(
                mpmath.mpc(z) ** k * mpmath.rgamma(mpmath.mpf(alpha) * k + beta) for k in powers
            )
        )


@pytest.mark.parametrize("seed", range(8))
def test_mittag_leffler_over_its_range(seed):
    draw = np.random.default_rng(seed)
    for _ in range(25):
        alpha = draw.choice([10 ** draw.uniform(-0.7, 2), draw.integers(1, 5)])
        beta = draw.choice([draw.uniform(-50, 50), draw.uniform(-3, 4), draw.integers(-50, 50)])
        direction = draw.choice([-1, 1, np.exp(1j * draw.uniform(-3.14, 3.14))])
        z = 10 ** (alpha * draw.uniform(-0.3, 2)) * direction
        exact = series(z, alpha, beta)
        assert abs(fv.mittag_leffler(z, alpha, beta) - exact) <= 1e-10 * abs(exact), (
            z,
            alpha,
            beta,
        )


@pytest.mark.parametrize(
    "arguments", [(-5, 2, -50), (-5, 2, -10.5), (50.0, 3, 0.9999999999999999), (-2, 1 + 1e-9, -38)]
)
def test_mittag_leffler_beside_poles_and_special_cases(arguments):
    assert fv.mittag_leffler(*arguments) == pytest.approx(series(*arguments).real, rel=1e-11)


def test_mittag_leffler_says_when_the_rounding_of_its_order_decides():
    with pytest.warns(RuntimeWarning, match="last digits of its arguments"):
        fv.mittag_leffler(-150, 1 + 2e-16, -8)


def test_mittag_leffler_says_when_its_phase_is_lost():
    with pytest.warns(RuntimeWarning, match="fewer than seven digits"):
        fv.mittag_leffler(-1e24, 2)
