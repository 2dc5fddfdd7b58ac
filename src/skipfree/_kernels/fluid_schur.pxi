# The real Schur form of a small matrix, by Householder reduction and Francis's double-shift QR.
# Part of fluid.pyx. At these sizes LAPACK spends most of its time on calls and on rescaling.
#
# `t` becomes z t z', and `z` starts as the identity. Entries must be at most about 1.

cdef double NEGLIGIBLE = 1e-140  # a square of anything smaller could underflow


cdef void to_hessenberg(Mat t, Mat z, double* v, double* sums) noexcept nogil:
    cdef Py_ssize_t i, j, k, first, n = t.rows
    cdef double size, weight, total
    cdef double* row
    cdef Mat a
    for k in range(1, n - 1):
        size = 0
        for i in range(k + 1, n):
            v[i], t.p[i * t.ld + k - 1] = t.p[i * t.ld + k - 1], 0
            size += v[i] * v[i]
        if size < NEGLIGIBLE * NEGLIGIBLE:
            continue
        v[k] = t.p[k * t.ld + k - 1]
        size = copysign(sqrt(size + v[k] * v[k]), v[k])
        v[k] += size
        t.p[k * t.ld + k - 1], weight = -size, 1 / (size * v[k])
        for side in range(2):
            a, first = z if side else t, 1 if side else k
            for j in range(first, n):
                total = 0
                for i in range(k, n):
                    total += v[i] * a.p[i * a.ld + j]
                sums[j] = total * weight
            for i in range(k, n):
                row, total = a.p + i * a.ld, v[i]
                for j in range(first, n):
                    row[j] -= total * sums[j]
        for i in range(n):
            row, total = t.p + i * t.ld, 0
            for j in range(k, n):
                total += row[j] * v[j]
            total *= weight
            for j in range(k, n):
                row[j] -= total * v[j]


# I - (a, b, c)' (1, y, z), on three neighbouring coordinates or, if not `full`, on two.
cdef struct Reflection:
    double a, b, c, y, z
    bint full


cdef inline void reflect(
    Reflection r, double* p, Py_ssize_t gap, Py_ssize_t step, Py_ssize_t count
) noexcept nogil:
    cdef double total, first, second, third
    for _ in range(count):
        first, second = p[0], p[gap]
        total = first + r.y * second
        if r.full:
            third = p[2 * gap]
            total += r.z * third
            p[2 * gap] = third - total * r.c
        p[0], p[gap] = first - total * r.a, second - total * r.b
        p += step


cdef inline double turn(
    Mat t, Mat z, Py_ssize_t k, Py_ssize_t last, double x0, double x1, double x2, bint full
) noexcept nogil:
    """Reflect (x0, x1, x2) onto coordinate k, and return what it becomes there."""
    cdef double size = x1 * x1 + x2 * x2, inverse
    if size < NEGLIGIBLE * NEGLIGIBLE:
        return x0
    size = copysign(sqrt(size + x0 * x0), x0)
    x0 += size
    inverse = 1 / (size * x0)
    cdef Reflection r = Reflection(
        x0 * x0 * inverse, x1 * x0 * inverse, x2 * x0 * inverse, x1 * size * inverse,
        x2 * size * inverse, full,
    )
    reflect(r, t.p + k * t.ld + k, t.ld, 1, t.rows - k)
    reflect(r, t.p + k, 1, t.ld, min(k + 3, last) + 1)
    reflect(r, z.p + k * z.ld, z.ld, 1, z.rows)
    return -size


cdef void split_pair(Mat t, Mat z, Py_ssize_t k) noexcept nogil:
    """Make the 2 x 2 block at k triangular, if its eigenvalues are real."""
    cdef double* p = t.p + k * t.ld + k
    cdef double half = (p[0] - p[t.ld + 1]) / 2, gap = half * half + p[1] * p[t.ld]
    if gap >= 0:
        turn(t, z, k, k + 1, half + copysign(sqrt(gap), half), p[t.ld], 0, False)
        p[t.ld] = 0


cdef void francis_step(
    Mat t, Mat z, Py_ssize_t first, Py_ssize_t last, bint unstick
) noexcept nogil:
    cdef Py_ssize_t k, ld = t.ld
    cdef double* p = t.p + (last - 1) * (ld + 1)
    cdef double upper = p[0], lower = p[ld + 1], cross = p[1] * p[ld], x0, x1, x2, size
    if unstick:
        size = fabs(p[ld]) + fabs((p - 1)[0])
        upper, lower, cross = lower + 0.7 * size, lower + 0.7 * size, -0.4 * size * size
    p = t.p + first * (ld + 1)
    x0 = (p[0] - upper) * (p[0] - lower) - cross + p[1] * p[ld]
    x1, x2 = p[ld] * ((p[0] - upper) + (p[ld + 1] - lower)), p[ld] * p[2 * ld + 1]
    turn(t, z, first, last, x0, x1, x2, True)
    for k in range(first + 1, last - 1):
        p = t.p + k * ld + k - 1
        p[0], p[ld], p[2 * ld] = turn(t, z, k, last, p[0], p[ld], p[2 * ld], True), 0, 0
    p = t.p + (last - 1) * ld + last - 2
    p[0], p[ld] = turn(t, z, last - 1, last, p[0], p[ld], 0, False), 0


cdef bint small_schur(Mat t, Mat z, double* scratch) noexcept nogil:
    """Returns whether it converged. `scratch` has room for two rows."""
    cdef Py_ssize_t first, last = t.rows - 1
    cdef int steps = 0
    cdef double* p
    to_hessenberg(t, z, scratch, scratch + t.rows)
    while last > 0:
        first = last
        while first:
            p = t.p + (first - 1) * (t.ld + 1)
            if fabs(p[t.ld]) <= DBL_EPSILON * (fabs(p[0]) + fabs(p[t.ld + 1])) + NEGLIGIBLE:
                p[t.ld] = 0
                break
            first -= 1
        if first >= last - 1:
            if first < last:
                split_pair(t, z, first)
            last, steps = first - 1, 0
        elif steps == 40:
            return False
        else:
            steps += 1
            francis_step(t, z, first, last, steps % 10 == 0)
    return True
