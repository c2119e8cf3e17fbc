"""The methods that condition a sampler, and the sampler that they return."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, Never, Self, cast

from .._data.conditioning.prediction import uncertain
from .._data.density import FieldCovariance
from .._data.observations.layout import DataLayout
from .._domains.points import Points
from .._embedding.problem import Problem
from .._models.base import Model, Variables, variables_of
from .._support.arguments.types import ArrayLike, BackendLike, Device, DType, IntegerPerAxis
from .._support.arrays import Array, is_traced, to_numpy
from .._support.arrays.parameters import is_live
from . import compiling
from .data import Data
from .density import Density
from .drawing import Drawer
from .holding import AnyDomain
from .kriged_maps import KrigedMaps
from .placed import Arguments, Provenance, provenance


class BaseSampler(Drawer[AnyDomain, Never]):
    """The base class of `Sampler` and `ConditionalSampler`: anything that draws from one distribution.

    Use it in annotations and in `isinstance`. `Family.at` returns a `Sampler`, and so one of these too.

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
        """The names of several variables, or else their numbers. It is empty for a model of one."""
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
        """A sampler of the exact distribution of the field given data.

        A `ConditionalSampler` adds them to its earlier data, and keeps its `unknown_mean` unless that is
        given. Errors then count rows from the first of the earlier data.

        Parameters
        ----------
        points : (k, d) array, or Points
            Where the data are, in the grid's coordinates: on grid points, between them, or outside the grid.
            On a sphere they are longitudes and latitudes.
        values : (k,) array, or (k, p) for `p` variables
            What was observed there; NaN where one of several variables was not. In JAX and PyTorch they may
            be traced. Other values at the same points, in the next call, need no new factorisation.
        error_variance : float or array
            The variance of each datum's measurement error, which broadcasts to `values`. Unlike a `Nugget`,
            it is no part of the field.
        snap : bool
            Move each point to the nearest grid point, whose nugget it then shares. That conditions on other
            data than yours; `snap_distance` gives the largest move. Points outside the domain are refused.
        unknown_mean : bool, optional
            Add an unknown constant to the mean of each variable (ordinary kriging). That is the default for
            `FractionalBrownian` and for an intrinsic embedding, which have no mean of their own.
        drift : pair of arrays, optional
            Functions that are added to the mean with unknown coefficients (universal kriging): their values
            on the grid and at the points, with shapes `(*grid.shape, q)` and `(k, q)`. Each variable has
            its own coefficients. Further data need only the second array.
        mean : float or array, optional
            The prior's mean at the points, which broadcasts to `values`. It is needed where the sampler's
            mean is an array that does not cover them: beyond a `Grid`, or between `Points` or on a `Globe`.
        extrapolate : bool
            Accept points that all lie outside the grid and beyond the model's range from it.
        progress : bool
            Show progress bars during set-up, for `variance` and `predict`, and for iterative solves.

        Returns
        -------
        ConditionalSampler
            On the same back end.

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
        """A sampler of the exact distribution given an image with gaps, or given means over blocks.

        A `ConditionalSampler` adds the image to its earlier data, and keeps its `unknown_mean` and `drift`.

        Parameters
        ----------
        raster : array
            With the shape of a field, and NaN or a mask where nothing is known. An xarray goes by its
            labels. In JAX and PyTorch it may be traced; if it has gaps under `jit`, condition outside and
            call `with_values` inside.
        block : int or sequence of int, optional
            Each value is the mean of a block of so many grid points an axis. The raster's shape is then the
            grid's over the block's.
        error_variance : float or array
            The variance of each value's measurement error. It broadcasts to the raster.
        unknown_mean, progress
            As for `condition`.
        drift : array of shape `(*grid.shape, q)`, optional
            Functions that are added to the mean with unknown coefficients.

        Returns
        -------
        ConditionalSampler
            On the same back end.

        Examples
        --------
        >>> import gpufields as gf
        >>> prior = gf.Sampler(gf.Exponential(length=5), gf.Grid((16, 8)))
        >>> field = prior.condition_on_raster([[1.0], [-2.0]], block=8).sample(seed=0)
        >>> print(field[:8].mean().round(6), field[8:].mean().round(6))
        1.0 -2.0
        """
        data = self._data_so_far(unknown_mean)
        return ConditionalSampler(data.with_raster(raster, block, error_variance, drift), progress)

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
        """A sampler of the exact distribution given weighted sums of the field, such as integrals along rays.

        A `ConditionalSampler` adds them to its earlier data, and keeps its `unknown_mean` and `drift`.

        Parameters
        ----------
        matrix : (k, field size) array, sparse array or scipy.sparse.linalg.LinearOperator
            The weights `H`, which act on the field flattened in C order. A `LinearOperator` needs `rmatvec`.
        values : (k,) array
            The observations `y`. In JAX and PyTorch they may be traced.
        error_variance : float or (k,) array
            The variance of each observation's independent error: the diagonal of `R`.
        unknown_mean, drift, progress
            As for `condition_on_raster`.

        Returns
        -------
        ConditionalSampler
            On the same back end.

        Notes
        -----
        For a prior with mean `m` and covariance matrix `C`, let `G = C Hᵀ (H C Hᵀ + R)⁻¹`. The posterior has
        the mean `m + G (y - H m)` and the covariance matrix `C - G H C`. Set-up takes one product with `C`
        per observation. Beyond 10,000 observations, each field takes conjugate gradients instead.

        Examples
        --------
        >>> import numpy as np
        >>> import gpufields as gf
        >>> prior = gf.Sampler(gf.Exponential(length=5), gf.Grid((3, 20)))
        >>> row_sums = np.kron(np.eye(3), np.ones(20))
        >>> prior.condition_on_linear(row_sums, [4.0, 1.0, -2.0]).sample(seed=0).sum(axis=1).round(6)
        array([ 4.,  1., -2.])
        """
        data = self._data_so_far(unknown_mean)
        return ConditionalSampler(data.with_linear(matrix, values, error_variance, drift), progress)

    @compiling.not_compiled
    def density(self, error_variance: ArrayLike = 0.0) -> Density:
        """The probability density of the fields, with the inverse of their covariance matrix.

        All the set-up happens here.

        Parameters
        ----------
        error_variance : float or array
            The variance of independent noise that is added to each value. It broadcasts to a field.

        Returns
        -------
        Density

        Raises
        ------
        ValueError
            If the matrix is numerically singular. The message names an `error_variance` that works.

        Notes
        -----
        Three things never vary: a fractional Brownian field's first value, a posterior's values at exact
        data, and the average of a `Spectral` field without a zero mode. Such fields have a singular
        covariance matrix, and so need an `error_variance`.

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


