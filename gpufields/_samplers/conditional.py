"""The sampler of a conditional law."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import ClassVar, NamedTuple, Never, Self, cast

import numpy as np

from .._backends.maps import FieldMap
from .._data.conditioning.accuracy import posterior_map
from .._data.conditioning.estimate import estimate
from .._data.conditioning.kriged import Conditioned
from .._data.conditioning.kriging import Kriging
from .._data.conditioning.prediction import predict, uncertain, variance_on_grid
from .._data.density import FieldCovariance
from .._data.observations.drift import read_further_drift
from .._data.observations.layout import DataLayout
from .._data.observations.mean import mean_offsets
from .._data.solvers.conjugate_gradients import ConjugateGradients
from .._domains.points import Points
from .._embedding.problem import Problem
from .._models.base import Model, Variables, variables_of
from .._operators.noise.seeds import key_of
from .._operators.noise.stream import Source, Stream
from .._support.arguments import checks
from .._support.arguments.types import (
    ArrayLike,
    BackendLike,
    Device,
    DType,
    Integer,
    IntegerPerAxis,
    Seed,
    Sharding,
)
from .._support.arrays import Array, LibraryArray, Shape, is_abstract, is_traced, itemsize, to_numpy
from .._support.arrays.parameters import is_live
from .._support.arrays.tree import arrays
from .._support.machine import threads
from .._support.machine.progress import ticking
from . import compiling
from .data import Data
from .density import Density
from .drawing import Drawer
from .holding import AnyDomain
from .placed import Arguments, Provenance, provenance

#: Stream `n` of a seed is the seed XOR `n` times this, which is 2**64 over the golden ratio.
_STREAM_STRIDE = 0x9E3779B97F4A7C15


class Prediction(NamedTuple):
    """The kriging `mean` and `variance` at some points, as `ConditionalSampler.predict` returns them.

    Examples
    --------
    >>> import gpufields as gf
    >>> posterior = gf.Sampler(gf.Spherical(length=10), gf.Grid(30)).condition([4], [2.0])
    >>> posterior.predict([9]).mean.round(4)
    array([0.625])
    """

    mean: Array
    variance: Array


class Estimate(NamedTuple):
    """A `variance` map and its `standard_error`, as `ConditionalSampler.estimate_variance` returns them."""

    variance: Array
    standard_error: Array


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
        return variables_of(self.model) or tuple(range(sum(self._held_map.variables)))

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
        Without an error variance, three things never vary: a fractional Brownian field's first value, a
        posterior's values at exact data, and the average of a `Spectral` field without a zero mode. The
        density is that of the rest of the field, and `solve` applies the pseudo-inverse.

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
        return FieldCovariance(self._problem, self._resources.backend, self._map, is_stationary)

    def _data_so_far(self, unknown_mean: object) -> Data:
        return Data.empty(self, unknown_mean)


class ConditionalSampler(BaseSampler[AnyDomain]):
    """Draws fields that honour data, as a `Sampler` draws. The `condition` methods make it.

    Examples
    --------
    >>> import gpufields as gf
    >>> prior = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
    >>> posterior = prior.condition([(10, 4)], [2.0], error_variance=1.0)
    >>> print(posterior.mean[10, 4].round(6), posterior.variance[10, 4].round(6))
    1.0 0.5
    """

    _held_map: Conditioned
    _progress = False
    _remedies: ClassVar[dict[str, str]] = {
        "sample_dependent": "only a plain Sampler's torus holds several fields; use sample(seed, count)",
        "window": "slice its fields",
    }

    def __init__(self, data: Data, progress: bool, kriging: Kriging | None = None) -> None:
        progress = checks.flag(progress, "progress")
        data.check()  # before any costly work
        kriging = kriging or data.kriging(progress)
        prior = data.prior
        self._model, self._grid, self._resources = prior.model, prior.grid, prior._resources
        self._kriging, self._progress = kriging, progress
        self._data = replace(data, layout=kriging.layout)
        with self._ops.scope(), threads.limited(self._resources.workers), self._ticking():
            held = posterior_map(kriging, data.field_map.mean, data.values)
            self._ops.settle()
        if live := list(filter(is_live, data.values)):
            held = held.with_values(
                [x if is_live(x) else y for x, y in zip(data.values, held.observed.values)]
            )
        self._has_mean = prior._has_mean
        self._hold_map(held, live, copied=[prior._mean.given])
        self._report = replace(
            kriging.report,
            details=kriging.details,
            snap_distance=data.snap_distance,
            memory=sum(math.prod(np.shape(x)) for x in arrays(self._held_map))
            * itemsize(self._held_map.dtype),
            work_memory=self._held_map.work_bytes(
                self._resources.backend, Stream.of(0, 1, self._held_map.dtype)
            ),
        )

    @property
    def snap_distance(self) -> float:
        """The farthest that `snap=True` moved a point, in coordinates."""
        return self.report.snap_distance

    @property
    def mean(self) -> LibraryArray:
        """The conditional mean on the grid, which is the kriging prediction.

        First use costs about one draw. Each use gives a new copy.
        """

        def compute() -> LibraryArray:
            noiseless = replace(cast(Conditioned, self._map), is_noiseless=True)
            return self._draw(noiseless, Stream.of(0, 1, noiseless.dtype), self.shape)

        return self._kept("mean", compute)

    @property
    def variance(self) -> LibraryArray:
        """The conditional variance on the grid, which is the kriging variance.

        It is exact, and is computed on first use. Each use gives a new copy. Where there are too many data
        for that, it raises `ValueError`: use `estimate_variance`.
        """
        self._require_original()
        return self._kept(
            "variance",
            lambda: self._on_device(variance_on_grid(self._kriging, self._progress).reshape(self.shape)),
        )

    @compiling.not_compiled
    def estimate_variance(self, seed: Seed = None, count: int = 32) -> Estimate:
        """The conditional variance on the grid, estimated from draws. It serves any number of data.

        Parameters
        ----------
        seed
            As for `sample`.
        count : int
            How many fields to draw, at least 2. The standard error is at most `sqrt(2 / count)` of the
            variance, and with many data far less.

        Returns
        -------
        variance, standard_error : arrays with the shape of a field
            On the sampler's device. Both are 0 where an exact datum lies.

        Examples
        --------
        >>> import gpufields as gf
        >>> posterior = gf.Sampler(gf.Exponential(length=5), gf.Grid(30)).condition([10], [2.0])
        >>> variance, standard_error = posterior.estimate_variance(seed=0, count=200)
        >>> bool((abs(variance - posterior.variance) <= 4 * standard_error + 1e-12).all())
        True
        """
        self._require_original()
        if (count := checks.integer(count, "count")) < 2:
            raise ValueError(f"count must be at least 2, got {count}")
        if is_abstract(seed):
            raise TypeError("seed cannot be traced here: estimate the variance outside the transform")
        with self._resources.setting_up():
            kriging, key, size = self._kriging, key_of(self._ops, seed), self._batch_size(None)
        linear = FieldMap(
            kriging.blank.dtype, replace(kriging.blank.operator, passes=self._held_map.operator.passes)
        )

        def draws() -> Iterator[tuple[Stream, Array]]:
            for start in range(0, count, size):
                stream = self._stream(key, start, min(size, count - start))
                yield stream, self._draw(linear, stream, (stream.count, *self.shape))

        with self._resources.setting_up():
            maps = estimate(kriging, draws(), count, self._progress)
            return Estimate(*(self._on_device(x.reshape(self.shape)) for x in maps))

    def predict(
        self, points: ArrayLike | Points, *, drift: ArrayLike | None = None, mean: ArrayLike | None = None
    ) -> Prediction:
        """The conditional mean and variance at any points: the kriging prediction and its variance.

        Parameters
        ----------
        points : (n, d) array, or Points
            In the grid's coordinates, on the grid or off it.
        drift : (n, q) array, optional
            The drift at those points. It is needed if the sampler was conditioned with one.
        mean : float or array, optional
            The prior's mean at those points. It is needed where its array does not cover them.

        Returns
        -------
        mean, variance : arrays of shape (n,), or (n, p) for `p` variables
            On the sampler's device. They are the field's, with its nugget and without measurement error.

        Examples
        --------
        >>> import gpufields as gf
        >>> prior = gf.Sampler(gf.Spherical(length=10), gf.Grid((30, 20)))
        >>> mean, variance = prior.condition([(4.5, 7.2)], [2.0]).predict([(4.5, 7.2), (9.5, 7.2), (-40, 0)])
        >>> mean.round(4), variance.round(4)
        (array([2.   , 0.625, 0.   ]), array([0.    , 0.9023, 1.    ]))
        """
        self._require_original()
        cells, field_map = self._data.layout.locator.read(points), cast(Conditioned, self._map)
        at_points = read_further_drift(drift, self._grid, self._data.layout.drift_on_grid, len(cells))
        offsets = mean_offsets(self._data.layout.locator, self.variables, field_map.mean, cells, mean)
        with self._ops.scope(), threads.limited(self._resources.workers):
            results = predict(
                self._kriging, field_map, self._data.values, cells, at_points, offsets, self._progress
            )
            return Prediction(*map(self._on_device, results))

    @compiling.not_compiled
    def with_values(self, values: ArrayLike) -> ConditionalSampler[AnyDomain]:
        """The sampler for other values at the same places. Nothing is factorised again.

        Parameters
        ----------
        values : array, or list of arrays
            In the shape in which they were given. NaN must be where it was.
            After several kinds of data, a list with an array for each call, in which consecutive calls of
            `condition` count as one. In JAX and PyTorch they may be traced.

        Returns
        -------
        ConditionalSampler

        Examples
        --------
        >>> import gpufields as gf
        >>> posterior = gf.Sampler(gf.Exponential(length=5), gf.Grid(30)).condition([3.5, 20], [1.0, 2.0])
        >>> print(posterior.with_values([0.0, -4.0]).mean[20].round(6))
        -4.0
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
        kriging = self._kriging
        return FieldCovariance(kriging.problem, kriging.backend, self._held_map, False, uncertain(kriging))

    def _data_so_far(self, unknown_mean: object) -> Data:
        self._require_original()
        return self._data.with_unknown_mean(unknown_mean)

    def _stream(self, seed: Seed, start: Integer, count: int | None) -> Stream:
        """With the prior's noise, a posterior given part of the prior's field would return all of it."""
        stream = super()._stream(seed, start, count)
        mask = Stream.of(self._held_map.noise_stream * _STREAM_STRIDE % 2**64, 1, stream.dtype).state
        return replace(stream, state=stream.state ^ mask)

    def _draw(
        self,
        field_map: FieldMap,
        source: Source,
        shape: Shape,
        sharding: Sharding | None = None,
        out: Array | None = None,
    ) -> Array:
        with self._ticking():
            result = super()._draw(field_map, source, shape, sharding, out)
        solver, ops = self._held_map.operator.solver, self._ops
        is_checked = ops.traces and isinstance(solver, ConjugateGradients) and not is_abstract(result)
        if solver and is_checked and (isinstance(source, Stream) or ops.xp.all(ops.xp.isfinite(source.xi))):
            solver.check(ops, result)
        return result

    def _ticking(self) -> contextlib.AbstractContextManager[object]:
        return ticking("solver", self._progress and not self._ops.traces)

    def _on_device(self, x: Array) -> Array:
        return self._ops.asarray(x, self._held_map.dtype)

    @functools.cached_property
    def _maps(self) -> dict[str, Array]:
        return {}

    def _kept(self, name: str, compute: Callable[[], Array]) -> Array:
        """A copy of the map, which is computed once. The caller may then change or donate it."""
        if self._is_live or any(map(is_traced, arrays(self._map))):  # neither may be kept
            return compute()
        with self._resources.setting_up():
            if name not in self._maps:
                self._maps[name] = compute()
                self._ops.settle()
            copy: Array = self._ops.xp.asarray(self._maps[name], copy=True)
        return copy

    def _with_live_values(self, field_map: FieldMap) -> FieldMap:
        assert isinstance(field_map, Conditioned)
        return field_map.with_values([self._on_device(x) for x in field_map.observed.values])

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
