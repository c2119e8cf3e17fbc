"""From the user's points and values to one datum a grid point."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import checks
from .._geometry.grid import Grid

_ON_GRID = 1e-6  # cells


@dataclass(frozen=True)
class Data:
    #: Rising flat positions in the grid.
    index: np.ndarray
    values: np.ndarray
    error_variance: np.ndarray
    #: The first of the user's rows at each position.
    rows: np.ndarray
    snap_distance: float


def name_rows(rows: Any) -> str:
    rows = np.sort(np.ravel(rows)).tolist()
    more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:10]))}{more}"


def _refuse(bad: np.ndarray, message: str) -> None:
    if bad.any():
        raise ValueError(message.format(name_rows(np.flatnonzero(bad))))


def read_data(grid: Grid, points: Any, values: Any, error_variance: Any, snap: bool) -> Data:
    coarse = getattr(points, "dtype", None) == np.float32
    points, values = checks.host_array(points, "points"), np.atleast_1d(checks.host_array(values, "values"))
    errors = checks.host_array(error_variance, "error_variance")
    if points.ndim < 2 and (grid.ndim == 1 or points.size in (0, grid.ndim)):
        points = points.reshape(-1, grid.ndim)
    if points.ndim != 2 or points.shape[1] != grid.ndim:
        raise ValueError(f"points must have shape (k, {grid.ndim}), one row a datum; got {points.shape}")
    if values.shape not in ((len(points),), (len(points), 1)):
        raise ValueError(
            f"values must have shape ({len(points)},), one for each of points; got {values.shape}"
        )
    if errors.shape not in ((), (len(points),)):
        raise ValueError(
            f"error_variance must be a scalar or have shape ({len(points)},), got {errors.shape}"
        )
    values, errors = values.ravel(), np.broadcast_to(errors, len(points))
    _refuse(~np.isfinite(points).all(axis=1), "points are NaN or infinite in {}: drop or correct them")
    _refuse(~np.isfinite(values), "values are NaN or infinite in {}: drop or correct them")
    _refuse(
        ~(np.isfinite(errors) & (errors >= 0)), "error_variance must be finite and not negative, unlike {}"
    )

    cells = (points - grid.origin) / grid.spacing
    # Large coordinates cannot name a grid point more closely than their own round-off.
    slack = _ON_GRID + np.minimum(2 * np.finfo("f" if coarse else "d").eps * abs(points) / grid.spacing, 0.01)
    nearest = np.clip(np.rint(cells), 0, np.subtract(grid.shape, 1))
    offsets = abs(cells - nearest)
    box = [(float(o), float(o + (n - 1) * h)) for o, n, h in zip(grid.origin, grid.shape, grid.spacing)]
    outside = (offsets > slack + 0.5 * snap) & ((cells < 0) | (cells > np.subtract(grid.shape, 1)))
    _refuse(
        outside.any(axis=1), f"points in {{}} lie outside the grid, which spans {box}: drop them or extend it"
    )
    if not snap:
        message = "points in {} lie between grid points: pass snap=True to move each to the nearest"
        _refuse((offsets > slack).any(axis=1), message)
    moved = float(np.linalg.norm(offsets * grid.spacing, axis=1).max(initial=0)) if snap else 0.0
    return _merge(np.ravel_multi_index(tuple(nearest.astype(np.int64).T), grid.shape), values, errors, moved)


def _merge(flat: np.ndarray, values: np.ndarray, errors: np.ndarray, moved: float) -> Data:
    """Repeated measurements of one point are as informative as their precision-weighted mean."""
    index, rows, slot = np.unique(flat, return_index=True, return_inverse=True)
    exact = errors == 0
    merged, variance = np.zeros(len(index)), np.zeros(len(index))
    merged[slot[exact]] = values[exact]
    clashes = slot[exact & ~np.isclose(values, merged[slot], rtol=1e-12, atol=0)]
    _refuse(
        exact & np.isin(slot, clashes),
        "conflicting duplicates: {} give different values at the same grid point. "
        "Keep one, average them, or give an error_variance",
    )
    noisy = np.ones(len(index), bool)
    noisy[slot[exact]] = False
    precision = np.where(exact, 0, 1 / np.maximum(errors, 1e-250))
    variance[noisy] = 1 / np.bincount(slot, precision, len(index))[noisy]
    merged[noisy] = np.bincount(slot, precision * variance[slot] * values, len(index))[noisy]
    return Data(index, merged, variance, rows, moved)


def with_anchor(data: Data, mean: float, eps: float) -> Data:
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
