"""The threaded vector arithmetic against NumPy and exact sums."""

import math
from contextlib import contextmanager

import numpy as np
import pytest

from pyfracvar._core.vectors import (
    add_scaled,
    begin_recycling,
    empty_like,
    end_recycling,
    on_polygons,
    row_products,
)


@contextmanager
def recycling():
    begin_recycling()
    try:
        yield
    finally:
        end_recycling()


each_size = pytest.mark.parametrize("size", [0, 1, 37, 2**18, 2**19 + 5])


@each_size
def test_add_scaled(size):
    x, y = np.random.default_rng(size).normal(size=(2, size))
    expected = x + 0.25 * y
    np.testing.assert_array_equal(add_scaled(x, 0.25, y), expected)
    np.testing.assert_array_equal(add_scaled(None, -1.0, y), -y)
    assert add_scaled(x, 0.25, y, out=y) is y
    np.testing.assert_array_equal(y, expected)


@each_size
def test_row_products(size, instruction_set):
    x, y = np.random.default_rng(size).random(size=(2, 2, size))
    np.testing.assert_allclose(row_products(x, y), list(map(math.fsum, x * y)), rtol=1e-13)


@each_size
@pytest.mark.parametrize(("nodes", "first"), [(1, 1.0), (7, 0.5), (100, 1.0)])
def test_polygons(size, nodes, first):
    generator = np.random.default_rng(size)
    values, places = generator.normal(size=(2, nodes)), generator.uniform(-0.1, 1.1, size)
    on_polygons(values, first, places, out := np.empty((2, size)))
    expected = [np.interp(places, (first + np.arange(nodes)) / nodes, row) for row in values]
    np.testing.assert_allclose(out, expected, atol=1e-13)


def test_recycling_hands_out_only_what_was_freed():
    x = np.zeros(2**19)
    with recycling():
        alive, freed = add_scaled(None, 1.0, x + 1), add_scaled(None, 1.0, x + 2)
        with recycling():
            del freed
        again, fresh = empty_like(x), empty_like(x)
        assert (again == 2).all()
        again[:], fresh[:] = 3, 4
    assert [set(np.unique(v)) for v in (alive, again, fresh)] == [{1}, {3}, {4}]


def test_vectors_that_do_not_fit_are_refused():
    x = np.ones(6)
    with pytest.raises(ValueError, match="one size"):
        add_scaled(x[:5], 1.0, x)
    with pytest.raises(ValueError, match="apart"):
        add_scaled(None, 1.0, x[1:], out=x[:-1])
    with pytest.raises(TypeError):
        add_scaled(None, 1.0, x[:3], out=x[::2])
    with pytest.raises(ValueError, match="one shape"):
        row_products(x.reshape(2, 3), x.reshape(3, 2))
