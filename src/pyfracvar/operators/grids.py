"""The sample times, as seen from an operator's terminal.

Every operator is a left Riemann–Liouville one on some grid: a right operator reads the times
backwards, and a Hadamard one takes their logarithm. All arrays that a grid takes and gives have
the terminal at index 0 of their last axis.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyfracvar._arrays import Array
from pyfracvar._core import steps
from pyfracvar.errors import ProblemError
from pyfracvar.operators.arguments import real_number
from pyfracvar.operators.samples import as_numbers, check_finite
from pyfracvar.operators.toeplitz import LOWEST_MIDPOINT_ORDER, cached_plan

_EPSILON = 2.0**-52


def reciprocal_gamma(x: float) -> float:
    return 0.0 if x <= 0 and x.is_integer() else 1 / math.gamma(x)


class UnequalSteps:
    """A grid from its steps, listed from the terminal on. The flags serve only `describe`."""

    def __init__(self, widths: Array, logarithmic: bool = False, backward: bool = False) -> None:
        self._widths = widths
        self._logarithmic = logarithmic
        self._backward = backward

    def describe(self) -> str:
        """Where the steps are most unequal, in the user's numbering."""
        widths = self._widths[::-1] if self._backward else self._widths
        usual = np.median(widths)
        i = np.argmax(abs(widths - usual))
        scale = " in log t (np.geomspace makes equal ones)" if self._logarithmic else ""
        return (
            f"the step{scale} from t[{i}] to t[{i + 1}] is {widths[i]:.15g} "
            f"and the median step is {usual:.15g}"
        )

    def widths(self, count: int) -> Array:
        """The first `count` steps."""
        return self._widths[:count]

    def interpolant(self, x: Array, order: float) -> Array:
        """The exact operator of order < 2 on the piecewise linear interpolant of x − x[0]."""
        result = np.zeros(x.shape)
        result[..., 1:] = steps.integrate(1 - order, self._widths, np.diff(x) / self._widths)
        return result

    def add_power(self, out: Array, factors: Array, exponent: float) -> None:
        """Add factors · t^exponent / Γ(exponent + 1) to `out`, except at the terminal t = 0."""
        if factors.any():
            # Extended precision keeps the rounding of a million steps out of the last time.
            power = np.cumsum(self._widths, dtype=np.longdouble).astype(float) ** exponent
            out[..., 1:] += factors[..., None] * (power * reciprocal_gamma(exponent + 1))


class EqualSteps:
    """The same on equal steps. If `backward`, arrays are reversed views, and are not copied."""

    def __init__(self, step: float, backward: bool) -> None:
        self.step = step
        self._backward = backward

    def widths(self, count: int) -> Array:
        return np.full(count, self.step)

    def history_sum(self, scheme: str, x: Array, order: float, from_terminal: bool) -> Array:
        """The scheme's Toeplitz matrix times x, or times x − x[0]."""
        plan = cached_plan(scheme, order, x.shape[-1], self.step**-order)
        if self._backward:
            return plan.apply(x[..., ::-1], True, from_terminal)[..., ::-1]
        return plan.apply(x, False, from_terminal)

    def interpolant(self, x: Array, order: float) -> Array:
        if order >= LOWEST_MIDPOINT_ORDER:
            return self.history_sum("midpoint", x, order, True)
        result = UnequalSteps(self.widths(x.shape[-1] - 1)).interpolant(x, order)
        return result[..., ::-1].copy()[..., ::-1] if self._backward else result

    def add_power(self, out: Array, factors: Array, exponent: float) -> None:
        factors = factors * reciprocal_gamma(exponent + 1)
        rows = out[..., ::-1] if self._backward else out
        steps.add_powers(rows, factors, self.step, exponent, self._backward)


Grid = EqualSteps | UnequalSteps


