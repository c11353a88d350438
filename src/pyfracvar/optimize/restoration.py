"""Feasibility restoration: damped Newton steps on the violation, inside the bounds."""

from collections.abc import Callable
from dataclasses import replace

from pyfracvar._arrays import Array
from pyfracvar.optimize.iterate import Monitor, Point
from pyfracvar.optimize.line_search import KEEP
from pyfracvar.optimize.newton_system import NewtonSystem
from pyfracvar.optimize.scaling import Scale

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-10, 1e12
_STEP_ACCURACY = 1e-5
_FIRST_MU = (
    0.01  # of θ². A larger one keeps further from the bounds, and nears the constraints later
)
_SHORTEST_SHARE = 1e-6  # of a step
_WINDOW, _SLOW = 4, 0.9  # it gains little once so many steps leave this share of θ
# θ is at a minimum if a step gains under _STATIONARY of θ², with μ under _LAST_MU of θ² and a
# damping that does not explain it. Smaller values would take longer to call a problem infeasible.
_STATIONARY, _LAST_MU, _UNDAMPED = 1e-5, 1e-7, 1e-6
_INFEASIBLE = 1e-7  # a smaller θ may be rounding


def _newton_step(point: Point, scale: Scale, damping: float) -> tuple[Array | None, float]:
    """Solves [Σ c ∇²c + damping + barrier, J*; J, −1] (d, ·) = (barrier, −c) with the least
    damping, from the given one up, that makes it a descent.

    Without the constraints' curvature it would crawl toward a violation that cannot be removed.
    """
    barrier, program = point.barrier, point.barrier.program
    z = point.z.copy()
    for row in program.multipliers:
        program.row(z, row)[:] = (
            program.row(point.gradient, row) * scale.rows[row] ** 2 / scale.cost
        )
    entries = program.hessian(z, 0.0) + barrier.entries()
    while damping < _MOST_DAMPING:
        system = NewtonSystem(program, scale, entries, damping, 1.0)
        if not system.singular and system.excess == 0:
            step = system.solve(barrier.descent(point.gradient), _STEP_ACCURACY)
            if step is not None:
                return step, damping
        damping *= 10
    return None, damping


def restore(
    start: Point, scale: Scale, good_enough: Callable[[Point], bool], monitor: Monitor, most: int
) -> tuple[Point, str]:
    """Minimises ½ θ², the squared scaled violation, until a point is `good_enough`, or the
    steps have halved it and gain little more. It takes `most` iterations.

    Returns the last point, with zero multipliers, and "restored", "infeasible" (θ has a local
    minimum above 0) or "stalled".
    """
    program = start.barrier.program
    multipliers = program.multipliers
    z = start.z.copy()
    for row in multipliers:
        program.row(z, row)[:] = 0.0
    violation = start.violation(scale)
    history: list[float] = []
    mu = _FIRST_MU * min(violation, 1.0) ** 2
    point = Point.at(z, start.barrier.centred(mu * scale.cost), 0.0)
    damping = _FIRST_DAMPING

    def merit(at: Point) -> float:
        return at.violation(scale) ** 2 / 2 + at.barrier.value() / scale.cost

    for _ in range(most):
        barrier, before = point.barrier, merit(point)
        step, needed = _newton_step(point, scale, damping)
        forced, damping = needed > damping, needed
        if step is None:
            return point, "stalled"
        for row in multipliers:
            program.row(step, row)[:] = 0.0
        length = longest = barrier.longest_step(step, KEEP)
        while length > _SHORTEST_SHARE * longest:
            z, moved, _ = barrier.moved(point.z, step, length, KEEP)
            trial = Point.at(z, moved, 0.0)
            if trial.finite and merit(trial) < before:
                point = replace(trial, barrier=moved.with_duals(barrier, step, KEEP))
                break
            length /= 4
        violation = point.violation(scale)
        monitor.iteration(program.nodes, point.cost, restoring=violation, length=length)
        if good_enough(point):
            return point, "restored"
        history.append(violation)
        if len(history) > _WINDOW and _SLOW * history[
            -1 - _WINDOW
        ] < violation < 0.5 * start.violation(scale):
            return point, "restored"
        gain = before - merit(point)
        blocked = length == longest < 0.5 and gain > 0
        if not blocked and (gain <= max(mu, _STATIONARY * violation**2) or mu > violation**2):
            if mu <= _LAST_MU * violation**2 or not program.bounds:
                if gain <= _STATIONARY * violation**2 and (
                    damping <= _UNDAMPED or length < longest or forced
                ):
                    is_certain = violation > _INFEASIBLE and longest > _SHORTEST_SHARE
                    return point, "infeasible" if is_certain else "stalled"
            else:
                mu = min(mu, violation**2) / 10
                point = replace(point, barrier=replace(point.barrier, mu=mu * scale.cost))
        damping = max(damping / 10, _LEAST_DAMPING) if length == longest else damping * 10
    return point, "stalled"
