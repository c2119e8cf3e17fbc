"""How `tol` is shared out, and the sum of Gaussians that keeps a term within its share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from ..._domains.grid import Grid
from ..._embedding.plan import Rejected
from ..._models.compact import CompactProfile
from ..._models.mixture import Mixture
from ..._models.powered import GAUSSIAN
from .parameters import Envelope
from .sums import FractionalLadder, GaussianSum, MaternLadder, ScaledMixture

#: `tol` is cut into this many shares. A term's sum takes up to `MIXTURE_SHARES`, and the torus's images and
#: the white noise one each. Then each axis has `QUADRATURE_SHARES` for its frequencies and one for its nodes.
_SHARES, MIXTURE_SHARES, QUADRATURE_SHARES = 20, 5, 3
#: A fractional term's gain depends on the share, which in turn depends on the gain. To break that circle, the
#: gain is computed for a share of `tol` over this.
_TYPICAL_SHARES = 1e4
#: A sum is checked at this many distances in each e-fold.
_CHECKS = 24


class Budget(NamedTuple):
    """Errors are relative to the sum of a term's weights."""

    share: float
    #: What turns such an error into one relative to the variance, or to the largest variogram.
    gain: float
    ndim: int

    @property
    def reach(self) -> float:
        """The standard deviations at which a Gaussian and its periodic images have fallen to one share."""
        return math.sqrt(2 * math.log(3**self.ndim / self.share))


def budget_for(envelopes: list[Envelope], grid: Grid, tol: float) -> Budget:
    fractional = [envelope for envelope in envelopes if envelope.kind == "fractional"]
    gain = max((_fractional_gain(envelope, grid, tol) for envelope in fractional), default=1.0)
    return Budget(tol / gain / _SHARES, gain, grid.ndim)


def _fractional_gain(envelope: Envelope, grid: Grid, tol: float) -> float:
    """The variogram `r^(2 H)` has the weight `s^-H / Γ(1 - H)` at rates above `s`.

    The last rung has `s r² = z` at the grid's diameter, so the rungs weigh `z^-H / Γ(1 - H)` times the
    largest variogram. A factor of 4 allows for the Gaussians beyond that rung, and one of 2 for the two
    covariances of which a variogram is the difference.
    """
    hurst = np.linspace(*envelope.smoothness, 50)
    least_diameter = max(np.max(np.subtract(grid.shape, 1) / envelope.extents(grid.spacing)), 1e-300)
    # The ladder is laid out for the largest diameter, and the error is relative to the least.
    spread = max(_diameter(envelope, grid) / least_diameter, 1) if grid.size > 1 else 1
    z = FractionalLadder.largest_exponent(tol / _TYPICAL_SHARES) / spread**2
    return max(2.0, float((2 * 4 * z**-hurst / gamma(1 - hurst)).max()))


def _diameter(envelope: Envelope, grid: Grid) -> float:
    """An upper bound on the largest scaled distance between two grid points."""
    sides = np.maximum(np.subtract(grid.shape, 1), 1) * envelope.slopes(grid.spacing)
    return float(np.linalg.norm(sides) if envelope.is_aligned else sides.sum())


def mixture_maker(envelope: Envelope, grid: Grid, budget: Budget) -> Callable[[float], GaussianSum] | None:
    """The term's sum of Gaussians as a function of the cut, or `None` if the term is no mixture.

    A periodic grid is its own torus, whose images are the model's. There every Gaussian counts as narrow.
    """
    white = 1 / (budget.reach * envelope.extents(grid.spacing).max())
    diameter, kind, periodic_axes = _diameter(envelope, grid), envelope.kind, sum(grid.periodic)
    if kind == "matern":
        return lambda cut: MaternLadder.of(envelope, cut, white, budget.share, periodic_axes)
    if kind == "nugget" or isinstance(kind, CompactProfile):
        return None
    if periodic_axes and kind == GAUSSIAN:
        return lambda _: ScaledMixture((0.5**0.5,), (1.0,), 0.0, envelope.length.high, envelope.length)
    if periodic_axes:
        raise ValueError(
            "on a periodic grid a Family takes Matern, Exponential, Gaussian, Nugget and the compactly "
            "supported models: give any other by its spectrum, with gf.Spectral"
        )
    if not isinstance(kind, Mixture):
        return lambda cut: FractionalLadder.of(diameter, cut, white, budget.share)
    multiples, weights, white_share = _trimmed(kind, envelope, diameter, white, budget)
    return lambda cut: ScaledMixture(multiples, weights, white_share, cut, envelope.length)


def _trimmed(
    profile: Mixture, envelope: Envelope, diameter: float, white: float, budget: Budget
) -> tuple[tuple[float, ...], tuple[float, ...], float]:
    """The widths over the length and their weights, without those that the grid cannot tell apart."""
    if (rule := profile.rule()) is None:
        raise Rejected("no short sum of Gaussians is known for it, as for alpha near 0 or 2, or beta near 0")
    rates, weights = rule
    longest = (diameter / envelope.length.low) ** 2
    shortest = (white * budget.reach / envelope.length.high) ** 2
    # The slowest rates join the last that matters: on the grid they are all nearly constant, or weigh
    # nothing.
    before = weights.cumsum() - weights
    first = int(np.flatnonzero(before * np.minimum(rates * longest, 1) <= budget.share)[-1])
    rates, weights = rates[first:], np.concatenate([[before[first] + weights[first]], weights[first + 1 :]])
    is_white = 2 * rates * (white / envelope.length.high) ** 2 >= 1
    white_share = float(weights[is_white].sum())
    rates, weights = rates[~is_white], weights[~is_white]

    u = np.geomspace(shortest, longest, 2 + int(_CHECKS * abs(math.log(longest / shortest))))
    residual = np.append(
        np.exp(-np.outer(u, rates)) @ weights - profile.correlation(u), weights.sum() + white_share - 1
    )
    if abs(residual).max() > (MIXTURE_SHARES - 1) * budget.share:
        raise Rejected(f"its Gaussians reach only {abs(residual).max():.1g}")
    return tuple(((2 * rates) ** -0.5).tolist()), tuple(weights.tolist()), white_share
