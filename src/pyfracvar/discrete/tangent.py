"""The derivative of a discrete solution by a fixed parameter.

The solution makes some equations vanish, so its derivative solves their linearisation: one more
march for a simulation, and else one solve with the Newton matrix.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from pyfracvar._arrays import Array
from pyfracvar._caches import cached_property, formula_cache
from pyfracvar.compiler.evaluator import Evaluator
from pyfracvar.compiler.form import Link
from pyfracvar.compiler.tangents import DensityTangent, MarchTangent, Rates, data_tangents
from pyfracvar.discrete.events import at_jumps, tallies
from pyfracvar.discrete.level import Failure, Level
from pyfracvar.discrete.marching import march_linearised
from pyfracvar.model.frame import ClockFrame
from pyfracvar.optimize.iterate import NONE
from pyfracvar.optimize.options import DEFAULT
from pyfracvar.optimize.program import mean_sizes

_TOLERANCE = 1e-10
_LEAST_SLACK = 1e-13  # scaled; a smaller one is lost in rounding


@formula_cache(128)
def _compiled(lifted: sympy.Expr, moving: tuple[sympy.Symbol, ...]) -> Evaluator:
    return Evaluator(sorted(lifted.free_symbols, key=str), [lifted], moving)


class Tangent:
    """A rate is a derivative by the parameter, at a fixed place τ."""

    def __init__(self, level: Level, symbol: sympy.Symbol) -> None:
        transcription = self.transcription = level.transcription
        self.level, self.iterate, self.z = level, level.iterate, level.iterate.z
        self.rates = Rates(transcription.form, symbol)
        self._size = abs(transcription.form.constants[transcription.form.parameters[symbol]]) or 1.0

    @cached_property
    def _drift(self) -> Array:
        """With a clock: minus the rate at which the share that lies before a fixed time grows."""
        transcription = self.transcription
        frame = self.transcription.form.frame
        places = self.transcription.mesh.places()
        read = self.rates.of_clock(transcription.problem.time, frame.times(*places))
        return np.nan_to_num(places[frame.mirrored] * self.rates.length - read) / frame.length

    def _signal(self, symbol: sympy.Symbol) -> Any:
        """Its rate, or None if it has none."""
        transcription = self.transcription
        rates = self.rates
        signal = self.transcription.form.signals[symbol]
        if slope := rates.of_kernel(signal.law):
            if signal.kind == "before":
                return -transcription.mesh.kernel(slope).apply(np.ones(transcription.mesh.nodes))
            return transcription.mesh.end_kernel(slope, signal.forward, signal.reach)
        if signal.kind == "time" and isinstance(frame := transcription.form.frame, ClockFrame):
            return self._drift * frame.length / frame.speed(transcription.signal(symbol))
        if signal.kind == "time" and (rates.start or rates.length):
            frame = transcription.form.frame
            run = transcription.mesh.places()[frame.mirrored] * rates.length
            if frame.logarithmic:
                return transcription.signal(symbol) * (rates.start / frame.a + run)
            return rates.start + run
        if not (rate := rates.of(signal.formula)):
            return None
        if signal.kind == "end":
            return rate * transcription.mesh.end_kernel(
                signal.order, signal.forward, signal.reach, slope=True
            )
        return rate * transcription.mesh.power(
            signal.degree, signal.order, signal.forward, slope=True
        )

    @cached_property
    def _data(self) -> tuple[tuple[int, ...], list[Any]]:
        """The numbers of the data that change, and their rates."""
        transcription, formulas = self.transcription, self.transcription.model.formulas
        signals = {s: rate for s in formulas.signals if (rate := self._signal(s)) is not None}
        rates, constants = signals | self.rates.constants, transcription.form.constants
        tangents = formulas.derived(data_tangents, tuple(constants), tuple(rates))
        values = *map(transcription.signal, formulas.signals), *constants.values()
        return tangents.changing, tangents(*values, *rates.values())

    def _moving_links(self) -> list[Link]:
        rates, links = self.rates, self.transcription.form.links
        return [
            link
            for link in links
            if rates.length or rates.of(link.formula) or rates.of_kernel(link.law)
        ]

    def _through(self, link: Link, row: int, transposed: bool) -> Array:
        """The rate of a link's gain times its integral, or of the adjoint, applied to a row."""
        mesh, values = self.transcription.mesh, self.transcription.row(self.z, row)
        transposed = transposed == link.forward
        found = self.rates.of_gain(link) * mesh.kernel(link.kernel).apply(
            values, transposed=transposed
        )
        if kernel := self.rates.of_kernel(link.law):
            found += link.gain * mesh.kernel(kernel).apply(values, transposed=transposed)
        if rate := self.rates.of(link.formula):
            slope = mesh.slope_kernel(link.order).apply(values, transposed=transposed)
            found += rate * link.gain * slope
        return found

    @cached_property
    def _explicit(self) -> tuple[float, Array]:
        """The rates of the cost and of the Lagrange function's gradient, at fixed unknowns."""
        transcription, program = self.transcription, self.transcription.program
        changing, data = self._data
        tape = transcription.model.formulas.derived(
            DensityTangent, transcription.model.density, changing
        ).first
        local, tail = program.split(gradient := program.zeros())
        inputs = [*program.inputs(self.z, transcription.weight), *data]
        integrals = tape.integrate(inputs, program.weights, local)
        tail[:] = integrals[:-1]
        for link in self._moving_links():
            local[link.row] -= self._through(link, link.source, transposed=False)
            local[link.source] -= self._through(link, link.row, transposed=True)
        return float(integrals[-1]), gradient

    def cost(self) -> float:
        """The rate of the optimal cost. The unknowns' own rates do not enter it."""
        transcription, program = self.transcription, self.transcription.program
        cost, gradient = self._explicit
        pull = program.core.products(self.z, gradient)[program.multipliers].sum()
        for bound, dual in zip(transcription.form.bounds, self.iterate.duals, strict=True):
            pull += bound.sign * program.mean(dual) * self.evaluate(bound.formula)
        return float(cost + transcription.weight * pull)

    @cached_property
    def vector(self) -> Array:
        """The rates of the unknowns, laid out as they are."""
        found = self._marched() if self.transcription.model.is_simulation else self._solved()
        if found is None:
            raise Failure("stalled", "its linearised equations have no solution", self.level)
        return found

    def _marched(self) -> Array | None:
        transcription, marcher = self.transcription, self.transcription.model.marcher
        changing, data = self._data
        links = self._moving_links()
        forced = tuple(marcher.residual_of[link.row] for link in links)
        tapes = transcription.model.formulas.derived(MarchTangent, marcher, changing, forced)
        terms = [self._through(link, link.source, transposed=False) for link in links]
        # The march judges its steps by the variables' sizes, so it is given a change of that kind.
        given = [
            transcription.variables(self.z),
            *transcription.data,
            *(self._size * v for v in (*data, *terms)),
        ]
        found = march_linearised(transcription, tapes, given, scale := self.iterate.scale)
        if found is None:  # a small rate of a large variable is lost in that one's rounding
            sizes, count = scale.rows.copy(), len(given[0])
            weights = np.broadcast_to(transcription.mesh.weights, transcription.mesh.nodes)
            sizes[:count] = np.maximum(sizes[:count], mean_sizes(given[0], weights))
            found = march_linearised(transcription, tapes, given, replace(scale, rows=sizes))
        return None if found is None else found.ravel() / self._size

    def _solved(self) -> Array | None:
        transcription, program = self.transcription, self.transcription.program
        scale = self.iterate.scale
        rhs, curvatures = -self._explicit[1], [NONE]
        for bound, dual in zip(transcription.form.bounds, self.iterate.duals, strict=True):
            slack = bound.sign * (program.row(self.z, bound.row) - bound.value)
            curvatures.append(dual / np.maximum(slack, _LEAST_SLACK * scale.rows[bound.row]))
            program.row(rhs, bound.row)[:] += curvatures[-1] * self.evaluate(bound.formula)
        system = transcription.smoothed(scale, DEFAULT).core.system(
            scale.core, self.z, transcription.weight, np.concatenate(curvatures), 0.0, 0.0
        )
        try:
            return system.solve(rhs, _TOLERANCE, any_inertia=True)
        finally:
            transcription.free_factors()

    def _rate(self, symbol: sympy.Symbol) -> Any:
        if symbol in self.transcription.rows:
            return self.transcription.row(self.vector, self.transcription.rows[symbol])
        if symbol in self.transcription.form.constants:
            return self.rates.constants.get(symbol)
        return self._signal(symbol)

    def evaluate(self, lifted: sympy.Expr, tau: int | None = None) -> Any:
        """The rate of a lifted expression at the nodes. Or at an end of an interval that does not
        move, where it is None if the expression has no value."""
        transcription = self.transcription
        if tau is None and lifted in transcription.rows:
            return self._rate(lifted)
        if (given := {} if tau is None else transcription.end_values(lifted, self.z, tau)) is None:
            return None
        symbols = sorted(lifted.free_symbols, key=str)
        rates = {s: self._end_rate(s, bool(tau)) if s in given else self._rate(s) for s in symbols}
        return self._chained(lifted, given, rates)

    def jumps(self, quantity: sympy.Expr) -> tuple[Array, Array]:
        """The start and the fixed times of a quantity's, and the rates of their sums from there."""
        transcription = self.transcription
        stairs, starts, given = at_jumps(transcription, quantity, self.z)
        rates = {s: self._rate(s) for s in sorted(stairs.free_symbols - given.keys(), key=str)}
        rates |= {
            s: r for s, r in tallies(transcription, self.vector, starts).items() if s in rates
        }
        given |= tallies(transcription, self.z, starts)
        return starts, self._chained(stairs, given, rates) + 0 * starts

    def _chained(self, lifted: sympy.Expr, given: dict[Any, Any], rates: dict[Any, Any]) -> Any:
        """From the rates of its symbols, which are None for those that have none."""
        symbols = sorted(lifted.free_symbols, key=str)
        if not (rates := {symbol: rate for symbol, rate in rates.items() if rate is not None}):
            return 0.0
        if lifted.is_Symbol:
            return rates[lifted]
        values = (self.transcription.evaluate(symbol, self.z, given) for symbol in symbols)
        return sum(_compiled(lifted, tuple(rates))(*values, *rates.values()))

    def _end_rate(self, symbol: sympy.Symbol, at_one: bool) -> float | None:
        transcription, mesh = self.transcription, self.transcription.mesh
        if symbol not in transcription.rows:
            return None
        link = transcription.form.link_of[transcription.rows[symbol]]
        if link.forward != at_one:
            return self.evaluate(link.offset)
        if link.forward and mesh.touches_end:
            return transcription.row(self.vector, link.output)[-1]
        source = transcription.row(self.z, link.source)
        rate = transcription.row(self.vector, link.source)
        change = link.gain * rate + self.rates.of_gain(link) * source
        change *= mesh.end_kernel(link.kernel, link.forward)
        if kernel := self.rates.of_kernel(link.law):
            change += link.gain * mesh.end_kernel(kernel, link.forward) * source
        if order := self.rates.of(link.formula):
            slope = mesh.end_kernel(link.order, link.forward, slope=True)
            change += order * link.gain * slope * source
        jumps = self.evaluate(link.stairs, 1) if link.stairs != 0 else 0.0
        return self.evaluate(link.offset) + jumps + np.sum(mesh.weights * change)

    def trace(
        self, lifted: sympy.Expr, ends: tuple[bool, bool] = (True, True)
    ) -> tuple[Array, float | None, float | None]:
        """At fixed times, in an interval that does not move; and at those `ends` that are asked."""
        transcription, frame = self.transcription, self.transcription.form.frame
        nodal = np.broadcast_to(self.evaluate(lifted), transcription.mesh.nodes)
        if isinstance(frame, ClockFrame):
            slopes = transcription.mesh.derivative(transcription.trace(lifted, self.z)[0])
            nodal = nodal + (1 if frame.mirrored else -1) * self._drift * slopes
        first, last = (self.evaluate(lifted, tau) if ends[tau] else None for tau in (0, 1))
        return nodal, first, last
