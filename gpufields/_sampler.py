"""The sampler: a model and a grid, planned once and then drawn from."""

from __future__ import annotations

import importlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import _backends, _checks, _threads
from ._arrays import Array, as_real_array, device_scope, fingerprint, is_traced, to_numpy
from ._backends.base import Backend, itemsize
from ._cache import CACHE
from ._components.factors import Factors
from ._conditioning import ConditionalSampler
from ._dependent import Windows
from ._drawing import Drawing
from ._embedding.options import Options
from ._embedding.planner import make_plan
from ._embedding.problem import Plan, Problem
from ._embedding.traced import traced_plan
from ._errors import DonatedError
from ._grid import Grid, checked_grid
from ._models.base import Model, checked_model
from ._noise import Stream


class Sampler(Drawing):
    """Draws Gaussian random fields of a model on a grid.

    Parameters
    ----------
    model, grid
        What to draw, and where.
    method : {"auto", "standard", "cutoff", "intrinsic", "split", "cholesky", "approximate"}
        `"auto"` takes the cheapest exact method, or raises `EmbeddingError`.
    backend : {"numpy", "cupy", "jax", "auto"} or array-API namespace
        `"auto"` is CuPy on a working GPU, else JAX with an accelerator, else NumPy.
    device : optional
        A device of the back end, or its index. By default, the current one.
    dtype : {"float32", "float64"}, optional
        By default, the back end's own default float. Set-up is float64 either way.
    mean : float or array
        A constant, or a trend that broadcasts to the grid's shape.
    tol : float
        The largest covariance error that counts as exact, relative to the variance.
    torus, max_torus : int or sequence of int, optional
        Pin the embedding's shape, or bound the search for it.
    padding : {"values", "zeros"}
        What the standard and approximate embeddings hold beyond the grid's lags.
    rescale : {"variance", "least_error", "none"}, optional
        For `"approximate"`; by default the variance is kept.
    stationary : bool
        If False, `"auto"` may reproduce only the variogram of a stationary model.
    radius : float, optional
        Pins `r` of `"intrinsic"`, in grid diagonals.
    max_memory : int or str, optional
        Bytes of work space for set-up and draws, beside the result, such as `"2G"`. It never changes the
        fields.
    workers : int, optional
        The most threads for work on the host, BLAS included. By default, one for each core that the
        process may use, and no more than `OMP_NUM_THREADS`.
    sharding : jax.sharding.NamedSharding, optional
        How to spread batches over JAX devices.

    Examples
    --------
    >>> import gpufields as gf
    >>> sampler = gf.Sampler(gf.Matern(nu=1.5, length=20), gf.Grid((64, 48)))
    >>> sampler.sample(seed=0, count=3).shape, sampler.report.exact
    ((3, 64, 48), True)
    """

    _held_law: Factors

    def __init__(
        self,
        model: Model,
        grid: Grid,
        *,
        method: str = "auto",
        backend: Any = "numpy",
        device: Any = None,
        dtype: Any = None,
        mean: Any = 0.0,
        tol: float = 1e-10,
        torus: int | Sequence[int] | None = None,
        max_torus: int | Sequence[int] | None = None,
        padding: str = "values",
        rescale: str | None = None,
        stationary: bool = True,
        radius: float | None = None,
        max_memory: float | str | None = None,
        workers: int | None = None,
        sharding: Any = None,
    ) -> None:
        checked_model(model)._check_ndim(checked_grid(grid).ndim)
        given: list[Any] = [method, tol, torus, max_torus, padding, rescale, stationary, radius]
        options = Options(*given).checked(grid)
        workers = None if workers is None else _checks.size(workers, "workers")
        max_memory = None if max_memory is None else _checks.byte_count(max_memory, "max_memory", at_least=1)
        adapter = _backends.resolve(backend, device, workers)
        if sharding is not None:
            adapter.shards(sharding)
        dtype = _checked_dtype(dtype, adapter)
        problem = Problem(model, grid, options, adapter, dtype, max_memory)
        with adapter.scope(), _threads.limited(workers):
            problem.reserve(adapter, grid.size * itemsize(dtype), f"a field of shape {grid.shape}")
            adapter.check_field(grid.size)
            mean = _checked_mean(mean, problem)
            self._constant_mean = mean if isinstance(mean, float) else None
            plan = traced_plan(problem) if model._traced() else _cached_plan(problem)
            law = replace(plan.factors, mean=mean if np.ndim(mean) else adapter.scalar(mean, dtype))
            one = Stream(np.zeros(4, np.uint32), 1)
            adapter.chunk(law, one, max_memory)
        self._held_law, self._grid, self._backend = law, grid, adapter
        self._max_memory, self._sharding = max_memory, sharding
        self._model, self._options, self._workers = model, options, workers
        self._report = replace(
            plan.report,
            points=grid.size,
            work_memory=law.work_bytes(adapter, one),
            backend=adapter.name,
            dtype=dtype,
        )

    def condition(
        self,
        points: Any,
        values: Any,
        *,
        error_variance: Any = 0.0,
        snap: bool = False,
        unknown_mean: bool | None = None,
    ) -> ConditionalSampler:
        """A sampler of the exact law of the field given data.

        Parameters
        ----------
        points : (k, d) array
            Where the data are, in the grid's coordinates.
        values : (k,) array
            What was observed there.
        error_variance : float or (k,) array
            The variance of each datum's measurement error. Unlike a `Nugget`, it is no part of the field.
        snap : bool
            Move points that lie between grid points to the nearest; `snap_distance` gives the largest move.
        unknown_mean : bool, optional
            Add an unknown constant to the mean (ordinary kriging). By default, only where the plan leaves
            the field's level arbitrary: an intrinsic embedding of a stationary model.
        """
        return ConditionalSampler(self, points, values, error_variance, snap, unknown_mean)

    def sample_dependent(self, seed: Any = None, count: int | None = None, *, start: Any = 0) -> Array:
        """All the fields that fit side by side on one torus, with shape `(..., windows, *grid.shape)`.

        Each has the sampler's law, but they are **not independent** of each other: these are the cluster
        samples of Gneiting et al. Window 0 is the field that `sample` gives.
        """
        backend, law = self._backend, Windows.of(self._law)
        stream = self._stream(seed, start, count)
        leading = (law.shape[0],) if count is None else (stream.count, law.shape[0])
        with backend.scope():
            if not stream.count:
                return backend.empty((*leading, *self._grid.shape), law.dtype)
            return self._shaped(backend.draw(law, stream, self._max_memory), leading)

    def _remade_law(self) -> Factors:
        backend, dtype, mean = self._backend, self._held_law.dtype, self._held_law.mean
        if self._held_law.traced or (self._constant_mean is None and backend.was_donated(mean)):
            raise DonatedError("it has no other copy of its mean or parameters")
        with _threads.limited(self._workers):
            plan = _cached_plan(
                Problem(self.model, self.grid, self._options, backend, dtype, self._max_memory)
            )
        if self._constant_mean is not None:
            mean = backend.scalar(self._constant_mean, dtype)
        return replace(plan.factors, mean=mean)

    def _provenance(self) -> dict[str, Any]:
        report, options = self.report, self._options
        attributes = {
            "model": repr(self.model),
            "method": report.method,
            "exact": int(report.exact),
            "stationary": int(report.stationary),
            "covariance_error": float(report.covariance_error),
            "tol": options.tol,
            "torus": report.torus and list(report.torus),
            "radius": report.radius,
            "padding": "zeros" if options.padding == "zeros" else None,
            "rescale": (options.rescale or "variance") if report.method == "approximate" else None,
            "mean": self._constant_mean,
        }
        if self._constant_mean is None:
            attributes["mean"] = f"an array, not recorded here ({fingerprint(self._law.mean)})"
        return {name: value for name, value in attributes.items() if value is not None}

    def __reduce__(self) -> tuple[Any, ...]:
        # The recipe is small and outlasts any change of the factors' layout. The cache makes it one build.
        mean = to_numpy(self._law.mean)
        arguments = {
            "model": self.model,
            "grid": self._grid,
            "dtype": self._law.dtype,
            "mean": np.reshape(mean, self._grid.shape if np.ndim(mean) else ()),
            "max_memory": self._max_memory,
            "workers": self._workers,
        }
        return _restore, (arguments | vars(self._options) | self._backend.recipe(),)

    def __repr__(self) -> str:
        model = vars(self).get("_model", "...")
        return f"Sampler({model}, {self._grid}, backend={self.backend!r}, dtype={self.dtype.name!r})"


