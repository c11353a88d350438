"""A model with values for its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy

from pyfracvar._caches import cached_property, formula_cache
from pyfracvar._collector import uncollected
from pyfracvar.compiler.form import IntegralForm
from pyfracvar.compiler.integral_form import integral_form
from pyfracvar.compiler.model import Model
from pyfracvar.compiler.poles import Pole
from pyfracvar.model.problem import Problem
from pyfracvar.model.unknown_orders import beside_whole_orders

Values = Mapping[sympy.Symbol, float]


@dataclass(eq=False)
class Instance:
    """`values` has a number for each parameter, which for a Free one is its guess. `form` has all
    that follows from them."""

    model: Model
    values: Values
    form: IntegralForm

    @cached_property
    def problem(self) -> Problem:
        if self.form is self.model.form:
            return self.model.problem
        fixed = {symbol: self.values[symbol] for symbol in self.model.value_map.symbols}
        return Problem._unchecked(self.model.problem, fixed)

    @cached_property
    def poles(self) -> list[Pole]:
        found = {denominator.pole(self.form.constants) for denominator in self.model.denominators}
        return sorted(pole for pole in found if pole is not None)

    def bind(self, values: Values) -> "Instance | None":
        """With other values of some fixed parameters, and without SymPy; None if the model does
        not serve them."""
        if (values := {**self.values, **values}) == self.values:
            return self
        value_map = self.model.value_map
        form = value_map.form_at([values[symbol] for symbol in value_map.symbols])
        return None if form is None else Instance(self.model, values, form)

    def at(self, values: Values) -> "Instance":
        """The same, but compiled anew where that is needed."""
        return self.bind(values) or compiled(self.problem.with_values(values))


@formula_cache(8)
@uncollected()
def _compiled(problem: Problem, _order_of_parameters: tuple[sympy.Symbol, ...]) -> Instance:
    model = Model(problem, integral_form(problem).with_soft_outputs())
    return Instance(model, problem.values, model.form)


def compiled(problem: Problem) -> Instance:
    """A problem at its own values. The latest few are remembered."""
    return _compiled(problem, tuple(problem.parameters))


def movable(problem: Problem, values: Values, known: Instance | None = None) -> Instance:
    """At values of the Free parameters, in a form that also serves those nearby. That of a `known`
    one, which this has given before, is tried first."""
    if found := known and known.bind({**problem.values, **values}):
        return found
    fixed = problem.with_values(values)
    if beside := beside_whole_orders(fixed, problem.free_parameters):
        fixed = fixed.with_values(beside)
    return compiled(fixed)
