"""Solutions of one problem on a sequence of partitions."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from pyfracvar._arrays import Array, require_memory
from pyfracvar.compiler.form import Bound
from pyfracvar.compiler.model import Model
from pyfracvar.discrete.meshes import GradedCells
from pyfracvar.discrete.reduction import prefers_sweeps
from pyfracvar.discrete.run import run_from_any
from pyfracvar.discrete.start import Start, from_waypoints, starts
from pyfracvar.discrete.transcription import Transcription
from pyfracvar.methods.spectral.partition import Partition
from pyfracvar.operators.cells import Cells
from pyfracvar.operators.galerkin import ROUNDING
from pyfracvar.optimize.central_path import LEAST_MU, Target
from pyfracvar.optimize.iterate import Failure, Monitor, Outcome, Waypoint

_RETRIES = 2  # on finer first cells, before a failure counts
_SWEPT_ROW = 300  # bytes a node, for the iterates, waypoints and work of each row
_WAYPOINT_SHARE = 0.1  # of the distance to the next solution, that a start should lie from the last


@dataclass(frozen=True, eq=False)
class Level:
    """A solution on a partition."""

    partition: Partition
    cells: Cells
    transcription: Transcription
    outcome: Outcome

    def row(self, row: int) -> Array:
        return self.transcription.row(self.outcome.z, row)

    def sizes(self, strict: bool) -> tuple[float, Array]:
        """What the errors of the cost and of each row are relative to: max(1, size). If `strict`,
        a typical size below 1 stands for the 1, so that small units do not cost digits."""
        scale, norms = self.outcome.scale, self.transcription.program.norms(self.outcome.z)
        cost, rows = (min(1.0, scale.cost), np.minimum(1.0, scale.rows)) if strict else (1.0, 1.0)
        return max(abs(self.outcome.cost), cost), np.maximum(norms, rows)

    def target(self, tolerance: float) -> Target:
        """For the next level. The tolerance makes no promise for controls, and one that jumps is
        off by the square root of the error in its switching time."""
        model, (cost, sizes) = self.transcription.model, self.sizes(strict=True)
        # The driver scales the cost by its terms, which may be far larger than its value.
        share = min(1.0, cost / self.outcome.scale.cost)
        if not model.form.bounds:
            return Target(max(share * tolerance, 1e-12))
        promised = np.arange(sizes.size) >= model.form.size
        promised[model.states] = True
        leeway = 1e4 if model.linear_controls else 30.0
        # Centred steps need no line search, so rounding in the cost does not stop them.
        is_centred = not (model.linear_controls or any(bound.soft for bound in model.form.bounds))
        least_mu = LEAST_MU / 100 if is_centred else LEAST_MU
        return Target(
            tolerance,
            np.where(self.transcription.program.primal, sizes, np.inf),
            promised,
            leeway,
            share,
            least_mu,
        )

    def starts(self, distance: float, target: Target) -> Iterator[Start]:
        """For a mesh whose solution lies that far away: first the waypoint that is about as far."""
        outcome = self.outcome
        points = [Waypoint(outcome.z, outcome.duals, outcome.mu), *reversed(outcome.waypoints)]
        gaps = (
            target.distance(self.transcription.program.norms(p.z - outcome.z)) for p in points[:-1]
        )
        first = next(
            (k for k, gap in enumerate(gaps) if gap > _WAYPOINT_SHARE * distance), len(points) - 1
        )
        return from_waypoints(self.transcription, outcome.scale, points[first:])

    def bounds(self, on_states: bool) -> list[tuple[Bound, Array]]:
        """The bounds along the interval on a state, or the other ones, each with its multiplier."""
        form = self.transcription.form
        return [
            (bound, dual)
            for bound, dual in zip(form.bounds, self.outcome.duals, strict=False)
            if bound.row < form.size and _binds_state(self.transcription.model, bound) == on_states
        ]

    def active(self, on_states: bool) -> list[np.ndarray]:
        """For each of those bounds, the nodes where it is active."""
        scale = self.outcome.scale
        return [
            dual * scale.rows[bound.row] ** 2 / scale.cost
            > bound.sign * (self.row(bound.row) - bound.value)
            for bound, dual in self.bounds(on_states)
        ]


def _binds_state(model: Model, bound: Bound) -> bool:
    """Whether the bounded expression holds outputs of links, and no control."""
    form = model.form
    held = form.definitions.get(bound.row, form.variables[bound.row]).free_symbols
    rows = (model.rows[symbol] for symbol in held if symbol in model.rows)
    return all(row in model.link_of for row in rows if row < form.size)


def _before_blow_up(failure: Failure, partition: Partition, points: int) -> np.ndarray | None:
    """The cells to split after a march has failed, unless they are narrow already."""
    widths, cell = partition.widths, (failure.node or 0) // points
    if failure.kind != "blow-up" or widths[cell] <= 1e-6:
        return None
    wide = widths > max(widths[cell] / 4, 1 / 256)
    wide[max(cell - 1, 0) : cell + 2] = True
    return wide


def _quartered(partition: Partition, wide: np.ndarray) -> Partition:
    return partition.split(dict.fromkeys(np.flatnonzero(wide), np.full(4, 0.25)))


class LevelFailure(Exception):
    """A driver's failure, with the mesh that it happened on."""

    def __init__(self, transcription: Transcription, failure: Failure) -> None:
        self.transcription, self.failure = transcription, failure


