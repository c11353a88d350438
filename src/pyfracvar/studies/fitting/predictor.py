"""The observed expressions and their exact derivatives, on a mesh that stays fixed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from scipy.sparse import csr_array

from pyfracvar._arrays import Array, require_memory
from pyfracvar._caches import formula_cache
from pyfracvar.compiler.calculus import partial_derivatives
from pyfracvar.compiler.evaluator import evaluator
from pyfracvar.compiler.model import Model
from pyfracvar.discrete.marching import march
from pyfracvar.discrete.meshes import EqualSteps, GradedCells, Mesh
from pyfracvar.discrete.simulation import first_values
from pyfracvar.discrete.tangent import Tangent
from pyfracvar.discrete.transcription import Transcription
from pyfracvar.errors import ProblemError
from pyfracvar.methods.reporting import to_error
from pyfracvar.methods.spectral.levels import LevelFailure
from pyfracvar.methods.spectral.simulation import Simulation
from pyfracvar.methods.spectral.tangents import LAG_LEVELS
from pyfracvar.model.problem import Problem
from pyfracvar.model.symbols import final_time, quantities
from pyfracvar.model.unknown_orders import beside_whole_orders
from pyfracvar.optimize.iterate import Failure, Monitor
from pyfracvar.studies.fitting.observations import Observations

Values = Mapping[sympy.Symbol, float]

# The search moves away from where the cells were chosen, so they are never fewer than this.
_WIDEST, _LEVELS = 1 / 12, 5
_MARCH_TOLERANCE = 1e-12
_CELL_BYTES = 8000  # a node, for the modes of one kernel and of its derivative


def model_at(problem: Problem, values: Values) -> Model:
    """For these values of the Free parameters, in a form that also serves those nearby."""
    fixed = problem.with_values(values)
    if beside := beside_whole_orders(fixed, problem.free_parameters):
        fixed = fixed.with_values(beside)
    model = Model(fixed)
    if not model.is_simulation:
        raise ProblemError(
            "fit needs a simulation: dynamics with plain initial values, and no cost, final "
            "condition or integral constraint. Make an unknown initial value a Free parameter"
        )
    for symbol in model.form.frozen & problem.free_parameters.keys():
        raise ProblemError(
            f"the Free parameter {symbol} moves a singular point, or changes what an initial "
            "condition means; fix it, or write that condition with it"
        )
    return model


def cells_for(model: Model, aim: float, points: int) -> GradedCells:
    """Those that a march to this accuracy chooses."""
    simulation = Simulation(model, aim, None, Monitor(quiet=True))
    partition = simulation.partition.deepened(_LEVELS, 0)
    parts = np.ceil(partition.widths / _WIDEST).astype(int).tolist()
    partition = partition.split({k: np.full(n, 1 / n) for k, n in enumerate(parts)})
    simulation.partition = partition.deepened_inside(LAG_LEVELS, places=model.lags)
    try:
        cells = simulation.march(aim, points).cells
    except LevelFailure as failed:
        raise to_error(failed.transcription, failed.failure, {}) from None
    kernels = len(model.kernels)
    require_memory(
        _CELL_BYTES * kernels * cells.nodes,
        f"a fit on {cells.nodes} nodes",
        "shorten the interval, or use fv.Direct",
    )
    return GradedCells(cells, error=1e-3 * aim)


@formula_cache(32)
def _formulas(expression: sympy.Expr, constants: tuple[sympy.Symbol, ...]) -> tuple[Any, ...]:
    """Its quantities; the parts that it has derivatives by; and the functions that give its value
    and those, from the quantities and the constants, of which time is the first."""
    names = {quantity: sympy.Dummy(real=True) for quantity in quantities(expression)}
    partials = partial_derivatives(expression, constants[1:])
    symbols = [*names.values(), *constants]
    value, slopes = (
        evaluator(symbols, [formula.xreplace(names) for formula in formulas])
        for formulas in ([expression], partials.values())
    )
    return list(names), list(partials), value, slopes


class Predictor:
    """`model` is that of `problem` at some values. It keeps the march at the latest ones.

    The mesh is the one that `mesher` gives for that model. It is made anew only where a parameter
    moves the kinks of a delay, or the times of a clock.
    """

    def __init__(
        self, problem: Problem, data: Observations, model: Model, mesher: Callable[[Model], Mesh]
    ) -> None:
        self.problem, self.data, self._mesher = problem, data, mesher
        moving = [delay.time for delay in problem.delays] + [model.form.clock or sympy.S.Zero]
        self._mesh_moves = sympy.Tuple(*moving).has(*problem.free_parameters)
        self._constants = problem.time, final_time, *problem.parameters
        self._formulas = [_formulas(e, self._constants) for e in data.expressions]
        self._quantities = list(dict.fromkeys(q for own, *_ in self._formulas for q in own))
        for quantity in self._quantities:
            if quantity not in model.form.quantities:
                raise ProblemError(
                    f"the observed {quantity} is not part of the problem; give it a function of "
                    f"its own, as in dynamics={{w: {quantity}}}, and observe that"
                )
        self._lay_out(model)
        self._take(model)

    def _lay_out(self, model: Model) -> None:
        data, self.mesh = self.data, (mesh := self._mesher(model))
        if isinstance(mesh, EqualSteps):
            rows = 3 * model.form.size + 8
            require_memory(8 * rows * mesh.nodes, f"a fit on {mesh.nodes} steps", "use fewer")
        columns, weights = mesh.sampler(*model.form.frame.places(data.times))
        starts = np.arange(0, weights.size + 1, weights.shape[1])
        shape = data.times.size, mesh.nodes + 2 - mesh.touches_end
        self._sampler = csr_array((weights.ravel(), columns.ravel(), starts), shape)

    def _take(self, model: Model) -> None:
        transcription, z, self._scale = first_values(model, None)
        self._model, self._first = model, transcription.variables(z)[:, 0]

    def _sampled(self, trace: Any) -> Array:
        return self._sampler @ self.mesh.joined(trace)

    def predict(self, values: Values) -> Array:
        """A row for each expression. Raises Failure if the march does."""
        numbers = {**self.problem.values, **values}
        if (model := self._model.valued(numbers)) is None:
            self._take(model := model_at(self.problem, values))
            if self._mesh_moves:
                self._lay_out(model)
        self.transcription = transcription = Transcription(model, self.mesh.afresh())
        first = transcription.variables(z := transcription.zeros())[:, 0]
        first[:] = self._first
        for link in model.form.links:
            first[link.output] = transcription.evaluate(link.offset, z)
        self._outcome = march(transcription, z, self._scale, _MARCH_TOLERANCE, Monitor(quiet=True))
        curves = {
            q: self._sampled(transcription.trace(transcription.form.lifted(q), z))
            for q in self._quantities
        }
        given = self.data.times, transcription.form.frame.b, *numbers.values()
        self._arguments = [[*(curves[q] for q in own), *given] for own, *_ in self._formulas]
        found = np.empty(self.data.values.shape)
        for row, formulas, arguments in zip(found, self._formulas, self._arguments, strict=True):
            row[:] = formulas[2](*arguments)[0]
        return found

    def jacobian(self, symbols: Sequence[sympy.Symbol]) -> Array:
        """Of the weighted observations, at the values last predicted for."""
        partials = [
            dict(zip(parts, slopes(*arguments), strict=True))
            for (_, parts, _, slopes), arguments in zip(
                self._formulas, self._arguments, strict=True
            )
        ]
        found, form = np.empty((self.data.count, len(symbols)), order="F"), self.transcription.form
        for k, symbol in enumerate(symbols):
            tangent = Tangent(self.transcription, self._outcome, symbol)
            rates = {q: self._sampled(tangent.trace(form.lifted(q))) for q in self._quantities}
            rows = np.zeros(self.data.values.shape)
            for row, own in zip(rows, partials, strict=True):
                row += own.get(symbol, 0.0)
                for quantity in (part for part in own if part in rates):
                    row += np.where(rates[quantity], own[quantity] * rates[quantity], 0.0)
            found[:, k] = self.data.weighted(rows)
        if not np.isfinite(found).all():
            raise Failure("stalled", "a derivative by a parameter is not finite", self._outcome)
        return found
