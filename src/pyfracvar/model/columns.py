"""Columns of formulas, and the matrices of numbers that multiply them."""

import math
import operator
import sys
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from pyfracvar.errors import ProblemError
from pyfracvar.model.arithmetic import difference, power, times, total
from pyfracvar.model.products import LONG_SUM, Product, combination, is_dense

_ELEMENTARY = sympy.exp, sympy.log, sympy.sin, sympy.cos, sympy.tanh, sympy.atan


def shape_words(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def elements(value: Any) -> list[Any] | None:
    """The elements of a column, a row, a list or an array; None for what stands for one number."""
    if isinstance(value, sympy.Function) and len(value.args) == 1 and value.args[0].is_Matrix:
        value = value.args[0].applyfunc(value.func)  # as in tanh(x)
    elif isinstance(value, sympy.MatrixExpr) and not isinstance(value, sympy.MatrixBase):
        value = value.as_explicit()
    if isinstance(value, sympy.MatrixBase | np.ndarray) and value.shape:
        if math.prod(value.shape) != max(value.shape):
            raise ProblemError(
                f"a {shape_words(value.shape)} matrix stands where a column is wanted; multiply "
                "it by one, as in fv.matrix(A) * x"
            )
        return np.ravel(value).tolist() if isinstance(value, np.ndarray) else value.flat()
    if isinstance(value, list | tuple):
        return list(value)
    return elements(value.to_numpy()) if hasattr(value, "to_numpy") else None


def spread(value: Any, count: int, what: str, other: str) -> list[Any]:
    """`count` elements: those of a column of that size, or one number so many times."""
    found = elements(value)
    if found is None or len(found) == 1:
        return (found or [value]) * count
    if len(found) != count:
        raise ProblemError(
            f"{what} has the shape {len(found)}×1, but {other} has the shape {count}×1; give "
            "one element for each, or one number for all"
        )
    return found


def _formula(value: Any) -> sympy.Expr:
    try:
        return sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        raise ProblemError(f"a column holds numbers and formulas, not {value!r}") from None


def column(formulas: Iterable[Any]) -> "Column":
    listed = list(formulas)
    return Column(len(listed), 1, listed)


def _each(operation: Callable[[Any, Any], Any], name: str, is_product: bool = False) -> Any:
    """An operator of `Column`, by elements where matrix algebra would have no meaning."""

    def method(self: "Column", other: Any) -> Any:
        if isinstance(other, LinearMap):
            return NotImplemented
        if hasattr(other, "tocsr") and name != "__rmul__":
            return method(self, other.toarray()) if name != "__mul__" else self * matrix(other)
        shape: tuple[int, ...] = getattr(other, "shape", ())
        is_matrix = len(shape) == 2 and shape != (1, 1)
        if (
            name == "__rmul__"
            and is_matrix
            and self.cols == 1
            and shape[1] > 1
            and _is_numbers(other)
        ):
            return matrix(other) * self
        if self.cols != 1 or (is_matrix and (shape[1] != 1 or (is_product and self.rows == 1))):
            try:
                return getattr(sympy.ImmutableDenseMatrix, name)(self, other)
            except sympy.ShapeError:
                raise _misfit(self.shape, "go with", shape) from None
        own, given = self.flat(), elements(other)
        own *= len(given) if given and self.rows == 1 else 1
        others = spread(other if given else _formula(other), len(own), "one operand", "the other")
        return column(map(operation, own, map(_formula, others)))

    return method


def _misfit(own: tuple[int, ...], verb: str, other: tuple[int, ...]) -> ProblemError:
    return ProblemError(
        f"a matrix of the shape {shape_words(own)} cannot {verb} one of the shape "
        f"{shape_words(other)}; check their sizes"
    )


def _is_numbers(given: Any) -> bool:
    """Whether `matrix` should take this over. A small SymPy matrix keeps its exact numbers."""
    if not isinstance(given, sympy.MatrixBase):
        return True
    return given.cols >= LONG_SUM and all(entry.is_Number for entry in given.values())


def _flipped(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda own, other: operation(other, own)


def _sum(*terms: sympy.Expr) -> sympy.Expr:
    return total(terms)


def _is_plain_unknown(element: sympy.Expr) -> bool:
    return isinstance(element, AppliedUndef) and not element._kwargs


class Column(sympy.ImmutableDenseMatrix):
    """A SymPy matrix in which numbers, arrays and other columns act element by element."""

    _op_priority = 12.0
    __array_ufunc__ = None

    __add__, __radd__ = _each(_sum, "__add__"), _each(_sum, "__radd__")
    __sub__, __rsub__ = _each(difference, "__sub__"), _each(_flipped(difference), "__rsub__")
    __mul__, __rmul__ = _each(times, "__mul__", True), _each(times, "__rmul__", True)
    __truediv__ = _each(operator.truediv, "__truediv__")
    __rtruediv__ = _each(_flipped(operator.truediv), "__rtruediv__")
    __pow__, __rpow__ = _each(power, "__pow__"), _each(_flipped(power), "__rpow__")

    def _eval_power(self, exponent: sympy.Expr) -> Any:  # what sympy.sqrt calls
        return self**exponent if self.cols == 1 else super()._eval_power(exponent)

    def exp(self) -> Any:  # what sympy.exp calls
        return self.applyfunc(sympy.exp) if self.cols == 1 else super().exp()

    def __array__(self, *given: Any, **named: Any) -> np.ndarray:
        # SciPy's sparse matrices leave a product to the other operand only if that is no array.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse."):
            return np.array(None)
        return super().__array__(*given, **named)

    def __matmul__(self, other: Any) -> Any:
        return self @ matrix(other) if hasattr(other, "tocsr") else super().__matmul__(other)

    def __rmatmul__(self, other: Any) -> Any:
        return matrix(other) * self if _is_numbers(other) else super().__rmatmul__(other)

    def __neg__(self) -> "Column":
        return self * -1

    def flat(self) -> list[sympy.Expr]:
        return list(self.args[2].args)

    def dot(self, other: Any, *options: Any, **named: Any) -> sympy.Expr:
        if options or named:
            return super().dot(other, *options, **named)
        return total(column(self.flat()) * column(elements(other) or [other]))

    def _eval_Eq(self, other: Any) -> None:
        """Refuses sides of different shapes, of which SymPy would make a bare False."""
        if (shape := other.shape if hasattr(other, "shape") else self.shape) != self.shape:
            raise ProblemError(
                f"the sides of an equation have the shapes {shape_words(self.shape)} and "
                f"{shape_words(shape)}; give them the same one"
            )

    def applyfunc(self, function: Any) -> Any:
        own = self.flat()
        if self.cols == 1 and function in _ELEMENTARY and all(map(_is_plain_unknown, own)):
            # The same, without SymPy's search for a simpler form.
            return column(function(element, evaluate=False) for element in own)
        return super().applyfunc(function)

    def _eval_derivative_n_times(self, symbol: sympy.Symbol, count: int) -> "Column":
        return self.applyfunc(lambda element: element.diff(symbol, count))


class LinearMap:
    """What `matrix` gives: factor · numbers, where the factor is a formula or a column."""

    _op_priority = 13.0
    __array_ufunc__ = None

    def __init__(self, numbers: Any, factor: Any = 1) -> None:
        self.numbers, self.factor, self.shape = numbers, factor, numbers.shape

    def __repr__(self) -> str:
        return (
            f"{'' if self.factor == 1 else f'({self.factor})*'}<{shape_words(self.shape)} matrix>"
        )

    @property
    def T(self) -> "LinearMap":
        return LinearMap(self._plain().T)

    def _plain(self) -> Any:
        if self.factor != 1:
            raise ProblemError(f"{self} has a symbolic factor; multiply it by a column first")
        return self.numbers

    def __neg__(self) -> "LinearMap":
        return self * -1

    def __add__(self, other: Any) -> "LinearMap":
        other = matrix(other)
        if self.shape != other.shape:
            raise _misfit(self.shape, "be added to", other.shape)
        return matrix(self._plain() + other._plain())

    def __sub__(self, other: Any) -> "LinearMap":
        return self + -matrix(other)

    def __rsub__(self, other: Any) -> "LinearMap":
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, LinearMap):
            if self.shape[1] != other.shape[0]:
                raise _misfit(self.shape, "multiply", other.shape)
            return LinearMap(self.numbers @ other._plain(), self.factor)
        if (terms := elements(other)) is None:
            return self.__rmul__(other)
        if len(terms) != self.shape[1]:
            raise _misfit(self.shape, "multiply", (len(terms), 1))
        product = column(self._rows(list(map(_formula, terms))))
        return product if self.factor == 1 else product * self.factor

    def __rmul__(self, other: Any) -> Any:
        if isinstance(other, sympy.MatrixBase) and other.cols > 1:  # a row, as in x.T * A * x
            return (self.T * other).T
        if isinstance(other, int | float | np.number | sympy.Number):
            return LinearMap(self.numbers * float(other), self.factor)
        terms = elements(other)
        factor = _formula(other) if terms is None else column(terms)
        return LinearMap(self.numbers, factor * self.factor)

    __matmul__, __rmatmul__, __radd__ = __mul__, __rmul__, __add__

    def _rows(self, terms: list[sympy.Expr]) -> list[sympy.Expr]:
        numbers, is_array = self.numbers, isinstance(self.numbers, np.ndarray)
        if is_dense(int(np.count_nonzero(numbers)) if is_array else numbers.nnz, *self.shape):
            return list(Product(numbers if is_array else numbers.toarray(), terms).rows())
        rows, columns = (numbers := numbers if is_array else numbers.tocsr()).nonzero()
        factors, chosen = np.ravel(numbers[rows, columns]).tolist(), [terms[k] for k in columns]
        starts = rows.searchsorted(np.arange(self.shape[0] + 1)).tolist()
        return [combination(factors[a:b], chosen[a:b]) for a, b in pairwise(starts)]


def matrix(numbers: Any) -> LinearMap:
    """A matrix of numbers that multiplies a column of functions or formulas. It is copied.

    Parameters
    ----------
    numbers : array_like or SciPy sparse matrix
        Real and finite, with two axes.

    Returns
    -------
    LinearMap
        With `*`, `@`, `+`, `-`, `.T` and `.shape`.

    Examples
    --------
    >>> import pyfracvar as fv
    >>> x = fv.functions("x", size=2)
    >>> list(fv.matrix([[0, 1], [-1, 0]]) * x)
    [x1(t), -x0(t)]
    """
    if isinstance(numbers, LinearMap):
        return numbers
    try:
        given = numbers.tocsr() if hasattr(numbers, "tocsr") else np.asarray(numbers)
        if given.dtype.kind not in "biufO" or np.ma.is_masked(numbers):
            raise TypeError
        copy = given.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ProblemError(
            "matrix takes a NumPy array or a SciPy sparse matrix of real numbers; for one with "
            "symbols in it, use sympy.Matrix"
        ) from None
    if copy.ndim != 2 or 0 in copy.shape:
        raise ProblemError(f"matrix takes rows and columns, not an array of shape {copy.shape}")
    if not isinstance(copy, np.ndarray):
        copy.sum_duplicates()
    if not np.isfinite(copy if isinstance(copy, np.ndarray) else copy.data).all():
        raise ProblemError("the matrix holds NaN or infinity; correct those entries")
    return LinearMap(copy)
