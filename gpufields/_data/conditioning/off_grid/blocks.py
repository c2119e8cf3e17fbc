"""Store the patches of all data points, or *sites*, as a block-sparse matrix.

A *patch* is the covariance of a site's interpolation error with the lattice (see `error_patches`). Along some
axes it may be expanded in a basis. It is then cut into equal *pieces*, and each site keeps one dense *row*
for every piece that is not negligible. Costs are in units of one multiplication by a stored value.
"""

import math

import numpy as np

from ...._operators.axes import Panels, along_each_axis
from ...._operators.patches import Patches
from ...._support import forcing
from ...._support.arrays import Shape, pad
from ...._support.arrays.host import HOST
from ...._support.arrays.rows import distinct_rows, slabs
from .error_patches import StencilErrors, support_cells, wrapped
from .request import Request

#: For whitened rows, whose draws are mostly this product: the cost of gathering one value for a group, and
#: that of adding one row's product to its site's total.
_WHITENED_COSTS = 20, 120
#: The same costs for patches. Their draws are mostly FFTs, so these favour less padding, which saves memory.
_PATCH_COSTS = 7, 20
#: The largest number of rows that are in one group.
_MAX_MEMBERS = 128
#: A piece is dropped if its values are below this share of the threshold.
_DROPPED_SHARE = 1 / 2
#: The number of stored values that one task computes. The C library returns freed arrays of this size to
#: the system, whereas many small ones would stay in the process.
_BATCH_VALUES = 2**23
#: Patches may be compressed if together they would have more values than this.
_MAX_UNCOMPRESSED_VALUES = 2**22
#: Patches are compressed only if, on average, at least this many sites line up within the length of a patch.
_MIN_STACK_SITES = 8
#: The largest box for which a compression is sought.
_MAX_COMPRESSED_BOX_POINTS = 2**20
#: The side of a compressed piece along an axis with a basis.
_PIECE_COEFFICIENTS = 4
#: The side of a compressed piece along the one axis without a basis.
_PIECE_CELLS = 6
#: The number of trial patches to which a compression is fitted.
_TRIALS = 24
#: The number of sites at which a compression is checked.
_CHECKS = 6


