"""The factorisation on cells, against dense linear algebra."""

import numpy as np
import pytest

from pyfracvar.operators.cells import Cells
from pyfracvar.operators.galerkin import GalerkinIntegral
from pyfracvar.optimize.cell_matrix import CellMatrix


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("accurate", "error"), [(False, 1e-3), (True, 1e-9)])
def test_solution_and_inertia(seed, accurate, error):
    rng = np.random.default_rng(seed)
    widths = 10 ** rng.uniform(-6, 0, 6)
    cells, size = Cells(widths / widths.sum(), 4), 5
    entries = [(k, k, (-1) ** k * rng.uniform(1, 2, cells.nodes)) for k in range(size)]
    entries += [(3, 0, 0.3), (4, 1, rng.standard_normal(cells.nodes))]
    couplings = [
        (*rng.choice(size, 2, replace=False), GalerkinIntegral(cells, order), flipped, 1.5)
        for order, flipped in [(0.3, False), (0.8, True), (1.0, False)][: seed % 4]
    ]
    matrix = CellMatrix(cells.weights, 4, size, entries, couplings, [(2, 1, 1, 7.0)])
    root = np.tile(np.sqrt(cells.weights), size)
    units = np.eye(root.size) / root
    dense = np.array([matrix.multiply(unit.reshape(size, -1)).ravel() * root for unit in units])
    np.testing.assert_allclose(dense, dense.T, atol=1e-13)
    factor = matrix.factor(rng.uniform(0.1, 10, size), accurate)
    assert factor.inertia[1:] == ((np.linalg.eigvalsh(dense) < 0).sum(), 0)
    rhs = rng.standard_normal(root.size)
    solved = factor.solve((rhs / root).reshape(size, -1)).ravel() * root
    assert np.linalg.norm(solved - np.linalg.solve(dense, rhs)) < error * np.linalg.norm(solved)