@dataclass
class LevelSolver:
    model: Model
    guess: Any
    monitor: Monitor
    levels: int = 0
    damping_power: float = 2.0
    kernel_error: float = ROUNDING

    def first(self, partition: Partition, points: int, tolerance: float) -> Level:
        """From the guess. A failure may be the fault of wide cells, so it counts after retries."""
        retries = _RETRIES
        while True:
            transcription = self._transcribed(partition, points)
            candidates = islice(starts(self.model, self.guess), None if retries == _RETRIES else 3)
            try:
                return self._level(partition, transcription, candidates, Target(tolerance))
            except LevelFailure as failed:
                if (wide := _before_blow_up(failed.failure, partition, points)) is None:
                    if failed.failure.kind not in ("stalled", "infeasible") or not retries:
                        raise
                    wide, retries = partition.widths > partition.widths.max() / 4, retries - 1
                partition = _quartered(partition, wide)

    def next(
        self,
        partition: Partition,
        points: int,
        tolerance: float,
        earlier: Level,
        distance: float,
        afresh: bool = True,
    ) -> Level:
        """From an `earlier` level, whose error is about `distance`; failing that, `afresh`."""
        target = earlier.target(tolerance)
        while True:
            transcription = self._transcribed(partition, points)
            candidates = chain(
                earlier.starts(distance, target), islice(starts(self.model, self.guess), 3 * afresh)
            )
            try:
                return self._level(partition, transcription, candidates, target)
            except LevelFailure as failed:
                if (wide := _before_blow_up(failed.failure, partition, points)) is None:
                    raise
                partition = _quartered(partition, wide)

    def _level(
        self,
        partition: Partition,
        transcription: Transcription,
        candidates: Iterable[Start],
        target: Target,
    ) -> Level:
        try:
            outcome = run_from_any(transcription, candidates, target, self.monitor)
        except Failure as failure:
            raise LevelFailure(transcription, failure) from None
        assert isinstance(transcription.mesh, GradedCells)
        return Level(partition, transcription.mesh.cells, transcription, outcome)

    def _transcribed(self, partition: Partition, points: int) -> Transcription:
        cells = Cells(partition.widths, points)
        transcription = Transcription(
            self.model, GradedCells(cells, self.damping_power, partition.anchors, self.kernel_error)
        )
        links = len(transcription.form.links)
        modes = links * (30 - 1.3 * np.log(cells.widths.min()))
        riccati = 16 * (transcription.form.size**2 * cells.points + (2 * links + 5) * modes)
        require_memory(
            cells.nodes
            * (_SWEPT_ROW * transcription.form.size if prefers_sweeps(self.model) else riccati),
            f"Spectral on {cells.nodes} nodes",
            "use a larger tol or fewer functions",
        )
        self.levels += 1
        return transcription

    def stats(self) -> dict[str, Any]:
        return {"levels": self.levels, "total_iterations": self.monitor.iterations}
