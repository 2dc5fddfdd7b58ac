# The iteration z <- z - 1 / trace(R^-1 R'), for one point or for many that deflate each other.

cdef class Newton:
    """Points on their way to zeros of det R.

    With `deflate`, each point runs on det R(z) / prod (z - the other points), which is the method
    of Ehrlich and Aberth; points that are not `active` then stand for zeros already known. With a
    `radius`, a point that leaves the disk about `centre` is reflected back into it. Below `floor`,
    accuracy is absolute and not relative.
    """

    cdef readonly object points, active, steps, last_step
    cdef Symbol symbol
    cdef Py_ssize_t count
    cdef cdouble* z
    cdef unsigned char* moving
    cdef Py_ssize_t* taken
    cdef double* last
    cdef bint deflate
    cdef double centre, radius, floor, tol

    def __init__(
        self, Symbol symbol, starts, *, bint deflate=False, double centre=0, double radius=0,
        double floor=1, double tol=0,
    ):
        cdef Py_ssize_t n = len(starts)
        self.symbol, self.count, self.deflate = symbol, n, deflate
        self.centre, self.radius, self.floor = centre, radius, floor
        self.tol = fmax(tol, DBL_EPSILON)
        self.points, self.active = np.array(starts, dtype=complex), np.ones(n, dtype=bool)
        self.steps, self.last_step = np.zeros(n, dtype=np.intp), np.full(n, np.inf)
        self.z = <cdouble*>data(self.points, 16 * n)
        self.moving = <unsigned char*>data(self.active, n)
        self.taken = <Py_ssize_t*>data(self.steps, sizeof(Py_ssize_t) * n)
        self.last = <double*>data(self.last_step, 8 * n)

    cdef cdouble confined(self, cdouble z) noexcept nogil:
        cdef double distance = magnitude(z - self.centre)
        if self.radius == 0 or distance <= self.radius:
            return z
        return self.centre + (z - self.centre) * (self.radius / distance) ** 2

    cdef int advance(self, Py_ssize_t i) except -1 nogil:
        """Take one step from point i. Returns whether another step may help."""
        cdef cdouble z = self.z[i], trace
        cdef double noise = self.symbol.noise(z), step
        cdef Py_ssize_t j
        if noise == INFINITY:
            self.moving[i], self.last[i] = False, 0
            return 0
        trace = self.symbol.inverse.trace(self.symbol.slope)
        if noise != noise or not isfinite(rough_magnitude(trace)):
            return 0
        # The test is on the step before deflation, which a neighbour's pole cannot shrink.
        step = 1 / magnitude(trace)
        if (
            (step <= self.tol * fmax(magnitude(z), self.floor) and step < self.last[i])
            or noise >= 0.25
            or (noise >= 1e-3 and step >= self.last[i])
        ):
            self.moving[i] = False
            if noise >= 0.25 and step > 1e-13 * fmax(magnitude(z), self.floor):
                self.last[i] = 0  # a step made of rounding could throw the point far away
                return 0
        elif self.deflate:
            for j in range(self.count):
                if rough_magnitude(z - self.z[j]) >= DBL_MIN:
                    trace = trace - reciprocal(z - self.z[j])
        if rough_magnitude(trace) < DBL_MIN:
            return 0
        self.z[i], self.last[i] = self.confined(z - reciprocal(trace)), step
        self.taken[i] += 1
        return self.moving[i]

    def run(self, Py_ssize_t sweeps):
        """Step every active point until it converges or sticks, at most `sweeps` times."""
        cdef Py_ssize_t i
        cdef int hopeful = 1
        with nogil:
            while hopeful and sweeps:
                hopeful, sweeps = 0, sweeps - 1
                for i in range(self.count):
                    if self.moving[i]:
                        hopeful |= self.advance(i)

    def uncertainty(self, Py_ssize_t i):
        """Return how far from point i rounding stops mattering, and the error of a simple zero."""
        cdef cdouble z = self.z[i]
        cdef cdouble inward = 0.6 + 0.8j if z.real < self.centre else -0.6 + 0.8j
        cdef double scale = fmax(fmax(magnitude(z), self.floor), DBL_MIN)
        cdef double distance = 64 * DBL_EPSILON * scale, noise
        with nogil:
            while True:
                noise = self.symbol.noise(z + inward * distance)
                if noise < 1.0 / 16 or distance > scale:
                    break
                distance *= 4
        if distance > scale:
            return INFINITY, INFINITY
        return fmax(distance, 16 * self.last[i]), distance * noise
