"""The picture of a whole solution."""

import io
import pickle

import numpy as np
import pytest
import sympy

import pyfracvar as fv

t = fv.t
x, y, u = fv.functions("x y u")


pytestmark = pytest.mark.usefixtures("no_screen")


def panels(solution, **style):
    first = solution.plot(**style)
    first.figure.canvas.draw()
    assert first is first.figure.axes[0]
    return first.figure.axes


def names(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def dashed(ax):
    return [line.get_data() for line in ax.lines if line.get_linestyle() == "--"]


def test_states_controls_and_costates_have_a_panel_each(regulator):
    solution = fv.solve(regulator, fv.Direct(20))
    axes = panels(solution, linewidth=3, c="red")
    assert [ax.get_ylabel() for ax in axes] == ["states", "controls", "costates"]
    assert [names(ax) for ax in axes] == [
        [r"$x{\left(t \right)}$"],
        [r"$u{\left(t \right)}$"],
        [r"$\lambda_{x}$"],
    ]
    for ax, values in zip(axes, (solution[x], solution[u], solution.costate(x)), strict=True):
        (line,) = ax.lines
        np.testing.assert_array_equal(line.get_data(), (solution.t, values))
        assert (line.get_linewidth(), line.get_color()) == (3, "red")
    assert [ax.get_xlabel() for ax in axes] == ["", "", "$t$"]


def test_a_large_state_does_not_flatten_a_small_one():
    z = fv.functions("z")
    rates = {x.diff(t): -x, y.diff(t): -y, z.diff(t): -2 * z}
    solution = fv.solve(fv.Problem(interval=(0, 1), dynamics=rates, initial={x: 1, y: 1e4, z: 1}))
    small, large = panels(solution)
    assert (len(small.lines), len(large.lines)) == (2, 1)
    assert small.get_ylim()[1] < 1.1 < 3000 < large.get_ylim()[0]


def test_a_constant_is_drawn_flat():
    line = fv.Problem(interval=(0, 1), lagrangian=x.diff(t) ** 2, initial={x: 0}, final={x: 1})
    assert np.ptp(panels(fv.solve(line))[1].get_ylim()) > 0.3


def saved(solution):
    solution.save(stream := io.BytesIO())
    return fv.load(io.BytesIO(stream.getvalue()))


@pytest.mark.parametrize("copy", [lambda s: s, saved, lambda s: pickle.loads(pickle.dumps(s))])
def test_bounds_are_drawn_and_a_far_one_sets_no_limit(copy):
    most = sympy.Symbol("most")
    problem = fv.Problem(
        interval=(0, 1),
        lagrangian=(x - 2) ** 2 + u**2 / 100,
        dynamics={fv.Caputo(x, 0.8): u},
        initial={x: 0},
        constraints=[0.5 + t**2 >= x],
        bounds={u: (-1000, most)},
        parameters={most: 3},
    )
    states, controls, costates = panels(copy(fv.solve(problem, fv.Direct(50))))
    ((times, ceiling),) = dashed(states)
    np.testing.assert_allclose(ceiling, 0.5 + times**2)
    assert [list(values) for _, values in dashed(controls)] == [[-1000, -1000], [3, 3]]
    assert -1 < controls.get_ylim()[0] < 3 < controls.get_ylim()[1]
    assert dashed(costates) == []


def test_a_bound_in_the_free_final_time():
    end = sympy.Symbol("T")
    problem = fv.Problem(
        interval=(0, end),
        lagrangian=1,
        dynamics={x.diff(t): u},
        initial={x: 0},
        final={x: 2},
        bounds={u: (None, end / 2)},
        parameters={end: fv.Free(1)},
    )
    ((_, ceiling),) = dashed(panels(fv.solve(problem))[1])
    np.testing.assert_allclose(ceiling, 1, rtol=1e-5)


def decay(functions, starts):
    rates = {function.diff(t): -function for function in functions}
    initial = dict(zip(functions, starts, strict=True))
    return fv.solve(fv.Problem(interval=(0, 1), dynamics=rates, initial=initial))


def test_a_long_column_is_a_heat_map_in_its_own_order():
    column, starts = fv.functions("x", size=30), 1 + np.arange(30.0)
    solution = decay([*column, y], [*starts, 5])
    heat, line = panels(solution)
    assert names(line) == [r"$y{\left(t \right)}$"]
    for ax in (heat, solution.plot(column)):
        values = ax.images[0].get_array()
        times = (np.arange(values.shape[1]) + 0.5) / values.shape[1]
        np.testing.assert_allclose(values, np.outer(starts, np.exp(-times)), rtol=1e-6)
        assert ax.get_yticklabels()[-1].get_text() == r"$x_{29}{\left(t \right)}$"


def test_many_states_of_all_sizes_each_get_their_own_scale():
    solution = decay(fv.functions("a b c d e f g h i j k l"), 10.0 ** np.arange(12))
    (heat,) = panels(solution)
    np.testing.assert_allclose(heat.images[0].get_array().max(axis=1), 1)


def test_many_panels_stand_in_a_column_for_each_role():
    axes = panels(fv.solve(fv.gallery.minimum_time().problem))
    lefts = {ax.get_ylabel(): round(ax.get_position().x0, 1) for ax in axes}
    assert lefts["states"] < lefts["controls"] < lefts["costates"]
