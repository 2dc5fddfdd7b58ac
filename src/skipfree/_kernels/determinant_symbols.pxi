# The matrix functions whose zeros are sought.

cdef class Symbol:
    """An m x m analytic function R(z)."""

    cdef readonly Py_ssize_t order
    cdef cdouble* value
    cdef cdouble* slope
    cdef double* size
    cdef Inverse inverse
    cdef tuple memory

    def __init__(self, Py_ssize_t m):
        self.order, self.inverse = m, Inverse(m)
        self.memory = np.empty((m, m), complex), np.empty((m, m), complex), np.empty((m, m))
        self.value = <cdouble*>data(self.memory[0], 16 * m * m)
        self.slope = <cdouble*>data(self.memory[1], 16 * m * m)
        self.size = <double*>data(self.memory[2], 8 * m * m)

    cdef int evaluate(self, cdouble z) except -1 nogil:
        """Set value, slope and size."""
        with gil:
            raise NotImplementedError

    cdef double noise(self, cdouble z) except -1 nogil:
        self.evaluate(z)
        return self.inverse.invert(self.value, self.size)

    def at(self, cdouble z):
        """Return R(z), R'(z) and the size of R(z)."""
        self.evaluate(z)
        return tuple([array.copy() for array in self.memory])

    def log_derivative(self, points):
        """Return (det R)' / det R at each of the points."""
        cdef Py_ssize_t n = len(points), i
        found = np.empty(n, dtype=complex)
        cdef cdouble* z = <cdouble*>data(points, 16 * n)
        cdef cdouble* trace = <cdouble*>data(found, 16 * n)
        with nogil:
            for i in range(n):
                trace[i] = self.inverse.trace(self.slope) if isfinite(self.noise(z[i])) else NAN
        return found


cdef class Polynomial(Symbol):
    """R(z) = sum_k coefficients[k] z**k. Only entries that are not zero cost time."""

    cdef Py_ssize_t terms, count
    cdef cdouble* entries
    cdef Py_ssize_t* places
    cdef Py_ssize_t* ends
    cdef tuple sparse

    def __init__(self, coefficients):
        Symbol.__init__(self, coefficients.shape[1])
        flat = coefficients.reshape(len(coefficients), -1)
        powers, places = np.nonzero(flat)
        self.terms, self.count = len(flat), len(places)
        self.sparse = (
            flat[powers, places].astype(complex),
            places.copy(),
            np.searchsorted(powers, np.arange(self.terms), side="right"),
        )
        self.entries = <cdouble*>data(self.sparse[0], 16 * self.count)
        self.places = <Py_ssize_t*>data(self.sparse[1], sizeof(Py_ssize_t) * self.count)
        self.ends = <Py_ssize_t*>data(self.sparse[2], sizeof(Py_ssize_t) * self.terms)

    cdef int evaluate(self, cdouble z) except -1 nogil:
        cdef Py_ssize_t area = self.order * self.order, k, at = 0, place
        cdef cdouble power = 1, derivative = 0, entry
        cdef double modulus
        self.inverse.spend(20.0 * (self.count + self.terms))
        memset(self.value, 0, 16 * area)
        memset(self.slope, 0, 16 * area)
        memset(self.size, 0, 8 * area)
        for k in range(self.terms):
            modulus = rough_magnitude(power)
            while at < self.ends[k]:
                entry, place = self.entries[at], self.places[at]
                self.value[place] = self.value[place] + entry * power
                self.slope[place] = self.slope[place] + entry * derivative
                self.size[place] += rough_magnitude(entry) * modulus
                at += 1
            derivative, power = (k + 1.0) * power, power * z
        return 0


cdef class Function(Symbol):
    """R(z), R'(z) and the size of R(z), as a Python function of z returns them."""

    cdef object function

    def __init__(self, function, Py_ssize_t m):
        Symbol.__init__(self, m)
        self.function = function

    cdef int evaluate(self, cdouble z) except -1 nogil:
        with gil:
            self.memory[0][:], self.memory[1][:], self.memory[2][:] = self.function(z)
        return 0
