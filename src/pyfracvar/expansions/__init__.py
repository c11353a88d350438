"""Fractional operators of functions, expanded in integer-order derivatives or in moments.

A function is a SymPy expression in one symbol, a callable, or a list of callables that holds the
function and its first derivatives. SymPy is imported only by those who pass an expression.
"""

from pyfracvar.expansions.coefficients import (
    MomentCoefficients,
    binomial,
    integer_coefficients,
    moment_coefficients,
    stirling,
)
from pyfracvar.expansions.exact import (
    exponential_derivative,
    hadamard_power_derivative,
    power_derivative,
)
from pyfracvar.expansions.series import (
    integer_expansion,
    moment_expansion,
    moments,
    stirling_expansion,
)
from pyfracvar.expansions.truncation import (
    integer_expansion_bound,
    l2_error,
    max_error,
    moment_expansion_bound,
)

__all__ = [
    "MomentCoefficients",
    "binomial",
    "exponential_derivative",
    "hadamard_power_derivative",
    "integer_coefficients",
    "integer_expansion",
    "integer_expansion_bound",
    "l2_error",
    "max_error",
    "moment_coefficients",
    "moment_expansion",
    "moment_expansion_bound",
    "moments",
    "power_derivative",
    "stirling",
    "stirling_expansion",
]
