"""Aligning a user's xarray with a domain, by the names and coordinates of its dimensions.

An xarray may hold a map transposed or flipped, for example as (y, x) with y decreasing. These functions bring
it into the *grid's layout*: the grid's axes come last and in order, and run in the direction of `grid.axes`.
Plain arrays are assumed to have that layout already.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import LibraryArray, library
from .._support.arrays.labelled import Labelled, decoded
from .base import Domain
from .columns import AXIS_ALIASES, axis_named, variable_order

#: A coordinate matches a grid point if it is within this many grid spacings of it, plus its own round-off.
_MAX_OFFSET_CELLS = 0.01
_REVERSED = slice(None, None, -1)


class Axis(NamedTuple):
    """The name, coordinates and attributes of one dimension of a labelled array."""

    name: str
    coordinates: np.ndarray
    attributes: dict[str, Any]


def named_dims(labelled: Labelled) -> list[list[Hashable]]:
    """For each of x, y and z, the dimensions whose names or `axis` attributes say that they run along it."""

    def is_along(dim: Hashable, axis: str) -> bool:
        return axis_named(str(dim)) == axis or labelled[dim].attrs.get("axis") == axis

    return [[dim for dim in labelled.dims if is_along(dim, axis)] for axis in AXIS_ALIASES]


def aligned(
    x: Labelled,
    grid: Domain | None,
    name: str,
    dims: Sequence[Hashable] | None = None,
    *,
    anywhere: bool = False,
) -> Any:
    """Bring an xarray into the grid's layout, with size 1 along axes that it lacks. Other input is unchanged.

    `name` is the argument's name, for errors, and `dims` are the expected names of the grid's axes. With
    `anywhere`, the coordinates need not match the grid's, and only their directions count. Without a `grid`,
    the axes are put in the order x, y, z and made to increase.
    """
    if library(x) != "xarray":
        return x
    found = _axis_dims(x, grid, name, dims, anywhere)
    names = [f"axis {k}" if dim is None else dim for k, dim in enumerate(found)]
    lacking = [dim for dim in names if dim not in x.dims]
    return decoded(x).isel(_flips(x, found, grid)).expand_dims(lacking).transpose(..., *names)


def plain_fields(x: Labelled, grid: Domain, variables: Sequence[Hashable] | None, name: str) -> LibraryArray:
    """The values of an xarray as a plain array, with the axes `(..., variable, *grid axes)` of a sampler."""
    if "variable" not in x.dims:
        return aligned(x, grid, name).compute().data
    if variables and "variable" in x.coords:
        x = x.isel(variable=variable_order(x["variable"].values, variables, name))
    if x.ndim == 1:
        return np.reshape(x.values, (-1, *[1] * grid.ndim))
    x = aligned(x.transpose("variable", ...), grid, name)
    return x.transpose(..., "variable", *x.dims[-grid.ndim :]).compute().data


def laid_out_as(result: Labelled, original: Labelled, grid: Domain) -> Labelled:
    """Undo `aligned`: give the labelled `result` the order and directions of the axes of `original`."""
    if library(original) != "xarray":
        return result
    flips = _flips(original, _axis_dims(original, grid, "fields", None, anywhere=False), grid)
    return result.isel(flips).transpose(*original.dims)


def aligned_with(x: Labelled, fields: Labelled, name: str) -> Labelled:
    """Transpose, flip and expand an xarray `x` to broadcast to `fields`. Other input is unchanged."""
    if library(x) != "xarray":
        return x
    if library(fields) != "xarray":
        return aligned(x, None, name)
    for dim in x.dims:
        if dim not in fields.dims:
            raise ValueError(
                f"{name} has the dimension {dim!r}, which is not among {fields.dims}: rename it, or pass its "
                ".values"
            )
        if dim in x.coords and dim in fields.coords and not _agree(x[dim].values, fields[dim].values):
            x = x.isel({dim: _REVERSED})
            if not _agree(x[dim].values, fields[dim].values):
                raise ValueError(f"{name} has other coordinates along {dim!r}: use its interp_like() first")
    return x.expand_dims([dim for dim in fields.dims if dim not in x.dims]).transpose(*fields.dims)


def _axis_dims(
    x: Labelled, grid: Domain | None, name: str, dims: Sequence[Hashable] | None, anywhere: bool
) -> Sequence[Hashable | None]:
    """The dimension of `x` that runs along each of the grid's axes, or `None` for an axis that `x` lacks.

    Dimensions are matched by name, or else by position, or else by trying every permutation. A match counts
    only if the sizes and coordinates agree with the grid's.
    """
    if not hasattr(x, "dtype"):
        raise TypeError(f"{name} must be one array: take a variable of the Dataset, as in dataset['name']")
    named = _by_names(x, grid, dims)
    if grid is None:
        return named or x.dims
    by_position = (*[None] * grid.ndim, *x.dims)[-grid.ndim :]
    numeric = [dim for dim in x.dims if _has_coordinates(x, dim)]
    if named and _fits(x, named, grid):
        return named
    # Position overrules names only if coordinates confirm it, as after to_xarray(dims=["y", "x"]).
    if (not named or set(by_position) <= set(numeric)) and _fits(x, by_position, grid):
        return by_position
    others = [each for each in itertools.permutations(numeric, grid.ndim) if _fits(x, each, grid)]
    if len(others) == 1 and not named:
        return others[0]
    if anywhere:
        return named or by_position
    found = ", ".join(_described(x, dim) for dim in x.dims)
    raise ValueError(
        f"the labels of {name} must agree with {grid}, but it has {found}: take the grid from "
        "gf.io.grid_of, interpolate onto grid.axes, or pass .values in the grid's own order"
    )


def _by_names(
    x: Labelled, grid: Domain | None, dims: Sequence[Hashable] | None
) -> tuple[Hashable | None, ...]:
    """Match dimensions to the grid's axes by name alone. The result is empty if the names are ambiguous."""
    if (dims := dims or (grid.dims if grid else ())) and set(dims) <= set(x.dims):
        return tuple(dims)
    found = named_dims(x)
    if max(map(len, found)) != 1:
        return ()
    named = [each[0] if each else None for each in found]
    present = tuple(dim for dim in named if dim is not None)
    if grid is None:
        return present if len(present) > 1 or named[1] else ()
    if len(present) == grid.ndim:  # such as x and z, for a section
        return present
    if grid.ndim > len(named):
        return ()
    # A dimension with an unknown name may be the axis that seems to be lacking.
    has_unknown = any(dim not in (*present, "sample", "variable") for dim in x.dims)
    if None in named[: grid.ndim] and (has_unknown or any(named[grid.ndim :])):
        return ()
    return tuple(named[: grid.ndim])


