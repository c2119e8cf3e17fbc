"""The drift of universal kriging: functions `f_k(x)` whose unknown multiples are added to the mean.

The user gives the functions as values on the grid and at the data. An unknown mean adds the constant
function. This module checks those arguments, and orthonormalises the functions.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._domains.base import Domain
from ..._domains.labels import aligned, named_dims
from ..._support.arguments import checks
from ..._support.arguments.rows import refuse
from ..._support.arrays import library

#: Drift columns, scaled to unit size, are linearly dependent if a singular value is below this.
_MIN_SINGULAR_VALUE = 1e-12
_NO_EARLIER_DRIFT = "drift applies only to a sampler that was conditioned with a drift: leave it unset"


def read_drift(
    drift: Any, grid: Domain, rows: int, earlier: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The `p` drift functions on the grid and at the points, with shapes `(grid.size, p)` and `(rows, p)`.

    `drift` is such a pair. If an `earlier` call gave the drift on the grid, the second part suffices.
    """
    is_pair = isinstance(drift, tuple | list) and len(drift) == 2
    if earlier is not None:
        is_pair = is_pair and isinstance(drift, tuple) and np.size(drift[0]) == earlier.size
    elif drift is not None and (not is_pair or drift[0] is None):
        raise TypeError("drift must be a pair: its values on the grid, and those at the points")
    on_grid, at_points = drift if is_pair else (None, drift)
    columns = (on_grid := read_drift_on_grid(on_grid, grid, earlier)).shape[1]
    if at_points is None and columns:
        raise ValueError(f"drift must be given at these points too, with shape ({rows}, {columns})")
    if not (columns or is_pair or at_points is None):
        raise ValueError(_NO_EARLIER_DRIFT)
    at_points = np.zeros((rows, 0)) if at_points is None else at_points
    return on_grid, read_drift_at_points(at_points, rows, columns)


def read_drift_on_grid(drift: object, grid: Domain, earlier: np.ndarray | None = None) -> np.ndarray:
    """The `p` drift functions, with shape `(grid.size, p)`. A later call may repeat the `earlier` ones."""
    if drift is None:
        return np.zeros((grid.size, 0)) if earlier is None else earlier
    if earlier is not None and not earlier.size:
        raise ValueError(_NO_EARLIER_DRIFT)
    on_grid = checks.host_array(_in_grid_order(drift, grid), "drift")
    if grid.shape not in (on_grid.shape, on_grid.shape[:-1]):
        shape = ", ".join(map(str, grid.shape))
        raise ValueError(f"drift on the grid must have shape ({shape}, p), got {on_grid.shape}")
    if not np.isfinite(on_grid).all():
        raise ValueError("drift on the grid has NaN or infinite values: fill them, and mask the fields after")
    on_grid = on_grid.reshape(grid.size, -1)
    if earlier is not None and not np.array_equal(on_grid, earlier):
        raise ValueError("drift must have the same functions as before: give them only at new points")
    return on_grid


def _in_grid_order(on_grid: Any, grid: Domain) -> Any:
    """Align an xarray with the grid, with the axis of functions last. Other inputs are unchanged."""
    if library(on_grid) != "xarray":
        return on_grid
    has_functions = len(on_grid.dims) > grid.ndim
    if has_functions and not any(named_dims(on_grid)):  # then the functions are last, as in a plain array
        on_grid = on_grid.transpose(on_grid.dims[-1], ...)
    values = aligned(on_grid, grid, "drift").values
    values = np.broadcast_to(values, (*values.shape[: -grid.ndim], *grid.shape))
    return np.moveaxis(values, 0, -1) if has_functions else values


