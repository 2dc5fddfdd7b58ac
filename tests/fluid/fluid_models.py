"""Random fluid queues, and their answers by routes that share nothing with the solver."""

import mpmath
import numpy as np


def closed(moves, leak=0.0):
    moves = np.array(moves, dtype=float) * (1 - np.eye(np.shape(moves)[-1]))
    return moves - np.eye(moves.shape[-1]) * (moves.sum(axis=-1) + leak)[..., None]


def random_fluid(rng, n, *, decades=1.0, density=0.6, irreducible=True, zeros=0.2):
    moves = 10 ** rng.uniform(-decades / 2, decades / 2, (n, n))
    cycle = np.roll(np.eye(n, dtype=bool), 1, axis=1) & irreducible
    rates = rng.choice([-1, 1], n) * 10 ** rng.uniform(-decades / 4, decades / 4, n)
    rates[rng.random(n) < zeros] = 0
    return closed(moves * ((rng.random((n, n)) < density) | cycle)), rates


def exact(generator, leak=None):
    """The generator as an object array of mpmath numbers, with rows that add up exactly."""
    q = np.vectorize(mpmath.mpf, otypes=[object])(generator)
    for i in range(len(q)):
        q[i, i] = 0
        q[i, i] = -q[i].sum() - (0 if leak is None else leak[i])
    return q


def inverse(a):
    return np.array(mpmath.inverse(mpmath.matrix(a.tolist())).tolist()) if a.size else a


def per_level(q, rates):
    """Return the moving phases, T over them, and the map from their fluxes to all densities."""
    moving = np.concatenate([np.flatnonzero(rates > 0), np.flatnonzero(rates < 0)])
    still, speed = np.flatnonzero(rates == 0), np.abs(rates[moving])[:, None]
    spread = np.eye(len(q), dtype=int)[moving].astype(object) * mpmath.mpf(1)
    spread[:, still] = q[np.ix_(moving, still)] @ inverse(-q[np.ix_(still, still)])
    return moving, spread @ q[:, moving] / speed, spread / speed


def exact_psi(generator, rates, leak=None):
    """Psi from the matrix sign function. A trace of killing makes it the minimal solution."""
    p, d = (rates > 0).sum(), (rates < 0).sum()
    if not (p and d):
        return np.zeros((p, d))
    with mpmath.workdps(250):
        q = exact(generator, leak) - np.eye(len(rates), dtype=int) * mpmath.mpf(10) ** -90
        sign = per_level(q, rates)[1] * np.repeat([1, -1], [p, d])[:, None]
        change = 1
        while change > 1e-70:
            other = inverse(sign)
            fit = mpmath.sqrt(abs(other).max() / abs(sign).max()) if change > 1e-3 else 1
            sign, previous = (sign * fit + other / fit) / 2, sign
            change = abs(sign - previous).max() / abs(sign).max()
        basis = (sign + np.eye(p + d, dtype=int))[:, p:]
        psi = (basis[:p] @ inverse(basis[p:])).astype(float)
    return np.where(psi > 1e-70, psi, 0)


class ExactBuffer:
    """A finite buffer by shooting: the fluxes at level x are those at 0 times an exponential."""

    def __init__(self, generator, rates, capacity, empty=None, digits=120):
        self.digits, self.capacity, n = digits, capacity, len(rates)
        with mpmath.workdps(digits):
            q, low = exact(generator), exact(generator if empty is None else empty)
            moving, t, self.spread = per_level(q, rates)
            m, signs = len(moving), np.sign(rates[moving]).astype(int)
            self.slope = t * signs
            across, inside = self.transfer(capacity)
            signed = np.eye(n, dtype=int)[moving] * signs[:, None]
            # Unknowns: the fluxes at 0, the masses at 0, the masses at the capacity.
            system = np.zeros((m + 2 * n, 2 * n + m), dtype=object)
            system[:m, :n], system[m : m + n, :n] = -signed, low
            system[:m, n : 2 * n], system[m + n :, n : 2 * n] = across @ signed, q
            absent = np.concatenate(
                [m + np.flatnonzero(rates > 0), m + n + np.flatnonzero(rates < 0)]
            )
            system[absent, 2 * n + np.arange(m)] = 1
            system[:, 0] = np.concatenate([(inside @ self.spread).sum(axis=1), np.ones(2 * n)])
            unknowns = inverse(system)[0]
            unknowns[np.abs(unknowns) < 1e-80] = 0
            self.flux, self.bottom, self.top = np.split(unknowns, [m, m + n])

    def transfer(self, x, order=0):
        """exp(slope x), and the integral of (x - y)**order / order! exp(slope y) up to x."""
        m = len(self.slope)
        big = np.kron(np.eye(order + 2, k=1, dtype=int), np.eye(m, dtype=int)).astype(object)
        big[:m, :m] = self.slope
        whole = np.array(mpmath.expm(mpmath.matrix(big.tolist()) * x).tolist())
        return whole[:m, :m], whole[:m, -m:]

    def at(self, x):
        """cdf, sf, and the density by phase."""
        with mpmath.workdps(self.digits):
            across, inside = self.transfer(x)
            below = self.bottom.sum() + (self.flux @ inside @ self.spread).sum()
            return float(below), float(1 - below), (self.flux @ across @ self.spread).astype(float)

    def mean_and_variance(self):
        with mpmath.workdps(self.digits):
            first, second = (
                k * (self.flux @ self.transfer(self.capacity, k)[1] @ self.spread).sum()
                + self.bottom.sum() * mpmath.mpf(self.capacity) ** k
                for k in (1, 2)
            )
            return float(self.capacity - first), float(second - first**2)


def on_off_sources(sources, turn_on, drain):
    """The model of Anick, Mitra and Sondhi (1982): sources turn off, and send, at rate 1."""
    on = np.arange(sources + 1.0)
    return closed(np.diag(turn_on * (sources - on[:-1]), 1) + np.diag(on[1:], -1)), on - drain
