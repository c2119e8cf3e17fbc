"""How a covariance's variance is spread over scales, and the error bounds of the split that follow.

The correlation is a mixture of Gaussians, `ψ(u) = ∫ exp(-s u) dμ(s)`, where `u` is the squared scaled
distance and `s` is a Gaussian's *rate*. A *cut* `a` divides it in two by the window `Q(m, s a)`, the
regularised upper incomplete gamma function with m = `ORDER`, which falls from 1 to 0 near `s = m / a`. The
smooth *low-pass* or *top level* is `∫ exp(-s u) Q(m, s a) dμ(s)`, and the short-range *fine level* is the
rest. A *band* is the difference of two low-passes. An integer cut is an index into `Scales.cuts`.

Every error of the split is the integral over μ of the same error for one Gaussian, which has a closed form.
So an upper bound on the histogram of μ bounds them all. docs/split.md lists the formulas.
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

#: The number of cuts per doubling of `a`. The range of a level doubles every two octaves.
CUTS_PER_OCTAVE = 8
#: The lowest cut in use. Its low-pass gives no weight to rates above those of `Scales.rates`.
FIRST_CUT = 3 * CUTS_PER_OCTAVE
#: The possible numbers of Chebyshev nodes on one interval (*panel*) of an axis, for interpolating a low-pass.
NODE_COUNTS = np.arange(4, 65)
#: The number of cuts in one bin of μ's histogram.
_CUTS_PER_BIN = 4
#: The variance of a bin's band, divided by this, bounds μ on that bin. The band's window is smallest at the
#: bin's highest rate, where it is Q(64, 64) - Q(64, 64 √2) = 0.482.
_MIN_WINDOW = 0.48
#: `Scales.reaches` and `bandwidths` assume that this many rates per axis (four octaves) each add a full
#: error.
_CONTRIBUTING_RATES = 32
#: The number of periodic images per axis that they assume. Both numbers are only estimates: the error of a
#: finished design is summed in full.
_IMAGES_PER_AXIS = 1.5
#: The first value of `a`, in squared cells: a 16th of a cell.
_MIN_CUT = 1 / 16**2
#: The last value of `a`, in squared grid diagonals: 10,000 diagonals.
_MAX_CUT = 1e8
#: The number of highest cuts that are never used, so that the histogram extends beyond every level.
_SPARE_CUTS = 6 * CUTS_PER_OCTAVE
#: Periodic images multiply a wide Gaussian's variance. Beyond the last cut, that factor is taken to be this
#: many times its value at the last cut.
_MAX_TAIL_GAIN = 100
#: A variance below this fraction of another is negligible beside it, even for the field's fine texture.
NEGLIGIBLE_RATIO = 1e-4


class Scales:
    """One term's geometric sequence of cuts, with the variances, ranges and error bounds at each.

    Variances and errors are relative to the term's `weight`, which is its variance if it has one.
    """

    def __init__(self, problem: Problem, term: RadialTerm, allowed: float) -> None:
        assert isinstance(term.profile, Mixture)
        self.problem, self.term, self.profile, self.weight = problem, term, term.profile, term.weight
        self.shape, self.matrix = problem.shape, problem.matrix(term)
        #: The largest error that each single source may contribute.
        self.allowed = allowed / term.weight
        #: The number of cells that a unit of scaled distance can span, per axis.
        self.extents = extents(self.matrix)
        #: The scaled distance of a step of one cell, per axis.
        self.slopes = np.linalg.norm(self.matrix, axis=0)
        self.periodic, self.padded = np.array(problem.periodic), np.array(problem.padded)
        self.periodicity = (
            Periodicity(self.matrix, self.periodic * self.shape) if self.periodic.any() else None
        )
        self._lay_out_cuts(problem.diameter(term))
        self._measure_variances()
        self._find_useful_cuts()
        self._find_reaches_and_bandwidths()
        self.widest_panels = functools.cache(self._widest_panels)

    def _lay_out_cuts(self, diameter: float) -> None:
        start = _MIN_CUT * shortest_squared(self.matrix)
        end = _MAX_CUT * max(diameter, self.slopes.max()) ** 2
        count = _CUTS_PER_BIN * math.ceil(math.log2(end / start) * CUTS_PER_OCTAVE / _CUTS_PER_BIN) + 1
        #: The value `a` of each cut.
        self.cuts = start * 2 ** (np.arange(count) / CUTS_PER_OCTAVE)
        #: The rate at which each cut's window falls. These are also the nodes of all sums over μ.
        self.rates = ORDER / self.cuts
        # `low_pass[i, j]` is the window of cut i at rate j, and `high_pass` is 1 minus that. Both depend only
        # on i - j.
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
            after_last *= _MAX_TAIL_GAIN * gains[-1]
        #: The variance of the fine level at each cut.
        self.finer = abs(before_first + np.concatenate([[0], masses.cumsum()]))
        #: The variance of the top level at each cut.
        self.coarser = abs(after_last + np.concatenate([masses[::-1].cumsum()[::-1], [0]]))
        in_bins = abs(masses.reshape(-1, _CUTS_PER_BIN).sum(axis=1))
        histogram = np.concatenate([[before_first], in_bins, [after_last]]) / _MIN_WINDOW
        cut = np.arange(len(self.cuts))
        #: A bound on μ around each rate: the larger of the bins on its two sides.
        self.weights = np.maximum(
            histogram[(cut + _CUTS_PER_BIN - 1) // _CUTS_PER_BIN], histogram[cut // _CUTS_PER_BIN + 1]
        )

    def _find_useful_cuts(self) -> None:
        negligible_tops = np.flatnonzero((self.coarser <= self.allowed) & self.profile.stationary)
        #: Whether the top level becomes negligible at some cut, so that it can be dropped.
        self.ends_without_top = len(negligible_tops) > 0
        #: The highest cut in use: the first with a negligible top level, if there is one.
        self.last = (
            max(FIRST_CUT, int(negligible_tops[0]))
            if self.ends_without_top
            else len(self.cuts) - 1 - _SPARE_CUTS
        )
        # A dropped fine level must also be small beside the variance of second differences, 8 γ(1) - 2 γ(2),
        # or the field would be too smooth.
        one_cell, two_cells = self.profile.variogram(np.array([1.0, 4.0]) * self.slopes.min() ** 2)
        negligible = max(NEGLIGIBLE_RATIO * (8 * one_cell - 2 * two_cells), self.profile.least_mass)
        droppable = np.flatnonzero(self.finer <= min(self.allowed, negligible))
        #: The highest cut whose fine level can be dropped, or -1.
        self.last_without_fine = min(int(droppable[-1]), self.last) if len(droppable) else -1

    def _find_reaches_and_bandwidths(self) -> None:
        ndim = len(self.shape)
        share = self.allowed / (_CONTRIBUTING_RATES * ndim * _IMAGES_PER_AXIS**ndim)
        # Even a tiny level must decay relative to its own variance, or it would be evaluated at too many
        # lags.
        tails = np.clip(NEGLIGIBLE_RATIO * self.finer, min(self.profile.least_mass / 2, share), share)[
            :, None
        ]
        squared_reaches = (self._decay_needed(self.high_pass, tails) / self.rates).max(axis=1)
        #: The scaled distance beyond which the fine level of each cut is negligible.
        self.reaches = np.maximum.accumulate(np.sqrt(squared_reaches))
        #: The scaled frequency beyond which the low-pass of each cut is negligible.
        self.bandwidths = np.sqrt((4 * self.rates * self._decay_needed(self.low_pass, share)).max(axis=1))

    def _decay_needed(self, windows: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
        """The exponent `x >= 0` per rate at which `window * weight * exp(-x)` has fallen to `threshold`."""
        return np.log(np.maximum(windows * self.weights / threshold, 1))

    def gap(self, periods: Sequence[float]) -> float:
        """The scaled distance from the grid to its nearest periodic image along the padded axes.

        `periods` are in cells. Images along the grid's own periodic axes belong to the model, and do not
        count.
        """
        gaps = (np.subtract(periods, self.shape) + 1) / self.extents
        return float(gaps[self.padded].min(initial=math.inf))

    def support(self, cut: int, threshold: float) -> float:
        """The scaled radius at which the fine level of `cut` falls to `threshold`.

        The result is kept between 1 and 3 times `reaches[cut]`, but always extends beyond lag 0.
        """
        radius = math.sqrt((self._decay_needed(self.high_pass[cut], threshold) / self.rates).max())
        return float(max(min(radius, 3 * self.reaches[cut]), self.reaches[cut], 0.5 / self.extents.max()))

    def _images(self, gap: float) -> np.ndarray:
        """A bound on each Gaussian's sum over periodic images at least `gap` apart, relative to its peak."""
        return (1 + np.sqrt(np.pi / self.rates) / gap) ** len(self.shape)

    def wrap_error(self, cut: int, gap: float) -> float:
        """A bound on the error from periodic images of the fine level of `cut`, at scaled distance `gap`."""
        tails = 2 * len(self.shape) * np.exp(-self.rates * gap**2) * self._images(gap)
        return float(self.weights * self.high_pass[cut] @ tails)

    def spectral_error(self, low: int, high: int, gap: float, frequency: float) -> float:
        """A bound on the error of ending a band's Fourier series at a scaled `frequency` along one axis.

        The band lies between the cuts `low` and `high`. Its power beyond that frequency is both lost and
        aliased.
        """
        window = np.minimum(self.low_pass[low], self.high_pass[high])
        beyond = erfc(frequency / (2 * np.sqrt(self.rates)))
        return float(2 * self.weights * window * self._images(gap) @ beyond)

    def log_moments(self, cut: int) -> np.ndarray:
        """The logarithm of `M_q` for each `q` in `NODE_COUNTS`.

        Interpolating the low-pass of `cut` at `q` Chebyshev nodes on a scaled half-width `w` errs by at most
        `M_q w^q`, where `M_q = 2 Γ((q + 1) / 2) / (√π q!) ∫ s^(q/2) Q(m, s a) dμ(s)`.
        """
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
        """The largest scaled half-width over which each of `NODE_COUNTS` interpolates accurately enough."""
        ndim = len(self.shape)
        threshold = self.allowed / (2 * ndim * magnification(NODE_COUNTS, ndim))
        log_widths = (np.log(threshold) - self.log_moments(cut)) / NODE_COUNTS
        widths = np.exp(np.minimum(log_widths, 600))  # short of overflow
        return list(np.maximum.accumulate(widths).tolist())
