import math

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from indirect import expanded
from numpy.testing import assert_allclose

import pyfracvar as fv
from pyfracvar import gallery, t
from pyfracvar.model.symbols import FractionalOperator

x, y, u, costate = fv.functions("x y u lambda_x")
RL, INTEGRAL = fv.RiemannLiouville, fv.RiemannLiouvilleIntegral
HALF = sp.Rational(1, 2)


def gaps(equations):
    return [sp.expand(equation.lhs - equation.rhs) for equation in equations]


def on_unit(lagrangian, **keywords):
    return fv.Problem(interval=(0, 1), lagrangian=lagrangian, **keywords)


def test_example_2():
    conditions = fv.euler_lagrange(gallery.example_2().problem)
    assert gaps(conditions) == [
        2 * x.diff(t, 2) + RL(1, 0.5, "right"),
        x.subs(t, 0),
        x.subs(t, 1) - 1,
    ]


def test_several_functions_and_higher_derivatives():
    lagrangian = x.diff(t, 2) ** 2 / 2 + y.diff(t) * RL(x, HALF) + x * y
    conditions = fv.euler_lagrange(on_unit(lagrangian, initial={x: 0, x.diff(t): 0, y: 0}))
    assert gaps(conditions.equations) == [
        x.diff(t, 4) + RL(y.diff(t), HALF, "right") + y,
        x - sp.Derivative(RL(x, HALF), t),
    ]
    momentum = sp.Subs(INTEGRAL(y.diff(t), HALF, "right"), t, 1) - x.diff(t, 3).subs(t, 1)
    natural = [x.diff(t, 2).subs(t, 1), momentum, sp.Subs(RL(x, HALF), t, 1)]
    found = gaps(conditions.transversality)
    assert len(found) == 3
    assert all(gap in found or -gap in found for gap in natural)


def test_the_hamiltonian_system_of_a_regulator():
    problem = gallery.time_invariant(HALF).problem.replace(terminal_cost=x**2)
    system = fv.hamiltonian_system(problem)
    assert system.hamiltonian == problem.lagrangian + costate * (u - x)
    assert gaps(system) == [
        fv.Caputo(x, HALF) + x - u,
        RL(costate, HALF, "right") - x + costate,
        costate + u,
        x.subs(t, 0) - 1,
        sp.Subs(INTEGRAL(costate, HALF, "right"), t, 1) - 2 * x.subs(t, 1),
    ]


def test_they_print_as_latex_with_a_symbolic_order():
    alpha = sp.Symbol("alpha")
    problem = on_unit(fv.Caputo(x, alpha) ** 2 / 2, initial={x: 0}, parameters={alpha: 0.7})
    conditions = fv.euler_lagrange(problem)
    first = r"{}_{t}D_{b}^{\alpha} \left[{}^{C}_{a}D_{t}^{\alpha} x{\left(t \right)}\right] = 0"
    assert sp.latex(conditions[0]) == first
    assert first in conditions._repr_latex_()
    assert r"I_{b}^{1 - \alpha}" in sp.latex(conditions)


