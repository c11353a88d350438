# The kernels of pyfracvar for Cython code: `from pyfracvar.fast cimport HistorySum`.
# Nothing has to be included or linked, and the importing module may be C or C++.

# Writes the first n Grünwald–Letnikov weights of the order.
cdef int gl_weights(double order, Py_ssize_t n, double* out) except -1 nogil


cdef class HistoryMatrix:
    cdef readonly Py_ssize_t n
    cdef object _owner
    cdef void* _plan

    # out = K x, or its transpose times x. Both have n entries, and they must not overlap.
    cdef int apply(self, const double* x, double* out, bint transposed) except -1 nogil


cdef class HistorySum:
    cdef readonly double order, step
    cdef readonly str kind, scheme
    cdef readonly long long count
    cdef object _owner
    cdef void* _stream
    cdef bint _from_first
    cdef double _weight, _first, _constant_factor

    # As push, past and weight in Python, but a sample that is not finite is not refused.
    cdef double c_push(self, double sample) noexcept nogil
    cdef double c_past(self) noexcept nogil
    cdef double c_weight(self) noexcept nogil
    cdef double _constant_part(self, long long index) noexcept nogil
