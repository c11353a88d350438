"""Checks of the scalar arguments of the operators."""

import math
import operator
from collections.abc import Collection
from typing import Any

import numpy as np

from pyfracvar.errors import ProblemError

LARGEST_ORDER = 150


def refuse_units(value: Any, name: str) -> None:
    """Those of pint, astropy and their like, which a conversion to an array drops."""
    if hasattr(type(value), "to") and (unit := str(_unit_of(value))) not in ("", "dimensionless"):
        raise ProblemError(
            f"{name} has the unit {unit}; pass plain numbers, all in one system of units"
        )


def _unit_of(value: Any) -> Any:
    return getattr(value, "units", getattr(value, "unit", ""))


def is_masked(value: Any) -> bool:
    return isinstance(value, np.ndarray) and bool(np.any(getattr(value, "mask", False)))


def real_number(value: Any, name: str) -> float:
    """`value` as a finite float."""
    number = value
    if type(value) is not float:
        refuse_units(value, name)
        try:
            refused = (
                isinstance(value, str | bytes | bool) or np.iscomplexobj(value) or is_masked(value)
            )
            number = math.nan if refused or np.ndim(value) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
    if not math.isfinite(number):
        raise ProblemError(f"{name} must be a finite real number, not {value!r}")
    return number


def signed_order(value: Any) -> float:
    """The order of a derivative, or minus that of an integral."""
    order = real_number(value, "order")
    if abs(order) > LARGEST_ORDER:
        raise ProblemError(
            f"order {order:.15g} is too large: past {LARGEST_ORDER}, the gamma function overflows"
        )
    return order


def rounded(order: float) -> float:
    """An order without the rounding of sums such as 0.7 + 0.3."""
    return float(f"{order:.13g}")


def snapped_order(value: Any) -> float:
    """As in a problem, an order that a sum of steps has left beside a whole number is that number.
    Caputo's derivative jumps there."""
    order = signed_order(value)
    return whole if (whole := rounded(order)).is_integer() else order


def whole_number(value: Any, name: str, lowest: int = 0, highest: int = 2**50) -> int:
    """`value` as an int in the given range."""
    try:
        number = operator.index(value)
    except TypeError:
        number = lowest - 1
    if isinstance(value, bool) or not lowest <= number <= highest:
        raise ProblemError(f"{name} must be an integer from {lowest} to {highest}, not {value!r}")
    return number


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ProblemError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
