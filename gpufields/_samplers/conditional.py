"""The sampler of a conditional law."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from .._arguments import checks
from .._arguments.types import ArrayLike, BackendLike, Device, DType
from .._arrays import Array, LibraryArray, is_abstract, is_traced, itemsize, to_numpy
from .._arrays.tree import arrays
from .._backends.maps import FieldMap
from .._conditioning import sites
from .._conditioning.design import DataLayout, Solution
from .._conditioning.kriged import Conditioned
from .._conditioning.prediction import predict
from .._embedding.problem import Problem
from .._machine import threads
from .._noise.stream import Stream
from .._operators.components import Anchored
from . import compiling
from .base import BaseSampler
from .drawing import field_map_of
from .placed import Arguments, Provenance, Resources, provenance


@dataclass(frozen=True, eq=False)
class Prior:
    """What conditioning needs from a sampler."""

    #: The sampler itself, for its public members and to be pickled.
    sampler: BaseSampler
    problem: Problem
    resources: Resources
    #: The sampler's own list, which holds its latest design: new values at the same points reuse that.
    designs: list[Solution]

    @property
    def field_map(self) -> FieldMap:
        return field_map_of(self.sampler)

    def design(self, layout: DataLayout, progress: bool) -> Solution:
        ops = self.problem.ops
        for design in self.designs[:]:
            if design.layout.equals(layout) and not ops.was_donated(design.blank):
                return design
        self.designs.clear()  # first, to make room
        with self.resources.setting_up():
            design = Solution(self.problem, self.field_map.operator, self.sampler.report, layout, progress)
        self.designs[:] = [design]
        return design


class Prediction(NamedTuple):
    """What `ConditionalSampler.predict` returns."""

    mean: Array
    variance: Array


class Observations(NamedTuple):
    """The user's rows, checked."""

    cells: np.ndarray
    values: Array
    errors: np.ndarray
    snap_distance: float

    @classmethod
    def read(cls, prior: Prior, points: object, values: object, error_variance: object, snap: object) -> Self:
        grid = prior.sampler.grid
        cells, moved = sites.read_points(grid, points), 0.0
        checked, errors = (
            _checked_values(prior, values, len(cells)),
            sites.read_errors(error_variance, len(cells)),
        )
        if checks.flag(snap, "snap"):
            cells, moved = sites.snapped(grid, cells)
        return cls(cells, checked, errors, moved)


def conditioned(
    prior: Prior, layout: DataLayout, values: Array, moved: float, progress: object
) -> ConditionalSampler:
    shows_progress = checks.flag(progress, "progress")
    if not is_abstract(values):  # before any costly work
        sites.merge_rows(layout.cells, layout.error_variance, layout.drift).merged(to_numpy(values))
    return ConditionalSampler(prior, prior.design(layout, shows_progress), values, moved, shows_progress)


def checked_unknown_mean(prior: Prior, unknown_mean: object) -> bool:
    """Check the flag, and that the prior can be conditioned at all."""
    report, field_map = prior.sampler.report, prior.field_map
    if any(map(is_traced, arrays(field_map))):
        raise TypeError(
            "conditioning needs concrete model parameters and mean: condition outside the transform, or "
            "detach() them"
        )
    if not report.exact:
        raise ValueError("conditioning needs an exact plan: use method='auto' rather than 'approximate'")
    has_arbitrary_level = not (report.stationary or isinstance(field_map.operator, Anchored))
    if unknown_mean is None:
        return has_arbitrary_level
    if not checks.flag(unknown_mean, "unknown_mean") and has_arbitrary_level:
        raise ValueError("an intrinsic embedding has no known mean: use unknown_mean=True, or another method")
    return bool(unknown_mean)


def _checked_values(prior: Prior, given: object, rows: int) -> Array:
    values = sites.read_values(given, rows)
    if is_traced(values):
        prior.problem.ops.require_tracing("values", values)
    return values


