"""A picture of a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import sympy

from pyfracvar._arrays import Array
from pyfracvar.results.plotting import label, pyplot, time_label
from pyfracvar.results.solution import Solution
from pyfracvar.studies.fitting.observations import Observations

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS = 3
_CROWDED = 2000  # points


def plot(data: Observations, solution: Solution, residuals: Mapping[sympy.Expr, Array]) -> "Axes":
    count, times = len(data.expressions), data.times
    columns = count if count <= _MOST_COLUMNS else 1
    _, axes = pyplot().subplots(
        2,
        columns,
        sharex=True,
        squeeze=False,
        height_ratios=(3, 1),
        figsize=(2.4 + 4 * columns, 4.8),
        layout="constrained",
    )
    # On an even axis, data that span decades would crowd at its start.
    logarithmic = times.min() > 0 and np.median(times) < 0.05 * times.max()
    grid = (np.geomspace if logarithmic else np.linspace)(times.min(), times.max(), 1000)
    dots = {"linestyle": "", "marker": ".", "alpha": 0.5}
    if times.size > _CROWDED:
        dots |= {"markersize": 1, "rasterized": True}
    for k, expression in enumerate(data.expressions):
        (above, below), colour = axes[:, k % columns], f"C{k % 10}"
        above.plot(times, data.values[k], color=colour, **dots)
        line = "black" if columns == count else colour
        above.plot(grid, solution(expression, grid), color=line, label=label(expression))
        below.plot(times, residuals[expression] / data.sigma[k], color=colour, **dots)
    for above, below in axes.T:
        if count <= 10:
            above.legend()
        below.axhline(0, color="grey", linewidth=0.8)
        below.set_xscale("log" if logarithmic else "linear")
        below.set_xlabel(time_label(solution))
    axes[1, 0].set_ylabel(r"residual / $\sigma$" if data.has_sigma else "residual")
    return axes[0, 0]
