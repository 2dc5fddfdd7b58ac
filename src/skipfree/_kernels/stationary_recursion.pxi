# y_n = f_n + y_(n-1) R_1 + ... + y_(n-d) R_d, part of stationary.pyx.
#
# These kernels use the dense back end and contiguous arrays. `weights` is R_d ... R_1, stacked, and
# a window is y_(n-d) ... y_(n-1), side by side, times 2 to the minus its exponent.

cdef double SMALL = 2.0 ** -64


cdef inline Mat view(Work* w, Stack* stack) noexcept nogil:
    return wrap(w, <double*>address(stack, w.index[0]), stack.rows, stack.cols)


cdef void shift(Mat a, double bits) noexcept nogil:
    """a *= 2^bits. An entry that would overflow only ever meets zero weights, and is capped."""
    cdef Py_ssize_t i, j
    cdef int whole = <int>min(max(bits, -4000.0), 4000.0)
    for i in range(a.rows):
        for j in range(a.cols):
            a.p[i * a.ld + j] = min(ldexp(a.p[i * a.ld + j], whole), DBL_MAX)


cdef int normalise(Work* w, Mat a) noexcept nogil:
    """Bring the largest entry near 1, and return the exponent taken out."""
    cdef double[MAX_WIDTH] size
    cdef int bits
    largest(w, a, size)
    frexp(size[0], &bits)
    scale(w, a, ldexp(1, -bits), a)
    return bits


cdef class Walk(Kernel):
    """Fill `values` and `exponents` from level `first` on, and move `window` and `exponent` along.

    `forcing` may be None.
    """

    cdef Stack weights, forcing, window, exponent, values, exponents
    cdef Py_ssize_t first

    def __init__(self, weights, forcing, Py_ssize_t first, window, exponent, values, exponents):
        Kernel.__init__(self, exponent.shape)
        self.first = first
        self.bind(&self.weights, weights, 2)
        self.bind(&self.forcing, forcing, 3)
        self.bind(&self.window, window, 2)
        self.bind(&self.exponent, exponent, 0)
        self.bind(&self.values, values, 3)
        self.bind(&self.exponents, exponents, 1)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Mat weights = view(w, &self.weights), window = view(w, &self.window)
        cdef Mat value = view(w, &self.values), new, active
        cdef Py_ssize_t i, n, used, m = weights.cols, span = weights.rows, end = span
        cdef double* exponent = view(w, &self.exponent).p
        cdef double* exponents = view(w, &self.exponents).p
        cdef Mat tape = matrix(w, window.rows, 2 * span + 64 * m)[0]
        cdef double[MAX_WIDTH] size
        cdef int bits
        copy(w, columns(w, tape, 0, span), window)
        for n in range(self.first, self.first + self.values.blocks):
            if end == tape.cols:
                for i in range(tape.rows):
                    memmove(at(w, tape, i, 0), at(w, tape, i, end - span), span * sizeof(double))
                end = span
            new, used = columns(w, tape, end, m), min(n * m, span)
            if self.forcing.start != NULL and n < self.forcing.blocks:
                load(w, new, &self.forcing, n)
                if exponent[0]:
                    shift(new, -exponent[0])
            else:
                fill(w, new, 0)
            active = part(w, weights, span - used, 0, used, m)
            multiply_add(w, new, columns(w, tape, end - used, used), active)
            end += m
            largest(w, new, size)
            if 0 < size[0] < SMALL or size[0] > 1 / SMALL:
                frexp(size[0], &bits)
                shift(columns(w, tape, end - span, span), -bits)
                exponent[0] += bits
            copy(w, value, new)
            exponents[n - self.first] = exponent[0]
            value.p += value.rows * m
            tick(w, 8.0 * tape.rows * used * m)
        copy(w, window, columns(w, tape, end - span, span))
        return 0


cdef struct Powers:
    Mat[64] matrix  # the companion matrix to the power 2^k, over 2^exponent[k]
    double[64] exponent
    int known


cdef int apply_power(Work* w, Mat state, double* exponent, Powers* p, int64_t n) except -1 nogil:
    """Multiply `state` by the n-th power of the companion matrix."""
    cdef Py_ssize_t span = state.cols
    cdef int k = 0
    cdef Mark start
    cdef Mat product
    while n >> k:
        if k == p.known:
            p.matrix[k] = matrix(w, span, span)[0]
            multiply(w, p.matrix[k], p.matrix[k - 1], p.matrix[k - 1])
            p.exponent[k] = 2 * p.exponent[k - 1] + normalise(w, p.matrix[k])
            p.known += 1
            tick(w, 2.0 * span * span * span)
        if n >> k & 1:
            start = mark(w)
            product = matrix(w, state.rows, span)[0]
            multiply(w, product, state, p.matrix[k])
            exponent[0] += p.exponent[k] + normalise(w, product)
            copy(w, state, product)
            release(w, start)
            tick(w, 8.0 * span * span)
        k += 1
    return 0


