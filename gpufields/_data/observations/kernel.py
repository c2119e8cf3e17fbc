"""The model between any two places, which are given in cells from the grid's first point."""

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

#: The covariances that are evaluated at once, so that all their temporaries stay in a core's cache.
_SLAB = 2**15
#: Beyond this many lengths, scaling points before subtracting them would lose too many digits of their lags.
_MAX_SCALED_COORDINATE = 300


@dataclass(frozen=True, eq=False)
class KrigingCovariance:
    """The covariance; or minus the variogram, which serves wherever weights sum to 0."""

    terms: Terms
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
        """The variance; or, if there is none, the largest variogram over the box that holds those points."""
        if self.terms.stationary:
            return self.at_zero
        return float(-self(mesh([np.array([-side, side]) for side in np.ptp(cells, axis=0)])).min())

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The matrix for two lists of places. Radial terms take their distances in one pass."""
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
            for part in slabs(len(rows), len(columns), _SLAB):
                with np.errstate(under="ignore"):
                    matrix[part] += weight * function(cdist(a[part], b, "sqeuclidean"))
        if nugget := sum(term.variance for term in self.terms if isinstance(term, NuggetTerm)):
            for part in slabs(len(rows), len(columns), _SLAB):
                is_same = cdist(rows[part], columns, "sqeuclidean") == 0
                matrix[part] += nugget * (is_same - float(self.from_variogram))
        return matrix

    @property
    def radial_terms(self) -> list[RadialTerm]:
        """The radial terms whose weight is not 0."""
        return [term for term in self.terms if isinstance(term, RadialTerm) and term.weight]

    @property
    def is_opaque(self) -> bool:
        """Whether some term may have kinks anywhere, or is known only by its values."""
        return not all(
            isinstance(term, NuggetTerm) or (isinstance(term, RadialTerm) and not term.is_zonal)
            for term in self.terms
        )

    def matrix(self, term: RadialTerm) -> np.ndarray:
        """The map from a lag in cells to the term's scaled coordinates."""
        return np.array(term.matrix, float) * self.spacing

    def tail(self, gaps: np.ndarray) -> np.ndarray:
        """A bound on its size, but for a nugget, at lags of at least `gaps[i]` along each axis."""
        if self.is_opaque or not self.terms.stationary:
            return np.full(len(gaps), math.inf)
        bound = np.zeros(len(gaps))
        for term in self.radial_terms:
            distance = (gaps / extents(self.matrix(term))).max(axis=1)
            bound += term.weight * term.profile.envelope(distance**2)
        return bound
