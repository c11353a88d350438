"""Shooting, against the Newton matrix written out."""

from types import SimpleNamespace

import mpmath
import numpy as np
import pytest

from pyfracvar._core.cells import exponential_moments
from pyfracvar._core.marching import Shooting, ShootingPlan
from pyfracvar.operators.cells import Cells
from pyfracvar.operators.galerkin import GalerkinIntegral
from pyfracvar.operators.kernels.shift import Shift
from pyfracvar.operators.kernels.varying import Varying
from pyfracvar.operators.modes import step_kernel


def grunwald(orders):
    """Each row has the weights of the integral of its own order."""
    nodes, matrix = orders.size, np.zeros((orders.size, orders.size))
    for i, order in enumerate(orders):
        weights = np.cumprod(np.r_[1, (np.arange(i) + order) / np.arange(1, i + 1)])
        matrix[i, : i + 1] = weights[::-1] * nodes**-order
    return matrix


def power(nodes):
    return step_kernel("gl", 0.6, nodes, 1e-12), grunwald(np.full(nodes, 0.6))


def varying(nodes):
    """The order has a jump, which one tile must span."""

    def orders(places):
        return 0.3 + 0.2 * np.sin(5 * places) + 0.4 * (places > 0.6)

    kernel = Varying(SimpleNamespace(evaluate=lambda inputs, _: [orders(inputs[0])]))
    return kernel.on_steps("gl", nodes).core, grunwald(orders(np.arange(1, nodes + 1) / nodes))


def delay(nodes, steps=64):
    kernel = Shift((steps + 0.25) / nodes).on_steps("gl", nodes).core
    return kernel, 0.75 * np.eye(nodes, k=-steps) + 0.25 * np.eye(nodes, k=-steps - 1)


def check_against_the_matrix(shooting, entries, matrices, control, roots):
    """`matrices` are (row, column, block)."""
    size, nodes = 1 + max(row for row, *_ in entries), len(matrices[0][2])
    whole = np.zeros((size, nodes, size, nodes))
    blocks = [(row, col, np.diag(np.broadcast_to(v, nodes))) for row, col, v in entries]
    for row, col, block in blocks + matrices:
        whole[row, :, col], whole[col, :, row] = block, block.T
    generator = np.random.default_rng(0)
    chosen, excess = generator.normal(size=nodes), np.empty(nodes)
    for given in (generator.normal(size=(size, nodes)), None):
        w = np.empty((size, nodes)) if given is None else given.copy()
        shooting.run(None if given is None else w, chosen, excess, w)
        left = np.einsum("iajb,jb->ia", whole, w * roots) - (0 if given is None else given * roots)
        error = 1e-7 * np.abs(w).max()
        np.testing.assert_allclose(w[control] * roots, chosen, rtol=1e-15)
        np.testing.assert_allclose(excess, left[control], atol=1e-4 * error)
        np.testing.assert_allclose(np.delete(left, control, 0), 0, atol=error)
    shooting.run(None, chosen, product := np.empty(nodes))
    np.testing.assert_array_equal(product, excess)
    shooting.run(None, chosen, product, doubled := w.copy(), adds=True)
    np.testing.assert_allclose(doubled, 2 * w, rtol=1e-15)
    norms = np.linalg.norm(w[:control] * roots, axis=1)
    np.testing.assert_allclose(shooting.response(chosen)[:control], norms, rtol=1e-12)
    return product


