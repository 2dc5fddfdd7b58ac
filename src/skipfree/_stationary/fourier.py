"""The recursion y_n = y_(n-1) R_1 + ... + y_(n-d) R_d by FFT, many levels at a time.

A block of levels is two convolutions: of the last d levels with the R_k, and of that with the
series of (I - R(z))^-1. The idea is Meini's (1997). An FFT is accurate only in norm, so all the
sequences are first tilted by the rate of decay, which makes them nearly flat.
"""

import numpy as np

from .._batch import run
from .._input import Array
from .._kernels.stationary import Walk

_LEAST_DEGREE = 64
_UNEVENNESS = 16  # in units of rounding for each level of a block, by a pessimistic bound


def _block_length(degree: int) -> int:
    return 1 << max(degree - 1, 1023).bit_length()


def pays(levels: int, degree: int, m: int) -> bool:
    """Return whether the FFT is the cheaper way to so many `levels`, its preparation included."""
    return degree >= _LEAST_DEGREE and levels >= _block_length(degree) * m


def _tilted(sequence: Array, bits: Array) -> Array:
    """Return sequence[k] * 2**bits[k], without overflow on the way."""
    whole = np.ceil(np.clip(bits, -4000, 4000))[:, None, None]
    return np.ldexp(sequence * np.exp2(bits - np.ceil(bits))[:, None, None], whole.astype(np.intc))


def _response(weights: Array, length: int) -> Array:
    """Return the first `length` terms of (I - R(z))^-1."""
    span, m = weights.shape
    window, values = np.zeros((1, m, span)), np.empty((1, length, m, m))
    exponents = np.empty((1, length))
    impulse = np.eye(m)[None, None]
    run(Walk(weights[None], impulse, 0, window, np.zeros(1), values, exponents), m, lanes=False)
    return _tilted(values[0], exponents[0])


def advance(
    weights: Array, slope: float, window: Array, exponent: float, values: Array, exponents: Array
) -> bool:
    """Do for one model what `Walk` does, given that it changes by about `slope` bits a level.

    Returns False, with `window` as it was, if some entry would not keep its relative accuracy.
    """
    from scipy.fft import irfft, rfft

    (span, m), rows = weights.shape, len(window)
    degree = span // m
    length, lags = _block_length(degree), np.arange(degree, 0, -1)
    if not abs(slope) < 1100:
        return False
    slope = round(slope * 2.0**18) / 2.0**18  # so that its multiples are exact

    def spectrum(sequence: Array) -> Array:
        return rfft(sequence, 2 * length, axis=0)

    def norm(sequence: Array) -> Array:
        return np.sqrt((sequence * sequence).sum(axis=0))

    tilted = _tilted(weights.reshape(degree, m, m), -slope * lags)
    response = _response(tilted.reshape(span, m), length)
    state = _tilted(window.reshape(rows, degree, m).swapaxes(0, 1), slope * (lags - 1))
    step_spectrum, response_spectrum = spectrum(tilted[::-1]), spectrum(response)
    step_norm, response_norm = norm(tilted), norm(response)
    for first in range(0, len(values), length):
        carry = irfft(spectrum(state) @ step_spectrum, axis=0)[degree - 1 : 2 * degree - 1]
        block = irfft(spectrum(carry) @ response_spectrum, axis=0)[:length]
        noise = (norm(carry) + norm(state) @ step_norm) @ response_norm
        flat = (noise <= _UNEVENNESS * length * block.min(axis=0)) & (block.max(axis=0) < 1e100)
        if not (flat & ((noise > 1e-100) | ~block.any(axis=0))).all():
            return False
        values[first : first + length], state = block, block[-degree:]
    bits = slope * np.arange(1, len(values) + 1)
    whole = np.ceil(bits)
    window[:] = _tilted(state, bits[-degree:] - whole[-1]).swapaxes(0, 1).reshape(rows, span)
    values *= np.exp2(bits - whole)[:, None, None]
    exponents[:] = exponent + whole
    return True
