"""The compiled moment equations."""

import numpy as np
import pytest
from indirect import expanded
from numpy.testing import assert_allclose

from pyfracvar._moments import MomentSystem
from pyfracvar.methods.moments import fewest_modes


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(
    ("size", "ports", "controls", "nodes"), [(2, 1, 1, 1), (7, 5, 3, 37), (35, 4, 0, 9)]
)
def test_slope_and_jacobian_against_dense_algebra(size, ports, controls, nodes):
    rng, r = np.random.default_rng(size), ports - controls
    linear, drive, observe = (
        rng.normal(size=shape) for shape in ((size, size), (size, ports), (ports, size))
    )
    hessians = rng.normal(size=(nodes, ports, ports))
    hessians += hessians.transpose(0, 2, 1)
    y = rng.normal(size=(size, nodes))

    # For L = ½ (η, z)ᵀ H (η, z) the slope is linear in y, and so is the Jacobian times y.
    def forces(h, seen):
        z = -np.linalg.solve(h[r:, r:], h[r:, :r] @ seen[:r] + seen[r:])
        return np.r_[h[:r, :r] @ seen[:r] + h[:r, r:] @ z, z]

    jacobians = np.array([linear + drive @ forces(h, observe) for h in hessians])
    kernel = MomentSystem(linear, drive, observe, controls)
    pushed = np.array([forces(*pair) for pair in zip(hessians, kernel.observe(y).T, strict=True)])
    assert_allclose(kernel.slope(y, pushed.T), np.einsum("nij,jn->in", jacobians, y), atol=1e-10)
    assert_allclose(kernel.jacobian(hessians.T), jacobians.transpose(1, 2, 0), atol=1e-10)


def test_wrong_shapes_are_refused():
    kernel = MomentSystem(np.eye(3), np.ones((3, 2)), np.ones((2, 3)), 1)
    for call in (
        lambda: MomentSystem(np.eye(2), np.ones((3, 2)), np.ones((2, 3)), 1),
        lambda: kernel.observe(np.ones((2, 4))),
        lambda: kernel.slope(np.ones((3, 4)), np.ones((2, 5))),
        lambda: kernel.jacobian(np.ones((3, 3, 4))),
    ):
        with pytest.raises(ValueError, match="wrong shape"):
            call()


@pytest.mark.parametrize("order", [0.05, 0.5, 0.95])
@pytest.mark.parametrize("terms", [16, 64, 1024])
def test_few_modes_act_like_all_the_moments(order, terms):
    c = np.array(list(expanded.coefficients(order, terms)[2].values()))
    k, (rates, weights) = np.arange(1, terms), fewest_modes(c)
    powers = np.r_[0, 1, 100, -0.5 + 1j * np.r_[0, np.logspace(-2, 5, 50)]][:, None]
    error = (rates / (rates + powers)) @ weights - (k / (k + powers)) @ c
    assert np.abs(error).max() < 1e-11 * abs(c @ (k / (k - 0.5)))
    assert rates.size < 25
