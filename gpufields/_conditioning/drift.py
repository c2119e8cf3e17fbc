"""The functions with unknown coefficients that are added to the mean: a constant, and the user's drift."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._arguments import checks
from .._arrays import library
from .._geometry.grid import Grid
from .._geometry.labels import aligned, named_dims
from .sites import refuse

#: Columns of unit size that are closer than this to being dependent are so but for round-off.
_DEPENDENT = 1e-12


def read_drift(drift: object, grid: Grid, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Its values with shapes `(grid.size, p)` and `(rows, p)`; `p` is 0 without a drift."""
    if drift is None:
        return np.zeros((grid.size, 0)), np.zeros((rows, 0))
    if not isinstance(drift, tuple | list) or len(drift) != 2:
        raise TypeError("drift must be a pair: its values on the grid, and those at the points")
    on_grid = checks.host_array(_in_grid_order(drift[0], grid), "drift")
    if on_grid.shape == grid.shape:
        on_grid = on_grid[..., None]
    if on_grid.shape[:-1] != grid.shape:
        shape = ", ".join(map(str, grid.shape))
        raise ValueError(f"drift on the grid must have shape ({shape}, p), got {on_grid.shape}")
    if not np.isfinite(on_grid).all():
        raise ValueError("drift on the grid has NaN or infinite values: fill them, and mask the fields after")
    columns = on_grid.shape[-1]
    return on_grid.reshape(grid.size, columns), read_drift_at_points(drift[1], rows, columns)


def _in_grid_order(on_grid: Any, grid: Grid) -> Any:
    """In an xarray, the dimension that counts the functions goes last, wherever it was."""
    if library(on_grid) != "xarray":
        return on_grid
    has_functions = len(on_grid.dims) > grid.ndim
    if has_functions and not any(named_dims(on_grid)):  # then the functions are last, as in a plain array
        on_grid = on_grid.transpose(on_grid.dims[-1], ...)
    values = aligned(on_grid, grid, "drift").values
    values = np.broadcast_to(values, (*values.shape[: -grid.ndim], *grid.shape))
    return np.moveaxis(values, 0, -1) if has_functions else values


def read_drift_at_points(drift: object, rows: int, columns: int) -> np.ndarray:
    values = checks.host_array(drift, "drift")
    if values.shape != (rows, columns) and not (
        values.ndim < 2 and values.size == rows * columns and 1 in (rows, columns)
    ):
        raise ValueError(f"drift at the points must have shape ({rows}, {columns}), got {values.shape}")
    values = values.reshape(rows, columns)
    refuse(~np.isfinite(values).all(axis=1), "drift is NaN or infinite in {}: drop or correct them")
    return values


@dataclass(frozen=True, eq=False)
class Basis:
    """The same span, orthogonal and of unit size at the sites.

    Map coordinates would drown float32 otherwise.
    """

    has_constant: bool
    centre: np.ndarray
    mixing: np.ndarray

    @classmethod
    def at(cls, drift: np.ndarray, has_constant: bool) -> Self:
        """The basis for the user's drift at the sites. Raises if they cannot determine its coefficients."""
        sites, columns = drift.shape
        if sites < columns + has_constant:
            unknown = (
                f"a drift with {columns + has_constant} unknown coefficients"
                if columns
                else "an unknown mean"
            )
            raise ValueError(f"{unknown} needs at least {columns + has_constant} distinct data in points")
        if not columns:
            return cls(has_constant, np.zeros(0), np.zeros((0, 0)))
        centre = drift.mean(axis=0) if has_constant else np.zeros(columns)
        sizes = np.maximum(abs(drift).max(axis=0), np.finfo(float).tiny)
        _, singular_values, directions = np.linalg.svd(
            (drift - centre) / sizes / sites**0.5, full_matrices=False
        )
        if singular_values[-1] < _DEPENDENT:
            hint = ", or one is constant as the unknown mean is" if has_constant else ""
            raise ValueError(
                f"drift's columns are linearly dependent at the points{hint}: drop a column, or add data "
                "elsewhere"
            )
        return cls(has_constant, centre, directions.T / singular_values / sizes[:, None])

    def varying(self, drift: np.ndarray) -> np.ndarray:
        """The functions other than the constant, from the user's drift at the same places."""
        return (drift - self.centre) @ self.mixing

    def __call__(self, drift: np.ndarray) -> np.ndarray:
        """All the functions, with the constant first."""
        return np.hstack([np.ones((len(drift), int(self.has_constant))), self.varying(drift)])
