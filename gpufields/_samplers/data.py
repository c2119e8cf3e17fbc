"""Checking and collecting the data that the `condition` methods are given.

Each call adds a *batch*: points, a raster or linear observations. The *layout* records everything about the
batches except their values, so one factorisation serves any values. A *site* is a distinct data location.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from .._backends.maps import FieldMap
from .._data.conditioning.kriging import Kriging
from .._data.observations.batches import Batch, PointData
from .._data.observations.drift import read_drift, read_drift_on_grid
from .._data.observations.layout import DataLayout
from .._data.observations.mean import check_zero_mean, mean_offsets
from .._domains.base import Locator
from .._embedding.problem import Problem
from .._models.base import Model, terms_of
from .._operators.components import Anchored
from .._support.arguments import checks
from .._support.arrays import Array, LibraryArray, Shape, is_traced
from .._support.arrays.host import HOST
from .._support.arrays.tree import arrays
from .drawing import field_map_of
from .mean import check_resolution
from .placed import Resources

#: The correlation that defines the model's practical range, as is usual for variograms.
_MIN_CORRELATION = 0.05


@dataclass(frozen=True, eq=False)
class Data:
    """A prior sampler and its data. Each `with_` method checks its arguments and returns an updated copy."""

    #: The unconditional `Sampler`. No other conditioning code reads its private members.
    prior: Any
    layout: DataLayout
    #: One array of values per batch. Each is a float64 NumPy array, unless JAX or autograd traces it.
    values: tuple[Array, ...] = ()
    #: The largest distance by which `snap=True` moved a point, in the grid's units.
    snap_distance: float = 0.0

    @classmethod
    def empty(cls, sampler: Any, unknown_mean: object) -> Self:
        """Start with no data. Raises if the sampler cannot be conditioned with this `unknown_mean`."""
        sampler._require_original()
        field_map = field_map_of(sampler)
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
        return cls(sampler, layout)

    @property
    def field_map(self) -> FieldMap:
        return field_map_of(self.prior)

    @property
    def problem(self) -> Problem:
        return cast(Problem, self.prior._problem)

    @property
    def batch_shape(self) -> Shape:
        """`(count,)` if the values hold `count` data sets along a leading axis, and otherwise `()`."""
        return _counts(self.layout.batches, self.values)[:1]

    @property
    def prior_settings(self) -> tuple[Resources, bool, LibraryArray]:
        """The prior's resources, whether the user gave it a mean, and its `Mean.given`."""
        return self.prior._resources, self.prior._has_mean, self.prior._mean.given

    def kriging(self, progress: bool) -> Kriging:
        """Build the kriging set-up for this layout, or reuse the prior's most recent one if it matches."""
        prior, resources = self.prior, self.prior._resources
        if (kriging := prior._kriging) and kriging.layout.equals(self.layout):
            return cast(Kriging, kriging)
        kriging = prior._kriging = None  # free the old set-up before building the new one
        with resources.setting_up():
            prior._kriging = kriging = Kriging(
                self.problem, resources.backend, self.field_map, prior.report, self.layout, progress
            )
        return kriging

    def check(self) -> None:
        """Raise if repeats disagree, or the values are too large for the dtype or far from a default mean.

        Values that a JAX transform hides are not checked.
        """
        layout, variance, variables = self.layout, self.prior.report.variance, self.prior.variables
        if (values := layout.visible_values(self.problem.ops, self.values)) is None:
            return
        sites = layout.sites
        for row in values if len(sites) < values.shape[1] else ():
            sites.check_repeats(row, layout.name)
        if variance is None:
            return
        # A linear observation whose weights mostly share one sign is a multiple of a mean, so rescale it.
        sums, gains = layout.row_sums_and_gains(sites)
        is_mean = ~sites.places.is_linear | ((abs(sums) > gains / 2) & (not (variables or sites.drift.size)))
        merged = sites.averaged(values.mean(axis=0))
        for variable, own_variance in enumerate(np.atleast_1d(variance)):
            is_own = (sites.places.variable == variable) & is_mean
            drift, own = sites.drift[is_own], merged[is_own] / sums[is_own]
            name = f"the values of variable {variables[variable]!r}" if variables else "the values"
            if len(own) and not self.prior._is_stored:
                check_resolution(own.mean(), own_variance, self.field_map.dtype, f"the average of {name}")
            if self.prior._has_mean or layout.unknown_mean:
                continue
            check_zero_mean(
                own - drift @ np.linalg.lstsq(drift, own)[0],
                own_variance + sites.error_variance[is_own] / sums[is_own] ** 2,
                name,
                "pass unknown_mean=True to estimate it, or give the Sampler a mean",
            )

    def with_unknown_mean(self, unknown_mean: object) -> Self:
        if unknown_mean is None:
            return self
        if not checks.flag(unknown_mean, "unknown_mean") and self.layout.unknown_mean:
            raise ValueError("the mean is unknown already: leave unknown_mean unset")
        return replace(self, layout=replace(self.layout, unknown_mean=bool(unknown_mean)))

    def with_points(
        self,
        points: object,
        values: object,
        errors: object,
        snap: object,
        drift: object,
        mean: object,
        extrapolate: object,
    ) -> Self:
        prior, locator = self.prior, self.layout.locator
        cells, moved = locator.read(points), 0.0
        if not checks.flag(extrapolate, "extrapolate") and not self.problem.terms.stand_in:
            _check_within_range(locator, prior.model, cells)
        if checks.flag(snap, "snap"):
            cells, moved = locator.snapped(cells)
        on_grid, at_points = read_drift(drift, prior.grid, len(cells), self._earlier_drift)
        offsets = mean_offsets(locator, prior.variables, self.field_map.mean, cells, mean)
        data = replace(self, layout=replace(self.layout, drift_on_grid=on_grid))
        data = data.with_batch(PointData(offsets, cells, at_points), values, errors)
        return replace(data, snap_distance=max(self.snap_distance, moved))

    def with_drift(self, drift: object) -> Self:
        """Check the argument `drift` of data that need it only on the grid."""
        on_grid = read_drift_on_grid(drift, self.prior.grid, self._earlier_drift)
        return replace(self, layout=replace(self.layout, drift_on_grid=on_grid))

    @property
    def _earlier_drift(self) -> np.ndarray | None:
        return self.layout.drift_on_grid if self.layout.batches else None

    def with_values(self, values: Any) -> Self:
        batches = self.layout.batches
        if len(batches) == 1:
            values = [values]
        elif not isinstance(values, list | tuple) or len(values) != len(batches):
            shapes = ", ".join(str(batch.is_measured.shape) for batch in batches)
            raise ValueError(f"values must be a list of {len(batches)} arrays, with shapes {shapes}")
        arrays = tuple(
            batch.shaped_rows(self.problem.ops, self.prior.grid, self.prior.variables, x)
            for batch, x in zip(batches, values)
        )
        for batch, array in zip(batches, arrays):
            batch.check(self.problem.ops, array)
        if len(set(counts := _counts(batches, arrays))) > 1:
            raise ValueError(f"the arrays in values must have equally many rows, got {counts}")
        return replace(self, values=arrays)

    def with_batch(self, batch: Batch, given: object, error_variance: object) -> Self:
        """Append a batch and its values. Consecutive batches of points are merged into one."""
        ops, batches, values = self.problem.ops, self.layout.batches, self.values
        batch, array = batch.read(ops, self.prior.grid, self.prior.variables, given, error_variance)
        if batches and isinstance(last := batches[-1], PointData) and isinstance(batch, PointData):
            library = ops if is_traced(values[-1]) or is_traced(array) else HOST
            earlier, array = (library.asarray(x, library.widest_dtype()) for x in (values[-1], array))
            rows = _counts([last], [earlier])  # every earlier data set gets the same new values
            array = library.xp.broadcast_to(array, (*rows, *array.shape))
            array = library.xp.concat([earlier, array], axis=len(rows))
            batches, values, batch = batches[:-1], values[:-1], last.followed_by(batch)
        layout = replace(self.layout, batches=(*batches, batch), has_own_noise=True)
        return replace(self, layout=layout, values=(*values, array))


