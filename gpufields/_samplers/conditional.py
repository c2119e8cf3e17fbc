"""The sampler of a conditional law."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arguments import checks
from .._arrays import Array, fingerprint, is_traced
from .._arrays.tree import arrays
from .._components.factors import Factors
from .._conditioning.data import read_data, with_anchor
from .._conditioning.kriged import Kriged
from .._conditioning.kriging import System
from .._conditioning.refinement import refined
from .._embedding.problem import Problem
from .base import BaseSampler, Resources, field_map_of, provenance


@dataclass(frozen=True)
class Prior:
    """What conditioning needs from a sampler."""

    #: For its public members, and to be pickled.
    sampler: BaseSampler
    problem: Problem
    resources: Resources

    @property
    def factors(self) -> Factors:
        """Of the plan, with the mean."""
        return field_map_of(self.sampler).factors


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

    def __init__(
        self,
        prior: Prior,
        points: Any,
        values: Any,
        error_variance: Any,
        snap: bool,
        unknown_mean: bool | None,
    ) -> None:
        report, factors = prior.sampler.report, prior.factors
        if any(map(is_traced, arrays(factors))):
            raise TypeError(
                "conditioning needs concrete model parameters and mean: condition outside the transform"
            )
        if not report.exact:
            raise ValueError("conditioning needs an exact plan: use method='auto' rather than 'approximate'")
        arbitrary_level = not (report.stationary or factors.anchored)
        unknown = arbitrary_level if unknown_mean is None else checks.flag(unknown_mean, "unknown_mean")
        if arbitrary_level and not unknown:
            raise ValueError(
                "an intrinsic embedding has no known mean: use unknown_mean=True, or another method"
            )
        data = read_data(prior.sampler.grid, points, values, error_variance, checks.flag(snap, "snap"))
        if unknown and not len(data.index):
            raise ValueError("an unknown mean needs at least one datum in points")
        self._model, self._grid, self._resources = prior.sampler.model, prior.sampler.grid, prior.resources
        self._prior, self._data, self._unknown_mean = prior, data, unknown
        details = f"conditioned on {len(data.index)} points, {'unknown' if unknown else 'known'} mean"
        self._report = replace(report, details=(*report.details, details), snap_distance=data.snap_distance)
        ops = self._ops
        with self._resources.setting_up():
            if factors.anchored and not unknown:
                mean = float(ops.xp.reshape(ops.asarray(factors.mean), (-1,))[0])
                data = with_anchor(data, mean, float(np.finfo(factors.dtype).eps))
            self._system = System.solve(
                prior.problem, data, unknown or factors.anchored, report.covariance_error
            )
            self._held_map = self._remade_map()
            ops.settle()

    @property
    def snap_distance(self) -> float:
        """The farthest that `snap=True` moved a point, in coordinates."""
        return self.report.snap_distance

    @property
    def mean(self) -> Array:
        """The conditional mean on the grid, which is the kriging prediction."""
        return self._kept(
            "_mean", lambda: self.from_noise(self._ops.zeros((self.noise_size,), self.dtype.name))
        )

    @property
    def variance(self) -> Array:
        """The conditional variance on the grid. First use costs about `k²` operations a grid point."""
        self._require_original()
        return self._kept(
            "_variance", lambda: self._ops.xp.reshape(self._system.variance(), self._grid.shape)
        )

    def _kept(self, name: str, compute: Callable[[], Array]) -> Array:
        kept = vars(self)
        if name not in kept or self._ops.was_donated(kept[name]):
            with self._resources.setting_up():
                kept[name] = compute()
                self._ops.settle()
        return kept[name]

    def _remade_map(self) -> Kriged:
        ops, system, factors = self._ops, self._system, self._prior.factors
        data, dtype = system.data, factors.dtype
        kriged = Kriged(
            factors,
            index=ops.asarray(data.index, "int32" if factors.points < 2**31 else "int64"),
            values=ops.asarray(data.values, dtype),
            errors=ops.asarray(np.sqrt(data.error_variance), dtype) if data.error_variance.any() else None,
            whiten=ops.asarray(system.whiten, dtype),
            level=ops.asarray(system.level, dtype) if system.free_constant else None,
        )
        return refined(kriged, system, self._resources.backend) if len(data.index) else kriged

    def _provenance(self) -> dict[str, Any]:
        self._require_original()
        data = self._data
        errors = "with" if data.error_variance.any() else "without"
        mean = "unknown" if self._unknown_mean else "known"
        summary = (
            f"on {len(data.index)} points, {errors} measurement error, {mean} mean; "
            f"the data are not recorded here ({fingerprint(data.index, data.values, data.error_variance)})"
        )
        return provenance(self._prior.sampler) | {
            "conditioning": summary,
            "snap_distance": self.snap_distance,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        self._require_original()
        data, grid = self._data, self._grid
        points = grid.origin + np.stack(np.unravel_index(data.index, grid.shape), axis=-1) * grid.spacing
        arguments = {"error_variance": data.error_variance, "unknown_mean": self._unknown_mean}
        return _restore, (self._prior.sampler, points, data.values, arguments, self.snap_distance)


def _restore(
    prior: Any, points: Any, values: Any, arguments: dict[str, Any], moved: float
) -> ConditionalSampler:
    """Stored pickles name this function."""
    sampler = prior.condition(points, values, **arguments)
    vars(sampler).update(_report=replace(sampler.report, snap_distance=moved))
    return sampler
