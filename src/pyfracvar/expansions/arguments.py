"""Checks of the arguments that the expansions share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyfracvar._arrays import Array
from pyfracvar.errors import ProblemError
from pyfracvar.operators.arguments import check_choice, real_number
from pyfracvar.operators.samples import as_floats

KINDS = ("riemann-liouville", "caputo", "hadamard")


def real_array(values: ArrayLike, name: str) -> Array:
    """`values` as an array of finite floats."""
    array = as_floats(values, name, "must hold real numbers")
    if not (finite := np.isfinite(array)).all():
        place = int(np.argmin(finite))
        raise ProblemError(f"{name} must be finite, but entry {place} is {array.flat[place]}")
    return array


def order_below_one(order: Any) -> float:
    """The order of an expansion in moments."""
    number = real_number(order, "order")
    if not 0 < number < 1:
        raise ProblemError(
            f"the expansion in moments needs 0 < order < 1, not {order}; for a higher Caputo order "
            "expand the derivative of the function, or use fv.derivative on samples"
        )
    return number


@dataclass(frozen=True)
class Axis:
    """The distance s from the terminal, in which every operator is a left Riemann–Liouville one.

    It is |t − terminal|, or |ln(t / terminal)| for Hadamard's operators.
    """

    terminal: float
    sign: int
    logarithmic: bool

    @classmethod
    def of(cls, kind: str, side: str, terminal: Any) -> "Axis":
        check_choice(kind, "kind", KINDS)
        check_choice(side, "side", ("left", "right"))
        if terminal is None:
            if side == "right":
                raise ProblemError("a right-sided operator needs terminal=, the interval's end b")
            terminal = 1 if kind == "hadamard" else 0
        terminal = real_number(terminal, "terminal")
        if kind == "hadamard" and terminal <= 0:
            raise ProblemError(
                f"a Hadamard terminal must be positive, not {terminal}; for the terminal 0 use "
                "stirling_expansion"
            )
        return cls(terminal, 1 if side == "left" else -1, kind == "hadamard")

    def distance(self, t: ArrayLike) -> Array:
        times = real_array(t, "t")
        if (wrong := self.sign * (times - self.terminal) < 0).any():
            where = "before" if self.sign > 0 else "after"
            raise ProblemError(
                f"t = {times[wrong].flat[0]} lies {where} the terminal {self.terminal}; "
                "check terminal= and side="
            )
        if not self.logarithmic:
            return np.abs(times - self.terminal)
        if (times <= 0).any():
            raise ProblemError(f"Hadamard operators need t > 0, not t = {times.min()}")
        return np.abs(np.log1p((times - self.terminal) / self.terminal))

    def time(self, distance: Any) -> Any:
        if self.logarithmic:
            return self.terminal * np.exp(self.sign * distance)
        return self.terminal + self.sign * distance
