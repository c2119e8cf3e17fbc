"""Circulant embedding along the long axes of a thin grid, with a Cholesky factor across the short axes.

A *layer* is the part of the grid at one position `x_i` on the short axes. The layers are jointly stationary
fields on one periodic grid, the torus. For the covariance `c`, their Fourier coefficients at frequency `k`
have the Hermitian block Toeplitz covariance matrix

    T(k)[i, j] = sum_y c(x_i - x_j, y) exp(-i k·y).

Let `J` reverse the order of the layers, and let `Q = (1 + i J) / sqrt(2)`. Then `Q* T Q = Re T - Im T J` is
real, and this real matrix is factorised. *Even* means unchanged by the sign of any one coordinate of a lag.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._operators.cross import CrossSpectrum
from .._operators.torus import half, multiplicity
from .._support.arrays import Shape, itemsize, mirror
from .._support.arrays.host import HOST
from .._support.arrays.rows import slabs
from .._support.machine import threads
from .plan import Plan, Rejected
from .problem import Problem
from .torus_spectrum import LagFunction, Spectrum, set_up_bytes, spectrum

#: White noise (jitter) keeps the matrices positive definite. Its relative variance is this fraction of `tol`.
_JITTER_SHARE = 1 / 10
#: The largest variance of the jitter, relative to the variance of a layer.
_MAX_JITTER = 1e-11
#: The number of matrix entries that are factorised in one call.
_ENTRIES_PER_BATCH = 2**18
#: Multiples of the golden ratio, modulo 1, give an evenly spread order of the layers.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def embed(problem: Problem, row: LagFunction, torus: Shape, error: float) -> Plan:
    """The plan that draws the covariance `row` in layers. Raises `Rejected` if it is not exact.

    `torus` lists the short axes first, at the grid's own sizes. `error` is the covariance error that the
    method has incurred elsewhere.
    """
    ndim = len(problem.layered_axes)
    sides, within = torus[:ndim], torus[ndim:]
    problem.ops.transforms.check_size(within)
    spectra, variance = cross_spectra(problem, row, torus)
    divisors = math.prod(within) * multiplicity(HOST, within[-1], "float64")
    # A rotation within the layers leaves the matrices real, but for round-off.
    imaginary = 0.0 if row.even else 2 * float(abs(spectra.imag).mean(tuple(range(len(within)))).max())
    if imaginary < _white_variance(problem, variance) / 10:
        spectra, error = spectra.real, error + problem.gain * imaginary
    (real, own_error), imag = factors(problem, spectra, sides, divisors, variance), None
    bound = problem.within_tol(error + problem.gain * own_error)
    for axis, size in enumerate(within[:-1] if row.even else (), 2):
        real = mirror(real, axis, size)
    if np.iscomplexobj(spectra):  # the factor of T is Q times that of the real matrix
        real *= math.sqrt(1 / 2)
        imag = real[:, ::-1]
    return problem.plan("layered", [CrossSpectrum(problem.shape, real, imag, within)], torus, bound)


def cross_spectra(
    problem: Problem, row: LagFunction, torus: Shape, steps: Sequence[float] | None = None
) -> tuple[np.ndarray, float]:
    """The distinct entries of `T`, and the variance of a layer. The entries are real if `row` is even.

    The first axes of the result index frequencies, as in `Spectrum.values`, and the last index the lags
    between layers. The torus's points are `steps` cells apart.
    """
    ndim = len(problem.layered_axes)
    box = (*(2 * n - 1 for n in torus[:ndim]), *torus[ndim:])
    problem.reserve(HOST, set_up_bytes(box, row.even), f"set-up on {problem.label(torus)}")
    check_memory(problem, math.prod(half(torus[ndim:])) * (1 if row.even else 2), problem.layers)
    row = replace(row, support=[*(n - 1 for n in torus[:ndim]), *row.support[ndim:]])
    values, lag_axes = spectrum(HOST, row, box, steps, untransformed=ndim).values, tuple(range(ndim))
    if not row.even:  # averaging with the opposite lag resolves the ambiguity at half a period
        values = (values + np.roll(np.flip(values, lag_axes), 1, lag_axes).conj())[: torus[0]] / 2
    power = Spectrum(HOST, values[(0,) * ndim].real, torus[ndim:], row.even)
    variance = float(power.sum(power.values)) / math.prod(power.torus)
    return np.moveaxis(values, lag_axes, range(-ndim, 0)), variance


def check_memory(problem: Problem, matrices: int, count: int) -> None:
    """Raise `MemoryError` unless that many `count` x `count` factors fit on the host and the device.

    `max_memory` does not apply, because it limits only work space.
    """
    size = matrices * count**2 * itemsize(problem.dtype)
    for device in (HOST, problem.ops):
        device.memory.require(size, f"the factors of {count} layers", "use float32 or a smaller grid")


def _white_variance(problem: Problem, variance: float) -> float:
    """The variance of the jitter for layers of that `variance`."""
    return min(_JITTER_SHARE * problem.options.tol, _MAX_JITTER) * variance


def factors(
    problem: Problem,
    spectra: np.ndarray,
    sides: Shape,
    divisors: np.ndarray,
    variance: float,
    white: float = 0.0,
    is_stacked: bool = False,
) -> tuple[np.ndarray, float]:
    """The Cholesky factors `F` with `Fᵀ F = (Re T - Im T J) / divisors`, one per frequency, and their error.

    `sides` is the shape of the short axes. `spectra` holds `T`, indexed by frequency and then by the lag
    between layers. Its first lag axis has only the lags from 0 up, as do all if the covariance is even.
    Otherwise the remaining lag axes have all lags, in FFT order. The result has shape
    `(layers, layers, *frequencies)`, or `(n_frequencies, layers, layers)` with `is_stacked`.

    `variance` is that of a layer. Jitter of variance `white`, or of a default one, is first added to the
    diagonal of each `T`, in place. The error is from that and from the round-off of the factorisation.
    """
    count, frequencies, box = math.prod(sides), spectra.shape[: -len(sides)], spectra.shape[-len(sides) :]
    # The round-off of a Cholesky factorisation is at most this fraction of the diagonal.
    round_off, white = count * float(np.finfo(float).eps), white or _white_variance(problem, variance)
    at_lag_zero: tuple[Any, ...] = (..., *[0] * len(sides))
    spectra[at_lag_zero] = spectra[at_lag_zero].real * (1 + round_off) + white
    # In this order each layer is interpolated from earlier ones, not extrapolated, so round-off stays small.
    order = np.argsort(np.arange(count) * _GOLDEN_RATIO % 1)
    positions, back = np.array(np.unravel_index(order, sides))[:, :, None], np.argsort(order)

    def stored(lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each lag's flat index in `spectra`, and a sign that is -1 where only the opposite lag is stored."""
        signs = np.where(lags[0] < 0, -1.0, 1.0)
        lags = abs(lags) if box == sides else np.where(signs < 0, -lags, lags)
        return np.ravel_multi_index(tuple(lags), box, "wrap"), signs

    toeplitz, _ = stored(positions - positions.mT)
    hankel, signs = stored(positions + positions.mT - np.subtract(sides, 1)[:, None, None])
    columns = spectra.reshape(math.prod(frequencies), -1)
    divisors = np.broadcast_to(divisors, frequencies).reshape(-1, 1)
    result = np.empty(
        (len(columns), count, count) if is_stacked else (count, count, len(columns)), problem.dtype
    )
    by_frequency = result if is_stacked else np.moveaxis(result, 2, 0)

    def factorise(part: slice) -> None:
        scaled = np.divide(columns[part], divisors[part], order="C")
        matrices = np.ascontiguousarray(scaled.real).take(toeplitz, axis=1)
        if np.iscomplexobj(scaled):
            matrices -= np.ascontiguousarray(scaled.imag).take(hankel, axis=1) * signs
        by_frequency[part] = np.linalg.cholesky(matrices).take(back, axis=1).mT

    try:
        list(threads.mapped(factorise, slabs(len(columns), count**2, _ENTRIES_PER_BATCH), HOST.workers))
    except np.linalg.LinAlgError:
        raise Rejected("the covariance across the layers is not positive definite") from None
    error = white + 2 * round_off * variance
    return result if is_stacked else result.reshape(count, count, *frequencies), error