def make_grid(t: Any, n: int, logarithmic: bool, backward: bool, needs_equal: bool) -> Grid:
    """The grid of n samples, from their times or their step.

    Times that a file has rounded are taken at their word, unless the scheme `needs_equal` steps.
    """
    times = None if isinstance(t, float) else as_numbers(t, "t")
    if times is None or times.ndim == 0:
        step = real_number(t, "the step t")
        if step <= 0:
            raise ProblemError(f"the step t must be positive, not {step}")
        if logarithmic:
            raise ProblemError(
                "a Hadamard operator needs positive times, and a step alone puts the terminal "
                "at t[0] = 0; pass the sample times as t"
            )
        return EqualSteps(step, backward)
    if times.shape != (n,):
        raise ProblemError(
            f"t has shape {times.shape}, but values has {n} samples along its axis; "
            "pass one time for each sample, or the step"
        )
    if n < 2:
        raise ProblemError("one time gives no step; pass at least 2 samples, or the step as t")
    epsilon = _EPSILON
    if times.dtype != float:
        times, epsilon = _as_floats(times, logarithmic)
    if logarithmic:
        return _logarithmic_grid(times, epsilon, backward)
    first, last = times.item(0), times.item(-1)
    if step := _common_step(times, last - first, max(abs(first), abs(last)), epsilon):
        return EqualSteps(step, backward)
    _check_increasing(times)
    if needs_equal and (step := _step_before_rounding(times)):
        return EqualSteps(step, backward)
    return _unequal_grid(np.diff(times), False, backward)


def _as_floats(times: NDArray[Any], logarithmic: bool) -> tuple[Array, float]:
    """The times as doubles, and the relative rounding that they came with."""
    if times.dtype.kind == "c":
        raise ProblemError("t must be real, not complex; are values and t swapped?")
    if times.dtype.kind == "f":
        return times.astype(float), max(float(np.finfo(times.dtype).eps) / 2, _EPSILON)
    if not logarithmic and times[0] > 2**40:  # nanosecond clocks have more digits than a double
        _check_increasing(times)
        times = times - times[0]
    return times.astype(float), _EPSILON


def _common_step(times: Array, length: float, size: float, epsilon: float) -> float:
    """The step if all are equal up to the rounding of numbers of this `size`, and otherwise 0."""
    step = length / (len(times) - 1)
    if not 0 < step < math.inf:
        return 0.0
    rounding = 4 * epsilon * size + 1e-12 * step
    # Times that were made by adding up steps gather a rounding with each of them.
    drift = rounding + min(len(times) * _EPSILON * size, step / 100)
    return step if steps.has_equal_steps(times, step, min(rounding, 0.3 * step), drift) else 0.0


def _step_before_rounding(times: Array) -> float:
    """The step if the times are equal steps rounded to some decimal place, and otherwise 0.

    That place must be at most a hundredth of the step: coarser times may well be truly unequal.
    """
    step, size = (times[-1] - times[0]) / (len(times) - 1), max(abs(times[0]), abs(times[-1]))
    if not 1e-200 < step < 1e200:
        return 0.0
    slack = 4 * _EPSILON * size
    for place in range(math.floor(math.log10(step)) - 2, math.ceil(math.log10(slack)), -1):
        unit = 10.0**place
        if abs(times - np.rint(times / unit) * unit).max() <= slack:
            equal = steps.has_equal_steps(times, step, unit + slack, unit + slack)
            return float(step) if equal else 0.0
    return 0.0


def _check_increasing(times: NDArray[Any]) -> None:
    check_finite(times, "t")
    rising = times[1:] > times[:-1]
    if not rising.all():
        i = int(np.argmin(rising)) + 1
        repeated = times[i] == times[i - 1]
        raise ProblemError(
            f"the times must increase, but t[{i}] = {times[i]} "
            + (
                f"repeats t[{i - 1}]; merge the two samples"
                if repeated
                else f"follows t[{i - 1}] = {times[i - 1]}; sort the samples by time"
            )
        )


def _logarithmic_grid(times: Array, epsilon: float, backward: bool) -> Grid:
    _check_increasing(times)
    if times[0] <= 0:
        raise ProblemError(
            f"a Hadamard operator needs a positive terminal and times, but t[0] = {times[0]}; "
            "start the samples above 0"
        )
    widths = np.log1p(np.diff(times) / times[:-1])
    logs = np.log(times)
    size = 1 + max(abs(logs[0]), abs(logs[-1]))
    if _common_step(logs, logs[-1] - logs[0], size, epsilon):
        return EqualSteps(float(widths.mean()), backward)
    return _unequal_grid(widths, True, backward)


def _unequal_grid(widths: Array, logarithmic: bool, backward: bool) -> UnequalSteps:
    shortest = int(np.argmin(widths))
    if not widths[shortest] / widths.sum() > 1e-279:
        raise ProblemError(
            f"the step from t[{shortest}] to t[{shortest + 1}] is below 1e-279 of the interval; "
            "leave one of the two samples out"
        )
    return UnequalSteps(widths[::-1].copy() if backward else widths, logarithmic, backward)
