# The inverse of a complex matrix, and the traces that Newton's method takes of it.

cdef class Inverse:
    """Workspace that holds the inverse of the last matrix, with its rows equilibrated."""

    cdef Py_ssize_t m
    cdef double* real
    cdef double* imaginary
    cdef double* scales
    cdef Py_ssize_t* pivots
    cdef double credit
    cdef object memory, pivot_memory

    def __init__(self, Py_ssize_t m):
        self.m = m
        self.memory, self.pivot_memory = np.empty((2 * m + 1) * m), np.empty(m, dtype=np.intp)
        self.real = <double*>data(self.memory, (2 * m + 1) * m * sizeof(double))
        self.imaginary, self.scales = self.real + m * m, self.real + 2 * m * m
        self.pivots = <Py_ssize_t*>data(self.pivot_memory, m * sizeof(Py_ssize_t))

    cdef int spend(self, double flops) except -1 nogil:
        self.credit -= flops + 50
        if self.credit < 0:
            self.credit = POLL_FLOPS
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef void swap(
        self, Py_ssize_t first, Py_ssize_t second, Py_ssize_t across, Py_ssize_t along
    ) noexcept nogil:
        cdef Py_ssize_t j, a, b
        for j in range(self.m if first != second else 0):
            a, b = first * across + j * along, second * across + j * along
            self.real[a], self.real[b] = self.real[b], self.real[a]
            self.imaginary[a], self.imaginary[b] = self.imaginary[b], self.imaginary[a]

    cdef int eliminate(self) except -1 nogil:
        """Gauss-Jordan with partial pivoting. Returns whether a zero pivot had to be replaced."""
        cdef Py_ssize_t m = self.m, i, j, k
        cdef double* re = self.real
        cdef double* im = self.imaginary
        cdef double best, entry, x, y, a, b
        cdef cdouble factor
        cdef bint singular = False
        for k in range(m):
            self.spend(8.0 * m * m)
            best, self.pivots[k] = 0, k
            for i in range(k, m):
                entry = fabs(re[i * m + k]) + fabs(im[i * m + k])
                if entry > best:
                    best, self.pivots[k] = entry, i
            self.swap(k, self.pivots[k], m, 1)
            if best < DBL_MIN:  # a nearby matrix still gives the right ratios of traces
                singular, re[k * m + k] = True, DBL_EPSILON * DBL_EPSILON
            factor = reciprocal(re[k * m + k] + 1j * im[k * m + k])
            x, y, re[k * m + k], im[k * m + k] = factor.real, factor.imag, 1, 0
            for j in range(k * m, k * m + m):
                re[j], im[j] = re[j] * x - im[j] * y, re[j] * y + im[j] * x
            for i in range(m):
                x, y = re[i * m + k], im[i * m + k]
                if i == k or (x == 0 and y == 0):
                    continue
                re[i * m + k] = im[i * m + k] = 0
                for j in range(m):
                    a, b = re[k * m + j], im[k * m + j]
                    re[i * m + j] -= a * x - b * y
                    im[i * m + j] -= a * y + b * x
        for k in range(m - 1, -1, -1):
            self.swap(k, self.pivots[k], 1, m)
        return singular

    cdef double invert(self, const cdouble* value, const double* size) except -1 nogil:
        """Returns the noise: infinite if the matrix is singular, and NaN if it is not finite."""
        cdef Py_ssize_t m = self.m, i, j
        cdef double total, noise = 0
        for i in range(m):
            total = 0
            for j in range(i * m, i * m + m):
                total += size[j] + rough_magnitude(value[j])
            if not isfinite(total):
                return NAN
            self.scales[i] = 1 / total if total >= DBL_MIN else 1
            for j in range(i * m, i * m + m):
                self.real[j] = value[j].real * self.scales[i]
                self.imaginary[j] = value[j].imag * self.scales[i]
        if self.eliminate():
            return INFINITY
        for i in range(m):
            for j in range(m):
                total = fabs(self.real[i * m + j]) + fabs(self.imaginary[i * m + j])
                noise += total * (size[j * m + i] * self.scales[j])
        return DBL_EPSILON * noise if isfinite(noise) else INFINITY

    cdef cdouble trace(self, const cdouble* slope) noexcept nogil:
        """trace(R^-1 slope)."""
        cdef Py_ssize_t m = self.m, i, j
        cdef double x = 0, y = 0, a, b
        for j in range(m):
            for i in range(m):
                a = slope[j * m + i].real * self.scales[j]
                b = slope[j * m + i].imag * self.scales[j]
                x += self.real[i * m + j] * a - self.imaginary[i * m + j] * b
                y += self.real[i * m + j] * b + self.imaginary[i * m + j] * a
        return x + 1j * y


def traces(values, slopes, sizes):
    """Return trace(values[i]^-1 slopes[i, j]), with shape (n, J), and the noise of each matrix."""
    cdef Py_ssize_t n = slopes.shape[0], width = slopes.shape[1], m = slopes.shape[2], i, j
    found, noises = np.empty((n, width), dtype=complex), np.empty(n)
    cdef cdouble* value = <cdouble*>data(values, 16 * n * m * m)
    cdef cdouble* slope = <cdouble*>data(slopes, 16 * n * width * m * m)
    cdef double* size = <double*>data(sizes, 8 * n * m * m)
    cdef cdouble* trace = <cdouble*>data(found, 16 * n * width)
    cdef double* noise = <double*>data(noises, 8 * n)
    cdef Inverse inverse = Inverse(m)
    with nogil:
        for i in range(n):
            noise[i] = inverse.invert(value + i * m * m, size + i * m * m)
            for j in range(i * width, (i + 1) * width):
                trace[j] = inverse.trace(slope + j * m * m) if noise[i] == noise[i] else NAN
    return found, noises