def _counts(batches: Sequence[Batch], values: Sequence[Array]) -> Shape:
    """The number of data sets in each array of values that has a leading axis for them."""
    return tuple(x.shape[0] for batch, x in zip(batches, values) if x.ndim > batch.is_measured.ndim)


def _check_within_range(locator: Locator, model: Model, cells: np.ndarray) -> None:
    """Raise if all the points lie outside the domain's bounding box by more than the model's range."""
    spacing, corners = locator.cell_size, locator.corners
    gaps = np.where(locator.periods, 0, cells - np.clip(cells, *corners))
    if not len(cells) or (abs(gaps) <= locator.resolution / 2).all(axis=1).any():
        return
    lags = gaps * spacing
    distances = np.linalg.norm(lags, axis=1)
    if terms_of(model, len(spacing)).stationary:
        is_near = abs(model.covariance(lags)) > _MIN_CORRELATION * abs(model.covariance(0 * lags[0]))
    else:  # a power law has no range, so use the domain's diameter
        is_near = distances <= np.linalg.norm(np.ptp(corners, axis=0) * spacing)
    if not is_near.any():
        raise ValueError(
            f"points all lie outside {locator.domain}, at least {distances.min():.3g} away and beyond the "
            "model's range, so the map would be flat: check the order and the units of their columns, or "
            "pass extrapolate=True"
        )
