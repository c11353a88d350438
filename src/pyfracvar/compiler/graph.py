"""A graph of real operations, its exact derivatives, and the tapes that C++ evaluates.

A node is a number, and equal operations share one. Derivatives go forward and are sparse, so their
work follows the nonzeros of the result, and a branch that is not taken never touches one that is.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from pyfracvar._core import formulas
from pyfracvar._core.formulas import OPERATIONS, Tape
from pyfracvar._core.machine import check_deadline

_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_CODES["beyond"] = _CODES["less"]  # a test that picks among equal forms, and so is no switch
_SWITCHES = frozenset({"abs", "sign", "less", "less_equal", "equal"})
_LARGEST_PRODUCT = 32  # a higher power is quicker by the library's pow than by multiplying


class Outside(Protocol):
    """A function that the tape has no operation for."""

    def __call__(self, *values: Any) -> Any: ...

    def slope(self, operands: Sequence[int], index: int) -> int:
        """The node of its derivative by one operand."""


class Lookup(NamedTuple):
    """A spline, differentiated so many times by each of its two operands. With one argument, the
    second operand is idle."""

    spline: "formulas.Spline"
    counts: tuple[int, int]


class Graph:
    """Derivatives are taken by the `unknown` inputs, which are numbered by the caller."""

    def __init__(self) -> None:
        self._nodes: list[tuple[Any, tuple[int, ...]]] = []
        self._numbers: dict[tuple[Any, tuple[int, ...]], int] = {}
        self._values: dict[int, float] = {}
        self._powers: dict[int, tuple[int, float]] = {}
        self._gradients: dict[int, dict[int, int]] = {}
        self.support: list[int] = []  # for each node, the bits of the unknowns that it depends on
        self.has_switch = False  # whether some formula has a kink in an unknown
        self.has_outside = self.has_scale = False
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def _node(self, kind: Any, *operands: int) -> int:
        key = kind, operands
        if (node := self._numbers.get(key)) is None:
            node = self._numbers[key] = len(self._nodes)
            self._nodes.append(key)
            support = 0
            for operand in operands:
                support |= self.support[operand]
            self.support.append(support)
        return node

    def constant(self, value: float) -> int:
        node = self._node(("constant", value + 0.0))
        self._values[node] = value
        return node

    def input(self, unknown: int | None = None, bit: int = 1) -> int:
        """A new input: an unknown with that number and a `bit` for its kind, or a datum."""
        node = self._node(("input", len(self._nodes)))
        if unknown is not None:
            self.support[node], self._gradients[node] = bit, {unknown: self.one}
        return node

    def value(self, node: int) -> float | None:
        """The number that a constant node stands for."""
        return self._values.get(node)

    def apply(self, operation: str | Lookup | Outside, *operands: int) -> int:
        """One of the tape's `OPERATIONS`, unsimplified; a table; or a function from outside."""
        node = self._node(operation, *operands)
        self.has_switch |= operation in _SWITCHES and self.support[node] != 0
        self.has_outside |= not isinstance(operation, str | Lookup)
        return node

    def add(self, a: int, b: int) -> int:
        if a == self.zero or b == self.zero:
            return b if a == self.zero else a
        if a in self._values and b in self._values:
            return self.constant(self._values[a] + self._values[b])
        return self._node("add", a, b) if a < b else self._node("add", b, a)

    def subtract(self, a: int, b: int) -> int:
        return self.add(a, self.negate(b))

    def negate(self, a: int) -> int:
        if a in self._values:
            return self.constant(-self._values[a])
        kind, operands = self._nodes[a]
        return operands[0] if kind == "neg" else self._node("neg", a)

    def multiply(self, a: int, b: int) -> int:
        if b in self._values:
            a, b = b, a
        if (factor := self._values.get(a)) is not None:
            if b in self._values:
                return self.constant(factor * self._values[b])
            if factor in (0, 1, -1):
                return self.zero if factor == 0 else b if factor == 1 else self.negate(b)
        return self._node("mul", a, b) if a < b else self._node("mul", b, a)

    def select(self, test: int, then: int, otherwise: int) -> int:
        if test in self._values or then == otherwise:
            return then if self._values.get(test) else otherwise
        return self._node("select", test, then, otherwise)

    def larger(self, a: int, b: int) -> int:
        """For a number that the result does not depend on, such as a common scale."""
        return self.scale(self.select(self._node("beyond", a, b), b, a)) if a != b else a

    def scale(self, node: int) -> int:
        """The same value, with no derivatives."""
        self._gradients[node := self._node("select", self.one, node, self.zero)] = {}
        self.has_scale = True
        return node

    def total(self, terms: Iterable[int]) -> int:
        """Summed in pairs, so that a long sum's derivatives take n log n steps and not n²."""
        level = list(terms) or [self.zero]
        while len(level) > 1:
            level = [*map(self.add, level[::2], level[1::2]), *level[len(level) & ~1 :]]
        return level[0]

    def combination(self, factors: Iterable[float], terms: Iterable[int]) -> int:
        pairs = zip(factors, terms, strict=True)
        return self.total(self.multiply(self.constant(f), term) for f, term in pairs if f)

    def substituted(self, node: int, known: dict[int, int]) -> int:
        """The node with others put in for those in `known`, which gains all that is visited."""
        if not self.support[node] or node in known:
            return known.get(node, node)
        kind, operands = self._nodes[node]
        operands = self._powers[node][:1] if node in self._powers else operands
        if (new := tuple([self.substituted(operand, known) for operand in operands])) == operands:
            found = node
        elif node in self._powers:
            found = self._raised(new[0], self._powers[node][1])
        elif kind in ("add", "mul", "neg"):
            found = getattr(self, {"mul": "multiply", "neg": "negate"}.get(kind, kind))(*new)
        else:
            found = self.apply(kind, *new)
        known[node] = found
        return found

    def switches(self, outputs: Sequence[int]) -> list[int]:
        """The nodes that depend on unknowns, and at whose zeros the outputs may kink or jump."""
        found = [self._nodes[n] for n in sorted(self._needed(outputs)) if self.support[n]]
        return [
            operands[0] if len(operands) == 1 else self.subtract(*operands)
            for kind, operands in found
            if kind in _SWITCHES
        ]

    def known_tests(self) -> list[int]:
        """The nodes that choose a branch, and hold no unknown."""
        tests = (operands[0] for kind, operands in self._nodes if kind == "select")
        return [test for test in dict.fromkeys(tests) if not self.support[test]]

    def copied(self, node: int, other: "Graph", of_input: Callable[[int], int]) -> int:
        """The same operations on another graph."""
        kind, operands = self._nodes[node]
        if operands:
            return other.apply(kind, *(self.copied(k, other, of_input) for k in operands))
        return other.constant(self._values[node]) if node in self._values else of_input(node)

    def power(self, base: int, exponent: int) -> int:
        value = self._values.get(exponent)
        if value is None or not (2 * value).is_integer() or abs(value) > _LARGEST_PRODUCT:
            return self._node("pow", base, exponent)
        return self._raised(base, value)

    def _raised(self, base: int, exponent: float) -> int:
        if exponent in (0, 1):
            return base if exponent else self.one
        if exponent < 0:
            node = self._node("div", self.one, self._raised(base, -exponent))
        elif exponent == 0.5:
            node = self._node("sqrt", base)
        else:
            part = max(exponent // 2, 1.0)
            node = self.multiply(self._raised(base, part), self._raised(base, exponent - part))
        # The power rule stays finite at 0 where the rule for these products would not.
        self._powers.setdefault(node, (base, exponent))
        return node

    def gradient(self, node: int) -> dict[int, int]:
        """The nodes of the derivatives that are not 0, by the number of the unknown."""
        check_deadline()
        known, waiting = self._gradients, [node]
        while waiting:
            if (top := waiting[-1]) in known or not self.support[top]:
                known.setdefault(waiting.pop(), {})
                continue
            operands = self._powers[top][:1] if top in self._powers else self._nodes[top][1]
            if missing := [operand for operand in operands if operand not in known]:
                waiting += missing
            else:
                known[top] = self._chain_rule(top, operands, known)
        return known[node]

    def tangents(self, outputs: Sequence[int], seeds: dict[int, int]) -> list[int]:
        """The rates of the outputs, where some inputs have the rates in `seeds`."""
        known: dict[int, dict[int, int]] = {}
        for node in sorted(self._needed(outputs)):
            operands = self._powers[node][:1] if node in self._powers else self._nodes[node][1]
            known[node] = (
                {0: seeds[node]} if node in seeds else self._chain_rule(node, operands, known)
            )
        return [known[node].get(0, self.zero) for node in outputs]

    def _chain_rule(
        self, node: int, operands: tuple[int, ...], known: dict[int, dict[int, int]]
    ) -> dict[int, int]:
        inner, zero = [known[operand] for operand in operands], self.zero
        kind, found = self._nodes[node][0], dict[int, int]()
        if kind == "add" and inner[0].keys().isdisjoint(inner[1]):
            return inner[0] | inner[1]
        if kind == "select":
            for k in sorted(inner[1].keys() | inner[2].keys()):
                found[k] = self.select(operands[0], inner[1].get(k, zero), inner[2].get(k, zero))
        else:
            for index, partials in enumerate(inner):
                slope = self._slope(node, index) if partials else zero
                for k, partial in partials.items():
                    term = partial if slope == self.one else self.multiply(slope, partial)
                    found[k] = self.add(found[k], term) if k in found else term
        return {k: partial for k, partial in found.items() if partial != zero}

    def _slope(self, node: int, index: int) -> int:
        """The derivative of a node by one of its operands."""
        if node in self._powers:
            base, exponent = self._powers[node]
            return self.multiply(self.constant(exponent), self._raised(base, exponent - 1))
        kind, operands = self._nodes[node]
        if isinstance(kind, Lookup):
            counts = kind.counts[0] + 1 - index, kind.counts[1] + index
            return self._node(Lookup(kind.spline, counts), *operands)
        if not isinstance(kind, str):
            return kind.slope(operands, index)
        a, b, times = operands[0], operands[-1], self.multiply
        match kind:
            case "add":
                return self.one
            case "mul":
                return operands[1 - index]
            case "pow" if index == 0:
                return times(b, self.power(a, self.subtract(b, self.one)))
            case "pow":
                return self.select(node, times(node, self.apply("log", a)), self.zero)
            case "atan2":
                square = self.add(self._raised(a, 2), self._raised(b, 2))
                return times(self.negate(a) if index else b, self._raised(square, -1))
            case "sign" | "less" | "less_equal" | "equal" | "beyond":
                return self.zero
        return self._unary_slope(kind, a, node)

    def _unary_slope(self, kind: str, x: int, value: int) -> int:
        one, apply, raised = self.one, self.apply, self._raised
        rules: dict[str, Callable[[], int]] = {
            "neg": lambda: self.constant(-1.0),
            "abs": lambda: apply("sign", x),
            "exp": lambda: value,
            "log": lambda: raised(x, -1),
            "sin": lambda: apply("cos", x),
            "cos": lambda: self.negate(apply("sin", x)),
            "tan": lambda: self.add(one, raised(value, 2)),
            "asin": lambda: raised(self.subtract(one, raised(x, 2)), -0.5),
            "acos": lambda: self.negate(rules["asin"]()),
            "atan": lambda: raised(self.add(one, raised(x, 2)), -1),
            "sinh": lambda: apply("cosh", x),
            "cosh": lambda: apply("sinh", x),
            "tanh": lambda: self.subtract(one, raised(value, 2)),
            "erf": lambda: self.multiply(
                self.constant(2 / math.sqrt(math.pi)), apply("exp", self.negate(raised(x, 2)))
            ),
            "erfc": lambda: self.negate(rules["erf"]()),
        }
        return rules[kind]()

    def _needed(self, outputs: Sequence[int]) -> set[int]:
        needed, waiting = set(), list(outputs)
        while waiting:
            if (node := waiting.pop()) not in needed:
                needed.add(node)
                waiting += self._nodes[node][1]
        return needed

    def tape(self, inputs: Sequence[int], outputs: Sequence[int]) -> Tape:
        """The operations that lead from `inputs` to `outputs`, and no others."""
        numbers = {node: k for k, node in enumerate(inputs)}
        needed = self._needed(outputs) - numbers.keys()
        constants = sorted(needed & self._values.keys())
        computed = sorted(needed - self._values.keys())
        numbers |= {node: k for k, node in enumerate(constants + computed, start=len(inputs))}
        steps: list[tuple[int, list[int], int]] = []
        functions: list[Outside] = []
        lookups: list[Lookup] = []
        for kind, operands in map(self._nodes.__getitem__, computed):
            place = 0
            if isinstance(kind, Lookup):
                lookups.append(kind)
                kind, place = "spline", len(lookups) - 1
            elif not isinstance(kind, str):
                functions.append(kind)
                kind, place = "call", len(functions) - 1
            steps.append((_CODES[kind], [numbers[operand] for operand in operands], place))
        values = [self._values[node] for node in constants]
        results = [numbers[node] for node in outputs]
        tables = {"lookups": lookups} if lookups else {}
        return Tape(len(inputs), values, steps, results, functions, **tables)
