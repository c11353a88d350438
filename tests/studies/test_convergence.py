"""The table of errors and orders."""

import math
from functools import partial

import numpy as np
import pytest
import sympy

import pyfracvar as fv
from pyfracvar import t
from pyfracvar.studies.convergence import observed_orders

x = fv.functions("x")
SIZES = [10, 20, 50, 70]
STEPS = 1 / np.array(SIZES)
# The rectangle rule gives x = t² + t/n, and the cost ½ + 1/(2n).
PARABOLA = fv.Problem(interval=(0, 1), lagrangian=(x.diff(t) - 2 * t) ** 2 + t, initial={x: 0})


@pytest.mark.parametrize("exact", [t**2, np.square], ids=["formula", "function"])
def test_errors_against_a_reference(exact):
    study = fv.convergence_study(PARABOLA, SIZES, exact={x: exact}, cost=0.5)
    np.testing.assert_allclose([study.errors["cost"], study.errors[x]], [STEPS / 2, STEPS])
    np.testing.assert_allclose(list(study.orders.values()), [[np.nan, 1, 1, 1]] * 2)
    assert [solution.t.size - 1 for solution in study.solutions] == study.sizes == SIZES


def test_an_accurate_solution_as_the_reference():
    study = fv.convergence_study(PARABOLA, SIZES, exact=fv.solve(PARABOLA))
    np.testing.assert_allclose([study.errors["cost"], study.errors[x]], [STEPS / 2, STEPS])


def test_changes_give_the_order_with_no_reference_and_uneven_sizes():
    study = fv.convergence_study(PARABOLA, SIZES)
    assert study.estimated == {"cost", x}
    np.testing.assert_allclose(study.errors[x], [np.nan, *-np.diff(STEPS)])
    np.testing.assert_allclose(list(study.orders.values()), [[np.nan, np.nan, 1, 1]] * 2)


@pytest.mark.parametrize("order", [-0.5, 0.2, 1.5, 4])
def test_any_order_is_recovered(order):
    errors = 3 * STEPS**order
    changes = np.abs(np.diff(errors, prepend=np.nan))
    np.testing.assert_allclose(observed_orders(SIZES, errors, False)[1:], order)
    np.testing.assert_allclose(observed_orders(SIZES, changes, True)[2:], order)


def test_an_example_brings_its_references():
    study = fv.convergence_study(fv.gallery.example_2(), [100, 200, 400])
    assert not study.estimated
    assert study.orders[x][-1] == pytest.approx(1, abs=0.05)


def test_other_methods():
    midpoint = partial(fv.Direct, scheme="midpoint")
    study = fv.convergence_study(fv.gallery.time_invariant(1), [10, 20, 40], midpoint)
    assert study.orders["cost"][-1] == pytest.approx(2, abs=0.01)
    study = fv.convergence_study(fv.gallery.example_2(), [2, 4], fv.Moments)
    assert study.errors[x][1] < study.errors[x][0]


def test_rounding_errors_show_no_order():
    line = fv.Problem(interval=(0, 1), lagrangian=x.diff(t) ** 2, initial={x: 0}, final={x: 1})
    study = fv.convergence_study(line, [3, 7, 11], exact={x: t})
    assert np.isnan(list(study.orders.values())).all()


def test_a_simulation_has_no_cost_and_a_pole_at_an_end_is_left_out():
    root = fv.Problem(interval=(0, 1), dynamics={fv.Caputo(x, 0.5): 1}, initial={x: 0})
    study = fv.convergence_study(root, [10], exact={x / t: 2 / sympy.sqrt(sympy.pi * t)})
    assert list(study.errors) == [x / t]
    assert study.errors[x / t] == pytest.approx([math.sqrt(10) * (2 / math.sqrt(math.pi) - 1)])


def test_the_table(capsys):
    study = fv.convergence_study(PARABOLA, [10, 20], exact={x: t**2}, progress=True)
    assert [line.rpartition("  ")[0].rstrip() for line in repr(study).splitlines()[1:]] == [
        "  n   cost   change of cost  order  error of x(t)  order",
        "  10  0.55                          1.00e-01",
        "  20  0.525  2.50e-02               5.00e-02       1.00",
    ]
    assert study._repr_html_().count("<tr>") == 3
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": x}, "takes a fv.Problem"),
        *(({"sizes": n}, "sizes must be") for n in (10, [], [20, 10], [10, 10], [0, 1], [1.5])),
        ({"method": fv.Direct(10)}, "make a method from a size"),
        ({"exact": t}, "exact must be"),
        ({"exact": {x: x}}, "formula in t alone"),
        ({"cost": "0.5"}, "cost must be"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(fv.ProblemError, match=message):
        fv.convergence_study(**{"problem": PARABOLA, "sizes": SIZES} | arguments)