def _fits(x: Labelled, dims: Sequence[Hashable | None], grid: Domain) -> bool:
    """Whether `dims` can be the grid's axes.

    Each must have size 1, or its axis's size and any coordinates equal to the axis's, possibly reversed.
    """

    def fits(dim: Hashable, axis: np.ndarray) -> bool:
        if x.sizes[dim] == 1:  # it broadcasts
            return True
        if not _has_coordinates(x, dim):
            return bool(x.sizes[dim] == len(axis))
        return _agree(x[dim].values, axis) or _agree(x[dim].values[::-1], axis)

    return all(fits(dim, axis) for dim, axis in zip(dims, grid.axes) if dim is not None)


def _flips(x: Labelled, dims: Sequence[Hashable | None], grid: Domain | None) -> dict[Hashable, slice]:
    """An index that reverses the dimensions whose coordinates run against the grid's."""
    is_decreasing = [axis[-1] < axis[0] for axis in grid.axes] if grid else [False] * len(dims)
    numeric = [(dim, decreases) for dim, decreases in zip(dims, is_decreasing) if _has_coordinates(x, dim)]
    flipped = [dim for dim, decreases in numeric if (x[dim].values[-1] < x[dim].values[0]) != decreases]
    return dict.fromkeys(flipped, _REVERSED)


def _has_coordinates(x: Labelled, dim: Hashable) -> bool:
    """Whether the dimension has numeric coordinates."""
    return dim in x.coords and x[dim].dtype.kind in "iuf" and x.sizes[dim] > 0


def _agree(given: np.ndarray, wanted: np.ndarray) -> bool:
    """Whether two coordinate vectors are equal. Numeric ones may differ by `_MAX_OFFSET_CELLS`."""
    if given.shape != wanted.shape or not {given.dtype.kind, wanted.dtype.kind} <= set("iuf"):
        return np.array_equal(given, wanted)
    cell = abs(np.diff(wanted.astype(float))).min(initial=np.inf)
    round_off = max(np.spacing(abs(x).max()) if x.dtype.kind == "f" else 0 for x in (given, wanted))
    return bool(abs(given.astype(float) - wanted).max() <= _MAX_OFFSET_CELLS * cell + round_off)


def _described(x: Labelled, dim: Hashable) -> str:
    """Describe a dimension for an error message, as in "50 of 'x' from 0 to 49"."""
    span = f" from {x[dim].values[0]:g} to {x[dim].values[-1]:g}" if _has_coordinates(x, dim) else ""
    return f"{x.sizes[dim]} of {dim!r}{span}"
