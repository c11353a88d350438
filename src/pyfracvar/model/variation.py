"""The first variation of an integral with fractional operators, by integration by parts."""

import math
from collections import defaultdict
from collections.abc import Iterable

import sympy
from sympy.core.function import AppliedUndef

from pyfracvar.errors import ProblemError
from pyfracvar.model.problem import Problem
from pyfracvar.model.symbols import (
    Caputo,
    FractionalOperator,
    Hadamard,
    HadamardIntegral,
    RiemannLiouville,
    RiemannLiouvilleIntegral,
    quantities,
    unknowns,
)
from pyfracvar.operators.arguments import rounded


def fresh_name(stem: str, problem: Problem, taken: Iterable[str] = ()) -> str:
    """`stem`, numbered if the problem or `taken` has that name already."""
    used = {*taken, *(s.name for s in (*problem.functions, *problem.parameters, problem.time))}
    name, number = stem, 1
    while name in used:
        number += 1
        name = f"{stem}_{number}"
    return name


def partials(expression: sympy.Expr) -> dict[sympy.Expr, sympy.Expr]:
    """∂expression/∂q for each function, derivative or operator q, with the others held."""
    held = {q: sympy.Dummy(real=True) for q in quantities(expression)}
    plain, back = expression.xreplace(held), {dummy: q for q, dummy in held.items()}
    return {q: plain.diff(dummy).xreplace(back) for q, dummy in held.items() if unknowns(q)}


def explicit_rate(expression: sympy.Expr, time: sympy.Symbol) -> sympy.Expr:
    """∂expression/∂t, with the functions held."""
    held = {q: sympy.Dummy(real=True) for q in quantities(expression)}
    return expression.xreplace(held).diff(time).xreplace({d: q for q, d in held.items()})


def is_jet(quantity: sympy.Expr) -> bool:
    """Whether this is an unknown function or a whole derivative of one."""
    return isinstance(quantity.expr if quantity.is_Derivative else quantity, AppliedUndef)


def without_whole_orders(expression: sympy.Expr, problem: Problem) -> sympy.Expr:
    """The expression with each derivative operator of a whole order written out."""

    def written_out(operator: FractionalOperator) -> sympy.Expr:
        order = rounded(problem.value(operator.order))
        if operator.is_integral or not order.is_integer():
            return operator
        value, stretch = operator.function, problem.time if operator.is_hadamard else 1
        for _ in range(int(order)):
            value = operator.sign * stretch * value.diff(problem.time)
        return value

    return expression.replace(lambda part: isinstance(part, FractionalOperator), written_out)


class Variation:
    """δ∫ = Σ_x ∫ interior[x] δx dt + Σ_q (ends[1][q] δq at b − ends[0][q] δq at a).

    The q are functions and their whole derivatives.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._time = problem, problem.time
        self.interior: dict[sympy.Expr, sympy.Expr] = defaultdict(lambda: sympy.S.Zero)
        self.ends: list[dict[sympy.Expr, sympy.Expr]] = [{}, {}]

    def add(self, expression: sympy.Expr, weight: sympy.Expr = sympy.S.One) -> "Variation":
        """Add ∫ weight · δ(expression) dt."""
        for quantity, partial in partials(expression).items():
            factor = weight * partial
            if isinstance(quantity, AppliedUndef):
                self.interior[quantity] += factor
            elif isinstance(quantity, sympy.Derivative):
                self._add_derivative(quantity, factor)
            else:
                self._add_operator(quantity, factor)
        return self

    def _add_derivative(self, derivative: sympy.Derivative, factor: sympy.Expr) -> None:
        for k in reversed(range(derivative.derivative_count)):
            self._add_at_ends(derivative.expr.diff(self._time, k), factor, (0, 1), derivative)
            factor = -factor.diff(self._time)
        self.add(derivative.expr, factor)

    def _add_operator(self, operator: FractionalOperator, factor: sympy.Expr) -> None:
        """The adjoint is the operator of the other side, and Caputo's is Riemann–Liouville's.

        Hadamard's operators are adjoint in dt/t. A Riemann–Liouville derivative leaves no term at
        its terminal, where the part that it adds to Caputo's cancels that term.
        """
        stretch = self._time if operator.is_hadamard else sympy.S.One
        number, operand = sympy.factor_terms(factor * stretch).as_coeff_Mul()

        def adjoint(order: sympy.Expr) -> sympy.Expr:
            kinds = (
                (Hadamard, HadamardIntegral)
                if operator.is_hadamard
                else (RiemannLiouville, RiemannLiouvilleIntegral)
            )
            side = "right" if operator.sign > 0 else "left"
            if self._problem.value(order) > 0:
                return number * kinds[0](operand, order, side)
            return number * kinds[1](operand, -order, side)

        order = -operator.order if operator.is_integral else operator.order
        self.add(operator.function, adjoint(order) / stretch)
        ends = (0, 1) if isinstance(operator, Caputo) else (int(operator.sign > 0),)
        varied = operator.function
        for k in range(math.ceil(self._problem.value(order))):
            self._add_at_ends(varied, operator.sign * adjoint(order - k - 1), ends, operator)
            varied = operator.sign * stretch * varied.diff(self._time)

    def _add_at_ends(
        self, varied: sympy.Expr, factor: sympy.Expr, ends: Iterable[int], origin: sympy.Expr
    ) -> None:
        for quantity, partial in partials(varied).items():
            if not is_jet(quantity):
                raise ProblemError(
                    f"the optimality conditions do not cover {origin}, a derivative of another "
                    "operator; name the inner one as a function in dynamics"
                )
            for end in ends:
                self.ends[end][quantity] = self.ends[end].get(quantity, 0) + factor * partial
