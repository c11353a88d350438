"""The values of fv.derivative and fv.integral, against closed forms and plain sums."""

import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import pyfracvar as fv

T = np.linspace(0, 1, 20_001)


def operator(values, t, order, **options):
    """A derivative, or an integral if the order is negative."""
    return (fv.derivative if order > 0 else fv.integral)(values, t, abs(order), **options)


def of_exponential(order, caputo):
    """The operator on exp(t) at t = 1, term by term."""
    first = math.ceil(order) if caputo else 0
    return float(sum(mp.rgamma(k + 1 - order) for k in range(first, 40)))


def observed_order(scheme, order, kind, side, warp):
    errors = []
    for n in (200, 400) if order >= 2 else (1000, 2000):
        u = np.linspace(0, 1, n + 1)
        distance = u + warp * u * (1 - u)
        t = distance if side == "left" else -distance[::-1]
        x = np.exp(abs(t))
        t = np.exp(t + 0.3) if kind == "hadamard" else t + 0.3
        result = operator(x, t, order, kind=kind, side=side, scheme=scheme)
        value = result[-1 if side == "left" else 0]
        errors.append(abs(value - of_exponential(order, kind == "caputo")))
    assert errors[1] < 0.3
    return math.log2(errors[0] / errors[1])


THEORY = [
    *[(scheme, order, 1) for scheme in ("gl", "shifted-gl") for order in (0.3, 1, 1.6, 2.7)],
    *[("diethelm", order, 2 - order) for order in (0.3, 0.8, 1, 1.4)],
    *[("l1", order, 2 - order % 1) for order in (0.5, 1, 1.6, 2, 2.7)],
    *[("gl", order, 1) for order in (-0.4, -1, -2.5, -6.5)],
    *[("trapezoid", order, 2) for order in (-0.4, -1, -2.5, -6.5)],
]


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(
    ("scheme", "order", "theory", "kind", "warp"),
    [
        (scheme, order, theory, kind, warp)
        for scheme, order, theory in THEORY
        for kind in ("riemann-liouville", "hadamard", "caputo")[: 3 if order > 0 else 2]
        for warp in ([0] if "gl" in scheme else [0, 0.4])
    ],
)
def test_order_of_convergence(scheme, order, theory, kind, warp, side):
    assert observed_order(scheme, order, kind, side, warp) == pytest.approx(theory, abs=0.1)


@pytest.mark.parametrize(
    ("values", "order", "kind", "expected", "error"),
    [
        (np.exp(-(T**2) / 2), 0.5, "riemann-liouville", 0.02446618345027552, 1e-7),
        (np.exp(-(T**2) / 2), 0.5, "caputo", -0.5397234000974808, 1e-7),
        (T**0, 0.5, "riemann-liouville", 0.5641895835477563, 1e-15),
        (T**0, 0.5, "caputo", 0, 0),
        (T**2, 1.5, "caputo", 2.256758334191025, 1e-8),
        (T**2 - 1, -0.5, "riemann-liouville", -0.5265769446445725, 1e-9),
        (T**3, 0.6, "riemann-liouville", 2.012608032117907, 1e-5),
    ],
)
def test_values_that_are_often_got_wrong(values, order, kind, expected, error):
    assert abs(operator(values, T, order, kind=kind)[-1] - expected) <= error


def test_gl_is_not_circular():
    result = fv.derivative(T[::200] ** 3, T[::200], 0.6, scheme="gl")
    assert result.shape == (101,)
    assert result[0] == 0
    errors = [
        2.012608032117907 - fv.derivative(T[::k] ** 3, T[::k], 0.6, scheme="gl")[-1]
        for k in (200, 20, 2)
    ]
    # The leading error is (α h / 2) D^(α+1) t³.
    np.testing.assert_allclose(errors, [1.8 * h / math.gamma(2.4) for h in T[[200, 20, 2]]], 1e-2)


def test_a_negative_order_points_to_the_integral():
    with pytest.raises(fv.ProblemError, match=r"fv\.integral with order 0\.5"):
        fv.derivative(T**2 - 1, T, -0.5)


def test_a_pole_at_the_terminal_is_named():
    with np.errstate(divide="ignore"):
        values = 1 / T
    with pytest.raises(fv.ProblemError, match=r"values\[0\] is inf"):
        fv.derivative(values, T, 0.5)


