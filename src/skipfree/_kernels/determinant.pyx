"""Newton's method on det R(z), through (det R)' / det R = trace(R^-1 R').

Every array is C-contiguous, and complex128 unless it holds magnitudes or counts. Beside R comes
its `size`: for each entry, the sum of the magnitudes of the terms that were added to form it.
Rounding then changes det R by about the share

    noise = eps * sum_ij |R^-1|_ij size_ji,

which no scaling of rows or columns affects. A point with noise near 1 is a zero as far as double
precision can tell.
"""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, NAN, fabs, fmax, hypot, isfinite
from libc.string cimport memset

import numpy as np

ctypedef double complex cdouble

cdef double POLL_FLOPS = 2e7  # between looks for Ctrl-C


cdef void* data(object array, Py_ssize_t size) except NULL:
    """The memory of `array`, which must hold `size` bytes and outlive its use."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* start = view.buf
    cdef Py_ssize_t found = view.len
    PyBuffer_Release(&view)
    if found != size:
        raise ValueError(f"an array of {size} bytes was expected, not {found}")
    return start


cdef inline double magnitude(cdouble z) noexcept nogil:
    return hypot(z.real, z.imag)


cdef inline double rough_magnitude(cdouble z) noexcept nogil:
    return fabs(z.real) + fabs(z.imag)


cdef inline cdouble reciprocal(cdouble z) noexcept nogil:
    cdef double scale = 1 / rough_magnitude(z)
    cdef double x = z.real * scale, y = z.imag * scale
    scale /= x * x + y * y
    return x * scale - 1j * (y * scale)


include "determinant_inverse.pxi"
include "determinant_symbols.pxi"
include "determinant_newton.pxi"
