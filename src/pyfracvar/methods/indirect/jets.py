"""The variables in which an expanded problem has no singularity.

σ in [0, 1] is the distance from the terminal. A function whose highest derivative has order γ is

    x = Σ_{j < ⌈γ⌉} c_j σʲ/j! + δ,    with the jets    X_j = σ^(j−γ) dʲδ/dσʲ.

They stay bounded at the terminal, and with θ = σ d/dσ they obey θX_j = (j − γ) X_j + X_{j+1}.
A negative j is an integral from the terminal.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy

from pyfracvar.operators.arguments import rounded

SIGMA = sympy.Symbol("sigma", positive=True)


def exact(order: float) -> sympy.Rational:
    """An order as a fraction, so that powers of σ cancel exactly."""
    return sympy.Rational(repr(rounded(order)))


@dataclass(eq=False)
class Chain:
    """The jets of one function. Those below `top` are states, and jet `top` is a control."""

    function: sympy.Expr
    index: int
    order: sympy.Rational
    top: int
    starts: list[sympy.Expr] = field(init=False)
    jets: dict[int, sympy.Symbol] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.starts = [
            sympy.Symbol(f"c{self.index}_{j}", real=True) for j in range(math.ceil(self.order))
        ]

    def jet(self, level: int) -> sympy.Symbol:
        return self.jets.setdefault(level, sympy.Symbol(f"X{self.index}_{level}", real=True))

    @property
    def state_levels(self) -> range:
        return range(min([0, *self.jets]), self.top)

    def derivative(self, level: int) -> sympy.Expr:
        """dʲx/dσʲ for j = level, or the repeated integral if that is negative."""
        polynomial = (
            start * SIGMA ** (j - level) / math.factorial(j - level)
            for j, start in enumerate(self.starts)
            if j >= level
        )
        return sympy.Add(*polynomial, SIGMA ** (self.order - level) * self.jet(level))

    def theta(self, expression: sympy.Expr) -> sympy.Expr:
        """What these jets add to θ of an expression."""
        return sympy.Add(
            *(
                expression.diff(jet) * ((level - self.order) * jet + self.jet(level + 1))
                for level, jet in list(self.jets.items())
                if expression.has(jet)
            )
        )


class Memory(NamedTuple):
    """gain · X + Σ_k weights_k W_k, where X is the jet `level` of `chain`, and W_k its mean

    θW_k = −(rates_k + γ − level) W_k + rates_k X.
    """

    chain: Chain
    level: int
    gain: float
    rates: tuple[float, ...]
    weights: tuple[float, ...]
