import subprocess
import sys

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyfracvar as fv
from pyfracvar import expansions as ex

PRINTED_B = {
    0.1: [0.0310, 0.0188, 0.0095, 0.0051, 0.0024, 0.0015, 0.0011],
    0.3: [0.1357, 0.0928, 0.0549, 0.0339, 0.0188, 0.0129, 0.0101],
    0.5: [0.3085, 0.2364, 0.1630, 0.1157, 0.0760, 0.0581, 0.0488],
    0.7: [0.5519, 0.4717, 0.3783, 0.3083, 0.2396, 0.2040, 0.1838],
    0.9: [0.8470, 0.8046, 0.7481, 0.6990, 0.6428, 0.6092, 0.5884],
    0.99: [0.9849, 0.9799, 0.9728, 0.9662, 0.9582, 0.9531, 0.9498],
}


@pytest.mark.parametrize("order", PRINTED_B)
def test_table_of_b(order):
    row = [ex.moment_coefficients(order, n).B for n in (4, 7, 15, 30, 70, 120, 170)]
    assert_allclose(row, PRINTED_B[order], atol=5e-5, rtol=0)


@pytest.mark.parametrize("order", [1e-9, 0.3, 1 - 1e-9])
@pytest.mark.parametrize("terms", [1, 2, 3000])
def test_moment_coefficients_equal_their_defining_sums(order, terms):
    with mp.workdps(40):
        a = mp.mpf(order)
        g = [mp.gamma(p - 1 + a) / mp.factorial(p - 1) for p in range(1, terms + 1)]
        big_a = (1 + mp.fsum(g[1:]) / mp.gamma(a)) / mp.gamma(1 - a)
        big_b = 1 + mp.fsum(v / p for p, v in enumerate(g, 1)) / mp.gamma(a - 1)
        big_b /= mp.gamma(2 - a)
        scale = mp.gamma(2 - a) * mp.gamma(a - 1)
        expected = [float(v) for v in (big_a, big_b, *(v / scale for v in g[1:]))]
    found = ex.moment_coefficients(order, terms)
    assert_allclose([found.A, found.B, *found.C], expected, rtol=1e-13)


@pytest.mark.parametrize("order", [-20.5, -1, -0.5, 1e-8, 0.5, 1 - 1e-9, 2.7, 30.2])
def test_stirling_function_keeps_its_digits(order):
    for k in (0, 1, 2, 3, 31, 32, 150, 500):
        with mp.workdps(60 + k // 2):
            terms = (
                (-1) ** (k - j) * mp.binomial(k, j) * mp.mpf(j) ** order for j in range(1, k + 1)
            )
            total = mp.fsum(terms)
        assert ex.stirling(order, k, scaled=True) == pytest.approx(float(total), rel=1e-12, abs=0)
        assert_allclose(ex.stirling(order, k), float(total / mp.factorial(k)), rtol=1e-12)


def test_stirling_function_at_thousands_of_terms():
    k = 5000
    harmonic = float(mp.harmonic(k))
    assert ex.stirling(-1, k, scaled=True) == pytest.approx(-harmonic, rel=1e-13)


def test_whole_orders_give_stirling_numbers():
    assert_allclose(ex.stirling(5, np.arange(8)), [0, 1, 15, 25, 10, 1, 0, 0], rtol=1e-15)


@pytest.mark.parametrize("order", [-3, -0.5, 0.5, 1 + 1e-12, 4])
def test_binomial(order):
    k = [0, 1, 2, 7, 5000]
    with mp.workdps(40):
        expected = [float(mp.binomial(order, j)) for j in k]
    assert_allclose(ex.binomial(order, k), expected, rtol=1e-12)


def test_binomial_of_fractions_and_negatives():
    assert ex.binomial(0.5, 0.25) == pytest.approx(float(mp.binomial(0.5, 0.25)))
    assert ex.binomial(0.5, -1) == 0
    assert ex.binomial(10, 3) == 120


@pytest.mark.parametrize("order", [-1, -0.4, 0, 0.5, 2, 2.5])
def test_integer_coefficients(order):
    expected = [float(mp.binomial(order, k) * mp.rgamma(k + 1 - order)) for k in range(30)]
    assert_allclose(ex.integer_coefficients(order, 29), expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ex.moment_coefficients(1, 4), "0 < order < 1"),
        (lambda: ex.moment_coefficients("0.5", 4), "order must be a finite real"),
        (lambda: ex.moment_coefficients(0.5, 0), "terms must be"),
        (lambda: ex.moment_coefficients(0.5, 2.5), "terms must be"),
        (lambda: ex.moment_coefficients(0.5, 10**12), "terms must be"),
        (lambda: ex.stirling(0.5, -1), "whole numbers"),
        (lambda: ex.stirling(500, 1), "at most 50"),
        (lambda: ex.binomial(-2, 0.5), "whole k"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(fv.ProblemError, match=message):
        call()


def test_callables_do_not_load_sympy():
    code = (
        "import sys, numpy, pyfracvar as fv; fv.expansions.moment_coefficients(0.5, 4);"
        "fv.expansions.moment_expansion(numpy.sin, 1, 0.5, 4); fv.mittag_leffler(-9, 0.5);"
        "sys.exit('sympy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
