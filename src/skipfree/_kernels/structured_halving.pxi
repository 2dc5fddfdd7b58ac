# Cyclic reduction on power series (Bini et al. 2006). Each step censors to every other level:
#
#     a(z) <- z a_odd(z) + a_even(z) K(z) a_even(z),   K(z) = (I - a_odd(z))^-1,
#     hat(z) <- hat_even(z) + hat_odd(z) K(z) a_even(z)       for G,
#     hat(z) <- hat_even(z) + a_even(z) K(z) hat_odd(z)       for R.
#
# For R, each term of `hat` has one more column: the probability of being killed or of jumping past
# the first level. With it, every row sum that an inverse needs is a sum of nonnegative terms.


cdef int kill_stranded(Work* w, Censored* c) except -1 nogil:
    """Kill the phases that can never go down: their series need not decay, and G is zero there."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t i, j, k = 0, found = 0, m = c.a.rows
    cdef Mat moves = matrix(w, m, m)[0], falls = matrix(w, m, 1)[0]
    cdef int* queue = integers(w, m)
    row_sums(w, falls, term(&c.a, 0))
    for i in range(m):
        if falls.p[i] > 0:
            queue[found] = i
            found += 1
    if found < m:
        total(w, moves, &c.a, 2, 1)
    while k < found < m:
        j = queue[k]
        k += 1
        for i in range(m):
            if falls.p[i] == 0 and moves.p[i * m + j] > 0:
                falls.p[i], queue[found] = 1, i
                found += 1
    for i in range(m):
        if falls.p[i] == 0:
            fill(w, part(w, every(&c.a, 0, 1), 0, i * m, c.a.length, m), 0)
            c.leak.p[i] = 1
    release(w, start)
    return 0


cdef int cross_odd_levels(Work* w, Censored* c, Mat killed) except -1 nogil:
    """Set c.span, and the probability of being killed on the levels that this step removes."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t m = c.a.rows
    cdef Mat even = matrix(w, m, m)[0], odd = matrix(w, m, m)[0]
    cdef Mat sums = matrix(w, m, 1)[0], traps = matrix(w, m, 1)[0]
    total(w, even, &c.a, 0, 2)
    total(w, odd, &c.a, 1, 2)
    copy(w, sums, c.leak)
    add_row_sums(w, sums, even)
    invert(w, odd, sums, &traps)
    add(w, sums, c.leak, traps)
    multiply(w, killed, odd, sums)
    row_sums(w, sums, odd)
    largest(w, sums, &c.span)
    release(w, start)
    return 0


cdef void pass_on_killing(Work* w, Level* level, Censored* c, Mat killed, Mat room) noexcept nogil:
    total(w, room, &c.a, 0, 2)
    multiply_add(w, c.leak, room, killed)
    if not c.upward:
        total(w, room, &c.hat, 1, 2)
        multiply_add(w, level.exits, room, killed)


cdef int start_hat(Work* w, Level* level, Censored* c) except -1 nogil:
    cdef Py_ssize_t k, m = c.a.rows
    c.hat.cols = c.next_hat.cols = m + c.upward
    resize(&c.hat, c.a.length - 1)
    copy(w, part(w, terms(&c.hat, 0, c.hat.length), 0, 0, c.hat.length * m, m),
         terms(&c.a, 1, c.hat.length))
    if c.upward:
        copy(w, last_column(w, term(&c.hat, c.hat.length - 1)), c.leak)
        for k in range(c.hat.length - 2, -1, -1):
            copy(w, last_column(w, term(&c.hat, k)), last_column(w, term(&c.hat, k + 1)))
            add_row_sums(w, last_column(w, term(&c.hat, k)), term(&c.a, k + 2))
        copy(w, level.exits, last_column(w, term(&c.hat, 0)))
    return 0


