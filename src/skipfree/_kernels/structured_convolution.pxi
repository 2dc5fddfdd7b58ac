# Algorithms H and H* (Hunt 2005): the products of cyclic reduction, term by term.


cdef int add_product(Work* w, Series* result, Series* left, Series* right) except -1 nogil:
    """result += left right, as far as `result` goes."""
    cdef Py_ssize_t n, count
    for n in range(min(right.length, result.length)):
        count = min(left.length, result.length - n)
        multiply_add(w, terms(result, n, count), terms(left, 0, count), term(right, n))
        tick(w, 2.0 * count * left.rows * left.rows * right.cols)
    return 0


cdef int pass_forward(Work* w, Series* x, Py_ssize_t n, Series* odd) except -1 nogil:
    """In x = source + z odd x, add the share of term n, which is final, to the later ones."""
    cdef Py_ssize_t count = min(odd.length, x.length - n - 1)
    multiply_add(w, terms(x, n + 1, count), terms(odd, 0, count), term(x, n))
    return tick(w, 2.0 * count * x.rows * x.rows * x.cols)


cdef class Convolution(Halving):
    """Algorithm H, or H* if `upward`. A series of more than `limit` terms is TOO_LARGE."""

    def __init__(self, options, chain, shifted, result, bint upward, Py_ssize_t limit):
        Reduction.__init__(self, options, chain, shifted, result, upward)
        self.limit, self.exact = limit, True

    cdef int crossings(self, Work* w, Censored* c, Series* x, Series* odd) except -1 nogil:
        """x = (I - z odd)^-1 x, until as many terms in a row are negligible as `odd` has."""
        cdef Mark start = mark(w)
        cdef Mat seen = matrix(w, x.rows, x.cols)[0]
        cdef Py_ssize_t n = 0, length = 1, sources = x.length
        fill(w, seen, 0.25 if c.shifted else 0)
        while n < max(sources, length + odd.length):
            if length > self.limit:
                fail(w, 1, TOO_LARGE)
                break
            extend(w, x, n + 1 + odd.length)
            pass_forward(w, x, n, odd)
            if not c.shifted:
                add(w, seen, seen, term(x, n))
            n += 1
            if not within(term(x, n - 1), seen, c.cut):
                length = n
        x.length = length
        release(w, start)
        return 0

    cdef int products(self, Work* w, Censored* c) except -1 nogil:
        cdef Series* x = c.spare
        cdef Series* odd = c.spare + 1
        cdef Series* factor = c.spare + 2
        cdef Py_ssize_t n, known
        extract(w, x, &c.a, 0)
        extract(w, odd, &c.a, 3)
        self.crossings(w, c, x, odd)
        if not healthy(w):
            return 0
        extract(w, factor, &c.a, 0)
        c.next_a.length = c.next_hat.length = 0
        extend(w, &c.next_a, factor.length + x.length - 1)
        add_product(w, &c.next_a, factor, x)
        if not c.upward:
            extract(w, factor, &c.hat, 1)
            extend(w, &c.next_hat, factor.length + x.length - 1)
            return add_product(w, &c.next_hat, factor, x)

        extend(w, &c.next_hat, max(c.next_a.length, odd.length + 2))
        extract(w, x, &c.hat, 1)
        known = x.length
        extend(w, x, c.next_hat.length)
        # From further up than `hat` goes, only killing keeps a move from a level that is kept.
        for n in range(known, x.length):
            copy(w, last_column(w, term(x, n)), c.leak)
        for n in range((c.hat.length + 1) // 2, x.length):
            copy(w, last_column(w, term(&c.next_hat, n)), c.leak)
        for n in range(x.length - 1):
            pass_forward(w, x, n, odd)
        return add_product(w, &c.next_hat, factor, x)
