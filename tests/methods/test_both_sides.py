"""Left and right derivatives of one order, which cancel each other on a sawtooth."""

from math import cos, gamma, pi

import pytest
from scipy.special import beta

import pyfracvar as fv

x = fv.functions("x")
METHODS = [(fv.Spectral(1e-7), 1e-7), (fv.Direct(400), 2e-3), (fv.Direct(400, "midpoint"), 3e-4)]


def clamped(lagrangian):
    return fv.Problem(interval=(0, 1), lagrangian=lagrangian - x, initial={x: 0}, final={x: 0})


@pytest.mark.parametrize(("method", "error"), METHODS, ids=str)
def test_riesz_caputo_derivative(method, error):
    """The derivative is the Riesz potential of ẋ, which Gegenbauer polynomials diagonalise."""
    order = 0.7
    riesz = (fv.Caputo(x, order) - fv.Caputo(x, order, "right")) / 2
    eigenvalue = pi * order / cos(pi * order / 2) / (2 * gamma(1 - order))
    exact = -beta(1.5, order) / eigenvalue**2 / 2 ** (2 * order + 3)
    assert fv.solve(clamped(riesz**2), method).cost == pytest.approx(exact, abs=error)


@pytest.mark.parametrize("kind", [fv.Caputo, fv.RiemannLiouville])
@pytest.mark.parametrize(("method", "error"), METHODS, ids=str)
def test_energy_of_the_fractional_laplacian(kind, method, error):
    """|cos πα| (−Δ)^α x = 1 has the solution (t − t²)^α / (Γ(2α + 1) |cos πα|)."""
    order = 0.8
    solution = fv.solve(clamped(-kind(x, order) * kind(x, order, "right") / 2), method)
    exact = beta(order + 1, order + 1) / gamma(2 * order + 1) / cos(pi * order) / 2
    assert solution.cost == pytest.approx(exact, abs=error)
    assert solution.extremum == "minimum"
