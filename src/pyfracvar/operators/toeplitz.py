"""Fractional operators on equal steps, as lower triangular Toeplitz matrices."""

from functools import lru_cache
from typing import Any

from numpy.typing import ArrayLike

from pyfracvar._arrays import Array, require_memory
from pyfracvar._core import history
from pyfracvar._core.stream import Stream
from pyfracvar.errors import ProblemError
from pyfracvar.operators.arguments import check_choice, real_number, signed_order, whole_number
from pyfracvar.operators.modes import fit_modes

LOWEST_MIDPOINT_ORDER = -5


def gl_weights(order: float, n: int, *, start: int = 0) -> Array:
    """The Grünwald–Letnikov weights w_k = (−1)^k binomial(order, k).

    Parameters
    ----------
    order : float
        A negative one gives the weights of an integral.
    n : int
        How many.
    start : int
        The first k.

    Returns
    -------
    ndarray
        Each is accurate to rounding, at any index.

    Examples
    --------
    >>> import pyfracvar as fv
    >>> fv.gl_weights(0.5, 4)
    array([ 1.    , -0.5   , -0.125 , -0.0625])
    """
    order, n = signed_order(order), whole_number(n, "n")
    require_memory(8 * n, f"an array of {n} weights", "ask for fewer, from start= on")
    return history.weights("gl", order, n, whole_number(start, "start"))


@lru_cache(maxsize=128)
def _shared_plan(scheme: str, order: float, bits: int) -> history.Plan:
    return history.Plan(scheme, order, 1 << bits)


@lru_cache(maxsize=128)
def cached_plan(scheme: str, order: float, n: int, scale: float) -> history.Plan:
    """The plan for checked arguments. Sizes up to the same power of two share their tables."""
    return _shared_plan(scheme, order, max(n - 1, 255).bit_length()).resized(n, scale)


class Toeplitz:
    """The lower triangular n × n matrix with entries scale · w_(i−j).

    `order` is that of a derivative, so it is negative for an integral. The weights are those of

    - "gl": Grünwald and Letnikov, (−1)^k binomial(order, k);
    - "midpoint", for −5 ≤ order < 2: the second differences of k₊^(1−order) / Γ(2−order).
    """

    def __init__(self, scheme: str, order: float, n: int, scale: float = 1.0) -> None:
        check_choice(scheme, "scheme", ("gl", "midpoint"))
        self.scheme = scheme
        self.order = signed_order(order)
        self.n = whole_number(n, "n")
        self.scale = real_number(scale, "scale")
        if scheme == "midpoint" and not LOWEST_MIDPOINT_ORDER <= self.order < 2:
            raise ProblemError(f"scheme 'midpoint' needs −5 ≤ order < 2, not {order}; use 'gl'")
        self.plan = cached_plan(scheme, self.order, self.n, self.scale)

    def __reduce__(self) -> tuple[Any, ...]:
        return Toeplitz, (self.scheme, self.order, self.n, self.scale)

    def weights(self, count: int | None = None) -> Array:
        """The first `count` entries of the first column; all n by default."""
        count = self.n if count is None else whole_number(count, "count")
        weights = history.weights(self.scheme, self.order, count)
        weights *= self.scale
        return weights

    def apply(self, x: ArrayLike, *, transposed: bool = False, out: Array | None = None) -> Array:
        """The product with x along its last axis, in linear time. `out` may be x itself."""
        if out is None:
            return self.plan.apply(x, transposed)
        if out.flags.c_contiguous:
            self.plan.apply_into(x, out, transposed)
        else:
            out[...] = self.plan.apply(x, transposed)
        return out

    def stream(self) -> Stream:
        """The product for time-marching, on at most n samples that arrive in blocks.

        `.extend(samples)` takes the next samples, and `.past(count)` is what all samples so far
        contribute to the next `count` outputs. Both take time linear in their block.
        """
        return Stream(self.plan)

    def modes(self, count: int) -> tuple[float, Array, Array]:
        """The diagonal, and at most `count` rates s and coefficients c for the other entries.

        scale · w_k ≈ Σ c exp(−k s) for 1 ≤ k < n, with about the same relative error at all k.
        """
        if not -1 <= self.order < 1:
            raise ProblemError(f"only orders in [−1, 1) have modes, not {self.order}")
        count = whole_number(count, "count", 1)
        rates, coefficients = fit_modes(self.scheme, self.order, self.n, count)
        return float(self.weights(1)[0]), rates.copy(), self.scale * coefficients
