"""The cost, the equations and the conditions of an integral form, on one graph."""

from collections.abc import Callable
from typing import Any, NamedTuple

import sympy

from pyfracvar._arrays import Array
from pyfracvar._caches import formula_cache
from pyfracvar._collector import uncollected
from pyfracvar._locks import fork_safe_lock
from pyfracvar.compiler.evaluator import Evaluator
from pyfracvar.compiler.form import IntegralForm
from pyfracvar.compiler.graph import Graph
from pyfracvar.compiler.translation import Translator
from pyfracvar.model.arithmetic import total
from pyfracvar.model.products import Product, Row

VARIABLE, OTHER_ROW = 1, 2  # the bits of the graph's unknowns

Group = tuple[tuple[sympy.Symbol, ...], tuple[sympy.Expr, ...]]  # unknowns, and their constraints

_lock = fork_safe_lock()


class DenseTerm(NamedTuple):
    """The equations in `rows` have matrix · terms beside what their nodes hold."""

    rows: list[int]
    matrix: Array
    terms: list[int]


class Formulas:
    """The graph's unknowns are the rows. `inputs` has the node of each, and `nodes` that of the
    variable or the constraint in it, less the `dense` terms.

    data: takes the `signals` and the constants, and gives what depends on them alone.
    slopes: for the row of each equation, its derivatives by variables that are plain numbers.
    holds: for the row of each equation, the rows that it depends on.
    """

    def __init__(
        self,
        cost: sympy.Expr,
        groups: tuple[Group, Group],
        signals: tuple[sympy.Symbol, ...],
        constants: tuple[sympy.Symbol, ...],
    ) -> None:
        self.graph = graph = Graph()
        items = [item for group in groups for part in group for item in part]
        self.primal = [k == 0 for group in groups for k, part in enumerate(group) for _ in part]
        count = len(groups[0][0])
        self.inputs = [
            graph.input(k, VARIABLE if k < count else OTHER_ROW) for k in range(len(items))
        ]
        self.equations = range(count, count + len(groups[0][1]))
        self.data_nodes: dict[sympy.Expr, int] = {}
        unknowns = {items[k]: node for k, node in enumerate(self.inputs) if self.primal[k]}
        translate = Translator(graph, unknowns, self.data_nodes)
        members: dict[Product, dict[int, int]] = {}
        for row in self.equations:
            terms = sympy.Add.make_args(items[row])
            if len(terms) == 2 and (k := [isinstance(term, Row) for term in terms]).count(True):
                members.setdefault(terms[k[1]].product, {})[row] = terms[k[1]].index
                items[row] = terms[k[0]]
        self.cost, self.nodes = translate(cost), list(map(translate, items))
        self.dense = [
            DenseTerm(list(own), p.matrix[list(own.values())], list(map(translate, p.column)))
            for p, own in members.items()
        ]
        used = sympy.Tuple(*self.data_nodes).free_symbols
        self.signals = tuple(signal for signal in signals if signal in used)
        self.data = Evaluator([*self.signals, *constants], list(self.data_nodes))
        self.holds: dict[int, set[int]] = {}
        self.slopes: dict[int, dict[int, float]] = {}
        for row in self.equations:
            gradient = graph.gradient(self.nodes[row])
            self.holds[row] = set(gradient)
            numbers = ((column, graph.value(slope)) for column, slope in gradient.items())
            self.slopes[row] = {k: number for k, number in numbers if number and k < count}
        for term in self.dense:
            held = set().union(*map(graph.gradient, term.terms))
            for row in term.rows:
                self.holds[row] |= held
        self._derived: dict[object, Any] = {}

    def derived(self, derive: Callable[..., Any], *arguments: Any) -> Any:
        """derive(self, *arguments), kept for all problems that share these formulas."""
        if (key := (derive, arguments)) not in self._derived:
            with _lock, uncollected():  # it adds to the graph
                self._derived[key] = derive(self, *arguments)
        return self._derived[key]


_shared = formula_cache(64)(Formulas)


@uncollected()
def formulas_of(form: IntegralForm) -> Formulas:
    """Problems that differ only in their parameters' values share one compilation."""
    groups = (
        (form.variables, tuple(equation.expression for equation in form.equations)),
        (form.scalars, tuple(condition.expression for condition in form.conditions)),
    )
    cost = total(term.expression for term in form.cost_terms)
    return _shared(cost, groups, tuple(form.signals), tuple(form.constants))
