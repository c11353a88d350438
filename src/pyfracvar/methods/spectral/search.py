"""The loop of solving, estimating and refining."""

import math
from typing import NamedTuple

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.methods.spectral.data_features import MOST_KINKS, sample_count
from pyfracvar.methods.spectral.first_cells import first_cells
from pyfracvar.methods.spectral.indicators import (
    Indicators,
    cost_difference,
    difference,
    indicators,
)
from pyfracvar.methods.spectral.levels import Level, LevelFailure, LevelSolver
from pyfracvar.methods.spectral.partition import LEAST_ERROR, Partition, points_for
from pyfracvar.methods.spectral.refinement import Refiner
from pyfracvar.optimize.central_path import LEAST_MU
from pyfracvar.optimize.iterate import Monitor, logger

MOST_NODES = 20_000
_POINTWISE_NODES = 2500  # past these, only what the tolerance promises is refined for
_MOST_LEVELS = 40  # this and the next bound the time before a hopeless search ends
_MOST_ITERATIONS = 1200
_PATIENCE, _GAIN = 6, 0.7  # so many levels may pass that leave more than that share of the error
_SAFETY = 0.3  # a missed aim is lowered by the miss, and by this; less would risk another check
_RUNAWAY = 1e8  # growth of the cost's terms, past which convergence says nothing
# With bounds, a level is solved only to this share of the last one's error, and no worse than this.
_LEVEL_SHARE, _FIRST_TOLERANCE = 1e-3, 1e-4
# What a thrifty search spends on the states, in Newton iterations times nodes. A singular arc takes
# about half of it, and a plain problem a twentieth.
_THRIFTY_WORK, _SMALL_ROWS, _LARGE_ROWS = 150_000, 24, 150
_THRIFTY_ITERATIONS = 120  # on one level
_NONCONVEX = 12  # shifted steps on one level, beyond which ringing is damped harder
# A pulse of a linear control can slide along a nearly flat cost, which each mesh tilts its own way.
# A thrifty search settles for such a solution if its cost is known at least this well.
ROUGH_COST = 1e-3


class Result(NamedTuple):
    """A solution, with estimates of its whole error and of its cost's.

    `strict` is the first of them relative to the strict sizes, and so no smaller.
    """

    level: Level
    estimate: float = math.inf
    cost_estimate: float = math.inf
    strict: float = math.inf


