"""How honest Spectral's error estimate is, over orders and tolerances: python bench/estimates.py"""

import sys
from pathlib import Path

import numpy as np

import pyfracvar as fv

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from known_answers import FAMILIES, fixed_end, true_error

ORDERS = np.arange(1, 20) / 10
TOLERANCES = 10.0 ** -np.arange(3, 11)


def runs(family):
    for order in ORDERS[ORDERS > 0.5] if family is fixed_end else ORDERS:
        known = family(float(order))
        for tol in TOLERANCES:
            try:
                solution, raised = fv.solve(known.problem, fv.Spectral(tol)), False
            except fv.ConvergenceError as error:
                solution, raised = error.solution, True
                print(f"{family.__name__}, order {order}: {error}", file=sys.stderr)
            error = true_error(known, solution)
            yield raised, error <= tol, error / tol, error / solution.error_estimate


def main():
    print(
        "| problem | runs | raised | within `tol` | worst error / `tol` | worst error / estimate |"
    )
    print("| --- | --- | --- | --- | --- | --- |")
    for family in FAMILIES:
        raised, within, over_tol, over_estimate = np.transpose(list(runs(family)))
        print(
            f"| {family.__name__.replace('_', ' ')} | {raised.size} | {raised.sum():.0f} | "
            f"{within.mean():.0%} | {over_tol.max():.2f} | {over_estimate.max():.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
