"""The angular power spectrum of fields on a whole globe, by spherical harmonic analysis.

An FFT along each circle of latitude (*ring*) gives the Fourier coefficient of each order. As a function of
the colatitude θ, that is a sum of `cos(k θ)` for even orders and of `sin(k θ)` for odd ones, with
`k <= lmax`. The sum is fitted at the globe's latitudes and evaluated at Gauss-Legendre latitudes, where
quadrature against the Legendre functions is exact.
"""

import math

import numpy as np
from scipy.special import cosdg, roots_legendre, sindg

from ..._domains.globe import Globe, circle_of
from ..._embedding.options import Options
from ..._embedding.problem import Problem
from ..._models.terms import Terms
from ..._multiscale.angular.legendre import on_rings
from ..._operators.algebra import composed
from ..._operators.operator import Operator, Steps
from ..._support.arrays import Array, LibraryArray, Precision, itemsize, precision_of
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.rows import slabs
from ..._support.arrays.tree import arrays
from ..._support.machine.cache import CACHE, Key

#: `lmax` is lowered until the least-squares fit in latitude has at most this condition number.
_MAX_CONDITION = 100
#: The number of field values that are transformed at once.
_VALUES_AT_ONCE = 2**24
#: A pair: the matrices that resample from the globe's rings to the Gauss-Legendre rings and apply the
#: quadrature weights, for even and odd orders; and the Legendre transform from coefficients to those rings.
_Analysis = tuple[Array, Operator]


def power_by_degree(ops: ArrayOps, fields: Array, globe: Globe) -> LibraryArray:
    """The mean squared harmonic coefficient per degree, with shape `(fields, lmax + 1)`."""
    xp, dtype, meridians = ops.xp, precision_of(fields), _meridians(globe)
    with ops.eager():
        resampling, legendre = CACHE.get(
            Key((_Analysis, globe, dtype), ops.identity),
            build=lambda: ops.placed(_analysis(ops, globe, dtype), dtype, 2**30),
            size=lambda tree: sum(math.prod(x.shape) for x in arrays(tree)) * itemsize(dtype),
        )
    degrees, wide = np.arange(orders := legendre.shape[1]), ops.widest_dtype()
    is_even, index = (
        ops.asarray(degrees[:, None] % 2 == 0),
        ops.indices(degrees.repeat(2 * degrees + 1), orders),
    )
    sums = [ops.zeros((0, orders), wide)]
    for part in slabs(fields.shape[0], globe.size, _VALUES_AT_ONCE):
        z = ops.transforms.rfft(fields[part, :meridians, :], meridians, 1)[:, :orders, :]
        rows = xp.reshape(xp.stack([xp.real(z), xp.imag(z)], axis=1), (-1, globe.shape[1]))
        even, odd = (xp.reshape(ops.matmul(rows, resampling[k, ...]), (-1, *legendre.shape)) for k in (0, 1))
        squares = xp.astype(legendre.adjoint(Steps(ops), xp.where(is_even, even, odd)), ops.dtype(wide)) ** 2
        sums.append(ops.add_at(ops.zeros((squares.shape[0], orders), wide), index, squares))
    return xp.concat(sums) / ops.asarray(2.0 * degrees + 1, wide)


def _meridians(globe: Globe) -> int:
    """The number of distinct meridians. Raises unless the grid covers the whole sphere."""
    (meridians, stride), latitudes = circle_of(globe), np.sort(globe.latitudes)
    to_pole = 90 - min(latitudes[-1], -latitudes[0])
    if abs(stride) != 1 or meridians > globe.shape[0] or to_pole > 1.01 * np.diff(latitudes).max(initial=0):
        raise ValueError(
            "power_spectrum needs a whole globe, whose longitudes go all the way round and whose latitudes "
            f"come within one step of both poles; got {globe}. For a region, use empirical_variogram"
        )
    return meridians


def _analysis(ops: ArrayOps, globe: Globe, dtype: Precision) -> _Analysis:
    """Build the transforms, up to the highest degree that the globe's grid resolves."""
    colatitudes, meridians = 90 - globe.latitudes, _meridians(globe)
    distinct = np.unique(globe.latitudes)
    lmax = min((meridians - 1) // 2, len(distinct) - 1, int((abs(distinct) < 90).sum()))
    while lmax and max(map(np.linalg.cond, _waves(colatitudes, lmax))) > _MAX_CONDITION:
        lmax -= math.ceil(lmax / 20)
    nodes, weights = (x[lmax // 2 + 1 :] for x in roots_legendre(2 * (lmax // 2 + 1)))
    northern, weights = np.degrees(np.arcsin(nodes)), np.tile(weights, 2) * (2 * math.pi / meridians)
    pairs = zip(_waves(colatitudes, lmax), _waves(90 - np.r_[northern, -northern], lmax))
    resampling = np.stack([(at_nodes @ np.linalg.pinv(given)).T * weights for given, at_nodes in pairs])
    arranged, legendre, _ = on_rings(Problem(Terms(()), globe, Options(), ops, dtype), lmax, northern)
    return resampling, composed(legendre, arranged)


def _waves(colatitudes: np.ndarray, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices `cos(k θ)` for `k = 0..lmax` and `sin(k θ)` for `k = 1..lmax`, with θ in degrees."""
    phases = np.outer(colatitudes, np.arange(lmax + 1))
    return cosdg(phases), sindg(phases[:, 1:])
