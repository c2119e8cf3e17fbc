"""All the data of a posterior but their values: where they are, and how they were measured."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from ..._domains.base import Locator
from ..._support.arrays import Array, LibraryArray, fingerprint, is_abstract, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from .batches import Batch, PointData, RasterData
from .linear import LinearData
from .observations import SAME_VALUE, Observations, Sites
from .places import Places
from .values import side_by_side, visible

_MOVED_GAPS = (
    "the traced values have NaN where data were expected, or numbers in gaps. Gaps must be known before "
    "tracing: condition on concrete values with the same gaps, and call with_values inside the transform"
)
_CONFLICT = (
    "conflicting duplicates: the traced values differ at the same point. Keep one, average them, or give an "
    "error_variance"
)


@dataclass(frozen=True, eq=False)
class DataLayout:
    """The data are the measured entries of each batch in turn. Their values come as an array per batch."""

    #: Consecutive points are one batch.
    batches: tuple[Batch, ...]
    #: The drift functions, with a row per point of the domain.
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
        return len(mine) == len(theirs) and all(map(_are_equal, mine, theirs))

    @property
    def is_measured(self) -> np.ndarray:
        """Which of all the values, made flat, are data rather than gaps."""
        return np.concatenate([batch.is_measured.ravel() for batch in self.batches])

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many values each batch has, gaps included."""
        return tuple(batch.is_measured.size for batch in self.batches)

    @functools.cached_property
    def entries(self) -> np.ndarray:
        """Where each datum is among all the values, made flat."""
        return np.flatnonzero(self.is_measured)

    @functools.cached_property
    def sites(self) -> Sites:
        return self.observations().merged()

    @property
    def mean_offsets(self) -> np.ndarray:
        """Per datum, its `PointData.mean_offset`. The prior's mean covers any other data."""
        return self.picked(
            [x.mean_offset if isinstance(x, PointData) else 0.0 * x.is_measured for x in self.batches]
        )

    @property
    def noise_stream(self) -> int:
        """Which of a seed's streams the posterior draws from. Stream 0 is that of priors.

        It counts the exact sites and the noisy data, so every datum that adds information changes it.
        """
        count = (self.sites.error_variance == 0).sum() + (~self.sites.is_exact).sum()
        return int(count) if self.has_own_noise else 0

    def observations(self) -> Observations:
        places, drifts = zip(*(x.located(self.locator.domain, self.drift_on_grid) for x in self.batches))
        errors = self.picked([batch.error_variance for batch in self.batches])
        return Observations(Places.joined(places), errors, np.concatenate(drifts), self.name)

    def linear_batches(self, sites: Sites) -> Iterator[tuple[LinearData, np.ndarray]]:
        """Each batch of linear observations, and the site of each of its rows."""
        stops = np.cumsum([batch.is_measured.sum() for batch in self.batches])
        for batch, stop in zip(self.batches, stops):
            if isinstance(batch, LinearData):
                yield batch, sites.site_of_datum[stop - len(batch.gain) : stop]

    def located(self, entries: np.ndarray) -> tuple[Places, np.ndarray]:
        """The places of those entries of a flat field, and the drift functions there."""
        variable, index = np.divmod(entries, self.locator.domain.size)
        return Places.of(self.locator.cells_of(index), variable), self.drift_on_grid[index]

    def picked(self, values: Sequence[Array | np.ndarray]) -> np.ndarray:
        """The value of each datum."""
        return self.rows(values)[0]

    def rows(self, values: Sequence[Array | np.ndarray]) -> np.ndarray:
        """The value of each datum, with a row for each field of a batch, or one row for all."""
        return np.asarray(side_by_side(HOST, list(map(to_numpy, values)), self.sizes)[:, self.entries])

    def visible_values(self, ops: ArrayOps, values: Sequence[Array]) -> np.ndarray | None:
        """As `rows`; or `None` within a transform that hides the values."""
        seen = [own for x in values if (own := visible(ops, x)) is not None]
        return self.rows(seen) if len(seen) == len(values) else None

    def guarded(self, ops: ArrayOps, values: Sequence[Array]) -> Sequence[Array]:
        """The same values, with checks that run inside the traced program if a transform hides them."""
        if not any(map(is_abstract, values)):
            return values
        xp, exact = ops.xp, np.flatnonzero(self.sites.is_exact)
        arrays = [ops.asarray(x, ops.widest_dtype()) for x in values]
        flat = side_by_side(ops, [ops.detached(x) for x in arrays], self.sizes)
        zero: LibraryArray = 0.0
        if any(isinstance(batch, RasterData) or batch.is_measured.ndim > 1 for batch in self.batches):
            zero = zero + ops.zero_if(xp.all(xp.isnan(flat) == ops.asarray(~self.is_measured)), _MOVED_GAPS)
        _, firsts, site = np.unique(self.sites.site_of_datum[exact], return_index=True, return_inverse=True)
        if len(firsts) < len(exact):
            own, first = (
                xp.take(flat, ops.indices(self.entries[data], flat.shape[1]), axis=1)
                for data in (exact, exact[firsts[site]])
            )
            zero = zero + ops.zero_if(~xp.any(xp.abs(own - first) > SAME_VALUE * xp.abs(first)), _CONFLICT)
        return [x + zero if is_abstract(given) else given for given, x in zip(values, arrays)]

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
        kinds += [batch.gain for batch in self.batches if isinstance(batch, LinearData)]
        data = (self.rows(values) - self.mean_offsets).ravel()
        return fingerprint(places.cells, errors, drift, self.drift_on_grid, data, *kinds)

    def stored(self) -> dict[str, Any]:
        """Plain arrays for a pickle. Their names are part of the stored format."""
        return {name: getattr(self, name) for name in ("drift_on_grid", "unknown_mean", "has_own_noise")} | {
            "batches": [dict(vars(batch)) for batch in self.batches]
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], locator: Locator) -> Self:
        batches = tuple(
            (RasterData if "block" in x else LinearData if "matrix" in x else PointData)(**x)
            for x in stored["batches"]
        )
        return cls(batches, stored["drift_on_grid"], stored["unknown_mean"], locator, stored["has_own_noise"])

    def __str__(self) -> str:
        errors = "with" if any(batch.error_variance.any() for batch in self.batches) else "without"
        functions = self.drift_on_grid.shape[1]
        return (
            f"{' and '.join(map(str, self.batches))}, {errors} measurement error, "
            f"{'unknown' if self.unknown_mean else 'known'} mean"
            + (f", {functions} drift function(s)" if functions else "")
        )


def _are_equal(a: Any, b: Any) -> bool:
    """For any field of a batch. A `LinearOperator` equals only itself."""
    if scipy.sparse.issparse(a) and scipy.sparse.issparse(b):
        return a.shape == b.shape and not (a != b).nnz
    return a is b or (not scipy.sparse.issparse(a) and not scipy.sparse.issparse(b) and np.array_equal(a, b))
