"""Fields with their coordinates and provenance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..._domains.base import Domain, checked_domain
from ..._domains.grid import batch_shape
from ..._domains.labels import aligned
from ..._models.base import Model, Variables, variables_of
from ..._operators.noise.seeds import key_of
from ..._samplers.drawing import Drawer
from ..._samplers.family import Family
from ..._samplers.placed import Placed, Provenance, provenance, variables_in
from ..._samplers.unbounded import Unbounded
from ..._support.arguments import checks
from ..._support.arguments.types import ArrayLike, IntegerPerAxis, Seed
from ..._support.arrays import LibraryArray, Shape, library, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.labelled import unlabelled
from ..._support.machine.extras import optional
from ..._version import __version__

#: The attribute `source`, by which gpufields recognises its own files.
SOURCE = f"gpufields {__version__}"


def to_xarray(
    fields: ArrayLike,
    grid: Domain | Drawer | Unbounded,
    *,
    sampler: Drawer | Unbounded | None = None,
    model: Model | None = None,
    method: str | None = None,
    seed: Seed = None,
    start: int = 0,
    name: str = "field",
    dims: Sequence[str] | None = None,
    variables: Sequence[str] | None = None,
    corner: IntegerPerAxis | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> LibraryArray:
    """Label fields with their coordinates and origin, ready for NetCDF or Zarr. It needs the `[io]` extra.

    Parameters
    ----------
    fields : array
        Of shape `(..., *grid.shape)`. A Dask array stays lazy; any other is copied to the host.
    grid : Grid, Points, Globe, or a sampler of any kind
        The fields' grid, or the sampler that drew them.
    sampler : Sampler, ConditionalSampler, Family or Unbounded, optional
        Given a sampler, here or as `grid`, the attributes record its model, plan, mean and conditioning.
        Of an array mean and of data they hold only a digest.
    model, method : optional
        Recorded as attributes. They may not contradict a sampler's.
    seed : optional
        Recorded too. A seed of 2**31 or more is a decimal string, which every format can hold.
    start : int
        The index of the first field, for the `sample` coordinate, or else the `start` attribute.
    name : str
        Of the array.
    dims : sequence of str, optional
        Names of the grid's axes; by default `x`, `y`, `z`. A globe has `longitude` and `latitude`. Points
        have `point`, along which their coordinates lie.
    variables : sequence of str, optional
        Names along the axis before the grid's, which becomes the dimension `variable`; by default, those of
        the sampler or the model.
    corner : int or sequence of int, optional
        The corner that the window was drawn at. It is required if `grid` is an `Unbounded`.
    parameters : mapping, optional
        The parameters that a `Family` drew the fields with, by name. They are required to record its seed.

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
    sampler, grid = grid if isinstance(grid, Placed) else sampler, grid_for(fields, grid, corner)
    dims = list(grid.dims if dims is None else dims)
    if len(dims) != grid.ndim:
        raise ValueError(f"dims must name the grid's {grid.ndim} axes, got {dims}")
    fields = unlabelled(aligned(fields, grid, "fields", dims))
    data = fields if library(fields) == "dask" else to_numpy(fields)
    coords, names = grid.coords(dims), _variables(variables, sampler, model)
    counts, start = counts_of(data, grid, names), checks.integer(start, "start")
    attributes = attributes_of(sampler, seed, parameters, 0 if len(counts) == 1 else start)
    for key, value in ("model", model), ("method", method):
        if value is not None and attributes.setdefault(key, str(value)) != str(value):
            raise ValueError(f"{key} is {value}, but the sampler's is {attributes[key]}: leave it unset")
    if names:
        dims, coords["variable"] = ["variable", *dims], list(names)
    if len(counts) == 1:
        coords["sample"] = range(start, start + counts[0])
    dims = (["sample"] if len(counts) == 1 else [f"sample_{k}" for k in range(len(counts))]) + dims
    return xarray.DataArray(data, coords, dims, name, attributes)


def counts_of(data: LibraryArray, domain: Domain, variables: Variables) -> Shape:
    """The sizes of the axes that count the fields, which precede those of the variables and the domain."""
    leading = batch_shape(data, domain)
    if variables and leading[-1:] != (len(variables),):
        raise ValueError(
            f"fields must have an axis before the grid's with one entry for each of the names "
            f"{list(variables)}, got shape {data.shape}"
        )
    return leading[:-1] if variables else leading


def grid_for(fields: ArrayLike, where: object, corner: IntegerPerAxis | None) -> Domain:
    """From the argument `grid`, which may be a sampler of any kind."""
    if isinstance(where, Unbounded):
        if corner is None:
            raise TypeError("a window of an Unbounded has no place without its corner: give corner")
        return where.grid(corner, np.shape(fields)[-where.ndim :])
    if corner is not None:
        raise TypeError("corner applies only if grid is an Unbounded: leave it unset")
    return where.grid if isinstance(where, Drawer) else checked_domain(where)


def _variables(given: object, sampler: Placed | None, model: object) -> Variables:
    if given is not None:
        return checks.names(given, "variables")
    if isinstance(sampler, Drawer):
        return variables_in(sampler)
    return variables_of(model) or () if isinstance(model, Model) else ()


def attributes_of(
    sampler: object, seed: Seed, parameters: Mapping[str, ArrayLike] | None = None, start: int = 0
) -> Provenance:
    attributes: Provenance = {"source": SOURCE}
    if isinstance(sampler, Placed):
        attributes |= provenance(sampler)
    elif sampler is not None:
        kinds = "Sampler, ConditionalSampler, Family or Unbounded"
        raise TypeError(f"sampler must be a {kinds}, got {type(sampler).__name__}")
    if parameters is not None or (isinstance(sampler, Family) and seed is not None):
        attributes["parameters"] = _described(parameters or {}, sampler)
    if isinstance(seed, np.random.Generator):
        raise TypeError("seed cannot be a Generator here, since it has moved on: draw with an integer seed")
    if seed is not None:
        high, low = to_numpy(key_of(HOST, seed)).tolist()
        attributes["seed"] = _portable(high << 32 | low)
    if start := checks.integer(start, "start"):
        attributes["start"] = _portable(start)
    return attributes


def _described(parameters: Mapping[str, ArrayLike], sampler: object) -> str:
    if not isinstance(sampler, Family):
        raise TypeError("parameters applies only if the sampler is a Family: leave it unset")
    if set(parameters) != set(sampler.bounds):
        raise TypeError(
            f"a Family's fields depend on their parameters as well as the seed: give parameters, with "
            f"the keys {list(sampler.bounds)}; got {list(parameters)}"
        )
    return repr({name: checks.host_array(parameters[name], name).tolist() for name in sampler.bounds})


def _portable(number: int) -> int | str:
    """Classic NetCDF has no 64-bit integers."""
    return number if number < 2**31 else str(number)
