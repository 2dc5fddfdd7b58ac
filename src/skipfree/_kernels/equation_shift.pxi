# Moving a root to 0 or to infinity (He, Meini and Rhee, 2001), part of equation.pyx.
#
# Each shift has a free vector. It is taken from the blocks, so that columns of `down` and rows of
# `up` that are zero stay zero.


cdef int shift_inner(
    Work* w, const Equation* equation, double z, Mat right, Shifted* result
) except -1 nogil:
    cdef Py_ssize_t i, k, m = right.rows
    cdef Mat free = matrix(w, 1, m)[0], tail = matrix(w, m, 1)[0], own = matrix(w, m, 1)[0]
    fill(w, free, 0)
    for i in range(m):
        add(w, free, free, part(w, equation.blocks, i, 0, 1, m))
    scale(w, free, 1 / dot(free, right), free)
    fill(w, tail, 0)
    for k in range(equation.count - 1, 0, -1):
        multiply(w, own, block(result.blocks, k), right)
        multiply_add(w, block(result.blocks, k), tail, free)
        combine(w, tail, z, tail, z, own)
    multiply(w, own, block(result.blocks, 0), right)
    multiply_subtract(w, block(result.blocks, 0), own, free)
    multiply(w, result.correction, right, free)
    scale(w, result.correction, z, result.correction)
    result.inner = True
    return 0


cdef int shift_outer(
    Work* w, const Equation* equation, double z, Mat left, Shifted* result
) except -1 nogil:
    cdef Py_ssize_t k, m = left.cols
    cdef Mat free = matrix(w, m, 1)[0], tail = matrix(w, 1, m)[0]
    fill(w, free, 0)
    for k in range(2, equation.count):
        add_row_sums(w, free, block(equation.blocks, k))
    scale(w, free, 1 / dot(left, free), free)
    fill(w, tail, 0)
    for k in range(equation.count - 1, 1, -1):
        scale(w, tail, z, tail)
        multiply_add(w, tail, left, block(result.blocks, k))
        multiply_subtract(w, block(result.blocks, k), free, tail)
    scale(w, free, 1 / z, free)
    multiply(w, tail, left, block(result.blocks, 0))
    multiply_add(w, block(result.blocks, 1), free, tail)
    multiply(w, result.rate_correction, free, left)
    result.outer = True
    return 0


cdef void leave_unshifted(Work* w, const Equation* equation, Shifted* result) noexcept nogil:
    copy(w, result.blocks, equation.blocks)
    fill(w, result.correction, 0)
    fill(w, result.rate_correction, 0)
    result.inner = result.outer = False


cdef int apply_shift(
    Work* w, const Equation* equation, Shift shift, Shifted* result
) except -1 nogil:
    cdef Py_ssize_t m = equation.blocks.cols
    result.blocks = matrix(w, equation.blocks.rows, m)[0]
    result.correction, result.rate_correction = matrix(w, m, m)[0], matrix(w, m, m)[0]
    leave_unshifted(w, equation, result)
    if shift == UNSHIFTED:
        return 1
    cdef bint transient = equation.recurrence == TRANSIENT, both = shift == SHIFT_DOUBLE
    if shift == SHIFT_ONE and equation.leaky or equation.cornered and not transient:
        return 0
    if shift == SHIFT_TAU and equation.recurrence == NULL_RECURRENT:
        return 0
    cdef bint inner = both or (shift == SHIFT_TAU) == transient
    cdef Mat left = matrix(w, 1, m)[0], right = matrix(w, m, 1)[0]
    cdef bint valid = True
    cdef double z
    if inner:
        if not transient:
            shift_inner(w, equation, 1, equation.live, result)
        elif find_root(w, equation, False, &z, left, right):
            shift_inner(w, equation, z, right, result)
        elif fabs(equation.imbalance) < 1e-13 and not (equation.leaky or equation.cornered):
            shift_inner(w, equation, 1, equation.live, result)  # tau rounds to 1
        else:
            valid = False
    if valid and (both or not inner):
        if equation.recurrence != POSITIVE and not equation.leaky:
            shift_outer(w, equation, 1, equation.law, result)
        elif find_root(w, equation, True, &z, left, right):
            shift_outer(w, equation, z, left, result)
        elif fabs(equation.imbalance) < 1e-13 and not equation.leaky:
            shift_outer(w, equation, 1, equation.law, result)
        else:
            valid = False
    if valid and isfinite(norm(w, result.blocks)):
        return 1
    leave_unshifted(w, equation, result)
    return 0
