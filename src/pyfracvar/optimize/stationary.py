"""Newton's method on the optimality system, for a stationary point of any kind."""

from collections.abc import Sequence

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.optimize.barrier import Barrier
from pyfracvar.optimize.iterate import Failure, Monitor, Outcome, Point, StepTest
from pyfracvar.optimize.newton_system import NewtonSystem
from pyfracvar.optimize.program import Entry, Program
from pyfracvar.optimize.scaling import Scale, estimate_scale

MAX_ITERATIONS = 200
_RUNAWAY, _OUTGROWN = 1e6, 100  # growth of the unknowns that ends a run, and that renews the scale
_FLAT = 1e-7  # a scaled curvature; a larger value would pass true saddles as flat
_SHIFTS = 0.0, 1e-8, 1e-4, 1.0  # tried in turn on a singular matrix; each slows convergence more
_STEP_ACCURACY, _MULTIPLIER_ACCURACY = 1e-5, 1e-4
_PLAUSIBLE = 1e3  # larger fitted multipliers come from constraints that are nearly dependent
_ARMIJO, _NEGLIGIBLE_STEP, _SHORTEST_SHARE = 1e-4, 1e-8, 1e-10
_INVERSE_ITERATIONS = 12
_ESCAPE_LENGTHS = 0.3 * 0.1 ** np.arange(6)  # the first at which the problem is finite counts


def kind_of_extremum(system: NewtonSystem, weight: float) -> str:
    """From the inertia of the unshifted Newton matrix of weight · cost."""
    if system.singular or system.program.freedom == 0 or system.excess < 0:
        return "undetermined"
    if 0 < system.excess < system.program.freedom:
        return "saddle"
    return "minimum" if (system.excess == 0) == (weight > 0) else "maximum"


def is_flat(program: Program, scale: Scale, entries: Sequence[Entry]) -> bool:
    """Whether any negative curvature is too slight to be told from the factorisation's error."""
    system = NewtonSystem(program, scale, entries, _FLAT, 1e-3 * _FLAT)
    return not system.singular and system.excess == 0


def with_fitted_multipliers(point: Point, scale: Scale, weight: float) -> Point:
    """Least-squares multipliers, without which the Hessian lacks the constraints' curvature."""
    barrier, program, z = point.barrier, point.barrier.program, point.z.copy()
    for row in program.multipliers:
        program.row(z, row)[:] = 0.0
    point, primal = Point.at(z, barrier, weight), program.primal.tolist()
    jacobian = [e for e in program.hessian(z, weight) if not (primal[e[0]] and primal[e[1]])]
    system = NewtonSystem(program, scale, jacobian + barrier.entries(), 1.0, 1e-9)
    rhs = barrier.descent(point.gradient)
    for row in program.multipliers:
        program.row(rhs, row)[:] = 0.0
    if system.singular or (step := system.solve(rhs, _MULTIPLIER_ACCURACY)) is None:
        return point
    for row in np.flatnonzero(program.primal).tolist():
        program.row(step, row)[:] = 0.0
    plausible = scale.of_step(program.norms(step)) < _PLAUSIBLE
    return Point.at(z + step, barrier, weight) if plausible else point


def off_the_saddle(point: Point, shifted: NewtonSystem, weight: float, seed: int) -> Point:
    """A move along the lowest curvature, which inverse iteration finds."""
    program, scale = shifted.program, shifted.scale
    direction = 1 + np.random.default_rng(seed).standard_normal(point.z.size)
    for _ in range(_INVERSE_ITERATIONS):
        for row, primal in enumerate(program.primal):
            program.row(direction, row)[:] *= primal * scale.cost / scale.rows[row] ** 2
        shifted.precondition(direction, direction)
        direction /= scale.of_step(program.norms(direction) * program.primal)
    for length in _ESCAPE_LENGTHS:
        z, barrier, _ = point.barrier.moved(point.z, direction, length, 0.1)
        if (trial := Point.at(z, barrier, weight)).finite:
            return trial
    return point


def solve_quadratic(
    program: Program, z: Array, scale: Scale, weight: float, tolerance: float, monitor: Monitor
) -> Outcome | None:
    """The one Newton step that a constant Hessian needs; None if the matrix is singular."""
    cost, rhs = program.evaluate(z, weight)
    if not np.isfinite(cost):
        return None
    entries = program.hessian(z, weight)
    system = NewtonSystem(program, scale, entries)
    step = None if system.singular else system.solve(rhs, min(tolerance, 1e-9), any_inertia=True)
    if step is None or (system.excess > 0 and is_flat(program, scale, entries)):
        return None
    z = np.subtract(z, step, out=step)
    cost = program.cost(z)
    monitor.iteration(program.nodes, cost, step=1.0)
    extremum = kind_of_extremum(system, weight)
    return Outcome(z, [], cost, scale, 1, extremum, system.error)


def find_stationary(
    program: Program,
    z: Array,
    scale: Scale,
    weight: float,
    tolerance: float,
    monitor: Monitor,
    most: int = MAX_ITERATIONS,
) -> Outcome:
    """Damped Newton steps that shrink the residual, or the next simplified step."""
    barrier, first_scale = Barrier.on_path(program, 0.0), scale
    point, test = Point.at(z, barrier, weight), StepTest(tolerance)

    def outcome(iterations: int, extremum: str = "undetermined") -> Outcome:
        return Outcome(point.z, [], point.cost, scale, iterations, extremum, test.remaining)

    if not point.finite:
        raise Failure("not finite", "at the start", outcome(0))
    for iteration in range(1, most + 1):
        entries, extremum = program.hessian(point.z, weight), None
        for shift in _SHIFTS:
            system = NewtonSystem(program, scale, entries, shift, shift * 1e-2)
            step = (
                None
                if system.singular
                else system.solve(-point.gradient, _STEP_ACCURACY, any_inertia=True)
            )
            extremum = extremum or kind_of_extremum(system, weight)
            if step is not None:
                break
        else:
            raise Failure("stalled", "the Newton matrix is singular", outcome(iteration))
        size, length = scale.of_step(program.norms(step)), 1.0
        residual = scale.of_gradient(point.norms)
        while True:
            trial = Point.at(point.z + length * step, barrier, weight)
            if trial.finite:
                enough = 1 - _ARMIJO * length
                if size < _NEGLIGIBLE_STEP or scale.of_gradient(trial.norms) <= enough * residual:
                    break
                simplified = system.precondition(trial.gradient, np.empty_like(step))
                if scale.of_step(program.norms(simplified)) <= (1 - length / 2) * size:
                    break
            if (length := length / 2) < _SHORTEST_SHARE:
                raise Failure("stalled", "no step makes the residual smaller", outcome(iteration))
        point, residual = trial, scale.of_gradient(trial.norms)
        test.record(scale.of_step(program.norms(step) * program.primal), length == 1 and not shift)
        monitor.iteration(program.nodes, point.cost, residual=residual, step=size, length=length)
        if shift and (scale.rows / first_scale.rows)[program.primal].max() > _RUNAWAY:
            # Beside such sizes any residual is small, and a shifted step says nothing.
            raise Failure("stalled", "the iterates run away", outcome(iteration))
        if test.arrived(residual):
            return outcome(iteration, extremum)
        if (program.norms(point.z) / scale.rows)[program.primal].max() > _OUTGROWN:
            scale = estimate_scale(program, point.z, scale)
    raise Failure("stalled", f"{most} iterations passed", outcome(most))
