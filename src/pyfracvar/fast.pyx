# cython: language_level=3, auto_pickle=False, binding=False, embedsignature=True
"""The history sum with the least overhead a call: for time-stepping loops, and for Cython code."""

cimport cython
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport isfinite, pow

import numpy as np

from pyfracvar._core import stream
from pyfracvar.errors import ProblemError
from pyfracvar.operators.arguments import check_choice, real_number, signed_order, snapped_order
from pyfracvar.operators.grids import reciprocal_gamma
from pyfracvar.operators.samples import as_numbers, check_finite
from pyfracvar.operators.toeplitz import Toeplitz


cdef extern from "history/c_api.hpp" namespace "fracvar":
    cdef cppclass CApi:
        double (*push)(void*, double) noexcept nogil
        double (*past)(void*) noexcept nogil
        int (*extend)(void*, const double*, size_t, double*) noexcept nogil
        int (*apply)(const void*, const double*, double*, int) noexcept nogil
        int (*gl_weights)(double, size_t, double*) noexcept nogil


cdef const CApi* api = <const CApi*>PyCapsule_GetPointer(stream.api, "api")

# More samples than a year of pushing can reach.
_LONGEST = 2**50


cdef int gl_weights(double order, Py_ssize_t n, double* out) except -1 nogil:
    if n < 0 or api.gl_weights(order, n, out) < 0:
        with gil:
            raise ProblemError(f"weights need |order| <= 150 and n >= 0, not {order} and {n}")
    return 0


cdef double _scale(double order, double step) except -1:
    if step <= 0:
        raise ProblemError(f"step must be positive, not {step}")
    cdef double scale = pow(step, -order)
    if scale == 0 or not isfinite(scale):
        raise ProblemError(f"step {step} to the power {-order} is out of range; rescale the time")
    return scale


cdef class HistoryMatrix:
    """The Grünwald–Letnikov operator on n samples, for Cython code. Order < 0 is an integral."""

    def __cinit__(self, order, n, step=1.0):
        order = signed_order(order)
        matrix = Toeplitz("gl", order, n, _scale(order, real_number(step, "step")))
        self.n = matrix.n
        self._owner = matrix.plan
        self._plan = PyCapsule_GetPointer(self._owner.handle, "plan")

    cdef int apply(self, const double* x, double* out, bint transposed) except -1 nogil:
        if api.apply(self._plan, x, out, transposed) < 0:
            with gil:
                raise MemoryError
        return 0


