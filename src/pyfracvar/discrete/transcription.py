"""A model on a mesh."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy

from pyfracvar._arrays import Array
from pyfracvar._caches import cached_property, formula_cache
from pyfracvar._core.links import OutsideLinks
from pyfracvar._core.vectors import empty_like
from pyfracvar.compiler.evaluator import Evaluator
from pyfracvar.compiler.form import PHASE_SIGNALS, Link, phase_signal
from pyfracvar.compiler.instance import Instance
from pyfracvar.compiler.laws import TallyLaw
from pyfracvar.discrete.meshes import GradedCells, Mesh, Traced
from pyfracvar.discrete.reduction import reduction, uses_shooting
from pyfracvar.discrete.roughness import roughness
from pyfracvar.errors import ProblemError
from pyfracvar.model.frame import Frame, PhaseFrame
from pyfracvar.model.problem import Problem
from pyfracvar.optimize.links import Coupling
from pyfracvar.optimize.options import Options
from pyfracvar.optimize.program import Program
from pyfracvar.optimize.reduced import Reduction
from pyfracvar.optimize.reduced_matrix import ReducedMatrix
from pyfracvar.optimize.scaling import Scale
from pyfracvar.results.curves import Held

_SHORTEST = 2.0**-46  # phase that results show, against its times; those of its ends differ then


@formula_cache(512)
def _compiled(expression: sympy.Expr) -> tuple[tuple[sympy.Symbol, ...], Any]:
    symbols = tuple(sorted(expression.free_symbols, key=str))
    return symbols, Evaluator(symbols, [expression])


class Transcription:
    """Builds the `program` of a problem on a mesh, and reads lifted expressions off its vectors."""

    def __init__(self, instance: Instance, mesh: Mesh) -> None:
        self.instance = instance
        self.mesh = mesh
        self.model = instance.model
        self.form = instance.form
        self.rows, self.weight = self.model.rows, self.model.weight
        self._reductions: list[Reduction] = []

    @property
    def problem(self) -> Problem:
        return self.instance.problem

    @cached_property
    def uses_shooting(self) -> bool:
        return not self.model.is_simulation and uses_shooting(self.instance, self.mesh)

    def rebound(self, instance: Instance, data: list[Any] | None = None) -> "Transcription":
        """For other values, on the same nodes. It shares all that they leave as it is. The caller
        may have the `data` for them, if the links stay."""
        if instance.model is not self.model or instance.form.links != self.form.links:
            return Transcription(instance, self.mesh.afresh())
        twin = Transcription(instance, self.mesh)
        if data is not None:
            twin.data = data
        if "program" in vars(self) and not self.uses_shooting:  # shooting keeps a state
            twin.program = self.program.rebound(twin.data, twin.form.bounds)
            twin.uses_shooting = False
        return twin

    def has_nodes_of(self, other: "Transcription") -> bool:
        return self.mesh is other.mesh or self.mesh.key == other.mesh.key

    def growth(self) -> float:
        """By how much the latest shooting saw the dynamics amplify a change of the controls."""
        return max((kept.latest.growth for kept in self._reductions if kept.latest), default=0.0)

    def free_factors(self) -> None:
        """Drops those that one iteration keeps for the next."""
        for kept in self._reductions:
            kept.latest = None

    @cached_property
    def data(self) -> list[Any]:
        formulas = self.model.formulas
        return formulas.data(*map(self.signal, formulas.signals), *self.form.constants.values())

    def zeros(self) -> Array:
        form = self.form
        return np.zeros(form.size * self.mesh.nodes + len(form.scalars) + len(form.conditions))

    def cost(self, z: Array) -> float:
        """It spares a simulation the second derivatives that a program has."""
        has_terms = any(term.expression != 0 for term in self.form.cost_terms)
        return self.program.core.cost(z) if has_terms else 0.0

    def variables(self, z: Array) -> Array:
        """A view of the rows of z that hold the local variables."""
        count = len(self.form.variables)
        return z[: count * self.mesh.nodes].reshape(count, -1)

    @cached_property
    def program(self) -> Program:
        return self._program([])

    def smoothed(self, scale: Scale, options: Options) -> Program:
        """The program with its prices: on the ringing of linear controls, if it has any on cells,
        and on the sources of holds. Without the latter its matrix is singular."""
        rows, program = self.model.linear_controls, self.program
        if rows and options.roughness and isinstance(self.mesh, GradedCells):
            curvatures = {row: scale.cost / scale.rows[row] ** 2 for row in rows}
            program = self._program(roughness(self.mesh.cells, curvatures, self.mesh.damping_power))
        if not self.model.prices:
            return program
        data = list(self.data)
        for k, row in self.model.prices:
            data[k] = np.float64(self.weight * scale.cost / scale.rows[row] ** 2)
        return program.rebound(data, program.bounds)

    def settle(self, z: Array) -> Array:
        """Makes the held controls of z constant on their steps, with sources to match."""
        for link in self.form.holds:
            self.mesh.kernel(link.kernel).settle(self.row(z, link.output), self.row(z, link.source))
        return z

    def held(self, z: Array) -> Held:
        found, way = {}, -1 if self.form.frame.mirrored else 1
        for link, law in self.form.holds.items():
            levels = self.mesh.kernel(link.kernel).levels(self.row(z, link.output))
            found[f"{self.form.labels[link.output]}(t)"] = law.starts, levels[::way]
        return found

    def _on_edge(self, place: float) -> float:
        return self.mesh.edge_near(place) if self.form.is_warped else place

    @cached_property
    def phase_places(self) -> tuple[float, ...]:
        """On equal steps each phase has a whole number of them."""
        places = tuple(map(self._on_edge, self.form.phasing.places if self.form.phasing else ()))
        if len(set(places)) < len(places):
            raise ProblemError(
                f"one of the {len(places) - 1} phases has none of the {self.mesh.nodes} steps of "
                f"Direct; use an n of {2 * len(places)} or more, or fv.Spectral"
            )
        return places

    def phase_ends(self, z: Array) -> Array:
        """Their times, in order even where a phase has shrunk to nothing."""
        assert self.form.phasing is not None
        ends = np.array([self.evaluate(time, z) for time in self.form.phasing.times])
        least = _SHORTEST * np.abs(ends).max() * np.arange(ends.size)
        inner = np.maximum.accumulate(ends - least).clip(max=ends[-1] - least[-1]) + least
        ends[1:-1] = np.where(np.abs(inner - ends) < least[1] / 4, ends, inner)[1:-1]
        return ends

    def _program(self, penalty: list[Coupling]) -> Program:
        form, mesh = self.form, self.mesh
        kernels = {kernel: mesh.kernel(kernel) for kernel in self.form.kernels}
        couplings = [
            (link.row, link.source, kernels[link.kernel], not link.forward, -link.gain)
            for link in form.links
        ]
        outputs = {link.output: link.row for link in form.links}
        definitions = [*self.model.definitions.items(), *((e, row) for row, e in outputs.items())]
        groups = (form.variables, form.equations, form.scalars, form.conditions)
        links = whole = mesh.links(form.size, couplings + penalty, definitions)
        if uses_shooting(self.instance, mesh):
            self._reductions.append(reduction(self.instance, mesh, penalty))
            matrix = partial(ReducedMatrix, self._reductions[-1], whole.matrix)
            links = OutsideLinks(mesh.nodes, form.size, matrix)
        return Program(
            density=self.model.density,
            data=self.data,
            nodes=mesh.nodes,
            weights=mesh.weights,
            counts=tuple(map(len, groups)),  # type: ignore[arg-type]
            links=links,
            integrals=mesh.links(form.size, couplings) if penalty else whole,
            penalty=mesh.links(form.size, penalty) if penalty else None,
            gains=[(link.row, link.source, link.gain) for link in form.links],
            held=[
                (mesh.outer_nodes[link.forward], link.output)
                for link in form.links
                if link.far is not None
            ],
            bounds=form.bounds,
            end_values=[
                (self.rows[end], link.output)
                for link in form.links
                for end in (link.offset, link.far)
                if end in self.model.value_scalars
            ]
            + [
                (self.rows[point.value], form.links[point.link].output)
                for point in form.points
                if point.value in self.model.value_scalars
            ],
        )

    def signal(self, symbol: sympy.Symbol) -> Any:
        signal, mesh, frame = self.form.signals[symbol], self.mesh, self.form.frame
        if signal.kind == "end":
            return mesh.end_kernel(signal.kernel, signal.forward, self._on_edge(signal.reach))
        if signal.kind in PHASE_SIGNALS:
            return phase_signal(signal, self.phase_places, mesh.places()[0])
        if signal.kind == "price":  # `smoothed` sets it
            return np.float64(0.0)
        if signal.kind == "before":
            return 1 - mesh.kernel(signal.kernel).apply(np.ones(mesh.nodes))
        if signal.kind == "power":
            return mesh.power(signal.degree, signal.order, signal.forward)
        if signal.kind == "distance":
            return mesh.places()[not signal.forward]
        times = frame.times(*mesh.places())
        if not mesh.touches_end:  # a formula may be singular at an end, where no node is
            times.clip(np.nextafter(frame.a, frame.b), np.nextafter(frame.b, frame.a), out=times)
        return times

    def row(self, z: Array, row: int) -> Any:
        """A view of a local row of z, or the number in a global one."""
        nodes, size = self.mesh.nodes, self.form.size
        return z[row * nodes : (row + 1) * nodes] if row < size else z[size * (nodes - 1) + row]

    def evaluate(self, lifted: sympy.Expr, z: Array, given: dict[Any, Any] | None = None) -> Any:
        """A lifted expression at the nodes, or one number; `given` overrides symbols' values."""

        def value(symbol: sympy.Symbol) -> Any:
            if given is not None and symbol in given:
                return np.float64(given[symbol])
            if symbol in self.rows:
                return self.row(z, self.rows[symbol])
            if symbol in self.form.constants:
                return np.float64(self.form.constants[symbol])
            return self.signal(symbol)

        if lifted.is_Symbol:
            return value(lifted)
        if lifted.is_Number:
            return np.float64(lifted)
        symbols, function = _compiled(lifted)
        with np.errstate(all="ignore"):
            return function(*map(value, symbols))[0]

    def frame(self, z: Array) -> Frame:
        """The frame, with the final time and the phases that z holds."""
        frame, row = self.form.frame, self.form.duration
        if self.form.is_warped:
            ends = tuple(self.phase_ends(z).tolist())
            return PhaseFrame(frame.a, ends[-1], knots=self.phase_places, ends=ends)
        return frame if row is None else replace(frame, b=frame.a + float(self.row(z, row)))

    def far_value(self, link: Link, z: Array, reach: float = 1.0) -> float:
        """The value of a link's output that far from its terminal; by default at the other end."""
        kernel = self.mesh.end_kernel(link.kernel, link.forward, self._on_edge(reach))
        integral = np.sum(self.mesh.weights * kernel * self.row(z, link.source))
        return float(self.evaluate(link.offset, z) + link.gain * integral)

    def far_scalars(self) -> list[tuple[Link, float, int]]:
        """The unknown values of links, each with its distance from the terminal and its row."""
        values, unknown = self.form.link_values, self.model.value_scalars
        return [(link, reach, self.rows[v]) for link, reach, v in values if v in unknown]

    def fill_far_values(self, z: Array) -> None:
        """Sets the scalars that stand for values of links away from their terminals."""
        for link, reach, row in self.far_scalars():
            self.program.row(z, row)[:] = self.far_value(link, z, reach)
        self.fill_sizes(z)

    def fill_sizes(self, z: Array) -> None:
        """Sets those that stand for jumps, from the values before them."""
        for own in (own for own in self.form.conditions if own.source.keyword == "jumps"):
            self.program.row(z, self.rows[own.source.key])[:] += self.evaluate(own.expression, z)

    def parameters(self, z: Array) -> dict[str, float]:
        """By name, with the values that z holds for Free ones."""
        constants = self.form.constants
        lifted = self.form.parameters.items()
        return {
            s.name: constants[v] if v in constants else float(self.evaluate(v, z))
            for s, v in lifted
        }

    def trace(self, lifted: sympy.Expr, z: Array, far: bool = True) -> Traced:
        """A lifted expression at the nodes, and any value of it at τ = 0 and, if `far`, at 1."""
        ends = (self.end_values(lifted, z, tau) if far or not tau else None for tau in (0, 1))
        first, last = (None if v is None else float(self.evaluate(lifted, z, v)) for v in ends)
        return np.broadcast_to(self.evaluate(lifted, z), self.mesh.nodes), first, last

    def end_values(self, lifted: sympy.Expr, z: Array, tau: int) -> dict[Any, Any] | None:
        """At τ = 0 or 1, those of all that varies in a lifted expression, unless one has none."""
        frame, given = self.form.frame, dict[Any, Any]()
        for symbol in lifted.free_symbols:
            if (signal := self.form.signals.get(symbol)) is not None:
                if signal.kind == "time":
                    given[symbol] = frame.b if tau != frame.mirrored else frame.a
                elif signal.kind == "distance":
                    given[symbol] = float(tau == signal.forward)
                elif signal.kind in PHASE_SIGNALS:
                    given[symbol] = phase_signal(signal, self.phase_places, np.array(tau or 1e-300))
                else:
                    return None
            elif self.rows.get(symbol, self.form.size) < self.form.size:
                if (link := self.form.link_of.get(self.rows[symbol])) is None or not link.has_ends:
                    return None
                if link.forward and tau and self.mesh.touches_end:
                    given[symbol] = self.row(z, link.output)[-1]
                elif link.forward == bool(tau):
                    given[symbol] = self._shown_far_value(link, z)
                else:
                    given[symbol] = self.evaluate(link.offset, z)
        return given

    def _shown_far_value(self, link: Link, z: Array) -> float:
        """The one that the cost and conditions used, if they did; else one that does not ring."""
        value, way = self.far_value(link, z), 1 if link.forward else -1
        if link.stairs != 0:
            return value + float(self.evaluate(link.stairs, z, self.end_values(link.stairs, z, 1)))
        if link.far is not None or isinstance(link.law, TallyLaw):
            return value
        output, source = (self.row(z, row)[::way] for row in (link.output, link.source))
        return self.mesh.steady_end(value, output, source)

    def transfer(self, other: "Transcription", z: Array) -> Array:
        """A vector of the same problem on another mesh, interpolated to this one."""
        if self.has_nodes_of(other):
            return z.copy()
        moved = empty_like(self.program.zeros())  # memory that an iteration can recycle
        (local, tail), (given, given_tail) = self.program.split(moved), other.program.split(z)
        tau, sigma = self.mesh.places()
        if self.form.is_warped and self.phase_places != other.phase_places:  # on whole steps
            sigma = 1 - (tau := np.interp(tau, self.phase_places, other.phase_places))
        other.mesh.interpolate(given, tau, sigma, out=local)
        tail[:] = given_tail
        # New nodes may break such a bound. Moved one by one, they would all seem to be on it.
        for bound in self.form.bounds_within_steps:
            values = self.row(moved, bound.row)
            values -= bound.sign * 2 * min((bound.sign * (values - bound.value)).min(), 0.0)
        return self.settle(moved)