def read_drift_at_points(drift: object, rows: int, columns: int) -> np.ndarray:
    """The drift with shape `(rows, columns)`. A single row or column may be given as a flat array."""
    values = checks.host_array(drift, "drift")
    is_flat = values.ndim < 2 and values.size == rows * columns and 1 in (rows, columns)
    if values.shape != (rows, columns) and not is_flat:
        raise ValueError(f"drift at the points must have shape ({rows}, {columns}), got {values.shape}")
    values = values.reshape(rows, columns)
    refuse(~np.isfinite(values).all(axis=1), "drift is NaN or infinite in {}: drop or correct them")
    return values


@dataclass(frozen=True, eq=False)
class Basis:
    """The drift functions, transformed to be orthogonal with a mean square of 1 over the data.

    Raw functions, such as map coordinates in metres, would lose all precision in float32. The new functions
    are `(drift - centre) @ mixing`, and the constant 1 if `has_constant`. Each of the `variables` has its own
    coefficients.
    """

    has_constant: bool
    variables: int
    centre: np.ndarray
    mixing: np.ndarray

    @classmethod
    def at(cls, drift: np.ndarray, variable: np.ndarray, variables: int, has_constant: bool) -> Self:
        """The basis that is orthonormal over the data. Raises unless the data determine all coefficients.

        `drift` has shape `(data, functions)`, and `variable` gives the variable of each datum.
        """
        for each in range(variables if variables > 1 else 0):
            _orthogonalised(drift[variable == each], has_constant, f" of variable {each}")
        return cls(has_constant, variables, *_orthogonalised(drift, has_constant))

    @classmethod
    def on_domain(cls, drift_on_grid: np.ndarray, variables: int, has_constant: bool) -> Self:
        """The basis that is orthonormal over the domain, for linear observations, which have no location."""
        return cls(has_constant, variables, *_orthogonalised(drift_on_grid, has_constant))

    def varying(self, drift: np.ndarray) -> np.ndarray:
        """The basis functions other than the constant, at locations where the user's drift is `drift`."""
        return (drift - self.centre) @ self.mixing

    def __call__(self, drift: np.ndarray, variable: np.ndarray | int) -> np.ndarray:
        """The drift matrix `F`, with a row per location and a block of columns per variable.

        Each block starts with the constant. A row is 0 outside the block of its own `variable`.
        """
        own = np.hstack([np.ones((len(drift), int(self.has_constant))), self.varying(drift)])
        is_own = np.reshape(variable, (-1, 1, 1)) == np.arange(self.variables)[:, None]
        return (is_own * own[:, None]).reshape(len(drift), self.variables * own.shape[1])


#: The basis of simple kriging, for any number of variables.
NO_DRIFT = Basis(False, 1, np.zeros(0), np.zeros((0, 0)))


def _orthogonalised(drift: np.ndarray, has_constant: bool, whose: str = "") -> tuple[np.ndarray, np.ndarray]:
    """The `centre` and `mixing` of a `Basis`, by an SVD. `whose` names the variable in error messages."""
    sites, columns = drift.shape
    if sites < (unknowns := columns + has_constant):
        unknown = f"a drift with {unknowns} unknown coefficients" if columns else "an unknown mean"
        later = ". If they come in a later call, give unknown_mean there" if whose and not columns else ""
        raise ValueError(f"{unknown} needs at least {unknowns} distinct data{whose}{later}")
    if not columns:
        return np.zeros(0), np.zeros((0, 0))
    centre = drift.mean(axis=0) if has_constant else np.zeros(columns)
    sizes = np.maximum(abs(drift).max(axis=0), np.finfo(float).tiny)
    _, singular_values, directions = np.linalg.svd((drift - centre) / sizes / sites**0.5, full_matrices=False)
    if singular_values[-1] < _MIN_SINGULAR_VALUE:
        hint = ", or one is constant and so duplicates the unknown mean" if has_constant else ""
        raise ValueError(
            f"drift's columns are linearly dependent at the data{whose}{hint}: drop a column, or add "
            "data elsewhere"
        )
    return centre, directions.T / singular_values / sizes[:, None]
