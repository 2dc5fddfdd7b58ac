# What the families share at the boundary, part of stationary.pyx.

cdef double SETTLED = 1e-12  # the change of an entry of G or R in one step, relative to itself
cdef int MOST_STEPS = 30


cdef class ChainLevels(Kernel):
    """The inputs of every family, from a problem.Problem."""

    cdef Stack blocks, found, top, inherited
    cdef Checks checks
    cdef double row_tol
    cdef bint given

    def __init__(self, problem):
        Kernel.__init__(self, problem.shape)
        self.bind(&self.blocks, problem.blocks, 3)
        self.bind(&self.found, problem.found, 2)
        self.bind(&self.top, problem.top, 2)
        self.bind(&self.inherited, problem.inherited, 0)
        self.checks = checks_of(problem.options, problem.eps, self.blocks.blocks * self.blocks.cols)
        self.row_tol, self.given = problem.row_tol, problem.given

    cdef int begin(self, Work* w, Model* model, Mat own, Mat top, int local) except -1 nogil:
        """Load and check the chain and `top`, on one scale. `own` gets the local diagonal."""
        cdef Mat blocks = matrix(w, self.blocks.blocks * own.rows, own.rows)[0]
        cdef Mat stay = matrix(w, top.rows, 1)[0], out = matrix(w, top.rows, 1)[0]
        cdef int lane
        for lane in range(w.width):
            w.status[lane] = address(&self.inherited, w.index[lane])[0]
        load(w, blocks, &self.blocks, 0)
        copy(w, own, diagonal(w, block(blocks, local)))
        screen(w, model, blocks, local, &self.checks)
        load(w, top, &self.top, 0)
        copy(w, stay, diagonal(w, top))
        fill(w, diagonal(w, top), 0)
        if self.given:
            fail(w, w.lanes & ~nonnegative(w, top), INVALID)
            row_sums(w, out, top)
            check_sums(w, out, stay, model.discrete, self.row_tol)
        times(w, top, top, wrap(w, model.scale, 1, 1))
        return 0


cdef inline Mat columns(Work* w, Mat a, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    return part(w, a, 0, first, a.rows, count)


cdef void check_sums(Work* w, Mat out, Mat own, unsigned discrete, double tol) noexcept nogil:
    """Fail the lanes where the columns `out`, of rates, and `own`, the diagonal, do not balance."""
    cdef Py_ssize_t i
    cdef int lane
    cdef double rate, stay
    cdef bint fits
    for lane in range(w.width):
        for i in range(out.rows):
            rate, stay = at(w, out, i, 0)[lane], at(w, own, i, 0)[lane]
            if discrete >> lane & 1:
                fits = stay >= -tol and fabs(rate + stay - 1) <= tol
            else:
                fits = fabs(rate + stay) <= tol * rate and rate <= DBL_MAX
            if not fits:
                fail(w, 1 << lane, INVALID)


cdef bint admit(Work* w, Mat kept, Mat found, Mat possible) noexcept nogil:
    """Copy to `kept` the positive entries of `found` that are `possible`. Return if any was new.

    Methods that subtract leave rounding where G or R is zero, which would join classes of states
    that never meet. So the pattern is grown from the blocks, by the U-based iteration.
    """
    cdef Py_ssize_t i, j
    cdef bint grown = False
    cdef double* k
    cdef double* f
    cdef double* p
    for i in range(kept.rows):
        k, f, p = at(w, kept, i, 0), at(w, found, i, 0), at(w, possible, i, 0)
        for j in range(kept.cols * w.width):
            if k[j] == 0 and f[j] > 0 and p[j] > 0:
                k[j], grown = f[j], True
    return grown


cdef bint improve(Work* w, Mat kept, Mat found, Mat step, int* steps) noexcept nogil:
    """Move `kept` on, given the U-based `step` from it. Return whether another step is needed.

    A G or R that is right only in norm is not enough: a rare phase may last long and hold much of
    the mass. So once the pattern is complete, steps are taken until every entry stands still.
    """
    cdef Py_ssize_t i, j
    cdef unsigned moving = 0
    cdef double* k
    cdef double* s
    if not steps[0] and admit(w, kept, found, step):
        return True
    for i in range(kept.rows):
        k, s = at(w, kept, i, 0), at(w, step, i, 0)
        for j in range(kept.cols * w.width):
            if not fabs(k[j] - s[j]) <= SETTLED * s[j] + 1e-280:
                moving |= 1 << (j & (w.width - 1))
    moving &= healthy(w)
    steps[0] += 1
    if steps[0] > MOST_STEPS:
        fail(w, moving, NOT_CONVERGED)
        return False
    copy_lanes(w, kept, step, moving)
    return moving != 0


cdef int add_column_sums(Work* w, Mat c, Mat a) except -1 nogil:
    cdef Mat flipped = matrix(w, a.cols, a.rows)[0]
    transpose(w, flipped, a)
    add_row_sums(w, c, flipped)
    return 0


cdef int unique_law(Work* w, Mat law, Mat rates, Mat moving) except -1 nogil:
    """The stationary row of the off-diagonal `rates`; NOT_UNIQUE if there are several.

    The column `moving` is positive for states that a change of level leaves or enters. A closed
    class without one, which nothing enters, is padding. Both matrices are overwritten.
    """
    cdef Py_ssize_t i, n = rates.rows
    cdef int lane
    cdef double[MAX_WIDTH] size
    cdef Drift first, other
    cdef bint several = False
    cdef Mat inside = matrix(w, n, 1)[0]
    fill(w, diagonal(w, rates), 0)
    largest(w, rates, size)
    for lane in range(w.width):
        size[lane] = power_of_two_scale(size[lane])
        for i in range(n):
            at(w, moving, i, 0)[lane] = at(w, moving, i, 0)[lane] > 0
    times(w, rates, rates, wrap(w, size, 1, 1))
    fill(w, inside, 0)
    classify(w, &first, rates, moving, inside)
    copy(w, law, first.law)
    for lane in range(w.width):
        several |= first.classes[lane] > 1
        for i in range(n):
            if at(w, law, 0, i)[lane] > 0:
                at(w, inside, i, 0)[lane], at(w, moving, i, 0)[lane] = 1, 0
    if several:
        # The class found now drifts down, so any other that is not padding is preferred to it.
        classify(w, &other, rates, moving, inside)
        for lane in range(w.width):
            if other.drift[lane] > -0.5:
                fail(w, 1 << lane, NOT_UNIQUE)
    return 0


cdef void refuse_entry(Work* w, Mat entries, Mat times_, Mat traps) noexcept nogil:
    """NOT_UNIQUE where the columns of `entries` lead to padding, which is closed on every level."""
    cdef Py_ssize_t i, j, k, m = traps.rows
    cdef int lane
    for lane in range(w.width):
        for k in range(m):
            if at(w, traps, k, 0)[lane]:
                for j in range(entries.cols):
                    if at(w, times_, j % m, k)[lane] > 0:
                        for i in range(entries.rows):
                            if at(w, entries, i, j)[lane] > 0:
                                fail(w, 1 << lane, NOT_UNIQUE)