def test_test_functions_of_the_paper():
    t = T[2000:]
    expected = 24 / math.gamma(4.5) * t**3.5
    np.testing.assert_allclose(fv.derivative(T**4, T, 0.5)[2000:], expected, rtol=3e-5)
    expected = 1 / math.sqrt(math.pi) + math.sqrt(2) * math.exp(2) * math.erf(math.sqrt(2))
    assert fv.derivative(np.exp(2 * T), T, 0.5)[-1] == pytest.approx(expected, rel=1e-6)
    t, log = 1 + T, math.log(2)
    expected = np.sqrt(np.log(t)) / math.gamma(1.5)
    np.testing.assert_allclose(fv.derivative(np.log(t), t, 0.5, kind="hadamard"), expected, 1e-11)
    expected = 1 / math.sqrt(math.pi * log) + 32 * math.erf(2 * math.sqrt(log))
    assert fv.derivative(t**4, t, 0.5, kind="hadamard")[-1] == pytest.approx(expected, rel=1e-6)


@given(st.floats(0.01, 3), st.sampled_from(["left", "right"]))
@example(0.5, "left")
def test_gl_integral_inverts_the_derivative(order, side):
    x, options = [1, 2, 4, 7, 0], {"scheme": "gl", "side": side}
    back = fv.integral(fv.derivative(x, 0.1, order, **options), 0.1, order, **options)
    np.testing.assert_allclose(back, x, atol=1e-12)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        ("gl", 0.4),
        ("gl", -1.3),
        ("shifted-gl", 1.5),
        ("diethelm", 1.4),
        ("l1", 0.6),
        ("l1", 2.5),
        ("trapezoid", -0.7),
    ],
)
def test_left_and_right_are_adjoint(scheme, order):
    x, y = np.pad(np.random.default_rng(1).normal(size=(2, 500)), ((0, 0), (6, 6)))
    left = y[6:-6] @ operator(x, 0.5, order, scheme=scheme)[6:-6]
    right = x[6:-6] @ operator(y, 0.5, order, scheme=scheme, side="right")[6:-6]
    assert left == pytest.approx(right, rel=1e-12)


def test_shifted_sum_as_printed():
    x, w = np.cos(np.arange(9.0)), fv.gl_weights(1.5, 9)
    expected = [sum(w[k] * x[i - k + 1] for k in range(i + 1)) / 0.25**1.5 for i in range(8)]
    np.testing.assert_allclose(
        fv.derivative(x, 0.25, 1.5, scheme="shifted-gl")[:-1], expected, 1e-13
    )


@pytest.mark.parametrize("order", [0.4, 1.3])
def test_diethelm_sum_as_printed(order):
    h, i, p = 0.1, 8, 1 - order
    t = h * np.arange(i + 1)
    rest = np.exp(2 * t) - 1 - (2 * t if order > 1 else 0)
    middle = [(j + 1) ** p - 2 * j**p + ((j - 1) ** p if j > 1 else 0) for j in range(1, i)]
    a = [1, *middle, p * i**-order - i**p + (i - 1) ** p]
    result = fv.derivative(
        np.exp(2 * t),
        t,
        order,
        kind="caputo",
        scheme="diethelm",
        terminal_derivatives=[2][: int(order)],
    )
    assert result[-1] == pytest.approx(a @ rest[::-1] / h**order / math.gamma(2 - order), 1e-13)


@pytest.mark.parametrize("scheme", ["l1", "gl"])
def test_terminal_derivatives_rescue_a_signal_that_is_not_smooth(scheme):
    x, options = (1 - T) ** 1.5 + 3 * T, {"kind": "caputo", "side": "right", "scheme": scheme}
    estimated = fv.derivative(x, T, 1.5, **options)[0]
    told = fv.derivative(x, T, 1.5, terminal_derivatives=3, **options)[0]
    assert abs(told - math.gamma(2.5)) < 1e-5 < 1e-3 < abs(estimated - math.gamma(2.5))


MESHES = {
    "random": np.sort(np.random.default_rng(2).random(120)),
    "graded": np.append(0, 0.2 ** np.arange(60.0)[::-1]),
    "bursts": np.cumsum(10 ** np.random.default_rng(3).uniform(-9, 1, 100)),
    "three": np.array([0, 1, 5.0]),
}


