"""All that a posterior knows about its data except their values: locations, supports, errors and drift.

The costly set-up of kriging depends only on this layout, so new values can reuse it. A *batch* is the data of
one `condition...` call. A *site* is a distinct location with data, where repeated measurements are merged.
"""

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
from .observations import DUPLICATE_RTOL, Observations, Sites
from .places import Places
from .values import side_by_side, visible

#: The messages of the two checks that run inside a traced program, such as one under `jax.jit`.
_GAPS_MESSAGE = (
    "the traced values have NaN where data were expected, or numbers in gaps. Gaps must be known before "
    "tracing: condition on concrete values with the same gaps, and call with_values inside the transform"
)
_DUPLICATES_MESSAGE = (
    "conflicting duplicates: the traced values differ at the same point. Keep one, average them, or give an "
    "error_variance"
)


@dataclass(frozen=True, eq=False)
class DataLayout:
    """The batches of a posterior, and the numbering of their data.

    The values are held elsewhere, as one array per batch with NaN in any gaps. Flattening and concatenating
    those arrays gives the *entries*. The *data* are the entries that are not gaps, in the same order.
    """

    #: The batches in the order of the calls. Consecutive calls with point data are joined into one batch.
    batches: tuple[Batch, ...]
    #: The drift functions, with a row per point of the domain.
    drift_on_grid: np.ndarray
    unknown_mean: bool
    locator: Locator
    #: Whether the posterior has a random stream of its own. A posterior stored by version 0.1.0 shares the
    #: prior's stream, so that it still draws the same fields.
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
        """Whether each entry is a datum rather than a gap."""
        return np.concatenate([batch.is_measured.ravel() for batch in self.batches])

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of entries of each batch, gaps included."""
        return tuple(batch.is_measured.size for batch in self.batches)

    @functools.cached_property
    def entries(self) -> np.ndarray:
        """The index of each datum among the entries."""
        return np.flatnonzero(self.is_measured)

    @functools.cached_property
    def sites(self) -> Sites:
        return self.observations().merged()

    @property
    def mean_offsets(self) -> np.ndarray:
        """The `PointData.mean_offset` of each datum, and 0 for raster and linear data."""
        return self.picked(
            [x.mean_offset if isinstance(x, PointData) else 0.0 * x.is_measured for x in self.batches]
        )

    @property
    def noise_stream(self) -> int:
        """The index of the random stream that the posterior draws from, for any seed. Priors use stream 0.

        The index is the number of exact sites plus the number of noisy data. Any informative datum changes
        it, so that a posterior's noise is independent of the prior's under the same seed.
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

    def row_sums_and_gains(self, sites: Sites) -> np.ndarray:
        """The `LinearData.row_sums` and `gain` of each site, as two rows. Both are 1 for other data."""
        both = np.ones((2, len(sites)))
        for batch, own in self.linear_batches(sites):
            both[:, own] = batch.row_sums, batch.gain
        return both

    def located(self, entries: np.ndarray) -> tuple[Places, np.ndarray]:
        """The locations of `entries`, which here index a flattened field, and the drift functions there."""
        variable, index = np.divmod(entries, self.locator.domain.size)
        return Places.of(self.locator.cells_of(index), variable), self.drift_on_grid[index]

    def picked(self, values: Sequence[Array | np.ndarray]) -> np.ndarray:
        """The value of each datum, from one array per batch that holds the values for a single field."""
        return self.rows(values)[0]

    def rows(self, values: Sequence[Array | np.ndarray]) -> np.ndarray:
        """The values with shape `(fields, data)`. There is one row if all fields share their values."""
        return np.asarray(side_by_side(HOST, list(map(to_numpy, values)), self.sizes)[:, self.entries])

    def visible_values(self, ops: ArrayOps, values: Sequence[Array]) -> np.ndarray | None:
        """`rows(values)`, or `None` inside a transform such as `jax.jit` that hides the values."""
        seen = [own for x in values if (own := visible(ops, x)) is not None]
        return self.rows(seen) if len(seen) == len(values) else None

    def guarded(self, ops: ArrayOps, values: Sequence[Array]) -> Sequence[Array]:
        """The same values, with run-time checks of gaps and duplicates if a transform hides them.

        Each check returns a zero that is added to the values, so that the compiler cannot drop the check.
        """
        if not any(map(is_abstract, values)):
            return values
        xp, exact = ops.xp, np.flatnonzero(self.sites.is_exact)
        arrays = [ops.asarray(x, ops.widest_dtype()) for x in values]
        flat = side_by_side(ops, [ops.detached(x) for x in arrays], self.sizes)
        zero: LibraryArray = 0.0
        if any(isinstance(batch, RasterData) or batch.is_measured.ndim > 1 for batch in self.batches):
            zero = zero + ops.zero_if(xp.all(xp.isnan(flat) == ops.asarray(~self.is_measured)), _GAPS_MESSAGE)
        _, firsts, site = np.unique(self.sites.site_of_datum[exact], return_index=True, return_inverse=True)
        if len(firsts) < len(exact):
            own, first = (
                xp.take(flat, ops.indices(self.entries[data], flat.shape[1]), axis=1)
                for data in (exact, exact[firsts[site]])
            )
            zero = zero + ops.zero_if(
                ~xp.any(xp.abs(own - first) > DUPLICATE_RTOL * xp.abs(first)), _DUPLICATES_MESSAGE
            )
        return [x + zero if is_abstract(given) else given for given, x in zip(values, arrays)]

    def name(self, data: np.ndarray) -> str:
        """Describe the data with these indices for an error message.

        An index beyond the last datum is the condition that fixes an intrinsic field at the first grid point.
        """
        entries, names = self.entries[data[data < len(self.entries)]], []
        for batch in self.batches:
            if len(own := entries[(entries >= 0) & (entries < batch.is_measured.size)]):
                names.append(batch.name(own))
            entries = entries - batch.is_measured.size
        return " and ".join(names) or "the first grid point"

    def digest(self, values: Sequence[Array]) -> str:
        """A hash of the layout and the values, which identifies the data of a posterior."""
        observations = self.observations()
        places, errors, drift = observations.places, observations.error_variance, observations.drift
        kinds = (
            [] if places.channels == Places.of(places.cells).channels else [places.variable, places.centres]
        )
        kinds += [batch.gain for batch in self.batches if isinstance(batch, LinearData)]
        data = (self.rows(values) - self.mean_offsets).ravel()
        return fingerprint(places.cells, errors, drift, self.drift_on_grid, data, *kinds)

    def stored(self) -> dict[str, Any]:
        """The layout as a dictionary for pickling. The keys are part of the stored format."""
        return {name: getattr(self, name) for name in ("drift_on_grid", "unknown_mean", "has_own_noise")} | {
            "batches": [dict(vars(batch)) for batch in self.batches]
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], locator: Locator) -> Self:
        """The inverse of `stored`."""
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
    """Compare two attributes of batches, dense or sparse. A `LinearOperator` equals only itself."""
    if scipy.sparse.issparse(a) and scipy.sparse.issparse(b):
        return a.shape == b.shape and not (a != b).nnz
    return a is b or (not scipy.sparse.issparse(a) and not scipy.sparse.issparse(b) and np.array_equal(a, b))
