"""The eigenvalues of the standard embedding, for inspection."""

import math

import numpy as np

from .._arguments import checks
from .._arguments.types import IntegerPerAxis
from .._arrays.host import HOST
from .._embedding.spectrum import LagFunction, spectrum
from .._geometry.grid import Grid, checked_grid
from .._models.base import ModelLike, checked_model, terms_of

#: Three float64 arrays: the result, and the parts that it is joined from.
_BYTES_A_POINT = 24


def eigenvalues(model: ModelLike, grid: Grid, torus: IntegerPerAxis) -> np.ndarray:
    """All eigenvalues of the standard embedding: the unnormalised DFT of its first row.

    Parameters
    ----------
    model : Model
        A stationary model.
    grid : Grid
        It gives the spacing.
    torus : int or sequence of int
        The embedding's shape.

    Returns
    -------
    numpy.ndarray
        In float64, with shape `torus`. Negative eigenvalues are returned as they are.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.eigenvalues(gf.Spherical(length=2), gf.Grid(3), torus=4)
    array([1.625, 1.   , 0.375, 1.   ])
    """
    terms = terms_of(checked_model(model), checked_grid(grid).ndim)
    shape = checks.per_axis(torus, "torus", grid.ndim, checks.size)
    if not terms.stationary:
        raise ValueError("FractionalBrownian has no standard embedding: the model must be stationary")
    HOST.memory.require(
        _BYTES_A_POINT * math.prod(shape), f"a spectrum of shape {shape}", "use a smaller torus"
    )
    row = LagFunction(terms.covariance, terms.even, support=[math.inf] * grid.ndim)
    return np.ascontiguousarray(spectrum(HOST, row, shape, grid.spacing).full())
