"""Columns and matrices state the same problems as scalar equations do."""

import pickle

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from many_states import heat, heat_in_a_loop, network, network_numbers
from scipy import sparse
from scipy.linalg import expm

import pyfracvar as fv
from pyfracvar.model.arithmetic import difference, power, replaced, times, total

t = fv.t
x, u = fv.functions("x u", size=3)
short = fv.functions("y", size=2)
TURN = np.array([[0.0, 1, 0], [-1, -0.5, 0], [1, 0, -2]])

numbers = st.sampled_from([0, 1, -1, 2, sympy.Rational(1, 3), 0.5, -0.5, 0.0, 1e-3])
terms = st.builds(
    lambda number, term: sympy.sympify(number) * term,
    numbers,
    st.sampled_from([1, t, x[0], x[1], x[0] * x[1], x[0] ** 2, sympy.tanh(x[2]), 1 / x[1]]),
)
sums = st.lists(terms, min_size=1, max_size=4).map(lambda parts: sympy.Add(*parts))


@given(sums, sums, numbers.map(sympy.sympify))
def test_the_quick_arithmetic_is_sympys(first, second, number):
    assert total([first, second]) == first + second
    assert difference(first, second) == first - second
    assert times(number, first) == number * first
    assert times(first, second) == first * second
    assert times(first, t) == first * t
    assert times(first, first) == first * first
    assert power(first, sympy.Integer(3)) == first**3
    assert replaced(first, {x[0]: second}) == first.xreplace({x[0]: second})


def test_a_column_is_an_immutable_sympy_matrix():
    assert isinstance(x, sympy.ImmutableMatrix)
    assert list(x) == list(fv.functions("x0 x1 x2"))
    with pytest.raises(TypeError):
        x[0] = 1


def test_operations_act_by_elements():
    weights = np.array([1, 2, 3])
    found = weights * x**2 - 1 / u + x * u + 2
    assert list(found) == [(k + 1) * x[k] ** 2 - 1 / u[k] + x[k] * u[k] + 2 for k in range(3)]
    assert list(x.applyfunc(sympy.tanh)) == [sympy.tanh(w) for w in x]
    assert list(fv.Caputo(x, [0.5, 0.6, 0.7])) == list(map(fv.Caputo, x, [0.5, 0.6, 0.7]))


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, sparse.coo_matrix])
def test_a_product_has_numpys_values(kind, size):
    weights, values = network_numbers(size)
    y = fv.functions("y", size=size)
    product = (2 * fv.matrix(kind(weights)).T - fv.matrix(np.eye(size))) * y**2
    found = [float(row.doit().xreplace(dict(zip(y, values, strict=True)))) for row in product]
    np.testing.assert_allclose(found, (2 * weights.T - np.eye(size)) @ values**2, atol=1e-13)


@pytest.mark.parametrize(
    "dynamics",
    [
        {x.diff(t): fv.matrix(TURN) * x},
        {fv.Caputo(x, 1): TURN @ x},
        [sympy.Eq(x.diff(t), sympy.Matrix(TURN) * x)],
        [sympy.Eq(x[k].diff(t), sum(TURN[k] * np.ravel(x))) for k in range(3)],
    ],
    ids=["matrix", "array", "equation", "equations"],
)
def test_each_way_to_type_a_system(dynamics):
    solution = fv.solve(fv.Problem(interval=(0, 2), dynamics=dynamics, initial={x: [1, 2, 3]}))
    assert solution[x].shape == (3, solution.t.size)
    np.testing.assert_allclose(solution(x, 2), expm(2 * TURN) @ [1, 2, 3], atol=1e-6)


def test_a_loop_states_what_columns_do():
    first, second = (fv.solve(state(12), fv.Direct(50)) for state in (heat, heat_in_a_loop))
    assert first.cost == pytest.approx(second.cost, rel=1e-10)


def test_a_dense_product_survives_a_pickle_and_a_file(tmp_path):
    problem, y = network(20), fv.functions("y", size=20)
    again = pickle.loads(pickle.dumps(problem))
    assert again == problem
    fv.solve(again, fv.Direct(50)).save(tmp_path / "network.npz")
    written_out = fv.solve(problem.expanded(), fv.Direct(50))
    np.testing.assert_allclose(fv.load(tmp_path / "network.npz")[y], written_out[y], atol=1e-9)


def test_the_indirect_methods_take_columns():
    cost, rate = (x.T * x + u.T * u) / 2, -x + u
    problem = fv.Problem(
        interval=(0, 1), lagrangian=cost, dynamics={fv.Caputo(x, 0.8): rate}, initial={x: 1}
    )
    one = fv.solve(fv.gallery.time_invariant(0.8).problem, fv.Moments(3))
    assert fv.solve(problem, fv.Moments(3)).cost == pytest.approx(3 * one.cost, rel=1e-6)


def statement(**changes):
    parts = {"interval": (0, 1), "dynamics": {x.diff(t): -x}, "initial": {x: 1}}
    return fv.Problem(**parts | changes)


@pytest.mark.parametrize(
    "misfit",
    [
        lambda: x + short,
        lambda: x * np.ones(2),
        lambda: fv.matrix(np.eye(3)) * short,
        lambda: fv.matrix(np.eye(3)) + fv.matrix(np.eye(2)),
        lambda: fv.Caputo(x, [0.5, 0.6]),
        lambda: statement(dynamics={x.diff(t): short}),
        lambda: statement(dynamics=[sympy.Eq(x.diff(t), short)]),
        lambda: statement(initial={x: [1, 2]}),
        lambda: statement(bounds={x: (0, [1, 2])}),
    ],
)
def test_shapes_that_differ_are_both_named(misfit):
    with pytest.raises(fv.ProblemError, match=r"3×\d.*2×\d|2×\d.*3×\d"):
        misfit()


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (lambda: statement(lagrangian=x), "must be a scalar, not a matrix of the shape 3×1"),
        (lambda: fv.matrix([1, 2]), "rows and columns"),
        (lambda: fv.matrix([[np.nan]]), "NaN"),
        (lambda: fv.matrix([[1j]]), "real numbers"),
        (lambda: fv.matrix([["t"]]), "real numbers"),
        (lambda: fv.functions("x", size=10**9), "size"),
        (lambda: fv.functions("x x1", size=11), "repeat"),
    ],
)
def test_other_bad_input(wrong, words):
    with pytest.raises(fv.ProblemError, match=words):
        wrong()
