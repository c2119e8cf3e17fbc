"""Circulant embedding along the long axes alone, with a dense factor across the short ones.

A *layer* is the part of the grid at one position on the short axes. The layers are jointly stationary fields
on one torus. So at each frequency `k` their Fourier coefficients have the covariance matrix
`T(k)[i, j] = sum_y c(x_i - x_j, y) exp(-i k·y)`, which is Hermitian and block Toeplitz. With `J` reversing
the order of the layers and `Q = (1 + i J) / sqrt(2)`, the matrix `Q* T Q = Re T - Im T J` is real. That is
the matrix which is factorised.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._operators.components import Components
from .._operators.cross import CrossSpectrum
from .._operators.torus import half, multiplicity
from .._support.arrays import Shape, itemsize, mirror
from .._support.arrays.host import HOST
from .._support.arrays.rows import slabs
from .._support.machine import threads
from .plan import Plan, Rejected
from .problem import Problem
from .report import Report
from .torus_spectrum import LagFunction, Spectrum, set_up_bytes, spectrum

#: White noise makes the matrices safely definite. Its variance is this share of `tol`, but at most
#: `_MAX_WHITE`, relative to the variance of the layers.
_WHITE_SHARE, _MAX_WHITE = 1 / 10, 1e-11
#: Matrix entries that are factorised at once.
_SLAB_ENTRIES = 2**18
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def embed(problem: Problem, row: LagFunction, torus: Shape, error: float) -> Plan:
    """The plan for a torus whose first axes are the layered ones. `error` has been incurred elsewhere."""
    ndim = len(problem.layered_axes)
    sides, within = torus[:ndim], torus[ndim:]
    problem.ops.transforms.check_size(within)
    spectra, variance = cross_spectra(problem, row, torus)
    divisors = math.prod(within) * multiplicity(HOST, within[-1], "float64")
    white = white_variance(problem, variance)
    # A rotation within the layers leaves the matrices real, but for round-off.
    if (
        not row.even
        and (imaginary := 2 * abs(spectra.imag).mean(tuple(range(len(within)))).max()) < white / 10
    ):
        spectra, error = spectra.real, error + problem.gain * float(imaginary)
    error += problem.gain * add_white_noise(spectra, sides, variance, white)
    bound = problem.within_tol(error, problem.scale)
    real, imag = factors(problem, spectra, sides, divisors), None
    for axis, size in enumerate(within[:-1] if row.even else (), 2):
        real = mirror(real, axis, size)
    if np.iscomplexobj(spectra):  # the factor of T is Q times that of the real matrix
        real *= math.sqrt(1 / 2)
        imag = real[:, ::-1]
    report = Report(method="layered", torus=problem.expanded(torus), covariance_error=bound)
    return Plan(Components(problem.shape, (CrossSpectrum(problem.shape, real, imag, within),)), report)


def cross_spectra(
    problem: Problem, row: LagFunction, torus: Shape, steps: Sequence[float] | None = None
) -> tuple[np.ndarray, float]:
    """The entries of `T`, and the variance of a layer. The entries are real if the row is even.

    The first axes count frequencies, as in `Spectrum.values`. The others count the lags between layers.
    """
    ndim = len(problem.layered_axes)
    box = (*(2 * n - 1 for n in torus[:ndim]), *torus[ndim:])
    problem.reserve(HOST, set_up_bytes(box, row.even), f"set-up on {problem.label(torus)}")
    check_memory(problem, math.prod(half(torus[ndim:])) * (1 if row.even else 2), problem.layers)
    row = replace(row, support=[*(n - 1 for n in torus[:ndim]), *row.support[ndim:]])
    values, lag_axes = spectrum(HOST, row, box, steps, untransformed=ndim).values, tuple(range(ndim))
    if not row.even:  # the mean with the opposite lag settles the two values half a period away
        values = (values + np.roll(np.flip(values, lag_axes), 1, lag_axes).conj())[: torus[0]] / 2
    power = Spectrum(HOST, values[(0,) * ndim].real, torus[ndim:], row.even)
    variance = float(power.sum(power.values)) / math.prod(power.torus)
    return np.moveaxis(values, lag_axes, range(-ndim, 0)), variance


def check_memory(problem: Problem, matrices: int, count: int) -> None:
    """Raise unless the factors of `count` layers fit. They are no work space, so `max_memory` is no bound."""
    size = matrices * count**2 * itemsize(problem.dtype)
    for device in (HOST, problem.ops):
        device.memory.require(size, f"the factors of {count} layers", "use float32 or a smaller grid")


def white_variance(problem: Problem, variance: float) -> float:
    return min(_WHITE_SHARE * problem.options.tol, _MAX_WHITE) * variance


def add_white_noise(spectra: np.ndarray, sides: Shape, variance: float, white: float) -> float:
    """Raise the matrices' diagonals in place. Return the error of that and of factorising them."""
    # Cholesky's round-off is within this share of a matrix's diagonal.
    round_off = math.prod(sides) * float(np.finfo(float).eps)
    at_lag_zero: tuple[Any, ...] = (..., *[0] * len(sides))
    spectra[at_lag_zero] = spectra[at_lag_zero].real * (1 + round_off) + white
    return white + 2 * round_off * variance


def factors(
    problem: Problem, spectra: np.ndarray, sides: Shape, divisors: np.ndarray, is_stacked: bool = False
) -> np.ndarray:
    """Cholesky factors `F` with `Fᵀ F = (Re T - Im T J) / divisors`, of shape `(count, count, *frequencies)`.

    `spectra` has `T` by frequency, and then by the lags between layers of a box with those `sides`. Along
    the first of those axes, or along all if the covariance is even, it has the lags from 0 on. Along the
    others it has all lags in FFT order. If `is_stacked`, the frequencies are the first axis of the result.
    """
    count, frequencies, box = math.prod(sides), spectra.shape[: -len(sides)], spectra.shape[-len(sides) :]
    # Spread out like this, each layer is interpolated from earlier ones, and round-off is not magnified.
    order = np.argsort(np.arange(count) * _GOLDEN_RATIO % 1)
    positions, back = np.array(np.unravel_index(order, sides))[:, :, None], np.argsort(order)

    def stored(lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index of each lag among those stored, and -1 where that is the opposite lag's."""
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
        list(threads.mapped(factorise, slabs(len(columns), count**2, _SLAB_ENTRIES), HOST.workers))
    except np.linalg.LinAlgError:
        raise Rejected("the covariance across the layers is not positive definite") from None
    return result if is_stacked else result.reshape(count, count, *frequencies)
