"""How the time of `Direct` grows with the mesh, with bounds and with measured data."""

import numpy as np
import pytest
import rows
import sympy

import pyfracvar as fv
from pyfracvar import gallery

POWERS = {10**4: "10⁴", 10**5: "10⁵", 10**6: "10⁶", 10**7: "10⁷"}


def run(benchmark, example, n, rounds):
    """The error of the cost is of first order, with a constant below 1 on these problems."""
    solution = rows.time_solve(benchmark, example.problem, fv.Direct(n), rounds)
    rows.figure(benchmark, "error", error := abs(solution.cost - example.cost))
    assert error < 1 / n + 1e-8
    return solution


@rows.each_role
@pytest.mark.parametrize(
    ("name", "example", "n"),
    [
        ("Time-invariant problem", gallery.time_invariant, 10**6),
        ("Time-invariant problem", gallery.time_invariant, 10**7),
        ("Cubic problem", gallery.cubic, 10**6),
    ],
    ids=["time-invariant-6", "time-invariant-7", "cubic-6"],
)
def test_ten_times_the_nodes(benchmark, role, name, example, n):
    group, fewer = f"{name}, growth to n = {POWERS[n]}", n // 10
    if role == "peer":
        rows.peer(benchmark, group, f"itself at n = {POWERS[fewer]}")
        run(benchmark, example(), fewer, 10)
        return
    rows.ours(benchmark, group, limit=12)
    iterations = run(benchmark, example(), n, 3 if n > 10**6 else 6).stats["iterations"]
    before = fv.solve(example().problem, fv.Direct(fewer)).stats["iterations"]
    rows.figure(benchmark, "iterations", iterations, ceiling=before)


def test_two_states(benchmark):
    rows.ours(benchmark, "Two states, n = 10⁵")
    run(benchmark, gallery.two_states(), 10**5, 10)


@rows.each_role
def test_a_bound(benchmark, role):
    group = "Bounded problem, n = 10⁶"
    if role == "peer":
        rows.peer(benchmark, group, "itself without the bound")
        run(benchmark, gallery.time_invariant(), 10**6, 6)
        return
    rows.ours(benchmark, group, limit=20)
    stats = run(benchmark, gallery.bounded(), 10**6, 3).stats
    rows.figure(benchmark, "iterations on all meshes", stats["total_iterations"], ceiling=40)


@rows.each_role
def test_the_epidemic(benchmark, role):
    group, problem = "Epidemic, growth to n = 10⁵", gallery.epidemic().problem
    if role == "ours":
        rows.ours(benchmark, group, limit=15)
    else:
        rows.peer(benchmark, group, "itself at n = 10⁴")
    method = fv.Direct(10**5 if role == "ours" else 10**4)
    assert rows.time_solve(benchmark, problem, method, 2).extremum == "minimum"


@rows.each_role
def test_tracking_noisy_samples(benchmark, role):
    n, group, noise = 10**6, "Tracking 10⁶ noisy samples, n = 10⁶", 0.1
    x, u = fv.functions("x u")

    def tracking(signal):
        return fv.Problem(
            interval=(0, 1),
            lagrangian=(x - signal) ** 2 + u**2 / 100,
            dynamics={fv.Caputo(x, 0.8): -x + u},
            initial={x: 0},
        )

    formula = tracking(sympy.sin(7 * fv.t))
    if role == "peer":
        rows.peer(benchmark, group, "itself tracking a formula")
        rows.time_solve(benchmark, formula, fv.Direct(n), 6)
        return
    rows.ours(benchmark, group, limit=1.25)
    times = np.linspace(0, 1, n + 1)
    samples = np.sin(7 * times) + noise * np.random.default_rng(0).standard_normal(n + 1)
    cost = rows.time_solve(benchmark, tracking(fv.sampled(times, samples)), fv.Direct(n), 6).cost
    # No control follows the noise, so the cost gains its variance.
    assert cost - fv.solve(formula, fv.Direct(n)).cost == pytest.approx(noise**2, rel=0.02)
