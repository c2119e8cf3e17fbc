"""Quadrature rules that write a covariance term as a sum of Gaussians `weight * exp(-r² / (2 width²))`.

All weights are positive, and `r` and the widths are scaled so that the term is isotropic. A width called the
*cut* divides the sum. The *narrow* Gaussians below it are drawn on a torus, by circulant embedding. The
*wide* ones are drawn as a sum of low-frequency waves, called the *band*. Gaussians that are negligible at the
next grid point become white noise.

In a `Ladder` the widths are fixed and the parameters change the weights. In a `ScaledMixture` the weights are
fixed and the length scales the widths.
"""

import bisect
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammainccinv

from ..._models.stable import PANEL_WIDTH
from ..._support.arrays import Array, LibraryArray, clip, elementwise, namespace, precision_of
from ..._support.arrays.ops import ArrayOps
from .parameters import Envelope, Range, TermParameters

#: A Gaussian of a `ScaledMixture` moves gradually from the torus to the band as its width grows from
#: `cut / _HANDOVER_RATIO` to `cut`.
_HANDOVER_RATIO = 1.5
#: An exponent `x` for which `exp(-x)` underflows in any precision.
_UNDERFLOW_EXPONENT = 800


class Gaussians(NamedTuple):
    """Gaussians in order of rising width, for a batch of fields."""

    #: Shape `(count,)` if all models have the same widths; otherwise `(fields, count)`.
    widths: LibraryArray
    #: Shape `(fields, count)`: the variances, for a term of weight 1.
    weights: LibraryArray

    def between(self, start: int, stop: int) -> "Gaussians | None":
        """The Gaussians with those indices, or `None` if there are none."""
        return Gaussians(self.widths[..., start:stop], self.weights[:, start:stop]) if start < stop else None


class Parts(NamedTuple):
    """A term of weight 1, divided by how each part is drawn. An absent part is `None`."""

    #: The variance of the white noise: a scalar, or of shape `(fields, 1)`.
    white: LibraryArray
    narrow: Gaussians | None
    wide: Gaussians | None
    #: The coefficient `c` in the variogram `c r²` of a random linear trend; `None` for a stationary term.
    plane: Array | None = None