class Search:
    """Refines until the indicators meet an aim, then checks against a solve of higher degree on
    deeper cells. If the two differ by more than the tolerance, the aim is lowered.

    A `thrifty` search also ends where a problem with bounds has become dear, or hopeless.
    `obstacle` says what ended a search that fell short, and `results` has all that it found.
    """

    def __init__(self, solver: LevelSolver, tol: float, thrifty: bool = False) -> None:
        self.solver, self.tol = solver, max(tol, LEAST_ERROR)
        self.bounded = bool(solver.model.form.bounds) and not solver.model.is_simulation
        self.thrifty = thrifty and self.bounded
        self.aim = self.tol / 2
        self.points = points_for(self.tol)
        self.most_nodes = MOST_NODES // (
            4 if sample_count(solver.model.problem) > MOST_KINKS else 1
        )
        self.usual = math.inf  # the least size that the cost's terms have had
        self.obstacle = "rounding errors are larger than that"
        self.results: list[Result] = []

    def first(self) -> Level:
        partition = first_cells(self.solver.model, self.points)
        return self.solver.first(partition, self.points, _FIRST_TOLERANCE if self.bounded else 1e-6)

    def run(self, level: Level) -> Result:
        """The best solution that refining this one gives."""
        refiner, least, idle, previous = Refiner(self.tol), math.inf, 0, None
        checks: list[Result] = []
        while True:
            errors = indicators(level)
            logger.info("level of %d nodes: error about %.1e", level.cells.nodes, errors.total)
            self.results.append(self.unchecked(level, previous, errors))
            least, idle = (errors.total, 0) if errors.total < _GAIN * least else (least, idle + 1)
            excess = self.excess(level, errors, pointwise=idle < 2)
            if checked := excess.max() <= 1:
                checks.append(check := self.check(level, errors))
                self.results.append(check)
                stuck = len(checks) > 2 and check.strict > _GAIN * checks[-3].strict
                # Cells that are exact leave the first level's barrier as the only error.
                exact = not errors.total and check.strict > self.tol
                if exact and self.bounded and len(checks) == 1:
                    level = self.solved(level.partition, self.points, level, errors) or level
                    continue
                if check.strict <= self.tol or stuck or exact:
                    break
                self.aim = errors.total * max(_SAFETY * self.tol / check.strict, 1e-3)
                excess = self.excess(level, errors, pointwise=False)
            if self.bounded and (reason := self.reason_to_settle(idle)):
                self.obstacle = f"{reason} near t = {_worst_time(level, excess):.6g}"
                return self.settled(checks)
            partition = refiner.refine(level, excess)
            if partition.widths.size * self.points > self.most_nodes:
                self.obstacle = f"it would take more than {self.most_nodes} nodes"
            elif (
                idle >= _PATIENCE
                or self.solver.levels > _MOST_LEVELS
                or self.solver.monitor.iterations > _MOST_ITERATIONS
                or partition.widths.size == level.cells.widths.size
            ):
                self.obstacle = (
                    f"finer cells no longer help near t = {_worst_time(level, excess):.6g}"
                )
            elif finer := self.solved(partition, self.points, level, errors):
                previous, level = level, finer
                continue
            elif self.thrifty:
                return self.settled(checks)
            if not checked:
                checks.append(self.check(level, errors))
            break
        best = min(checks, key=lambda check: check.estimate)
        return self.results[-1] if self.bounded and best.estimate == math.inf else best

    def settled(self, checks: list[Result]) -> Result:
        return min([*checks, self.results[-1]], key=lambda result: result.estimate)

    def spent(self) -> float:
        """The share of a thrifty search's work that is done. Larger problems count for more."""
        form = self.solver.model.form
        rows = form.size + len(form.conditions) + 8 * sum(link.order != 1 for link in form.links)
        rows = min(rows, _LARGE_ROWS)
        return self.solver.monitor.work * max(1.0, rows / _SMALL_ROWS) / _THRIFTY_WORK

    def reason_to_settle(self, idle: int) -> str | None:
        latest, outcome = self.results[-1], self.results[-1].level.outcome
        settled, margin = latest.cost_estimate <= self.tol, 2 if self.thrifty else 30
        # No barrier's error has been seen to fall faster than this, where it needs so small a μ.
        least_error = outcome.uncertainty * (LEAST_MU / max(outcome.mu, LEAST_MU)) ** 0.75
        if settled and outcome.mu < 100 * LEAST_MU and least_error > margin * self.tol:
            return "the cost is flat to rounding in a direction that moves the states, most of all"
        if not self.thrifty:
            return None
        if self.solver.damping_power < 1 and idle and latest.cost_estimate <= ROUGH_COST:
            return "finer cells let the control chatter ever faster"
        if settled and idle >= 4:
            return "finer cells no longer help"
        if self.spent() > (1 if settled and idle else 2 if settled else 4):
            return "finer cells gain too little for their price"
        return None

    def excess(self, level: Level, errors: Indicators, pointwise: bool) -> Array:
        """Each cell's error over its share of the aim."""
        count = errors.summed.size
        excess = np.maximum(errors.summed * count, errors.squared * count**0.5) / self.aim
        if errors.total <= self.aim:
            excess[:] = 0.0
        beyond = errors.pointwise / max(self.tol, 1e-12)
        # A near miss is not worth a level of its own: the check's finer cells make it up.
        if (
            pointwise
            and level.cells.nodes < _POINTWISE_NODES
            and (excess.any() or beyond.max() > 10)
        ):
            excess = np.maximum(excess, beyond)
        return np.nan_to_num(excess, nan=1e3, posinf=1e3)

    def solved(
        self, partition: Partition, points: int, earlier: Level, errors: Indicators
    ) -> Level | None:
        # A check is solved more finely, so that the driver's own error shows in it.
        is_check = points > self.points
        tolerance = self.tol * (0.3 if self.bounded else 0.03) / (2 if is_check else 1)
        if self.bounded and not is_check:
            tolerance = max(tolerance, _LEVEL_SHARE * errors.total)
        tolerance = min(max(tolerance, 1e-12), _FIRST_TOLERANCE if self.bounded else 1e-6)
        monitor, shifts = self.solver.monitor, self.solver.monitor.shifts
        may_settle = self.thrifty and self.results[-1].cost_estimate <= ROUGH_COST
        monitor.patience = Monitor.patience
        if may_settle:
            monitor.patience = _THRIFTY_ITERATIONS // (3 if self.spent() > 1 else 1)
        try:
            level = self.solver.next(
                partition, points, tolerance, earlier, errors.total, afresh=not may_settle
            )
        except LevelFailure as failed:
            if failed.failure.kind != "stalled" and not may_settle:
                raise
            self.obstacle = f"on finer cells Newton's method failed, as {failed.failure}"
            return None
        if monitor.shifts > shifts + _NONCONVEX and earlier.transcription.model.linear_controls:
            self.solver.damping_power /= 2
        # Beside terms that have run away every residual looks small, so convergence says nothing.
        self.usual = min(self.usual, earlier.outcome.scale.cost)
        if level.outcome.scale.cost > _RUNAWAY * max(self.usual, abs(level.outcome.cost), 1.0):
            self.obstacle = "on finer cells the cost's derivatives grow without limit"
            return None
        return level

    def unchecked(self, level: Level, previous: Level | None, errors: Indicators) -> Result:
        """A level's estimates are its changes from the level before, which are mostly larger."""
        if previous is None:
            return Result(level)
        cost = max(cost_difference(level, previous), errors.cost)
        if self.solver.damping_power < 2:  # each mesh has local optima of its own
            cost = max(cost, *(cost_difference(level, found.level) for found in self.results[-2:]))
        changes = [difference(level, previous, strict=False), level.outcome.uncertainty, cost]
        return Result(level, max(*changes, errors.total), cost)

    def check(self, level: Level, errors: Indicators) -> Result:
        """The better solution. Its estimate is the error of the lesser one."""
        partition = level.partition
        deeper = partition.deepened(*(math.ceil(partition.depth(k) / 4) for k in (0, -1)))
        deeper = deeper.deepened_inside(0, share=0.25)
        if (fine := self.solved(deeper, self.points + 2, level, errors)) is None:
            return Result(level)
        # Two solves of one step each are independent, so their difference shows their own errors.
        independent = fine.transcription.program.density.quadratic and not self.bounded
        floor = max(0.0 if independent else fine.outcome.uncertainty, LEAST_ERROR)
        if independent and any(link.law for link in fine.transcription.form.links):
            floor = max(floor, 30 * fine.outcome.uncertainty)  # few modes: both factors err alike
        if any(
            link.order != 1 for link in fine.transcription.form.links
        ):  # both have the kernels' error
            floor = max(floor, 10 * self.solver.kernel_error)
        own, estimate = indicators(fine), max(difference(fine, level, strict=False), floor)
        strict = max(difference(fine, level), own.total, floor)
        if own.total > estimate:
            estimate = max(estimate, indicators(fine, strict=False).total)
        logger.info("check on %d nodes: error about %.1e", fine.cells.nodes, estimate)
        return Result(fine, estimate, max(cost_difference(fine, level), own.cost), strict)


def _worst_time(level: Level, excess: Array) -> float:
    times = level.transcription.frame(level.outcome.z).times(*level.cells.places())
    return float(times[np.argmax(excess) * level.cells.points])
