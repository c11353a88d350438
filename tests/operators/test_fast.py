"""fv.HistorySum, and the Cython interface of the installed package."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pyfracvar as fv

X = np.random.default_rng(0).normal(size=1200)
each_sum = pytest.mark.parametrize(
    ("order", "options"),
    [
        *[(order, {"scheme": "gl"}) for order in (-2.3, -1, -0.5, 0.03, 0.5, 1, 2.6)],
        (0.7, {"scheme": "gl", "kind": "caputo"}),
        (0.7, {"scheme": "diethelm", "kind": "caputo"}),
        (0.7, {"scheme": "diethelm"}),
        (-0.4, {"scheme": "trapezoid"}),
        (-2, {"scheme": "trapezoid"}),
    ],
)


@each_sum
def test_pushing_and_extending_match_the_array_operator(order, options, instruction_set):
    expected = (fv.derivative if order > 0 else fv.integral)(X, 0.01, abs(order), **options)
    history, values = fv.HistorySum(order, 0.01, **options), []
    values += [history.push(x) for x in X[:150]]
    values += [*history.extend(X[150:1100]), *history.extend([])]
    values += [history.push(x) for x in X[1100:]]
    assert history.count == len(X)
    tolerance = 1e-13 * abs(expected[1:]).max()
    np.testing.assert_allclose(values, expected, rtol=0, atol=tolerance)
    at_once = fv.HistorySum(order, 0.01, **options).extend(X)
    np.testing.assert_allclose(at_once, expected, rtol=0, atol=tolerance)


@each_sum
def test_past_and_weight_predict_the_next_value(order, options):
    history = fv.HistorySum(order, 0.5, **options)
    for x in X[:200]:
        predicted = history.past + history.weight * x
        assert history.push(x) == pytest.approx(predicted, rel=1e-13, abs=1e-13)


@each_sum
@pytest.mark.parametrize(
    "duplicate",
    [lambda h: h.copy(), copy.copy, copy.deepcopy, lambda h: pickle.loads(pickle.dumps(h))],
)
def test_copies_go_their_own_way(order, options, duplicate):
    history = fv.HistorySum(order, 0.1, **options)
    history.extend(X[:333])
    twin = duplicate(history)
    assert np.array_equal(history.extend(X), twin.extend(X))


def test_memory_and_error_do_not_grow():
    history = fv.HistorySum(-0.9)
    for _ in range(100):
        history.extend(np.ones(100_000))
    assert history.push(1) == pytest.approx(fv.gl_weights(-1.9, 1, start=10**7)[0], rel=1e-14)
    assert len(pickle.dumps(history)) < 5000


def test_a_refused_sample_leaves_the_sum_as_it_was():
    history = fv.HistorySum(0.5)
    history.push(2)
    with pytest.raises(fv.ProblemError, match="sample 1 is nan"):
        history.push(np.nan)
    with pytest.raises(fv.ProblemError, match=r"samples\[1\]"):
        history.extend([1, np.inf])
    assert history.push(0) == -1


@pytest.mark.parametrize(
    "arguments",
    [
        (np.nan,),
        (0.5, 0),
        (2, 1e-200),
        (1.5, 1, "caputo"),
        (0.5, 1, "hadamard"),
        (0.5, 1, "caputo", "trapezoid"),
        (-0.5, 1, "riemann-liouville", "diethelm"),
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(fv.ProblemError):
        fv.HistorySum(*arguments)


def test_the_manuals_cython_code_compiles_against_the_package(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/cython.md").read_text("utf-8")
    (tmp_path / "user_module.pyx").write_text(page.split("```cython\n")[1].split("```")[0])
    subprocess.run(
        [sys.executable, "-m", "Cython.Build.Cythonize", "-3", "-i", "user_module.pyx"],
        cwd=tmp_path,
        env={**os.environ, "CFLAGS": "-O0", "PYTHONPATH": str(Path(fv.__file__).parents[1])},
        check=True,
    )
    monkeypatch.syspath_prepend(tmp_path)
    import user_module

    out = np.empty(len(X))
    user_module.relax(fv.HistorySum(0.5, 0.01), out)
    np.testing.assert_allclose(fv.derivative(out, 0.01, 0.5, scheme="gl") + out, 1, rtol=1e-13)
    user_module.apply(0.5, 0.01, X, out, True)
    assert np.array_equal(out, fv.derivative(X, 0.01, 0.5, scheme="gl", side="right"))
    user_module.weights(0.5, out)
    assert out[:4].tolist() == [1, -1 / 2, -1 / 8, -1 / 16]
    with pytest.raises(fv.ProblemError, match="order"):
        user_module.weights(np.nan, out)
