"""Problems with several optima, or whose first starts fail."""

import pickle

import numpy as np
import pytest
import sympy
from harder import HARDER, maximum_range
from published import control
from sympy import cos, pi, sin

import pyfracvar as fv
from pyfracvar.strategy import screening

x, y, z, v, w, u = fv.functions("x y z v w u")
t = fv.t

# Its optima are the constants at which 4x(x² − 1) = ½, but for the middle one.
WELLS = fv.Problem(interval=(0, 1), lagrangian=x.diff(t) ** 2 + (x**2 - 1) ** 2 - x / 2)
POORER, _, BEST = np.sort(np.roots([4, 0, -4, -0.5]).real)


def great_circle():
    """A path equation of the states alone: a quarter of the unit sphere's equator."""
    motion = {x: (sin(u) * cos(w), 1, 0), y: (sin(u) * sin(w), 0, 1), z: (cos(u), 0, 0)}
    limits = {
        "bounds": {u: (0, pi), w: (0, 2 * pi)},
        "constraints": [sympy.Eq(x**2 + y**2 + z**2, 1)],
    }
    return control(fv.Free(2, 1, 3), motion, lagrangian=1, **limits)


def test_a_path_equation_of_the_states():
    assert fv.solve(great_circle()).cost == pytest.approx(np.pi / 2, rel=1e-6)


@pytest.mark.filterwarnings("ignore:the cost is:pyfracvar.AccuracyWarning")
@pytest.mark.parametrize(
    "name",
    [
        "maximum_range",
        "ascent_to_orbit",
        "f8_aircraft",
        "alp_rider",
        "container_crane",
        "park_ramirez",
    ],
)
def test_the_default_finds_the_best(name):
    state, cost, accuracy = HARDER[name]
    assert fv.solve(state()).cost == pytest.approx(cost, rel=accuracy)


def test_the_other_optima_are_solved_too():
    solution = fv.solve(maximum_range(), starts=8)
    best, other, *_ = solution.local_optima
    assert best is solution
    assert other.cost < 0.5 * best.cost
    assert other.error_estimate < 1e-6
    assert "local optima" in repr(solution)
    assert len(pickle.loads(pickle.dumps(solution)).local_optima) == 1


@pytest.mark.parametrize("method", [None, fv.Direct(200, "midpoint")], ids=str)
def test_starts_beside_a_guess(method):
    assert fv.solve(WELLS, method, guess={x: -1})(x, 0.5) == pytest.approx(POORER)
    found = fv.solve(WELLS, method, guess={x: -1}, starts=8).local_optima
    assert [solution(x, 0.5) for solution in found] == pytest.approx([BEST, POORER])


def test_a_deeper_well_beyond_the_first_scale():
    """The slope at 0 points to the well at 1, and the well at −1 lies 0.6 deeper."""
    wells = (x**2 - 1) ** 2 - x / 10 + 0.4 * x**3
    problem = fv.Problem(
        interval=(0, 20), lagrangian=u**2 / 20 + wells, dynamics={x.diff(t): u}, initial={x: 0}
    )
    floor = np.roots([4, 1.2, -4, -0.1]).real.min()
    assert fv.solve(problem, starts=8)(x, 20) == pytest.approx(floor, abs=1e-4)


def test_a_solver_takes_starts():
    solver = fv.Solver(WELLS)
    solver.solve(guess={x: -1})
    assert solver.solve(starts=8)(x, 0.5) == pytest.approx(BEST)


def test_the_starts_are_counted_and_a_convex_problem_takes_one(monkeypatch):
    numbers, start = [], screening.random_start

    def noted(transcription, number, options):
        numbers.append(number)
        return start(transcription, number, options)

    monkeypatch.setattr(screening, "random_start", noted)
    fv.solve(WELLS, starts=1)
    assert len(fv.solve(fv.gallery.bounded().problem, starts=9).local_optima) == 1
    fv.solve(WELLS, starts=6)
    assert numbers == [0, 1, 2, 3, 4]


def test_threads_do_not_change_the_search(monkeypatch):
    def costs(rows):
        monkeypatch.setattr(screening, "_THREADED_ROWS", rows)
        return [solution.cost for solution in fv.solve(maximum_range(), starts=7).local_optima]

    assert costs(0) == costs(1000)


def test_a_time_limit_ends_many_starts(monkeypatch):
    monkeypatch.setattr(screening, "_THREADED_ROWS", 0)
    with pytest.raises(fv.TimeLimitError) as error:
        fv.solve(WELLS, starts=10_000, time_limit=1)
    assert error.value.solution.error_estimate < 1e-6


@pytest.mark.parametrize("starts", [0, -2, 2.5, "3", True, 10**9], ids=repr)
def test_wrong_starts(starts):
    with pytest.raises(fv.ProblemError, match="starts"):
        fv.solve(WELLS, starts=starts)


def test_an_indirect_method_refuses_starts():
    with pytest.raises(fv.ProblemError, match=r"needs fv\.Spectral or fv\.Direct"):
        fv.solve(fv.gallery.cubic().problem, fv.Moments(3), starts=2)


def test_a_quadratic_cost_that_curves_downward_is_searched():
    """The state keeps to either side; u = 1 gives -1/3 + 1/10, and u = -1 gives -1/3 - 1/10."""
    problem = fv.Problem(
        interval=(0, 1),
        lagrangian=x / 5 - x**2,
        dynamics={x.diff(t): u},
        initial={x: 0},
        bounds={u: (-1, 1)},
    )
    costs = [solution.cost for solution in fv.solve(problem, starts=12).local_optima]
    assert costs == pytest.approx([-13 / 30, -7 / 30], abs=1e-5)


def test_so_is_one_with_a_delay():
    """The state is t or -t, and the delayed term adds ±1/40."""
    problem = fv.Problem(
        interval=(0, 1),
        lagrangian=fv.at(x, t - 0.5) / 5 - x**2,
        dynamics={x.diff(t): u},
        initial={x: 0},
        history={x: 0},
        bounds={u: (-1, 1)},
    )
    costs = [solution.cost for solution in fv.solve(problem, starts=12).local_optima]
    assert costs == pytest.approx([-1 / 3 - 1 / 40, -1 / 3 + 1 / 40], abs=1e-5)


@pytest.mark.parametrize("key", [x, "x"], ids=["function", "name"])
def test_a_guessed_state_is_the_first_start(key):
    """With no final value a march would come first, and replace the guess."""
    motion = {x: (u - x**3 / 100, 0)}
    problem = control(8, motion, lagrangian=(x**2 - 1) ** 2 + u**2 / 10 + x / 10)
    assert fv.solve(problem, guess={key: sympy.tanh(3 * t)})(x, 6) > 0.9
    assert fv.solve(problem, guess={key: -sympy.tanh(3 * t)})(x, 6) < -0.9
