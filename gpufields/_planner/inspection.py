"""The public function `eigenvalues`, which shows whether a circulant embedding is positive semidefinite."""

from __future__ import annotations

import math

import numpy as np

from .._domains.grid import Grid, checked_grid
from .._embedding.images import wrapped
from .._embedding.model_power import power_of
from .._embedding.options import check_periods
from .._embedding.torus_spectrum import LagFunction, Spectrum, spectrum
from .._models.base import ModelLike, checked_model, terms_of
from .._models.coregional import Structure
from .._models.spectral import SpectralTerm
from .._models.terms import Term
from .._support.arguments import checks
from .._support.arguments.types import IntegerPerAxis
from .._support.arrays import Shape, total
from .._support.arrays.host import HOST

#: The peak memory per torus point: three float64 arrays, for the result and the parts that it is joined from.
_BYTES_PER_POINT = 24


def eigenvalues(model: ModelLike, grid: Grid, torus: IntegerPerAxis) -> np.ndarray:
    """Compute all eigenvalues of the standard circulant embedding of a model.

    Parameters
    ----------
    model : Model
        A stationary model of one variable.
    grid : Grid
        The grid, which gives the spacing and any periodic axes.
    torus : int or sequence of int
        The shape of the periodic grid in which `grid` is embedded.

    Returns
    -------
    numpy.ndarray
        The eigenvalues in float64 and in FFT order, with shape `torus`. Negative ones are not set to 0.

    Notes
    -----
    The eigenvalues are the unnormalised DFT of the matrix's first row (Wood and Chan 1994, equation 3.12).
    In one dimension, with `m` torus points and spacing `d`, they are
    `λ[k] = sum(C(min(j, m - j) d) exp(-2 π i j k / m) for j in range(m))`.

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
    check_periods(shape, grid)
    HOST.memory.require(
        _BYTES_PER_POINT * math.prod(shape), f"a spectrum of shape {shape}", "use a smaller torus"
    )
    return np.ascontiguousarray(total(_term_eigenvalues(term, grid, shape) for term in terms))


def _term_eigenvalues(term: Term, grid: Grid, torus: Shape) -> np.ndarray:
    power = power_of(term.model, grid, HOST) if isinstance(term, SpectralTerm) else None
    if isinstance(term, Structure) or (power and power.variables):
        raise ValueError("eigenvalues does not yet take several variables: give it a model of one variable")
    if power:
        return Spectrum(HOST, power.values * grid.size, torus, folded=False).full()
    row = LagFunction(wrapped(term, grid).covariance, term.even, support=[math.inf] * grid.ndim)
    return spectrum(HOST, row, torus, grid.spacing).full()