KINDS = [RL, fv.Caputo, fv.Hadamard, INTEGRAL, fv.HadamardIntegral]


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("order", [sp.Rational(3, 5), sp.Rational(7, 5)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_conditions_are_the_first_variation(kind, order, side):
    """∫ y · (operator x) dt, integrated by parts, for a weight y that is infinite at the far end.

    With s the distance from the terminal, on an interval of length 1, x is a polynomial in s and
    y a sum of powers of 1 − s, so that the power rule gives every operator.
    """
    clock = sp.log(t) if kind.is_hadamard else t - 1
    ends, s = (1, sp.E if kind.is_hadamard else 2), (clock if side == "left" else 1 - clock)
    signed = -order if kind.is_integral else order
    count = max(math.ceil(signed), 0)
    of_x = {k: k + 2 for k in range(0 if kind is fv.Caputo else count, 4)}
    of_y = {3: 1} | {order - k: k + 1 for k in range(1, count + 1)}
    stretch = t if kind.is_hadamard else 1
    r = sp.Symbol("r", positive=True)

    def powers(terms, by=0):
        return sum(
            c * sp.gamma(p + 1) / sp.gamma(p + 1 - by) * r ** (p - by) for p, c in terms.items()
        )

    def evaluated(expression):
        """With the adjoint operators written out in r = 1 − s."""
        adjoints = {}
        for o in expression.atoms(FractionalOperator):
            assert (o.function, o.is_hadamard) == (stretch * y, kind.is_hadamard)
            assert o.side != side
            assert not isinstance(o, fv.Caputo)
            adjoints[o] = powers(of_y, -o.order if o.is_integral else o.order)
        return expression.xreplace(adjoints)

    # A terminal cost and an initial condition with slopes of their own show each momentum's sign.
    slopes = sp.symbols("c:2")
    marked = sum(c * x.diff(t, k) for k, c in enumerate(slopes[:count]))
    problem = fv.Problem(
        interval=ends,
        lagrangian=y * kind(x, order, side),
        terminal_cost=marked,
        initial={marked + x**2: 0},
        parameters=dict.fromkeys(slopes, 1),
    )
    conditions = fv.euler_lagrange(problem)
    curve = powers(of_x).subs(r, s)
    interior = sp.expand(evaluated(conditions[0].lhs * stretch) * powers(of_x).subs(r, 1 - r))
    total = mp.quad(sp.lambdify(r, interior, "mpmath"), [0, 1])
    for gap in gaps(conditions.transversality):
        for held in gap.atoms(sp.Subs):
            far = (held.point[0] == ends[1]) == (side == "left")
            value = evaluated(held.expr).subs(r, 0 if far else 1).subs(t, held.point[0])
            gap = gap.xreplace({held: value})
        end = 0 if gap.has(sp.Symbol("nu")) else 1
        gap = gap.xreplace({sp.Symbol("nu"): 1, x.subs(t, ends[0]): 0})
        for k, c in enumerate(slopes):
            if gap.has(c):
                total += gap.subs(c, 0) / gap.diff(c) * curve.diff(t, k).subs(t, ends[end])

    kept = {p: c for p, c in of_x.items() if p >= count}
    expected = sum(
        c * d * mp.gamma(p + 1) * mp.gamma(q + 1) / mp.gamma(p + q + 2 - signed)
        for p, c in kept.items()
        for q, d in of_y.items()
    )
    assert float(total) == pytest.approx(float(expected), rel=1e-9)


def test_bounds_constraints_and_integrals():
    relation = x + u <= 2
    problem = gallery.time_invariant(HALF).problem.replace(
        bounds={u: (-1, None)}, constraints=[relation], integrals={x * u: 3}
    )
    system = fv.hamiltonian_system(problem)
    lower, path, mu = (system.multipliers[key] for key in (("lower", u), relation, x * u))
    assert gaps(system.equations[1:]) == [
        RL(costate, HALF, "right") - x + costate - path - mu * u,
        costate + u - lower + path + mu * x,
    ]
    assert sp.Eq(sp.Integral(x * u, (t, 0, 1)), 3, evaluate=False) in system.boundary
    assert system.complementarity[:2] == (-u - 1 <= 0, lower >= 0)
    assert gaps(system.complementarity[-1:]) == [sp.expand(path * (x + u - 2))]
    assert fv.hamiltonian_system(problem.replace(goal="maximize")).complementarity[1] == (
        lower <= 0
    )


def test_a_free_final_time_and_a_moving_target():
    """∫₀ᵀ √(1 + ẋ²) from 0 to the line x = 2 − t is least along x = t, with T = 1."""
    problem = fv.Problem(
        interval=(0, fv.Free(3)),
        lagrangian=sp.sqrt(1 + x.diff(t) ** 2),
        initial={x: 0},
        final={x + t: 2},
    )
    final_time, slope, nu = sp.Symbol("T", real=True), *sp.symbols("k nu")
    conditions = fv.euler_lagrange(problem)
    straight = [gap.replace(x.func, lambda s: slope * s).doit() for gap in gaps(conditions)]
    solutions = sp.solve([gap for gap in straight if gap != 0], [final_time, slope, nu])
    assert solutions == [(1, 1, -1 / sp.sqrt(2))]


def test_the_final_time_condition_with_memory():
    """The classical H = 0 gains ẋ I^(1−α)λ − λDᵅx, which vanishes at α = 1."""
    problem = fv.Problem(
        interval=(0, fv.Free(1)),
        lagrangian=1 + u**2,
        dynamics={fv.Caputo(x, HALF): u},
        initial={x: 0},
        final={x: 1},
    )
    end = sp.Symbol("T", real=True)
    expected = (1 + u**2 + costate * u).subs(t, end)
    expected -= costate.subs(t, end) * sp.Subs(fv.Caputo(x, HALF), t, end)
    expected += x.diff(t).subs(t, end) * sp.Subs(INTEGRAL(costate, HALF, "right"), t, end)
    assert gaps(fv.hamiltonian_system(problem).transversality) == [expected]


@pytest.mark.parametrize(
    "problem",
    [
        on_unit(x.diff(t) ** 2, terminal_cost=RL(x, HALF) ** 2),
        on_unit(fv.Caputo(fv.Caputo(x, HALF), HALF) ** 2),
        fv.Problem(interval=(0, fv.Free(1)), lagrangian=1 + RL(x, HALF, "right") ** 2),
    ],
)
def test_what_is_not_covered_is_said(problem):
    with pytest.raises(fv.ProblemError, match="do not cover"):
        fv.euler_lagrange(problem)


def test_only_a_problem_is_taken():
    with pytest.raises(fv.ProblemError, match=r"need a fv\.Problem"):
        fv.hamiltonian_system(x**2)


def test_the_moment_system_of_example_2_is_the_papers_with_the_costates_negated():
    a, b, c = expanded.coefficients(0.5, 2)
    moment, control, second = fv.functions("V_2 u_x lambda_V_2")
    expected = [
        x.diff(t) - control,
        moment.diff(t) + x,
        -second.diff(t) + c[2] * t**-1.5,
        -costate.diff(t) + second - a * t**-0.5,
        costate - 2 * control + b * t**0.5,
    ]
    system = fv.Moments(2).boundary_value_problem(gallery.example_2().problem)
    for found, wanted in zip(gaps(system.equations), expected, strict=True):
        assert abs(sp.expand(found - wanted).subs(t, 0.3)) < 1e-14
    assert gaps(system.transversality) == [second.subs(t, 1)]


def test_each_costate_is_named_after_its_state():
    system = fv.Moments(2).boundary_value_problem(gallery.time_invariant().problem)
    assert [f.name for f in system.multipliers.values()] == ["lambda_x", "lambda_V_2_x"]


@pytest.mark.parametrize("kind", [fv.Caputo, fv.Hadamard])
@pytest.mark.parametrize("side", ["left", "right"])
def test_the_classical_problem_has_the_same_solution(kind, side):
    problem = fv.Problem(
        interval=(1, 2),
        lagrangian=x.diff(t) ** 2 + (kind(x, 0.4, side) - t) ** 2,
        initial={x: 0 if kind is fv.Hadamard and side == "left" else 1},
        final={x: 0 if kind is fv.Hadamard and side == "right" else 2},
    )
    for method in (fv.Moments(2), fv.IntegerExpansion(1)):
        classical = method.classical_problem(problem)
        assert not classical.lagrangian.has(FractionalOperator)
        direct = fv.solve(classical, fv.Direct(2000, "midpoint"))
        assert direct.cost == pytest.approx(fv.solve(problem, method).cost, rel=1e-5)


def test_the_higher_order_euler_lagrange_equation():
    equation, *ends = fv.IntegerExpansion(4).boundary_value_problem(gallery.example_2().problem)
    residual = equation.lhs.subs(x, -0.102847059501 * t**1.5).doit()
    assert_allclose(sp.lambdify(t, residual)(np.array([0.2, 0.9])), 0, atol=1e-11)
    assert len(ends) == 2
    system = fv.IntegerExpansion(3).boundary_value_problem(gallery.time_invariant().problem)
    assert any(equation.has(x.diff(t, 3)) for equation in system.equations)
