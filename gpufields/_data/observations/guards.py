"""The checks of values that a transform such as `jit` hides. They become part of the traced program."""

from collections.abc import Sequence

import numpy as np

from ..._support.arrays import Array, LibraryArray, is_abstract
from ..._support.arrays.ops import ArrayOps
from .layout import DataLayout
from .observations import SAME_VALUE
from .rasters import RasterData

_MOVED_GAPS = (
    "the traced values have NaN where data were expected, or numbers in gaps. Gaps must be known before "
    "tracing: condition on concrete values with the same gaps, and call with_values inside the transform"
)
_CONFLICT = (
    "conflicting duplicates: the traced values differ at the same point. Keep one, average them, or give an "
    "error_variance"
)


def guarded(ops: ArrayOps, layout: DataLayout, values: Sequence[Array]) -> Sequence[Array]:
    """The same values, whose use raises unless their gaps are the layout's and exact repeats agree."""
    if not any(map(is_abstract, values)):
        return values
    xp, sites = ops.xp, layout.sites
    arrays = [ops.asarray(x, ops.widest_dtype()) for x in values]
    flat = xp.concat([xp.reshape(ops.detached(x), (-1,)) for x in arrays])
    zero: LibraryArray = 0.0
    if any(isinstance(batch, RasterData) or batch.is_measured.ndim > 1 for batch in layout.batches):
        is_gap = ~np.concatenate([batch.is_measured.ravel() for batch in layout.batches])
        zero = zero + ops.zero_if(xp.all(xp.isnan(flat) == ops.asarray(is_gap)), _MOVED_GAPS)
    exact = np.flatnonzero(sites.is_exact)
    _, firsts, site = np.unique(sites.site_of_datum[exact], return_index=True, return_inverse=True)
    if len(firsts) < len(exact):
        own, first = (
            xp.take(flat, ops.indices(layout.entries[data], flat.shape[0]))
            for data in (exact, exact[firsts[site]])
        )
        zero = zero + ops.zero_if(~xp.any(xp.abs(own - first) > SAME_VALUE * xp.abs(first)), _CONFLICT)
    return [x + zero if is_abstract(given) else given for given, x in zip(values, arrays)]
