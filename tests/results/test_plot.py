"""Pictures of solutions."""

import sys

import numpy as np
import pytest
import sympy
from matplotlib.figure import Figure

import pyfracvar as fv
from pyfracvar.results.curves import SampledCurves

x, u = fv.functions("x u")


@pytest.fixture
def ax():
    return Figure().subplots()


def holding(times, values):
    return fv.Solution(SampledCurves(times, {"x(t)": values}), 0.0)


def test_given_axes_take_all_functions(regulator, ax):
    solution = fv.solve(regulator, fv.Direct(20))
    solution.plot(ax=ax)
    for line, function in zip(ax.lines, (u, x), strict=True):
        np.testing.assert_array_equal(line.get_data(), (solution.t, solution[function]))
    assert [text.get_text() for text in ax.get_legend().texts] == [
        r"$u{\left(t \right)}$",
        r"$x{\left(t \right)}$",
    ]
    assert ax.get_xlabel() == "$t$"


def test_expressions_axes_and_style(regulator, ax, tmp_path):
    solution = fv.solve(regulator, fv.Direct(20))
    pieces = sympy.Piecewise((x, x > 0.5), (0, True))
    assert solution.plot([fv.Caputo(x, 0.8) ** 2, pieces], ax=ax) is ax
    solution.plot(2 * x, ax=ax, label="twice", color="red")
    ax.figure.savefig(tmp_path / "labels.png")
    assert ax.lines[1].get_label() == str(pieces)
    assert (ax.lines[2].get_label(), ax.lines[2].get_color()) == ("twice", "red")
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), 2 * solution[x])


def test_a_million_nodes_are_thinned_and_keep_their_spikes(ax):
    times = np.linspace(0, 1, 1_000_001)
    values = np.sin(9 * times)
    values[[123_457, 700_001, 700_002, 700_003]] = 5, np.nan, -4, np.inf
    drawn_times, drawn = holding(times, values).plot(ax=ax).lines[0].get_data()
    assert drawn.size <= 8000
    assert (np.diff(drawn_times) > 0).all()
    assert list(drawn_times[[0, np.nanargmax(drawn), np.nanargmin(drawn), -1]]) == list(
        times[[0, 123_457, 700_002, -1]]
    )
    np.testing.assert_array_equal(drawn, values[np.searchsorted(times, drawn_times)])
    assert np.diff(drawn_times).max() < 1e-3


def test_polynomials_are_drawn_between_their_nodes(ax):
    problem = fv.Problem(interval=(0, 1), lagrangian=(x - sympy.sin(9 * fv.t)) ** 2)
    times, values = fv.solve(problem).plot(ax=ax).lines[0].get_data()
    assert np.diff(times).max() < 2e-3
    np.testing.assert_allclose(values, np.sin(9 * times), atol=1e-4)


def test_a_pole_at_an_end_does_not_set_the_limits(ax):
    solution, derivative = fv.solve(fv.gallery.fixed_end(0.6).problem), fv.Caputo(x, 0.6)
    solution.plot(derivative, ax=ax)
    assert solution[derivative].max() > 1e4
    assert solution(derivative, 0.999) < ax.get_ylim()[1] < 20
    solution.plot(100 * x, ax=ax)
    assert ax.get_ylim()[1] >= 100


def test_a_complex_expression_is_refused(ax):
    with pytest.raises(fv.ProblemError, match="complex"):
        holding(np.arange(2.0), np.ones(2)).plot(sympy.I * x, ax=ax)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    for name in ("matplotlib", "matplotlib.pyplot", "matplotlib.mathtext"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r"pyfracvar\[plot\]"):
        holding(np.arange(2.0), np.ones(2)).plot()
