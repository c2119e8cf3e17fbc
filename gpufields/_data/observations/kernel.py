"""A univariate covariance model, evaluated at lags that are measured in grid cells.

A model is a sum of *terms*. A radial term is `weight * ψ(|A h|²)`, with a correlation profile `ψ` and an
anisotropy matrix `A`. The vector `A h` is the lag in *scaled coordinates*, whose unit is the correlation
length.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..._embedding import matrices
from ..._embedding.ellipsoids import extents
from ..._models.nugget import NuggetTerm
from ..._models.terms import Lags, RadialTerm, Terms
from ..._support.arrays import mesh
from ..._support.arrays.rows import slabs

#: The number of covariances that are evaluated at once, chosen so that temporaries stay in a core's cache.
_SLAB_VALUES = 2**15
#: The largest scaled coordinate for the fast path of `between`, which scales points before it subtracts them.
#: Larger coordinates would lose too many digits of the lags.
_MAX_SCALED_COORDINATE = 300


@dataclass(frozen=True, eq=False)
class KrigingCovariance:
    """The covariance `C(h)`; or, with `from_variogram`, the generalised covariance `-γ(h)`.

    The two are equivalent for weights that sum to 0. An intrinsic model has only the second.
    """

    terms: Terms
    #: The size of a cell along each axis, in the model's units.
    spacing: tuple[float, ...]
    from_variogram: bool

    def __call__(self, lags: Lags) -> np.ndarray:
        shape = np.broadcast_shapes(*(lag.shape for lag in lags))
        if not math.prod(shape):
            return np.zeros(shape)
        coordinates = [lag * h for lag, h in zip(lags, self.spacing)]
        with np.errstate(under="ignore"):
            return (
                -self.terms.variogram(coordinates)
                if self.from_variogram
                else self.terms.covariance(coordinates)
            )

    @property
    def at_zero(self) -> float:
        return float(self([np.zeros(1)] * len(self.spacing)).item())

    def scale(self, cells: np.ndarray) -> float:
        """The variance, to which tolerances are relative.

        An intrinsic model has no variance, and gives its largest variogram across the bounding box of
        `cells`.
        """
        if self.terms.stationary:
            return self.at_zero
        return float(-self(mesh([np.array([-side, side]) for side in np.ptp(cells, axis=0)])).min())

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The covariance matrix between two arrays of points, each of shape `(count, ndim)`.

        The fast path, for radial terms and nuggets, scales the points and takes their distances with `cdist`.
        """
        if self.is_opaque or not (len(rows) and len(columns)):
            return matrices.between(self, rows, columns)
        matrix = np.zeros((len(rows), len(columns)))
        for term in self.radial_terms:
            # Unlike BLAS, `einsum` rounds every row alike, so equal points stay equal.
            a, b = (np.einsum("ij,kj->ik", x - columns[0], self.matrix(term)) for x in (rows, columns))
            if max(abs(a).max(), abs(b).max()) > _MAX_SCALED_COORDINATE:
                return matrices.between(self, rows, columns)
            function = term.profile.variogram if self.from_variogram else term.profile.correlation
            weight = -term.weight if self.from_variogram else term.weight
            for part in slabs(len(rows), len(columns), _SLAB_VALUES):
                with np.errstate(under="ignore"):
                    matrix[part] += weight * function(cdist(a[part], b, "sqeuclidean"))
        if nugget := sum(term.variance for term in self.terms if isinstance(term, NuggetTerm)):
            for part in slabs(len(rows), len(columns), _SLAB_VALUES):
                is_same = cdist(rows[part], columns, "sqeuclidean") == 0
                matrix[part] += nugget * (is_same - float(self.from_variogram))
        return matrix

    @property
    def radial_terms(self) -> list[RadialTerm]:
        """The radial terms whose weight is not 0."""
        return [term for term in self.terms if isinstance(term, RadialTerm) and term.weight]

    @property
    def is_opaque(self) -> bool:
        """Whether some term is a black box, whose decay and smoothness are unknown.

        That is any term other than a nugget or a radial term with finite lengths: a `Custom` model, for
        example.
        """
        return not all(
            isinstance(term, NuggetTerm) or (isinstance(term, RadialTerm) and not term.is_zonal)
            for term in self.terms
        )

    def matrix(self, term: RadialTerm) -> np.ndarray:
        """The matrix from a lag in cells to the term's scaled coordinates."""
        return np.array(term.matrix, float) * self.spacing

    def tail(self, gaps: np.ndarray) -> np.ndarray:
        """Per row of `gaps`, a bound on `|C(h)|` over all lags with `|h| >= gap` along every axis.

        Nuggets are left out. The bound is infinite if the model is intrinsic or `is_opaque`.
        """
        if self.is_opaque or not self.terms.stationary:
            return np.full(len(gaps), math.inf)
        bound = np.zeros(len(gaps))
        for term in self.radial_terms:
            distance = (gaps / extents(self.matrix(term))).max(axis=1)
            bound += term.weight * term.profile.envelope(distance**2)
        return bound
