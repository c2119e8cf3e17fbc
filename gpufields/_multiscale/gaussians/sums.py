"""Terms as sums of Gaussians `exp(-r² / 2 width²)` with positive weights, shared between two levels.

Widths are scaled distances. Those below a *cut* go to the torus, and the others to the band of frequencies.
What is too narrow to reach the next grid point is white noise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammainccinv

from ..._models.stable import PANEL_WIDTH
from ..._support.arrays import Array, LibraryArray, clip, elementwise, namespace, precision_of
from ..._support.arrays.ops import ArrayOps
from .parameters import Envelope, Range, TermParameters

#: A moving width is handed from the torus to the band over this factor below the cut.
_HANDOVER = 1.5
#: exp(-this) underflows in any precision.
_UNDERFLOW = 800


class Gaussians(NamedTuple):
    #: Its shape is `(count,)` if they are the same for all models, or else `(fields, count)`.
    widths: LibraryArray
    #: Its shape is `(fields, count)`, for a term of weight 1.
    weights: LibraryArray


class Parts(NamedTuple):
    #: Its shape is `(fields, 1)`, or a number.
    white: LibraryArray
    narrow: Gaussians | None
    wide: Gaussians | None
    #: The variogram of a random plane, over the squared scaled distance; `None` for a stationary term.
    plane: Array | None = None


@dataclass(frozen=True)
class Ladder:
    """The trapezoid rule in the logarithm of the width. Its widths stay put, so none ever changes level.

    Rung `j` has width `cut * exp(j * step)`. Those up to `white` are white noise, and those from 1 on are
    wide.
    """

    cut: float
    step: float
    first: int
    white: int
    last: int

    needs_torus = True

    @classmethod
    def spanning(cls, cut: float, step: float, lowest: float, white: float, highest: float) -> Self:
        first, last = math.floor(math.log(lowest / cut) / step), math.ceil(math.log(highest / cut) / step)
        white_rung = min(math.floor(math.log(white / cut) / step), 0)
        return cls(cut, step, min(first, white_rung), white_rung, max(last, white_rung))

    @property
    def wide_widths(self) -> Range | None:
        """The widths that the band must hold."""
        return Range(self.cut, self.cut * math.exp(self.last * self.step)) if self.last > 0 else None

    @property
    def narrow_limits(self) -> np.ndarray:
        """The largest width that each narrow Gaussian can have."""
        return self.cut * np.exp(self.step * np.arange(self.white + 1, min(self.last, 0) + 1))

    def _rungs(self, ops: ArrayOps, parameters: TermParameters) -> Array:
        """Their numbers, after one that stands for all the rungs below the first."""
        return ops.constant(np.arange(self.first - 1.0, self.last + 1), precision_of(parameters.length))

    def _shared_out(self, ops: ArrayOps, weights: Array) -> Parts:
        """There is a column of weights for each of `_rungs`."""

        def rungs(start: int, stop: int) -> Gaussians | None:
            if start >= stop:
                return None
            widths = self.cut * np.exp(self.step * np.arange(start, stop))
            columns = weights[:, start - self.first + 1 : stop - self.first + 1]
            return Gaussians(ops.constant(widths, precision_of(weights)), columns)

        white = ops.xp.sum(weights[:, : self.white - self.first + 2], axis=1, keepdims=True)
        return Parts(white, rungs(self.white + 1, min(self.last, 0) + 1), rungs(1, self.last + 1))


def _logs(rungs: Array, length: Array, first: float, step: float, cut: float) -> Array:
    """log(width² / length²) of each rung; of the first, for those below it."""
    return 2 * (step * clip(rungs, first, None) + namespace(length).log(cut / length))


def _with_tail(weights: Array, rungs: Array, first: float, log_ratio: Array) -> Array:
    """The rungs below the first have the sum of a geometric series."""
    xp = namespace(weights)
    return xp.where(rungs < first, weights * xp.exp(-log_ratio) / -xp.expm1(-log_ratio), weights)


def _ladder_step(nu: float, error: float) -> float:
    """The step at which the rule errs by at most that for a gamma density of shape `nu`.

    On a contour `y` off the real line, the error is at most `2 exp(-pi y / step) / cos(y)^nu`.
    """
    y = np.linspace(0, np.pi / 2, 2000)[1:-1]
    return float((np.pi * y / (math.log(2 / error) - nu * np.log(np.cos(y)))).max())


@dataclass(frozen=True)
class MaternLadder(Ladder):
    """The squared width, over the squared length, has a gamma density of shape `nu` and mean 1."""

    @classmethod
    def of(cls, envelope: Envelope, cut: float, white: float, error: float, periodic_axes: int) -> Self:
        """With periodic axes all rungs are narrow, and their images weigh each by its width per axis."""
        nu, length = envelope.smoothness, envelope.length
        # Below the first rung the weights are a geometric series, or negligible anyway.
        geometric = math.sqrt(error / nu.high)
        negligible = math.exp((math.log(error) / nu.low - 1) / 2)
        highest = length.high * math.sqrt(gammainccinv(nu.low + periodic_axes / 2, error) / nu.low)
        lowest = length.low * max(geometric, negligible)
        step = _ladder_step(nu.high + periodic_axes / 2, error)
        return cls.spanning(highest if periodic_axes else cut, step, lowest, white, highest)

    def parts(self, ops: ArrayOps, parameters: TermParameters) -> Parts:
        ladder = float(self.first), self.step, self.cut
        weights = _gamma_weights(
            self._rungs(ops, parameters), parameters.length, parameters.smoothness, *ladder
        )
        return self._shared_out(ops, weights / ops.xp.sum(weights, axis=1, keepdims=True))


@elementwise
def _gamma_weights(rungs: Array, length: Array, nu: Array, first: float, step: float, cut: float) -> Array:
    xp, logs = namespace(nu), _logs(rungs, length, first, step, cut)
    logs = xp.minimum(logs, xp.log1p(_UNDERFLOW / nu) + 1)  # which keeps gradients finite
    return _with_tail(xp.exp(nu * (logs - xp.expm1(logs))), rungs, first, 2 * step * nu)


@dataclass(frozen=True)
class FractionalLadder(Ladder):
    """The variogram `r^(2 H)` has weights that grow as `width^(2 H)`, without end.

    On the grid, the rungs beyond the last add a power series in `r²`. Two Gaussians match its terms from the
    second to the fifth, by Gauss's rule, and a random plane makes up the first.
    """

    #: Those two Gaussians are at most this many times wider than the last rung.
    BEYOND = 4.0

    @classmethod
    def of(cls, diameter: float, cut: float, white: float, error: float) -> Self:
        highest = max(diameter / math.sqrt(2 * cls.largest_exponent(error)), 2 * cut)
        return cls.spanning(cut, _ladder_step(1, error), white, white, highest)

    @staticmethod
    def largest_exponent(error: float) -> float:
        """The largest exponent `z` that the last rung's Gaussian may reach on the grid.

        The series' terms beyond the fifth are then below `z^5 / 10^4` of the variogram.
        """
        return float((1e4 * error) ** (1 / 5))

    @property
    def wide_widths(self) -> Range:
        return Range(self.cut, self.BEYOND * self.cut * math.exp(self.last * self.step))

    def parts(self, ops: ArrayOps, parameters: TermParameters) -> Parts:
        xp, hurst, log_ratio = ops.xp, parameters.smoothness, 2 * self.step
        ladder, log_gamma = (float(self.first), self.step, self.cut), ops.special("gammaln", 1 - hurst)
        weights = _power_weights(self._rungs(ops, parameters), parameters.length, hurst, log_gamma, *ladder)
        white, narrow, wide, _ = self._shared_out(ops, weights)
        assert wide is not None

        rates, shares, slope = _beyond_the_last_rung(hurst, log_ratio)
        last_width, last_weight = self.cut * math.exp(self.last * self.step), weights[:, -1:]
        plane = last_weight / (2 * last_width**2) * slope
        widths = xp.concat(
            [xp.broadcast_to(wide.widths, wide.weights.shape), last_width / xp.sqrt(rates)], axis=1
        )
        return Parts(
            white, narrow, Gaussians(widths, xp.concat([wide.weights, last_weight * shares], axis=1)), plane
        )


@elementwise
def _power_weights(
    rungs: Array, length: Array, hurst: Array, log_gamma: Array, first: float, step: float, cut: float
) -> Array:
    logs = hurst * (_logs(rungs, length, first, step, cut) + math.log(2)) - log_gamma
    return _with_tail(2 * step * hurst * namespace(logs).exp(logs), rungs, first, 2 * step * hurst)


def _beyond_the_last_rung(hurst: Array, log_ratio: float) -> tuple[Array, Array, Array]:
    """The rates and weights of two Gaussians, and the slope of a plane, all relative to the last rung.

    Rung `last + j` has the rate `x = exp(-j log_ratio)` and the weight `x^-H`. The variogram of all of them
    is the sum over `j` of `x^-H (1 - exp(-x u))`. Its term in `u^p` has the moment `m_p`, the sum of
    `x^(p - H)`, which is a geometric series.
    """
    xp = namespace(hurst)
    m1, m2, m3, m4, m5 = (1 / xp.expm1(log_ratio * (p - hurst)) for p in range(1, 6))
    # Gauss's rule with two nodes matches m2 to m5. The nodes are the roots of x² - node_sum x + node_product,
    # which is orthogonal to 1 and x: m_(p + 2) - node_sum m_(p + 1) + node_product m_p is 0 for p = 2 and 3.
    node_sum = (m2 * m5 - m3 * m4) / (m2 * m4 - m3 * m3)
    node_product = (m3 * m5 - m4 * m4) / (m2 * m4 - m3 * m3)
    apart = xp.sqrt(node_sum**2 - 4 * node_product)
    low, high = (node_sum - apart) / 2, (node_sum + apart) / 2
    rates = xp.concat([low, high], axis=1)
    # The sums of `weights * rates^p` are m2 and m3 for p = 2 and 3. The plane adds what they lack of m1.
    weights = xp.concat([m2 * high - m3, m3 - m2 * low], axis=1) / apart / rates**2
    return rates, weights, m1 - xp.sum(weights * rates, axis=1, keepdims=True)


@dataclass(frozen=True)
class ScaledMixture:
    """Fixed weights, on widths that are multiples of the length. Near the cut they change level smoothly."""

    multiples: tuple[float, ...]
    weights: tuple[float, ...]
    white: float
    cut: float
    length: Range

    @property
    def wide_widths(self) -> Range | None:
        if not self.multiples or max(self.multiples) * self.length.high <= self.cut:
            return None
        narrowest = max(self.cut / _HANDOVER, min(self.multiples) * self.length.low)
        return Range(narrowest, _edge_of_panel(max(self.multiples)) * self.length.high)

    @property
    def narrow_limits(self) -> np.ndarray:
        return np.minimum(np.multiply(self.multiples, self.length.high), self.cut)

    @property
    def needs_torus(self) -> bool:
        return bool(self.white) or min(self.multiples) * self.length.low < self.cut

    def parts(self, ops: ArrayOps, parameters: TermParameters) -> Parts:
        if not self.multiples:
            return Parts(self.white, None, None)
        dtype, wide = precision_of(parameters.length), self.wide_widths
        widths = parameters.length * ops.constant(self.multiples, dtype)
        weights = ops.xp.broadcast_to(ops.constant(self.weights, dtype), widths.shape)
        if wide is None:
            return Parts(self.white, Gaussians(widths, weights), None)
        on_torus, on_band = _handed_over(widths, weights, self.cut)
        narrow = Gaussians(clip(widths, None, self.cut), on_torus) if self.needs_torus else None
        return Parts(self.white, narrow, Gaussians(clip(widths, wide.low, None), on_band))


#: One term's Gaussians. Each kind is hashable and holds no array, so that JAX takes it as a constant.
GaussianSum = MaternLadder | FractionalLadder | ScaledMixture


def _edge_of_panel(multiple: float) -> float:
    """The widest multiple of the length in the same panel of a stable law's quadrature rule.

    The rule's outermost nodes move with the processor's round-off, but each stays within its panel.
    """
    panel = math.floor(round(-math.log(2 * multiple**2) / PANEL_WIDTH, 9))
    return math.sqrt(math.exp(-panel * PANEL_WIDTH) / 2)


@elementwise
def _handed_over(widths: Array, weights: Array, cut: float) -> tuple[Array, ...]:
    """Each level's share is the square of a smooth function, since its square root is an amplitude."""
    xp = namespace(widths)
    t = clip(xp.log(cut / widths) / math.log(_HANDOVER), 0.0, 1.0)
    return tuple(weights * xp.sin(math.pi / 2 * _smooth_step(x)) ** 2 for x in (t, 1 - t))


def _smooth_step(t: Array) -> Array:
    """It rises from 0 to 1, with three derivatives that vanish at both ends."""
    return t**4 * (35 + t * (-84 + t * (70 - 20 * t)))
