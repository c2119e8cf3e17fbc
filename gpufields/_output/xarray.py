"""Fields with their coordinates and provenance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments import checks
from .._arguments.types import ArrayLike, Seed
from .._arrays import Array, library, to_numpy
from .._arrays.host import HOST
from .._arrays.labelled import unlabelled
from .._geometry.grid import Grid, axis_names, batch_shape, checked_grid
from .._geometry.labels import aligned
from .._machine.extras import optional
from .._models.base import Model, Variables, variables_of
from .._noise.seeds import key_of
from .._samplers.base import BaseSampler, provenance
from .._samplers.unbounded import Unbounded, provenance_of
from .._version import __version__


def to_xarray(
    fields: ArrayLike,
    grid: Grid | BaseSampler,
    *,
    sampler: BaseSampler | Unbounded | None = None,
    model: Model | None = None,
    method: str | None = None,
    seed: Seed = None,
    start: int = 0,
    name: str = "field",
    dims: Sequence[str] | None = None,
    variables: Sequence[str] | None = None,
) -> Array:
    """Label fields with their coordinates and origin, ready for NetCDF or Zarr. It needs the `[io]` extra.

    Parameters
    ----------
    fields : array
        Of shape `(..., *grid.shape)`. A Dask array stays lazy; any other is copied to the host.
    grid : Grid or Sampler
        The fields' grid, or the sampler that drew them.
    sampler : Sampler, ConditionalSampler or Unbounded, optional
        Given a sampler, here or as `grid`, the attributes record its model, plan, mean and conditioning.
        Of an array mean and of data they hold only a digest.
    model, method, seed : optional
        Recorded as attributes. A seed of 2**31 or more is a decimal string, which every format can hold.
    start : int
        The index of the first field, for the `sample` coordinate, or else the `start` attribute.
    name : str
        Of the array.
    dims : sequence of str, optional
        Names of the grid's axes; by default `x`, `y`, `z`.
    variables : sequence of str, optional
        Names along the axis before the grid's, which becomes the dimension `variable`; by default, those of
        the sampler or the model.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import gpufields as gf
    >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
    >>> labelled = gf.to_xarray(sampler.sample(seed=7, count=2), sampler, seed=7)
    >>> labelled.dims, labelled.attrs["model"]
    (('sample', 'x', 'y'), 'Exponential(length=5.0)')
    """
    xarray = optional("xarray", "io")
    if isinstance(grid, BaseSampler):
        sampler, grid = grid, grid.grid
    dims = axis_names(checked_grid(grid).ndim) if dims is None else list(dims)
    if len(dims) != grid.ndim:
        raise ValueError(f"dims must name the grid's {grid.ndim} axes, got {dims}")
    fields = unlabelled(aligned(fields, grid, "fields", dims))
    data = fields if library(fields) == "dask" else to_numpy(fields)
    leading = batch_shape(data, grid)
    coords: dict[str, Any] = dict(zip(dims, grid.axes))
    attributes = attributes_of(sampler, seed)
    if names := _variables(variables, sampler, model):
        if leading[-1:] != (len(names),):
            raise ValueError(
                f"fields must have an axis of {len(names)} variables before the grid's, got {leading}"
            )
        leading, dims, coords["variable"] = leading[:-1], ["variable", *dims], list(names)
    attributes |= {
        key: str(value) for key, value in (("model", model), ("method", method)) if value is not None
    }
    start = checks.integer(start, "start")
    if len(leading) == 1:
        batch_dims = ["sample"]
        coords["sample"] = range(start, start + leading[0])
    else:
        batch_dims = [f"sample_{k}" for k in range(len(leading))]
        attributes |= {"start": _portable(start)} if start else {}
    return xarray.DataArray(data, coords, batch_dims + dims, name, attributes)


def _variables(given: Any, sampler: BaseSampler | Unbounded | None, model: Any) -> Variables:
    if given is not None:
        return checks.names(given, "variables")
    if isinstance(sampler, BaseSampler):
        return sampler.variables
    return variables_of(model) or () if isinstance(model, Model) else ()


def attributes_of(sampler: Any, seed: Seed) -> dict[str, Any]:
    attributes: dict[str, Any] = {"source": f"gpufields {__version__}"}
    if isinstance(sampler, Unbounded):
        attributes |= provenance_of(sampler)
    elif sampler is not None:
        if not isinstance(sampler, BaseSampler):
            raise TypeError(
                f"sampler must be a Sampler, ConditionalSampler or Unbounded, got {type(sampler).__name__}"
            )
        attributes |= provenance(sampler)
    if isinstance(seed, np.random.Generator):
        raise TypeError("seed cannot be a Generator here, since it has moved on: draw with an integer seed")
    if seed is not None:
        high, low = to_numpy(key_of(HOST, seed)).tolist()
        attributes["seed"] = _portable(high << 32 | low)
    return attributes


def _portable(number: int) -> int | str:
    """Classic NetCDF has no 64-bit integers."""
    return number if number < 2**31 else str(number)
