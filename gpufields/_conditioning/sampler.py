"""The sampler of a conditional law."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks, _threads
from .._arrays import Array, fingerprint, is_traced
from .._drawing import Drawing
from .._embedding.problem import Problem
from .._noise import Stream
from .._tree import arrays
from .data import Data, name_rows, read_data
from .kriging import System
from .law import Kriged

if TYPE_CHECKING:
    from .._sampler import Sampler

#: The misfit at the data, in standard deviations, that ends the passes and that is still accepted.
_MISFIT = {"float32": (3e-5, 3e-4), "float64": (1e-11, 1e-7)}
_MOST_PASSES = 5


class ConditionalSampler(Drawing):
    """What `Sampler.condition` returns: it draws like a `Sampler`, and has `mean` and `variance` maps."""

    _held_law: Kriged

    def __init__(
        self,
        prior: Sampler,
        points: Any,
        values: Any,
        error_variance: Any,
        snap: bool,
        unknown_mean: bool | None,
    ) -> None:
        report, backend, factors = prior.report, prior._backend, prior._law
        if any(map(is_traced, arrays(factors))):
            raise TypeError(
                "conditioning needs concrete model parameters and mean: condition outside the transform"
            )
        if not report.exact:
            raise ValueError("conditioning needs an exact plan: use method='auto' rather than 'approximate'")
        arbitrary_level = not (report.stationary or factors.anchored)
        unknown = arbitrary_level if unknown_mean is None else _checks.flag(unknown_mean, "unknown_mean")
        if arbitrary_level and not unknown:
            raise ValueError(
                "an intrinsic embedding has no known mean: use unknown_mean=True, or another method"
            )
        data = given = read_data(prior.grid, points, values, error_variance, _checks.flag(snap, "snap"))
        if unknown and not len(data.index):
            raise ValueError("an unknown mean needs at least one datum in points")
        self._model, self._grid, self._backend = prior.model, prior.grid, backend
        self._max_memory, self._sharding = prior._max_memory, prior._sharding
        self._recipe = prior, given, unknown
        problem = Problem(prior.model, prior.grid, prior._options, backend, factors.dtype, prior._max_memory)
        self._workers = prior._workers
        with backend.scope(), backend.eager(), _threads.limited(self._workers):
            if factors.anchored and not unknown:
                mean = float(backend.xp.reshape(backend.asarray(factors.mean), (-1,))[0])
                data = _with_anchor(data, mean, float(np.finfo(factors.dtype).eps))
            self._system = System.solve(problem, data, unknown or factors.anchored, report.covariance_error)
            self._held_law = self._remade_law()
            backend.settle()
        details = [f"conditioned on {len(given.index)} points, {'unknown' if unknown else 'known'} mean"]
        self._report = replace(report, details=(*report.details, *details), snap_distance=given.snap_distance)

    def _remade_law(self) -> Kriged:
        """The law with the fewest passes at which a trial field honours the data."""
        prior, system = self._recipe[0], self._system
        backend, data, dtype = self._backend, system.data, prior._law.dtype
        law = Kriged(
            prior._law,
            backend.asarray(data.index, "int32" if prior.grid.size < 2**31 else "int64"),
            backend.asarray(data.values, dtype),
            backend.asarray(np.sqrt(data.error_variance), dtype) if data.error_variance.any() else None,
            backend.asarray(system.whiten, dtype),
            backend.asarray(system.level, dtype) if system.free_constant else None,
        )
        if not len(data.index):
            return law
        unit = math.sqrt(system.problem.scale) + np.ptp(data.values)
        rounding = 8 * np.finfo(dtype).eps * abs(data.values).max()
        wanted, accepted = (unit * level + rounding for level in _MISFIT[dtype])
        trial = Stream(np.zeros(4, np.uint32), 1)
        backend.chunk(law, trial, self._max_memory)

        attempt = backend.compiled(lambda law, state: law.with_misfit(backend, Stream(state, 1)))

        def largest(x: Array) -> float:
            return float(np.nan_to_num(float(backend.xp.max(backend.xp.abs(x))), nan=math.inf))

        for passes in range(1, _MOST_PASSES + 1):
            law = replace(law, passes=passes)
            field, residuals = attempt(law, trial.state)
            if (error := largest(residuals)) <= wanted:
                break
        if passes > 1:
            # Passes leave the round-off that the data do not see; a twin that rounds differently shows it.
            twin = replace(law, whiten=law.whiten * (1 + 1e-6), passes=passes + 1)
            error = max(error, largest(field - attempt(twin, trial.state)[0]) / 10)
        if error <= accepted:
            return law
        datum, variance = system.tightest
        raise ValueError(
            f"the kriging system is too nearly singular for {dtype}: round-off reaches {error:.1e}, "
            f"as the other data fix {name_rows(data.rows[datum])} to a variance of {variance:.1e}. "
            + ("Use dtype='float64', thin" if dtype == "float32" else "Thin")
            + " the data, add a Nugget, or give a larger error_variance"
        )

    @property
    def snap_distance(self) -> float:
        """The farthest that `snap=True` moved a point, in coordinates."""
        return self.report.snap_distance

    @property
    def mean(self) -> Array:
        """The conditional mean on the grid, which is the kriging prediction."""
        return self._kept_map(
            "_mean", lambda: self.from_noise(self._backend.zeros((self.noise_size,), self.dtype.name))
        )

    @property
    def variance(self) -> Array:
        """The conditional variance on the grid. First use costs about `k²` operations a grid point."""
        return self._kept_map("_variance", lambda: self._shaped(self._own("_system").variance(), ()))

    def _kept_map(self, name: str, compute: Callable[[], Array]) -> Array:
        backend, kept = self._backend, vars(self)
        if name not in kept or backend.was_donated(kept[name]):
            with backend.scope(), backend.eager(), _threads.limited(kept.get("_workers")):
                kept[name] = compute()
                backend.settle()
        return kept[name]

    def _provenance(self) -> dict[str, Any]:
        prior, data, unknown = self._own("_recipe")
        errors = "with" if data.error_variance.any() else "without"
        mean = "unknown" if unknown else "known"
        summary = (
            f"on {len(data.index)} points, {errors} measurement error, {mean} mean; "
            f"the data are not recorded here ({fingerprint(data.index, data.values, data.error_variance)})"
        )
        return prior._provenance() | {"conditioning": summary, "snap_distance": data.snap_distance}

    def __reduce__(self) -> tuple[Any, ...]:
        prior, data, unknown = self._own("_recipe")
        cells = np.stack(np.unravel_index(data.index, self._grid.shape), axis=-1)
        arguments = {"error_variance": data.error_variance, "unknown_mean": unknown}
        return _restore, (
            prior,
            self._grid.origin + cells * self._grid.spacing,
            data.values,
            arguments,
            data.snap_distance,
        )


def _restore(
    prior: Sampler, points: Any, values: Any, arguments: dict[str, Any], moved: float
) -> ConditionalSampler:
    """Stored pickles name this function."""
    sampler = prior.condition(points, values, **arguments)
    sampler._recipe = prior, replace(sampler._recipe[1], snap_distance=moved), sampler._recipe[2]
    sampler._report = replace(sampler._report, snap_distance=moved)
    return sampler


def _with_anchor(data: Data, mean: float, eps: float) -> Data:
    """A field that starts at its mean is a field with a free level and one more datum."""
    first = len(data.index) > 0 and data.index[0] == 0
    if first and data.error_variance[0] == 0 and abs(data.values[0] - mean) > 4 * eps * abs(mean):
        raise ValueError(
            f"{name_rows(data.rows[0])} gives {data.values[0]:g} at the first grid point, where a fractional "
            f"Brownian field is {mean:g}: pass unknown_mean=True to free its level"
        )
    columns = zip((0, mean, 0.0, -1), (data.index, data.values, data.error_variance, data.rows))
    index, values, errors, rows = (np.concatenate([[head], column[int(first) :]]) for head, column in columns)
    return Data(index, values, errors, rows, data.snap_distance)