class ConditionalSampler(KrigedMaps[AnyDomain], BaseSampler[AnyDomain]):
    """Draws fields that honour data, as a `Sampler` draws. The `condition` methods make it.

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
        """The farthest that `snap=True` moved a point, in coordinates."""
        self._require_original()
        return self._data.snap_distance

    @compiling.not_compiled
    def with_values(self, values: ArrayLike) -> ConditionalSampler[AnyDomain]:
        """The sampler for other values at the same places. Nothing is factorised again.

        Parameters
        ----------
        values : array, or list of arrays
            In the shape in which they were given. NaN must be where it was.
            After several kinds of data, a list with an array for each call, in which consecutive calls of
            `condition` count as one. In JAX and PyTorch they may be traced. Any of the arrays may have a
            leading axis, which makes a batch.

        Returns
        -------
        ConditionalSampler
            For a batch, `sample(seed)` gives a field for each row, and field `i` is what
            `with_values(values[i]).sample(seed, start=i)` gives. `mean` has a map for each row, and the noise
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
        return FieldCovariance(kriging.problem, kriging.backend, self._held_map, False, uncertain(kriging))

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
        """The arguments of `posterior_from`."""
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
    """Condition `sampler` on the data of `DataLayout.stored`, with an array of values per batch."""
    none = Data.empty(sampler, layout["unknown_mean"])
    data = replace(none, layout=DataLayout.restored(layout, none.layout.locator), snap_distance=snap_distance)
    return ConditionalSampler(data.with_values(values if len(values) > 1 else values[0]), progress=False)
