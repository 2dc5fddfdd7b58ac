# The Ramaswami reduction: cyclic reduction of the QBD whose phase j has j levels still to climb.
#
# With M = K - 1 such phases of order m, and T = 2^n, the QBD's blocks after n steps are these.
#   down   one corner block d;
#   local  a first row r and a first column c, where c_j is the fall from level j to 0 before T;
#   up     F, where F[j, k] is the rise from level j to T + k before 0.
# Moving the strip (0, T) up by one level gives each row of F from the one before:
#
#     F[j + 1, k + 1] = F[j, k] + c_j p_k - F[j + 1, 0] s_k,
#     s_k = (I - r_0)^-1 r_(k + 1),   p_k = F[1, k + 1] + F[1, 0] s_k.
#
# So row 1 and column 0 stand for F, and a step takes O(M^2 m^3) time and O(M m^2) memory.

# The next F is F P F + F [I; c] S [I r] F, with S = (I - r_0 - r c)^-1 and P dropping phase 0.
# Its row 1 and column 0 thus need F only in two products, with `left` and with `right`.
cdef struct Strip:
    Mat down
    Mat left  # 2m x Mm: r above row 1 of F
    Mat right  # Mm x (2m + 1): [I; c], then column 0 of F, then what is killed; F has no row 0
    Mat first  # m x Mm: the model's own r
    Mat leak  # of phase 0
    Mat left_f, f_right  # left F and F right
    Mat rises  # Mm x m: the sum of each row of blocks of F


