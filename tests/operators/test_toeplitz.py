import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyfracvar import ProblemError
from pyfracvar._core import history, machine
from pyfracvar.operators.toeplitz import Toeplitz

ORDERS = [-5, -4.5, -2, -1.3, -1, -1 + 1e-15, -0.8, -0.2, -1e-12, 0, 1e-9, 0.06, 0.5, 1, 1.03, 1.7]
each_scheme = pytest.mark.parametrize("scheme", ["gl", "midpoint"])
each_order = pytest.mark.parametrize("order", ORDERS)


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def exact_product(matrix, x):
    return np.convolve(matrix.weights().astype(np.longdouble), x)[: len(x)].astype(float)


def assert_close(actual, expected, tolerance=1e-14):
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


@pytest.fixture
def threads():
    before = machine.thread_count()
    yield machine.set_thread_count
    machine.set_thread_count(before)


@each_scheme
@each_order
def test_product_matches_the_sum_in_extended_precision(scheme, order, instruction_set):
    matrix, x = Toeplitz(scheme, order, 1700, 0.3), noise(1700)
    expected = exact_product(matrix, x)
    assert_close(matrix.apply(x), expected)
    assert_close(matrix.apply(x[::-1], transposed=True)[::-1], expected)


@pytest.mark.parametrize("order", [-0.4, 2.6])
def test_every_way_to_fill_a_panel(order, instruction_set):
    x = noise(900)
    expected = exact_product(Toeplitz("gl", order, 900), x)
    for n in [*range(1, 80), *range(127, 900, 64), *range(128, 900, 64), 769]:
        matrix = Toeplitz("gl", order, n)
        assert_close(matrix.apply(x[:n]), expected[:n])
        assert_close(matrix.apply(x[:n][::-1], transposed=True)[::-1], expected[:n])


@each_scheme
@pytest.mark.parametrize("order", [-1 + 1e-9, -0.7, -0.1, -1e-9])
@pytest.mark.parametrize("position", [0, 51, 52])
def test_an_impulse_gives_each_weight_to_its_own_precision(scheme, order, position):
    matrix = Toeplitz(scheme, order, 1 << 17)
    response = matrix.apply(np.arange(matrix.n) == position)[position:]
    np.testing.assert_allclose(response, matrix.weights(len(response)), rtol=3e-14)


@pytest.mark.parametrize("order", [-1, -1 + 1e-9, -0.5])
def test_rounding_does_not_grow_with_the_size(order):
    n = 3_000_000
    sums = Toeplitz("gl", order, n).apply(np.full(n, 0.1))
    np.testing.assert_allclose(sums[-9:], 0.1 * history.weights("gl", order - 1, 9, n - 9), 5e-15)


def test_plain_sum(instruction_set):
    matrix, x = Toeplitz("gl", -0.6, 700), noise(700)
    assert_close(history.plain_sum(matrix.weights(), x), exact_product(matrix, x))


@given(st.floats(-3, 3), st.integers(1, 3000))
def test_transpose_is_the_adjoint(order, n):
    matrix, (x, y) = Toeplitz("gl", order, n), noise(2, n)
    size = np.linalg.norm(y) * np.linalg.norm(matrix.apply(x))
    assert abs(y @ matrix.apply(x) - matrix.apply(y, transposed=True) @ x) <= 1e-13 * size


@pytest.mark.parametrize("order", [-1, -0.5, 0.5])
def test_nan_does_not_travel_backwards(order, instruction_set):
    matrix = Toeplitz("gl", order, 300)
    clean = matrix.apply(np.ones(300))
    for position in range(120, 200):
        result = matrix.apply(np.where(np.arange(300) == position, np.nan, 1))
        assert np.array_equal(result[:position], clean[:position])
        assert np.isnan(result[position:]).all()


@pytest.mark.parametrize("order", [-1.5, -1, -0.3, 1, 1.5])
@pytest.mark.parametrize("shape", [(1, 300_001), (4, 100_000), (1001, 200)])
@pytest.mark.parametrize("transposed", [False, True])
def test_threads_agree_with_one(order, shape, transposed, threads):
    matrix, x = Toeplitz("gl", order, shape[1]), noise(*shape)
    threads(1)
    expected = np.array([matrix.apply(row, transposed=transposed) for row in x])
    for count in (2, 3, 7):
        threads(count)
        assert_close(matrix.apply(x, transposed=transposed), expected)


@pytest.mark.parametrize("order", [-1.5, -1, -0.5])
@pytest.mark.parametrize("transposed", [False, True])
def test_outputs_in_place_strided_and_accumulated(order, transposed):
    matrix, x = Toeplitz("gl", order, 2000, 2.0), noise(3, 2000)
    expected = matrix.apply(x, transposed=transposed)
    total = np.ones_like(x)
    matrix.plan.accumulate(-3, x, total, transposed)
    assert_close(total, 1 - 3 * expected)
    assert_close(matrix.apply(x, transposed=transposed, out=np.empty((2000, 3)).T), expected)
    assert matrix.apply(x, transposed=transposed, out=x) is x
    assert_close(x, expected)


@each_scheme
@each_order
def test_stream_in_blocks_of_any_length(scheme, order, instruction_set):
    lengths = [1, 0, 62, 1, 64, 200, 7, 1000, 129, 3]
    matrix, x = Toeplitz(scheme, order, sum(lengths), 0.7), noise(sum(lengths))
    stream, done = matrix.stream(), 0
    for length in lengths[:-1]:
        stream.extend(x[done : done + length])
        done += length
        expected = matrix.apply(np.where(np.arange(matrix.n) < done, x, 0))
        error = stream.past(matrix.n - done) - expected[done:]
        assert np.abs(error).max() <= 2e-14 * np.abs(expected).max()


def test_pickles():
    matrix = Toeplitz("midpoint", -0.5, 100, 3.0)
    assert np.array_equal(
        pickle.loads(pickle.dumps(matrix)).apply(np.eye(100)[0]), matrix.apply(np.eye(100)[0])
    )


def test_refuses_what_does_not_fit():
    matrix = Toeplitz("gl", -0.5, 10)
    with pytest.raises(ValueError, match="last axis"):
        matrix.apply(np.ones(11))
    with pytest.raises(ValueError, match="shape"):
        matrix.apply(np.ones(10), out=np.ones(9))
    with pytest.raises(ValueError, match="past the size"):
        matrix.stream().extend(np.ones(11))
    with pytest.raises(ValueError, match="past the size"):
        matrix.stream().past(11)
    with pytest.raises(ValueError, match="does not belong"):
        matrix.stream().restore(0, [1.0])
    with pytest.raises(ProblemError, match="midpoint"):
        Toeplitz("midpoint", 2, 10)