class ConditionalSampler(BaseSampler):
    """Draws fields that honour data. It is made by `Sampler.condition`, and draws like a `Sampler`.

    Examples
    --------
    >>> import gpufields as gf
    >>> prior = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
    >>> posterior = prior.condition([(10, 4)], [2.0], error_variance=1.0)
    >>> print(posterior.mean[10, 4].round(6), posterior.variance[10, 4].round(6))
    1.0 0.5
    """

    _held_map: Conditioned
    _remedies: ClassVar[dict[str, str]] = {
        "sample_dependent": "only a plain Sampler's torus holds several fields; use sample(seed, count)",
        "window": "slice its fields",
    }

    def __init__(
        self, prior: Prior, design: Solution, values: Array, snap_distance: float, progress: bool
    ) -> None:
        self._model, self._grid, self._resources = prior.sampler.model, prior.sampler.grid, prior.resources
        self._prior, self._design, self._values, self._progress = prior, design, values, progress
        with self._ops.scope(), threads.limited(self._resources.workers):
            self._held_map = design.field_map(self._resources.backend, prior.field_map.mean, values)
            self._ops.settle()
        self._make_handle()
        self._report = replace(
            design.report,
            details=(*design.report.details, f"conditioned {self._summary()}"),
            snap_distance=snap_distance,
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

        First use costs about one draw.
        """

        def compute() -> LibraryArray:
            noiseless = replace(cast(Conditioned, self._map), is_noiseless=True)
            return self._draw(noiseless, Stream.of(0, 1, noiseless.dtype), self.shape)

        return self._kept("mean", compute)

    @property
    def variance(self) -> LibraryArray:
        """The conditional variance on the grid, which is the kriging variance.

        It is computed on first use.
        """
        self._require_original()
        return self._kept("variance", lambda: self._on_device(self._design.variance(self._progress)))

    def predict(self, points: ArrayLike, *, drift: ArrayLike | None = None) -> Prediction:
        """The conditional mean and variance at any points: the kriging prediction and its variance.

        Parameters
        ----------
        points : (n, d) array
            In the grid's coordinates, on the grid or off it.
        drift : (n, p) array, optional
            The drift at those points. It is needed if the sampler was conditioned with one.

        Returns
        -------
        mean, variance : arrays of shape (n,)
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
        cells = sites.read_points(self._grid, points)
        at_points = self._design.layout.drift_at(drift, len(cells))
        with self._ops.scope(), threads.limited(self._resources.workers):
            results = predict(self._design, self._map.mean, self._values, cells, at_points, self._progress)
            return Prediction(*map(self._on_device, results))

    @compiling.not_compiled
    def with_values(self, values: ArrayLike) -> ConditionalSampler:
        """The sampler for other values at the same points. Nothing is factorised again.

        Parameters
        ----------
        values : (k,) array
            One for each of the points that were given to `Sampler.condition`. In JAX they may be traced.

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
        values = _checked_values(self._prior, values, len(self._design.layout.cells))
        return ConditionalSampler(
            self._prior, self._whole_design(), values, self.snap_distance, self._progress
        )

    @compiling.not_compiled
    def condition(
        self,
        points: ArrayLike,
        values: ArrayLike,
        *,
        error_variance: ArrayLike = 0.0,
        snap: bool = False,
        unknown_mean: bool | None = None,
        drift: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
        progress: bool = False,
    ) -> ConditionalSampler:
        """The sampler given these data as well. Errors count its rows from the first of the earlier data.

        Parameters
        ----------
        points, values, error_variance, snap, progress
            As for `Sampler.condition`, for the new data.
        unknown_mean : bool, optional
            By default, as it was.
        drift : (k, p) array, optional
            The same functions at the new points, if there is a drift; or the pair, as before.

        Returns
        -------
        ConditionalSampler

        Examples
        --------
        >>> import gpufields as gf
        >>> first = gf.Sampler(gf.Exponential(length=5), gf.Grid(30)).condition([3], [1.0])
        >>> first.condition([20], [-2.0]).mean[[3, 20]].round(6)
        array([ 1., -2.])
        """
        self._require_original()
        given = Observations.read(self._prior, points, values, error_variance, snap)
        layout = self._design.layout.extended(self._grid, given.cells, given.errors, drift, unknown_mean)
        both = self._values, given.values
        if any(map(is_traced, both)):
            joined = self._ops.xp.concat([self._ops.asarray(x, self._ops.widest_dtype()) for x in both])
        else:
            joined = np.concatenate([to_numpy(x) for x in both])
        return conditioned(
            self._prior, layout, joined, max(self.snap_distance, given.snap_distance), progress
        )

    def to(
        self, backend: BackendLike | None = None, device: Device | None = None, dtype: DType | None = None
    ) -> Self:
        points, values, keywords = self._data()
        prior = self._prior.sampler.to(backend, device, dtype)
        return cast(Self, _restore(prior, points, values, keywords, self.snap_distance))

    to.__doc__ = BaseSampler.to.__doc__

    def _on_device(self, x: Array) -> Array:
        return self._ops.asarray(x, self._held_map.dtype)

    @functools.cached_property
    def _maps(self) -> dict[str, Array]:
        return {}

    def _kept(self, name: str, compute: Callable[[], Array]) -> Array:
        kept = self._maps
        if name in kept and not self._ops.was_donated(kept[name]):
            return kept[name]
        if any(map(is_traced, arrays(self._held_map))):  # a tracer must not outlive its transform
            return compute()
        with self._resources.setting_up():
            kept[name] = compute()
            self._ops.settle()
        return kept[name]

    def _whole_design(self) -> Solution:
        if self._ops.was_donated(self._design.blank):
            self._design = self._prior.design(self._design.layout, self._progress)
        return self._design

    def _remade_map(self) -> FieldMap:
        return self._planned_again()  # the prior has the mean

    def _planned_again(self) -> FieldMap:
        return self._whole_design().field_map(
            self._resources.backend, self._prior.field_map.mean, self._values
        )

    def _summary(self) -> str:
        layout = self._design.layout
        errors = "with" if layout.error_variance.any() else "without"
        mean = "unknown" if layout.unknown_mean else "known"
        drift = f", {layout.drift.shape[1]} drift function(s)" if layout.drift.size else ""
        return f"on {len(layout.cells)} points, {errors} measurement error, {mean} mean{drift}"

    def _provenance(self) -> Provenance:
        self._require_original()
        digest = self._design.layout.digest(self._values)
        return provenance(self._prior.sampler) | {
            "covariance_error": float(self.report.covariance_error),
            "conditioning": f"{self._summary()}; the data are not recorded here ({digest})",
            "snap_distance": self.snap_distance,
        }

    def _data(self) -> tuple[np.ndarray, Array, Arguments]:
        """The points, the values and the keywords that condition the prior to this."""
        self._require_original()
        layout, grid = self._design.layout, self._grid
        keywords: Arguments = {"error_variance": layout.error_variance, "unknown_mean": layout.unknown_mean}
        if layout.drift.shape[1]:
            keywords["drift"] = layout.drift_on_grid.reshape(*grid.shape, -1), layout.drift
        return grid.origin + layout.cells * grid.spacing, self._values, keywords

    def __reduce__(self) -> tuple[object, ...]:
        points, values, keywords = self._data()
        return _restore, (self._prior.sampler, points, values, keywords, self.snap_distance)

    def __repr__(self) -> str:
        if self._report is None:
            return f"ConditionalSampler(..., {self._grid})"
        return f"ConditionalSampler({self._prior.sampler}, conditioned {self._summary()})"


def _restore(
    prior: Any, points: np.ndarray, values: Array, keywords: Arguments, moved: float
) -> ConditionalSampler:
    """Stored pickles name this function."""
    sampler = prior.condition(points, values, **keywords)
    sampler._report = replace(sampler.report, snap_distance=moved)
    return sampler
