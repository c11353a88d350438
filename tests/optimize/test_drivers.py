"""The drivers on plain functions with known minima. No `Problem` is stated."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import sympy

from pyfracvar.compiler.density import Density
from pyfracvar.compiler.formulas import Formulas
from pyfracvar.optimize import interior_point
from pyfracvar.optimize.barrier import on_path, push_inside
from pyfracvar.optimize.central_path import Target
from pyfracvar.optimize.directions import newton_step
from pyfracvar.optimize.interior_point import InteriorPoint
from pyfracvar.optimize.iterate import Stop, converge
from pyfracvar.optimize.line_search import Filter, LineSearch
from pyfracvar.optimize.links import on_steps
from pyfracvar.optimize.monitor import Monitor
from pyfracvar.optimize.options import DEFAULT
from pyfracvar.optimize.program import Program
from pyfracvar.optimize.restoration import Restoration
from pyfracvar.optimize.scaling import Scale
from pyfracvar.optimize.stationary import Stationary, solve_quadratic

a, b, c, d, e = UNKNOWNS = sympy.symbols("a b c d e")


def plain(cost, start, equations=(), bounds=(), mu=0.1):
    """A program on one node in unit scale, and its first point. A bound is (row, sign, value)."""
    groups = (UNKNOWNS[: len(start)], tuple(equations)), ((), ())
    formulas, size = Formulas(sympy.sympify(cost), groups, (), ()), len(start) + len(equations)
    program = Program(
        Density(formulas),
        formulas.data(),
        nodes=1,
        weights=1.0,
        counts=(len(start), len(equations), 0, 0),
        links=(links := on_steps(1, size, [])),
        integrals=links,
        bounds=[SimpleNamespace(row=r, sign=s, value=v, soft=False) for r, s, v in bounds],
    )
    scale = Scale(np.ones(size), 1.0, np.full(len(start), 0.01))
    z = np.r_[start, [0.0] * len(equations)]
    slacks = push_inside(program, scale, z)
    return program, scale, on_path(program, scale, 1.0, z, slacks, mu * bool(bounds))


def interior(program, scale, point, options=DEFAULT):
    driver = InteriorPoint(program, Target(1e-10), options, Monitor())
    return driver, driver.init(point, scale, limit=100)


def ended(driver, state):
    with np.errstate(all="ignore"):
        converge(driver, state, Monitor())
    return state


def test_rosenbrock_from_its_usual_start():
    state = ended(*interior(*plain(100 * (b - a**2) ** 2 + (1 - a) ** 2, [-1.2, 1])))
    np.testing.assert_allclose(state.point.z, 1, atol=1e-10)
    assert (state.result, state.iterations < 30) == ("minimum", True)


def test_hock_and_schittkowski_71():
    """Test Examples for Nonlinear Programming Codes (1981). e is the inequality's slack."""
    box = [(row, sign, value) for row in range(4) for sign, value in ((1, 1.0), (-1, 5.0))]
    equations = [a * b * c * d - e, a**2 + b**2 + c**2 + d**2 - 40]
    parts = plain(a * d * (a + b + c) + c, [1, 5, 5, 1, 25], equations, [*box, (4, 1, 25.0)])
    state = ended(*interior(*parts))
    assert state.point.cost == pytest.approx(17.0140173, abs=1e-7)
    np.testing.assert_allclose(state.point.z[:4], [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)


def test_steps_converge_quadratically_and_leave_earlier_points_alone():
    program, scale, first = plain(sympy.exp(a) - a, [0.5])
    driver, state = interior(program, scale, first, replace(DEFAULT, flat_minima=False))
    expected = 0.5
    for _ in range(4):
        driver.step(state)
        expected -= 1 - math.exp(-expected)
        assert state.point.z[0] == pytest.approx(expected, rel=1e-6)
    assert first.z[0] == 0.5


@pytest.mark.parametrize(("cost", "spared"), [(sympy.exp(a) - a, 1), (a**4, 0)])
def test_the_last_step_takes_the_matrix_before_it_unless_the_minimum_is_flat(
    cost, spared, monkeypatch
):
    made = []
    monkeypatch.setattr(
        interior_point, "newton_step", lambda *given: made.append(1) or newton_step(*given)
    )
    state = ended(*interior(*plain(cost, [0.5])))
    assert abs(state.point.z[0]) < 1e-9
    assert state.iterations - len(made) == spared


def test_a_bound_gets_its_multiplier():
    state = ended(*interior(*plain((a - 3) ** 2, [0], bounds=[(0, -1, 1.0)])))
    assert (state.point.z[0], state.point.duals[0]) == pytest.approx((1, 4), abs=1e-9)


def test_the_interior_point_leaves_a_saddle():
    state = ended(*interior(*plain(a**2 + (b**2 - 1) ** 2, [1, 0])))
    np.testing.assert_allclose(np.abs(state.point.z), [0, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("unbounded", (-(a**2), [1])),
        ("infeasible", (a, [1, 1], [a**2 + b**2 + 1])),
        ("not finite", (sympy.log(a), [-1])),
    ],
)
def test_the_interior_point_says_why_it_stops(kind, arguments):
    with pytest.raises(Stop) as stop:
        ended(*interior(*plain(*arguments)))
    assert stop.value.kind == kind


def searched(program, scale, point, options=DEFAULT):
    step = point.newton(0.0, 0.0, 1e-10, 0.0, 0.01, 0.0, 0.0, None)
    return LineSearch(program, scale, options, point, step).run(Filter())


def test_the_line_search_halves_a_step_that_overshoots():
    """Newton's step for √(1 + a²) is −a(1 + a²) = −10, and a quarter is the first that gains."""
    point, length = searched(*plain(sympy.sqrt(1 + a**2), [2]))
    assert (length, point.z[0]) == pytest.approx((0.25, -0.5))


def test_a_correction_saves_the_step_of_maratos():
    """Nocedal and Wright, example 15.4: the full step raises both the cost and the violation."""
    start = [math.cos(0.1), math.sin(0.1)]
    program, scale, _ = plain(2 * (a**2 + b**2 - 1) - a, start, [a**2 + b**2 - 1])
    point = on_path(program, scale, 1.0, np.r_[start, -1.5])
    corrected, length = searched(program, scale, point)
    assert length > 0.99
    np.testing.assert_allclose(corrected.z[:2], [1, 0], atol=1e-3)
    assert searched(program, scale, point, replace(DEFAULT, corrections=False))[1] <= 0.5


def test_the_filter_refuses_what_an_earlier_point_beats():
    def accepts(known, violation, merit):
        trial = SimpleNamespace(violation=violation, merit=merit)
        return known.accepts((0.5, 1.0), trial, slope=-1.0, length=1.0, options=DEFAULT)

    assert accepts(Filter(), 0.4, 2.0)
    assert accepts(Filter(), 0.6, 0.9)
    assert not accepts(Filter(), 0.6, 1.1)
    assert not accepts(Filter(), 100.0, -100.0)
    assert not accepts(Filter(pairs=[(0.3, 1.5)]), 0.4, 2.0)


@pytest.mark.parametrize(("radius", "result"), [(1, "restored"), (4, "infeasible")])
def test_restoration_within_a_box(radius, result):
    box = [(row, sign, -2.0 * sign) for row in (0, 1) for sign in (1, -1)]
    program, scale, point = plain(a, [1.5, 1.5], [a**2 + b**2 - radius**2], box)
    driver = Restoration(program, DEFAULT, limit=100)
    state = ended(driver, driver.init(point, scale))
    assert state.result == result
    if result == "restored":
        assert state.point.violation < 0.1 * point.violation
    else:
        np.testing.assert_allclose(state.point.z[:2], 2, atol=1e-3)


@pytest.mark.parametrize(
    ("signs", "kind"), [((1, 1), "minimum"), ((1, -1), "saddle"), ((-1, -1), "maximum")]
)
def test_stationary_points_of_each_kind(signs, kind):
    cost = signs[0] * sympy.cosh(a - 1) + signs[1] * sympy.cosh(b - 2)
    program, scale, point = plain(cost, [0, 0])
    driver = Stationary(program, 1.0, 1e-10, DEFAULT)
    state = ended(driver, driver.init(point.z, scale))
    assert state.result == kind
    np.testing.assert_allclose(state.point.z, [1, 2], atol=1e-10)


def test_one_step_solves_a_quadratic():
    program, scale, _ = plain(a**2 + 2 * b**2, [0, 0], [a + b - 3])
    np.testing.assert_allclose(solve_quadratic(program, scale, 1.0, 1e-12).z, [2, 1, -4])
