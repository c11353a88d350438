"""The indirect method that expands in moments."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from pyfracvar._arrays import Array
from pyfracvar.expansions import moment_coefficients
from pyfracvar.methods.indirect.classical import with_moments
from pyfracvar.methods.indirect.driver import checked_tolerance, solve_statement
from pyfracvar.methods.indirect.jets import SIGMA, Chain, Memory
from pyfracvar.methods.indirect.statement import Statement, refuse
from pyfracvar.model.conditions import Conditions, hamiltonian_system
from pyfracvar.model.problem import Problem
from pyfracvar.operators.arguments import whole_number
from pyfracvar.results.solution import Solution

MOST_TERMS = 1024


@dataclass(frozen=True)
class Moments:
    """Replace each operator by its expansion in moments, and solve Pontryagin's system.

        Dᵅx ≈ A (t−a)^(−α) x + B (t−a)^(1−α) ẋ − Σ_{p=2}^N C_p (t−a)^(1−p−α) V_p

    It takes operators of one side, and no bounds or inequalities.

    Parameters
    ----------
    terms : int
        N, from 1 to 1024. The result is the solution of the expanded problem, which nears the
        fractional one as N grows.
    tol : float
        The relative residual to which the boundary value problem is solved.

    References
    ----------
    Pooseh, Almeida and Torres, "Numerical Approximations to Fractional Problems of the Calculus of
    Variations and Optimal Control" (2014).

    Examples
    --------
    >>> import pyfracvar as fv
    >>> example = fv.gallery.time_invariant()
    >>> abs(fv.solve(example.problem, fv.Moments(20)).cost - example.cost) < 1e-3
    True
    """

    terms: int
    tol: float = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", whole_number(self.terms, "terms", 1, MOST_TERMS))
        object.__setattr__(self, "tol", checked_tolerance(self.tol))

    def solve(self, problem: Problem, guess: Any = None, progress: bool = False) -> Solution:
        statement = Statement(problem, "Moments", self._expand)
        for key in statement.limits:
            refuse(
                "Moments",
                f"a value of {key} at the terminal of the operators, where only derivatives below "
                "the highest order can be held",
            )
        return solve_statement(statement, self.tol, guess, progress)

    def classical_problem(self, problem: Problem) -> Problem:
        """The expanded problem, with the moments as further states."""
        return with_moments(problem, self.terms)

    def boundary_value_problem(self, problem: Problem) -> Conditions:
        """Pontryagin's system for the expanded problem, in t and without scaling."""
        return hamiltonian_system(self.classical_problem(problem))

    def _expand(
        self, statement: Statement, chain: Chain, level: int, order: sympy.Rational, caputo: bool
    ) -> sympy.Expr:
        """Dᵅ = D^β Dⁿ with n = ⌊α⌋, apart from the values at the terminal. In the means
        w_k = −σ^−k V_{k+1} of its operand y,  σ^β D^β y ≈ A y + B θy + Σ C_{k+1} w_k."""
        whole = math.floor(order)
        base, fraction = level + whole, float(order - whole)
        if not fraction:
            return chain.derivative(base)
        _, b, c = moment_coefficients(fraction, self.terms)
        rates, weights = fewest_modes(c)
        gain = 1 / math.gamma(1 - fraction) - float(weights.sum())
        memory = statement.memory(Memory(chain, base, gain, tuple(rates), tuple(weights)))
        value = SIGMA ** (chain.order - level - order) * (memory + b * chain.jet(base + 1))

        for j, start in enumerate(chain.starts[level:], level):
            if j > base:
                power = j - base
                factor = gain + b * power + float(weights @ (rates / (rates + power)))
                factor /= math.factorial(power)
            else:
                factor = 0 if caputo else 1 / math.gamma(j - level - order + 1)
            value += factor * start * SIGMA ** (j - level - order)
        return value


def fewest_modes(c: Array) -> tuple[Array, Array]:
    """Rates and weights of as few means as act like Σ_k c_k w_k, to 1e-11 of its size.

    On σ^ν that sum is the factor Σ c_k k/(k + ν), a symmetric linear system whose Hankel singular
    values fall geometrically. Balanced truncation, for Re ν ≥ −½ where σ^ν is square integrable,
    keeps 15 modes of 63, and the factorisation's work goes like the cube of their number.
    """
    k = np.arange(1.0, c.size + 1)
    coupling = np.sqrt(-c * k)
    hankel, vectors = np.linalg.eigh(np.outer(coupling, coupling) / (k[:, None] + k - 1))
    kept = vectors[:, hankel > 3e-12 * hankel.sum()]
    if kept.shape[1] == c.size:
        return k, c
    rates, rotation = np.linalg.eigh(kept.T * k @ kept)
    return rates, -((coupling @ kept @ rotation) ** 2) / rates
