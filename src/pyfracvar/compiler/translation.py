"""From SymPy's expressions to the nodes of a graph."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy
from mpmath.libmp import NoConvergence

from pyfracvar._caches import cached_property
from pyfracvar._printer import as_double, exponent_of, real_or_nan, switched_on
from pyfracvar.compiler.graph import Graph, Lookup
from pyfracvar.compiler.overflow import Scaled, exact_base
from pyfracvar.errors import ProblemError
from pyfracvar.model.numeric import numeric
from pyfracvar.model.products import Product, Row
from pyfracvar.model.tables import Tabulated

_DIRECT = {
    getattr(sympy, name): name.lower()
    for name in (
        *("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        *("sinh", "cosh", "tanh", "erf", "erfc", "Abs", "sign"),
    )
}
_RECIPROCAL = {
    sympy.cot: "tan",
    sympy.sec: "cos",
    sympy.csc: "sin",
    sympy.coth: "tanh",
    sympy.sech: "cosh",
    sympy.csch: "sinh",
}


def _number(part: sympy.Expr) -> float:
    try:
        return float(real_or_nan(complex(part.evalf(20))))
    except (TypeError, ValueError, NoConvergence):  # SymPy has no value for it, and SciPy may
        return float(real_or_nan(numeric([], [part])()[0]))


class Translator:
    """`nodes` has the node of each unknown symbol. Each largest part that holds none becomes an
    input of its own, which is entered in `data`: it is then computed once for a mesh."""

    def __init__(
        self, graph: Graph, nodes: Mapping[sympy.Symbol, int], data: dict[sympy.Expr, int]
    ) -> None:
        self.graph, self.nodes, self.data = graph, nodes, data
        self._done: dict[sympy.Basic, int] = {}
        self._held: dict[sympy.Basic, bool] = {}
        self._growing: dict[sympy.Basic, bool] = {}

    def holds_unknown(self, part: sympy.Basic) -> bool:
        if part.is_Number:  # a float is slow to look up
            return False
        if (found := self._held.get(part)) is None:
            inner = part.column.args if isinstance(part, Product) else part.args
            found = self._held[part] = part in self.nodes or any(map(self.holds_unknown, inner))
        return found

    def __call__(self, part: sympy.Basic) -> int:
        if part.is_Symbol and part in self.nodes:
            return self.nodes[part]
        if part.is_Number:
            return self.graph.constant(as_double(part))
        if (node := self._done.get(part)) is None:
            known = isinstance(part, sympy.Expr) and not self.holds_unknown(part)
            node = self._done[part] = self._datum(part) if known else self._operation(part)
        return node

    def _datum(self, part: sympy.Expr) -> int:
        if not part.free_symbols:
            return self.graph.constant(_number(part))
        if part not in self.data:
            self.data[part] = self.graph.input()
        return self.data[part]

    def _operation(self, part: sympy.Basic) -> int:
        graph, kind = self.graph, type(part)
        if (scaled := Scaled(graph, self, self.holds_unknown, self._growing)).may_overflow(part):
            return scaled.value(part)
        if joined := exponent_of(part):
            return graph.multiply(graph.apply("exp", self(joined[0])), self(joined[1]))
        if (pieces := switched_on(part)) is not None:
            return self(pieces)
        if part.is_Add or part.is_Mul:
            known: list[sympy.Basic] = []
            others: list[sympy.Basic] = []
            for term in part.args:
                (others if self.holds_unknown(term) else known).append(term)
            terms = [self(part.func._from_args(known))] if known else []
            terms += map(self, others)
            return graph.total(terms) if part.is_Add else reduce(graph.multiply, terms)
        if isinstance(part, Row):
            terms = list(map(self, part.product.column))
            return graph.combination(part.product.matrix[part.index].tolist(), terms)
        if isinstance(part, Tabulated):
            lookup = Lookup(part.knots.spline, (part.counts[0], sum(part.counts[1:])))
            return graph.apply(lookup, *[*map(self, part.arguments), graph.zero][:2])
        if part.is_Pow:
            return graph.power(self(exact_base(part)), self(part.exp))
        if kind in _DIRECT:
            return graph.apply(_DIRECT[kind], *map(self, part.args))
        if kind in _RECIPROCAL:
            inverse = graph.apply(_RECIPROCAL[kind], self(part.args[0]))
            return graph.power(inverse, graph.constant(-1.0))
        if kind is sympy.DiracDelta:  # from a kink; a formula that jumps was refused earlier
            return graph.zero
        if (node := self._branches(part)) is not None:
            return node
        if not isinstance(part, sympy.Expr):
            return self._test(part)
        function = _Function(self, part)
        return graph.apply(function, *map(self, function.arguments))

    def _branches(self, part: sympy.Basic) -> int | None:
        graph = self.graph

        def by_order(a: int, b: int, below: int, tie: int, above: int) -> int:
            rest = graph.select(graph.apply("less", b, a), above, tie)
            return graph.select(graph.apply("less", a, b), below, rest)

        def extreme(a: int, b: int) -> int:
            mean = graph.multiply(graph.constant(0.5), graph.add(a, b))  # NaN if either is
            low, high = (b, a) if isinstance(part, sympy.Max) else (a, b)
            return by_order(a, b, low, mean, high)

        if isinstance(part, sympy.Max | sympy.Min):
            return reduce(extreme, map(self, part.args))
        if isinstance(part, sympy.Heaviside):
            argument, middle = map(self, part.args)
            return by_order(
                argument, graph.zero, graph.zero, graph.add(middle, argument), graph.one
            )
        if isinstance(part, sympy.Piecewise):
            node = graph.constant(math.nan)
            for formula, test in reversed(part.args):
                node = graph.select(self(test), self(formula), node)
            return node
        return None

    def _test(self, part: sympy.Basic) -> int:
        graph = self.graph
        if not part.args:
            return graph.one if part else graph.zero
        if isinstance(part, sympy.Eq | sympy.Ne):
            equal = graph.apply("equal", *map(self, part.args))
            return equal if isinstance(part, sympy.Eq) else graph.subtract(graph.one, equal)
        if isinstance(part, sympy.Rel):
            operation = "less" if isinstance(part, sympy.Lt | sympy.Gt) else "less_equal"
            return graph.apply(operation, self(part.lts), self(part.gts))
        if isinstance(part, sympy.And | sympy.Or):
            tests = map(self, part.args)
            return (
                reduce(graph.multiply, tests) if isinstance(part, sympy.And) else graph.total(tests)
            )
        if isinstance(part, sympy.Not):
            return graph.select(self(part.args[0]), graph.zero, graph.one)
        if not hasattr(part, "to_nnf") or (simpler := part.to_nnf(simplify=False)) == part:
            raise ProblemError(f"the condition {part} has no numerical form; write it with < and &")
        return self(simpler)


class _Function:
    """A special function. SciPy or mpmath gives its values, and SymPy its derivatives."""

    def __init__(self, owner: Translator, call: sympy.Expr) -> None:
        self._graph, self._data = owner.graph, owner.data
        self._names: dict[sympy.Expr, sympy.Symbol] = {}
        self._template = call.func(*map(self._named, call.args))
        self.arguments = list(self._names)

    @cached_property
    def _values(self) -> Callable[..., list[Any]]:
        return numeric(list(self._names.values()), [self._template])

    def _named(self, part: sympy.Basic) -> sympy.Basic:
        if isinstance(part, sympy.Tuple):
            return sympy.Tuple(*map(self._named, part))
        if not part.free_symbols:
            return part
        return self._names.setdefault(part, sympy.Dummy(real=True))

    def __call__(self, *values: Any) -> Any:
        return np.broadcast_to(real_or_nan(self._values(*values)[0]), values[0].shape)

    def slope(self, operands: Sequence[int], index: int) -> int:
        symbols = list(self._names.values())
        derivative = self._template.diff(symbols[index])
        if derivative.has(sympy.Derivative, sympy.Subs):
            raise ProblemError(
                f"{type(self._template).__name__} jumps or has no derivative as a function of "
                "the unknowns or parameters in it; replace it by a smooth one such as tanh"
            )
        translate = Translator(self._graph, dict(zip(symbols, operands, strict=True)), self._data)
        return translate(derivative)