@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("order", [-30.5, -4.2, -2, -1, -0.5, -1e-9, 1e-9, 0.5, 1 - 1e-9, 1.5])
def test_unequal_steps_against_the_exact_interpolant(mesh, order, instruction_set):
    t = MESHES[mesh]
    x = np.sqrt(t - t[0]) + np.sin(t - t[0])
    result = operator(x, t, order, scheme="diethelm" if order > 0 else "trapezoid")
    for i in (1, 2, len(t) // 2, len(t) - 1):
        with mp.workdps(120):
            exponent = 1 - mp.mpf(order)
            powers = [(mp.mpf(t[i]) - t[j]) ** exponent for j in range(i)] + [0]
            terms = [
                (mp.mpf(x[j + 1]) - x[j])
                / (mp.mpf(t[j + 1]) - t[j])
                * (powers[j] - powers[j + 1])
                / mp.gamma(exponent + 1)
                for j in range(i)
            ]
            assert abs(result[i] - sum(terms)) <= 5e-14 * sum(map(abs, terms)) + 1e-300


def test_rounding_does_not_gather_on_unequal_steps():
    t = np.linspace(0, 1, 500_000) ** 2
    np.testing.assert_allclose(fv.derivative(t, t, 0.3), t**0.7 / math.gamma(1.7), 1e-14)
    expected = t**2.5 / math.gamma(3.5) + t**1.5 / math.gamma(2.5)
    np.testing.assert_allclose(fv.integral(1 + t, t, 1.5)[1000:], expected[1000:], 1e-13)


@pytest.mark.parametrize("order", [-60.5, -4.5, -0.5, 0.5])
@pytest.mark.parametrize("side", ["left", "right"])
def test_a_constant_gives_a_power_at_every_sample(order, side, instruction_set):
    result = operator(np.full(30_000, 3), 2**-7, order, side=side)[:: 1 if side == "left" else -1]
    expected = 3 * (np.arange(1, 30_000) / 128) ** -order / math.gamma(1 - order)
    np.testing.assert_allclose(result[1:], expected, rtol=4e-15)


@pytest.mark.parametrize("order", [0.05, 0.5, 0.95])
def test_gl_does_not_cancel_on_a_million_smooth_samples(order):
    n = 2**20
    result = fv.derivative(np.arange(n) / n, 1 / n, order, scheme="gl")
    expected = n ** (order - 1) * fv.gl_weights(order - 2, n - 1)  # two running sums of w
    np.testing.assert_allclose(result[1:], expected, rtol=1e-14)


def test_a_high_gl_integral_stays_in_range():
    value = fv.integral(np.ones(10**6), 1e-5, 70.5, scheme="gl")[-1]
    assert value == pytest.approx(10**70.5 / math.gamma(71.5), rel=3e-3, abs=0)


@pytest.mark.parametrize(
    ("values", "order", "options", "expected"),
    [
        (1 + T, 0.5, {}, np.inf),
        (T - 1, 0.5, {}, -np.inf),
        (1 + T, 1.5, {}, -np.inf),
        (T, 0.5, {}, 0),
        (T, 1.5, {}, np.inf),
        (T, 1.5, {"scheme": "diethelm"}, np.inf),
        (T**3, 1.5, {}, 0),
        (T**2, 2.5, {}, np.inf),
        (np.sin(np.pi * (1 - T)), 0.5, {}, 0),
        (1 + T, 1.5, {"kind": "caputo"}, 0),
        (1 + T, 0.5, {"kind": "caputo", "scheme": "gl"}, 0),
        (1 + T, 0.5, {"scheme": "gl"}, 20_000**0.5),
        (1 + 2 * T, 1, {}, 2),
        (1 + T, -0.5, {}, 0),
    ],
)
def test_value_at_the_terminal(values, order, options, expected):
    result = operator(values, T, order, **options)
    assert result[0] == pytest.approx(expected)
    assert np.isfinite(result[1:]).all()


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("power", [1, 1.3])
def test_whole_orders_are_exact_on_polynomials_up_to_the_ends(order, power):
    t = np.linspace(0, 1, 12) ** power
    result = fv.derivative(t ** (order + 1), t, order)
    np.testing.assert_allclose(result, math.factorial(order + 1) * t, atol=1e-9)


@pytest.mark.parametrize("scheme", ["l1", "gl"])
@pytest.mark.parametrize(
    ("order", "sound", "swamped", "dtype"),
    [(3.5, 1000, 100_000, float), (6.5, 50, 1000, complex), (1.9, 200, 500_000, np.float32)],
)
def test_a_result_that_rounding_swamps_comes_with_a_warning(scheme, order, sound, swamped, dtype):
    def error(n):
        x = np.exp(np.linspace(0, 1, n + 1)).astype(dtype)
        result = fv.derivative(x, 1 / n, order, kind="caputo", scheme=scheme)
        return abs(result[-5:] / of_exponential(order, True) - 1).max()

    assert error(sound) < 0.2
    with pytest.warns(RuntimeWarning, match="rounding") as caught:
        assert error(swamped) > 1
    assert caught[0].filename == __file__


def test_a_quick_signal_on_short_steps_does_not_warn():
    phase = np.linspace(0, 1000, 100_001)
    result = fv.derivative(np.sin(phase), phase[1], 4)
    np.testing.assert_allclose(result[5:-5], np.sin(phase[5:-5]), atol=1e-3)
