"""How a mixture's variance is spread over scales, and the error bounds that follow.

Every error of the split is an integral over μ of the same error for one Gaussian exp(-s u), which is
known in closed form. An upper bound on μ's histogram therefore bounds them all.
"""

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import erfc, gammainc, gammaincc, gammaln

from ..._models.mixtures import ORDER, Mixture
from ..nodes import lebesgue
from ..problem import Problem, extents

#: Cuts an octave of `a`. Twice as many double the reach.
OCTAVE = 8
_CELL = 4  # cuts in a cell of the histogram
#: The lowest cut in use: rates beyond the ladder's start have no weight in its low-pass.
FIRST = 3 * OCTAVE
ORDERS = np.arange(4, 65)


class Scales:
    """A ladder of cuts `a` for one term. Variances are relative to the term's weight."""

    def __init__(self, problem: Problem, term: Mixture, allowed: float) -> None:
        self.term, self.shape, self.matrix = term, problem.shape, problem.matrix(term)
        #: What each source of error may contribute.
        self.allowed = allowed / term._weight
        self.extents = extents(self.matrix)
        #: Scaled distance per cell along each axis.
        self.slopes = np.linalg.norm(self.matrix, axis=0)
        start = 1 / (256 * (self.extents**2).sum())
        end = 1e8 * max(problem.diameter(term), self.slopes.max()) ** 2
        count = _CELL * math.ceil(math.log2(end / start) * OCTAVE / _CELL) + 1
        self.cuts = start * 2 ** (np.arange(count) / OCTAVE)
        self.rates = ORDER / self.cuts

        # Row i is the window of cut i at each rate.
        products = ORDER * 2 ** (np.arange(1 - count, count) / OCTAVE)
        self.low_pass = sliding_window_view(gammaincc(ORDER, products), count)[:, ::-1]
        self.high_pass = sliding_window_view(gammainc(ORDER, products), count)[:, ::-1]

        zero = np.zeros(1)
        masses = term._masses(self.cuts)  # their round-off cancels in sums
        fast = abs(term._band(zero, 0, self.cuts[0]).item())
        slow = abs(term._band(zero, self.cuts[-1], math.inf).item()) if term._stationary else 0.0
        #: The variance of the fine level, and of the top level, at each cut.
        self.finer = abs(fast + np.concatenate([[0], masses.cumsum()]))
        self.coarser = abs(slow + np.concatenate([masses[::-1].cumsum()[::-1], [0]]))
        # A band's window exceeds 0.48 on its own cell of rates, which bounds μ there.
        cells = np.concatenate([[fast], abs(masses.reshape(-1, _CELL).sum(axis=1)), [slow]]) / 0.48
        self.weights = np.maximum(
            cells[(np.arange(count) + _CELL - 1) // _CELL], cells[np.arange(count) // _CELL + 1]
        )

        negligible = np.flatnonzero((self.coarser <= self.allowed) & term._stationary)
        #: The last cut worth making, and whether the top level there can be dropped.
        self.last = max(FIRST, int(negligible[0])) if len(negligible) else count - 1 - 6 * OCTAVE
        self.dies = len(negligible) > 0
        # A dropped fine level must also be small beside the second differences, or the field is too smooth.
        near, far = term._rise(np.array([1.0, 4.0]) * self.slopes.min() ** 2)
        faint = max(1e-4 * (8 * near - 2 * far), term._least_mass)
        droppable = np.flatnonzero(self.finer <= min(self.allowed, faint))
        #: The highest cut whose fine level can be dropped.
        self.silent = min(int(droppable[-1]), self.last) if len(droppable) else -1

        share = self.allowed / (32 * len(self.shape) * 1.5 ** len(self.shape))
        # However small a level is, it must die out on its own scale, or it would be evaluated far and wide.
        tails = np.clip(1e-4 * self.finer, min(term._least_mass / 2, share), share)[:, None]
        #: The scaled distance beyond which the fine level of each cut is negligible.
        self.reaches = np.maximum.accumulate(
            np.sqrt((self._decades(self.high_pass, tails) / self.rates).max(axis=1))
        )
        #: The scaled frequency beyond which the low-pass of each cut is negligible.
        self.bandwidths = np.sqrt((4 * self.rates * self._decades(self.low_pass, share)).max(axis=1))
        self.widest_panels = functools.cache(self._widest_panels)

    def _decades(self, windows: np.ndarray, level: float | np.ndarray) -> np.ndarray:
        return np.log(np.maximum(windows * self.weights / level, 1))

    def support(self, cut: int, level: float) -> tuple[float, float]:
        """Where to truncate what is finer than `cut`, and a bound on what that loses."""
        radius = math.sqrt((self._decades(self.high_pass[cut], level) / self.rates).max())
        radius = max(min(radius, 3 * self.reaches[cut]), self.reaches[cut], 0.5 / self.extents.max())
        return radius, self.wrap_error(cut, radius)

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
        return float(
            2 * self.weights * window * self._images(gap) @ erfc(frequency / (2 * np.sqrt(self.rates)))
        )

    def log_moments(self, cut: int) -> np.ndarray:
        """Interpolating the low-pass at `q` nodes on a scaled half-width `w` errs by `exp(this) * w^q`."""
        mass = self.weights * self.low_pass[cut]
        logs = np.log(mass[mass > 0]) + np.outer(ORDERS / 2, np.log(self.rates[mass > 0]))
        peak = logs.max(axis=1, initial=-1e4)
        moments = peak + np.log(np.exp(logs - peak[:, None]).sum(axis=1) + 1e-300)
        return moments + gammaln((ORDERS + 1) / 2) - gammaln(ORDERS + 1) + math.log(2 / math.sqrt(math.pi))

    def _widest_panels(self, cut: int) -> list[float]:
        """The largest scaled half-width that each of `ORDERS` serves."""
        ndim = len(self.shape)
        level = self.allowed / (2 * ndim * lebesgue(ORDERS) ** (2 * ndim - 1))
        widths = np.exp(np.minimum((np.log(level) - self.log_moments(cut)) / ORDERS, 600))
        return list(np.maximum.accumulate(widths).tolist())
