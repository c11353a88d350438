import mpmath as mp
import numpy as np
import pytest

import pyfracvar as fv
from pyfracvar._core import history
from pyfracvar.operators.toeplitz import Toeplitz

INDICES = [0, 1, 2, 3, 4, 15, 16, 17, 255, 400, 767, 1025, 5000, 10**5 + 3, 10**8, 10**12]
NEAR_WHOLE = [-1 - 1e-13, -1 + 1e-13, -1e-15, 1e-15, 1 - 1e-15, 1 + 1e-12, 2 - 1e-9]


@pytest.mark.parametrize("order", [-20.5, -2, -1, -0.5, 0.3, 1.7, 7.2, *NEAR_WHOLE])
def test_gl_weights_keep_their_digits(order):
    with mp.workdps(50):
        expected = [float((-1) ** k * mp.binomial(order, k)) for k in INDICES]
    alone = [fv.gl_weights(order, 1, start=k)[0] for k in INDICES]
    np.testing.assert_allclose(alone, expected, rtol=1e-15)
    in_a_run = fv.gl_weights(order, INDICES[-3] + 1)[INDICES[:-2]]
    np.testing.assert_allclose(in_a_run, expected[:-2], rtol=1e-15)


def test_whole_orders_are_differences():
    assert fv.gl_weights(3, 2000).tolist() == [1, -3, 3, -1] + [0] * 1996
    assert fv.gl_weights(0, 3).tolist() == [1, 0, 0]
    assert fv.gl_weights(0.5, 0).shape == (0,)


@pytest.mark.parametrize("order", [-5, -3.3, -1, -0.5, 0.3, 1.7, *NEAR_WHOLE])
def test_midpoint_weights_keep_their_digits(order):
    with mp.workdps(90):
        exponent = 1 - mp.mpf(order)
        powers = [
            [mp.mpf(j) ** exponent if j > 0 else 0 for j in (k - 1, k, k + 1)] for k in INDICES
        ]
        expected = [float((a - 2 * b + c) / mp.gamma(exponent + 1)) for a, b, c in powers]
    weights = [history.weights("midpoint", order, 1, k)[0] for k in INDICES]
    np.testing.assert_allclose(weights, expected, rtol=2e-15)


@pytest.mark.parametrize("scheme", ["gl", "midpoint"])
@pytest.mark.parametrize("order", [-1 + 1e-12, -0.8, -0.3, -1e-12])
@pytest.mark.parametrize("n", [2, 3, 50, 100_000])
@pytest.mark.parametrize(("count", "error"), [(8, 0.15), (16, 2e-3), (24, 2e-5), (48, 2e-11)])
def test_modes_match_the_weights(scheme, order, n, count, error):
    matrix = Toeplitz(scheme, order, n, 0.25)
    diagonal, rates, coefficients = matrix.modes(count)
    weights, lags = matrix.weights(), np.unique(np.geomspace(1, n - 1, 300).astype(int))
    assert len(rates) <= count
    assert (rates >= 0).all()
    assert diagonal == weights[0]
    np.testing.assert_allclose(np.exp(-np.outer(lags, rates)) @ coefficients, weights[lags], error)


@pytest.mark.parametrize(("scheme", "diagonal"), [("gl", 2), ("midpoint", 1)])
def test_a_running_sum_is_one_mode(scheme, diagonal):
    first, rates, coefficients = Toeplitz(scheme, -1, 1000, 2.0).modes(24)
    assert (first, rates.tolist(), coefficients.tolist()) == (diagonal, [0], [2])


@pytest.mark.parametrize(
    ("order", "n", "message"),
    [
        (np.nan, 3, "order"),
        (151, 3, "too large"),
        (0.5, -1, "n must"),
        (0.5, 2.5, "n must"),
        (0.5, 10**14, "memory"),
    ],
)
def test_bad_arguments(order, n, message):
    with pytest.raises(fv.ProblemError, match=message):
        fv.gl_weights(order, n)
