"""The indirect method that expands in integer-order derivatives."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from pyfracvar.errors import ProblemError
from pyfracvar.expansions import integer_coefficients
from pyfracvar.methods.indirect.classical import with_integer_derivatives
from pyfracvar.methods.indirect.driver import checked_tolerance, solve_statement
from pyfracvar.methods.indirect.jets import SIGMA, Chain
from pyfracvar.methods.indirect.statement import Statement
from pyfracvar.model.conditions import Conditions, euler_lagrange
from pyfracvar.model.orders import highest_derivatives
from pyfracvar.model.problem import Problem
from pyfracvar.operators.arguments import whole_number
from pyfracvar.results.solution import Solution

MOST_TERMS = 32


@dataclass(frozen=True)
class IntegerExpansion:
    """Replace each operator by integer derivatives, and solve the Euler–Lagrange equation.

        Dᵅx ≈ Σ_{k=0}^N binomial(α, k) (t−a)^(k−α) x⁽ᵏ⁾ / Γ(k+1−α)

    The equation has an order of up to 2N, and is solved only where the problem's conditions
    determine it. Its solution need not near the fractional one as N grows: prefer `Moments`.

    Parameters
    ----------
    terms : int
        N, from 1 to 32.
    tol : float
        The relative residual to which the boundary value problem is solved.

    References
    ----------
    Pooseh, Almeida and Torres, "Numerical Approximations to Fractional Problems of the Calculus of
    Variations and Optimal Control" (2014).

    Examples
    --------
    >>> import pyfracvar as fv
    >>> solution = fv.solve(fv.gallery.example_2().problem, fv.IntegerExpansion(1))
    >>> print(solution(fv.functions("x"), 1).round(6))
    1.0
    """

    terms: int
    tol: float = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", whole_number(self.terms, "terms", 1, MOST_TERMS))
        object.__setattr__(self, "tol", checked_tolerance(self.tol))

    def solve(self, problem: Problem, guess: Any = None, progress: bool = False) -> Solution:
        statement = Statement(problem, "IntegerExpansion", self._expand)
        _settle_order(statement, self.terms)
        solution = solve_statement(statement, self.tol, guess, progress)
        for key in statement.limits:
            _check_limit(statement, solution, key)
        return solution

    def classical_problem(self, problem: Problem) -> Problem:
        """The expanded problem, which has derivatives up to order N."""
        return with_integer_derivatives(problem, self.terms)

    def boundary_value_problem(self, problem: Problem) -> Conditions:
        """The Euler–Lagrange equation of the expanded problem, with the conditions that the
        problem gives. The derivatives that the expansion adds get no transversality condition."""
        classical, highest = self.classical_problem(problem), highest_derivatives(problem)
        added = [
            function.diff(problem.time, k)
            for function in problem.functions
            for k in range(highest[function].count, highest[function].count + self.terms)
        ]
        return euler_lagrange(classical, held=added)

    def _expand(
        self, statement: Statement, chain: Chain, level: int, order: sympy.Rational, caputo: bool
    ) -> sympy.Expr:
        if self.terms < order:
            raise ProblemError(
                f"a derivative of order {float(order):.15g} needs terms of at least "
                f"{math.ceil(order)}, not {self.terms}; raise it, or use fv.Moments"
            )
        coefficients = integer_coefficients(float(order), self.terms).tolist()
        jets = sum(factor * chain.jet(level + k) for k, factor in enumerate(coefficients))
        value = SIGMA ** (chain.order - level - order) * jets
        for power, start in enumerate(chain.starts[level:]):
            if not (caputo and power < order):
                factor = sum(
                    coefficients[k] / math.factorial(power - k)
                    for k in range(min(power, self.terms) + 1)
                )
                value += factor * start * SIGMA ** (power - order)
        return value


def _settle_order(statement: Statement, terms: int) -> None:
    """Bring the Euler–Lagrange equation to its true order, and count the conditions for it."""
    chains = statement.chains.values()
    given = sum(chain.top for chain in chains)
    far = [c.gap for c in statement.conditions if not c.at_terminal]
    statement.running, couples_ends = _by_parts(statement)
    tops = {chain: _highest_level(chain, statement.running) for chain in chains}
    added = [chain.jet(j) for chain in chains for j in range(chain.top, tops[chain])]
    # Each further derivative adds two constants. Staying bounded at the terminal settles one, but
    # only a condition at the far end tells the solution that the expansion is meant to describe.
    supplied = sum(gap.has(*added) for gap in far) if added else 0
    if supplied < len(added):
        missing = 2 * len(added) - supplied - min(len(statement.limits), len(added))
    else:
        missing = given + len(added) - len(far) if couples_ends else 0
    if missing > 0:
        order = 2 * sum(tops.values())
        raise ProblemError(
            f"with terms={terms} the Euler–Lagrange equations have order {order}, and the "
            f"problem's conditions do not determine them: {missing} "
            f"{'is' if missing == 1 else 'are'} missing. Give the derivatives at the ends, or use "
            "fv.Moments, fv.Spectral or fv.Direct, which need no more"
        )
    for chain, top in tops.items():
        chain.top = top


def _check_limit(statement: Statement, solution: Solution, key: sympy.Expr) -> None:
    """The equation is singular at the terminal, and its bounded solution takes no value for a high
    derivative there. It may have that value of its own accord."""
    problem, frame = statement.problem, replace(statement.frame, b=solution.final_time)
    gap = key - (problem.final if frame.mirrored else problem.initial)[key]
    sigma = np.logspace(0, -8, 33)
    times = frame.times(sigma, 1 - sigma)
    size = np.abs(solution(key, times[:5])).max()
    size += np.abs(solution(key.expr, times)).max() / (frame.b - frame.a) ** key.derivative_count
    # Rounding grows toward the terminal, so any one decade of σ may show the limit.
    decades = np.lib.stride_tricks.sliding_window_view(np.abs(solution(gap, times[4:])), 5)
    if not decades.max(axis=1).min() <= 1e-3 * size:
        raise ProblemError(
            f"the expanded problem has no solution with {gap} = 0 at the terminal, where its "
            f"equation is singular: the other conditions determine it, and give {key} = "
            f"{solution(key, times[20]):.6g} at t = {times[20]:.10g}. Drop that condition, or use "
            "fv.Moments, fv.Spectral or fv.Direct without it"
        )


def _highest_level(chain: Chain, expression: sympy.Expr) -> int:
    return max([chain.top, *(level for level, jet in chain.jets.items() if expression.has(jet))])


def _by_parts(statement: Statement) -> tuple[sympy.Expr, bool]:
    """The running cost less total derivatives, which take out the jets that enter it linearly.

    The second result says whether the terms that this leaves at the far end hold the states.
    """
    chains, running, couples_ends = statement.chains.values(), statement.running, False
    states = [chain.jet(j) for chain in chains for j in range(chain.top)]
    while True:
        chain = max(chains, key=lambda c: _highest_level(c, running) - c.top)
        level = _highest_level(chain, running)
        if level == chain.top:
            return running, couples_ends
        jet, below = chain.jet(level), chain.jet(level - 1)
        factor = running.diff(jet)
        # Differentiating the factor must not bring in a jet that is as far above its top.
        rough = [
            symbol
            for other in chains
            for j, symbol in other.jets.items()
            if j - other.top >= level - chain.top - (other is not chain)
        ]
        if factor.has(*rough, *statement.densities.values()) or not factor.is_polynomial(below):
            return running, couples_ends
        primitive = SIGMA * (
            sympy.Poly(factor, below).integrate().as_expr() if factor.has(below) else factor * below
        )
        couples_ends |= primitive.has(*states)
        running = (running - statement.derivative(primitive)).xreplace({jet: sympy.S.Zero})
        running = sympy.expand_mul(running)
