"""The base class through which a `ConditionalSampler` draws, and caches its kriging mean and variance.

The *field map* turns noise into an unconditional field, and adds the kriging prediction of the residuals,
which are the data minus that field's values at the data. The values may be a batch of data sets, one per
row, and each row then gives one field. Undocumented private methods override hooks of `Drawer`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, Never, cast

import numpy as np

from .._backends.maps import FieldMap
from .._data.conditioning.accuracy import posterior_map
from .._data.conditioning.estimate import estimate
from .._data.conditioning.kriged import Conditioned
from .._data.conditioning.kriging import Kriging
from .._data.conditioning.prediction import is_mean_direct, kriged_field, predict, variance_on_grid
from .._data.observations.drift import read_drift
from .._data.observations.mean import mean_offsets
from .._data.solvers.conjugate_gradients import check_converged
from .._domains.points import Points
from .._embedding.report import Report
from .._operators.noise.seeds import key_of
from .._operators.noise.stream import Source, Stream
from .._operators.operator import Operator
from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, Integer, Seed, Sharding
from .._support.arrays import Array, LibraryArray, Shape, flat, is_abstract, is_traced, itemsize, to_numpy
from .._support.arrays.parameters import is_live
from .._support.arrays.tree import arrays
from .._support.machine import threads
from .._support.machine.progress import ticking
from . import compiling
from .data import Data
from .drawing import Drawer
from .holding import AnyDomain

#: A posterior draws from its seed XOR `noise_stream * _STREAM_STRIDE`. This is 2**64 over the golden ratio.
_STREAM_STRIDE = 0x9E3779B97F4A7C15
#: The name of a hidden `Drawer` parameter that gives each field's row in a batch of values.
_ROWS = "rows of values"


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


class Posterior(Drawer[AnyDomain, Never]):
    """A `Drawer` of conditional fields. If `Kriging.is_deferred`, the field map is built on first use."""

    _progress = _counts_steps = _is_plain = False
    #: The attributes that JAX treats as fixed structure, and copies when it rebuilds the sampler.
    _static = (*Drawer._static, "_batch_shape")  # noqa: SLF001

    def __init__(self, data: Data, progress: bool, kriging: Kriging | None = None) -> None:
        self._progress = checks.flag(progress, "progress")
        data.check()  # before any costly work
        self._kriging = kriging or data.kriging(self._progress)
        self._data, prior = replace(data, layout=self._kriging.layout), data.prior
        self._model, self._grid, self._shape, self._dtype = prior.model, prior.grid, prior.shape, prior.dtype
        self._resources, self._has_mean, given_mean = data.prior_settings
        self._counts_steps = self._progress and not self._ops.traces  # a compiled loop cannot show them
        self._maps: dict[str, Array] = {}
        self._batch_shape, self._report = data.batch_shape, prior.report
        #: True if neither the values nor the mean is traced or a PyTorch parameter. The kriging mean may then
        #: be computed in NumPy.
        self._is_plain = not any(is_traced(x) or is_live(x) for x in (*data.values, given_mean))
        with self._resources.setting_up():
            self._kriging.check_anchor(data.field_map.mean, data.values)
        if self._kriging.is_deferred and self._is_plain:
            self._handle = self._resources.backend.handle_for(self, data.field_map.dtype, ())
            return
        held = self._held_map
        values = tuple(x if is_live(x) else on_device for x, on_device in zip(data.values, held.values))
        self._hold_map(replace(held, values=values), list(filter(is_live, values)), copied=[given_mean])

    @functools.cached_property
    def _held_map(self) -> Conditioned:  # type: ignore[override]
        """The stored field map. `_map` is this map with the current values of any PyTorch parameters."""
        with self._resources.setting_up():
            _ = self._kriging.blank  # the posterior without its values, which is built on first use
        counter = ticking("solver", self._counts_steps)
        with self._ops.scope(), threads.limited(self._resources.workers), counter:
            held = posterior_map(self._kriging, self._data.field_map.mean, self._data.values)
            self._ops.settle()
        return held

    @functools.cached_property
    def report(self) -> Report:
        """A summary of the plan: its method, torus, covariance error bound and memory use."""
        self._require_original()
        held = self._held_map
        return replace(
            self._kriging.report,
            details=self._kriging.details,
            snap_distance=self._data.snap_distance,
            memory=sum(math.prod(np.shape(x)) for x in arrays(held)) * itemsize(held.dtype),
            work_memory=held.work_bytes(self._resources.backend, Stream.of(0, 1, held.dtype)),
        )

    # The kriging mean and variance

    @property
    def mean(self) -> LibraryArray:
        """The conditional mean on the grid, which is the kriging prediction.

        A batch of values gives one map per row. The mean is computed on first use, and each access returns a
        new copy.
        """
        shape = (*self._batch_shape, *self.shape)

        def compute() -> LibraryArray:
            if self._is_plain and is_mean_direct(self._kriging):
                residual = self._kriging.residual(mean := self._prior_mean, self._data.values)
                return (kriged_field(self._kriging, residual) + mean.ravel()).reshape(shape)
            noiseless = replace(cast(Conditioned, self._map), is_noiseless=True)
            return self._draw(noiseless, Stream.of(0, math.prod(self._batch_shape), noiseless.dtype), shape)

        # A mean that is traced or depends on PyTorch parameters cannot be cached.
        return self._cached("mean", compute) if self._is_plain else compute()

    @property
    def variance(self) -> LibraryArray:
        """The exact conditional variance on the grid, which is the kriging variance.

        The variance is computed on first use, and each access returns a new copy. If there are too many data,
        this raises `ValueError`; use `estimate_variance` then.
        """
        self._require_original()
        return self._cached(
            "variance", lambda: variance_on_grid(self._kriging, self._progress).reshape(self.shape)
        )

    @compiling.not_compiled
    def estimate_variance(self, seed: Seed = None, count: int = 32) -> Estimate:
        """Estimate the conditional variance on the grid from random draws, for any number of data.

        Parameters
        ----------
        seed
            The source of randomness; see `sample`.
        count : int
            The number of fields to draw, at least 2. The relative standard error is at most
            `sqrt(2 / count)`, and far smaller where data are dense.

        Returns
        -------
        variance, standard_error : arrays with the shape of a field
            The estimate and its standard error, on the sampler's device. Both are 0 at exact data.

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
        kriged = self._held_map.operator

        def draws(operator: Operator) -> Iterator[Array]:
            key, size = key_of(self._ops, seed), self._batch_size(None)
            for start in range(0, count, size):
                yield flat(self._kriging.draw(operator, self._stream(key, start, min(size, count - start))))

        with self._resources.setting_up():
            maps = estimate(self._kriging, kriged, draws, count, self._progress)
            return Estimate(*(self._on_device(x.reshape(self.shape)) for x in maps))

    def predict(
        self, points: ArrayLike | Points, *, drift: ArrayLike | None = None, mean: ArrayLike | None = None
    ) -> Prediction:
        """Compute the kriging prediction and its variance at any points.

        Parameters
        ----------
        points : (n, d) array, or Points
            The locations, in the grid's coordinates. They need not be grid points.
        drift : (n, q) array, optional
            The drift functions at the points. They are required if the sampler was conditioned with a drift.
        mean : float or array, optional
            The prior mean at the points. It is required if the prior's mean is an array that does not cover
            them.

        Returns
        -------
        mean, variance : arrays of shape (n,), or (n, p) for `p` variables
            The conditional mean and variance of the field, on the sampler's device. The variance includes any
            nugget, but no measurement error. A batch of values adds a leading axis to `mean` only.

        Examples
        --------
        >>> import gpufields as gf
        >>> prior = gf.Sampler(gf.Spherical(length=10), gf.Grid((30, 20)))
        >>> mean, variance = prior.condition([(4.5, 7.2)], [2.0]).predict([(4.5, 7.2), (9.5, 7.2), (-40, 0)])
        >>> mean.round(4), variance.round(4)
        (array([2.   , 0.625, 0.   ]), array([0.    , 0.9023, 1.    ]))
        """
        self._require_original()
        layout, mean_on_field = self._data.layout, self._prior_mean
        cells, variables = layout.locator.read(points), self._data.prior.variables
        _, at_points = read_drift(drift, self._grid, len(cells), layout.drift_on_grid)
        offsets = mean_offsets(layout.locator, variables, mean_on_field, cells, mean)
        with self._ops.scope(), threads.limited(self._resources.workers):
            means, variance = predict(
                self._kriging, mean_on_field, self._data.values, cells, at_points, offsets, self._progress
            )
            means = self._ops.xp.reshape(self._on_device(means), (*self._batch_shape, *offsets.shape))
            return Prediction(means, self._on_device(variance.reshape(offsets.shape)))

    @property
    def _prior_mean(self) -> np.ndarray:
        """The prior's mean, as a float64 NumPy array."""
        return to_numpy((self._data.field_map if self._is_plain else self._map).mean).astype(float)

    def _cached(self, name: str, compute: Callable[[], Array]) -> Array:
        """Compute the map `name` once, and return a copy that the caller may modify or donate to `jit`."""
        with self._resources.setting_up():
            if name not in self._maps:
                self._maps[name] = self._on_device(compute())
                self._ops.settle()
            copy: Array = self._ops.xp.asarray(self._maps[name], copy=True)
        return copy

    # Batches of values

    def _checked_parameters(self, parameters: Mapping[str, object]) -> dict[str, Array]:
        super()._checked_parameters({name: x for name, x in parameters.items() if name != _ROWS})
        if not self._batch_shape:
            return {}
        return {_ROWS: np.asarray(parameters.get(_ROWS, np.arange(self._batch_shape[0])), int)}

    def _for_batch(self, given: Mapping[str, object], count: int | None) -> tuple[dict[str, Array], Shape]:
        if self._batch_shape and _ROWS not in given and count not in (None, *self._batch_shape):
            raise ValueError(
                f"count={count}, but the values have {self._batch_shape[0]} rows and each gives one field: "
                "leave count out, and draw again with another start or seed for more"
            )
        return super()._for_batch(given, count)

    def _map_for(self, parameters: dict[str, Array], leading: Shape) -> FieldMap:
        field_map, ops = cast(Conditioned, self._map), self._ops
        if not parameters:
            return field_map
        rows, (count,) = np.broadcast_to(np.asarray(parameters[_ROWS]), leading).ravel(), self._batch_shape
        if np.array_equal(rows, np.arange(count)):
            return field_map
        with ops.scope():
            return field_map.picked(lambda x: ops.xp.take(x, ops.indices(rows, count), axis=0))

    def _applied(
        self,
        rows: Array,
        name: str,
        given: Mapping[str, object],
        product: Callable[[Operator], Operator] | None = None,
    ) -> Array:
        """Apply the map to `rows`, which is the user's argument called `name`.

        A `product` is given for `adjoint` and `covary`. Those ignore the values, so any data set will do.
        """
        return super()._applied(rows, name, {**given, _ROWS: 0} if product else given, product)

    # Drawing

    def _stream(self, seed: Seed, start: Integer, count: int | None) -> Stream:
        """A stream of normals that is independent of the prior's stream for the same seed.

        Otherwise, conditioning on part of a prior field and drawing with its seed would return that field.
        """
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
        """Draw, and raise if conjugate gradients failed. A compiled loop can only mark that with NaN."""
        with ticking("solver", self._counts_steps):
            result = super()._draw(field_map, source, shape, sharding, out)
        noise = None if isinstance(source, Stream) else source.xi
        check_converged(self._ops, self._held_map.operator.solver, result, noise)
        return result

    def _on_device(self, x: Array) -> Array:
        return self._ops.asarray(x, self.dtype.name)

    def _with_live_values(self, field_map: FieldMap) -> FieldMap:
        """Reread the values that are PyTorch parameters, which an optimiser may have changed."""
        assert isinstance(field_map, Conditioned)
        values = tuple(self._ops.asarray(x, field_map.dtype) for x in field_map.values)
        return replace(field_map, values=values)
