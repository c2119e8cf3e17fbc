"""Spherical harmonic synthesis on a longitude-latitude grid, or at scattered points.

The operator is made of *stages*: linear maps that, applied in order, take the coefficients `a_lm` to the
field. All begin with the sums over degrees on *rings* of latitude (`legendre`), and then sum over orders.
"""

import math

import numpy as np
from scipy.special import cosdg, sindg

from ..._domains.globe import Globe, circle_of
from ..._embedding import sizes
from ..._embedding.problem import Problem
from ..._operators.harmonics import AlongRings, Harmonics, Upsampled
from ..._operators.matrix import Interpolation, Selection, SparseMatrix
from ..._operators.operator import Operator
from ..._operators.torus import multiplicity
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import distinct_rows
from ..._support.arrays.stencils import TAPS
from .. import nufft
from ..pieces import Piece
from .legendre import on_rings

#: An FFT along the rings is used if it has at most this many points per longitude of the grid.
_MAX_MERIDIANS_PER_LONGITUDE = 8
#: Each scattered point gets a ring of its own if the Legendre tables then have at most about this many
#: entries.
_SMALL_TABLE_ENTRIES = 2**21
#: The shape parameter of the Kaiser-Bessel kernel, for a lattice that oversamples the harmonics twice.
_KAISER_BETA = 2.34 * TAPS
#: A bound on the error that interpolation with that kernel leaves in a covariance, relative to the variance.
_INTERPOLATION_ERROR = 2e-13


def _piece(lmax: int, stages: tuple[Operator, ...], error: float, detail: str) -> Piece:
    """The synthesis of the spectrum `C_l = 1`. Its `error` is beyond round-off, relative to the variance."""
    degrees = np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)
    operator = Harmonics(stages[-1].shape, np.ones((1, lmax + 1)), degrees, stages)
    return Piece(operator, error, (f"spherical harmonics to degree {lmax}, {detail}",))


def on_globe(problem: Problem, lmax: int, globe: Globe) -> Piece:
    """Sum over the orders by an FFT if the longitudes lie on an evenly spaced circle, or else by a matrix.

    A circle that is too coarse for `lmax` is refined for the FFT, and then subsampled.
    """
    arranged, legendre, ring = on_rings(problem, lmax, globe.latitudes)
    (circle, stride), columns, rings = circle_of(globe), np.arange(len(globe.longitudes)), legendre.shape[2]
    refinement = max(math.ceil(2 * lmax / circle), 1) if circle else 0
    if 0 < (meridians := circle * refinement) <= _MAX_MERIDIANS_PER_LONGITUDE * len(columns):
        along = _by_fft(meridians, rings, globe.longitudes[0], np.ones(lmax + 1))
        meridian = columns * stride * refinement % meridians
    else:
        waves = _waves(globe.longitudes[: circle or None], lmax)
        along, meridian = AlongRings((len(waves), rings), waves, lmax + 1), columns % len(waves)
    # A pole is one point, so all its longitudes read the first meridian.
    to_output = Selection.of(meridian[:, None] * (abs(globe.latitudes) < 90) * rings + ring, along.points)
    return _piece(lmax, (arranged, legendre, along, to_output), 0.0, f"on {len(ring)} rings")


def at_points(problem: Problem, lmax: int, positions: np.ndarray) -> Piece:
    """Evaluate a few points exactly, with a ring for each, and many by a non-uniform FFT."""
    firsts, index = distinct_rows(list(positions.T))
    x, y, z = positions[firsts].T
    longitudes, latitudes = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    if len(firsts) > max(lmax / 2, _SMALL_TABLE_ENTRIES / (lmax + TAPS) ** 2):
        return _interpolated(problem, lmax, longitudes, latitudes, index)
    arranged, legendre, ring = on_rings(problem, lmax, latitudes)
    columns = ring[:, None] + legendre.shape[2] * np.arange(2 * lmax + 2)
    along = SparseMatrix.of(columns, _waves(longitudes, lmax), legendre.points)
    return _piece(
        lmax, (arranged, legendre, along, Selection.of(index, len(ring))), 0.0, f"at {len(ring)} points"
    )


