import pytest
import sympy

import pyfracvar as fv


@pytest.fixture(scope="session")
def regulator():
    x, u = fv.functions("x u")
    alpha = sympy.Symbol("alpha")
    return fv.Problem(
        interval=(0, 1),
        lagrangian=(x**2 + u**2) / 2,
        dynamics={fv.Caputo(x, alpha): -x + u},
        initial={x: 1},
        parameters={alpha: 0.8},
    )
