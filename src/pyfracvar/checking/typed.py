"""A problem's formulas on a graph, with an input for each curve that they read."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from pyfracvar._arrays import Array, distinct
from pyfracvar._printer import exponent_of
from pyfracvar.compiler.graph import Graph
from pyfracvar.compiler.translation import Translator
from pyfracvar.model.problem import Problem
from pyfracvar.model.products import Row
from pyfracvar.model.recalled import Recalled
from pyfracvar.model.sampled import Sampled, Samples
from pyfracvar.model.symbols import At, FractionalOperator, final_time, is_quantity

_SWITCHES = sympy.Heaviside, sympy.Abs, sympy.sign
_GRID = np.linspace(0, 1, 1025)
_NEAR = 4.0 ** -np.arange(2, 22)  # distances from a zero, at which a narrow feature is looked for
_MOST_GRADED = 300  # zeros; those of a faster wave are only cut at


def finite(values: Array) -> Array:
    """With 0 where a formula has no value, so that there is nothing to compare."""
    values[~np.isfinite(values)] = 0.0
    return values


class Typed:
    """`leaves` has the input of each function, operator, delay, point value and row of a product.

    Time comes with its nearer end and the distance from that, so that a power such as (b − t)^½
    keeps its digits. The inputs of the parameters follow, and then that of the final time.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.graph = problem, Graph()
        self.time, self.end, self.offset = (self.graph.input() for _ in range(3))
        self.constants = {s: self.graph.input() for s in (*problem.parameters, final_time)}
        self.leaves: dict[Any, int] = {}
        self.listed: list[Any] = []
        self.zeros: dict[int, Samples | None] = {}  # a formula may change where one of these is 0,
        self.shapes: dict[int, None] = {}  # or has a time of its table; and these show how quickly
        self._readers: dict[int, _Reader] = {}

    def __call__(self, formula: sympy.Basic, time: int | None = None) -> int:
        """Its node, with another node for time if that is given."""
        if (time := self.time if time is None else time) not in self._readers:
            self._readers[time] = _Reader(self, time)
        return self._readers[time](formula)

    def leaf(self, part: Any) -> int:
        problem, graph = self.problem, self.graph
        if isinstance(part, FractionalOperator) and part.is_plain:
            order = round(problem.value(part.order), 12)
            if order.is_integer():
                return self(part.sign ** int(order) * part.function.diff(problem.time, int(order)))
        if part not in self.leaves:
            self.leaves[part] = graph.input(len(self.leaves))
            self.listed.append(part)
        if not (isinstance(part, At) and part.is_delay):
            return self.leaves[part]
        then, start = self(part.time), self(problem.interval[0])
        past = self(problem.before(part.quantity), then)
        return graph.select(graph.apply("less", then, start), past, self.leaves[part])

    def function(self, nodes: list[int]) -> Callable[[Array, list[float]], Array]:
        """From times and the constants to a row for each of these nodes, which read no curve."""
        tape = self.graph.tape([self.time, self.end, self.offset, *self.constants.values()], nodes)

        def rows(times: Array, constants: list[float]) -> Array:
            out, flat = np.empty((len(nodes), times.size)), np.ascontiguousarray(times.ravel())
            if out.size:
                tape.integrate([flat, flat, 0.0, *constants], 0.0, out)
            return out.reshape(len(nodes), *times.shape)

        return rows