@dataclass(frozen=True)
class Ladder:
    """The trapezoid rule in the logarithm of the width, whose nodes are called *rungs*.

    Rung `j` has the width `cut * exp(j * step)`, for `j` from `first` to `last`. The rungs up to `white` are
    white noise, the others up to 0 are narrow, and those from 1 on are wide. The widths do not depend on the
    parameters, so no Gaussian ever moves between the torus and the band.
    """

    cut: float
    step: float
    first: int
    white: int
    last: int

    needs_torus = True

    @classmethod
    def spanning(cls, cut: float, step: float, lowest: float, white: float, highest: float) -> Self:
        """The ladder for the widths from `lowest` to `highest`, with white noise up to width `white`."""
        first, last = math.floor(math.log(lowest / cut) / step), math.ceil(math.log(highest / cut) / step)
        white_rung = min(math.floor(math.log(white / cut) / step), 0)
        return cls(cut, step, min(first, white_rung), white_rung, max(last, white_rung))

    @property
    def wide_widths(self) -> Range | None:
        """The range of widths that the band must represent, if any."""
        return Range(self._width(1), self._width(self.last)) if self.last > 0 else None

    @property
    def narrow_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The smallest and the largest width that each narrow Gaussian can have."""
        widths = self._width(np.arange(self.white + 1, min(self.last, 0) + 1))
        return widths, widths

    def _width(self, rung: int | np.ndarray) -> LibraryArray:
        return self.cut * np.exp(self.step * rung)

    def _rungs(self, ops: ArrayOps, parameters: TermParameters) -> tuple[Array, Array]:
        """The widths of the rungs, and a mask that is 1 at the first rung and 0 at the others."""
        rungs, dtype = np.arange(self.first, self.last + 1), precision_of(parameters.length)
        return ops.constant(self._width(rungs), dtype), ops.constant(rungs == self.first, dtype)

    def _as_parts(self, ops: ArrayOps, rungs: Gaussians) -> Parts:
        """Divide the rungs into white, narrow and wide."""
        first_narrow, first_wide, stop = (
            j + 1 - self.first for j in (self.white, min(self.last, 0), self.last)
        )
        white = ops.xp.sum(rungs.weights[:, :first_narrow], axis=1, keepdims=True)
        return Parts(white, rungs.between(first_narrow, first_wide), rungs.between(first_wide, stop))


def _with_tail(weights: Array, is_first: Array, log_ratio: Array) -> Array:
    """Add to the first rung the weights of all lower ones, which fall by `exp(-log_ratio)` per rung."""
    xp = namespace(weights)
    return xp.where(is_first > 0, weights / -xp.expm1(-log_ratio), weights)


def _ladder_step(nu: float, error: float) -> float:
    """The largest step in log width at which the trapezoid rule has that error for a gamma density.

    For the shape `nu`, and an integrand that is continued a distance `y` off the real line, the error is at
    most `2 exp(-pi y / step) / cos(y)^nu`. The step is maximised over `y`.
    """
    y = np.linspace(0, np.pi / 2, 2000)[1:-1]
    return float((np.pi * y / (math.log(2 / error) - nu * np.log(np.cos(y)))).max())


@dataclass(frozen=True)
class MaternLadder(Ladder):
    """A Matérn term, for which `width² / length²` has a gamma distribution of shape `nu` and mean 1."""

    @classmethod
    def of(cls, envelope: Envelope, cut: float, white: float, error: float, periodic_axes: int) -> Self:
        """The ladder that has that `error` throughout the envelope, with white noise up to width `white`.

        On a periodic grid all rungs are narrow. Summing a wide Gaussian's periodic images multiplies its
        weight by about `width^periodic_axes`, which adds `periodic_axes / 2` to the gamma shape `nu`.
        """
        nu, length = envelope.smoothness, envelope.length
        # Below the first rung the weights are a geometric series, or negligible anyway.
        geometric = math.sqrt(error / nu.high)
        negligible = math.exp((math.log(error) / nu.low - 1) / 2)
        highest = length.high * math.sqrt(gammainccinv(nu.low + periodic_axes / 2, error) / nu.low)
        lowest = length.low * max(geometric, negligible)
        step = _ladder_step(nu.high + periodic_axes / 2, error)
        return cls.spanning(highest if periodic_axes else cut, step, lowest, white, highest)

    def parts(self, ops: ArrayOps, parameters: TermParameters) -> Parts:
        widths, is_first = self._rungs(ops, parameters)
        weights = _gamma_weights(widths, is_first, parameters.length, parameters.smoothness, self.step)
        return self._as_parts(ops, Gaussians(widths, weights / ops.xp.sum(weights, axis=1, keepdims=True)))


@elementwise
def _gamma_weights(widths: Array, is_first: Array, length: Array, nu: Array, step: float) -> Array:
    """The unnormalised weights `x^nu exp(-nu (x - 1))`, where `x = width² / length²`."""
    xp = namespace(nu)
    # The clipping keeps gradients finite.
    logs = xp.minimum(2 * xp.log(widths / length), xp.log1p(_UNDERFLOW_EXPONENT / nu) + 1)
    return _with_tail(xp.exp(nu * (logs - xp.expm1(logs))), is_first, 2 * step * nu)


@dataclass(frozen=True)
class FractionalLadder(Ladder):
    """A fractional Brownian term, whose variogram `r^(2 H)` has weights that grow as `width^(2 H)`.

    The ladder would be infinite. On the grid, the rungs beyond `last` add a power series in `r²`. Two extra
    Gaussians match its second to fifth terms, by Gauss quadrature, and a random linear trend (a plane)
    supplies the rest of its first term.
    """

    #: A bound on the width of the two extra Gaussians, as a multiple of the last rung's.
    MAX_EXTRA_WIDTH = 4.0

    @classmethod
    def of(cls, diameter: float, cut: float, white: float, error: float) -> Self:
        highest = max(diameter / math.sqrt(2 * cls.largest_exponent(error)), 2 * cut)
        return cls.spanning(cut, _ladder_step(1, error), white, white, highest)

    @staticmethod
    def largest_exponent(error: float) -> float:
        """The largest `z = r² / (2 width²)` that the last rung may have at a distance `r` on the grid.

        The terms of the power series beyond the fifth are below `z^5 / 10^4` of the variogram.
        """
        return float((1e4 * error) ** (1 / 5))

    @property
    def wide_widths(self) -> Range:
        return Range(self._width(1), self.MAX_EXTRA_WIDTH * self._width(self.last))

    def parts(self, ops: ArrayOps, parameters: TermParameters) -> Parts:
        """The parts for a variogram that is 1 at the distance `cut`, whatever the term's length."""
        xp, hurst, (widths, is_first) = ops.xp, parameters.smoothness, self._rungs(ops, parameters)
        weights = _power_weights(
            widths, is_first, hurst, ops.special("gammaln", 1 - hurst), self.step, self.cut
        )
        white, narrow, wide, _ = self._as_parts(ops, Gaussians(widths, weights))
        assert wide is not None

        rates, shares, slope = _beyond_the_last_rung(hurst, 2 * self.step)
        last_width, last_weight = widths[-1:], weights[:, -1:]
        wide = Gaussians(
            xp.concat(
                [xp.broadcast_to(wide.widths, wide.weights.shape), last_width / xp.sqrt(rates)], axis=1
            ),
            xp.concat([wide.weights, last_weight * shares], axis=1),
        )
        return Parts(white, narrow, wide, plane=last_weight / (2 * last_width**2) * slope)