cdef class HistorySum:
    """A fractional derivative of samples that arrive one at a time, at equal steps.

    Each sample takes constant time, and the memory is a few kilobytes however many there are.

    Parameters
    ----------
    order : float
        That of the derivative, or minus that of an integral.
    step : float
        The time between samples.
    kind : {"riemann-liouville", "caputo"}
        The second is for 0 < order ≤ 1.
    scheme : {"gl", "diethelm", "trapezoid"}
        "diethelm" is for 0 < order < 1, and "trapezoid" for −5 ≤ order < 0.

    Examples
    --------
    >>> import pyfracvar as fv
    >>> half = fv.HistorySum(0.5, step=1)
    >>> [round(half.push(sample), 6) for sample in (1, 0, 0)]
    [1.0, -0.5, -0.125]
    """

    def __cinit__(self, order, step=1.0, kind="riemann-liouville", scheme="gl"):
        self.order, self.step = snapped_order(order), real_number(step, "step")
        check_choice(kind, "kind", ("riemann-liouville", "caputo"))
        check_choice(scheme, "scheme", ("gl", "diethelm", "trapezoid"))
        self.kind, self.scheme = str(kind), str(scheme)
        if kind == "caputo" and not 0 < self.order <= 1:
            raise ProblemError(
                f"kind 'caputo' needs 0 < order ≤ 1 here, not {order}; above 1, subtract the "
                "Taylor polynomial from the samples and use 'riemann-liouville'"
            )
        if scheme == "diethelm" and not 0 < self.order < 1:
            raise ProblemError(f"scheme 'diethelm' needs 0 < order < 1 here, not {order}; use 'gl'")
        if scheme == "trapezoid" and not -5 <= self.order < 0:
            raise ProblemError(f"scheme 'trapezoid' needs −5 ≤ order < 0, not {order}; use 'gl'")
        scale = _scale(self.order, self.step)
        matrix = Toeplitz("gl" if scheme == "gl" else "midpoint", self.order, _LONGEST, scale)
        self._weight = matrix.weights(1)[0]
        # These sum x − x_0. The operator on the constant x_0 is 0 for Caputo, and else a power.
        self._from_first = kind == "caputo" or scheme != "gl"
        if self._from_first and kind != "caputo":
            self._constant_factor = scale * reciprocal_gamma(1 - self.order)
        self._owner = matrix.stream()
        self._stream = PyCapsule_GetPointer(self._owner.handle, "stream")

    cdef double _constant_part(self, long long index) noexcept nogil:
        if self._constant_factor == 0 or self._first == 0:
            return 0
        return self._constant_factor * self._first * pow(<double>index, -self.order)

    cdef double c_push(self, double sample) noexcept nogil:
        if self.count == 0 and self._from_first:
            self._first = sample
        self.count += 1
        return api.push(self._stream, sample - self._first) + self._constant_part(self.count - 1)

    cdef double c_past(self) noexcept nogil:
        return api.past(self._stream) - self._weight * self._first + self._constant_part(self.count)

    cdef double c_weight(self) noexcept nogil:
        if self.count > 0 or not self._from_first:
            return self._weight
        return self._constant_factor * pow(0, -self.order) if self._constant_factor else 0

    @cython.always_allow_keywords(False)
    def push(self, double sample):
        """Take the next sample, and return the operator's value at its time."""
        if not isfinite(sample):
            raise ProblemError(f"sample {self.count} is {sample}, which is not finite")
        return self.c_push(sample)

    def extend(self, samples):
        """Push each of the samples, and return the array of values."""
        array = as_numbers(samples, "samples")
        if array.ndim != 1 or array.dtype.kind == "c":
            raise ProblemError("samples must be a vector of real numbers")
        array = np.array(array, float)
        check_finite(array, "samples")
        cdef double[::1] values = array
        cdef Py_ssize_t i, n = len(array)
        if n == 0:
            return array
        if self.count == 0 and self._from_first:
            self._first = values[0]
        for i in range(n):
            values[i] -= self._first
        if api.extend(self._stream, &values[0], n, &values[0]) < 0:
            raise ProblemError("a history sum takes at most 2**50 samples")
        for i in range(n):
            values[i] += self._constant_part(self.count + i)
        self.count += n
        return array

    @property
    def past(self):
        """What the samples so far give to the next value: push(x) returns past + weight * x."""
        return self.c_past()

    @property
    def weight(self):
        """The factor of the next sample in the next value."""
        return self.c_weight()

    def copy(self):
        """An independent sum in the same state, for a step that may be rejected."""
        cdef HistorySum twin = HistorySum(self.order, self.step, self.kind, self.scheme)
        twin._owner = self._owner.copy()
        twin._stream = PyCapsule_GetPointer(twin._owner.handle, "stream")
        twin.count, twin._first = self.count, self._first
        return twin

    def __reduce__(self):
        state = self.count, self._first, self._owner.save()
        return HistorySum, (self.order, self.step, self.kind, self.scheme), state

    def __setstate__(self, state):
        count, first, saved = state
        self._owner.restore(count, saved)
        self.count, self._first = count, first

    def __repr__(self):
        return (
            f"<HistorySum of order {self.order}, step {self.step}, {self.kind}, {self.scheme}, "
            f"after {self.count} samples>"
        )
