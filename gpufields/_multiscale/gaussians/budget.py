"""The error budget of a sum of Gaussians, and the choice of a sum that keeps a term within it.

A *term* is one independent summand of a model, and its `Envelope` bounds its parameters over all the models
to be drawn. The tolerance is divided into equal *shares*, of which each source of error may use a fixed
number. Distances and widths are scaled so that the term is isotropic.
"""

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

#: The number of shares in `tol`. Beside those below, the periodic images of the torus take one, treating the
#: narrowest Gaussians as white noise takes one, and interpolation takes one per axis.
_SHARES = 20
#: The shares for the difference between a term and its sum of Gaussians.
MIXTURE_SHARES = 5
#: The shares, per axis, for the quadrature over the frequencies of the wide Gaussians.
QUADRATURE_SHARES = 3
#: A fractional term's `Budget.gain` depends on the share, which in turn depends on the gain. To break that
#: circle, the gain is computed for a share of `tol / _TYPICAL_SHARES`.
_TYPICAL_SHARES = 1e4
#: The number of distances at which a sum is checked, per factor of e in the squared distance.
_CHECKS_PER_E_FOLD = 24


class Budget(NamedTuple):
    """The error allowed to each step of the approximation."""

    #: One share of the tolerance, relative to the sum of the weights of a term's Gaussians.
    share: float
    #: The factor that converts such an error to one relative to the variance (1), or for a fractional
    #: Brownian term, to the largest variogram on the grid.
    gain: float
    ndim: int

    @property
    def reach(self) -> float:
        """The truncation radius, in standard deviations, at which `3^ndim` Gaussians sum to one share.

        That is the number of periodic images next to the grid, the central one included.
        """
        return math.sqrt(2 * math.log(3**self.ndim / self.share))


def budget_for(envelopes: list[Envelope], grid: Grid, tol: float) -> Budget:
    fractional = [envelope for envelope in envelopes if envelope.kind == "fractional"]
    gain = max((_fractional_gain(envelope, grid, tol) for envelope in fractional), default=1.0)
    return Budget(tol / gain / _SHARES, gain, grid.ndim)


def _fractional_gain(envelope: Envelope, grid: Grid, tol: float) -> float:
    """A bound on the error of a fractional variogram over its largest value, per unit of relative error.

    The variogram `r^(2 H)` is a mixture of `1 - exp(-s r²)`, in which the rates above `s` have the total
    weight `s^-H / Γ(1 - H)`. The widest Gaussian of the ladder has `s r² = z` at the grid's diameter, so the
    ladder weighs `z^-H / Γ(1 - H)` times the largest variogram. A factor of 4 allows for the Gaussians beyond
    the ladder, and one of 2 for the two covariances of which a variogram is the difference.
    """
    hurst = np.linspace(*envelope.smoothness, 50)
    min_diameter = max(np.max(np.subtract(grid.shape, 1) / envelope.extents), 1e-300)
    # The ladder is laid out for the largest diameter, and the error is relative to the least.
    spread = max(_diameter(envelope, grid) / min_diameter, 1) if grid.size > 1 else 1
    z = FractionalLadder.largest_exponent(tol / _TYPICAL_SHARES) / spread**2
    return max(2.0, float((2 * 4 * z**-hurst / gamma(1 - hurst)).max()))


def _diameter(envelope: Envelope, grid: Grid) -> float:
    """An upper bound on the largest scaled distance between two grid points."""
    sides = np.maximum(np.subtract(grid.shape, 1), 1) * envelope.slopes
    return float(np.linalg.norm(sides) if envelope.is_aligned else sides.sum())


def mixture_maker(envelope: Envelope, grid: Grid, budget: Budget) -> Callable[[float], GaussianSum] | None:
    """A function from a cut to the term's sum of Gaussians; `None` for a nugget or a compact term.

    The *cut* is the width that separates the narrow Gaussians, which are drawn on a torus, from the wide
    ones. A periodic grid is its own torus, and its model includes the periodic images, so there every
    Gaussian counts as narrow.
    """
    # A Gaussian narrower than this is negligible at the next grid point, so it acts as white noise.
    white_width = 1 / (budget.reach * envelope.extents.max())
    diameter, kind, periodic_axes = _diameter(envelope, grid), envelope.kind, sum(grid.periodic)
    if kind == "matern":
        return lambda cut: MaternLadder.of(envelope, cut, white_width, budget.share, periodic_axes)
    if kind == "nugget" or isinstance(kind, CompactProfile):
        return None
    if periodic_axes and kind == GAUSSIAN:
        return lambda _: ScaledMixture((0.5**0.5,), (1.0,), 0.0, envelope.length.high, envelope.length)
    if periodic_axes:
        raise ValueError(
            "on a periodic grid a Family takes Matern, Exponential, Gaussian, Nugget and the compactly "
            "supported models. Give any other model by its spectrum, with gf.Spectral"
        )
    if not isinstance(kind, Mixture):
        return lambda cut: FractionalLadder.of(diameter, cut, white_width, budget.share)
    multiples, weights, white_weight = _trimmed_rule(kind, envelope, diameter, white_width, budget)
    return lambda cut: ScaledMixture(multiples, weights, white_weight, cut, envelope.length)


def _trimmed_rule(
    profile: Mixture, envelope: Envelope, diameter: float, white_width: float, budget: Budget
) -> tuple[tuple[float, ...], tuple[float, ...], float]:
    """The profile's own quadrature rule, with the Gaussians that the grid cannot tell apart merged.

    Returns the rising widths as multiples of the length, their weights, and the total weight of the Gaussians
    narrower than `white_width`, which become white noise.
    """
    if (rule := profile.rule()) is None:
        raise Rejected("the model needs too many Gaussians, as when alpha is near 0 or 2, or beta near 0")
    rates, weights = rule
    max_u = (diameter / envelope.length.low) ** 2
    min_u = (white_width * budget.reach / envelope.length.high) ** 2
    # The widest Gaussians are nearly constant on the grid, or have negligible weight. Add their weight to the
    # widest one that matters.
    weight_of_wider = weights.cumsum() - weights
    first = int(np.flatnonzero(weight_of_wider * np.minimum(rates * max_u, 1) <= budget.share)[-1])
    rates, weights = rates[first:], np.append(weight_of_wider[first] + weights[first], weights[first + 1 :])
    is_white = 2 * rates * (white_width / envelope.length.high) ** 2 >= 1
    white_weight = float(weights[is_white].sum())
    rates, weights = rates[~is_white][::-1], weights[~is_white][::-1]

    u = np.geomspace(min_u, max_u, 2 + int(_CHECKS_PER_E_FOLD * abs(math.log(max_u / min_u))))
    residual = np.append(
        np.exp(-np.outer(u, rates)) @ weights - profile.correlation(u), weights.sum() + white_weight - 1
    )
    if abs(residual).max() > (MIXTURE_SHARES - 1) * budget.share:
        raise Rejected(f"the model's sum of Gaussians has a relative error of {abs(residual).max():.1g}")
    return tuple(((2 * rates) ** -0.5).tolist()), tuple(weights.tolist()), white_weight
