"""Formulas that are finite although an exponential in them is not, as log(1 + eˣ) is.

Each part is carried as m · eˢ. The scale s is 0 until an exponent passes `_PLAIN`, so ordinary
values are computed as written. The value does not depend on s, so its derivatives hold s fixed.
"""

import math
from collections.abc import Callable
from functools import reduce

import sympy

from pyfracvar._printer import exponent_of
from pyfracvar.compiler.graph import Graph

_PLAIN = 40.0  # beyond it, cosh and sinh are half an exponential to the last digit
_GROWING = sympy.exp, sympy.cosh, sympy.sinh

Varies = Callable[[sympy.Basic], bool]


def _has_plain_base(part: sympy.Basic) -> bool:
    """As 10ˣ has."""
    return bool(part.is_Pow and part.base.is_Number and part.base > 0)


def exact_base(power: sympy.Pow) -> sympy.Expr:
    """A root or a pole of eᵃ − 1 needs its digits near 0, which (eᵃ + 1) tanh(a/2) keeps."""
    if power.exp.is_Integer and power.exp.p > 0:
        return power.base
    constant, rest = power.base.as_coeff_Add()
    factor, growth = rest.as_coeff_Mul()
    if not isinstance(growth, sympy.exp) or float(constant + factor):
        return power.base
    return (rest + factor) * sympy.tanh(growth.exp / 2)


class Scaled:
    """`plain` gives the node of a part as it is written, and `known` keeps which parts grow."""

    def __init__(
        self,
        graph: Graph,
        plain: Callable[[sympy.Basic], int],
        varies: Varies,
        known: dict[sympy.Basic, bool],
    ) -> None:
        self.graph, self._plain, self._varies, self._known = graph, plain, varies, known

    def _grows(self, part: sympy.Basic) -> bool:
        if not part.args:
            return False
        if (found := self._known.get(part)) is None:
            if part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Number):
                found = any(map(self._grows, part.args))
            else:
                found = (isinstance(part, _GROWING) or _has_plain_base(part)) and self._varies(part)
            self._known[part] = found
        return found

    def may_overflow(self, part: sympy.Basic) -> bool:
        """Whether a logarithm, a root or another factor takes back what an exponential gains."""
        if type(part) is sympy.log:
            return self._grows(part.args[0])
        if not ((part.is_Mul or part.is_Pow) and self._grows(part)):
            return False
        first, *others = filter(self._grows, sympy.Mul.make_args(part))
        return bool(others or (first.is_Pow and first.exp.is_Number and first.exp < 1))

    def value(self, part: sympy.Basic) -> int:
        if isinstance(part, sympy.log):
            mantissa, scale = self._split(part.args[0])
            return self.graph.add(self.graph.apply("log", mantissa), scale)
        return self._at_scale(*self._split(part), self.graph.zero)

    def _at_scale(self, mantissa: int, scale: int, wanted: int) -> int:
        graph = self.graph
        if scale == wanted:
            return mantissa
        return graph.multiply(mantissa, graph.apply("exp", graph.subtract(scale, wanted)))

    def _split(self, part: sympy.Basic) -> tuple[int, int]:
        graph = self.graph
        if not self._grows(part):
            return self._plain(part), graph.zero
        if joined := exponent_of(part):
            factors = [self._growing("exp", joined[0]), self._split(joined[1])]
        elif part.is_Add or part.is_Mul:
            known = [term for term in part.args if not self._varies(term)]
            terms = [part.func._from_args(known)] if known else []
            factors = [self._split(term) for term in (*terms, *filter(self._varies, part.args))]
        elif _has_plain_base(part):
            return self._growing("exp", math.log(part.base) * part.exp)
        elif part.is_Pow:
            (mantissa, scale), power = self._split(exact_base(part)), self._plain(part.exp)
            return graph.power(mantissa, power), graph.multiply(power, scale)
        else:
            return self._growing(type(part).__name__, part.args[0])
        mantissas, scales = zip(*factors, strict=True)
        if part.is_Mul:
            return reduce(graph.multiply, mantissas), graph.total(scales)
        top = reduce(graph.larger, scales)
        return graph.total(self._at_scale(*term, top) for term in factors), top

    def _growing(self, name: str, argument: sympy.Basic) -> tuple[int, int]:
        graph, exponent = self.graph, self._plain(argument)

        def excess(side: int) -> int:  # finite, so that an infinite exponent stays infinite
            short = graph.negate(graph.larger(graph.negate(side), graph.constant(-1e300)))
            return graph.larger(graph.subtract(short, graph.constant(_PLAIN)), graph.zero)

        above, below = excess(exponent), excess(graph.negate(exponent))
        beyond = graph.subtract(above, below)
        scale = beyond if name == "exp" else graph.add(above, below)
        return graph.apply(name, graph.subtract(exponent, beyond)), scale
