"""All the data of a posterior but their values: where they are, and how they were measured."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._domains.base import Locator
from ..._support.arrays import Array, fingerprint, to_numpy
from ..._support.arrays.ops import ArrayOps
from .observations import Observations, Sites
from .places import Places
from .points import PointData
from .rasters import RasterData
from .values import visible

Batch = PointData | RasterData


@dataclass(frozen=True, eq=False)
class DataLayout:
    """Its data are the measured entries of each batch in turn. Values come as an array for each batch."""

    #: Consecutive points are one batch.
    batches: tuple[Batch, ...]
    #: Its shape is `(grid.size, p)`.
    drift_on_grid: np.ndarray
    unknown_mean: bool
    locator: Locator
    #: False for a posterior that version 0.1.0 stored, which goes on drawing the same fields.
    has_own_noise: bool = True

    def equals(self, other: Self) -> bool:
        mine, theirs = (
            [x for batch in each.batches for x in vars(batch).values()]
            + [each.drift_on_grid, each.unknown_mean, each.has_own_noise]
            for each in (self, other)
        )
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def with_batch(self, batch: Batch) -> Self:
        *earlier, last = self.batches or [None]
        if isinstance(last, PointData) and isinstance(batch, PointData):
            return replace(self, batches=(*earlier, last.followed_by(batch)), has_own_noise=True)
        return replace(self, batches=(*self.batches, batch), has_own_noise=True)

    @functools.cached_property
    def entries(self) -> np.ndarray:
        """Where each datum is among all the values, made flat."""
        return np.flatnonzero(np.concatenate([batch.is_measured.ravel() for batch in self.batches]))

    @functools.cached_property
    def sites(self) -> Sites:
        return self.observations().merged()

    @property
    def mean_offsets(self) -> np.ndarray:
        """For each datum, its `PointData.mean_offset`."""
        return self.picked([batch.mean_offset for batch in self.batches])

    @property
    def noise_stream(self) -> int:
        """Which of a seed's streams the posterior draws from. Stream 0 is that of priors.

        It counts the exact sites and the noisy data, so every datum that adds information changes it.
        """
        count = (self.sites.error_variance == 0).sum() + (~self.sites.is_exact).sum()
        return int(count) if self.has_own_noise else 0

    def observations(self) -> Observations:
        places = Places.joined(
            [x.places() if isinstance(x, PointData) else x.places(self.locator) for x in self.batches]
        )
        drift = np.concatenate([batch.drift_at_places(self.drift_on_grid) for batch in self.batches])
        return Observations(places, self.picked([x.error_variance for x in self.batches]), drift, self.name)

    def picked(self, values: Sequence[Array | np.ndarray]) -> np.ndarray:
        """The value of each datum."""
        return np.concatenate([to_numpy(x).ravel() for x in values])[self.entries]

    def visible_values(self, ops: ArrayOps, values: Sequence[Array]) -> np.ndarray | None:
        """The value of each datum; or `None` within a transform that hides the values."""
        seen = [own for x in values if (own := visible(ops, x)) is not None]
        return self.picked(seen) if len(seen) == len(values) else None

    def name(self, data: np.ndarray) -> str:
        entries, names = self.entries[data[data < len(self.entries)]], []
        for batch in self.batches:
            if len(own := entries[(entries >= 0) & (entries < batch.is_measured.size)]):
                names.append(batch.name(own))
            entries = entries - batch.is_measured.size
        return " and ".join(names) or "the first grid point"

    def digest(self, values: Sequence[Array]) -> str:
        observations = self.observations()
        places, errors, drift = observations.places, observations.error_variance, observations.drift
        kinds = (
            [] if places.channels == Places.of(places.cells).channels else [places.variable, places.centres]
        )
        data = self.picked(values) - self.mean_offsets
        return fingerprint(places.cells, errors, drift, self.drift_on_grid, data, *kinds)

    def stored(self) -> dict[str, Any]:
        """Plain arrays for a pickle. Their names are part of the stored format."""
        return {name: getattr(self, name) for name in ("drift_on_grid", "unknown_mean", "has_own_noise")} | {
            "batches": [dict(vars(batch)) for batch in self.batches]
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], locator: Locator) -> Self:
        batches = tuple(RasterData(**x) if "block" in x else PointData(**x) for x in stored["batches"])
        return cls(batches, stored["drift_on_grid"], stored["unknown_mean"], locator, stored["has_own_noise"])

    def __str__(self) -> str:
        errors = "with" if any(batch.error_variance.any() for batch in self.batches) else "without"
        functions = self.drift_on_grid.shape[1]
        return (
            f"{' and '.join(map(str, self.batches))}, {errors} measurement error, "
            f"{'unknown' if self.unknown_mean else 'known'} mean"
            + (f", {functions} drift function(s)" if functions else "")
        )
