"""The data's covariance matrix, or its eigenvalues on a periodic grid, computed in any array library.

`log_likelihood` uses these so that JAX and PyTorch can differentiate it with respect to *traced* model
parameters. On a periodic grid the covariance is a sum over periodic *images*, `Σₘ C(h + m * period)`.
Eigenvalues are in the layout of `rfftn`.
"""

import math
from dataclasses import replace

import numpy as np

from ..._domains.base import Domain
from ..._domains.grid import Grid, checked_grid
from ..._embedding.images import wrapped
from ..._embedding.model_power import power_of, wave_vectors
from ..._embedding.torus_spectrum import LagFunction, spectrum
from ..._models.base import Model, all_parts, terms_of, traced_parameters, variables_of
from ..._models.coregional import Structure
from ..._models.spectral import Spectral, SpectralTerm
from ..._models.terms import RadialTerm, Term
from ..._operators.torus import multiplicity, to_grid, to_spectra
from ..._support.arrays import Array, LibraryArray, along, is_abstract, is_traced, total
from ..._support.arrays.host import HOST
from ..._support.arrays.libraries import with_tensors_if_needed
from ..._support.arrays.ops import ArrayOps
from ..observations.covariance import DataCovariance
from ..observations.places import Places
from ..solvers.base import checked_pivots

#: The round-off error of eigenvalues that come from an FFT of covariances, relative to the largest.
_ROUND_OFF = 1e-14
#: The maximum number of images on each side. The number cannot adapt to a length that is traced.
_MAX_IMAGES = 16
#: Fewer images are used if they would need more evaluations of the covariance than this.
_MAX_EVALUATIONS = 2**24
#: The sum of images has converged if the outermost are below this fraction of the variance.
_IMAGE_TOLERANCE = 1e-12


def traced_in_spectrum(model: Spectral, grid: Grid) -> list[LibraryArray]:
    """The traced arrays among the model's `variance`, its `scale` and the result of its function."""
    with np.errstate(all="ignore"):
        result = with_tensors_if_needed(model.function, "cpu", wave_vectors(HOST, grid, model.zero_mode))
    return list(filter(is_traced, [result, model.variance, model.scale]))


def spectral_eigenvalues(ops: ArrayOps, model: Spectral, grid: Grid) -> Array:
    """The eigenvalues of the covariance matrix of a `Spectral` model."""
    power = power_of(model, grid, ops)
    if power.variables:
        raise ValueError("log_likelihood needs the names of a Spectral model's variables: give it names=")
    return power.values * grid.size


def covariance_matrix(
    ops: ArrayOps, model: Model, domain: Domain, places: Places, power: Array
) -> LibraryArray:
    """The covariance matrix among `places`. `power` sums the `spectral_eigenvalues` of any such terms."""
    xp, locator, cells = ops.xp, domain.locator, places.cells
    terms = terms_of(model, domain.space_ndim).on_sphere(domain.sphere_radius)
    if variables_of(model) and traced_parameters(model):
        pairs = np.ix_(places.variable, places.variable)
        structures = [term for term in terms if isinstance(term, Structure)]
        if len(structures) < len(terms) or any(isinstance(x, Spectral) for x in all_parts(model)):
            raise ValueError("a model of several variables cannot have traced parameters and Spectral terms")
        return total(
            ops.asarray(x.matrix[pairs], "float64")
            * covariance_matrix(ops, x.model, domain, Places.of(cells), power)
            for x in structures
        )
    if all(locator.periods) and not variables_of(model):
        grid = checked_grid(domain)
        eigenvalues = (_eigenvalues(ops, model, grid) + power)[None, ...] / grid.size
        table = to_grid(ops, ops.complex(eigenvalues, 0 * eigenvalues), grid.shape, grid.shape)
        index = np.ravel_multi_index([x[:, None] - x for x in cells.T.astype(int)], grid.shape, mode="wrap")
        entries = xp.take(xp.reshape(table, (-1,)), ops.indices(index.ravel(), grid.size))
        return xp.reshape(entries, index.shape)
    if not traced_parameters(model):
        return ops.asarray(DataCovariance.of_model(model, domain).between(places, places), "float64")
    if any(locator.periods):
        raise ValueError(
            "model parameters can be traced on a grid that is periodic on every axis, or on none"
        )
    lags = [ops.asarray((x[:, None] - x) * h, "float64") for x, h in zip(cells.T, locator.cell_size)]
    return terms.covariance(lags)


