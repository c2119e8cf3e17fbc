"""From the user's rows of data to sites: the distinct places where the field was measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import checks
from .._arrays import Array, as_real_array, is_abstract, is_traced, like, namespace, to_numpy
from .._geometry.grid import Grid

#: LAPACK indexes a matrix's entries in 32 bits.
MOST_SITES = 46_000
#: A point within this many cells of a grid point is on it. Round-off of large coordinates may add up to the
#: second.
_ON_GRID, _MOST_ROUND_OFF = 1e-6, 0.01
#: Repeated exact values may differ by this much, relatively.
_SAME_VALUE = 1e-12


@dataclass(frozen=True, eq=False)
class Sites:
    """All that conditioning needs of the data but their values. Rows that repeat a site are merged."""

    #: Its shape is `(sites, ndim)`, in cells from the first grid point, and in rising order.
    cells: np.ndarray
    error_variance: np.ndarray
    #: Its shape is `(sites, p)`.
    drift: np.ndarray
    #: For each of the user's rows: its site, its weight in the site's value, and whether it has no error.
    site_of_row: np.ndarray
    share: np.ndarray
    is_exact: np.ndarray

    def __len__(self) -> int:
        return len(self.cells)

    def name(self, sites: Any) -> str:
        """The user's rows at those sites."""
        return name_rows(np.flatnonzero(np.isin(self.site_of_row, sites)))

    def merged(self, values: np.ndarray) -> np.ndarray:
        """The value at each site."""
        merged = np.bincount(self.site_of_row, self.share * values, len(self))
        agrees = np.isclose(values, merged[self.site_of_row], rtol=_SAME_VALUE, atol=0)
        if len(clashing := self.site_of_row[self.is_exact & ~agrees]):
            rows = np.flatnonzero(self.is_exact & np.isin(self.site_of_row, clashing))
            raise ValueError(
                f"conflicting duplicates: {name_rows(rows)} give different values at the same point. "
                "Keep one, average them, or give an error_variance"
            )
        return merged


def merge_rows(cells: np.ndarray, errors: np.ndarray, drift: np.ndarray) -> Sites:
    """Repeated measurements of one site are as informative as their precision-weighted mean."""
    ndim = cells.shape[1]
    distinct, site_of_row = np.unique(np.hstack([cells, drift]), axis=0, return_inverse=True)
    count, site_of_row = len(distinct), site_of_row.ravel()
    if count > MOST_SITES:
        raise ValueError(
            f"points has {count} distinct data, but the limit is {MOST_SITES}: thin or average them"
        )
    least_error = np.full(count, np.inf)
    np.minimum.at(least_error, site_of_row, errors)
    # Relative to the site's best measurement; beside an exact one, the others count for nothing.
    precision = np.divide(least_error[site_of_row], errors, out=np.ones(len(errors)), where=errors > 0)
    total = np.bincount(site_of_row, precision, count)
    return Sites(
        cells=distinct[:, :ndim],
        error_variance=least_error / total,
        drift=distinct[:, ndim:],
        site_of_row=site_of_row,
        share=precision / total[site_of_row],
        is_exact=errors == 0,
    )


def read_points(grid: Grid, points: object) -> np.ndarray:
    """The points in cells. A coordinate that is a grid point's but for round-off becomes exactly that."""
    precision = np.finfo(np.float32 if getattr(points, "dtype", None) == np.float32 else np.float64)
    points = checks.host_array(points, "points")
    if points.ndim < 2 and (grid.ndim == 1 or points.size in (0, grid.ndim)):
        points = points.reshape(-1, grid.ndim)
    if points.ndim != 2 or points.shape[1] != grid.ndim:
        raise ValueError(f"points must have shape (k, {grid.ndim}), one row a datum; got {points.shape}")
    refuse(~np.isfinite(points).all(axis=1), "points are NaN or infinite in {}: drop or correct them")
    cells = (points - grid.origin) / grid.spacing
    if any(grid.periodic):
        cells -= np.multiply(grid.periodic, grid.shape) * np.floor((cells + 0.5) / grid.shape)
    nearest, offsets = np.rint(cells), abs(cells - np.rint(cells))
    # Large coordinates cannot name a grid point more closely than their own round-off.
    slack = _ON_GRID + np.minimum(2 * precision.eps * abs(points) / grid.spacing, _MOST_ROUND_OFF)
    names_grid_point = (offsets <= slack).all(axis=1) & is_inside(grid, nearest)
    is_on_grid_line = offsets <= 4 * np.finfo(float).eps * (abs(points) + np.abs(grid.origin)) / grid.spacing
    return (
        np.where(names_grid_point[:, None] | is_on_grid_line, nearest, cells) + 0.0
    )  # which makes -0.0 into 0.0


def snapped(grid: Grid, cells: np.ndarray) -> tuple[np.ndarray, float]:
    """The nearest grid points, and the farthest move in coordinates."""
    nearest = np.clip(np.rint(cells), 0, np.subtract(grid.shape, 1)) + 0.0
    box = [(float(o), float(o + (n - 1) * h)) for o, n, h in zip(grid.origin, grid.shape, grid.spacing)]
    refuse(
        (abs(cells - nearest) > 0.5 + _ON_GRID).any(axis=1),
        f"points in {{}} lie outside the grid, which spans {box}: leave snap unset, to use them where "
        "they are",
    )
    return nearest, float(np.linalg.norm((cells - nearest) * grid.spacing, axis=1).max(initial=0))


def is_inside(grid: Grid, cells: np.ndarray) -> np.ndarray:
    return np.asarray(((cells >= 0) & (cells <= np.subtract(grid.shape, 1))).all(axis=1))


def is_grid_point(grid: Grid, cells: np.ndarray) -> np.ndarray:
    return is_inside(grid, cells) & (cells == np.rint(cells)).all(axis=1)


def read_errors(error_variance: object, rows: int) -> np.ndarray:
    errors = checks.host_array(error_variance, "error_variance")
    if errors.shape not in ((), (rows,)):
        raise ValueError(f"error_variance must be a scalar or have shape ({rows},), got {errors.shape}")
    errors = np.broadcast_to(errors, rows)
    refuse(
        ~(np.isfinite(errors) & (errors >= 0)), "error_variance must be finite and not negative, unlike {}"
    )
    return errors


def read_values(values: object, rows: int) -> Array:
    """A vector: in float64 on the host, unless it is traced."""
    if isinstance(values, list | tuple) and (traced := next(filter(is_traced, values), None)) is not None:
        values = namespace(traced).stack([x if is_traced(x) else like(x, traced) for x in values])
    values = as_real_array(values, "values") if is_traced(values) else checks.host_array(values, "values")
    if values.shape not in ((rows,), (rows, 1)) and (values.shape, rows) != ((), 1):
        raise ValueError(f"values must have shape ({rows},), one for each of points; got {values.shape}")
    if values.ndim != 1:  # a view of a PyTorch parameter could not be copied with its module
        values = values.reshape(rows)
    if not is_abstract(values):
        refuse(~np.isfinite(to_numpy(values)), "values are NaN or infinite in {}: drop or correct them")
    return values


def name_rows(rows: Any) -> str:
    rows = np.sort(np.ravel(rows)).tolist()
    more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:10]))}{more}"


def refuse(is_bad: np.ndarray, message: str) -> None:
    """Raise if any row is bad. The message has `{}` where their names go."""
    if is_bad.any():
        raise ValueError(message.format(name_rows(np.flatnonzero(is_bad))))
