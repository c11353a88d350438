"""Redraw the figures of the numerical examples of Pooseh, Almeida and Torres, and print its table.

Usage: python examples/paper_figures.py [directory]
"""

import argparse
from pathlib import Path

import numpy as np
import sympy
from matplotlib.figure import Figure

import pyfracvar as fv
from pyfracvar import expansions, gallery, t

ORDER = 0.5
x = fv.functions("x")


def compare(axes, title, times, exact, approximations):
    """The exact curve, and each approximation as (times, values) with a label."""
    axes.plot(times, exact, color="black", linewidth=2, label="exact")
    for label, (nodes, values) in approximations.items():
        marker = "o" if len(nodes) <= 31 else None
        axes.plot(nodes, values, "--", marker=marker, markersize=4, label=label)
    axes.set(title=title, xlabel="$t$")
    axes.legend()


def two_panels(title):
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(1, 2)


def derivatives(title, cases, times, variants):
    """One panel for each (name, function, exact derivative), with a curve for each variant."""
    figure, panels = two_panels(title)
    for axes, (name, function, exact) in zip(panels, cases, strict=True):
        curves = {label: (times, expand(function)) for label, expand in variants.items()}
        compare(axes, name, times, exact, curves)
    return figure


def riemann_liouville_figures():
    times = np.linspace(0.01, 1, 200)
    cases = [
        ("$D^{1/2} t^4$", t**4, expansions.power_derivative(4, times, ORDER)),
        ("$D^{1/2} e^{2t}$", sympy.exp(2 * t), expansions.exponential_derivative(2, times, ORDER)),
    ]

    def variant(expansion, terms, **keywords):
        return lambda function: expansion(function, times, ORDER, terms, **keywords)

    integer = {f"N = {n}": variant(expansions.integer_expansion, n) for n in (1, 2, 3)}
    moments = {f"N = {n}": variant(expansions.moment_expansion, n) for n in (2, 4, 6)}
    simplified = {
        "with B": variant(expansions.moment_expansion, 3),
        "without B": variant(expansions.moment_expansion, 3, simplified=True),
    }
    for name, title, variants in (
        ("integer_expansion", "Expansion in integer-order derivatives", integer),
        ("moment_expansion", "Expansion in moments", moments),
        ("simplified_expansion", "Expansion in moments, N = 3, and its term in B", simplified),
    ):
        yield name, derivatives(title, cases, times, variants)


def hadamard_figure():
    times = np.linspace(1.01, 2, 200)
    logarithm = expansions.power_derivative(1, times, ORDER, kind="hadamard")
    cases = [
        (r"$\mathcal{D}^{1/2} \ln t$", sympy.log(t), logarithm),
        (r"$\mathcal{D}^{1/2} t^4$", t**4, expansions.hadamard_power_derivative(4, times, ORDER)),
    ]
    variants = {
        f"N = {n}": lambda f, n=n: expansions.moment_expansion(f, times, ORDER, n, kind="hadamard")
        for n in (2, 4, 6)
    }
    return derivatives(
        "Hadamard derivatives from the terminal 1, by moments", cases, times, variants
    )


def solutions(title, example, methods):
    """The solutions of an example beside their errors."""
    figure, (left, right) = two_panels(title)
    times, exact = np.linspace(0, 1, 401), example.exact[x]
    curves = {}
    for label, method in methods.items():
        solution = fv.solve(example.problem, method)
        nodes = solution.t if isinstance(method, fv.Direct) else times
        values = solution(x, nodes)
        curves[label] = nodes, values
        error = values - exact(nodes)
        right.plot(nodes, error, "--", label=f"{label}: at most {np.abs(error).max():.2g}")
    compare(left, "$x$", times, exact(times), curves)
    right.axhline(0, color="black", linewidth=0.8)
    right.set(title="error", xlabel="$t$")
    right.legend()
    return figure


def figures():
    yield from riemann_liouville_figures()
    yield "hadamard_expansion", hadamard_figure()
    for number, sizes in ((1, (5, 10, 30)), (2, (5, 10, 30)), (3, (5, 20, 90))):
        example = getattr(gallery, f"example_{number}")()
        methods = {f"n = {n}": fv.Direct(n) for n in sizes}
        yield f"example_{number}_direct", solutions(f"Example {number}, Direct", example, methods)
    for number, name, method, counts in (
        (2, "integer", fv.IntegerExpansion, (1, 2, 4)),
        (2, "moments", fv.Moments, (2, 4, 8)),
        (4, "moments", fv.Moments, (2, 4, 8)),
    ):
        example = getattr(gallery, f"example_{number}")()
        methods = {f"N = {n}": method(n) for n in counts}
        title = f"Example {number}, {method.__name__}"
        yield f"example_{number}_{name}", solutions(title, example, methods)


def table_of_b():
    counts = (4, 7, 15, 30, 70, 120, 170)
    lines = ["N".ljust(10) + "".join(f"{n:8}" for n in counts)]
    for order in (0.1, 0.3, 0.5, 0.7, 0.9, 0.99):
        row = "".join(f"{expansions.moment_coefficients(order, n).B:8.4f}" for n in counts)
        lines.append(f"B({order}, N)".ljust(10) + row)
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("directory", nargs="?", type=Path, default=Path("figures"))
    directory = parser.parse_args().directory
    directory.mkdir(parents=True, exist_ok=True)
    print(table_of_b())
    for name, figure in figures():
        figure.savefig(path := directory / f"{name}.png", dpi=100)
        print(path)


if __name__ == "__main__":
    main()
