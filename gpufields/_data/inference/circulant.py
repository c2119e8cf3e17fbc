"""The log-likelihood on a complete periodic grid, whose covariance matrix the FFT makes diagonal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._domains.grid import Grid
from ..._embedding.images import wrapped
from ..._embedding.model_power import power_of, wave_vectors
from ..._embedding.torus_spectrum import LagFunction, spectrum
from ..._models.base import Model, terms_of, traced_parameters
from ..._models.spectral import Spectral, SpectralTerm
from ..._models.terms import RadialTerm, Term
from ..._operators.torus import multiplicity, to_grid, to_spectra
from ..._support.arrays import Array, LibraryArray, along, is_abstract, is_traced, total
from ..._support.arrays.host import HOST
from ..._support.arrays.libraries import with_tensors_if_needed
from ..._support.arrays.ops import ArrayOps
from .observations import Gridded, Scattered

#: The round-off of an eigenvalue that a transform of covariances gave, relative to the largest.
_ROUND_OFF = 1e-14
#: Traced numbers cannot tell how many periodic images matter. So many are taken on each side, within so many
#: evaluations, and the outermost must be below this share of the variance.
_MOST_IMAGES, _MOST_EVALUATIONS, _NEGLIGIBLE = 16, 2**24, 1e-12


@dataclass(frozen=True, eq=False)
class Spectra:
    """A model's `Spectral` terms, whose functions may hold traced values."""

    models: list[Spectral]
    grid: Grid | None

    @classmethod
    def of(cls, model: Model, grid: Grid | None) -> Self:
        terms = terms_of(model, grid.ndim) if grid else ()
        return cls([term.model for term in terms if isinstance(term, SpectralTerm)], grid)

    @property
    def traced(self) -> list[LibraryArray]:
        if not self.grid:
            return []
        with np.errstate(all="ignore"):
            results = [
                with_tensors_if_needed(each.function, "cpu", wave_vectors(HOST, self.grid, each.zero_mode))
                for each in self.models
            ]
        factors = [factor for each in self.models for factor in (each.variance, each.scale)]
        return list(filter(is_traced, results + factors))

    def powers(self, ops: ArrayOps) -> list[Array]:
        """For each, the eigenvalues on the half spectrum."""
        if not self.grid:
            return []
        powers = [power_of(each, self.grid, ops) for each in self.models]
        if any(power.variables for power in powers):
            raise ValueError("log_likelihood takes a model of one variable")
        return [power.values * self.grid.size for power in powers]


def serves(data: Scattered | Gridded, errors: Array) -> bool:
    is_uniform = math.prod(errors.shape) == 1 or (not is_traced(errors) and not np.ptp(np.asarray(errors)))
    return isinstance(data, Gridded) and all(data.grid.periodic) and bool(data.is_known.all()) and is_uniform


def log_likelihood(
    ops: ArrayOps,
    model: Model,
    data: Scattered | Gridded,
    powers: Sequence[Array],
    residuals: Array,
    errors: Array,
) -> LibraryArray:
    """It is NaN if an eigenvalue is not positive. But a zero mode that the model leaves out is no datum."""
    assert isinstance(data, Gridded)
    xp, grid, terms = ops.xp, data.grid, terms_of(model, data.grid.ndim)
    of_covariances = _eigenvalues(ops, model, grid)
    eigenvalues = total([of_covariances, *powers]) + xp.reshape(errors, (-1,))[0]
    twins = np.broadcast_to(multiplicity(HOST, grid.shape[-1], "float64"), eigenvalues.shape).copy()
    weights = ops.asarray(twins, "float64")
    if all(isinstance(term, SpectralTerm) and not term.model.zero_mode for term in terms):
        is_left_out = ops.asarray(np.arange(twins.size).reshape(twins.shape) == 0) & (eigenvalues == 0)
        weights, eigenvalues = xp.where(is_left_out, 0.0, weights), xp.where(is_left_out, 1.0, eigenvalues)
    is_regular = eigenvalues > _ROUND_OFF * xp.max(of_covariances)
    eigenvalues = xp.where(is_regular, eigenvalues, math.nan)
    transform = to_spectra(ops, xp.broadcast_to(residuals, (1, *grid.shape)), grid.shape)[0, ...]
    squares = (xp.real(transform) ** 2 + xp.imag(transform) ** 2) / grid.size
    return -xp.sum(weights * (squares / eigenvalues + xp.log(2 * math.pi * eigenvalues))) / 2


def covariances(ops: ArrayOps, model: Model, grid: Grid, powers: Sequence[Array]) -> LibraryArray:
    """At each lag of the grid, in FFT order."""
    eigenvalues = total([_eigenvalues(ops, model, grid), *powers])[None, ...]
    return to_grid(ops, ops.complex(eigenvalues, 0 * eigenvalues), grid.shape, grid.shape)[0, ...] / grid.size


def _eigenvalues(ops: ArrayOps, model: Model, grid: Grid) -> LibraryArray:
    """On the half spectrum, of the terms that have a covariance function."""
    sums = [ops.zeros((*grid.shape[:-1], grid.shape[-1] // 2 + 1), "float64")]
    for term in terms_of(model, grid.ndim):
        if isinstance(term, SpectralTerm):
            continue
        weight: LibraryArray = 1.0
        if isinstance(term, RadialTerm) and not any(is_traced(x) for row in term.matrix for x in row):
            term, weight = replace(term, weight=1.0), term.weight  # its images can be summed in full
        elif isinstance(term.model, Model) and traced_parameters(term.model):
            summed = _with_images(ops, term, grid)[None, ...]
            sums.append(ops.xp.real(to_spectra(ops, summed, grid.shape)[0, ...]))
            continue
        row = LagFunction(wrapped(term, grid).covariance, term.even, support=[math.inf] * grid.ndim)
        whole = spectrum(HOST, row, grid.shape, grid.spacing).full()
        sums.append(weight * ops.asarray(whole[..., : grid.shape[-1] // 2 + 1], "float64"))
    return total(sums)


def _with_images(ops: ArrayOps, term: Term, grid: Grid) -> LibraryArray:
    """The sum of a traced term's periodic images, or NaN if there are too few."""
    xp, ndim = ops.xp, grid.ndim
    images = int(np.clip(((_MOST_EVALUATIONS / grid.size) ** (1 / ndim) - 1) / 2, 2, _MOST_IMAGES))
    lags, is_outermost = [], np.zeros((), bool)
    for axis, (n, h) in enumerate(zip(grid.shape, grid.spacing)):
        turns = along(
            np.arange(-images, images + 1) if term.varies_along(axis) else np.zeros(1), axis, 2 * ndim
        )
        cells = turns * n + along(np.rint(np.fft.fftfreq(n) * n), ndim + axis, 2 * ndim)
        lags.append(ops.asarray(cells * h, "float64"))
        is_outermost = is_outermost | (abs(turns) == images)
    values = xp.broadcast_to(term.covariance(lags), (*is_outermost.shape[:ndim], *grid.shape))
    outermost = xp.max(xp.abs(values) * ops.asarray(is_outermost, "float64"))
    is_enough = outermost <= _NEGLIGIBLE * xp.max(values)
    if not (is_abstract(is_enough) or is_enough):
        raise ValueError(
            "a traced length is too long for this periodic grid: give its spectrum as a Spectral model"
        )
    return xp.sum(values, axis=tuple(range(ndim))) * xp.where(is_enough, 1.0, math.nan)
