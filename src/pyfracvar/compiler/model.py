"""A problem, compiled once: all that the methods need of it before there is a mesh."""

from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import sympy
from sympy.core.function import AppliedUndef

from pyfracvar._caches import cached_property
from pyfracvar.compiler.density import Density
from pyfracvar.compiler.form import IntegralForm, Link
from pyfracvar.compiler.formulas import Formulas, formulas_of
from pyfracvar.compiler.integral_form import integral_form
from pyfracvar.compiler.laws import VaryingLaw
from pyfracvar.compiler.marcher import Marcher
from pyfracvar.compiler.poles import Pole, poles
from pyfracvar.model.problem import Problem
from pyfracvar.model.products import parts
from pyfracvar.operators.kernels import Kernel

Fact = TypeVar("Fact")


class Model:
    """The `form` of a `problem`, and what is derived from it on first use.

    rows: the row of each variable and scalar of the form.
    weight: the factor of the cost that makes the goal a minimum.
    """

    def __init__(self, problem: Problem, form: IntegralForm | None = None) -> None:
        self.problem = problem
        self.form: IntegralForm = form or integral_form(problem)
        self.weight = -1.0 if problem.goal == "maximize" else 1.0
        self.rows = {symbol: row for row, symbol in enumerate(self.form.variables)}
        self.rows |= {symbol: self.form.size + k for k, symbol in enumerate(self.form.scalars)}
        self._facts: dict[Callable[..., Any], Any] = {}

    def valued(self, values: Mapping[sympy.Symbol, float]) -> "Model | None":
        """A simulation at other values of its parameters, if its form serves them. Only that form
        has them: the `problem` stays."""
        if (form := self.form.valued(values)) is None:
            return None
        model = Model(self.problem, form)
        shared = "formulas", "definitions", "marched_equations", "marched_rows", "is_simulation"
        vars(model).update({name: getattr(self, name) for name in shared})
        if not self.poles:
            model.poles = []
        return model

    def fact(self, derive: Callable[["Model"], Fact]) -> Fact:
        """derive(self), kept for as long as the model. For what later layers work out."""
        if derive not in self._facts:
            self._facts[derive] = derive(self)
        return self._facts[derive]

    @cached_property
    def formulas(self) -> Formulas:
        return formulas_of(self.form)

    @cached_property
    def density(self) -> Density:
        return self.formulas.derived(Density)

    @cached_property
    def link_of(self) -> dict[int, Link]:
        """By row, the first link that gives a variable."""
        return {link.output: link for link in reversed(self.form.links)}

    @cached_property
    def value_scalars(self) -> set[sympy.Symbol]:
        """The scalars that are no parameters."""
        return set(self.form.scalars) - set(self.form.parameters.values())

    @cached_property
    def link_values(self) -> list[tuple[Link, float, sympy.Expr]]:
        """The values of links that the problem uses, each with its distance from the terminal."""
        links = self.form.links
        values = [(link, 1.0, link.far) for link in links if link.far is not None]
        return values + [(links[p.link], p.reach, p.value) for p in self.form.points]

    @cached_property
    def far_scalars(self) -> list[tuple[Link, float, int]]:
        """Those of them that are unknown, with their rows in place of the values."""
        values = self.link_values
        return [(link, reach, self.rows[v]) for link, reach, v in values if v in self.value_scalars]

    @cached_property
    def links_by_kernel(self) -> list[Link]:
        numbers = {kernel: k for k, kernel in enumerate(self.kernels)}
        return sorted(self.form.links, key=lambda link: numbers[link.kernel])

    @cached_property
    def lags(self) -> list[float]:
        """Those of the delays, as shares of the interval."""
        return sorted({link.lag for link in self.form.links if link.lag})

    @cached_property
    def kernels(self) -> list[float | Kernel]:
        """Those of the links, each once."""
        return list(dict.fromkeys(link.kernel for link in self.form.links))

    @cached_property
    def pivots(self) -> list[tuple[int, int]]:
        """Equations, each with the variable that it is safest to solve it for, the best first."""
        links = self.form.links
        outputs = [(link.row, link.output) for link in links]
        return [*self.definitions.items(), *outputs, *((link.row, link.source) for link in links)]

    @cached_property
    def definitions(self) -> dict[int, int]:
        """By the rows of equations, the derivative, operand or slack that each gives outright.
        No equation holds the variable of one that stands before it."""
        form, formulas = self.form, self.formulas
        wanted = {*form.definitions, *(self.rows[top] for top in form.highest.values())}
        wanted -= {link.output for link in form.links}
        chosen: dict[int, int] = {}
        for equation in range(len(form.variables), form.size - len(form.links)):
            if candidates := formulas.slopes[equation].keys() & wanted:
                row = max(candidates)  # the later variable is the one that names the other
                chosen[row] = equation
                wanted.remove(row)
        while True:
            held = {row: (formulas.holds[e] & chosen.keys()) - {row} for row, e in chosen.items()}
            try:
                return {chosen[row]: row for row in [*TopologicalSorter(held).static_order()][::-1]}
            except CycleError as cycle:
                del chosen[cycle.args[1][0]]

    @cached_property
    def states(self) -> list[int]:
        """The rows of the functions whose error a tolerance bounds: all but the controls."""
        problem, form = self.problem, self.form
        controlled = problem.has_cost and problem.dynamics
        rows = {f: self.rows[form.quantities[f]] for f in problem.functions}
        linked = {link.output for link in form.links if link.of_state}
        return [
            row
            for f, row in rows.items()
            if not controlled or row in linked or f in problem.dynamics
        ]

    @cached_property
    def controls(self) -> list[int]:
        """The rows of the functions that have no derivative, and so may jump."""
        form = self.form
        return [
            self.rows[form.quantities[f]] for f in self.problem.functions if f not in form.highest
        ]

    @cached_property
    def linear_controls(self) -> list[int]:
        """The controls and highest derivatives that are bounded, and have no curvature."""
        tops = (self.rows[top] for top in self.form.highest.values())
        free = {*self.controls, *tops} - set(self.definitions.values())
        curved = {row for row, column in self.density.places if row == column}
        return sorted(free - curved) if self.form.bounds else []

    @cached_property
    def poles(self) -> list[Pole]:
        return sorted(set(poles(self.form)))

    @cached_property
    def marcher(self) -> Marcher:
        marched = set(self.marched_rows or ())
        equations, kept = tuple(self.marched_equations), set(self.marched_equations)
        given = tuple(
            (e, row) for e, row in self.definitions.items() if row in marched and e in kept
        )
        sources = tuple(link.source for link in self.links_by_kernel)
        return self.formulas.derived(Marcher, tuple(sorted(marched)), equations, given, sources)

    @cached_property
    def marched_equations(self) -> list[int]:
        """All, but for those that only restrict the controls of a problem with a cost."""
        skipped = (
            ("constraints", "bounds") if self.problem.has_cost and self.problem.dynamics else ()
        )
        equations = enumerate(self.form.equations, start=len(self.form.variables))
        return [row for row, equation in equations if equation.source.keyword not in skipped]

    @cached_property
    def marched_rows(self) -> tuple[int, ...] | None:
        """The variables that the equations give from the controls, if time runs one way."""
        form = self.form
        if not form.equations or not all(link.forward for link in form.links):
            return None
        keys = set(parts(self.problem.dynamics))
        functions = [q for q in form.quantities if isinstance(q, AppliedUndef)]
        controls = [
            form.quantities[f] for f in functions if f not in form.highest and f not in keys
        ]
        # A derivative of varying order is a better control than the higher one that it comes from.
        varying = (link for link in form.links if isinstance(link.law, VaryingLaw))
        instead = {form.variables[link.source]: form.variables[link.output] for link in varying}
        controls += [instead.get(top, top) for f, top in form.highest.items() if f not in keys]
        controls += [form.quantities[f] for f in functions if f not in form.highest and f in keys]
        count = len(self.marched_equations)
        held = set(controls[: max(len(form.variables) - count, 0)])
        free = tuple(row for row, symbol in enumerate(form.variables) if symbol not in held)
        return free if len(free) == count else None

    @cached_property
    def is_simulation(self) -> bool:
        """Whether marching alone solves the problem."""
        form = self.form
        determined = len(form.variables) == len(form.equations)
        tied = form.scalars or form.conditions
        return determined and not (tied or self.problem.has_cost or self.marched_rows is None)


_models: WeakKeyDictionary[Problem, Model] = WeakKeyDictionary()


def compiled(problem: Problem) -> Model:
    """The model of a problem. It is kept for as long as the caller keeps the problem."""
    if (model := _models.get(problem)) is None:
        # The model holds a twin, since a reference to the key would keep both alive.
        twin = object.__new__(Problem)
        vars(twin).update(vars(problem))
        model = _models[problem] = Model(twin)
    return model
