"""`BaseSampler`, with the `condition` methods, and `ConditionalSampler`, which they return.

This file is only the public interface. `data` checks the arguments, `posterior` draws and predicts, and
the kriging itself is in `_data.conditioning`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, Never, Self, cast

from .._data.density import FieldCovariance
from .._data.observations.batches import RasterData
from .._data.observations.layout import DataLayout
from .._data.observations.linear import LinearData
from .._domains.points import Points
from .._embedding.problem import Problem
from .._models.base import Model, Variables, variables_of
from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, BackendLike, Device, DType, IntegerPerAxis
from .._support.arrays import Array, is_traced, to_numpy
from .._support.arrays.parameters import is_live
from . import compiling
from .data import Data
from .density import Density
from .drawing import Drawer
from .holding import AnyDomain
from .placed import Arguments, Provenance, provenance
from .posterior import Posterior


class BaseSampler(Drawer[AnyDomain, Never]):
    """The base class of `Sampler` and `ConditionalSampler`, which each draw from one Gaussian distribution.

    Use it in annotations and with `isinstance`. The result of `Family.at` is also an instance.

    Examples
    --------
    >>> import gpufields as gf
    >>> prior = gf.Sampler(gf.Exponential(length=5), gf.Grid(30))
    >>> [isinstance(each, gf.BaseSampler) for each in (prior, prior.condition([3], [1.0]))]
    [True, True]
    """

    _model: Model
    _problem: Problem

    @property
    def model(self) -> Model:
        """The covariance model."""
        self._require_original()
        return self._model

    @property
    def variables(self) -> Variables:
        """The names of the variables, or their indices if they have none. Empty for a single variable."""
        return variables_of(self.model) or tuple(range(sum(self.shape[: -self._grid.ndim])))

    @compiling.not_compiled
    def condition(
        self,
        points: ArrayLike | Points,
        values: ArrayLike,
        *,
        error_variance: ArrayLike = 0.0,
        snap: bool = False,
        unknown_mean: bool | None = None,
        drift: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
        mean: ArrayLike | None = None,
        extrapolate: bool = False,
        progress: bool = False,
    ) -> ConditionalSampler[AnyDomain]:
        """Condition the field on values at points, and return a sampler of the exact posterior.

        Called on a `ConditionalSampler`, this adds to the earlier data, and `unknown_mean` defaults to its
        earlier value. Row numbers in error messages then count from the first of the earlier data.

        Parameters
        ----------
        points : (k, d) array, or Points
            The locations of the data, in the grid's coordinates. They may lie on grid points, between them or
            outside the grid. On a sphere they are longitudes and latitudes.
        values : (k,) array, or (k, p) for `p` variables
            The observed values, with NaN where one of several variables was not measured. JAX and PyTorch may
            trace them. If the next call has the same points, it reuses the factorisation.
        error_variance : float or array
            The variance of the measurement error, which broadcasts to `values`. Unlike a `Nugget`, this error
            is not part of the field.
        snap : bool
            Whether to move each point to the nearest grid point, whose nugget it then shares. This changes
            the data: `snap_distance` reports the largest move. Points outside the domain are refused.
        unknown_mean : bool, optional
            Whether to add an unknown constant to the mean of each variable (ordinary kriging). The default is
            False, except for `FractionalBrownian` and intrinsic embeddings, which define no mean.
        drift : pair of arrays, optional
            Functions that are added to the mean with unknown coefficients (universal kriging). Give their
            values on the grid and at the points, with shapes `(*grid.shape, q)` and `(k, q)`. Each variable
            has its own coefficients. When adding to earlier data, only the second array is needed.
        mean : float or array, optional
            The prior mean at the points, which broadcasts to `values`. It is required if the sampler's mean
            is an array that does not cover the points: outside a `Grid`, or between the points of `Points` or
            a `Globe`.
        extrapolate : bool
            Whether to accept data that all lie outside the grid, farther from it than the model's range. By
            default that is an error, as it usually means wrong units or swapped columns.
        progress : bool
            Whether to show progress bars for set-up, `variance`, `predict` and iterative solves.

        Returns
        -------
        ConditionalSampler
            A sampler of the posterior, on the same back end.

        See Also
        --------
        condition_on_raster : Condition on an image with gaps, or on block means.
        condition_on_linear : Condition on weighted sums of the field.

        Notes
        -----
        Let `K` be the covariance matrix of the data `y`, including their errors, and `c(x)` their covariances
        with the field at `x`. An unconditional field `u` and its simulated data `y*` are drawn together, and
        the residual is kriged: `u(x) + c(x)ᵀ K⁻¹ (y - y*)`. The result has the simple kriging mean, and the
        covariance `C(x, x') - c(x)ᵀ K⁻¹ c(x')`. With `unknown_mean` or `drift`, the weights are those of
        ordinary or universal kriging. Data between grid points are used at their true locations.

        References
        ----------
        - Dietrich and Newsam (1996), for circulant embedding with data between the grid points.

        Examples
        --------
        >>> import gpufields as gf
        >>> prior = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> posterior = prior.condition([(10, 4), (20.3, 15.8)], [1.5, -0.5])
        >>> print(posterior.sample(seed=0)[10, 4].round(6))
        1.5
        >>> posterior.condition([(3, 3)], [-2.0]).mean[[10, 3], [4, 3]].round(6)
        array([ 1.5, -2. ])
        """
        data = self._data_so_far(unknown_mean)
        data = data.with_points(points, values, error_variance, snap, drift, mean, extrapolate)
        return ConditionalSampler(data, progress)

    @compiling.not_compiled
    def condition_on_raster(
        self,
        raster: ArrayLike,
        *,
        block: IntegerPerAxis | None = None,
        error_variance: ArrayLike = 0.0,
        unknown_mean: bool | None = None,
        drift: ArrayLike | None = None,
        progress: bool = False,
    ) -> ConditionalSampler[AnyDomain]:
        """Condition the field on an image with gaps or on block means, and return a sampler of the posterior.

        Called on a `ConditionalSampler`, this adds to the earlier data, and keeps the earlier `unknown_mean`
        and `drift`.

        Parameters
        ----------
        raster : array
            The observed values, with the shape of a field, and NaN or a mask in the gaps. An xarray is
            aligned by its labels. JAX and PyTorch may trace the values. Under `jit` the gaps cannot be found,
            so condition outside it and call `with_values` inside.
        block : int or sequence of int, optional
            The number of grid points per axis over which each value is averaged. The raster's shape is then
            the grid's shape divided by `block`.
        error_variance : float or array
            The variance of the measurement error, which broadcasts to `raster`.
        unknown_mean : bool, optional
            Whether to add an unknown constant to the mean (ordinary kriging); see `condition`.
        progress : bool
            Whether to show progress bars.
        drift : array of shape `(*grid.shape, q)`, optional
            Functions that are added to the mean with unknown coefficients.

        Returns
        -------
        ConditionalSampler
            A sampler of the exact posterior, on the same back end.

        See Also
        --------
        condition : Condition on values at points.
        condition_on_linear : Condition on weighted sums of the field.

        Notes
        -----
        Let `H` select or average the observed cells, `C` be the prior covariance matrix, and `R` the diagonal
        matrix of error variances. A draw is `u + C Hᵀ (H C Hᵀ + R)⁻¹ (y - H u - e)`, for the data `y`, an
        unconditional field `u` and simulated errors `e`. Large systems are solved by conjugate gradients,
        with a sparse preconditioner from Vecchia's approximation, which does not affect the result.

        References
        ----------
        - Vecchia (1988), Estimation and model identification for continuous spatial processes, *J. R. Stat.
          Soc. B* 50.

        Examples
        --------
        >>> import gpufields as gf
        >>> prior = gf.Sampler(gf.Exponential(length=5), gf.Grid((16, 8)))
        >>> field = prior.condition_on_raster([[1.0], [-2.0]], block=8).sample(seed=0)
        >>> print(field[:8].mean().round(6), field[8:].mean().round(6))
        1.0 -2.0
        """
        data = self._data_so_far(unknown_mean).with_drift(drift)
        sides = checks.per_axis(1 if block is None else block, "block", self._grid.ndim, checks.size)
        return ConditionalSampler(data.with_batch(RasterData(sides), raster, error_variance), progress)

    @compiling.not_compiled
    def condition_on_linear(
        self,
        matrix: object,
        values: ArrayLike,
        *,
        error_variance: ArrayLike = 0.0,
        unknown_mean: bool | None = None,
        drift: ArrayLike | None = None,
        progress: bool = False,
    ) -> ConditionalSampler[AnyDomain]:
        """Condition the field on linear observations `y = H u + e`, such as integrals along rays.

        Called on a `ConditionalSampler`, this adds to the earlier data, and keeps the earlier `unknown_mean`
        and `drift`.

        Parameters
        ----------
        matrix : (k, field size) array, sparse array or scipy.sparse.linalg.LinearOperator
            The weights `H`, which act on the field flattened in C order. A `LinearOperator` needs `rmatvec`.
        values : (k,) array
            The observations `y`. JAX and PyTorch may trace them.
        error_variance : float or (k,) array
            The variance of each observation's independent error: the diagonal of `R`.
        unknown_mean, drift, progress
            The unknown parts of the mean, and whether to show progress bars; see `condition_on_raster`.

        Returns
        -------
        ConditionalSampler
            A sampler of the exact posterior, on the same back end.

        Notes
        -----
        For a prior with mean `m` and covariance matrix `C`, let `G = C Hᵀ (H C Hᵀ + R)⁻¹`. The posterior has
        the mean `m + G (y - H m)` and the covariance matrix `C - G H C`. Set-up takes one product with `C`
        per observation. With over 10,000 observations, conjugate gradients solve the system for each field
        instead.

        See Also
        --------
        condition : Condition on values at points.
        condition_on_raster : Condition on an image with gaps, or on block means.

        Examples
        --------
        >>> import numpy as np
        >>> import gpufields as gf
        >>> prior = gf.Sampler(gf.Exponential(length=5), gf.Grid((3, 20)))
        >>> row_sums = np.kron(np.eye(3), np.ones(20))
        >>> prior.condition_on_linear(row_sums, [4.0, 1.0, -2.0]).sample(seed=0).sum(axis=1).round(6)
        array([ 4.,  1., -2.])
        """
        data = self._data_so_far(unknown_mean).with_drift(drift)
        batch = LinearData.of(matrix, self.shape, self._grid.size)
        return ConditionalSampler(data.with_batch(batch, values, error_variance), progress)

    @compiling.not_compiled
    def density(self, error_variance: ArrayLike = 0.0) -> Density:
        """Return the probability density of the fields, which can also apply their inverse covariance matrix.

        This call does all the set-up, which the methods of the result then reuse.

        Parameters
        ----------
        error_variance : float or array
            The variance of independent noise that is added to each value. It broadcasts to the shape of a
            field.

        Returns
        -------
        Density

        Raises
        ------
        ValueError
            If the covariance matrix is numerically singular. The message suggests an `error_variance` that
            works.

        Notes
        -----
        The covariance matrix is always singular, and an `error_variance` is required, in three cases: a
        fractional Brownian field, whose first value is fixed; a posterior with exact data on the grid; and a
        `Spectral` field without a zero mode, whose average is fixed.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Matern(nu=1.5, length=5), gf.Grid((30, 20)))
        >>> density, field = sampler.density(error_variance=0.01), sampler.sample(seed=0)
        >>> bool(density.log_prob(field) > density.log_prob(3 * field))
        True
        """
        return Density(self, error_variance)

    def _field_covariance(self) -> FieldCovariance:
        is_stationary = self.report.stationary and not self._problem.terms.stand_in
        return FieldCovariance(
            self._problem,
            self._resources.backend,
            self._map,
            is_stationary,
            plan_error=self.report.covariance_error,
        )

    def _data_so_far(self, unknown_mean: object) -> Data:
        return Data.empty(self, unknown_mean)


class ConditionalSampler(Posterior[AnyDomain], BaseSampler[AnyDomain]):
    """Draw fields that honour data, and compute the kriging mean and variance.

    The `condition` methods of a sampler return an instance. It has the drawing methods of `Sampler`, and can
    be conditioned on further data.

    Examples
    --------
    >>> import gpufields as gf
    >>> prior = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
    >>> posterior = prior.condition([(10, 4)], [2.0], error_variance=1.0)
    >>> print(posterior.mean[10, 4].round(6), posterior.variance[10, 4].round(6))
    1.0 0.5
    """

    _remedies: ClassVar[dict[str, str]] = {
        "sample_dependent": "only a plain Sampler's torus holds several fields; use sample(seed, count)",
        "window": "slice its fields",
    }

    @property
    def snap_distance(self) -> float:
        """The largest distance by which `snap=True` moved a point, in the grid's units."""
        self._require_original()
        return self._data.snap_distance

    @compiling.not_compiled
    def with_values(self, values: ArrayLike) -> ConditionalSampler[AnyDomain]:
        """Return the posterior for other values at the same locations, reusing the factorisation.

        Parameters
        ----------
        values : array, or list of arrays
            The new values, with the same shape and the same NaNs as the old. If the data came from several
            calls, give a list with one array per call; consecutive calls of `condition` count as one. An
            extra leading axis on any array makes a batch of data sets. JAX and PyTorch may trace the values.

        Returns
        -------
        ConditionalSampler
            The new posterior. For a batch, `sample(seed)` returns one field per row, and field `i` equals
            `with_values(values[i]).sample(seed, start=i)`. `mean` likewise has one map per row, and the noise
            of `from_noise` broadcasts against the rows.

        Examples
        --------
        >>> import gpufields as gf
        >>> posterior = gf.Sampler(gf.Exponential(length=5), gf.Grid(30)).condition([3.5, 20], [1.0, 2.0])
        >>> print(posterior.with_values([0.0, -4.0]).mean[20].round(6))
        -4.0
        >>> posterior.with_values([[0.0, 1.0], [0.0, 2.0], [0.0, 3.0]]).sample(seed=0)[:, 20].round(6)
        array([1., 2., 3.])
        """
        self._require_original()
        return ConditionalSampler(self._data.with_values(values), self._progress, self._kriging)

    def to(
        self, backend: BackendLike | None = None, device: Device | None = None, dtype: DType | None = None
    ) -> Self:
        arguments = self._arguments()
        moved = arguments["sampler"].to(backend, device, dtype)
        return cast(Self, posterior_from(**arguments | {"sampler": moved}))

    def _field_covariance(self) -> FieldCovariance:
        self._require_original()
        if self.batch_shape:
            raise ValueError("density needs one set of values, not a batch: use with_values(values[i])")
        kriging = self._kriging
        return FieldCovariance(
            kriging.problem, kriging.backend, self._held_map, False, kriging.is_uncertain()
        )

    def _data_so_far(self, unknown_mean: object) -> Data:
        self._require_original()
        return self._data.with_unknown_mean(unknown_mean)

    def _provenance(self) -> Provenance:
        self._require_original()
        digest = self._data.layout.digest(self._data.values)
        return provenance(self._data.prior) | {
            "covariance_error": float(self.report.covariance_error),
            "conditioning": f"on {self._data.layout}; the data are not recorded here ({digest})",
            "snap_distance": self.snap_distance,
        }

    def _arguments(self) -> Arguments:
        """The arguments with which `posterior_from` rebuilds this sampler."""
        self._require_original()
        return {
            "sampler": self._data.prior,
            "layout": self._data.layout.stored(),
            "values": tuple(x if is_traced(x) or is_live(x) else to_numpy(x) for x in self._data.values),
            "snap_distance": self._data.snap_distance,
        }

    def __repr__(self) -> str:
        if self._report is None:
            return f"ConditionalSampler(..., {self._grid})"
        return f"ConditionalSampler({self._data.prior}, conditioned on {self._data.layout})"


def posterior_from(
    sampler: BaseSampler, layout: Arguments, values: tuple[Array, ...], snap_distance: float
) -> ConditionalSampler:
    """Rebuild a posterior from its prior, the result of `DataLayout.stored`, and one array per data batch."""
    none = Data.empty(sampler, layout["unknown_mean"])
    data = replace(none, layout=DataLayout.restored(layout, none.layout.locator), snap_distance=snap_distance)
    return ConditionalSampler(data.with_values(values if len(values) > 1 else values[0]), progress=False)
