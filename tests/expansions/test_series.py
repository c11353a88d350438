import math
from functools import cache

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.special import erf, gamma

import pyfracvar as fv
from pyfracvar import expansions as ex

t = sp.Symbol("t")
TIMES = np.array([1.2, 1.5, 1.9])
OPERATORS = [
    {"kind": kind, "side": side, "terminal": terminal}
    for kind in ("riemann-liouville", "caputo", "hadamard")
    for side, terminal in (("left", 1), ("right", 2))
]
every_operator = pytest.mark.parametrize(
    "operator", OPERATORS, ids=lambda o: f"{o['side']} {o['kind']}"
)


@cache
def of_sine(time, order, kind, side, terminal):
    """The derivative of sin 2t by quadrature of its definition."""
    sign = 1 if side == "left" else -1
    clock, inverse = (mp.log, mp.exp) if kind == "hadamard" else (mp.mpf, mp.mpf)
    distance = sign * (clock(time) - clock(terminal))

    def integrand(v):  # v = lag^(1−α) takes out the kernel's singularity
        tau = inverse(clock(time) - sign * v ** (1 / (1 - order)))
        return sign * 2 * mp.cos(2 * tau) * (tau if kind == "hadamard" else 1) / (1 - order)

    start = 0 if kind == "caputo" else mp.sin(2 * terminal) * distance**-order
    return float((start + mp.quad(integrand, [0, distance ** (1 - order)])) / mp.gamma(1 - order))


@every_operator
@pytest.mark.parametrize("function", [sp.sin(2 * t), lambda s: np.sin(2 * s)])
def test_integer_expansion_converges(operator, function):
    expected = [of_sine(time, 0.4, **operator) for time in TIMES]
    assert_allclose(ex.integer_expansion(function, TIMES, 0.4, 30, **operator), expected, rtol=1e-9)


@every_operator
@pytest.mark.parametrize("order", [0.3, 0.8])
def test_moment_expansion_has_order_two_minus_alpha(operator, order):
    exact = of_sine(1.4, order, **operator)
    errors = [
        abs(ex.moment_expansion(sp.sin(2 * t), 1.4, order, n, **operator) - exact)
        for n in (1000, 2000)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2 - order, abs=0.02)


