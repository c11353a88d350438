"""SymPy expressions as NumPy functions."""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy
from sympy.printing.numpy import SciPyPrinter

from pyfracvar.errors import ProblemError
from pyfracvar.model.sampled import Samples
from pyfracvar.model.symbols import require_evaluated


class _Printer(SciPyPrinter):
    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))  # SymPy would round to 15 digits

    def _print_Sampled(self, call: sympy.Expr) -> str:
        return "{}.interpolate({}, {})".format(*map(self._print, call.args))

    def _print_And(self, test: sympy.And) -> str:
        return f"fold(logical_and, [{', '.join(map(self._print, test.args))}])"

    def _print_Or(self, test: sympy.Or) -> str:
        return f"fold(logical_or, [{', '.join(map(self._print, test.args))}])"


_NAMES = {"fold": reduce, "logical_and": np.logical_and, "logical_or": np.logical_or}


@lru_cache(maxsize=256)
def _compiled(arguments: tuple[sympy.Symbol, ...], results: tuple[sympy.Expr, ...]) -> Any:
    settings = {"fully_qualified_modules": False, "inline": True, "strict": True}
    try:
        return sympy.lambdify(
            arguments,
            list(results),
            modules=[_NAMES, "scipy", "numpy"],
            printer=_Printer(settings),
            cse=True,
            docstring_limit=0,
        )
    except (NotImplementedError, ValueError) as error:
        culprit = str(error).splitlines()[0].rpartition(": ")[2]
        raise ProblemError(
            f"an expression holds a function with no NumPy or SciPy form ({culprit}); rewrite "
            "it, or tabulate it with fv.sampled"
        ) from None


def numeric(
    arguments: Sequence[sympy.Expr], results: Sequence[sympy.Expr]
) -> Callable[..., list[Any]]:
    """A function from values of `arguments` to the list of values of `results`.

    All arguments are renamed, so no name that a user chose reaches the generated code.
    """
    require_evaluated(sympy.Tuple(*results))
    tables = sorted(sympy.Tuple(*results).atoms(Samples), key=lambda table: table.digest)
    names = {old: sympy.Symbol(f"a{k}", real=True) for k, old in enumerate([*tables, *arguments])}
    renamed = tuple(sympy.sympify(result, strict=True).xreplace(names) for result in results)
    function = _compiled(tuple(names.values()), renamed)
    return (lambda *values: function(*tables, *values)) if tables else function
