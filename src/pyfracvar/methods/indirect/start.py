"""The first mesh and the first iterate."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from pyfracvar._arrays import Array
from pyfracvar.errors import ProblemError
from pyfracvar.methods.indirect.collocation import Iterate
from pyfracvar.methods.indirect.jets import Chain
from pyfracvar.methods.indirect.pontryagin import interpolate
from pyfracvar.methods.indirect.state_space import StateSpace
from pyfracvar.methods.indirect.statement import Statement
from pyfracvar.model.numeric import numeric
from pyfracvar.model.sampled import Sampled
from pyfracvar.model.symbols import as_expression
from pyfracvar.results.solution import Solution

# exp(−37) is below the rounding of 1, and so is what the condition of rest neglects there.
DEPTH = 37.0


def graded_mesh(depth: float, first: float, growth: float, widest: float) -> Array:
    """From −depth to 0, with cells that grow from `first` at 0 to `widest`."""
    nodes = [0.0]
    while nodes[-1] < depth:
        nodes.append(nodes[-1] + min(first + growth * nodes[-1], widest))
    return -np.array(nodes[::-1])


def first_mesh(statement: Statement, space: StateSpace) -> Array:
    """Resolves the fastest moment's layer at the far end, and has a node at each sample of data."""
    fastest = np.abs(space.motion).max(initial=1)
    mesh = graded_mesh(DEPTH, min(0.25 / fastest, 0.03), 0.15, 2)
    problem, frame = statement.problem, statement.frame
    for call in sympy.Tuple(*problem.running_expressions()).atoms(Sampled):
        table, _, argument = call.args
        if argument == problem.time and not problem.free_time:
            inside = table.times[(table.times > frame.a) & (table.times < frame.b)]
            mesh = np.union1d(mesh, np.log(frame.places(inside)[0]))
    return mesh[np.r_[np.diff(mesh) > 1e-9, True]]


def guessed_curves(statement: Statement, guess: Any, sigma: Array) -> dict[sympy.Expr, Array]:
    """The values at σ of the functions for which there is a guess."""
    problem, frame = statement.problem, statement.frame
    times = frame.times(sigma, 1 - sigma)
    if isinstance(guess, Solution):
        times = np.interp(times, (frame.a, frame.b), guess.t[[0, -1]])
        known = [f for f in problem.functions if f"{f.name}(t)" in guess.curves.names()]
        return {function: guess(function, times) for function in known}
    if guess is not None and not isinstance(guess, Mapping):
        raise ProblemError(f"guess must be a Solution or a dict, not {type(guess).__name__}")
    curves = {}
    for function, given in (guess or {}).items():
        if function not in problem.functions:
            raise ProblemError(f"guess names {function}, which is not a function of the problem")
        if callable(given) and not isinstance(given, sympy.Basic):
            values = np.vectorize(given, otypes=[float])(times)
        else:
            expression = problem.substitute(as_expression(given, f"the guess for {function}"))
            if expression.free_symbols - {problem.time} or expression.has(*problem.functions):
                raise ProblemError(f"the guess for {function} must depend on time alone")
            (values,) = numeric([problem.time], [expression])(times)
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise ProblemError(f"the guess for {function} is not real and finite on the interval")
        curves[function] = np.broadcast_to(values, times.shape)
    return curves


def first_iterate(statement: Statement, space: StateSpace, guess: Any, level: float) -> Iterate:
    """The guess, with its moments at rest and no costates. Where nothing tells, it is `level`."""
    mesh = first_mesh(statement, space)
    sigma = np.maximum(np.exp(mesh), 0.02)
    curves = guessed_curves(statement, guess, np.r_[0, sigma])
    y = np.zeros((2 * space.size, mesh.size))
    controls = np.zeros((space.steering.shape[1], mesh.size))
    numbers = {}
    if statement.problem.free_time:
        earlier = isinstance(guess, Solution) and guess.final_time > statement.frame.a
        numbers[statement.final_time] = guess.final_time if earlier else statement.frame.b

    for function, chain in statement.chains.items():
        far = _far_value(statement, function)
        for j, start in enumerate(chain.starts):
            if start in statement.constants and start not in numbers:
                first = curves[function][0] if function in curves else level if far is None else far
                numbers[start] = 0.0 if j else first
        starts = [float(start.subs(numbers)) for start in chain.starts]
        taylor = np.polynomial.Polynomial([*starts, 0] / np.cumprod(np.r_[1, 1 : len(starts) + 1]))
        if function in curves:
            jet = (curves[function][1:] - taylor(sigma)) / sigma ** float(chain.order)
        else:
            jet = _default_jet(statement, chain, far, taylor, level, sigma)
        block, rest = space.blocks[chain], _at_rest(space, chain)
        y[block], controls[chain.index] = np.outer(rest[:-1], jet), rest[-1] * jet
    for symbol, value in numbers.items():
        y[space.rows[symbol]] = value
    return Iterate(mesh, lambda tau: interpolate(tau, mesh, y), controls)


def _default_jet(
    statement: Statement,
    chain: Chain,
    far: float | None,
    taylor: Callable[[float], Any],
    level: float,
    sigma: Array,
) -> Array:
    jet = np.full(sigma.size, level if far is None else far - taylor(1.0))
    # An integral constraint such as ∫x² has no gradient at x = 0.
    bends = any(integrand.has(chain.function) for integrand in statement.problem.integrals)
    return jet + (1 - sigma) if bends else jet


def _far_value(statement: Statement, function: sympy.Expr) -> float | None:
    problem, frame = statement.problem, statement.frame
    given, time = (problem.initial, frame.a) if frame.mirrored else (problem.final, frame.b)
    value = problem.value(given.get(function, sympy.nan).subs(problem.time, time))
    return value if np.isfinite(value) else None


def _at_rest(space: StateSpace, chain: Chain) -> Array:
    """The states and the top jet of δ = σ^γ."""
    block = space.blocks[chain]
    top = float(sympy.ff(chain.order, chain.top)) or 1.0
    states = np.linalg.solve(space.motion[block, block], -top * space.steering[block, chain.index])
    return np.r_[states, top]
