"""The Ritz method on graded cells, refined to a tolerance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar.errors import ConvergenceError, ProblemError
from pyfracvar.methods.adaptive.first_cells import MOST_KINKS, first_cells, sample_count
from pyfracvar.methods.adaptive.indicators import Indicators, difference, indicators
from pyfracvar.methods.adaptive.levels import Level, LevelFailure, LevelSolver
from pyfracvar.methods.adaptive.refinement import Refiner
from pyfracvar.methods.ill_posed import why_ill_posed
from pyfracvar.methods.progress import monitoring
from pyfracvar.methods.transcribed.reporting import to_error, to_solution
from pyfracvar.model.problem import Problem
from pyfracvar.operators.arguments import real_number
from pyfracvar.results.solution import Solution

MOST_NODES = 20_000
_WISHED_NODES = 2500  # past these, only what the tolerance promises is refined for
_MOST_LEVELS = 40
_PATIENCE = 6
_ROUNDING = 2e-14


@dataclass(frozen=True)
class Spectral:
    """Piecewise polynomials on cells that the method chooses to meet `tol`.

    `tol` bounds the error of the cost and the root-mean-square error of each state, relative to
    max(1, size). The solution's `error_estimate` is the estimate of the larger one. If it stays
    above `tol`, ConvergenceError is raised with the best solution.
    """

    tol: float = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", real_number(self.tol, "tol"))
        if not 0 < self.tol < 1:
            raise ProblemError(f"tol must lie between 0 and 1, as 1e-6 does, not at {self.tol:g}")

    def solve(self, problem: Problem, guess: Any = None, progress: bool = False) -> Solution:
        with monitoring(progress) as monitor, np.errstate(all="ignore"):
            solver = LevelSolver(problem, guess, monitor)
            search = _Search(solver, self.tol)
            try:
                level, estimate = search.run()
            except LevelFailure as failed:
                raise to_error(failed.on, failed.failure, solver.stats()) from None
            shape = {"cells": level.cells.widths.size, "degree": level.cells.points - 1}
            solution = to_solution(level.on, level.outcome, solver.stats() | shape, estimate)
        if not estimate <= self.tol and not why_ill_posed(problem):
            raise ConvergenceError(
                f"Spectral reached an estimated error of {estimate:.1e}, not tol = {self.tol:g}: "
                f"{search.obstacle}. The best solution is this error's .solution. Raise tol, or "
                "use fv.Direct if the data or the solution are rough",
                solution,
            )
        return solution


class _Search:
    """Refines until the indicators meet an aim, then checks against a solve of higher degree on
    deeper cells. If the two differ by more than the tolerance, the aim is lowered."""

    def __init__(self, solver: LevelSolver, tol: float) -> None:
        self.solver, self.tol = solver, max(tol, _ROUNDING)
        self.aim = self.tol / 2
        self.points = min(max(6, round(2 - 0.9 * math.log10(self.tol))), 13)
        self.most_nodes = MOST_NODES // (4 if sample_count(solver.problem) > MOST_KINKS else 1)
        self.obstacle = "rounding errors are larger than that"

    def run(self) -> tuple[Level, float]:
        problem, refiner = self.solver.problem, Refiner()
        level = self.solver.solve(first_cells(problem, self.points), self.points, 1e-6)
        if why_ill_posed(problem):
            return level, math.inf
        best: tuple[Level, float] | None = None
        least, idle = math.inf, 0
        for _ in range(_MOST_LEVELS):
            errors = indicators(level)
            least, idle = (errors.total, 0) if errors.total < 0.7 * least else (least, idle + 1)
            excess = self.excess(level, errors, wishes=idle < 2)
            if excess.max() <= 1:
                checked, estimate, strict = self.check(level, errors)
                if best is not None and estimate > 0.7 * best[1] and strict > self.tol:
                    idle += _PATIENCE // 2
                best = (checked, estimate) if best is None or estimate < best[1] else best
                if strict <= self.tol or not errors.total:
                    return checked, estimate
                self.aim = errors.total * max(0.3 * self.tol / strict, 1e-3)
                excess, level_is_checked = self.excess(level, errors, wishes=False), True
            else:
                level_is_checked = False
            partition = refiner.refine(level, excess)
            if partition.widths.size * self.points > self.most_nodes:
                self.obstacle = f"it would take more than {self.most_nodes} nodes"
                break
            if idle >= _PATIENCE or partition.widths.size == level.cells.widths.size:
                self.obstacle = f"finer cells no longer help{_where(level, excess)}"
                break
            try:
                level = self.solver.solve(
                    partition, self.points, self.tolerance(level), level, errors.total
                )
            except LevelFailure as failed:
                if failed.failure.kind != "stalled":
                    raise
                self.obstacle = f"on finer cells Newton's method failed, as {failed.failure}"
                break
        else:
            self.obstacle, level_is_checked = f"{_MOST_LEVELS} refinements passed", False
        if not level_is_checked:
            last = self.check(level, indicators(level))[:2]
            best = last if best is None or last[1] < best[1] else best
        assert best is not None
        return best

    def excess(self, level: Level, errors: Indicators, wishes: bool) -> Array:
        count = errors.summed.size
        excess = np.maximum(errors.summed * count, errors.squared * count**0.5) / self.aim
        if errors.total <= self.aim:
            excess[:] = 0.0
        if wishes and level.cells.nodes < _WISHED_NODES:
            excess = np.maximum(excess, errors.wished / max(self.tol, 1e-12))
        return np.nan_to_num(excess, nan=1e3, posinf=1e3)

    def tolerance(self, level: Level) -> float:
        """For the driver, whose cost is scaled by its terms and not by its value."""
        share = min(1.0, level.sizes(strict=True)[0] / level.outcome.scale.cost)
        return float(np.clip(0.03 * self.tol * share, 1e-12, 1e-6))

    def check(self, level: Level, errors: Indicators) -> tuple[Level, float, float]:
        """A better solution, its error estimate, and the same relative to strict sizes."""
        partition = level.partition
        deeper = partition.deepened(*(math.ceil(partition.depth(k) / 4) for k in (0, -1)))
        tolerance = self.tolerance(level) / 3
        try:
            fine = self.solver.solve(deeper, self.points + 2, tolerance, level, errors.total)
        except LevelFailure as failed:
            if failed.failure.kind != "stalled":
                raise
            self.obstacle = f"on finer cells Newton's method failed, as {failed.failure}"
            return level, math.inf, math.inf
        floor = max(fine.outcome.uncertainty, _ROUNDING)
        estimate, strict = (
            max(difference(fine, level, kind), indicators(fine, kind).total, floor)
            for kind in (False, True)
        )
        return fine, estimate, strict


def _where(level: Level, excess: Array) -> str:
    times = level.on.frame(level.outcome.z).times(*level.cells.places())
    return f" near t = {times[np.argmax(excess) * level.cells.points]:.6g}"
