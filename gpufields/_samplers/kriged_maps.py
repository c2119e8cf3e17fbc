"""The kriging mean and variance of a `ConditionalSampler`: on the grid, at points, or by Monte Carlo.

This file checks arguments and caches results. The computations are in `_data.conditioning`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .._backends.maps import FieldMap
from .._data.conditioning.estimate import estimate
from .._data.conditioning.kriged import Conditioned
from .._data.conditioning.prediction import is_mean_direct, kriged_field, predict, variance_on_grid
from .._data.observations.drift import read_further_drift
from .._data.observations.mean import mean_offsets
from .._domains.points import Points
from .._operators.noise.seeds import key_of
from .._operators.noise.stream import Stream
from .._operators.operator import Operator
from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, Seed
from .._support.arrays import Array, LibraryArray, is_abstract, is_traced, to_numpy
from .._support.arrays.tree import arrays
from .._support.machine import threads
from . import compiling
from .holding import AnyDomain
from .posterior import Posterior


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


class KrigedMaps(Posterior[AnyDomain]):
    """The prediction half of `ConditionalSampler`.

    The set-up for draws may be deferred, and only `estimate_variance` always triggers it.
    """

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
                means = kriged_field(self._kriging, residual) + mean.ravel()
                return self._on_device(means.reshape(shape))
            noiseless = replace(cast(Conditioned, self._map), is_noiseless=True)
            return self._draw(noiseless, Stream.of(0, math.prod(self._batch_shape), noiseless.dtype), shape)

        return self._cached("mean", compute)

    @property
    def variance(self) -> LibraryArray:
        """The exact conditional variance on the grid, which is the kriging variance.

        The variance is computed on first use, and each access returns a new copy. If there are too many data,
        this raises `ValueError`; use `estimate_variance` then.
        """
        self._require_original()
        return self._cached(
            "variance",
            lambda: self._on_device(variance_on_grid(self._kriging, self._progress).reshape(self.shape)),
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
        field_map = self._held_map

        def draws(operator: Operator) -> Iterator[Array]:
            key, size = key_of(self._ops, seed), self._batch_size(None)
            for start in range(0, count, size):
                stream = self._stream(key, start, min(size, count - start))
                yield self._draw(FieldMap(field_map.dtype, operator), stream, (stream.count, operator.points))

        with self._resources.setting_up():
            maps = estimate(self._kriging, field_map.operator, draws, count, self._progress)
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
        at_points = read_further_drift(drift, self._grid, layout.drift_on_grid, len(cells))
        offsets = mean_offsets(layout.locator, variables, mean_on_field, cells, mean)
        with self._ops.scope(), threads.limited(self._resources.workers):
            means, variance = predict(
                self._kriging, mean_on_field, self._data.values, cells, at_points, offsets, self._progress
            )
            means = self._ops.xp.reshape(self._on_device(means), (*self._batch_shape, *offsets.shape))
            return Prediction(means, self._on_device(variance.reshape(offsets.shape)))

    @property
    def _is_deferred(self) -> bool:
        """Whether the set-up for draws has yet to be done."""
        return "_held_map" not in vars(self)

    @property
    def _prior_mean(self) -> np.ndarray:
        """The prior's mean, as a float64 NumPy array."""
        return to_numpy((self._data.field_map if self._is_deferred else self._map).mean).astype(float)

    @functools.cached_property
    def _maps(self) -> dict[str, Array]:
        return {}

    def _cached(self, name: str, compute: Callable[[], Array]) -> Array:
        """Compute the map `name` once, and return a copy that the caller may modify or donate to `jit`."""
        if self._is_live or (not self._is_deferred and any(map(is_traced, arrays(self._map)))):
            return compute()  # a result that is traced or depends on PyTorch parameters cannot be cached
        with self._resources.setting_up():
            if name not in self._maps:
                self._maps[name] = compute()
                self._ops.settle()
            copy: Array = self._ops.xp.asarray(self._maps[name], copy=True)
        return copy
