"""The Cholesky factors of a field on rings of latitude, whose covariance is circulant in longitude.

An FFT in longitude gives each wavenumber a covariance matrix across the rings (Cuevas, Allard and Porcu
2020). Each is factorised as `Rᵀ R`, so that `R` has a row per normal and a column per ring. Only the upper
triangles are stored, in *strips* of consecutive columns. At high wavenumbers `R` is nearly banded, and the
rows above the band are cropped. The *budget* is the absolute error allowed in any covariance.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import cosdg, sindg

from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._operators.layers import Layers, Strip
from ..._operators.torus import multiplicity
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from ..._support.machine import threads

#: The number of rings in a strip.
_RINGS_PER_STRIP = 64
#: The share of the budget that is added to the diagonals, to keep the pivots positive.
_SHIFT_SHARE = 0.25
#: The share of the budget for dropping the highest wavenumbers.
_TRUNCATION_SHARE = 0.1
#: Cropping a factor may change its matrix by this share of the shift of its diagonal.
_CROPPING_SHARE = 0.05
#: Wavenumbers are stored in runs that are cropped alike. The first run has this many.
_FIRST_RUN_WAVENUMBERS = 16
#: The ratio of the end of each later run to its start.
_RUN_RATIO = 2


@dataclass(frozen=True, eq=False)
class RingLayout:
    """Rings of latitude, sampled at equally spaced meridians that repeat with a period."""

    #: The latitudes in degrees, in rising order.
    latitudes: np.ndarray
    radius: float
    #: The spacing of the meridians, in degrees.
    step: float
    #: The period, in meridians.
    torus: int

    @property
    def wavenumbers(self) -> int:
        return self.torus // 2 + 1

    @functools.cached_property
    def strips(self) -> list[slice]:
        return list(slabs(len(self.latitudes), 1, _RINGS_PER_STRIP))

    @property
    def entries(self) -> int:
        """The number of values in the strips of all wavenumbers, before cropping."""
        return self.wavenumbers * sum((rings.stop - rings.start) * rings.stop for rings in self.strips)

    def chords(self, longitudes: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The chord between latitudes `first` and `second` that are `longitudes` apart, all in degrees.

        This is the haversine formula. The arguments broadcast.
        """
        squares = sindg((first - second) / 2) ** 2 + cosdg(first) * cosdg(second) * sindg(longitudes / 2) ** 2
        return np.asarray(2 * self.radius * np.sqrt(np.minimum(abs(squares), 1)))


def covariances(problem: Problem, chords: np.ndarray) -> np.ndarray:
    zero = np.zeros((1,) * chords.ndim)
    return np.asarray(problem.terms.covariance([chords, zero, zero]))


def constant_variance(problem: Problem, layout: RingLayout) -> float:
    """The variance of a random constant that is added to a fractional Brownian field; else 0.

    Such a model's `covariance` is minus its variogram. Adding the variogram's largest value, at the sphere's
    diameter, makes it positive semidefinite.
    """
    return 0.0 if problem.stationary else -covariances(problem, np.array([2 * layout.radius])).item()


