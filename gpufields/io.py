"""Files: tables of samples in, and maps and volumes out. The command line is built on the same code."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ._domains.base import Domain
from ._domains.columns import POINT
from ._domains.grid import Grid
from ._domains.labels import aligned
from ._io.reading import table
from ._io.reading.images import read_image
from ._io.reading.rasters import frame_of, path_of
from ._io.writing import files
from ._io.writing.crs import agreed_crs, checked_crs, crs_of_source
from ._io.writing.destination import Destination, PathLike
from ._io.writing.from_array import content_of, portable, without_labels
from ._io.writing.xarray import attributes_of, grid_for, to_xarray
from ._samplers.drawing import Drawer
from ._samplers.placed import Placed, variables_in
from ._samplers.unbounded import Unbounded
from ._support.arguments import checks
from ._support.arguments.types import ArrayLike, IntegerPerAxis, Seed
from ._support.arrays import LibraryArray, library
from ._support.arrays.labelled import decoded

__all__ = ["grid_of", "onto", "read_raster", "read_table", "write"]


def read_table(
    path: PathLike,
    columns: Sequence[str | int],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    drop_missing: bool = False,
    missing: float | Sequence[float] = (),
    not_missing: float | Sequence[float] = (),
) -> np.ndarray:
    """Columns of numbers from a CSV, TSV, GSLIB or `.xlsx` file of up to 32 MiB. It needs the `[io]` extra.

    Parameters
    ----------
    path : path
        The file. Its separator, title lines and empty rows are recognised.
    columns : sequence of str, or of int
        Names in any letter case, or numbers from 1.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only where the numbers could be read either way.
    encoding : str, optional
        It is needed only where the file is not recognised as UTF-8, UTF-16, UTF-32 or cp1252.
    drop_missing : bool
        Leave out the rows with a missing value, with a warning that names their lines.
    missing : float or sequence of float
        Codes for "not measured" beside the usual ones, such as -1. They count in each of the columns.
    not_missing : float or sequence of float
        Values that look like such codes, but are measurements.

    Returns
    -------
    numpy.ndarray
        With shape `(rows, len(columns))`.

    Raises
    ------
    ValueError
        With the line and the cause, for anything that is missing, ambiguous or not a number.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import gpufields as gf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "soil.csv")
    ...     _ = path.write_text("Soil survey\\nX;Y;Zinc\\n10;20;0,5\\n")
    ...     gf.io.read_table(path, ["x", "y", "zinc"])
    array([[10. , 20. ,  0.5]])
    """
    if isinstance(columns, str) or not len(columns):
        raise TypeError(f"columns must be a list, such as ['x', 'y', 'value']; got {columns!r}")
    mark = None if decimal is None else checks.choice(decimal, "decimal", (".", ","))
    found = table.read_table(
        Path(path).expanduser(),
        list(map(str, columns)),
        decimal=mark,
        encoding=encoding,
        drop_missing=drop_missing,
        **_checked_codes(missing=missing, not_missing=not_missing),
    )
    for remark in found.remarks:
        warnings.warn(remark, stacklevel=2)
    return found.values


def read_raster(
    path: PathLike,
    *,
    dims: Sequence[str] | None = None,
    variable: str | None = None,
    drop_missing: bool = False,
    missing: float | Sequence[float] = (),
    not_missing: float | Sequence[float] = (),
) -> np.ndarray:
    """A raster, NetCDF file or Zarr store as a field on `grid_of(path)`: x first, and y rising.

    Scales and offsets are applied, and gaps are NaN.

    Parameters
    ----------
    path : path
        The file.
    dims : sequence of str, optional
        The dimensions of a NetCDF file or Zarr store that are the grid's, x first.
    variable : str, optional
        Which variable to read, if there are several.
    drop_missing : bool
        Take a usual code such as -9999 for a gap, with a warning, although the file does not declare it.
    missing, not_missing : float or sequence of float
        Further codes for a gap; and values that look like codes, but are measurements. Give them as they are
        stored, before any scale and offset.

    Returns
    -------
    numpy.ndarray
        With shape `grid.shape`, or `(bands, *grid.shape)` if there are several bands.

    Examples
    --------
    >>> import tempfile
    >>> import gpufields as gf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gf.io.write(f"{folder}/dem.tif", [[1.0, 2.0], [3.0, 4.0]], gf.Grid((2, 2), 30))
    ...     gf.io.read_raster(f"{folder}/dem.tif")
    array([[1., 2.],
           [3., 4.]])
    """
    image = read_image(
        Path(path).expanduser(),
        "path",
        dims=dims,
        variable=variable,
        drop_missing=drop_missing,
        **_checked_codes(missing=missing, not_missing=not_missing),
    )
    for remark in image.remarks:
        warnings.warn(remark, stacklevel=2)
    return image.values[0] if len(image.values) == 1 else image.values


def _checked_codes(**arguments: float | Sequence[float]) -> dict[str, Any]:
    return {
        name: [checks.real(x, name) for x in np.ravel(np.array(given, object))]
        for name, given in arguments.items()
    }


def grid_of(source: object, dims: Sequence[str] | None = None) -> Grid:
    """The grid of an existing raster or labelled array. Its axes are x, y and z, and all rise.

    Parameters
    ----------
    source : path, rasterio dataset, xarray.DataArray or xarray.Dataset
        A raster's points are the centres of its pixels. It may be north up.
    dims : sequence of str, optional
        Of an xarray object, x first. By default they are found by their names or `axis` attributes.

    Returns
    -------
    Grid

    Examples
    --------
    >>> import xarray
    >>> import gpufields as gf
    >>> gf.io.grid_of(xarray.DataArray(0.0, coords=[("y", [30, 20, 10]), ("x", [0, 5])]))
    Grid(shape=(2, 3), spacing=(5.0, 10.0), origin=(0.0, 10.0))
    """
    return frame_of(source, dims, "source").grid


def onto(fields: ArrayLike, source: object, dims: Sequence[str] | None = None) -> LibraryArray:
    """Fields on `grid_of(source)`, with the source's own coordinates, directions and order of axes.

    Parameters
    ----------
    fields : array of shape `(..., *grid.shape)`
        A Dask array stays lazy.
    source, dims
        As for `grid_of`.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import xarray
    >>> import gpufields as gf
    >>> terrain = xarray.DataArray(0.0, coords=[("y", [30, 20, 10]), ("x", [0, 5])])
    >>> gf.io.onto(gf.io.grid_of(terrain).points()[..., 1], terrain).values
    array([[30., 30.],
           [20., 20.],
           [10., 10.]])
    """
    frame = frame_of(source, dims, "source")
    labelled = to_xarray(fields, frame.grid, dims=frame.dims)
    return labelled.isel(frame.flips).assign_coords(frame.labels).transpose(..., *frame.order)


def write(
    path: PathLike,
    fields: ArrayLike,
    grid: Domain | Drawer | Unbounded | None = None,
    *,
    crs: object = None,
    like: object = None,
    seed: Seed = None,
    name: str | Sequence[str] | None = None,
    overwrite: bool = False,
    dims: Sequence[str] | None = None,
    keep_names: bool = False,
    corner: IntegerPerAxis | None = None,
    start: int = 0,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Write fields to a file. If that fails, a file that was there is left as it was.

    Parameters
    ----------
    path : path
        It ends in `.tif`, `.vti`, `.nc`, `.zarr`, `.csv`, `.npy` or `.png`.
    fields : array or xarray.DataArray
        One field, or a batch. A plain array has x first and y rising, as `read_raster` gives it. A labelled
        array brings its own grid. A Dask array is written in pieces.
    grid : Grid, Points, Globe, or a sampler of any kind, optional
        A sampler's model and plan are recorded too.
    crs : optional
        The coordinate reference system, such as `"EPSG:28992"`. It needs the `[gis]` extra.
    like : optional
        A source for `grid_of`, which gives the grid, the `crs`, and the attributes of the coordinates.
    seed : optional
        To be recorded.
    name : str or sequence of str, optional
        Of the array; by default its own, or `"field"`. A list names each band along the axis before the
        grid's.
    overwrite : bool
        Replace a file even if it does not record that gpufields wrote it, as `.npy` and `.csv` cannot.
        The file of `like` is never replaced.
    dims : sequence of str, optional
        Those of `like`, or else of labelled fields, as for `grid_of`.
    keep_names : bool
        In NetCDF and Zarr, give the dimensions those names rather than `x`, `y` and `z`.
    corner : int or sequence of int, optional
        The corner that the window was drawn at. It is required if `grid` is an `Unbounded`.
    start : int
        The index of the first field in its seed's stream, to be recorded.
    parameters : mapping, optional
        The parameters that a `Family` drew the fields with, by name. They are required to record its seed.

    Examples
    --------
    >>> import os, tempfile
    >>> import gpufields as gf
    >>> sampler = gf.Sampler(gf.Spherical(length=900), gf.Grid((78, 104), 40, (178460, 329620)))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gf.io.write(f"{folder}/zinc.tif", sampler.sample(0, count=3), sampler, crs="EPSG:28992")
    ...     os.listdir(folder)
    ['zinc.tif']
    """
    destination = Destination.checked(
        path, checks.flag(overwrite, "overwrite"), "path", {"like": path_of(like)}
    )
    sampler = grid if isinstance(grid, Placed) else None
    attributes, variables = attributes_of(sampler, seed, parameters), variables_in(sampler) if sampler else ()
    frames = [] if like is None else [frame_of(like, dims, "like")]
    data: Any = fields
    batch = None
    domain = grid.grid if isinstance(grid, Drawer) else grid
    irregular = domain if isinstance(domain, Domain) and not isinstance(domain, Grid) else None
    if irregular and (frames or dims is not None):
        raise TypeError(f"like and dims apply to a Grid, not to {type(domain).__name__}: leave them unset")
    if library(data) == "xarray" and irregular:
        name, attributes = name or data.name, portable(data.attrs) | attributes
        data, batch, variables = without_labels(aligned(data, irregular, "fields"), irregular.ndim)
    elif library(data) == "xarray":
        if POINT in data.dims and dims is None:
            raise TypeError("fields at scattered points need their Points or their sampler: give grid")
        has_dims = dims is not None and (like is None or set(dims) <= set(data.dims))
        frames.append(frame_of(data, dims if has_dims else None, "fields"))
        data = decoded(data).isel(frames[-1].flips).transpose(..., *frames[-1].dims)
        name, attributes = name or data.name, portable(data.attrs) | attributes
        data, batch, variables = without_labels(data, frames[-1].grid.ndim)
    if (dims is not None or checks.flag(keep_names, "keep_names")) and not frames:
        raise TypeError("dims and keep_names apply to like, or to a labelled array: give one")
    if checks.is_sequence(name):
        name, variables = None, checks.names(name, "name")
    grids: list[Any] = [frame.grid for frame in frames] + (
        [] if grid is None else [grid_for(data, grid, corner)]
    )
    _check_same(grids)
    systems = {"crs": checked_crs(crs or None, "crs")}
    for source, frame in zip(["fields"] if like is None else ["like", "fields"], frames):
        systems[source] = crs_of_source(frame.crs, source)
    crs = agreed_crs(systems, grids[-1])
    content = dataclasses.replace(
        content_of(
            data,
            grids[-1],
            str(name or "field"),
            attributes,
            variables,
            batch,
            checks.integer(start, "start"),
        ),
        crs=crs,
        is_map=crs is not None or like is not None,
        sources=frames[0].axes if frames else (),
        dim_names=frames[0].dims if keep_names else (),
    )
    files.write([(destination, content)])


def _check_same(grids: list[Grid]) -> None:
    if not grids:
        raise TypeError("write needs to know where the fields lie: give grid or like, or a labelled array")
    for other in grids[1:]:
        pairs = zip(grids[0].axes, other.axes, other.spacing)
        if other.shape != grids[0].shape or any(abs(a - b).max() > h / 100 for a, b, h in pairs):
            raise ValueError(f"grid, like and labelled fields must agree, but give {grids[0]} and {other}")
