"""Converts fields to an `xarray.DataArray`, and builds the provenance attributes that files record.

The provenance says how the fields were drawn: the release, model, method, seed and so on.
"""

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

#: The value of the attribute `source`, by which gpufields recognises its own files.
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
    """Label fields with their coordinates and provenance, ready for NetCDF or Zarr.

    This function needs the `[io]` extra.

    Parameters
    ----------
    fields : array
        The fields, shaped `(..., *grid.shape)`. A Dask array stays lazy; any other is copied to the host.
    grid : Grid, Points, Globe, or a sampler of any kind
        The fields' grid, or the sampler that drew them.
    sampler : Sampler, ConditionalSampler, Family or Unbounded, optional
        Given a sampler, here or as `grid`, the attributes record its model, plan, mean and conditioning.
        An array mean and conditioning data are recorded only as a hash.
    model, method : optional
        The model and method to record as attributes. They must agree with the sampler's, if one is given.
    seed : optional
        The seed to record. From 2**31 up it is stored as a decimal string, which every format can hold.
    start : int
        The `start` that the fields were drawn with. The `sample` coordinate counts from it; without that
        coordinate it is recorded as an attribute.
    name : str
        The name of the array.
    dims : sequence of str, optional
        Names of the grid's axes; by default `x`, `y`, `z`. A globe has `longitude` and `latitude`. Points
        have the single dimension `point`.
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
        The labelled fields. A batch has the leading dimension `sample`.

    See Also
    --------
    gpufields.io.write : Write fields straight to a file.

    Examples
    --------
    >>> import gpufields as gf
    >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
    >>> labelled = gf.to_xarray(sampler.sample(seed=7, count=2), sampler, seed=7)
    >>> labelled.dims, labelled.attrs["model"]
    (('sample', 'x', 'y'), 'Exponential(length=5.0)')
    """
    xarray = optional("xarray", "io")
    sampler, grid = grid if isinstance(grid, Placed) else sampler, domain_of_argument(fields, grid, corner)
    dims = list(grid.dims if dims is None else dims)
    if len(dims) != grid.ndim:
        raise ValueError(f"dims must name the grid's {grid.ndim} axes, got {dims}")
    fields = unlabelled(aligned(fields, grid, "fields", dims))
    data = fields if library(fields) == "dask" else to_numpy(fields)
    coords, names = grid.coords(dims), _variable_names(variables, sampler, model)
    counts, start = sample_shape_of(data, grid, names), checks.integer(start, "start")
    attributes = provenance_attributes(sampler, seed, parameters, 0 if len(counts) == 1 else start)
    for key, value in ("model", model), ("method", method):
        if value is not None and attributes.setdefault(key, str(value)) != str(value):
            raise ValueError(f"{key} is {value}, but the sampler's is {attributes[key]}: leave it unset")
    if names:
        dims, coords["variable"] = ["variable", *dims], list(names)
    if len(counts) == 1:
        coords["sample"] = range(start, start + counts[0])
    dims = (["sample"] if len(counts) == 1 else [f"sample_{k}" for k in range(len(counts))]) + dims
    return xarray.DataArray(data, coords, dims, name, attributes)


def sample_shape_of(data: LibraryArray, domain: Domain, variables: Variables) -> Shape:
    """The shape of the leading axes that count the fields, before the axes of the variables and domain."""
    leading_shape = batch_shape(data, domain)
    if variables and leading_shape[-1:] != (len(variables),):
        raise ValueError(
            f"fields must have an axis before the grid's with one entry for each of the names "
            f"{list(variables)}, got shape {data.shape}"
        )
    return leading_shape[:-1] if variables else leading_shape


def domain_of_argument(fields: ArrayLike, where: object, corner: IntegerPerAxis | None) -> Domain:
    """The fields' domain, from a public `grid` argument (`where`), which may be a domain or a sampler.

    An `Unbounded` sampler has no fixed grid, so the result is that of the window drawn at `corner`.
    """
    if isinstance(where, Unbounded):
        if corner is None:
            raise TypeError("grid is an Unbounded, so the window's location is unknown: give corner")
        return where.grid(corner, np.shape(fields)[-where.ndim :])
    if corner is not None:
        raise TypeError("corner applies only if grid is an Unbounded: leave it unset")
    return where.grid if isinstance(where, Drawer) else checked_domain(where)


def _variable_names(given: object, sampler: Placed | None, model: object) -> Variables:
    """The given names of the variables, or else the sampler's or the model's. Empty for a single variable."""
    if given is not None:
        return checks.names(given, "variables")
    if isinstance(sampler, Drawer):
        return variables_in(sampler)
    return variables_of(model) or () if isinstance(model, Model) else ()


def provenance_attributes(
    sampler: object, seed: Seed, parameters: Mapping[str, ArrayLike] | None = None, start: int = 0
) -> Provenance:
    """The attributes that record how fields were drawn: the release, and whichever arguments are given."""
    attributes: Provenance = {"source": SOURCE}
    if isinstance(sampler, Placed):
        attributes |= provenance(sampler)
    elif sampler is not None:
        kinds = "Sampler, ConditionalSampler, Family or Unbounded"
        raise TypeError(f"sampler must be a {kinds}, got {type(sampler).__name__}")
    if parameters is not None or (isinstance(sampler, Family) and seed is not None):
        attributes["parameters"] = _family_parameters_text(parameters or {}, sampler)
    if isinstance(seed, np.random.Generator):
        raise TypeError(
            "seed cannot be a Generator here, since its state has advanced: draw with an integer seed"
        )
    if seed is not None:
        high, low = to_numpy(key_of(HOST, seed)).tolist()
        attributes["seed"] = _portable_integer(high << 32 | low)
    if start := checks.integer(start, "start"):
        attributes["start"] = _portable_integer(start)
    return attributes


def _family_parameters_text(parameters: Mapping[str, ArrayLike], sampler: object) -> str:
    """The parameter values that a `Family` drew with, as the text of a dictionary. All must be given."""
    if not isinstance(sampler, Family):
        raise TypeError("parameters applies only if the sampler is a Family: leave it unset")
    if set(parameters) != set(sampler.bounds):
        raise TypeError(
            f"a Family's fields depend on their parameters as well as the seed: give parameters, with "
            f"the keys {list(sampler.bounds)}; got {list(parameters)}"
        )
    return repr({name: checks.host_array(parameters[name], name).tolist() for name in sampler.bounds})


def _portable_integer(number: int) -> int | str:
    """The number, as a string if it exceeds 32 bits, since classic NetCDF has no 64-bit integers."""
    return number if number < 2**31 else str(number)
