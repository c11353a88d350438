"""The curves and the cost of an iterate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy

from pyfracvar._arrays import Array
from pyfracvar.methods.indirect.collocation import Collocation, Iterate, subdivided
from pyfracvar.methods.indirect.costs import evaluator
from pyfracvar.methods.indirect.high_jets import HighJets
from pyfracvar.methods.indirect.pontryagin import interpolate
from pyfracvar.methods.indirect.statement import Statement
from pyfracvar.results.curves import SampledCurves
from pyfracvar.results.solution import Solution, parameter_values

_WIDEST_CELL = 0.1  # in τ: splines in t then follow any power of σ


def build_solution(
    statement: Statement, collocation: Collocation, iterate: Iterate, extremum: str
) -> Solution:
    space, problem, frame = collocation.space, statement.problem, statement.frame
    system = collocation.system(iterate)
    curves = statement.curves | statement.densities
    high = HighJets(statement, space, sympy.Tuple(statement.lagrangian, *curves.values()))
    symbols = [*space.ports, *high.symbols]

    def values_at(tau: Array) -> Array:
        y = iterate.y(tau)
        ports, _, hessian = system.ports(tau, y)
        if not np.isfinite(ports).all():  # a failed iterate keeps the controls that it had
            ports[space.outputs :] = interpolate(tau, iterate.mesh, iterate.controls)
        return np.vstack([ports, *high(tau, y, ports, hessian)])

    far = np.zeros(1)
    numbers = [statement.terminal_cost, statement.final_time, *statement.numbers.values()]
    terminal_cost, final_time, *multipliers = evaluator(symbols, numbers)(far, values_at(far))[:, 0]
    if final_time > frame.a:
        frame = replace(frame, b=float(final_time))

    # The nodes go as near the terminal as the times can tell apart.
    mesh = subdivided(iterate.mesh, np.ceil(np.diff(iterate.mesh) / _WIDEST_CELL).astype(int))
    terminal = 1 if frame.logarithmic else abs(frame.b if frame.mirrored else frame.a)
    sigma = np.exp(mesh[mesh > np.log(1e-14 + 1e-13 * terminal / frame.length)])
    sigma = np.r_[0, sigma]
    times = np.unique(frame.times(sigma, 1 - sigma))
    tau = np.minimum(np.log(frame.places(times)[0]), 0)
    step = -1 if frame.mirrored else 1
    tau, resting = tau[::step], np.maximum(tau[::step], mesh[0])
    evaluate, values = evaluator(symbols, list(curves.values())), values_at(resting)
    table = evaluate(tau, values)
    table[:, :1] = np.where(
        np.isnan(table[:, :1]), evaluate(resting[:1], values[:, :1]), table[:, :1]
    )

    lagrangian = evaluator(symbols, [statement.lagrangian])
    cost = _integral(lambda tau: lagrangian(tau, values_at(tau))[0], iterate.mesh)
    return Solution(
        SampledCurves(times, dict(zip(curves, table[:, ::step].copy(), strict=True)), degree=5),
        float(cost + terminal_cost),
        extremum,
        stats={
            "nodes": iterate.mesh.size,
            "equations": 2 * space.size,
            "residual": iterate.residual,
        },
        parameters=parameter_values(problem),
        time_name=problem.time.name,
        multipliers=dict(zip(statement.numbers, map(float, multipliers), strict=True)),
    )


def _integral(integrand: Callable[[Array], Array], mesh: Array) -> float:
    """∫₀¹ integrand dσ: Gauss's rule in τ, and a power law from the terminal to the mesh."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(mesh)[:, None] / 2
    tau = (mesh[:-1, None] + half * (nodes + 1)).ravel()
    terms = (half * weights).ravel() * np.exp(tau) * integrand(tau)
    probes = mesh[0] + np.array([0.0, 4.0])
    inner, outer = np.exp(probes) * integrand(probes)
    if abs(inner) <= 1e-12 * np.abs(terms).sum() or inner * outer <= 0:
        return float(terms.sum())
    power = np.log(outer / inner) / 4
    return float(terms.sum() + inner / (power if power > 1e-3 else np.float64(0)))
