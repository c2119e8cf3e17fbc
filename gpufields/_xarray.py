"""Fields with their coordinates and provenance."""

from collections.abc import Sequence
from typing import Any

from . import _checks
from ._arrays import Array, library, optional, to_numpy
from ._backends.host import Host
from ._drawing import Drawing
from ._grid import Grid, batch_shape, checked_grid
from ._models.base import Model
from ._seeds import key_of
from ._version import __version__


def axis_names(ndim: int) -> list[str]:
    return list("xyz"[:ndim]) if ndim <= 3 else [f"x{k}" for k in range(ndim)]


def to_xarray(
    fields: Array,
    grid: Grid | Drawing,
    *,
    sampler: Drawing | None = None,
    model: Model | None = None,
    method: str | None = None,
    seed: Any = None,
    start: int = 0,
    name: str = "field",
    dims: Sequence[str] | None = None,
) -> Any:
    """Fields as an `xarray.DataArray` with coordinates, ready for NetCDF or Zarr.

    Parameters
    ----------
    fields : array
        Of shape `(..., *grid.shape)`. A Dask array stays lazy; any other is copied to the host.
    grid : Grid or Sampler
        Given a sampler, here or as `sampler`, the attributes record its model, plan, mean and
        conditioning. Of an array mean and of data they hold only a digest.
    model, method, seed : optional
        Recorded as attributes. A seed of 2**31 or more is a decimal string, which every format can hold.
    start : int
        The index of the first field, for the `sample` coordinate, or else the `start` attribute.
    dims : sequence of str, optional
        Names of the grid's axes; by default `x`, `y`, `z`.
    """
    xarray = optional("xarray", "io")
    if isinstance(grid, Drawing):
        sampler, grid = grid, grid.grid
    data = fields if library(fields) == "dask" else to_numpy(fields)
    leading = batch_shape(data, checked_grid(grid))
    dims = axis_names(grid.ndim) if dims is None else list(dims)
    if len(dims) != grid.ndim:
        raise ValueError(f"dims must name the grid's {grid.ndim} axes, got {dims}")
    coords: dict[str, Any] = dict(zip(dims, grid.axes))
    attributes, start = _provenance(sampler, seed), _checks.integer(start, "start")
    if len(leading) == 1:
        coords["sample"] = range(start, start + leading[0])
    elif start:
        attributes["start"] = _portable(start)
    batch = ["sample"] if len(leading) == 1 else [f"sample_{k}" for k in range(len(leading))]
    named = {key: str(value) for key, value in (("model", model), ("method", method)) if value is not None}
    return xarray.DataArray(data, coords, batch + dims, name, attributes | named)


def _provenance(sampler: Any, seed: Any) -> dict[str, Any]:
    attributes: dict[str, Any] = {"source": f"gpufields {__version__}"}
    if sampler is not None:
        attributes |= _checks.instance(sampler, "sampler", Drawing, "gf.Sampler(model, grid)")._provenance()
    if seed is not None:
        if hasattr(seed, "bit_generator"):
            raise TypeError(
                "seed cannot be a Generator here, since it has moved on: draw with an integer seed"
            )
        high, low = to_numpy(key_of(Host(), seed)).tolist()
        attributes["seed"] = _portable(high << 32 | low)
    return attributes


def _portable(number: int) -> int | str:
    """Classic NetCDF has no 64-bit integers."""
    return number if number < 2**31 else str(number)