def model(kernels, nodes, points, varies=True, inverted=False):
    """The rows are x, then v, then one control; the dynamics, then the links x = K v. The last of
    several links has the control as its source."""
    states, generator = len(kernels), np.random.default_rng(len(kernels))
    control, size = 2 * states, 4 * states + 1
    entries, couplings, matrices = [(control, control, 2.0)], [], []

    def entry():
        return generator.normal(size=nodes if varies else None)

    for k, (kernel, matrix) in enumerate(kernels):
        dynamics, link = control + 1 + k, control + 1 + states + k
        entries += [(dynamics, states + k, -1.0), (link, k, 1.0), (dynamics, control, 0.5)]
        entries += [(dynamics, j, entry()) for j in {k, (3 * k + 1) % states}]
        entries += [(k, k, entry()), (control, k, 0.3)]
        source = control if 2 < k == states - 1 else states + k
        couplings.append((link, source, kernel, -0.7))
        matrices.append((link, source, -0.7 * matrix))
    equations = list(range(control + 1, size))
    places = [(row, col, False) for row, col, _ in entries if row in equations]
    places += [(row, col, True) for row, col, *_ in couplings]
    pivots = [(row, row - control - 1 + states) for row in equations[:states]]
    pivots += [(row, row - control - 1 - states) for row in equations[states:]]
    invertible = equations[states:] if inverted else []
    plan = ShootingPlan(size, points, equations, range(control), places, pivots, invertible, 1e9)
    return plan, entries, couplings, matrices, control


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("points", range(2, 17))
def test_shooting_on_cells_solves_all_rows_but_the_controls(points, inverted, instruction_set):
    widths = 0.5 ** np.arange(3)[::-1]
    cells = Cells(widths / widths.sum(), points)
    kernel, roots = GalerkinIntegral(cells, 0.6).core, np.sqrt(cells.weights)
    matrix = np.transpose([kernel.apply(unit, False) for unit in np.eye(cells.nodes)])
    for states in (1, 7, 50) if points == 3 else (7,):
        plan, entries, couplings, *expected = model(
            [(kernel, matrix)] * states, cells.nodes, points, inverted=inverted
        )
        shooting = Shooting(plan, roots, cells.nodes, entries, couplings, [])
        check_against_the_matrix(shooting, entries, *expected, roots)


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("nodes", [5, 128, 150])
@pytest.mark.parametrize(
    "kinds", [[power], [varying], [power, delay], [power, varying], [varying, power, power, delay]]
)
def test_tiles_of_steps_agree_with_single_steps(kinds, nodes, varies, instruction_set):
    plan, entries, couplings, *expected = model([kind(nodes) for kind in kinds], nodes, 1, varies)
    roots, products = np.array([nodes**-0.5]), []
    for tiled in (True, False):
        shooting = Shooting(plan, roots, nodes, entries, couplings, [], tiled)
        assert shooting.tiled == tiled
        products.append(check_against_the_matrix(shooting, entries, *expected, roots))
    np.testing.assert_allclose(*products, atol=1e-7)


def test_a_delay_within_a_tile_takes_single_steps():
    plan, entries, couplings, *expected = model([power(100), delay(100, 63)], 100, 1)
    shooting = Shooting(plan, np.ones(1), 100, entries, couplings, [])
    assert not shooting.tiled
    check_against_the_matrix(shooting, entries, *expected, 1)


@pytest.mark.parametrize("nodes", [1, 64, 1000])
@pytest.mark.parametrize("kind", [power, varying, delay])
def test_a_kernel_on_steps_and_its_transpose(kind, nodes, instruction_set):
    (kernel, matrix), x = kind(nodes), np.random.default_rng(0).normal(size=nodes)
    np.testing.assert_allclose(kernel.apply(x, False), matrix @ x, atol=1e-11)
    np.testing.assert_allclose(kernel.apply(x, True), x @ matrix, atol=1e-11)


def test_parts_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        ShootingPlan(2, 1, [1], [5], [], [], [], 1e9)
    plan = ShootingPlan(2, 3, [1], [0], [(1, 0, False)], [], [], 1e9)
    with pytest.raises(ValueError, match="do not fit"):
        Shooting(plan, np.ones(1), 4, [(1, 0, 1.0)], [], [])
    with pytest.raises(ValueError, match="a value at each node"):
        Shooting(plan, np.ones(1), 3, [(1, 0, 1.0)], [], []).response(np.ones(3))


@pytest.mark.parametrize("rate", [0, 1e-9, 0.3, 7, 60, 1e4])
def test_the_moments_of_an_exponential(rate):
    def exact(degree):
        def integrand(s):
            return mpmath.legendre(degree, 2 * s - 1) * mpmath.exp(-rate * s)

        return float(mpmath.quad(integrand, [0, 1e-3, 0.03, 1])) * (2 * degree + 1) ** 0.5

    found = exponential_moments(np.array([0.5]), np.array([2.0 * rate]), 12).ravel()
    np.testing.assert_allclose(found, [exact(degree) for degree in range(12)], atol=1e-14)