@elementwise
def _power_weights(
    widths: Array, is_first: Array, hurst: Array, log_gamma: Array, step: float, cut: float
) -> Array:
    """The weights `2 step H (2 width² / cut²)^H / Γ(1 - H)`, given `log_gamma = log Γ(1 - H)`."""
    xp = namespace(hurst)
    logs = hurst * (2 * xp.log(widths / cut) + math.log(2)) - log_gamma
    return _with_tail(2 * step * hurst * xp.exp(logs), is_first, 2 * step * hurst)


def _beyond_the_last_rung(hurst: Array, log_ratio: float) -> tuple[Array, Array, Array]:
    """The two Gaussians and the plane that replace all the rungs beyond the last.

    Returns the rates and weights of the Gaussians, each of shape `(fields, 2)`, and the plane's coefficient
    of `u = r² / (2 width²)`. All are relative to the last rung.

    Rung `last + j` has the rate `x = exp(-j log_ratio)` and the weight `x^-H`, so these rungs have the
    variogram `Σ_j x^-H (1 - exp(-x u))`. Its term in `u^p` is proportional to the moment
    `m_p = Σ_j x^(p - H)`, which is a geometric series.
    """
    xp = namespace(hurst)
    m1, m2, m3, m4, m5 = (1 / xp.expm1(log_ratio * (p - hurst)) for p in range(1, 6))
    # Gauss's rule with two nodes matches m2 to m5. The nodes are the roots of x² - node_sum x + node_product,
    # which is orthogonal to 1 and x: m_(p + 2) - node_sum m_(p + 1) + node_product m_p is 0 for p = 2 and 3.
    node_sum = (m2 * m5 - m3 * m4) / (m2 * m4 - m3 * m3)
    node_product = (m3 * m5 - m4 * m4) / (m2 * m4 - m3 * m3)
    node_gap = xp.sqrt(node_sum**2 - 4 * node_product)
    low, high = (node_sum - node_gap) / 2, (node_sum + node_gap) / 2
    rates = xp.concat([high, low], axis=1)
    # The sums of `weights * rates^p` are m2 and m3 for p = 2 and 3. The plane supplies the rest of m1.
    weights = xp.concat([m3 - m2 * low, m2 * high - m3], axis=1) / node_gap / rates**2
    return rates, weights, m1 - xp.sum(weights * rates, axis=1, keepdims=True)