@every_operator
@pytest.mark.parametrize("order", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("terms", [1, 2, 6])
def test_bounds_hold(operator, order, terms):
    exact = [of_sine(time, order, **operator) for time in TIMES]
    arguments = (sp.sin(2 * t), TIMES, order, terms)
    for expansion, bound in (
        (ex.integer_expansion, ex.integer_expansion_bound),
        (ex.moment_expansion, ex.moment_expansion_bound),
    ):
        error = np.abs(expansion(*arguments, **operator) - exact)
        assert (error <= bound(*arguments, **operator)).all()


def test_bounds_have_their_printed_values():
    assert ex.integer_expansion_bound(t**4, 2, 0.5, 2) == pytest.approx(
        48 * 2**2.5 / gamma(0.5) / 6
    )
    constant = math.exp(0.75) / (gamma(1.5) * 0.5 * 3)
    assert ex.moment_expansion_bound(t**4, 2, 0.5, 9) == pytest.approx(48 * constant * 2**1.5)
    assert ex.moment_expansion_bound(lambda s: s**4, 2, 0.5, 9, kind="hadamard") == pytest.approx(
        128 * constant * math.log(2) ** 0.5
    )


def test_the_integer_bound_would_fail_without_a_derivative():
    error = abs(ex.integer_expansion(t, 1, 0.9, 0) - 1 / gamma(1.1))
    assert error > 1 / gamma(0.1)
    with pytest.raises(fv.ProblemError, match="terms must be"):
        ex.integer_expansion_bound(t, 1, 0.9, 0)


def test_the_papers_test_functions():
    times = np.linspace(0, 1, 11)
    assert_allclose(ex.integer_expansion(t**4, times, 0.5, 4), 24 / gamma(4.5) * times**3.5)
    times = times[1:]
    exact = 1 / np.sqrt(np.pi * times) + 2**0.5 * np.exp(2 * times) * erf(np.sqrt(2 * times))
    assert_allclose(ex.exponential_derivative(2, times, 0.5), exact, rtol=1e-13)
    assert_allclose(ex.integer_expansion(sp.exp(2 * t), times, 0.5, 25), exact, rtol=1e-13)


def test_hadamard_examples():
    value = ex.moment_expansion(sp.log(t), 2, 0.5, 3, kind="hadamard")
    assert value == pytest.approx(0.9394372786996513, rel=1e-13)
    assert ex.power_derivative(1, 2, 0.5, kind="hadamard") == pytest.approx(value)
    logs = np.log(TIMES)
    exact = 1 / np.sqrt(np.pi * logs) + 2 * TIMES**4 * erf(2 * np.sqrt(logs))
    assert_allclose(ex.hadamard_power_derivative(4, TIMES, 0.5), exact, rtol=1e-13)
    assert_allclose(ex.moment_expansion(t**4, TIMES, 0.5, 4000, kind="hadamard"), exact, rtol=1e-5)
    printed = (1 / np.sqrt(logs) + 0.5908179503 * 9 * TIMES**9 * erf(3 * np.sqrt(logs))) / gamma(
        0.5
    )
    assert_allclose(ex.hadamard_power_derivative(9, TIMES, 0.5), printed, rtol=1e-9)


@pytest.mark.parametrize("simplified", [False, True])
def test_moment_expansion_is_the_printed_sum(simplified):
    a, b, c = ex.moment_coefficients(0.5, 5)
    p = np.arange(2, 6)[:, None]
    moments = (1 - p) * TIMES ** (p + 3) / (p + 3)
    assert_allclose(ex.moments(t**4, TIMES, 5), moments, rtol=1e-13)
    expected = (a + (0 if simplified else 4 * b)) * TIMES**3.5 - c @ (TIMES ** (0.5 - p) * moments)
    assert_allclose(ex.moment_expansion(t**4, TIMES, 0.5, 5, simplified=simplified), expected)


def test_moments_on_the_right_and_of_rough_functions():
    found = ex.moments(math.exp, 1.5, 3, kind="hadamard", side="right", terminal=2)
    expected = -2 * mp.quad(lambda s: mp.log(2 / s) * mp.exp(s) / s, [1.5, 2])
    assert found[1] == pytest.approx(float(expected), rel=1e-12)
    assert ex.moments(lambda s: abs(s - 0.3), 1, 2)[0] == pytest.approx(-0.29, rel=1e-11)
    assert ex.moments(t**-0.5, 4, 2)[0] == pytest.approx(-4, rel=1e-9)


@pytest.mark.parametrize("kind", ["caputo", "hadamard"])
@pytest.mark.parametrize(
    "function",
    [np.exp, math.exp, [np.exp] * 4, lambda s: np.exp(np.abs(s))],
    ids=["array", "scalar", "derivatives", "real only"],
)
def test_callables_agree_with_expressions(function, kind):
    for expansion, terms in ((ex.moment_expansion, 6), (ex.integer_expansion, 3)):
        expected = expansion(sp.exp(t), TIMES, 0.6, terms, kind=kind)
        assert_allclose(expansion(function, TIMES, 0.6, terms, kind=kind), expected, rtol=1e-7)


def test_values_that_other_libraries_have_got_wrong():
    bell = sp.exp(-(t**2) / 2)
    assert ex.integer_expansion(bell, 1, 0.5, 30) == pytest.approx(0.02446618345027552, rel=1e-11)
    caputo = ex.integer_expansion(bell, 1, 0.5, 30, kind="caputo")
    assert caputo == pytest.approx(-0.5397234000974808, rel=1e-11)
    assert ex.moment_expansion(1, 1, 0.5, 9) == pytest.approx(0.5641895835477563, rel=1e-13)
    assert ex.moment_expansion(1, 1, 0.5, 9, kind="caputo") == pytest.approx(0, abs=1e-14)
    high = ex.integer_expansion(t**2 + t + 1, 1, 1.5, 2, kind="caputo")
    assert high == pytest.approx(2.256758334191025)
    assert ex.power_derivative(2, 1, 1.5, kind="caputo") == pytest.approx(2.256758334191025)
    assert ex.power_derivative(3, 1, 0.6) == pytest.approx(2.012608032117907)
    assert ex.integer_expansion(t**2 - 1, 1, -0.5, 2) == pytest.approx(-0.5265769446445725)


@pytest.mark.parametrize("expansion", [ex.integer_expansion, ex.moment_expansion])
@pytest.mark.parametrize("cosine", [sp.cos(t), np.cos])
def test_value_at_the_terminal(expansion, cosine):
    assert expansion(cosine, [0, 1], 0.5, 3)[0] == np.inf
    assert expansion(cosine, [0, 1], 0.5, 3, kind="caputo")[0] == 0
    assert expansion(t, 0, 0.5, 3) == 0


@pytest.mark.parametrize("operator", OPERATORS[:4])
@pytest.mark.parametrize("order", [-0.7, 0.5, 1, 1.5])
def test_exponential_derivative_sums_the_power_rule(operator, order):
    rate = -3 if operator["side"] == "left" else 3
    expected = math.exp(-3 * operator["terminal"]) * sum(
        rate**k / math.factorial(k) * ex.power_derivative(k, TIMES, order, **operator)
        for k in range(40)
    )
    assert_allclose(ex.exponential_derivative(-3, TIMES, order, **operator), expected, rtol=1e-11)


@pytest.mark.parametrize("integral", [False, True])
def test_stirling_expansion(integral):
    order = -0.5 if integral else 0.5
    expected = sum(k**order * TIMES**k / math.factorial(k) for k in range(1, 40))
    for function in (sp.exp(t) - 1, np.expm1):
        found = ex.stirling_expansion(function, TIMES, 0.5, 30, integral=integral)
        assert_allclose(found, expected, rtol=1e-11)
    assert_allclose(ex.hadamard_power_derivative(4, TIMES, order, terminal=0), 4**order * TIMES**4)


def test_norms():
    assert ex.l2_error(t**2, lambda s: s, (0, 1)) == pytest.approx(30**-0.5, rel=1e-9)
    assert ex.l2_error(t**-0.25, 0, (0, 1)) == pytest.approx(2**0.5, rel=1e-6)
    assert ex.l2_error(sp.sin(t), np.sin, (0, 1)) == 0
    times = np.linspace(0, 1, 2001)
    assert ex.l2_error(t**2, times, times) == pytest.approx(30**-0.5, rel=1e-6)
    assert ex.max_error(t**2, times, times) == 0.25


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ex.moment_expansion("t**2", 1, 0.5, 3), "not str"),
        (lambda: ex.moment_expansion(t * sp.Symbol("c"), 1, 0.5, 3), "symbols c, t"),
        (lambda: ex.moment_expansion(sp.Function("f")(t), 1, 0.5, 3), "no formula"),
        (lambda: ex.moment_expansion(t, -1, 0.5, 3), "before the terminal"),
        (lambda: ex.moment_expansion(t, [1, np.nan], 0.5, 3), "entry 1"),
        (lambda: ex.moment_expansion(t, 1, 0.5, 3, side="right"), "needs terminal"),
        (lambda: ex.moment_expansion(t, 1, 0.5, 3, kind="weyl"), "kind must be"),
        (lambda: ex.moment_expansion(t, 1, 0.5, 3, kind="hadamard", terminal=0), "positive"),
        (lambda: ex.moment_expansion(1 / t, 1, 0.5, 3), "cannot be integrated"),
        (lambda: ex.moment_expansion(sp.I * t, 1, 0.5, 3), "must be real"),
        (lambda: ex.integer_expansion(1 / (t - 1), 1, 0.5, 3), "inf at t = 1"),
        (lambda: ex.integer_expansion(math.exp, 1, 0.5, 20), "give a SymPy expression"),
        (lambda: ex.stirling_expansion(t + 1, 1, 0.5, 3, integral=True), "diverges"),
        (lambda: ex.power_derivative(0.5, 1, 1.5, kind="caputo"), "no Caputo"),
        (lambda: ex.max_error(t, [1, 2], [1, 2, 3]), "3 times"),
        (lambda: ex.l2_error(1 / t, 0, (0, 1)), "not integrable"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(fv.ProblemError, match=message):
        call()
