# From a chain to its equation, part of equation.pyx.


cdef inline void normalise(Work* w, Mat a) noexcept nogil:
    cdef double size = norm(w, a)
    divide(w, a, a, wrap(w, &size, 1, 1))


cdef int excursions(Work* w, Mat given, int sign, double* reach, double enough) except -1 nogil:
    """Raise reach[i] to the farthest that the level can move from phase i, up if `sign` is 1.

    This is Bellman and Ford's relaxation. It ends early once every phase reaches `enough`.
    """
    cdef Py_ssize_t i, j, k, sweep = 0, m = given.cols
    cdef Mark start = mark(w)
    cdef Mat steps = matrix(w, m, m)[0]
    cdef double best, least = -1
    cdef bint moved = True
    fill(w, steps, -INFINITY)
    for k in range(given.rows // m):
        for i in range(m * m):
            if block(given, k).p[i] > 0:
                steps.p[i] = max(steps.p[i], <double>(sign * (k - 1)))
    while moved and least < enough:
        moved, least = False, INFINITY
        for k in range(m):
            i = k if sweep % 2 else m - 1 - k
            best = reach[i]
            for j in range(m):
                if steps.p[i * m + j] + reach[j] > best:
                    best = steps.p[i * m + j] + reach[j]
            if best > reach[i]:
                moved, reach[i] = True, best if sweep < m else INFINITY
            least = min(least, reach[i])
        sweep += 1
        tick(w, 4.0 * m * m)
    release(w, start)
    return 0


cdef int kill_confined(Work* w, Equation* equation) except -1 nogil:
    """Fill `live` and `cornered`, and make the phases that are not live kill."""
    cdef Py_ssize_t i, j, k, m = equation.given.cols
    cdef Mat depth = matrix(w, m, 1)[0], height = matrix(w, m, 1)[0]
    cdef bint all_fall = True
    fill(w, equation.live, 1)
    equation.cornered = False
    row_sums(w, depth, block(equation.given, 0))
    for i in range(m):
        height.p[i] = INFINITY if equation.given_leak.p[i] > 0 else 0
        depth.p[i] = height.p[i] + (depth.p[i] > 0)
        all_fall &= depth.p[i] > 0
    if all_fall:
        return 0
    excursions(w, equation.given, -1, depth.p, 1)
    for i in range(m):
        all_fall = depth.p[i] > 0
        if not all_fall:
            break
    if all_fall:
        return 0
    excursions(w, equation.given, 1, height.p, INFINITY)
    for i in range(m):
        if depth.p[i] == 0 and isfinite(height.p[i]):
            for k in range(equation.count):
                fill(w, part(w, equation.blocks, k * m + i, 0, 1, m), 0)
            at(w, equation.blocks, m + i, i)[0] = -1
            equation.live.p[i], equation.leak.p[i] = 0, 1
    for j in range(m):
        if not equation.live.p[j]:
            for i in range(equation.blocks.rows):
                equation.cornered |= equation.blocks.p[i * m + j] > 0
    return 0


cdef class EquationKernel(Kernel):
    """A kernel over the models of a _method.Chain. It must run on the dense back end."""

    def __init__(self, chain, options=None):
        Kernel.__init__(self, chain.drift.shape, options)
        self.bind(&self.blocks, chain.blocks, 3)
        self.bind(&self.leak, chain.leak, 1)
        self.bind(&self.law, chain.law, 1)
        self.bind(&self.drift, chain.drift, 0)
        self.bind(&self.recurrence, chain.recurrence, 0)
        self.bind(&self.classes, chain.classes, 0)

    cdef int load_equation(self, Work* w, Equation* equation) except -1 nogil:
        cdef Py_ssize_t i, k, m = self.blocks.cols, count = max(self.blocks.blocks, 3)
        cdef Mat given = matrix(w, count * m, m)[0], leak = matrix(w, m, 1)[0]
        cdef Mat outflow = matrix(w, m, 1)[0], law = matrix(w, m, 1)[0]
        fill(w, part(w, given, m, 0, 2 * m, m), 0)
        load(w, part(w, given, 0, 0, self.blocks.blocks * m, m), &self.blocks, 0)
        load(w, leak, &self.leak, 0)
        load(w, law, &self.law, 0)
        fill(w, diagonal(w, block(given, 1)), 0)
        while count > 3 and norm(w, block(given, count - 1)) == 0:
            count -= 1
        given.rows = count * m
        equation.given, equation.given_leak, equation.count = given, leak, count
        equation.recurrence = (<signed char*>address(&self.recurrence, w.index[0]))[0]
        equation.classes = (<int*>address(&self.classes, w.index[0]))[0]
        equation.leaky = norm(w, leak) > 0
        equation.blocks, equation.leak = matrix(w, count * m, m)[0], matrix(w, m, 1)[0]
        equation.pace, equation.live = matrix(w, m, 1)[0], matrix(w, m, 1)[0]

        row_sums(w, outflow, block(given, 0))
        equation.imbalance = (<double*>address(&self.drift, w.index[0]))[0] / dot(law, outflow)
        copy(w, outflow, leak)
        for k in range(count - 1, -1, -1):
            add_row_sums(w, outflow, block(given, k))
        cdef Mat speed = matrix(w, m, 1)[0]
        for i in range(m):
            speed.p[i] = power_of_two_scale(outflow.p[i])
            equation.pace.p[i] = 1 / speed.p[i]
        for k in range(count):
            times(w, block(equation.blocks, k), block(given, k), speed)
        times(w, equation.leak, leak, speed)
        times(w, outflow, outflow, speed)
        scale(w, diagonal(w, block(equation.blocks, 1)), -1, outflow)
        times(w, law, law, equation.pace)
        normalise(w, law)
        equation.law = wrap(w, law.p, 1, m)
        kill_confined(w, equation)
        return tick(w, 8.0 * count * m * m)
