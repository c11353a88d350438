"""Problems with no solution warn, and their near neighbours do not. Warnings are errors here."""

from math import gamma

import numpy as np
import pytest

import pyfracvar as fv
from pyfracvar import Caputo, RiemannLiouville, gallery, t

x, y, u = fv.functions("x y u")


def control(left, cost=x**2 + u**2, right=-x + u, **more):
    return fv.Problem(
        interval=(0, 1), lagrangian=cost, dynamics={left: right}, initial={x: 1}, **more
    )


def between(lagrangian, start, end, **more):
    return fv.Problem(
        interval=(0, 1), lagrangian=lagrangian, initial={x: start}, final={x: end}, **more
    )


END, START = r"end value of x .* cannot be held.*Leave that end free", r"initial value.*fv\.Caputo"
ILL_POSED = {
    "order ½": (gallery.fixed_end(0.5).problem, END),
    "order 0.1": (gallery.fixed_end(0.1).problem, END),
    "right side": (gallery.fixed_end_mirror(0.3).problem, END),
    "Hadamard": (gallery.hadamard(0.4).problem, END),
    "another end value": (gallery.example_1().problem.replace(final={x: 1.001}), END),
    "control": (control(Caputo(x, 0.4), right=u - x**3, final={x: 0}), END),
    "terminal cost": (control(Caputo(x, 0.4), terminal_cost=x**2), END),
    "linear terminal cost": (control(Caputo(x, 0.5), terminal_cost=x), END),
    "dynamics": (control(RiemannLiouville(x, 0.8)), START),
    "dynamics of order 0.99": (control(RiemannLiouville(x, 0.99)), START),
    "simulation": (control(RiemannLiouville(x, 0.5), 0, -x), START),
    "a small initial value": (
        control(RiemannLiouville(x, 0.5), 0, 1 - x).replace(initial={x: 1e-3}),
        START,
    ),
    "Lagrangian": (between(RiemannLiouville(x, 0.7) ** 2, 1, 2), START),
    "infinite cost": (between(RiemannLiouville(x, 0.5) ** 2 + x.diff(t) ** 2, 1, 2), START),
}
WELL_POSED = {
    "order 0.51": gallery.fixed_end(0.51).problem,
    "the free solution's end": gallery.example_4(0.2).problem,
    "quartic cost": between(Caputo(x, 0.4) ** 4, 0, 1),
    "bounded control": control(Caputo(x, 0.4), final={x: 0.2}, bounds={u: (-1, 1)}),
    "two integrations": control(Caputo(x, 0.3), u**2, y, final={x: 0}).replace(
        dynamics={Caputo(x, 0.3): y, Caputo(y, 0.4): u}, initial={x: 1, y: 0}
    ),
    "a higher derivative": control(x.diff(t) + RiemannLiouville(x, 0.7)),
    "an integrable pole": between(RiemannLiouville(x, 0.3) ** 2 + x.diff(t) ** 2, 1, 2),
    "a barely integrable pole": between(RiemannLiouville(x, 0.49) ** 2 + x.diff(t) ** 2, 1, 2),
    "a pole that the data match": between(
        (RiemannLiouville(x, 0.5) - t**-0.5 / gamma(0.5)) ** 2, 1, 1
    ),
}


@pytest.mark.parametrize("name", ILL_POSED)
def test_it_warns_with_the_reason_and_the_remedy(name):
    problem, words = ILL_POSED[name]
    with pytest.warns(fv.IllPosedWarning, match=words):
        fv.solve(problem, fv.Direct(50))
    with pytest.warns(fv.IllPosedWarning, match=words):
        assert fv.solve(problem).error_estimate == np.inf


@pytest.mark.parametrize("method", [fv.Moments(4), fv.IntegerExpansion(1)], ids=repr)
def test_the_indirect_methods_warn_too(method):
    with pytest.warns(fv.IllPosedWarning, match=END):
        fv.solve(between(RiemannLiouville(x, 0.4) ** 2, 0, 1), method)


@pytest.mark.parametrize("name", WELL_POSED)
def test_it_keeps_quiet(name, recwarn):
    fv.solve(WELL_POSED[name], fv.Direct(50))
    assert not recwarn.list