def _interpolated(
    problem: Problem, lmax: int, longitudes: np.ndarray, latitudes: np.ndarray, index: np.ndarray
) -> Piece:
    """A non-uniform FFT to the points, in degrees. Output `i` is the value at point `index[i]`.

    Continued over the poles along great circles, the field is a trigonometric polynomial of degree `lmax` in
    both longitude and colatitude. Each wave is divided by the Fourier transform of a Kaiser-Bessel kernel,
    the result is evaluated on a fine lattice, and that is convolved with the kernel at the points.
    """
    # The samples per great circle, before and after upsampling. `gains` is 1 over the kernel's transform.
    coarse, fine = (2 * sizes.at_least(n * (lmax + 1)) for n in (1, 2))
    gains = nufft.kernel_gains(np.arange(lmax + 1), fine, _KAISER_BETA)
    arranged, legendre, ring = on_rings(
        problem, lmax, 90 * (coarse - 4 * np.arange(coarse // 2 + 1)) / coarse
    )
    along = _by_fft(fine, legendre.shape[2], 0.0, gains)

    # A western point lies on the great circle of an eastern meridian, at a negative colatitude.
    cells = np.stack([longitudes % 180, (90 - latitudes) * np.where(longitudes % 360 < 180, 1, -1)])
    corners, fractions = np.divmod(cells * (fine / 360) - (TAPS // 2 - 1), 1)
    order = np.lexsort((corners // TAPS)[::-1])  # neighbours then share the cache
    corners, fractions = corners[:, order].astype(int), fractions[:, order]
    meridians, samples = (np.arange(x.min(), x.max() + TAPS) for x in corners)
    # Join each meridian with the opposite one into a great circle, upsample that, and keep the part in use.
    step = np.arange(coarse)
    meridian = (meridians[:, None] + (2 * step > coarse) * (fine // 2)) % fine
    circles = Selection.of(meridian * legendre.shape[2] + ring[np.minimum(step, coarse - step)], along.points)
    upsampled = Upsampled((len(meridians), fine), gains / coarse, coarse)
    lattice = Selection.of(fine * np.arange(len(meridians))[:, None] + samples % fine, upsampled.points)

    # Convolve with the kernel at each point.
    weights = nufft.kernel(fractions[..., None] + (TAPS // 2 - 1 - np.arange(TAPS)), _KAISER_BETA)
    first = np.ravel_multi_index(tuple(corners - corners.min(axis=1, keepdims=True)), lattice.shape)
    read = Interpolation(order.shape, lattice.points, first, weights, lattice.shape)
    to_output = Selection.of(np.argsort(order)[index], len(order))
    stages = arranged, legendre, along, circles, upsampled, lattice, read, to_output
    return _piece(lmax, stages, _INTERPOLATION_ERROR, f"interpolated from {fine} meridians")


def _by_fft(meridians: int, rings: int, start: float, gains: np.ndarray) -> AlongRings:
    """The sum over orders at equally spaced meridians from longitude `start`, each order times its gain.

    The wave `a cos(m λ) + b sin(m λ)` has the Fourier coefficient `(a - i b) exp(i m start) / 2`. At order 0
    and at Nyquist it has twice the real part of that.
    """
    multiplicities = multiplicity(HOST, meridians, "float64")[: len(gains)]
    cos, sin = _waves(np.array([start]), len(gains) - 1).reshape(2, -1) * gains / multiplicities
    return AlongRings(
        (meridians, rings),
        np.array([[cos, sin], [sin * (multiplicities - 1), -cos * (multiplicities - 1)]]),
        len(gains),
    )


def _waves(longitudes: np.ndarray, lmax: int) -> np.ndarray:
    """A row per longitude, with `cos(m longitude)` and then `sin(m longitude)` for each order."""
    phases = np.outer(longitudes, np.arange(lmax + 1))
    return np.hstack([cosdg(phases), sindg(phases)])