def circulant_log_density(
    ops: ArrayOps, model: Model, grid: Grid, residuals: Array, error_variance: Array, power: Array
) -> LibraryArray:
    """The log-density of `residuals` that fill a periodic grid, from their Fourier coefficients.

    Those are independent, with the eigenvalues as variances. The zero mode is ignored if the model has none.
    """
    xp, of_covariances = ops.xp, _eigenvalues(ops, model, grid)
    eigenvalues = of_covariances + power + error_variance
    may_vanish = np.zeros(eigenvalues.shape, bool)
    may_vanish.flat[0] = all(
        isinstance(term, SpectralTerm) and not term.model.zero_mode for term in terms_of(model, grid.ndim)
    )
    is_left_out = ops.asarray(may_vanish) & (eigenvalues == 0)
    counts = xp.where(is_left_out, 0.0, multiplicity(ops, grid.shape[-1], "float64"))
    floor = _ROUND_OFF * xp.max(of_covariances)
    variances = checked_pivots(ops, xp.where(is_left_out, 1.0, eigenvalues), floor)
    coefficients = to_spectra(ops, xp.reshape(residuals, (1, *grid.shape)), grid.shape)
    squares = (xp.real(coefficients) ** 2 + xp.imag(coefficients) ** 2) / grid.size
    return -xp.sum(counts * (squares / variances + xp.log(2 * math.pi * variances))) / 2


def _eigenvalues(ops: ArrayOps, model: Model, grid: Grid) -> LibraryArray:
    """The eigenvalues for the sum of all the terms that are not `Spectral`."""
    sums = [ops.zeros((*grid.shape[:-1], grid.shape[-1] // 2 + 1), "float64")]
    for term in terms_of(model, grid.ndim):
        if isinstance(term, SpectralTerm):
            continue
        weight: LibraryArray = 1.0
        if isinstance(term, RadialTerm) and not any(is_traced(x) for row in term.matrix for x in row):
            # Only the variance can be traced, so factor it out and sum all the images in NumPy.
            term, weight = replace(term, weight=1.0), term.weight
        elif isinstance(term.model, Model) and traced_parameters(term.model):
            summed = _with_images(ops, term, grid)[None, ...]
            sums.append(ops.xp.real(to_spectra(ops, summed, grid.shape)[0, ...]))
            continue
        row = LagFunction(wrapped(term, grid).covariance, term.even, support=[math.inf] * grid.ndim)
        whole = spectrum(HOST, row, grid.shape, grid.spacing).full()
        sums.append(weight * ops.asarray(whole[..., : grid.shape[-1] // 2 + 1], "float64"))
    return total(sums)


def _with_images(ops: ArrayOps, term: Term, grid: Grid) -> LibraryArray:
    """Sum a traced term's periodic images. If they have not decayed, raise, or return NaN under `jit`."""
    xp, ndim = ops.xp, grid.ndim
    images = int(np.clip(((_MAX_EVALUATIONS / grid.size) ** (1 / ndim) - 1) / 2, 2, _MAX_IMAGES))
    lags, is_outermost = [], np.zeros((), bool)
    for axis, (n, h) in enumerate(zip(grid.shape, grid.spacing)):
        shifts = along(
            np.arange(-images, images + 1) if term.varies_along(axis) else np.zeros(1), axis, 2 * ndim
        )
        cells = shifts * n + along(np.rint(np.fft.fftfreq(n) * n), ndim + axis, 2 * ndim)
        lags.append(ops.asarray(cells * h, "float64"))
        is_outermost = is_outermost | (abs(shifts) == images)
    values = xp.broadcast_to(term.covariance(lags), (*is_outermost.shape[:ndim], *grid.shape))
    outermost = xp.max(xp.abs(values) * ops.asarray(is_outermost, "float64"))
    is_enough = outermost <= _IMAGE_TOLERANCE * xp.max(values)
    if not (is_abstract(is_enough) or is_enough):
        raise ValueError(
            "a traced length is too long for this periodic grid: give its spectrum as a Spectral model"
        )
    return xp.sum(values, axis=tuple(range(ndim))) * xp.where(is_enough, 1.0, math.nan)
