"""Cells on which a solution's derivative by a parameter is resolved too.

The cells were chosen for the solution, which may be far smoother: an equilibrium needs one.
"""

import numpy as np
import sympy

from pyfracvar.discrete.meshes import GradedCells
from pyfracvar.discrete.simulation import simulate
from pyfracvar.discrete.tangent import Tangent
from pyfracvar.discrete.transcription import Transcription
from pyfracvar.methods.spectral.indicators import tails
from pyfracvar.methods.spectral.levels import Level, LevelFailure, LevelSolver
from pyfracvar.methods.spectral.partition import Partition
from pyfracvar.methods.spectral.search import MOST_NODES
from pyfracvar.operators.cells import Cells
from pyfracvar.optimize.iterate import Failure, Monitor

LAG_LEVELS = 12  # of grading toward the jump that a lag moves
_ROUNDS = 12
_NEGLIGIBLE = 1e-4  # of the largest, each over its state's size; a smaller rate counts absolutely


def resolved(tangent: Tangent, symbol: sympy.Symbol, tol: float) -> tuple[Tangent, float]:
    """A tangent whose states' rates are good to `tol` if it can be, and their estimated error."""
    mesh = tangent.transcription.mesh
    assert isinstance(mesh, GradedCells)
    ends = np.isin(np.arange(mesh.cells.widths.size + 1), [0, mesh.cells.widths.size])
    anchors = ends if mesh.anchors is None else mesh.anchors
    partition = Partition(mesh.cells.widths, anchors, anchors)
    level = Level(partition, mesh.cells, tangent.transcription, tangent.outcome)
    most = max(MOST_NODES, 4 * mesh.nodes)
    for remaining in range(_ROUNDS, -1, -1):
        errors = _errors(level, tangent)
        if (error := float(np.linalg.norm(errors))) <= tol or not remaining:
            break
        shares = {
            k: partition.toward_focus(k, 6) if partition.is_anchored(k) else np.full(2, 0.5)
            for k in np.flatnonzero(errors > tol / errors.size**0.5).tolist()
        }
        partition = partition.split(shares)
        if remaining == _ROUNDS:  # a lag moves the jump where a history ends
            partition = partition.deepened_inside(LAG_LEVELS, places=level.transcription.model.lags)
        if partition.widths.size * mesh.points > most:
            break
        try:
            level = _solved(level, partition, tol)
        except (Failure, LevelFailure):
            break
        tangent, partition = Tangent(level.transcription, level.outcome, symbol), level.partition
    return tangent, error


def _errors(level: Level, tangent: Tangent) -> np.ndarray:
    """By cell; they add in squares."""
    rows = level.transcription.model.states
    rates = (
        level.transcription.variables(tangent.vector)[rows] / level.outcome.scale.rows[rows, None]
    )
    sizes = np.sqrt(rates**2 @ level.cells.weights)
    sizes = np.maximum(sizes, _NEGLIGIBLE * sizes.max() + 1e-10)
    return np.sqrt(level.cells.widths) * (tails(level, rates).missed / sizes[:, None]).max(axis=0)


def _solved(level: Level, partition: Partition, tol: float) -> Level:
    model, outcome, monitor = level.transcription.model, level.outcome, Monitor(quiet=True)
    if not model.is_simulation:
        solver = LevelSolver(model, None, monitor)
        return solver.next(partition, level.cells.points, min(1e-2 * tol, 1e-7), level, tol)
    transcription = Transcription(
        model, GradedCells(cells := Cells(partition.widths, level.cells.points))
    )
    first = level.transcription.variables(outcome.z)[:, 0]
    return Level(
        partition,
        cells,
        transcription,
        simulate(transcription, first, outcome.scale, 1e-2 * tol, monitor),
    )
