"""The factors of a field on rings of latitude, whose covariance is circulant in longitude.

Each wavenumber has a matrix across the rings (Cuevas, Allard and Porcu 2020). Only its lower triangle is
held, in strips of rings. The factor of a high wavenumber is a narrow band, and only that is kept.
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
from ..._operators.rings import Rings, Strip
from ..._operators.torus import multiplicity
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from ..._support.machine import threads

#: Rings in a strip.
_STRIP = 64
#: Shares of the budget: for a variance that keeps pivots positive, and for wavenumbers that are left out.
_SHIFT, _LEFT_OUT = 0.25, 0.1
#: The entries that are left out of a factor change its matrix by at most this share of its shift.
_CROPPED = 0.05
#: Each run of wavenumbers ends at about this many times its start; and the first, at the second number.
_RUN_RATIO, _FIRST_RUN = 2, 16


@dataclass(frozen=True, eq=False)
class RingLayout:
    """Rings that are sampled at even longitudes, and continued to a period."""

    #: They rise.
    latitudes: np.ndarray
    radius: float
    #: In degrees.
    step: float
    torus: int

    @property
    def wavenumbers(self) -> int:
        return self.torus // 2 + 1

    @functools.cached_property
    def strips(self) -> list[slice]:
        return list(slabs(len(self.latitudes), 1, _STRIP))

    @property
    def entries(self) -> int:
        return self.wavenumbers * sum((rings.stop - rings.start) * rings.stop for rings in self.strips)

    def chords(self, longitudes: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Between two latitudes that are so far apart in longitude, by the haversine. All broadcast."""
        squares = sindg((first - second) / 2) ** 2 + cosdg(first) * cosdg(second) * sindg(longitudes / 2) ** 2
        return np.asarray(2 * self.radius * np.sqrt(np.minimum(abs(squares), 1)))


def covariances(problem: Problem, chords: np.ndarray) -> np.ndarray:
    zero = np.zeros((1,) * chords.ndim)
    return np.asarray(problem.terms.covariance([chords, zero, zero]))


def constant_variance(problem: Problem, layout: RingLayout) -> float:
    """The variance of a random level that makes a covariance of minus a power law: its largest value."""
    return 0.0 if problem.stationary else -covariances(problem, np.array([2 * layout.radius])).item()


def rings_of(problem: Problem, layout: RingLayout, meridians: int, budget: float) -> tuple[Rings, float]:
    """The operator for the first meridians, and the error of its covariances."""
    problem.reserve(HOST, int(1.2 * 8 * layout.entries), f"the factors of {len(layout.latitudes)} latitudes")
    spectra = [_spectra(problem, layout, rings) for rings in layout.strips]
    diagonals = [x[:, rings].diagonal(axis1=1, axis2=2) for x, rings in zip(spectra, layout.strips)]
    counts = multiplicity(HOST, layout.torus, "float64")
    variances = abs(np.hstack(diagonals)).max(axis=1)
    # The wavenumbers at the end whose variance is negligible are left out.
    tails = np.append((counts * variances)[::-1].cumsum()[::-1], 0)
    kept = max(int((tails > _LEFT_OUT * budget).sum()), 1)
    shifts = _SHIFT / 2 * budget * (1 / counts[:kept].sum() + variances[:kept] / (tails[0] or 1))

    with threads.limited(1):
        firsts = np.array([_factorise(layout, spectra, k, shifts[k], counts[k]) for k in range(kept)])
    ends = sorted({0, kept} | {min(_FIRST_RUN * _RUN_RATIO**j, kept) for j in range(32)})
    by_strip = [list(_cropped(spectra.pop(0), own, ends)) for own in firsts.T]
    operator = Rings((meridians, len(layout.latitudes)), tuple(zip(*by_strip)), layout.torus)
    round_off = (len(layout.latitudes) / 2 + math.log2(layout.torus) + 4) * np.finfo(float).eps * tails[0]
    return operator, (1 + _CROPPED) * float(counts[:kept] @ shifts) + tails[kept] + round_off


def _spectra(problem: Problem, layout: RingLayout, rings: slice) -> np.ndarray:
    """Its shape is `(wavenumbers, rings up to the strip's last, the strip's rings)`."""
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
    layout: RingLayout, spectra: list[np.ndarray], wavenumber: int, shift: float, count: float
) -> list[int]:
    """Replace a wavenumber's matrix with its amplitudes, and return the first normal of each strip."""
    is_pole = abs(layout.latitudes) == 90
    upper = np.zeros((len(is_pole),) * 2)
    for rings, of_strip in zip(layout.strips, spectra):
        upper[: rings.stop, rings] = of_strip[wavenumber]
    deviation = math.sqrt(abs(upper.diagonal()).max() + shift)
    upper[np.diag_indices(len(upper))] += shift
    lower, has_failed = lapack.dpotrf(upper.T, lower=True, clean=True, overwrite_a=True)
    if has_failed and deviation:
        raise Rejected("its circulant embedding is not positive semidefinite")
    root = lower.T
    if wavenumber:  # a pole has one value
        root[:, is_pole] = root[is_pole] = 0
    firsts = []
    for rings, of_strip in zip(layout.strips, spectra):
        strip = root[: rings.stop, rings]
        # Leaving out some of a ring's weights changes covariances by their length times a deviation.
        left_out = np.sqrt((strip**2).max(axis=1).cumsum())
        firsts.append(min(int((2 * deviation * left_out <= _CROPPED * shift).sum()), rings.start))
        of_strip[wavenumber] = strip / math.sqrt(count)
    return firsts


def _cropped(factors: np.ndarray, firsts: np.ndarray, ends: list[int]) -> Iterator[Strip]:
    for start, stop in itertools.pairwise(ends):
        first = int(firsts[start:stop].min())
        yield Strip(factors[start:stop, first:].copy(), first)
