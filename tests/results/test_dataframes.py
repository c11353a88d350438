"""Solutions, sweeps and fits as pandas tables."""

import sys

import numpy as np
import pytest
import sympy

import pyfracvar as fv

x, u = fv.functions("x u")
k = sympy.Symbol("k")
# x = k t and u = k, with the costate −k and the cost k² / 2.
RAMP = fv.Problem(
    interval=(0, 1),
    lagrangian=u**2 / 2,
    dynamics={x.diff(fv.t): u},
    initial={x: 0},
    final={x: k},
    bounds={u: (None, 5)},
    parameters={k: 2},
)


def test_a_solution_gives_its_functions_and_costates_or_what_is_asked():
    solution = fv.solve(RAMP)
    whole = solution.to_dataframe()
    assert (whole.index.name, list(whole)) == ("t", ["u", "x", "costate of x"])
    np.testing.assert_allclose(whole["x"], 2 * whole.index, atol=1e-6)
    np.testing.assert_allclose(whole["costate of x"], -2, atol=1e-5)
    some = solution.to_dataframe(sympy.Matrix([x, u]), x * u, times=[0.25, 1])
    assert list(some) == ["x", "u", "u(t)*x(t)"]
    np.testing.assert_allclose(some, [[0.5, 2, 1], [2, 2, 4]], atol=1e-5)


def test_a_sweep_has_a_row_for_a_failure_too():
    with pytest.warns(fv.SweepWarning):
        table = fv.sweep(RAMP, {k: [1, 2, 9]}, fv.Direct(20)).to_dataframe()
    np.testing.assert_allclose(table[["k", "cost"]], [[1, 0.5], [2, 2], [9, np.nan]], atol=1e-6)
    assert table["result"][0] == "minimum"
    assert table["result"][2].startswith("InfeasibleError")


def test_a_fit_has_a_row_for_each_parameter():
    line = fv.Problem(
        interval=(0, 2), dynamics={x.diff(fv.t): k}, initial={x: 0}, parameters={k: fv.Free(1)}
    )
    table = fv.fit(line, [1, 2], {x: [1, 3]}).to_dataframe()
    assert table.loc["k"].to_dict() == pytest.approx({"value": 1.4, "standard_error": 0.2})


def test_without_pandas_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"pyfracvar\[pandas\]"):
        fv.solve(RAMP).to_dataframe()


def test_a_simulated_column_keeps_its_order_and_has_no_costates():
    column = fv.functions("y", size=12)
    problem = fv.Problem(
        interval=(0, 1), dynamics={column.diff(fv.t): -column}, initial={column: 1}
    )
    assert list(fv.solve(problem).to_dataframe()) == [f"y{k}" for k in range(12)]
