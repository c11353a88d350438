"""From an instance to an outcome: going on from an earlier one, or starting anew."""

import math
from collections.abc import Callable
from dataclasses import replace
from operator import truediv
from typing import Any

import numpy as np

from pyfracvar._core.machine import OutOfTime
from pyfracvar.compiler.instance import Instance
from pyfracvar.discrete.level import Failure, Level
from pyfracvar.optimize.stationary import FLAT
from pyfracvar.strategy.continuation import layout
from pyfracvar.strategy.refinement import Context, Outcome, Refinement, refine
from pyfracvar.strategy.screening import Screening
from pyfracvar.strategy.starts import verdict

Plan = Callable[[Context], Refinement]

_SAME_OPTIMUM = 1e-4  # two costs that are relatively this close
_PROBED = 1e-4  # the accuracy of a solve that looks for negative curvature
_CARRIED = 0.5  # of the work that came to nothing, that counts against the next try's budget


def search(plan: Plan, context: Context, last: Any = None, searches: bool = False) -> Outcome:
    """`last` is a solution for other values, which the user has not named as the guess.

    The earlier outcome is resumed if the solution stays near it. Otherwise its scale and mesh may
    not suit, nor its optimum be the one that a first solve finds; so that solve is made too.
    A method that `searches` then looks for better optima.
    """
    if (earlier := context.earlier) is not None:
        if _can_resume(earlier, context.instance):
            outcome = refine(plan(context))
            if isinstance(outcome.failure, OutOfTime) or _stays_near(outcome, earlier, context):
                return outcome
        context = replace(context, earlier=None)
    outcome = refine(plan(context))
    if isinstance(outcome.failure, OutOfTime) or not (searches or last is not None):
        return outcome
    model = context.instance.model
    is_convex = not model.is_simulation and model.is_convex and not _curves_downward(outcome)
    if outcome.is_complete and (is_convex or model.is_simulation or not model.problem.has_cost):
        return outcome
    if last is not None:
        if isinstance((other := refine(plan(replace(context, guess=last)))).failure, OutOfTime):
            return _out_of_time(context, outcome, other)
        outcome = _better(outcome, other)
    if is_convex or not (searches and _may_search(context, outcome)):
        return outcome
    try:
        return _best(plan, context, outcome)
    except OutOfTime as late:
        return _out_of_time(context, outcome, Outcome(None, failure=OutOfTime(*late.args)))


def _curves_downward(outcome: Outcome) -> bool:
    """Whether the cost does so along the constraints, so that only its bounds hold a minimum."""
    if outcome.failure or outcome.level is None or not outcome.level.transcription.form.bounds:
        return False
    transcription, (z, scale, *_) = outcome.level.transcription, outcome.level.iterate
    none = np.zeros(outcome.level.iterate.slacks.size)
    system = transcription.program.core.system(scale.core, z, transcription.weight, none, *FLAT)
    if transcription.uses_shooting:  # it knows only the directions that a solve has taken
        noise = np.random.default_rng(0).standard_normal(z.size)
        system.solve(transcription.program.times_rows(scale.cost / scale.rows, noise), _PROBED)
        transcription.free_factors()
    return not system.singular and system.excess > 0


def _out_of_time(context: Context, outcome: Outcome, late: Outcome) -> Outcome:
    """A solution stands, unless the user has asked for more starts or a better one is in sight."""
    if outcome.failure or context.options.starts or late.level:
        best = _better(outcome, replace(late, failure=None, obstacle="time"))
        return replace(best, failure=late.failure)
    return outcome


def _may_search(context: Context, outcome: Outcome) -> bool:
    model, options, failure = context.instance.model, context.options, outcome.failure
    if model.is_simulation or outcome.ill_posed or context.near is not None:
        return False
    if failure and getattr(failure, "kind", "unbounded") == "unbounded":
        return False
    if options.starts:
        return options.starts > 1
    wanted = failure or model.problem.goal != "stationary"
    return bool(options.screening and context.guess is None and wanted)