cdef int add_kept_levels(Work* w, Censored* c) except -1 nogil:
    """Add z a_odd and hat_even to the products, and make them the current series."""
    cdef Mat kept = every(&c.a, 1, 2)
    extend(w, &c.next_a, max(kept.rows + 1, 3))
    cdef Mat target = part(w, every(&c.next_a, 1, 1), 0, 0, kept.rows, kept.cols)
    add(w, target, target, kept)
    # The constant term is the one that may be tiny and still decide G, and it needs no series.
    multiply(w, term(&c.next_a, 0), term(&c.a, 0), term(&c.a, 0))
    kept = every(&c.hat, 0, 2)
    extend(w, &c.next_hat, max(kept.rows, 2))
    target = part(w, every(&c.next_hat, 0, 1), 0, 0, kept.rows, kept.cols)
    add(w, target, target, kept)
    fill(w, term(&c.next_hat, 0), 0)
    c.a, c.next_a = c.next_a, c.a
    c.hat, c.next_hat = c.next_hat, c.hat
    return 0


cdef int tidy(Work* w, Censored* c, Mat times, Mat traps) except -1 nogil:
    """Normalise the series, and cut them."""
    cdef Py_ssize_t k
    normalise(w, c, times, traps)
    trim(w, &c.a, 3, c.cut, c.shifted)
    if not c.upward:
        return trim(w, &c.hat, 2, c.cut, c.shifted)
    # No entry of term k exceeds that of term k + 1 of `a`, so the two can end together.
    c.hat.length = min(c.hat.length, c.a.length - 1)
    for k in range(1, c.hat.length):
        add(w, last_column(w, term(&c.hat, k)), last_column(w, term(&c.hat, k)), traps)
    return premultiply(w, times, &c.hat, 1)


cdef int smallest_entry(Work* w, Censored* c, double* smallest) except -1 nogil:
    """A lower bound on the positive entries of G or R: iterate from 0 until no new one appears."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t i, known = -1, found = 0, m = c.a.rows
    cdef Mat x = matrix(w, m, m)[0], following = matrix(w, m, m)[0]
    fill(w, x, 0)
    while found > known:
        evaluate(w, following, terms(&c.a, 0, c.a.length), x, c.upward)
        x, following = following, x
        known, found, smallest[0] = found, 0, 1
        for i in range(m * m):
            if x.p[i] > 0:
                found, smallest[0] = found + 1, min(smallest[0], x.p[i])
    release(w, start)
    return 0


cdef class Halving(Reduction):
    cdef int products(self, Work* w, Censored* c) except -1 nogil:
        return 0

    cdef int reduce(self, Work* w, Level* level, Censored* c) except -1 nogil:
        cdef Py_ssize_t m = c.a.rows
        cdef Mat times = matrix(w, m, m)[0], traps = matrix(w, m, 1)[0], up = matrix(w, m, m)[0]
        cdef Mat away = matrix(w, m, m)[0], rise = matrix(w, m, m)[0]
        cdef Mat wide = matrix(w, m, m + c.upward)[0], killed = matrix(w, m, 1)[0]
        cdef double size
        cdef int roots
        if self.exact and not c.shifted:
            smallest_entry(w, c, &size)
            c.cut = max(c.cut * size, 1e-300)
        trim(w, &c.a, 3, c.cut, c.shifted)
        start_hat(w, level, c)
        fill(w, term(&c.hat, 0), 0)
        copy(w, rise, term(&c.a, 0))
        while True:
            if c.upward:
                multiply(w, wide, rise, term(&c.hat, 1))
                add(w, level.gained, level.gained, part(w, wide, 0, 0, m, m))
                add(w, level.exits, level.exits, last_column(w, wide))
                copy(w, up, rise)
                multiply(w, rise, up, term(&c.a, 0))
            else:
                if not c.shifted:
                    kill_stranded(w, c)
                multiply_add(w, level.gained, term(&c.hat, 1), term(&c.a, 0))
            if not c.shifted:
                cross_odd_levels(w, c, killed)
            # A tail so long may be too thin to see in any one term, and yet change the drift.
            if c.span > self.limit:
                fail(w, 1, TOO_LARGE)
                return 0
            roots = self.products(w, c)
            if not healthy(w):
                return 0
            if not c.shifted:
                pass_on_killing(w, level, c, killed, up)
            add_kept_levels(w, c)
            tidy(w, c, times, traps)
            total(w, wide, &c.hat, 1, 1)
            copy(w, away, part(w, wide, 0, 0, m, m))
            total(w, up, &c.a, 0 if c.upward else 2, 1)
            row_sums(w, level.lost, rise if c.upward else away)
            if self.judge(w, level, away, up, rise if c.upward else term(&c.a, 0), roots):
                return 0
