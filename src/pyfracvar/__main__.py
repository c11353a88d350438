"""`python -m pyfracvar`: the paper's examples and a million-node control problem."""

import argparse

from pyfracvar import Direct, Spectral, __version__, gallery, solve


def main() -> None:
    argparse.ArgumentParser(prog="python -m pyfracvar", description=__doc__).parse_args()
    papers = (gallery.example_1, gallery.example_2, gallery.example_3, gallery.example_4)
    runs = [(f"Example {k}", make(), Direct(1000)) for k, make in enumerate(papers, start=1)]
    runs.append(("Control, order 0.8", gallery.time_invariant(0.8), Direct(1_000_000)))
    print(
        f"pyfracvar {__version__}\n\n{'problem':20}{'method':23}{'error':>9}  {'in':6}{'time':>8}"
    )
    for name, example, direct in runs:
        for label, method in (
            (f"Direct(n={direct.n})", direct),
            ("Spectral(tol=1e-9)", Spectral(1e-9)),
        ):
            solution = solve(example.problem, method)
            if example.exact or example.cost is None:
                error, what = example.error(solution), "x"
            else:
                error, what = abs(solution.cost - example.cost), "cost"
            seconds = solution.stats["seconds"]
            print(f"{name:20}{label:23}{error:9.2e}  {what:6}{seconds:6.2f} s", flush=True)
    print(
        "\nThe error in x is the largest at the nodes. A problem's first time includes compiling."
    )


if __name__ == "__main__":
    main()
