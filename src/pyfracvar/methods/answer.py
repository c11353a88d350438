"""An outcome as a Solution, whose curves are made when they are first read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import sympy

from pyfracvar._arrays import Array
from pyfracvar._caches import cached_property
from pyfracvar.compiler.form import Source
from pyfracvar.compiler.instance import Instance
from pyfracvar.discrete.events import jump_sums
from pyfracvar.discrete.level import Level
from pyfracvar.discrete.meshes import Trace
from pyfracvar.methods.sensitivity import Sensitivities
from pyfracvar.model.names import curve_name, name_of
from pyfracvar.model.past import Past
from pyfracvar.model.recalled import past_of
from pyfracvar.results.curves import Curves, Held
from pyfracvar.results.hamiltonian import with_hamiltonian
from pyfracvar.results.limits import Limit, limits
from pyfracvar.results.names import costate_name, multiplier_name
from pyfracvar.results.solution import Solution
from pyfracvar.strategy.refinement import Outcome
from pyfracvar.strategy.screening import are_alike

_NAMED = ("bounds", "constraints", "integrals", "initial", "final")


@dataclass(eq=False)
class Answer:
    """The origin of a solution. `chosen` are the orders that were Free, and are fixed in it."""

    method: Any
    outcome: Outcome
    iterations: int
    chosen: tuple[sympy.Symbol, ...] = ()

    @property
    def level(self) -> Level:
        assert self.outcome.level is not None
        return self.outcome.level

    @property
    def instance(self) -> Instance:
        return self.level.transcription.instance

    @property
    def with_costates(self) -> Solution | None:
        return None

    def solution(self) -> Solution:
        transcription, iterate, outcome = self.level.transcription, self.level.iterate, self.outcome
        problem = transcription.model.problem
        stats = {"nodes": transcription.mesh.nodes, "iterations": iterate.iterations}
        stats |= {"optima": 1 + len(outcome.others)} if outcome.others else {}
        return Solution.of(
            self,
            cost=iterate.cost,
            extremum=iterate.extremum if problem.has_cost else "undetermined",
            error_estimate=outcome.estimate,
            stats={**stats, **outcome.tried, "total_iterations": self.iterations},
            parameters=transcription.parameters(iterate.z),
            time_name=problem.time.name,
        )

    @cached_property
    def sensitivities(self) -> Sensitivities:
        return Sensitivities(self.level, self.method, self.solution, self.chosen)

    @cached_property
    def other_optima(self) -> list[Solution]:
        """On finer meshes some may merge, or vanish."""
        kept, found = [self.level], []
        for solution in filter(None, map(self.method.refined, self.outcome.others or ())):
            if not any(are_alike(solution.origin.level, other) for other in kept):
                kept.append(solution.origin.level)
                found.append(solution)
        return sorted(found, key=lambda solution: self.instance.model.weight * solution.cost)

    def traces(self, values: Mapping[str, float]) -> dict[str, Trace]:
        transcription, iterate, row = self.level.transcription, self.level.iterate, self.level.row
        form, z = transcription.form, iterate.z

        def density(terms: Sequence[tuple[float, Array]]) -> tuple[Array, None, None]:
            summed = sum(factor * part for factor, part in terms)
            return transcription.weight * summed / transcription.evaluate(form.dt, z), None, None

        traces: dict[str, Trace] = {
            name: partial(transcription.trace, form.lifted(quantity), z)
            for quantity in form.quantities
            if (name := curve_name(quantity, values))
        }
        for function, costate in transcription.model.costates.items():
            traces[costate_name(function)] = (
                partial(density, [(1.0, row(costate))])
                if isinstance(costate, int)
                else partial(transcription.trace, costate, z)
            )
        parts = [(form.source(k), row(k)) for k in range(len(form.variables), form.size)]
        parts += zip((bound.source for bound in form.bounds), iterate.duals, strict=False)
        terms: dict[str, list[tuple[float, Array]]] = {}
        for source, part in parts:
            if name := _name(source, values):
                terms.setdefault(name, []).append((source.factor, part))
        return traces | {name: partial(density, own) for name, own in terms.items()}

    def jumps(self, values: Mapping[str, float]) -> Held:
        found = jump_sums(self.level.transcription, self.level.iterate.z)
        return {name_of(quantity, values): sums for quantity, sums in found.items()}

    def curves(self, values: Mapping[str, float]) -> Curves:
        transcription, z = self.level.transcription, self.level.iterate.z
        curves = transcription.mesh.curves(transcription.frame(z), self.traces(values))
        curves.held = transcription.held(z)
        curves.jumps = self.jumps(values)
        return with_hamiltonian(curves, transcription.problem, values)

    def multipliers(self, values: Mapping[str, float]) -> dict[str, float]:
        form, weight = self.level.transcription.form, self.level.transcription.weight
        found: dict[str, float] = {}
        for row, condition in enumerate(form.conditions, start=form.size + len(form.scalars)):
            if name := _name(condition.source, values):
                own = float(weight * condition.source.factor * self.level.row(row))
                found[name] = found.get(name, 0.0) + own
        return found

    def limits(self, values: Mapping[str, float]) -> tuple[Limit, ...]:
        frame = self.level.transcription.frame(self.level.iterate.z)
        return limits(self.level.transcription.model.problem, values, frame.a, frame.b)

    def past(self, values: Mapping[str, float]) -> Past | None:
        return past_of(self.instance.problem, values)


def _name(source: Source, values: Mapping[str, float]) -> str | None:
    return multiplier_name(source.keyword, source.key, values) if source.keyword in _NAMED else None
