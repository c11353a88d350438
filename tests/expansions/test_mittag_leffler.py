import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfcx

import pyfracvar as fv


def series(points, alpha, beta):
    radius = max(map(abs, points)) ** (1 / alpha)
    with mp.workdps(int(30 + radius)):
        count = int((3 * radius + 80) / alpha)
        factors = [mp.rgamma(mp.mpf(alpha) * k + beta) for k in reversed(range(count))]
        return [complex(mp.polyval(factors, mp.mpmathify(z))) for z in points]


@pytest.mark.parametrize("alpha", [0.3, 0.5, 1, 1.5, 2, 3, 4, 7.5])
@pytest.mark.parametrize("beta", [-2.5, -1, 0, 0.5, 1, 2, 4, 10, 30])
def test_against_the_series_in_high_precision(alpha, beta):
    points = [0, 1e-20, -1e-5, 0.3, -0.9, 1j**0.5]
    points += [r**alpha * turn for r in (2.5, 13, 35) for turn in (1, -1, 0.6 + 0.8j)]
    expected = series(points, alpha, beta)
    assert_allclose(fv.mittag_leffler(points, alpha, beta), expected, rtol=2e-10)


def test_real_in_real_out():
    value = fv.mittag_leffler(-27, 0.5)
    assert isinstance(value, float)
    assert value == pytest.approx(0.02088160799042094, rel=1e-14)
    z = np.linspace(-50, 5, 24, dtype=np.float32).reshape(2, 3, 4)
    values = fv.mittag_leffler(z, 0.5)
    assert values.dtype == np.float64
    assert_allclose(values, erfcx(-z.astype(float)), rtol=1e-13)


def test_limits():
    values = fv.mittag_leffler([-np.inf, 30, np.inf, np.nan], 0.5)
    np.testing.assert_array_equal(values, [0, np.inf, np.inf, np.nan])
    assert fv.mittag_leffler([], 0.5).shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((1, 0), "alpha"), ((1, np.nan), "alpha"), ((1, 1, 1j), "beta"), (("1", 1), "z must")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(fv.ProblemError, match=message):
        fv.mittag_leffler(*arguments)
