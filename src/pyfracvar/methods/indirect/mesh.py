"""Meshes in τ = log σ, from next to the terminal to the far end at 0."""

import numpy as np
import sympy
from scipy.optimize import brentq

from pyfracvar._arrays import Array
from pyfracvar.methods.indirect.jets import SIGMA
from pyfracvar.methods.indirect.state_space import StateSpace
from pyfracvar.methods.indirect.statement import Statement
from pyfracvar.model.numeric import numeric
from pyfracvar.model.sampled import Sampled

# exp(−37) is below the rounding of 1, and so is what the condition of rest neglects there.
DEPTH = 37.0
# A jump of the data lies in a cell of this width, whose residual does not count.
JUMP_CELL = 1e-12

_KINKS = (sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Max, sympy.Min)


def graded_mesh(depth: float, first: float, growth: float, widest: float) -> Array:
    """From −depth to 0, with cells that grow from `first` at 0 to `widest`."""
    nodes = [0.0]
    while nodes[-1] < depth:
        nodes.append(nodes[-1] + min(first + growth * nodes[-1], widest))
    return -np.array(nodes[::-1])


def subdivided(mesh: Array, parts: np.ndarray) -> Array:
    """The mesh with each cell cut into its number of equal parts."""
    counts = np.r_[0, np.cumsum(parts)]
    return np.interp(np.arange(counts[-1] + 1), counts, mesh)


def first_mesh(statement: Statement, space: StateSpace) -> Array:
    """Resolves the fastest moment's layer at the far end, and has nodes where data are rough."""
    fastest = np.abs(space.motion).max(initial=1)
    mesh = graded_mesh(DEPTH, min(0.25 / fastest, 0.03), 0.15, 2)
    problem, frame = statement.problem, statement.frame
    for call in sympy.Tuple(*problem.running_expressions()).atoms(Sampled):
        table, _, argument = call.args
        if argument == problem.time and not problem.free_time:
            inside = table.times[(table.times > frame.a) & (table.times < frame.b)]
            mesh = np.union1d(mesh, np.log(frame.places(inside)[0]))
    mesh = mesh[np.r_[np.diff(mesh) > 1e-9, True]]
    for jump in np.log(_switches(statement.running)):
        sides = np.minimum(jump + np.array([-0.5, 0.5]) * JUMP_CELL, 0)
        mesh = np.union1d(mesh[(np.abs(mesh - jump) > 1e-9) | (mesh == 0)], sides)
    return mesh


def _switches(expression: sympy.Expr) -> list[float]:
    """The σ at which an expression changes from one formula to another, whatever the states."""
    timed = (call for call in expression.atoms(*_KINKS) if call.free_symbols == {SIGMA})
    pieces = sympy.Tuple(expression, *(call.rewrite(sympy.Piecewise) for call in timed))
    tests = [test.lhs - test.rhs for test in pieces.atoms(sympy.Rel)]
    tests += [sympy.sin(sympy.pi * c.args[0]) for c in pieces.atoms(sympy.floor, sympy.ceiling)]
    tests += [sympy.sin(sympy.pi * c.args[0] / c.args[1]) for c in pieces.atoms(sympy.Mod)]
    grid, found = np.linspace(1e-9, 1 + 1e-9, 4097), []
    for test in tests:
        if test.free_symbols == {SIGMA}:
            gap = numeric([SIGMA], [test])
            signs = np.sign(gap(grid)[0])
            for i in np.flatnonzero((signs[1:] * signs[:-1] <= 0) & (signs[1:] != signs[:-1])):
                root = brentq(lambda s, gap=gap: gap(s)[0], grid[i], grid[i + 1], xtol=1e-18)
                found.append(min(root, 1.0))
    return sorted(found)