def rings_of(problem: Problem, layout: RingLayout, meridians: int, budget: float) -> tuple[Layers, float]:
    """The operator that draws the first `meridians` meridians, and a bound on its covariance error."""
    problem.reserve(HOST, int(1.2 * 8 * layout.entries), f"the factors of {len(layout.latitudes)} latitudes")
    spectra = [_spectra(problem, layout, rings) for rings in layout.strips]
    diagonals = [x[:, rings].diagonal(axis1=1, axis2=2) for x, rings in zip(spectra, layout.strips)]
    multiplicities = multiplicity(HOST, layout.torus, "float64")
    variances = abs(np.hstack(diagonals)).max(axis=1)
    # Drop the highest wavenumbers, as long as their total variance is negligible.
    tails = np.append((multiplicities * variances)[::-1].cumsum()[::-1], 0)
    kept = max(int((tails > _TRUNCATION_SHARE * budget).sum()), 1)
    # Half of the total shift is spread evenly over the wavenumbers, and half in proportion to their
    # variances.
    shifts = (
        _SHIFT_SHARE / 2 * budget * (1 / multiplicities[:kept].sum() + variances[:kept] / (tails[0] or 1))
    )

    with threads.limited(1):
        first_rows = np.array(
            [_factorise(layout, spectra, k, shifts[k], multiplicities[k]) for k in range(kept)]
        )
    ends = sorted({0, kept} | {min(_FIRST_RUN_WAVENUMBERS * _RUN_RATIO**j, kept) for j in range(32)})
    by_strip = [list(_cropped(spectra.pop(0), rows, ends)) for rows in first_rows.T]
    operator = Layers((meridians, len(layout.latitudes)), tuple(zip(*by_strip)), 1, (layout.torus,))
    round_off = (len(layout.latitudes) / 2 + math.log2(layout.torus) + 4) * np.finfo(float).eps * tails[0]
    return operator, (1 + _CROPPING_SHARE) * float(multiplicities[:kept] @ shifts) + tails[kept] + round_off


def _spectra(problem: Problem, layout: RingLayout, rings: slice) -> np.ndarray:
    """One strip of every wavenumber's covariance matrix.

    The shape is `(wavenumbers, rings up to the strip's last, rings of the strip)`.
    """
    latitudes, longitudes = layout.latitudes, layout.step * np.arange(layout.wavenumbers)
    spectra = np.empty((layout.wavenumbers, rings.stop, rings.stop - rings.start))

    def fill(part: slice) -> None:
        chords = layout.chords(longitudes, latitudes[part, None, None], latitudes[rings, None])
        transformed = HOST.transforms.cosine(covariances(problem, chords), layout.torus, axis=2)
        spectra[:, part] = np.moveaxis(transformed, 2, 0) / layout.torus

    workers = 1 if any(term.is_custom for term in problem.terms) else threads.allowed()
    list(threads.mapped(fill, slabs(rings.stop, spectra[:, 0].size), workers))
    spectra[0] += constant_variance(problem, layout)
    return spectra


def _factorise(
    layout: RingLayout, spectra: list[np.ndarray], wavenumber: int, shift: float, n_signs: float
) -> list[int]:
    """Shift one wavenumber's diagonal, and overwrite its strips with the factor `R / sqrt(n_signs)`.

    `n_signs` is 2 if the wavenumber also stands for its negative, and else 1. Returns the first row of each
    strip that must be kept.
    """
    is_pole = abs(layout.latitudes) == 90
    upper = np.zeros((len(is_pole),) * 2)
    for rings, of_strip in zip(layout.strips, spectra):
        upper[: rings.stop, rings] = of_strip[wavenumber]
    deviation = math.sqrt(abs(upper.diagonal()).max() + shift)
    upper[np.diag_indices(len(upper))] += shift
    lower, has_failed = lapack.dpotrf(upper.T, lower=True, clean=True, overwrite_a=True)
    if has_failed and deviation:
        raise Rejected("the circulant embedding in longitude is not positive semidefinite")
    root = lower.T
    if wavenumber:  # a pole is one point, so only wavenumber 0 contributes to it
        root[:, is_pole] = root[is_pole] = 0
    first_rows = []
    for rings, of_strip in zip(layout.strips, spectra):
        strip = root[: rings.stop, rings]
        # Cropping entries of norm `e` from two columns changes a covariance by up to `2 e` standard
        # deviations.
        cropped_norms = np.sqrt((strip**2).max(axis=1).cumsum())
        first_rows.append(
            min(int((2 * deviation * cropped_norms <= _CROPPING_SHARE * shift).sum()), rings.start)
        )
        of_strip[wavenumber] = strip / math.sqrt(n_signs)
    return first_rows


def _cropped(factors: np.ndarray, first_rows: np.ndarray, ends: list[int]) -> Iterator[Strip]:
    """One strip for each run of wavenumbers between `ends`, without the rows that none of them needs."""
    for start, stop in itertools.pairwise(ends):
        first = int(first_rows[start:stop].min())
        yield Strip(factors[start:stop, first:].copy(), first)
