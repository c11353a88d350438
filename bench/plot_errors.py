"""Draws docs/error-against-time.svg: every method and both peers on the time-invariant problem."""

import timeit
from functools import partial
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure
from peers import ConjugateGradients, Ipopt
from rows import solve_and_read

import pyfracvar as fv

EXAMPLE = fv.gallery.time_invariant(0.8)
KNOWN_TO = 1e-13  # the last digit of the example's cost
PICTURE = Path(__file__).resolve().parents[1] / "docs" / "error-against-time.svg"


def measure(solve):
    """The least time of a repeated solve, and the error of its cost."""
    error, times = abs(solve().cost - EXAMPLE.cost), []
    while len(times) < 20 and sum(times) < 1:
        times.append(timeit.timeit(solve, number=1))
    return min(times), max(error, KNOWN_TO)


def by(method):
    return partial(solve_and_read, EXAMPLE.problem, method)


def conjugate_gradients(n):
    """Stops at the first iterate whose cost is within a tenth of the mesh's own error."""
    peer, cost = ConjugateGradients(n), fv.solve(EXAMPLE.problem, fv.Direct(n)).cost
    slack = abs(cost - EXAMPLE.cost) / 10
    needed = peer.solve(lambda count, v, x: abs(peer.cost(v + x, x) - cost) < slack).iterations
    return partial(peer.solve, lambda count, v, x: count == needed)


SERIES = {
    "Spectral(tol), 10⁻³ to 10⁻¹²": (lambda k: by(fv.Spectral(10.0**-k)), (3, 6, 9, 12)),
    'Direct(n, "midpoint"), 10 to 10⁵': (lambda k: by(fv.Direct(10**k, "midpoint")), range(1, 6)),
    "Direct(n), 10² to 10⁶": (lambda k: by(fv.Direct(10**k)), range(2, 7)),
    "Moments(N), 2 to 32": (lambda k: by(fv.Moments(2**k)), range(1, 6)),
    # With more terms, this problem has too few conditions for the expanded equation.
    "IntegerExpansion(1)": (lambda k: by(fv.IntegerExpansion(k)), (1,)),
}
PEERS = {
    f"{ConjugateGradients.name}, 10² to 10⁶": (lambda k: conjugate_gradients(10**k), range(2, 7)),
    f"{Ipopt.name}, 125 to 2000": (lambda k: Ipopt(125 * 2**k).solve, range(5)),
}


def main():
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    for series, style in ((SERIES, "o-"), (PEERS, "s--")):
        for label, (solver, sizes) in series.items():
            points = [measure(solver(size)) for size in sizes]
            print(
                label, *(f"{seconds:.2g} s: {error:.1e}" for seconds, error in points), sep="\n  "
            )
            axes.loglog(*zip(*points, strict=True), style, label=label, markersize=4)
    axes.set(xlabel="seconds for a repeated solve", ylabel="error of the cost")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize="small", frameon=False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "pyfracvar"}):
        figure.savefig(PICTURE, metadata={"Date": None})


if __name__ == "__main__":
    main()
