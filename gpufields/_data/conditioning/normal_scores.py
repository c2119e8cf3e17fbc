"""The normal score transform: from data of any distribution to standard normal values, and back.

A datum's score is `Φ⁻¹(p)`, where `p` is its empirical cumulative probability and `Φ` the normal distribution
function. A Gaussian field is conditioned on the scores, and then transformed back to the data's units.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from ..._backends import owner_of
from ..._domains.labels import aligned_with
from ..._support.arguments import checks
from ..._support.arguments.rows import refuse
from ..._support.arguments.types import ArrayLike
from ..._support.arrays import Array, LibraryArray, clip, library, like, namespace
from ..._support.arrays.labelled import pointwise


@dataclass(frozen=True, eq=False)
class NormalScores:
    """The normal scores of some data, and their back-transform. Returned by `normal_scores`.

    Attributes
    ----------
    scores : array
        The score of each datum, in the order of the data. Condition on these values. They are a PyTorch
        tensor if the data were, and otherwise a NumPy array.
    tails : tuple of two floats
        The smallest and the largest value that `inverse` can return.

    See Also
    --------
    normal_scores : Compute the scores of some data.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.transforms.normal_scores([120, 5, 30]).scores.round(3)
    array([ 0.967, -0.967,  0.   ])
    """

    scores: LibraryArray
    tails: tuple[float, float]
    #: The scores at the knots of the piecewise linear `inverse`, in increasing order.
    _knots: np.ndarray = field(repr=False)
    #: The value of `inverse` at each knot.
    _values: np.ndarray = field(repr=False)

    def inverse(self, fields: ArrayLike) -> LibraryArray:
        """Transform standard normal fields back to the data's units and distribution.

        Each score maps to its datum, with linear interpolation between the scores. Beyond the extreme
        scores, the values approach `tails` linearly in cumulative probability.

        Parameters
        ----------
        fields : array
            Standard normal fields, or fields conditioned on `scores`. The transform is nonlinear, so do not
            apply it to a kriging mean: use `moments` for that.

        Returns
        -------
        array
            The transformed values, with the shape and array library of `fields`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.transforms.normal_scores([120, 5, 30]).inverse([-9.0, 0.0, 0.5, 9.0]).round(1)
        array([  5. ,  30. ,  76.5, 120. ])
        """
        return pointwise("inverse of normal scores", self._inverse, fields)

    def moments(self, mean: ArrayLike, variance: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The exact mean and variance of `inverse(z)`, where `z` is normally distributed.

        Use this method to back-transform a kriging mean and variance. It requires the default `tails`.

        Parameters
        ----------
        mean, variance : arrays
            The mean and variance of `z`. They broadcast against each other.

        Returns
        -------
        mean, variance : numpy.ndarray
            The moments of the transformed values, in the data's units.

        Notes
        -----
        `inverse` is piecewise linear, so both moments are sums of closed-form Gaussian integrals.

        Examples
        --------
        >>> import gpufields as gf
        >>> [x.round(3) for x in gf.transforms.normal_scores([10, 20, 30]).moments([0, 0], [0, 1])]
        [array([20., 20.]), array([ 0.   , 52.913])]
        """
        if self.tails != (self._values[0], self._values[-1]):
            raise ValueError(
                f"moments does not take tails beyond the data, got tails={self.tails}: leave tails unset, or "
                "average inverse over many fields"
            )
        variance = aligned_with(variance, mean, "variance")
        centre, spread = np.broadcast_arrays(
            checks.host_array(mean, "mean"), checks.host_array(variance, "variance")
        )
        means, variances = np.array(np.interp(centre, self._knots, self._values)), np.zeros(centre.shape)
        # Each knot takes a pass over the values, so skip those that are known, as most of a raster's are.
        is_uncertain = spread != 0
        means[is_uncertain], variances[is_uncertain] = self._moments(
            centre[is_uncertain], np.sqrt(spread[is_uncertain])
        )
        return means[()], variances[()]

    def _moments(self, centre: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of `inverse(centre + deviation * t)`, for a standard normal `t`."""
        # Between two knots, `inverse - level` is `a + b t`. Subtracting `level` avoids cancellation.
        level, deviation = np.interp(centre, self._knots, self._values), np.maximum(deviation, 1e-100)
        slopes = np.concatenate([[0], np.diff(self._values) / np.diff(self._knots), [0]])
        starts, values = (np.concatenate([x[:1], x]) for x in (self._knots, self._values))
        first, second, before = np.zeros(centre.shape), np.zeros(centre.shape), (0.0, 0.0, 0.0)
        for end, start, value, slope in zip([*self._knots, np.inf], starts, values, slopes):
            t = np.clip((end - centre) / deviation, -30, 30)
            density = np.exp(-t * t / 2) / np.sqrt(2 * np.pi)
            upto = ndtr(t), -density, ndtr(t) - t * density  # the integrals of 1, t and t² times the density
            share, of_t, of_square = (now - then for now, then in zip(upto, before))
            a, b = value + slope * (centre - start) - level, slope * deviation
            first += a * share + b * of_t
            second += a * a * share + 2 * a * b * of_t + b * b * of_square
            before = upto
        return level + first, np.maximum(second - first**2, 0)

    def _inverse(self, z: Array) -> Array:
        xp, ops = namespace(z), owner_of(z).ops
        (first, last), (smallest, largest) = self._knots[[0, -1]].tolist(), self._values[[0, -1]].tolist()
        flat = xp.reshape(z, (-1,))
        inside, knots = clip(flat, first, last), like(self._knots, z)
        slopes = like(np.append(np.diff(self._values) / np.diff(self._knots), 0), z)
        knot = clip(xp.searchsorted(knots, inside, side="right") - 1, 0, len(self._knots) - 1)
        values = xp.take(like(self._values, z), knot) + xp.take(slopes, knot) * (
            inside - xp.take(knots, knot)
        )
        low, high = self.tails
        if low < smallest:
            below = ops.special("ndtr", clip(flat, None, first)) / float(ndtr(first))
            values = xp.where(flat < first, low + (smallest - low) * below, values)
        if high > largest:
            above = ops.special("ndtr", -clip(flat, last, None)) / float(ndtr(-last))
            values = xp.where(flat > last, high - (high - largest) * above, values)
        return xp.reshape(values, z.shape)


def normal_scores(
    values: ArrayLike, weights: ArrayLike | None = None, *, tails: tuple[float, float] | None = None
) -> NormalScores:
    """Transform data to normal scores: standard normal values with the same ranks.

    To simulate a variable that is not Gaussian, condition a field on the scores, and transform the draws back
    with `NormalScores.inverse`.

    Parameters
    ----------
    values : (k,) array
        The data. At least two must differ.
    weights : (k,) array, optional
        Positive declustering weights, in any unit, which should be smaller where the data are dense. By
        default all are equal.
    tails : (low, high), optional
        The bounds of back-transformed values. By default these are the smallest and the largest datum.

    Returns
    -------
    NormalScores
        The scores, and the back-transform.

    Notes
    -----
    With the weights normalised to sum to 1, the score of a value ``z`` is ``Φ⁻¹(P(Z < z) + P(Z = z) / 2)``,
    where ``P`` sums the weights of the data and ``Φ`` is the standard normal distribution function. Tied data
    therefore share one score. The back-transform is constant across the ranks that they occupy.

    Examples
    --------
    >>> import gpufields as gf
    >>> zinc = gf.transforms.normal_scores([1022, 257, 640, 257], tails=(0, 2000))
    >>> posterior = gf.Sampler(gf.Spherical(length=9), gf.Grid(30)).condition([2, 9.5, 14, 25], zinc.scores)
    >>> print(zinc.inverse(posterior.sample(seed=0))[14].round(3))
    640.0
    """
    data = checks.host_array(values, "values")
    if data.ndim != 1:
        raise ValueError(f"values must have shape (k,), got {data.shape}")
    refuse(~np.isfinite(data), "values are NaN or infinite in {}: drop or correct them")
    distinct, which, counts = np.unique(data, return_inverse=True, return_counts=True)
    if len(distinct) < 2:
        raise ValueError("values must hold at least two different numbers")
    shares = np.bincount(which, _checked_weights(weights, len(data)))
    shares = shares / shares.sum()
    before = shares.cumsum() - shares
    # Tied data get two knots, at the mid-probabilities of the first and the last of them.
    half = shares / counts / 2
    ends = np.stack([before + half, np.where(counts > 1, before + shares - half, before + half)], axis=1)
    knots, kept = np.unique(ndtri(ends), return_index=True)
    if not np.isfinite(knots).all() or len(np.unique(kept // 2)) < len(distinct):
        raise ValueError("weights differ so much that some data have no share: increase the smallest weights")
    scores = ndtri(before + shares / 2)[which]
    if library(values) == "torch":
        scores = owner_of(values).ops.asarray(scores)
    return NormalScores(scores, _checked_tails(tails, distinct), knots, distinct[kept // 2])


def _checked_weights(weights: ArrayLike | None, count: int) -> np.ndarray:
    if weights is None:
        return np.ones(count)
    checked = checks.host_array(weights, "weights")
    if checked.shape != (count,):
        raise ValueError(f"weights must have shape ({count},), one per value; got {checked.shape}")
    refuse(~(np.isfinite(checked) & (checked > 0)), "weights must be finite and above 0, unlike {}")
    return checked


def _checked_tails(tails: object, distinct: np.ndarray) -> tuple[float, float]:
    smallest, largest = distinct[[0, -1]].tolist()
    if tails is None:
        return smallest, largest
    bounds = checks.host_array(tails, "tails")
    if bounds.shape != (2,) or not (
        np.isfinite(bounds).all() and bounds[0] <= smallest and largest <= bounds[1]
    ):
        raise ValueError(
            f"tails must be finite (low, high) around the data, {smallest:g} to {largest:g}; got {tails}"
        )
    return float(bounds[0]), float(bounds[1])


def scores_at(transform: NormalScores, thresholds: np.ndarray) -> np.ndarray:
    """The scores above which `inverse` exceeds each of `thresholds`. Requires the default `tails`."""
    knots, values = transform._knots, transform._values
    return np.where(thresholds < values[-1], np.interp(thresholds, values, knots, left=-np.inf), np.inf)