def _restore(arguments: dict[str, Any]) -> Sampler:
    """Stored pickles name this function."""
    if arguments["backend"] not in _backends.NAMES:
        arguments = arguments | {"backend": importlib.import_module(arguments["backend"])}
    return Sampler(**arguments)


def sample(
    model: Model, grid: Grid, seed: Any = None, count: int | None = None, *, start: Any = 0, **options: Any
) -> Array:
    """`Sampler(model, grid, **options).sample(seed, count, start=start)`; the cache makes repeats cheap."""
    return Sampler(model, grid, **options).sample(seed, count, start=start)


def _cached_plan(problem: Problem) -> Plan:
    with problem.backend.eager():
        plan: Plan = CACHE.get(
            problem.key,
            build=lambda: make_plan(problem),
            size=lambda plan: plan.report.memory,
            is_spoilt=lambda plan: problem.backend.was_donated(plan.factors),
        )
    return plan


def _checked_dtype(dtype: Any, backend: Backend) -> str:
    names = ("float32", "float64")
    if dtype is None:
        return backend.default_dtype()
    try:
        name = np.dtype(dtype).name
    except (TypeError, ValueError):
        name = next(
            (name for name in names if not isinstance(dtype, str) and dtype == backend.dtype(name)), ""
        )
    if name not in names:
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
    backend.check_dtype(name)
    return name


def _checked_mean(mean: Any, problem: Problem) -> Any:
    backend, grid = problem.backend, problem.grid
    xp, values = as_real_array(mean, "mean")
    if is_traced(values):
        if not backend.traces:
            raise TypeError("a traced mean needs backend='jax'")
    elif np.ma.is_masked(values) or not math.prod(values.shape):
        raise ValueError("mean must have a value at every grid point")
    else:
        with backend.eager(), device_scope(values):
            largest = float(xp.max(xp.abs(values)))
        if not largest <= float(np.finfo(problem.dtype).max):
            raise ValueError(f"mean must be finite in {problem.dtype}, but it reaches {largest}")
    if not values.shape:
        return values if is_traced(values) else float(values)
    _checks.broadcasts(values.shape, grid.shape, "mean")
    # The sum is a full-size copy, so later changes to the caller's array do not reach the sampler.
    trend = backend.asarray(values, problem.dtype) + backend.zeros(grid.shape, problem.dtype)
    trend = backend.xp.reshape(trend, problem.shape)
    backend.settle()
    return trend