class _Reader(Translator):
    def __init__(self, typed: Typed, time: int) -> None:
        super().__init__(typed.graph, typed.constants | {typed.problem.time: time}, {})
        self._typed, self._time = typed, typed.problem.time
        self._read: dict[sympy.Basic, int] = {}

    def holds_unknown(self, part: sympy.Basic) -> bool:
        return is_quantity(part) or isinstance(part, Row) or super().holds_unknown(part)

    def __call__(self, part: sympy.Basic) -> int:
        if not part.args:
            return super().__call__(part)
        if (node := self._read.get(part)) is None:
            node = self._read[part] = self._translated(part)
        return node

    def _translated(self, part: Any) -> int:
        typed, graph = self._typed, self.graph
        if is_quantity(part) or isinstance(part, Row):
            return typed.leaf(part)
        if isinstance(part, Sampled):
            table, count, time = part.args
            typed.zeros[self(time)] = table
            return graph.apply(partial(table.interpolate, int(count)), self(time))  # type: ignore[arg-type]
        is_root = part.is_Pow and not (part.exp.is_Integer and part.exp.p > 0)
        if is_root and self.nodes[self._time] == typed.time and self._is_line(part.base):
            slope = self(sympy.Add(*(f / self._time for f in part.base.args if f.has(self._time))))
            base = graph.add(typed(part.base, typed.end), graph.multiply(slope, typed.offset))
            node = graph.power(base, self(part.exp))
        else:
            node = super().__call__(part)
        if self.nodes[self._time] != typed.end and not part.is_Add:
            self._mark(part, node, is_root)
        return node

    def _is_line(self, base: sympy.Expr) -> bool:
        varying = [term for term in base.args if term.has(self._time)] if base.is_Add else []
        factors = [f for term in varying for f in sympy.Mul.make_args(term) if f.has(self._time)]
        return bool(factors) and set(factors) == {self._time} and not base.has(AppliedUndef)

    def _mark(self, part: Any, node: int, is_root: bool) -> None:
        graph, found = self.graph, []
        if isinstance(part, sympy.Rel | sympy.Max | sympy.Min):
            found = [graph.subtract(self(part.args[0]), self(other)) for other in part.args[1:]]
        elif isinstance(part, _SWITCHES):
            found = [self(part.args[0])]
        elif not isinstance(part, sympy.sin | sympy.cos | sympy.Piecewise | Recalled):
            is_shape = is_root or part.is_Function or exponent_of(part)
            is_shape = is_shape and isinstance(part, sympy.Expr) and not graph.support[node]
            if is_shape and part.has(self._time):
                self._typed.shapes[node] = None
                found = [self(f) for f in part.atoms(sympy.Add) if f.has(self._time)]
                found.append(self(self._time))
        for zero in (zero for zero in found if not graph.support[zero]):
            self._typed.zeros.setdefault(zero, None)


class Features:
    """The times at which formulas switch, data have samples, or a narrow peak or layer lies."""

    def __init__(self, typed: Typed) -> None:
        self._tables = list(typed.zeros.values())
        self._zeros, self._shapes = map(typed.function, (list(typed.zeros), list(typed.shapes)))
        self._has_shapes = bool(typed.shapes)

    def times(self, a: float, b: float, constants: list[float]) -> Array:
        if not self._tables:
            return np.zeros(0)
        rows = self._zeros(grid := a + (b - a) * _GRID, constants)
        found = []
        for row, table in zip(rows, self._tables, strict=True):
            if table is not None:
                way = 1 if row[-1] > row[0] else -1
                found.append(np.interp(table.times, row[::way], grid[::way]))
        zeros = self._roots(grid, rows, constants)
        if zeros.size and len(rows) > 1:  # two of one formula may lie closely around another's
            grid = distinct(grid, zeros)
            zeros = self._roots(grid, self._zeros(grid, constants), constants)
        if self._has_shapes and 0 < zeros.size <= _MOST_GRADED:
            near = (zeros[:, None, None] + (b - a) * np.array([_NEAR, -_NEAR])).clip(a, b)
            values = finite(self._shapes(near, constants))
            sizes = np.abs(values).max(axis=3, keepdims=True)
            changes = (np.abs(np.diff(values)) > 0.1 * sizes).any(axis=0)
            changes &= changes[..., 1:].any(axis=-1, keepdims=True)  # a wide one needs no cut
            found += [near[..., :-1][changes], near[..., 1:][changes]]
        return np.concatenate([zeros, *found])

    def _roots(self, grid: Array, rows: Array, constants: list[float]) -> Array:
        """By the secant method, whose first step is exact for a line."""
        rows[[table is not None for table in self._tables]] = 1.0
        which, step = np.nonzero((rows[:, :-1] * rows[:, 1:] <= 0) & (rows[:, :-1] != rows[:, 1:]))
        old, new = ((grid[k], rows[which, k]) for k in (step, step + 1))
        for _ in range(8):
            move = finite(new[1] * (new[0] - old[0]) / (new[1] - old[1]))
            if np.abs(move).max(initial=0.0) < 1e-15 * (grid[-1] - grid[0]):
                break
            time = (new[0] - move).clip(grid[step], grid[step + 1])
            old, new = new, (time, self._zeros(time, constants)[which, np.arange(step.size)])
        return distinct(new[0])