cdef class Leap(Kernel):
    """The levels `steps` beyond the end of `window`; a negative step is skipped.

    Powers of the companion matrix lead to the start of a level's page, and the recursion goes on
    from there, so neighbouring levels share the work. Everything is tilted by the whole number of
    bits a level in `slope`, so that one exponent can serve a matrix.
    """

    cdef Stack weights, window, slope, steps, values, exponents

    def __init__(self, weights, window, slope, steps, values, exponents):
        Kernel.__init__(self, slope.shape)
        self.bind(&self.weights, weights, 2)
        self.bind(&self.window, window, 2)
        self.bind(&self.slope, slope, 0)
        self.bind(&self.steps, steps, 1)
        self.bind(&self.values, values, 3)
        self.bind(&self.exponents, exponents, 1)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t i, k, m = self.weights.cols, span = self.weights.rows, degree = span // m
        cdef Py_ssize_t length = min(32 * degree, 1024), filled = 0  # at most 2^512 of growth
        cdef int64_t* steps = <int64_t*>address(&self.steps, w.index[0])
        cdef int64_t page = -1
        cdef double slope = floor(view(w, &self.slope).p[0] + 0.5), exponent = 0
        cdef Mat value = view(w, &self.values), start = matrix(w, value.rows, span)[0]
        cdef Mat weights = matrix(w, span, m)[0], tape = matrix(w, value.rows, span + length * m)[0]
        cdef Powers powers
        copy(w, weights, view(w, &self.weights))
        copy(w, start, view(w, &self.window))
        for k in range(degree):
            shift(block(weights, k), -slope * (degree - k))
            shift(columns(w, start, k * m, m), slope * (degree - 1 - k))
        powers.matrix[0], powers.exponent[0], powers.known = matrix(w, span, span)[0], 0, 1
        fill(w, powers.matrix[0], 0)
        identity(w, part(w, powers.matrix[0], m, 0, span - m, span - m))
        copy(w, columns(w, powers.matrix[0], span - m, m), weights)
        for i in range(self.steps.rows):
            if steps[i] >= 0:
                if steps[i] // length != page:
                    page, filled, exponent = steps[i] // length, 0, 0
                    copy(w, columns(w, tape, 0, span), start)
                    apply_power(w, columns(w, tape, 0, span), &exponent, &powers, page * length)
                k = steps[i] % length * m
                while filled <= k:
                    multiply(
                        w, columns(w, tape, span + filled, m), columns(w, tape, filled, span),
                        weights,
                    )
                    filled += m
                    tick(w, 8.0 * span * m)
                copy(w, value, columns(w, tape, span + k, m))
                view(w, &self.exponents).p[i] = exponent + slope * (steps[i] + 1)
            value.p += value.rows * m
        return 0


cdef class Decay(Kernel):
    """`rate` = 1 / z for the z at which R_1 z + ... + R_d z^d has spectral radius 1; 0 if none."""

    cdef Stack weights, rate

    def __init__(self, weights, rate):
        Kernel.__init__(self, rate.shape)
        self.bind(&self.weights, weights, 2)
        self.bind(&self.rate, rate, 0)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t k, m = self.weights.cols
        cdef Mat weights = view(w, &self.weights), a = matrix(w, 1, m * m)[0]
        # Positive doubles are ordered as their bits, so 62 halvings reach any of them.
        cdef uint64_t middle, low = <uint64_t>1023 << 52, ceiling = <uint64_t>2044 << 52
        cdef uint64_t high = ceiling
        cdef double z
        while high - low > 1:
            middle = low + (high - low) // 2
            memcpy(&z, &middle, 8)
            fill(w, a, 0)
            for k in range(weights.rows // m):
                combine(w, a, z, a, z, wrap(w, block(weights, k).p, 1, m * m))
            tick(w, 8.0 * weights.rows * m)
            if star(w, a.p, m, False):
                low = middle
            else:
                high = middle
        memcpy(&z, &high, 8)
        view(w, &self.rate).p[0] = 0 if high == ceiling else 1 / z
        return 0