cdef int block_sum(Work* w, Mat result, Mat row) except -1 nogil:
    cdef Py_ssize_t k, m = result.cols
    fill(w, result, 0)
    for k in range(row.cols // m - 1, -1, -1):
        add(w, result, result, part(w, row, 0, k * m, m, m))
    return 0


cdef inline void clip(Work* w, Mat a, bint shifted) noexcept nogil:
    """Remove the negative rounding of a matrix of probabilities."""
    cdef double zero = 0
    if not shifted:
        maximum(w, a, a, wrap(w, &zero, 1, 1))


cdef int run_through_rows(Work* w, Strip* s, bint shifted) except -1 nogil:
    """Form the rows of F one by one, for `left_f`, `f_right` and `rises`."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t j, k, m = s.down.rows, size = s.left.cols, rest = size - m
    cdef Mat window = matrix(w, m, 2 * size)[0], steps = matrix(w, 2 * m, rest)[0]
    cdef Mat times = matrix(w, m, m)[0], sums = matrix(w, m, 1)[0], pair = matrix(w, m, 2 * m)[0]
    cdef Mat p = part(w, steps, 0, 0, m, rest), climb = part(w, steps, m, 0, m, rest)
    cdef Mat row = part(w, window, 0, size, m, size), later = part(w, s.left, 0, m, m, rest)
    copy(w, times, part(w, s.left, 0, 0, m, m))
    copy(w, sums, s.leak)
    add_row_sums(w, sums, s.down)
    add_row_sums(w, sums, later)
    invert_level(w, times, sums, shifted, NULL)
    multiply(w, climb, times, later)
    copy(w, row, part(w, s.left, m, 0, m, size))
    copy(w, p, part(w, row, 0, m, m, rest))
    multiply_add(w, p, part(w, row, 0, 0, m, m), climb)
    fill(w, s.left_f, 0)
    for k in range(1, size // m):
        j = k * m
        if j > m:
            row.p -= m
            copy(w, part(w, row, 0, 0, m, m), part(w, s.right, j, m, m, m))
            copy(w, part(w, pair, 0, 0, m, m), part(w, s.right, j - m, 0, m, m))
            scale(w, part(w, pair, 0, m, m, m), -1, part(w, row, 0, 0, m, m))
            multiply_add(w, part(w, row, 0, m, m, rest), pair, steps)
            clip(w, row, shifted)
        multiply_add(w, s.left_f, part(w, s.left, 0, j, 2 * m, m), row)
        multiply(w, part(w, s.f_right, j, 0, m, 2 * m + 1), row, s.right)
        block_sum(w, part(w, s.rises, j, 0, m, m), row)
        tick(w, 12.0 * m * m * size)
    release(w, start)
    return 0


cdef int invert_corner(
    Work* w, Strip* s, Mat times, Mat killed, Mat up, bint shifted
) except -1 nogil:
    """times = S; `killed` and `up` are where phase 0 goes if it neither returns nor goes down."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t m = s.down.rows, size = s.left.cols
    cdef Mat r = part(w, s.left, 0, 0, m, size)
    cdef Mat sums = matrix(w, m, 1)[0], traps = matrix(w, m, 1)[0]
    multiply(w, times, r, part(w, s.right, 0, 0, size, m))
    multiply(w, up, r, s.rises)
    copy(w, killed, s.leak)
    multiply_add(w, killed, r, last_column(w, s.right))
    copy(w, sums, killed)
    add_row_sums(w, sums, s.down)
    add_row_sums(w, sums, up)
    if invert_level(w, times, sums, shifted, &traps):
        add(w, killed, killed, traps)
        add(w, s.leak, s.leak, traps)
    release(w, start)
    return 0


cdef int double_strip(Work* w, Strip* s, Mat times, Mat killed) except -1 nogil:
    cdef Mark start = mark(w)
    cdef Py_ssize_t m = s.down.rows, size = s.left.cols, rest = size - m
    cdef Mat rise = matrix(w, m, size)[0], outcome = matrix(w, m, 2 * m + 1)[0]
    cdef Mat reach = part(w, s.f_right, m, 0, rest, m), old = matrix(w, m, m)[0]
    cdef Mat r = part(w, s.left, 0, 0, m, size), row = part(w, s.left, m, 0, m, size)
    cdef Mat fall = part(w, outcome, 0, 0, m, m), column = part(w, s.right, m, m, rest, m)
    multiply(w, rise, times, part(w, s.left_f, 0, 0, m, size))
    multiply(w, fall, times, s.down)
    copy(w, part(w, outcome, 0, m, m, m), part(w, rise, 0, 0, m, m))
    multiply(w, last_column(w, outcome), times, killed)

    copy(w, row, part(w, s.left_f, m, 0, m, size))
    multiply_add(w, row, part(w, reach, 0, 0, m, m), rise)
    fill(w, column, 0)
    cdef Mat tail = part(w, s.right, m, m, rest, m + 1)
    add(w, tail, tail, part(w, s.f_right, m, m, rest, m + 1))
    multiply_add(w, part(w, s.right, m, 0, rest, 2 * m + 1), reach, outcome)

    multiply_add(w, r, s.down, rise)
    multiply_add(w, s.leak, s.down, last_column(w, outcome))
    copy(w, old, s.down)
    multiply(w, s.down, old, fall)
    release(w, start)
    return 0


cdef class Ramaswami(Reduction):
    cdef int reduce(self, Work* w, Level* level, Censored* c) except -1 nogil:
        trim(w, &c.a, 3, 0, c.shifted)
        cdef Py_ssize_t k, m = c.a.rows, size = (c.a.length - 1) * m
        cdef Mat times = matrix(w, m, m)[0], killed = matrix(w, m, 1)[0], exits = matrix(w, m, 1)[0]
        cdef Mat away = matrix(w, m, m)[0], up = matrix(w, m, m)[0], down = matrix(w, m, m)[0]
        cdef Mat leaving = matrix(w, m, m)[0]
        cdef Strip s
        s.down, s.leak, s.first = term(&c.a, 0), c.leak, matrix(w, m, size)[0]
        s.left, s.left_f = matrix(w, 2 * m, size)[0], matrix(w, 2 * m, size)[0]
        s.right, s.f_right = matrix(w, size, 2 * m + 1)[0], matrix(w, size, 2 * m + 1)[0]
        s.rises = matrix(w, size, m)[0]
        for k in range(c.a.length - 1):
            copy(w, part(w, s.first, 0, k * m, m, m), term(&c.a, k + 1))
        fill(w, s.left, 0)
        fill(w, s.right, 0)
        fill(w, s.rises, 0)
        copy(w, part(w, s.left, 0, 0, m, size), s.first)
        identity(w, part(w, s.left, m, 0, m, m))
        identity(w, part(w, s.right, 0, 0, m, m))
        identity(w, part(w, s.right, m, m, m, m))
        copy(w, exits, level.exits)
        run_through_rows(w, &s, c.shifted)
        invert_corner(w, &s, times, killed, leaving, c.shifted)
        while True:
            double_strip(w, &s, times, killed)
            run_through_rows(w, &s, c.shifted)
            invert_corner(w, &s, times, killed, leaving, c.shifted)
            multiply(w, level.gained, s.first, part(w, s.right, 0, 0, size, m))
            multiply(w, away, s.first, s.rises)
            row_sums(w, level.lost, away)
            copy(w, level.exits, exits)
            multiply_add(w, level.exits, s.first, last_column(w, s.right))
            multiply(w, up, times, leaving)
            multiply(w, down, times, s.down)
            if self.judge(w, level, away, up, down, 0):
                return 0