def patches_of(
    request: Request, errors: StencilErrors, threshold: float, order: np.ndarray, torus: Shape, origin: Shape
) -> Patches:
    """The patches, to within the `threshold`, on a `torus` that starts at the lattice point `origin`.

    The sites of each group are in the given `order`.
    """
    stencils, negligible = errors.stencils, _DROPPED_SHARE * threshold
    gather_cost, row_cost = _PATCH_COSTS if max(stencils.orders) > 1 else _WHITENED_COSTS
    sides, values = _piece_shape(errors.largest > negligible, torus, row_cost)
    bases = _bases(errors, threshold, values)
    ranks = np.array([0 if basis is None else basis.shape[1] for basis in bases])
    if ranks.any():
        sides = np.where(ranks, _PIECE_COEFFICIENTS, [_nearest_divisor(n, _PIECE_CELLS) for n in torus])
        values = np.where(ranks, ranks, errors.shape).prod()
    request.problem.reserve(HOST, 12 * int(len(order) * values), f"patches of {values:.0f} values per datum")
    weights, firsts = stencils.weights(stencils.positions), stencils.corners - origin + errors.first

    def rows_of(sites: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each row: its site; its block's corner, followed by its offset in the core; and its values."""
        found = []
        for site in sites:
            core = errors.core(stencils.positions[site], [along[site] for along in weights], bases)
            before, periods = np.where(ranks, 0, firsts[site] % sides), np.where(ranks, ranks, torus)
            offsets, rows = _cut(core * (not request.is_remote[site]), before, sides, periods, negligible)
            corners = (firsts[site] + np.where(ranks, 0, offsets)) % torus
            found.append((np.full(len(rows), site), np.c_[corners, np.where(ranks, offsets, 0)], rows))
        return tuple(map(np.concatenate, zip(*found)))

    batches = [order[part] for part in slabs(len(order), int(values), _BATCH_VALUES)]
    sites, pieces, rows = map(list, zip(*request.run(rows_of, batches, math.prod(errors.shape), "patches")))
    piece_of_group, members, stored = _grouped(
        np.concatenate(sites), np.concatenate(pieces), rows, gather_cost
    )
    (corners, offsets), columns = np.hsplit(piece_of_group, 2), None
    if ranks.any():  # several pieces share each block
        first_groups, block_of_group = distinct_rows(list(corners.T))
        cores = (len(first_groups), *np.where(ranks, ranks, sides).tolist())
        index, _ = HOST.box_index(np.c_[block_of_group, offsets], (1, *sides.tolist()), cores, cores)
        corners, columns = corners[first_groups], index.reshape(len(members), -1)
    return Patches(
        shape=(len(order),),
        inputs=math.prod(torus),
        corners=corners,
        maps=tuple(None if basis is None else Panels.single(basis) for basis in bases),
        columns=columns,
        weights=stored,
        sites=members,
        block_shape=tuple(np.where(ranks, errors.shape, sides).tolist()),
        torus=torus,
        field_shape=torus,
    )


def _piece_shape(is_significant: np.ndarray, torus: Shape, row_cost: int) -> tuple[np.ndarray, float]:
    """The sides of a piece, and the estimated number of stored values per site, for a patch of this shape.

    Let the sides be the fraction `t` of the patch's mean thickness along each axis. A patch of `n` points
    then stores about `n (1 + t)^d` values, in about `t^-d` rows. That costs least near
    `t^(d + 1) = row_cost / n`.
    """
    points = max(is_significant.sum(), 1)
    runs = [np.diff(is_significant, axis=k, prepend=False, append=False) for k in range(is_significant.ndim)]
    thickness = np.array([points / max(edges.sum() / 2, 1) for edges in runs])
    fraction = (row_cost / thickness.prod()) ** (1 / ((thickness > 1).sum() + 1))
    sides = np.array(list(map(_nearest_divisor, torus, fraction * thickness)))
    return sides, float(points * np.prod(1 + (sides - 1) / thickness))


def _nearest_divisor(size: int, wanted: float) -> int:
    """The divisor of `size` whose ratio to `wanted` is closest to 1."""
    divisors = (k for k in range(1, math.ceil(2 * wanted) + 1) if size % k == 0)
    return min(divisors, key=lambda k: abs(math.log(k / wanted)))


def _bases(errors: StencilErrors, threshold: float, values: float) -> list[np.ndarray | None]:
    """An orthonormal basis for the patches along each axis but one, if the sites line up along that axis.

    The samples of a well then share blocks that span a whole patch across the well. Each basis is a truncated
    SVD of the patches at random positions. There are none unless they store fewer than `values` numbers per
    site, and reproduce the patches of some sites to within the `threshold`.
    """
    stencils, shape, size = errors.stencils, errors.shape, math.prod(errors.shape)
    bases: list[np.ndarray | None] = [None] * len(shape)
    count, has_kinks = len(stencils.cells), errors.kernel.is_opaque or support_cells(errors.kernel).any()
    is_large = count * values > forcing.piece_size(_MAX_UNCOMPRESSED_VALUES)
    if has_kinks or not is_large or len(shape) == 1 or size > _MAX_COMPRESSED_BOX_POINTS:
        return bases
    stacks = [len(np.unique(stencils.corners // steps, axis=0)) for steps in np.maximum(np.diag(shape), 1)]
    if count < _MIN_STACK_SITES * min(stacks):
        return bases

    positions = np.random.default_rng(0).random((_TRIALS, len(shape))) * stencils.positions.any(axis=0)
    trials = np.array([errors.at(position) for position in positions])
    for axis in np.delete(np.arange(len(shape)), np.argmin(stacks)):
        fibres = np.moveaxis(trials, axis + 1, -1).reshape(-1, shape[axis])
        _, singular_values, vectors = np.linalg.svd(np.linalg.qr(fibres, mode="r"))
        pieces = math.ceil((singular_values > threshold).sum() / _PIECE_COEFFICIENTS)
        rank = max(pieces, 1) * _PIECE_COEFFICIENTS
        bases[axis], size = pad(vectors[:rank].T, 1, rank), size * rank // shape[axis]
    checks = np.array([errors.at(position) for position in stencils.positions[:: math.ceil(count / _CHECKS)]])
    cores = along_each_axis(HOST, [None if basis is None else basis.T for basis in bases], checks)
    restored = along_each_axis(HOST, bases, cores * (abs(cores) > _DROPPED_SHARE * threshold))
    return bases if size < values and abs(restored - checks).max() <= threshold else [None] * len(shape)


def _cut(
    patch: np.ndarray, before: np.ndarray, sides: np.ndarray, periods: np.ndarray, negligible: float
) -> tuple[np.ndarray, np.ndarray]:
    """The offset and the values of each piece of the patch that is not `negligible`.

    The first piece starts `before[k]` cells before the patch on axis `k`, and the patch wraps with the
    `periods`. If all are negligible, one piece of zeros is returned, so that the matrix is never empty.
    """
    padded, ndim = np.zeros(-(-(before + patch.shape) // sides) * sides), patch.ndim
    padded[tuple(map(slice, before, before + patch.shape))] = patch
    padded = wrapped(padded, periods.tolist())
    counts = padded.shape // sides
    by_piece = padded.reshape(np.c_[counts, sides].ravel())
    rows = by_piece.transpose(*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2)).reshape(-1, sides.prod())
    kept = np.flatnonzero(abs(rows).max(axis=1) > negligible)
    if not len(kept):
        return -before[None], np.zeros_like(rows[:1])
    return np.transpose(np.unravel_index(kept, counts)) * sides - before, rows[kept]


def _grouped(
    sites: np.ndarray, pieces: np.ndarray, rows: list[np.ndarray], gather_cost: int
) -> tuple[np.ndarray, ...]:
    """The piece, the sites and the weights of each group, with the rows in groups of equal size.

    `rows` holds the rows in batches, and is emptied as they are copied.
    """
    firsts, piece = distinct_rows(list(pieces.T))
    counts = np.bincount(piece)
    sizes = range(1, min(counts.max(), _MAX_MEMBERS) + 1)
    members = min(sizes, key=lambda size: np.ceil(counts / size).sum() * (size + gather_cost))
    groups = -(-counts // members)
    # Each piece's rows fill its groups in turn, so a row's slot is its sorted index plus earlier padding.
    padding, shape = groups * members - counts, (groups.sum(), members)
    slots = np.argsort(np.argsort(piece, kind="stable")) + (padding.cumsum() - padding)[piece]
    site_of_slot, weights = np.zeros(shape, int), np.zeros((*shape, rows[0].shape[1]))
    site_of_slot.flat[slots] = sites
    for own in np.split(slots, np.cumsum([len(batch) for batch in rows[:-1]], dtype=int)):
        weights[np.divmod(own, members)] = rows.pop(0)
    return np.repeat(pieces[firsts], groups, axis=0), site_of_slot, weights
