"""How a mixture's variance is spread over scales, and the error bounds that follow.

Every error of the split is an integral over μ of the same error for one Gaussian exp(-s u), which is
known in closed form. An upper bound on μ's histogram therefore bounds them all.

A *cut* is an index into `Scales.cuts`.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import erfc, gammainc, gammaincc, gammaln

from ..._embedding.ellipsoids import extents, shortest_squared
from ..._embedding.images import Periodicity
from ..._embedding.nodes import magnification
from ..._embedding.problem import Problem
from ..._models.mixture import ORDER, Mixture
from ..._models.terms import RadialTerm

#: Cuts an octave of `a`. Twice as many double the reach.
CUTS_PER_OCTAVE = 8
#: The lowest cut in use: rates beyond the ladder's start have no weight in its low-pass.
FIRST_CUT = 3 * CUTS_PER_OCTAVE
#: The numbers of Chebyshev nodes that a panel may have.
NODE_COUNTS = np.arange(4, 65)
#: The cuts in one bin of μ's histogram.
_BIN = 4
#: A bin's band takes at least this share of each rate within the bin, so its variance over this bounds μ
#: there. The share is least at the bin's fast edge, where it is Q(64, 64) - Q(64, 64 √2) = 0.482.
_LEAST_WINDOW = 0.48
#: Reaches are laid out as if this many rates on each axis erred fully, which is four octaves of cuts; and as
#: if each had this many periodic images an axis. They are estimates: a design's bound is summed in full
#: afterwards.
_RATES_THAT_COUNT, _IMAGES_AN_AXIS = 32, 1.5
#: The ladder starts at a 16th of a cell, and ends at 10,000 grid diagonals. Both are squared, like `u`.
_START, _END = 1 / 16**2, 1e8
#: Cuts at the end that are never made, so that the histogram reaches beyond every level.
_MARGIN = 6 * CUTS_PER_OCTAVE
#: In a tail that can be summed, periodic images gain at most this many times more beyond the ladder's end.
_BEYOND_THE_END = 100
#: What is negligible beside a variance that matters for the field's texture.
NEGLIGIBLE_RATIO = 1e-4


class Scales:
    """A ladder of cuts `a` for one term. Variances are relative to the term's weight."""

    def __init__(self, problem: Problem, term: RadialTerm, allowed: float) -> None:
        assert isinstance(term.profile, Mixture)
        self.profile, self.weight = term.profile, term.weight
        self.shape, self.matrix = problem.shape, problem.matrix(term)
        #: What each source of error may contribute.
        self.allowed = allowed / term.weight
        self.extents = extents(self.matrix)
        #: Scaled distance per cell along each axis.
        self.slopes = np.linalg.norm(self.matrix, axis=0)
        self.term, self.periodic = term, np.array(problem.periodic)
        self.padded, self.layered_ndim = np.array(problem.padded), len(problem.layered_axes)
        self.periodicity = (
            Periodicity(self.matrix, self.periodic * self.shape) if self.periodic.any() else None
        )
        self._lay_out_cuts(problem.diameter(term))
        self._measure_variances()
        self._find_useful_cuts()
        self._find_reaches_and_bandwidths()
        self.widest_panels = functools.cache(self._widest_panels)

    def _lay_out_cuts(self, diameter: float) -> None:
        start = _START * shortest_squared(self.matrix)
        end = _END * max(diameter, self.slopes.max()) ** 2
        count = _BIN * math.ceil(math.log2(end / start) * CUTS_PER_OCTAVE / _BIN) + 1
        self.cuts = start * 2 ** (np.arange(count) / CUTS_PER_OCTAVE)
        #: The rate at which each cut's window steps.
        self.rates = ORDER / self.cuts
        # Row i is the window of cut i at each rate, which depends only on how many cuts lie between them.
        products = ORDER * 2 ** (np.arange(1 - count, count) / CUTS_PER_OCTAVE)
        self.low_pass = sliding_window_view(gammaincc(ORDER, products), count)[:, ::-1]
        self.high_pass = sliding_window_view(gammainc(ORDER, products), count)[:, ::-1]

    def _measure_variances(self) -> None:
        profile, zero = self.profile, np.zeros(1)
        masses = profile.masses(self.cuts)  # their round-off cancels in sums
        before_first = abs(profile.band(zero, 0, self.cuts[0]).item())
        after_last = abs(profile.band(zero, self.cuts[-1], math.inf).item()) if profile.stationary else 0.0
        if self.periodicity:  # a Gaussian's variance grows with its periodic images
            periods = (self.shape / self.extents)[self.periodic]
            gains = (1 + np.sqrt(np.pi / self.rates)[:, None] / periods).prod(axis=1)
            masses, before_first = masses * gains[1:], before_first * gains[0]
            after_last *= _BEYOND_THE_END * gains[-1]
        #: The variance of the fine level, and of the top level, at each cut.
        self.finer = abs(before_first + np.concatenate([[0], masses.cumsum()]))
        self.coarser = abs(after_last + np.concatenate([masses[::-1].cumsum()[::-1], [0]]))
        in_bins = abs(masses.reshape(-1, _BIN).sum(axis=1))
        histogram = np.concatenate([[before_first], in_bins, [after_last]]) / _LEAST_WINDOW
        cut = np.arange(len(self.cuts))
        #: A bound on μ around each rate: the larger of the bins on its two sides.
        self.weights = np.maximum(histogram[(cut + _BIN - 1) // _BIN], histogram[cut // _BIN + 1])

    def _find_useful_cuts(self) -> None:
        negligible_tops = np.flatnonzero((self.coarser <= self.allowed) & self.profile.stationary)
        #: The last cut worth making, and whether the top level there can be dropped.
        self.ends_without_top = len(negligible_tops) > 0
        self.last = (
            max(FIRST_CUT, int(negligible_tops[0])) if self.ends_without_top else len(self.cuts) - 1 - _MARGIN
        )
        # A dropped fine level must also be small beside the second differences, or the field is too smooth.
        one_cell, two_cells = self.profile.variogram(np.array([1.0, 4.0]) * self.slopes.min() ** 2)
        faint = max(NEGLIGIBLE_RATIO * (8 * one_cell - 2 * two_cells), self.profile.least_mass)
        droppable = np.flatnonzero(self.finer <= min(self.allowed, faint))
        #: The highest cut whose fine level can be dropped, or -1.
        self.last_without_fine = min(int(droppable[-1]), self.last) if len(droppable) else -1

    def _find_reaches_and_bandwidths(self) -> None:
        ndim = len(self.shape)
        share = self.allowed / (_RATES_THAT_COUNT * ndim * _IMAGES_AN_AXIS**ndim)
        # However small a level is, it must die out on its own scale, or it would be evaluated far and wide.
        tails = np.clip(NEGLIGIBLE_RATIO * self.finer, min(self.profile.least_mass / 2, share), share)[
            :, None
        ]
        squared_reaches = (self._decay_needed(self.high_pass, tails) / self.rates).max(axis=1)
        #: The scaled distance beyond which the fine level of each cut is negligible.
        self.reaches = np.maximum.accumulate(np.sqrt(squared_reaches))
        #: The scaled frequency beyond which the low-pass of each cut is negligible.
        self.bandwidths = np.sqrt((4 * self.rates * self._decay_needed(self.low_pass, share)).max(axis=1))

    def _decay_needed(self, windows: np.ndarray, level: float | np.ndarray) -> np.ndarray:
        """The logarithm of the factor by which each rate's Gaussian must fall to reach `level`."""
        return np.log(np.maximum(windows * self.weights / level, 1))

    def gap(self, periods: Sequence[float]) -> float:
        """The scaled distance from the grid to its nearest image that the model does not have."""
        gaps = (np.subtract(periods, self.shape) + 1) / self.extents
        return float(gaps[self.padded].min(initial=math.inf))

    def support(self, cut: int, level: float) -> float:
        """Where what is finer than `cut` falls to `level`: from 1 to 3 times its reach, and beyond lag 0."""
        radius = math.sqrt((self._decay_needed(self.high_pass[cut], level) / self.rates).max())
        return float(max(min(radius, 3 * self.reaches[cut]), self.reaches[cut], 0.5 / self.extents.max()))

    def _images(self, gap: float) -> np.ndarray:
        """A bound on each Gaussian's sum over the periods of all axes."""
        return (1 + np.sqrt(np.pi / self.rates) / gap) ** len(self.shape)

    def wrap_error(self, cut: int, gap: float) -> float:
        """What the periodic images of the levels finer than `cut` add, when `gap` from the grid."""
        tails = 2 * len(self.shape) * np.exp(-self.rates * gap**2) * self._images(gap)
        return float(self.weights * self.high_pass[cut] @ tails)

    def spectral_error(self, low: int, high: int, gap: float, frequency: float) -> float:
        """What a band loses beyond a scaled frequency along one axis, and gains as aliases."""
        window = np.minimum(self.low_pass[low], self.high_pass[high])
        beyond = erfc(frequency / (2 * np.sqrt(self.rates)))
        return float(2 * self.weights * window * self._images(gap) @ beyond)

    def log_moments(self, cut: int) -> np.ndarray:
        """Interpolating the low-pass at `q` nodes on a scaled half-width `w` errs by `exp(this) * w^q`."""
        mass = self.weights * self.low_pass[cut]
        logs = np.log(mass[mass > 0]) + np.outer(NODE_COUNTS / 2, np.log(self.rates[mass > 0]))
        peak = logs.max(axis=1, initial=-1e4)  # finite even if there is no mass
        moments = peak + np.log(np.exp(logs - peak[:, None]).sum(axis=1) + 1e-300)
        return (
            moments
            + gammaln((NODE_COUNTS + 1) / 2)
            - gammaln(NODE_COUNTS + 1)
            + math.log(2 / math.sqrt(math.pi))
        )

    def _widest_panels(self, cut: int) -> list[float]:
        """The largest scaled half-width that each of `NODE_COUNTS` serves."""
        ndim = len(self.shape)
        level = self.allowed / (2 * ndim * magnification(NODE_COUNTS, ndim))
        log_widths = (np.log(level) - self.log_moments(cut)) / NODE_COUNTS
        widths = np.exp(np.minimum(log_widths, 600))  # short of overflow
        return list(np.maximum.accumulate(widths).tolist())
