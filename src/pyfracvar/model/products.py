"""Products of a dense matrix and a column of formulas, which stay whole.

Written out, one with m rows has m² terms, and SymPy would take longer to walk them than the solver
takes to solve. A `Row` is a leaf to SymPy; `parts` looks inside, and `expanded` writes it out.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from pyfracvar._arrays import Array
from pyfracvar.model.arithmetic import times, total
from pyfracvar.model.held import HeldArrays

LONG_SUM = 16  # terms; a shorter sum is quicker written out
_DENSE = 0.05  # the least share of entries that are not 0, for which skipping zeros does not pay


def is_dense(nonzeros: int, rows: int, columns: int) -> bool:
    return nonzeros >= rows * max(LONG_SUM, _DENSE * columns)


def combination(factors: Iterable[float], terms: Iterable[sympy.Expr]) -> sympy.Expr:
    pairs = zip(factors, terms, strict=True)
    return total(times(_plain(factor), term) for factor, term in pairs if factor)


@lru_cache(maxsize=64)
def _plain(factor: float) -> sympy.Number:
    return sympy.Integer(int(factor)) if factor in (1, -1) else sympy.Float(factor)


class Product(HeldArrays):
    """matrix · column. Two with the same numbers and formulas are equal."""

    column: sympy.Tuple
    _symbols: set[sympy.Symbol] | None

    def __new__(cls, matrix: Array, column: Iterable[sympy.Expr]) -> "Product":
        product = cls._holding(np.ascontiguousarray(matrix))
        product.column, product._symbols = sympy.Tuple(*column, sympify=False), None
        return product

    def __getnewargs__(self) -> tuple[Array, sympy.Tuple]:
        return self.matrix, self.column

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.digest, self.column

    @property
    def matrix(self) -> Array:
        return self.arrays[0]

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        if self._symbols is None:
            self._symbols = {part for part in parts(self.column) if part.is_Symbol}
        return set(self._symbols)

    def rows(self) -> list["Row"]:
        return [Row(self, sympy.Integer(k)) for k in range(len(self.matrix))]

    def _sympystr(self, printer: Any) -> str:
        first, last = printer._print(self.column[0]), printer._print(self.column[-1])
        shape = "×".join(map(str, self.matrix.shape))
        return f"<{shape} matrix {self.digest[:8]}>*[{first}, ..., {last}]"

    _sympyrepr = _sympystr


class Row(sympy.Expr):
    """Row(product, k): one element of a product."""

    is_commutative = True
    is_number = False

    @property
    def product(self) -> Product:
        return self.args[0]

    @property
    def index(self) -> int:
        return int(self.args[1])

    def doit(self, **hints: Any) -> sympy.Expr:
        factors = self.product.matrix[self.index].tolist()
        return combination(factors, map(expanded, self.product.column))

    def _eval_derivative(self, symbol: sympy.Basic) -> sympy.Expr:
        return self.doit().diff(symbol)

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Expr:
        return self.doit()._subs(old, new)

    def _sympystr(self, printer: Any) -> str:
        return f"({printer._print(self.product)})[{self.index}]"

    def _latex(self, printer: Any) -> str:
        ends = (printer._print(self.product.column[k]) for k in (0, -1))
        return rf"A_{{{self.index}}} \left[" + r", \dots, ".join(ends) + r"\right]"


def parts(expressions: Iterable[sympy.Basic]) -> list[sympy.Basic]:
    """Every part of the expressions, once however often it stands in them. Floats are slow to
    compare, and are left out."""
    found: dict[sympy.Basic, None] = {}
    waiting = list(expressions)
    while waiting:
        if not (part := waiting.pop()).is_Float and part not in found:
            found[part] = None
            waiting += part.column.args if type(part) is Product else part.args
    return list(found)


def expanded(expression: Any) -> Any:
    """With its rows of products written out."""
    rows = [part for part in parts([expression]) if isinstance(part, Row)]
    return expression.xreplace({row: row.doit() for row in rows}) if rows else expression
