"""Input as people have it, and the errors for input that is wrong."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import pyfracvar as fv

X = np.array([3.0, 1, 4, 1, 5, 9, 2, 6])
EQUAL, UNEQUAL = np.arange(1.0, 9), np.array([1.0, 2, 4, 5, 9, 10, 12, 17])


def read_only(array):
    return np.frombuffer(array.tobytes())


FORMS = {
    "list": lambda a: a.tolist(),
    "tuple of ints": lambda a: tuple(map(int, a)),
    "uint8": lambda a: a.astype(np.uint8),
    "float32": lambda a: a.astype(np.float32),
    "longdouble": lambda a: a.astype(np.longdouble),
    "strided": lambda a: np.repeat(a, 3)[::3],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": lambda a: np.frombuffer(b"." + a.tobytes(), offset=1),
    "big-endian": lambda a: a.astype(">f8"),
    "series": lambda a: pd.Series(a, index=range(8, 0, -1)),
    "nullable series": lambda a: pd.Series(a).astype("Int64"),
    "fractions": lambda a: [Fraction(v) for v in a],
    "nothing masked": lambda a: np.ma.array(a, mask=False),
}
each_call = pytest.mark.parametrize(
    ("function", "t", "order", "options"),
    [
        (fv.derivative, EQUAL, 0.5, {"scheme": "gl"}),
        (fv.derivative, EQUAL, 1.5, {"scheme": "shifted-gl", "kind": "caputo", "side": "right"}),
        (fv.derivative, EQUAL, 1.5, {"side": "right"}),
        (fv.derivative, UNEQUAL, 2.5, {"kind": "caputo"}),
        (fv.derivative, UNEQUAL, 1.5, {"scheme": "diethelm", "kind": "hadamard"}),
        (fv.integral, EQUAL, 0.5, {"side": "right"}),
        (fv.integral, EQUAL, 5.5, {"side": "right"}),
        (fv.integral, UNEQUAL, 0.5, {"kind": "hadamard", "side": "right"}),
    ],
)


@each_call
def test_every_form_gives_the_result_of_a_clean_array(function, t, order, options):
    x, times = X.copy(), t.copy()
    expected = function(x, times, order, **options)
    assert np.array_equal(x, X)
    assert np.array_equal(times, t)
    for name, form in FORMS.items():
        result = function(form(X), form(t), order, **options)
        assert type(result) is np.ndarray
        np.testing.assert_array_equal(result, expected, err_msg=name, strict=True)


@each_call
def test_complex_samples(function, t, order, options):
    result = function((X + 1j * X[::-1]).astype(np.complex64), t, order, **options)
    np.testing.assert_array_equal(result.real, function(X, t, order, **options))
    np.testing.assert_array_equal(result.imag, function(X[::-1], t, order, **options))


@each_call
@pytest.mark.parametrize("axis", [0, 1, 2, -1, -3])
def test_batches_along_any_axis(function, t, order, options, axis):
    batch = np.moveaxis(np.random.default_rng(0).normal(size=(2, 3, 8)), -1, axis)
    expected = np.apply_along_axis(lambda x: function(x, t, order, **options), axis, batch)
    np.testing.assert_allclose(function(batch, t, order, axis=axis, **options), expected, 1e-14)
    assert function(np.empty((0, 8)), t, order, **options).shape == (0, 8)


def test_terminal_derivatives_for_each_signal_of_a_batch():
    t = np.linspace(0, 1, 9)
    lines = np.outer(t, [1, 2j, 3])
    result = fv.derivative(lines, t, 1.5, kind="caputo", axis=0, terminal_derivatives=[[1, 2j, 3]])
    np.testing.assert_allclose(result, 0, atol=1e-13)


@pytest.mark.parametrize(
    ("t", "step"),
    [
        (np.linspace(-0.7, 0.3, 100_001), 1e-5),
        (np.arange(0, 100, 0.001), 0.001),
        (np.cumsum(np.full(1_000_000, 0.1)), 0.1),
        (np.linspace(0, 1, 100_001, dtype=np.float32), 1e-5),
        (1.7e9 + 0.01 * np.arange(1001), 0.01),
        (1_700_000_000_000_000_001 + 10 * np.arange(100), 10),
    ],
)
def test_steps_that_are_equal_up_to_rounding(t, step, instruction_set):
    x = np.linspace(1, 2, len(t))
    expected = fv.derivative(x, step, 0.5, scheme="gl")
    np.testing.assert_allclose(fv.derivative(x, t, 0.5, scheme="gl"), expected, rtol=1e-9)


@pytest.mark.parametrize("position", range(1, 20))
def test_one_time_out_of_step_is_noticed(position, instruction_set):
    t = np.arange(20.0)
    t[position] += 2.0**-27
    with pytest.raises(fv.ProblemError, match=rf"equal steps.*t\[{position}\]"):
        fv.derivative(t, t, 0.5, scheme="gl", side="right")


@pytest.mark.parametrize("decimals", [5, 6, 10, 12])
@pytest.mark.parametrize("start", [0, -0.4, 12])
def test_gl_takes_times_that_a_file_has_rounded(decimals, start):
    x = np.linspace(1, 2, 301)
    t = [float(f"{start + i / 300:.{decimals}f}") for i in range(301)]
    expected = fv.derivative(x, 1 / 300, 0.5, scheme="gl")
    np.testing.assert_allclose(fv.derivative(x, t, 0.5, scheme="gl"), expected, rtol=1e-13)
    t[150] += 3 * 10.0**-decimals
    with pytest.raises(fv.ProblemError, match=r"equal steps.*t\[150\]"):
        fv.derivative(x, t, 0.5, scheme="gl")


def test_coarse_times_that_drift_are_not_equal_steps():
    t = (np.linspace(1, 1.05, 100_000) ** 2).astype(np.float32)
    with pytest.raises(fv.ProblemError, match="equal steps"):
        fv.derivative(t, t, 0.5, scheme="gl")


def changed(array, index, value):
    array = array.astype(type(value) if isinstance(value, complex) else float)
    array[index] = value
    return array


@each_call
@pytest.mark.parametrize("value", [np.nan, np.inf, complex(0, np.nan)])
def test_a_sample_that_is_not_finite_is_named(function, t, order, options, value):
    for i in range(8):
        with pytest.raises(fv.ProblemError, match=rf"values\[{i}, 1\] is .* not finite"):
            function(changed(np.outer(X, [1, 2]), (i, 1), value), t, order, axis=0, **options)


@pytest.mark.parametrize("order", [1e-200, 0.5, 1, 2])
@pytest.mark.parametrize("scheme", ["gl", "shifted-gl", "l1"])
@pytest.mark.parametrize("index", [0, 17, 199_999])
def test_nan_is_found_in_a_long_signal(order, scheme, index):
    with pytest.raises(fv.ProblemError, match=rf"values\[{index}\]"):
        fv.derivative(changed(np.ones(200_000), index, np.nan), 1, order, scheme=scheme)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": changed(EQUAL, 3, 2.5)}, r"t\[3\] = 2.5 follows t\[2\]"),
        ({"t": changed(EQUAL, 3, 3)}, r"t\[3\] = 3.0 repeats t\[2\]"),
        ({"t": EQUAL[::-1].astype(np.uint8)}, r"t\[1\] .* sort"),
        ({"t": changed(EQUAL, 5, np.nan)}, r"t\[5\] is nan"),
        ({"t": changed(EQUAL, 7, np.inf)}, r"t\[7\] is inf"),
        ({"t": changed(EQUAL - 1, 1, 1e-300)}, r"t\[0\] to t\[1\] is below"),
        ({"t": EQUAL[:7]}, r"\(7,\).* 8 samples"),
        ({"t": EQUAL * 1j}, "real"),
        ({"t": np.arange(8).astype("datetime64[s]")}, "timedelta64"),
        ({"t": 0}, "positive"),
        ({"t": np.nan}, "step"),
        ({"t": None}, "not a number"),
        ({"t": 1e-300, "order": 1.5}, "overflows"),
        ({"t": EQUAL - 1, "kind": "hadamard"}, r"positive terminal.*t\[0\] = 0"),
        ({"t": 0.1, "kind": "hadamard"}, "sample times"),
        ({"kind": "hadamard", "scheme": "gl"}, "geomspace"),
        ({"values": np.ma.masked_equal(X, 5)}, r"values\[4\] is masked"),
        ({"values": [X, np.ma.masked_equal(X, 5)]}, r"values\[1\]\[4\] is masked"),
        ({"t": np.ma.masked_equal(EQUAL, 2)}, r"t\[1\] is masked"),
        ({"values": pd.Series([1, None, *X[2:]], dtype="Float64")}, r"values\[1\]"),
        ({"values": [1, None, *X[2:]]}, r"values\[1\] is None"),
        ({"values": list("12345678")}, "numbers"),
        ({"values": [[1, 2], [3]]}, "rectangular"),
        ({"values": [[[1, 2], [3]], [4]]}, "rectangular"),
        ({"values": np.sin}, "sample the function"),
        ({"values": 1.0}, "single number"),
        ({"values": []}, "no samples"),
        ({"values": [1], "t": [0]}, "2 samples"),
        ({"values": [1, 2], "t": 1, "order": 1.5}, "3 samples"),
        ({"values": np.broadcast_to(1.0, 10**13), "t": 1}, "memory"),
        ({"order": -0.5}, "fv.integral"),
        ({"order": 0}, "above 0"),
        ({"order": "0.5"}, "real number"),
        ({"order": [0.5]}, "real number"),
        ({"order": 2, "scheme": "diethelm"}, "below 2"),
        ({"kind": "Caputo"}, "'caputo'"),
        ({"side": "up"}, "'left', 'right'"),
        ({"scheme": "trapezoid"}, "'diethelm'"),
        ({"axis": 1}, "axis"),
        ({"terminal_derivatives": [1]}, "caputo"),
        ({"terminal_derivatives": [1, 2], "kind": "caputo", "order": 1.5}, "takes 1"),
        ({"terminal_derivatives": [[1, 2]], "kind": "caputo", "order": 1.5}, "shape"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(fv.ProblemError, match=message):
        fv.derivative(**{"values": X, "t": EQUAL, "order": 0.5, **arguments})


def test_errors_of_integrals():
    with pytest.raises(fv.ProblemError, match=r"fv\.derivative"):
        fv.integral(X, 1, -0.5)
    with pytest.raises(fv.ProblemError, match="kind of an integral"):
        fv.integral(X, 1, 0.5, kind="caputo")
