"""The sampler: a model and a grid, planned once and then drawn from."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import ClassVar, TypedDict, Unpack

from .._data.conditioning.kriging import Kriging
from .._data.inference.fitted import FittedModel, model_and_mean
from .._domains.base import Domain, checked_domain
from .._embedding.options import Options
from .._embedding.problem import problem_for
from .._embedding.sizes import slow_period_hint
from .._models.base import ModelLike, traced_parameters, variables_of
from .._operators.cluster import Cluster
from .._planner.assembly import field_map_and_report
from .._support.arguments import checks
from .._support.arguments.types import (
    ArrayLike,
    BackendLike,
    Device,
    DType,
    Integer,
    IntegerPerAxis,
    Method,
    Padding,
    Rescaling,
    Seed,
    Sharding,
)
from .._support.arrays import LibraryArray, itemsize
from .._support.machine import threads
from . import compiling
from .conditional import BaseSampler
from .holding import AnyDomain
from .mean import Mean
from .placed import Arguments, Provenance, Resources


class Sampler(BaseSampler[AnyDomain]):
    """Draws Gaussian random fields of a model on a grid.

    Parameters
    ----------
    model : Model or Fit
        The covariance of the fields. A `Fit` also gives the default for `mean`.
    grid : Domain
        Where to draw them: a `Grid`, `Points` or a `Globe`. Only a `Grid` takes a `torus` and all methods.
    method : str
        `"auto"` takes the cheapest exact one of `"standard"`, `"cutoff"`, `"intrinsic"`, `"split"`,
        `"tilted"`, `"layered"`, `"kronecker"`, `"composite"` and `"cholesky"`. There is also `"approximate"`.
    backend : {"numpy", "cupy", "jax", "torch", "auto"} or array-API namespace
        `"auto"` is CuPy on a working GPU, else JAX with an accelerator, else NumPy.
    device : optional
        A device of the back end, or its index. By default, the current one.
    dtype : {"float32", "float64"}, optional
        By default, the back end's own default float. Set-up is float64 either way.
    mean : float or array, optional
        A constant, or a trend that broadcasts to a field's shape. `p` variables also take a constant each.
        By default it is 0, and conditioning refuses data that contradict that.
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

    Raises
    ------
    EmbeddingError
        If no exact plan is found.
    BackendUnavailableError
        If a back end that is asked for by name cannot run.
    MemoryError
        Before allocating, if set-up or one field cannot fit.

    Examples
    --------
    >>> import gpufields as gf
    >>> sampler = gf.Sampler(gf.Matern(nu=1.5, length=20), gf.Grid((64, 48)))
    >>> sampler.sample(seed=0, count=3).shape, sampler.report.exact
    ((3, 64, 48), True)
    """

    #: The latest set-up for conditioning, which `Data` keeps here.
    _kriging: Kriging | None = None
    _remedies: ClassVar[dict[str, str]] = {
        "variance": "it is report.variance, or at most that if Varying; condition() gives a map of it",
        "predict with_values snap_distance estimate_variance": "condition it on data first",
        "window": "slice its fields, or make a gf.Unbounded of the model",
    }

    @compiling.not_compiled
    def __init__(
        self,
        model: ModelLike | FittedModel,
        grid: AnyDomain,
        *,
        method: Method = "auto",
        backend: BackendLike = "numpy",
        device: Device | None = None,
        dtype: DType | None = None,
        mean: ArrayLike | None = None,
        tol: float = 1e-10,
        torus: IntegerPerAxis | None = None,
        max_torus: IntegerPerAxis | None = None,
        padding: Padding = "values",
        rescale: Rescaling | None = None,
        stationary: bool = True,
        radius: float | None = None,
        max_memory: float | str | None = None,
        workers: int | None = None,
        sharding: Sharding | None = None,
    ) -> None:
        self._model, mean = model_and_mean(model, mean, ndim=getattr(grid, "ndim", 0))
        self._grid, self._has_mean = checked_domain(grid), mean is not None
        mean = 0.0 if mean is None else mean
        options = Options.checked(
            grid,
            method=method,
            tol=tol,
            torus=torus,
            max_torus=max_torus,
            padding=padding,
            rescale=rescale,
            stationary=stationary,
            radius=radius,
        )
        resources = self._resources = Resources.checked(backend, device, max_memory, workers, sharding)
        ops = resources.backend.ops
        problem = problem_for(
            self._model, grid, options, ops, checks.precision(dtype, ops), resources.max_memory
        )
        self._problem, self._tol = problem, options.tol
        with ops.scope(), threads.limited(resources.workers):
            problem.reserve(ops, grid.size * itemsize(problem.dtype), f"a field of shape {grid.shape}")
            ops.check_points(grid.size)
            checked_mean = Mean.checked(mean, grid, variables_of(self._model), ops, problem.dtype)
            field_map, report = field_map_and_report(problem, self._model)
            report = replace(report, details=report.details + slow_period_hint(grid))
            has_variogram = not (report.stationary or field_map.variables or traced_parameters(self._model))
            self._hold(field_map, checked_mean, report, problem.scale if has_variogram else report.variance)

    def sample_dependent(
        self, seed: Seed = None, count: int | None = None, *, start: Integer = 0
    ) -> LibraryArray:
        """Draw all the fields that fit side by side on one torus, for the price of one.

        Each has the sampler's law, but they are **not independent** of each other: these are the cluster
        samples of Gneiting et al. Window 0 is the field that `sample` gives.

        Parameters
        ----------
        seed, count, start
            As for `sample`, counting tori.

        Returns
        -------
        array
            With shape `(windows, *grid.shape)` or `(count, windows, *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((16, 16)), method="standard", torus=64)
        >>> sampler.sample_dependent(seed=0).shape
        (16, 16, 16)
        """
        if self._held_map.variables:
            raise ValueError(
                "sample_dependent does not take several variables: make a sampler for a model of one"
            )
        field_map = self._map
        cluster, stream = Cluster.of(field_map.operator), self._stream(seed, start, count)
        tori = () if count is None else (stream.count,)
        return self._draw(
            replace(field_map, operator=cluster), stream, (*tori, cluster.shape[0], *self.shape)
        )

    def _provenance(self) -> Provenance:
        report, options = self.report, self._problem.options
        return super()._provenance() | {
            "model": repr(self.model),
            "torus": report.torus and list(report.torus),
            "radius": report.radius if report.method == "intrinsic" else None,
            "padding": "zeros" if options.padding == "zeros" else None,
            "rescale": (options.rescale or "variance") if report.method == "approximate" else None,
        }

    def _arguments(self) -> Arguments:
        return {"model": self.model} | asdict(self._problem.options) | super()._arguments()

    def __repr__(self) -> str:
        model = "..." if self._report is None else self._model
        return f"Sampler({model}, {self._grid}, {self._placement})"


class SamplerOptions(TypedDict, total=False):
    """The keywords of `Sampler`."""

    method: Method
    backend: BackendLike
    device: Device | None
    dtype: DType | None
    mean: ArrayLike | None
    tol: float
    torus: IntegerPerAxis | None
    max_torus: IntegerPerAxis | None
    padding: Padding
    rescale: Rescaling | None
    stationary: bool
    radius: float | None
    max_memory: float | str | None
    workers: int | None
    sharding: Sharding | None


def sample(
    model: ModelLike | FittedModel,
    grid: Domain,
    seed: Seed = None,
    count: int | None = None,
    *,
    start: Integer = 0,
    **options: Unpack[SamplerOptions],
) -> LibraryArray:
    """Draw fields in one call. Plans are cached, so a repeated call is cheap.

    Parameters
    ----------
    model, grid
        As for `Sampler`.
    seed, count, start
        As for `Sampler.sample`.
    **options
        The keywords of `Sampler`.

    Returns
    -------
    array
        With shape `grid.shape` or `(count, *grid.shape)`.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.sample(gf.Gaussian(length=8), gf.Grid((40, 30)), seed=0, dtype="float32").dtype
    dtype('float32')
    """
    return Sampler(model, grid, **options).sample(seed, count, start=start)
