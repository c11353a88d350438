"""The choice between the Riccati factor and shooting, and the plan of the latter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyfracvar._arrays import memory_limit, require_memory
from pyfracvar._caches import formula_cache
from pyfracvar._core.marching import KERNEL_ERROR, ShootingPlan
from pyfracvar.compiler.instance import Instance
from pyfracvar.compiler.laws import DelayLaw
from pyfracvar.compiler.model import Model
from pyfracvar.discrete.meshes import Mesh
from pyfracvar.errors import ProblemError
from pyfracvar.optimize.links import factor_bytes
from pyfracvar.optimize.reduced import Reduction

# The Riccati factor is cubic in its width, which is about 8 for a link with memory and else 1.
# Shooting is quicker above the first width, and above the second a fallback is not worth it.
_QUICKER, _HOPELESS = 60, 400


def riccati_width(instance: Instance) -> int:
    return sum(1 if link.order == 1 else 8 for link in instance.form.links)


def _can_shoot(instance: Instance) -> bool:
    """Whether the equations give all but the controls."""
    marched = len(instance.model.marched_equations) == len(instance.form.equations)
    return instance.model.marched_rows is not None and marched


def prefers_shooting(instance: Instance) -> bool:
    """A delay makes the Riccati factor as wide as it has nodes."""
    quicker = _QUICKER * (1 + len(instance.form.conditions)) ** (1 / 3)  # each takes a solve
    is_large = riccati_width(instance) > min(quicker, _HOPELESS) or bool(instance.form.lags)
    return is_large and instance.model.problem.goal != "stationary" and _can_shoot(instance)


def needs_shooting(instance: Instance, mesh: Mesh) -> bool:
    """Whether the Riccati factor cannot hold one of the kernels."""
    return not all(map(mesh.factors, instance.form.kernels))


def uses_shooting(instance: Instance, mesh: Mesh) -> bool:
    return prefers_shooting(instance) or (needs_shooting(instance, mesh) and _can_shoot(instance))


def _stand_in(instance: Instance, mesh: Mesh) -> int:
    """The count of the other links, if only delays keep the Riccati factor from the matrix."""
    others = [link for link in instance.form.links if not mesh.factors(link.kernel)]
    only_delays = bool(others) and all(isinstance(link.law, DelayLaw) for link in others)
    count = len(instance.form.links) - len(others)
    fits = factor_bytes(mesh.nodes, count, accurate=True) * mesh.nodes < memory_limit() / 2
    return count if only_delays and 8 * count <= _HOPELESS and fits else 0


def check_shooting(instance: Instance, mesh: Mesh) -> None:
    if needs_shooting(instance, mesh) and not _can_shoot(instance):
        raise ProblemError(
            "with a delay, a varying order or a held control, Direct needs states that follow from "
            "the controls as time runs forward: only left operators, and no equation among the "
            "constraints. Use fv.Spectral"
        )


@formula_cache(8)
def shooting_plan(model: Model, points: int) -> ShootingPlan:
    form, equations = model.form, model.formulas.equations
    places = [(row, col, False) for row, col in model.density.places if row in equations]
    places += [(link.row, link.source, True) for link in form.links]
    rows = list(equations), model.marched_rows or ()
    powers = [link.row for link in form.links if link.law is None]
    return ShootingPlan(form.size, points, *rows, places, model.pivots, powers, memory_limit() / 32)


def reduction(instance: Instance, mesh: Mesh, smoothing: Sequence[Any]) -> Reduction:
    """`smoothing` has the couplings of the controls with themselves."""
    form, plan = instance.form, shooting_plan(instance.model, mesh.points)
    require_memory(
        16 * plan.length * mesh.nodes / mesh.points,
        f"a model of {len(form.links)} states on {mesh.nodes} nodes",
        "use fewer states or nodes, or couple each state to fewer others",
    )
    kernels = {kernel: mesh.causal(kernel, KERNEL_ERROR) for kernel in instance.form.kernels}
    couplings = [(link.row, link.source, kernels[link.kernel], -link.gain) for link in form.links]
    couplings += [(row, col, kernel.core, factor) for row, col, kernel, _, factor in smoothing]
    return Reduction(
        plan,
        couplings,
        np.sqrt(np.atleast_1d(mesh.weights)),
        mesh.nodes,
        len(form.variables),
        sorted(set(range(len(form.variables))) - set(instance.model.marched_rows or ())),
        [link.output for link in form.links],
        most_negative=len(form.conditions) + sum(link.far is not None for link in form.links),
        may_fall_back=riccati_width(instance) <= _HOPELESS and not needs_shooting(instance, mesh),
        stand_in=_stand_in(instance, mesh),
        is_linear=instance.model.takes_one_step,
        holds=[(h.source, h.output, mesh.kernel(h.kernel).inverse) for h in form.holds],
    )
