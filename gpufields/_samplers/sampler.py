"""`Sampler`, which plans a circulant embedding once and then draws from it, and the shortcut `sample`.

A *plan* is a factorisation `C = A Aᵀ` of the covariance matrix, and the *torus* is the periodic grid in which
a circulant embedding places the user's grid. The planner finds `A`, and the base classes apply it.
"""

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
from .._models.varying import is_varying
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
    """Draw exact Gaussian random fields with a given covariance, by circulant embedding.

    The constructor factorises the covariance matrix once, which is called the *plan*. `sample` then draws any
    number of independent fields. On a grid of `n` points, each usually takes `O(n log n)` operations.

    Parameters
    ----------
    model : Model or Fit
        The covariance of the fields. A `Fit` also supplies the default for `mean`.
    grid : Domain
        The locations of the values: a `Grid`, `Points` or a `Globe`. The argument `torus` and most of the
        methods apply only to a `Grid`.
    method : str
        The algorithm. `"auto"` chooses the cheapest that is exact among `"standard"`, `"cutoff"`,
        `"intrinsic"`, `"split"`, `"tilted"`, `"layered"`, `"kronecker"`, `"composite"` and `"cholesky"`.
        `"approximate"` sets negative eigenvalues to 0, and is never chosen automatically.
    backend : {"numpy", "cupy", "jax", "torch", "auto"} or array-API namespace
        The array library that draws and holds the fields. `"auto"` chooses CuPy if it has a working GPU, then
        JAX if it has an accelerator, and otherwise NumPy.
    device : optional
        A device of the back end, or its index. The default is the current device.
    dtype : {"float32", "float64"}, optional
        The precision of the fields. The default is the back end's default float. Set-up always uses float64.
    mean : float or array, optional
        A constant, or a trend that broadcasts to the shape of a field. A model of `p` variables also accepts
        `p` constants. If no mean is given it is 0, and conditioning refuses data that are implausibly far
        from 0.
    tol : float
        The largest covariance error that counts as exact, relative to the variance.
    torus : int or sequence of int, optional
        The shape of the periodic grid in which the grid is embedded. By default it is searched for.
    max_torus : int or sequence of int, optional
        The largest shape that this search may try.
    padding : {"values", "zeros"}
        Whether the standard and approximate embeddings continue the covariance at lags that do not occur in
        the grid, or fill those lags with zeros.
    rescale : {"variance", "least_error", "none"}, optional
        How `"approximate"` scales the remaining eigenvalues. The default preserves the variance.
    stationary : bool
        If False, `"auto"` may choose an intrinsic embedding for a stationary model. Its fields have the
        model's variogram, but not its covariance.
    radius : float, optional
        The cut-off radius of `"intrinsic"`, in grid diagonals. By default it is searched for.
    max_memory : int or str, optional
        A limit in bytes, such as `"2G"`, on the work space for set-up and draws. The result does not count
        towards it, and it never changes the fields.
    workers : int, optional
        The maximum number of threads on the host, including those of BLAS. The default is one per core that
        the process may use, up to `OMP_NUM_THREADS`.
    sharding : jax.sharding.NamedSharding, optional
        The distribution of batches of fields over JAX devices.

    Raises
    ------
    EmbeddingError
        If no exact plan is found.
    BackendUnavailableError
        If the back end that was named cannot run.
    MemoryError
        If set-up or a single field would not fit in memory. This is checked before allocating.

    See Also
    --------
    Family : Fields whose model parameters differ from draw to draw.
    Unbounded : Windows of a field on an infinite grid.
    ConditionalSampler : Fields that honour data, as returned by `condition`.

    Notes
    -----
    The covariance matrix of a stationary field on a grid is block Toeplitz. It is embedded in the block
    circulant matrix of a larger periodic grid, the *torus*, whose eigenvalues `λ` are the discrete Fourier
    transform of the covariance. If none is negative, then with the unitary Fourier matrix `F` and white noise
    `ξ`, the field `mean + F⁻¹ diag(√λ) F ξ` has exactly the model's covariance on the original grid.

    Long-range or smooth models can give negative eigenvalues on any torus of practical size. The cut-off and
    intrinsic methods then modify the covariance beyond the grid's diagonal, and the split method draws the
    long-range part separately. Every method computes `mean + A ξ` for some matrix `A`, and
    `report.covariance_error` bounds the difference between `A Aᵀ` and the model's covariance.

    References
    ----------
    - Wood and Chan (1994), Simulation of stationary Gaussian processes in [0, 1]^d,
      *J. Comput. Graph. Stat.* 3.
    - Stein (2002), Fast and exact simulation of fractional Brownian surfaces, *J. Comput. Graph. Stat.* 11.
    - Gneiting, Ševčíková, Percival, Schlather and Jiang (2006), Fast and exact simulation of large Gaussian
      lattice systems in R², *J. Comput. Graph. Stat.* 15.

    Examples
    --------
    >>> import gpufields as gf
    >>> sampler = gf.Sampler(gf.Matern(nu=1.5, length=20), gf.Grid((64, 48)))
    >>> sampler.sample(seed=0, count=3).shape, sampler.report.exact
    ((3, 64, 48), True)
    """

    #: The most recent kriging set-up, cached by `Data.kriging` for new values at the same locations.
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
        checked_domain(grid)
        self._grid, self._has_mean = grid, mean is not None
        mean = 0.0 if mean is None else mean
        if str(method) == "varying" and is_varying(self._model):  # a report's method may be passed back
            method = "auto"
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
            if hint := slow_period_hint(grid):
                report = replace(report, details=(*report.details, hint))
            has_variogram = not (report.stationary or field_map.variables or traced_parameters(self._model))
            self._hold(field_map, checked_mean, report, problem.scale if has_variogram else report.variance)

    def sample_dependent(
        self, seed: Seed = None, count: int | None = None, *, start: Integer = 0
    ) -> LibraryArray:
        """Draw several correlated fields from each torus, for the cost of one.

        The torus is divided into as many non-overlapping windows of the grid's shape as fit. Each window has
        the sampler's distribution, but the windows are **not independent**: they are the cluster samples of
        Gneiting et al. (2006). Window 0 is the field that `sample` returns.

        Parameters
        ----------
        seed : optional
            The source of randomness; see `sample`.
        count : int, optional
            The number of independent tori. If it is given, the result has a leading axis of that length.
        start : int
            The index of the first torus in the seed's sequence.

        Returns
        -------
        array
            The fields, with shape `(windows, *grid.shape)` or `(count, windows, *grid.shape)`.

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
    """The keyword arguments of `Sampler`, for type checkers."""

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
    """Draw Gaussian random fields in one call: `Sampler(model, grid, **options).sample(seed, count)`.

    The factorisation of the covariance is cached, so repeating the call with another seed is cheap.

    Parameters
    ----------
    model : Model or Fit
        The covariance of the fields.
    grid : Domain
        The locations of the values: a `Grid`, `Points` or a `Globe`.
    seed : optional
        An integer, a JAX key or a generator; see `Sampler.sample`. `None` gives new fields at each call.
    count : int, optional
        The number of fields. If it is given, the result has a leading axis of that length.
    start : int
        The index of the first field in the seed's sequence.
    **options
        Any keyword arguments of `Sampler`, such as `backend`, `dtype` and `mean`.

    Returns
    -------
    array
        The fields, with shape `grid.shape` or `(count, *grid.shape)`.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.sample(gf.Gaussian(length=8), gf.Grid((40, 30)), seed=0, dtype="float32").dtype
    dtype('float32')
    """
    return Sampler(model, grid, **options).sample(seed, count, start=start)
