"""A sampler as conditioning sees it: whether it can be conditioned, and its latest set-up."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.maps import FieldMap
from .._data.conditioning.kriging import Kriging
from .._data.observations.data import Data
from .._data.observations.layout import DataLayout
from .._data.observations.mean import check_zero_mean
from .._embedding.problem import Problem
from .._operators.components import Anchored
from .._support.arguments import checks
from .._support.arrays import LibraryArray, is_traced
from .._support.arrays.tree import arrays
from .drawing import field_map_of
from .mean import check_resolution
from .placed import Resources


@dataclass(frozen=True, eq=False)
class Prior:
    """What conditioning needs from a sampler."""

    #: The `Sampler` itself, for its public members and to be pickled.
    sampler: Any
    problem: Problem
    resources: Resources
    #: Whether the user stated the mean. Otherwise it is 0 by default, and is checked against the data.
    has_mean: bool
    #: Whether the sampler was unpickled, in which case its stored data must be accepted.
    is_stored: bool
    #: The mean as the user gave it, if the sampler keeps that.
    given_mean: LibraryArray | None
    #: The sampler's own list, which holds its latest set-up: new values at the same points reuse that.
    krigings: list[Kriging]

    @property
    def field_map(self) -> FieldMap:
        return field_map_of(self.sampler)

    def kriging(self, layout: DataLayout, progress: bool) -> Kriging:
        for kriging in self.krigings[:]:
            if kriging.layout.equals(layout):
                return kriging
        self.krigings.clear()  # first, to make room
        with self.resources.setting_up():
            kriging = Kriging(
                self.problem, self.resources.backend, self.field_map, self.sampler.report, layout, progress
            )
        self.krigings[:] = [kriging]
        return kriging

    def no_data(self, unknown_mean: object) -> Data:
        """Check the flag, and that the prior can be conditioned at all."""
        sampler, field_map = self.sampler, self.field_map
        if any(map(is_traced, arrays(field_map))):
            raise TypeError(
                "conditioning needs concrete model parameters and mean: condition outside the transform, or "
                "detach() them"
            )
        if not sampler.report.exact:
            raise ValueError("conditioning needs an exact plan: use method='auto' rather than 'approximate'")
        is_stationary = sampler.report.stationary
        is_unknown = not is_stationary if unknown_mean is None else checks.flag(unknown_mean, "unknown_mean")
        if not (is_unknown or is_stationary or isinstance(field_map.operator, Anchored)):
            raise ValueError(
                "unknown_mean is False, but neither an intrinsic embedding nor several variables with a "
                "fractional Brownian part have a known mean: leave it unset"
            )
        layout = DataLayout((), np.zeros((sampler.grid.size, 0)), is_unknown, sampler.grid.locator)
        return Data(self.problem.ops, sampler.grid, sampler.model, sampler.variables, field_map.mean, layout)

    def check(self, data: Data) -> None:
        """Raise if the values, as far as they can be seen, are contradictory or too large for the dtype."""
        layout, variance = data.layout, self.sampler.report.variance
        if (values := layout.visible_values(data.ops, data.values)) is None:
            return
        layout.sites.check_repeats(values, layout.name)
        if variance is None:
            return
        sites = layout.sites
        merged = sites.averaged(values)
        for variable, own_variance in enumerate(np.atleast_1d(variance)):
            is_own = sites.places.variable == variable
            drift, own = sites.drift[is_own], merged[is_own]
            name = f"the values of variable {data.variables[variable]!r}" if data.variables else "the values"
            if len(own) and not self.is_stored:
                check_resolution(own.mean(), own_variance, self.field_map.dtype, f"the average of {name}")
            if self.has_mean or layout.unknown_mean:
                continue
            check_zero_mean(
                own - drift @ np.linalg.lstsq(drift, own)[0],
                own_variance + sites.error_variance[is_own],
                name,
                "pass unknown_mean=True to estimate it, or give the Sampler a mean",
            )


def prior_of(sampler: Any) -> Prior:
    """For a `Sampler`."""
    sampler._require_original()
    return Prior(
        sampler,
        sampler._problem,
        sampler._resources,
        sampler._has_mean,
        sampler._is_stored,
        sampler._mean.given,
        sampler._krigings,
    )