def _best(plan: Plan, context: Context, outcome: Outcome) -> Outcome:
    """Refines the other optima that promise more, until one holds. The rest stay rough."""
    options = context.options
    is_lost = outcome.failure or (outcome.obstacle and outcome.cost_estimate > options.rough_cost)
    if outcome.others is not None and not is_lost:
        return outcome
    found = Screening(context, None if is_lost else outcome.level)
    rough = list(found.optima)
    is_ranked = outcome.failure or context.instance.model.problem.goal != "stationary"
    for level in found.optima[: options.max_candidates if is_ranked else 0]:
        if found.gain(level) < 1:
            break
        context.monitor.note("refining the optimum with the cost %.6g", level.iterate.cost)
        carried = _CARRIED * context.monitor.work if is_lost else 0.0
        monitor = replace(context.monitor, iterations=0, work=carried)
        other = refine(plan(replace(context, guess=None, near=level, monitor=monitor)))
        context.monitor.iterations += monitor.iterations
        context.monitor.work += monitor.work - carried
        if isinstance(other.failure, OutOfTime):
            return _out_of_time(context, outcome, other)
        rough.remove(level)
        if (best := _better(outcome, other)) is other:
            rough += [outcome.level] if outcome.level and not outcome.failure else []
            outcome = best
            if not (best.obstacle and best.cost_estimate > options.rough_cost):
                break
    outcome.others = tuple(rough)
    if isinstance(failure := outcome.failure, Failure):
        if failure.kind == "stalled" and found.failures:
            # The end of a continuation is nearer to a solution than any start.
            failure = verdict(
                [found.failures[0] if found.last_orders else failure, *found.failures]
            )
        outcome.failure, outcome.level = failure, failure.level
        outcome.last_orders = found.last_orders
    return outcome


def _better(outcome: Outcome, other: Outcome) -> Outcome:
    """A cost counts by the worst that its estimate allows. If the two agree, the first one stays
    unless it falls short."""
    if other.failure or other.level is None:
        return outcome
    if outcome.failure or outcome.level is None:
        return other
    first, second = (
        level.transcription.weight * (cost := level.iterate.cost)
        + (found.cost_estimate * max(1.0, abs(cost)) if found.obstacle else 0.0)
        for found, level in ((outcome, outcome.level), (other, other.level))
    )
    if math.isclose(first, second, rel_tol=_SAME_OPTIMUM):
        return other if outcome.obstacle and not other.obstacle else outcome
    return other if second < first else outcome


def _can_resume(earlier: Outcome, instance: Instance) -> bool:
    if not earlier.is_complete or earlier.level is None or instance.model.is_simulation:
        return False
    before = earlier.level.transcription
    if before.model is instance.model:
        return True
    same = before.model.formulas is instance.model.formulas
    return same and layout(before.instance) == layout(instance)


def _stays_near(outcome: Outcome, earlier: Outcome, context: Context) -> bool:
    if not outcome.is_complete or outcome.level is None or earlier.level is None:
        return False
    before = _sizes(earlier.level) if earlier.sizes is None else earlier.sizes
    first = before if earlier.first_sizes is None else earlier.first_sizes
    outcome.sizes, outcome.first_sizes = (sizes := _sizes(outcome.level)), first
    options = context.options
    return _within(sizes, before, options.max_jump) and _within(sizes, first, options.max_drift)


def _sizes(level: Level) -> list[float]:
    """Of the rows and the cost. One that is small beside the others counts for little."""
    iterate = level.iterate
    units = [*iterate.scale.rows.tolist(), iterate.scale.cost]
    sizes = [*level.transcription.program.norms(iterate.z).tolist(), abs(iterate.cost)]
    least = 0.1 * max(map(truediv, sizes, units)) + 1e-30
    return [size + least * unit for size, unit in zip(sizes, units, strict=True)]


def _within(sizes: list[float], others: list[float], factor: float) -> bool:
    ratios = list(map(truediv, sizes, others))
    return 1 / factor < min(ratios) and max(ratios) < factor