@dataclass(frozen=True)
class ScaledMixture:
    """Gaussians with fixed weights, whose widths are fixed multiples of the term's length.

    A Gaussian near the cut is shared between the torus and the band, so that the field is a smooth function
    of the length. The properties mean what they do in `Ladder`.
    """

    #: The widths divided by the length, in rising order.
    multiples: tuple[float, ...]
    weights: tuple[float, ...]
    #: The variance of the white noise.
    white: float
    cut: float
    length: Range

    @property
    def wide_widths(self) -> Range | None:
        if not self.multiples or self.multiples[-1] * self.length.high <= self.cut:
            return None
        narrowest = max(self.cut / _HANDOVER_RATIO, self.multiples[0] * self.length.low)
        return Range(narrowest, _edge_of_panel(self.multiples[-1]) * self.length.high)

    @property
    def narrow_limits(self) -> tuple[np.ndarray, np.ndarray]:
        smallest, largest = np.outer(self.length, self.multiples)
        return smallest[smallest < self.cut], np.minimum(largest[smallest < self.cut], self.cut)

    @property
    def needs_torus(self) -> bool:
        return bool(self.white or len(self.narrow_limits[0]))

    def parts(self, ops: ArrayOps, parameters: TermParameters) -> Parts:
        dtype, wide_widths = precision_of(parameters.length), self.wide_widths
        widths = parameters.length * ops.constant(self.multiples, dtype)
        weights = ops.xp.broadcast_to(ops.constant(self.weights, dtype), widths.shape)
        if wide_widths is None:
            return Parts(self.white, Gaussians(widths, weights).between(0, len(self.weights)), None)
        on_torus, on_band = _split_weights(widths, weights, self.cut)
        narrow = Gaussians(clip(widths, None, self.cut), on_torus).between(0, len(self.narrow_limits[0]))
        first_wide = bisect.bisect(self.multiples, self.cut / _HANDOVER_RATIO / self.length.high)
        wide = Gaussians(clip(widths, wide_widths.low, None), on_band).between(first_wide, len(self.weights))
        return Parts(self.white, narrow, wide)


#: Any of the rules. Each is hashable and holds no array, so that JAX treats it as a constant.
GaussianSum = MaternLadder | FractionalLadder | ScaledMixture


def _edge_of_panel(multiple: float) -> float:
    """Round a width, as a multiple of the length, up to the edge of its panel in `stable_rule`.

    That quadrature rule has panels of `PANEL_WIDTH` in the logarithm of the rate. Its outermost nodes move
    with the processor's round-off, but stay within their panels, so the edge is the same on all machines.
    """
    panel = math.floor(round(-math.log(2 * multiple**2) / PANEL_WIDTH, 9))
    return math.sqrt(math.exp(-panel * PANEL_WIDTH) / 2)


@elementwise
def _split_weights(widths: Array, weights: Array, cut: float) -> tuple[Array, ...]:
    """Split each weight into a part for the torus and a part for the band.

    The shares are `sin²` and `cos²` of a smooth angle, so their square roots, the amplitudes, are smooth too.
    """
    xp = namespace(widths)
    t = clip(xp.log(cut / widths) / math.log(_HANDOVER_RATIO), 0.0, 1.0)
    return tuple(weights * xp.sin(math.pi / 2 * _smooth_step(x)) ** 2 for x in (t, 1 - t))


def _smooth_step(t: Array) -> Array:
    """The polynomial that rises from 0 to 1 on [0, 1], with three vanishing derivatives at both ends."""
    return t**4 * (35 + t * (-84 + t * (70 - 20 * t)))
