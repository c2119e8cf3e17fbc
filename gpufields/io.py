"""Files: tables of samples in, and maps and volumes out. The command line is built on the same code."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ._domains.base import Domain, checked_domain
from ._domains.columns import POINT
from ._domains.grid import Grid
from ._domains.labels import Axis, aligned
from ._io.reading import table
from ._io.reading.codes import Codes
from ._io.reading.images import read_image
from ._io.reading.rasters import frame_of, path_of
from ._io.writing import files
from ._io.writing.content import Content
from ._io.writing.crs import agreed_crs
from ._io.writing.files import PathLike
from ._io.writing.xarray import attributes_of, counts_of, grid_for, to_xarray
from ._samplers.drawing import Drawer
from ._samplers.placed import Placed, variables_in
from ._samplers.unbounded import Unbounded
from ._support.arguments import checks
from ._support.arguments.types import ArrayLike, IntegerPerAxis, Seed
from ._support.arrays import LibraryArray, library, to_numpy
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
    codes = _checked_codes(drop_missing, missing, not_missing)
    return table.read_table(Path(path).expanduser(), list(map(str, columns)), mark, encoding, codes).values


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
    codes = _checked_codes(drop_missing, missing, not_missing)
    values = read_image(Path(path).expanduser(), "path", dims, variable, codes).values
    return values[0] if len(values) == 1 else values


def _checked_codes(drop_missing: bool, missing: object, not_missing: object) -> Codes:
    def checked(given: object, name: str) -> list[float]:
        return [checks.real(x, name) for x in np.ravel(np.array(given, object))]

    return Codes(drop_missing, checked(missing, "missing"), checked(not_missing, "not_missing"))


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
    labels = {axis.name: tuple(axis) for axis in frame.axes} | frame.mapping
    return labelled.isel(frame.flips).assign_coords(labels).transpose(..., *frame.order)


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
        In NetCDF, Zarr and CSV, give the dimensions those names rather than `x`, `y` and `z`.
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
    destination = files.Destination(
        path, checks.flag(overwrite, "overwrite"), "path", {"like": path_of(like)}
    )
    sampler = grid if isinstance(grid, Placed) else None
    attributes = attributes_of(sampler, seed, parameters, start)
    frames = {} if like is None else {"like": frame_of(like, dims, "like")}
    domain = grid.grid if isinstance(grid, Drawer) else grid
    irregular = None if isinstance(domain, Grid | Unbounded | None) else checked_domain(domain)
    if irregular and (frames or dims is not None):
        raise TypeError(f"like and dims apply to a Grid, not to {type(domain).__name__}: leave them unset")
    data: Any = fields
    if is_labelled := library(data) == "xarray":
        if irregular:
            data = aligned(data, irregular, "fields")
        elif POINT in data.dims and dims is None:
            raise TypeError("fields at scattered points need their Points or their sampler: give grid")
        else:
            has_dims = dims is not None and (like is None or set(dims) <= set(data.dims))
            frame = frames["fields"] = frame_of(data, dims if has_dims else None, "fields")
            data = decoded(data).isel(frame.flips).transpose(..., *frame.dims)
    source = next(iter(frames.values()), None)
    if (checks.flag(keep_names, "keep_names") or dims is not None) and not source:
        raise TypeError("dims and keep_names apply to like, or to a labelled array: give one")
    domain = _agreed(
        [x.grid for x in frames.values()] + ([] if grid is None else [grid_for(data, grid, corner)])
    )
    samples, variables = None, variables_in(sampler) if sampler else ()
    if is_labelled:
        name, attributes = name or data.name, _portable(data.attrs) | attributes
        data, samples, variables = _without_labels(data, domain.ndim)
    if checks.is_sequence(name):
        name, variables = None, checks.names(name, "name")
    data, dtype = _checked_values(data)
    counts = counts_of(data, domain, variables)
    if len(counts) > 1:
        raise ValueError(f"fields may have one axis that counts them, got shape {data.shape}: reshape them")
    crs = agreed_crs({"crs": crs or None} | {key: frame.crs for key, frame in frames.items()}, domain)
    content = Content(
        domain,
        dtype,
        lambda index: np.asarray(data[index], dtype),
        str(name or "field"),
        attributes,
        # A list of names may have taken the axis that had labels.
        (samples or Axis("sample", start + np.arange(counts[0]), {})) if counts else None,
        variables=variables,
        crs=crs,
        is_map=crs is not None or like is not None,
        sources=source.axes if source else (),
        coordinate_names=source.dims if source and keep_names else (),
    )
    files.write({destination: content})


def _agreed(grids: list[Any]) -> Domain:
    """The last of the domains that the arguments give. Raises unless all are the same."""
    if not grids:
        raise TypeError("write needs to know where the fields lie: give grid or like, or a labelled array")
    for other in grids[1:]:
        pairs = zip(grids[0].axes, other.axes, other.spacing)
        if other.shape != grids[0].shape or any(abs(a - b).max() > h / 100 for a, b, h in pairs):
            raise ValueError(f"grid, like and labelled fields must agree, but give {grids[0]} and {other}")
    return grids[-1]


def _checked_values(data: Any) -> tuple[Any, np.dtype]:
    """A NumPy or Dask array, and the dtype in which it is stored."""
    if library(data) != "dask":
        data = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else to_numpy(data)
    if data.dtype.kind not in "biuf":
        raise TypeError(f"fields must hold real numbers, got dtype {data.dtype}")
    return data, np.dtype({"bool": "uint8", "float16": "float32"}.get(data.dtype.name, data.dtype.name))


def _without_labels(fields: Any, ndim: int) -> tuple[LibraryArray, Axis | None, tuple[str | int, ...]]:
    """The values, the labels that count the fields, and the variables. The domain's axes must be last."""
    variables = tuple(fields["variable"].values.tolist()) if "variable" in fields.dims else ()
    others = [dim for dim in fields.dims[:-ndim] if dim != "variable"]
    labels = (
        Axis(dim, fields[dim].values, _portable(fields[dim].attrs)) for dim in others if dim in fields.coords
    )
    return fields.transpose(*others, ...).data, next(labels, None), variables


def _portable(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes that do not describe the old file, in types that every format can hold."""

    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        return value if type(value) in (str, int, float, list) else str(value)

    return {k: plain(x) for k, x in attributes.items() if k not in ("grid_mapping", "coordinates", "_CRS")}
