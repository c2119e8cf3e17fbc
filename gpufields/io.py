"""Read tables and rasters, and write fields to GeoTIFF, NetCDF, Zarr, VTK, CSV, NumPy and PNG files.

Arrays in gpufields have x as their first axis, and coordinates that increase along every axis. Rasters
usually have rows first and y decreasing. These functions convert between the two, for the command line as
well.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._domains.base import Domain, checked_domain
from ._domains.columns import POINT
from ._domains.grid import Grid
from ._domains.labels import Axis, aligned
from ._io.reading import table
from ._io.reading.codes import MissingCodes
from ._io.reading.images import read_image
from ._io.reading.rasters import georeference_of, path_of
from ._io.writing import files
from ._io.writing.content import Content
from ._io.writing.crs import agreed_crs
from ._io.writing.xarray import domain_of_argument, provenance_attributes, sample_shape_of, to_xarray
from ._samplers.drawing import Drawer
from ._samplers.placed import Placed, variables_in
from ._samplers.unbounded import Unbounded
from ._support.arguments import checks
from ._support.arguments.types import ArrayLike, IntegerPerAxis, PathLike, Seed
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
    """Read columns of numbers from a CSV, TSV, GSLIB or `.xlsx` file of up to 32 MiB.

    This function needs the `[io]` extra.

    Parameters
    ----------
    path : path
        The file. Its separator, title lines and empty rows are recognised.
    columns : sequence of str, or of int
        The columns to read: names in any letter case, or numbers from 1.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only where the numbers could be read either way.
    encoding : str, optional
        The text encoding, needed only if the file is not recognised as UTF-8, UTF-16, UTF-32 or cp1252.
    drop_missing : bool
        Leave out the rows with a missing value, with a warning that names their lines.
    missing : float or sequence of float
        Codes for "not measured", such as -1, besides common ones like -9999. They apply to all columns.
    not_missing : float or sequence of float
        Values that look like such codes, but are measurements.

    Returns
    -------
    numpy.ndarray
        The values, with shape `(rows, len(columns))`.

    Raises
    ------
    ValueError
        If a value is missing, ambiguous or not a number. The message gives the line and the cause.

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
    codes = _checked_missing_codes(drop_missing, missing, not_missing)
    return table.read_table(path, list(map(str, columns)), mark, encoding, codes).values


def read_raster(
    path: PathLike,
    *,
    dims: Sequence[str] | None = None,
    variable: str | None = None,
    drop_missing: bool = False,
    missing: float | Sequence[float] = (),
    not_missing: float | Sequence[float] = (),
) -> np.ndarray:
    """Read a raster, NetCDF file or Zarr store as an array on the grid `grid_of(path)`.

    The array has x first and y increasing. The file's scale and offset are applied, and missing cells are
    NaN.

    Parameters
    ----------
    path : path
        The file.
    dims : sequence of str, optional
        The dimensions of a NetCDF file or Zarr store that form the grid, x first.
    variable : str, optional
        Which variable to read, if there are several.
    drop_missing : bool
        Treat a common code such as -9999 as missing, with a warning, even if the file does not declare it.
    missing, not_missing : float or sequence of float
        Additional missing-value codes, and values that look like codes but are measurements. Give both as
        they are stored, before any scale and offset.

    Returns
    -------
    numpy.ndarray
        The values, with shape `grid.shape`, or `(bands, *grid.shape)` if there are several bands.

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
    codes = _checked_missing_codes(drop_missing, missing, not_missing)
    values = read_image(path, "path", dims, variable, codes).values
    return values[0] if len(values) == 1 else values


def _checked_missing_codes(drop_missing: bool, missing: object, not_missing: object) -> MissingCodes:
    def checked(given: object, name: str) -> list[float]:
        return [checks.real(x, name) for x in np.ravel(np.array(given, object))]

    return MissingCodes(drop_missing, checked(missing, "missing"), checked(not_missing, "not_missing"))


def grid_of(source: object, dims: Sequence[str] | None = None) -> Grid:
    """Return the grid of a raster or xarray object, with x first and coordinates that increase.

    Parameters
    ----------
    source : path, rasterio dataset, xarray.DataArray or xarray.Dataset
        The file or object. For a raster, the grid points are the centres of the pixels.
    dims : sequence of str, optional
        The xarray dimensions that form the grid, x first. By default they are recognised by their names or
        `axis` attributes.

    Returns
    -------
    Grid
        The regular grid on which to draw fields that match the source.

    See Also
    --------
    onto : Give fields on this grid the source's coordinates and layout.

    Examples
    --------
    >>> import xarray
    >>> import gpufields as gf
    >>> gf.io.grid_of(xarray.DataArray(0.0, coords=[("y", [30, 20, 10]), ("x", [0, 5])]))
    Grid(shape=(2, 3), spacing=(5.0, 10.0), origin=(0.0, 10.0))
    """
    return georeference_of(source, dims, "source").grid


def onto(fields: ArrayLike, source: object, dims: Sequence[str] | None = None) -> LibraryArray:
    """Label fields drawn on `grid_of(source)` so that they line up with the source.

    Parameters
    ----------
    fields : array of shape `(..., *grid.shape)`
        One field, or a batch. A Dask array stays lazy.
    source : path, rasterio dataset, xarray.DataArray or xarray.Dataset
        The file or object that the grid was taken from.
    dims : sequence of str, optional
        The dimensions that form the grid, as given to `grid_of`.

    Returns
    -------
    xarray.DataArray
        The fields, with the source's coordinates and its order and direction of axes.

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
    georeference = georeference_of(source, dims, "source")
    labelled = to_xarray(fields, georeference.grid, dims=georeference.dims)
    labels = {axis.name: tuple(axis) for axis in georeference.axes} | georeference.mapping
    return labelled.isel(georeference.flips).assign_coords(labels).transpose(..., *georeference.order)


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
    """Write fields to a file. If writing fails, an existing file is left unchanged.

    Parameters
    ----------
    path : path
        The file, whose suffix selects the format: `.tif`, `.vti`, `.nc`, `.zarr`, `.csv`, `.npy` or `.png`.
    fields : array or xarray.DataArray
        One field, or a batch. A plain array has x first and y increasing, as from `read_raster`. A labelled
        array supplies its own grid. A Dask array is written in pieces.
    grid : Grid, Points, Globe, or a sampler of any kind, optional
        The fields' domain, or the sampler that drew them, whose model and method are then recorded.
    crs : optional
        The coordinate reference system, such as `"EPSG:28992"`. It needs the `[gis]` extra.
    like : optional
        A raster or xarray object, or its path, from which to take the grid, `crs` and coordinate attributes.
    seed : optional
        The seed of the fields, to record in the file.
    name : str or sequence of str, optional
        The name of the array in the file; by default that of labelled fields, or `"field"`. A list gives one
        name per entry of the axis just before the grid's axes.
    overwrite : bool
        Replace an existing file that is not marked as written by gpufields. `.npy` and `.csv` files are never
        marked. The file of `like` is never replaced.
    dims : sequence of str, optional
        The dimensions of `like`, or else of labelled fields, that form the grid, x first.
    keep_names : bool
        In NetCDF, Zarr and CSV, keep the dimension names of `like` or of labelled fields, rather than
        `x`, `y` and `z`.
    corner : int or sequence of int, optional
        The corner that the window was drawn at. It is required if `grid` is an `Unbounded`.
    start : int
        The `start` that the fields were drawn with, to record in the file.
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
    attributes = provenance_attributes(sampler, seed, parameters, start)
    georeferences = {} if like is None else {"like": georeference_of(like, dims, "like")}
    domain = grid.grid if isinstance(grid, Drawer) else grid
    non_grid_domain = None if isinstance(domain, Grid | Unbounded | None) else checked_domain(domain)
    if non_grid_domain and (georeferences or dims is not None):
        raise TypeError(f"like and dims apply to a Grid, not to {type(domain).__name__}: leave them unset")
    data: Any = fields
    if is_labelled := library(data) == "xarray":
        if non_grid_domain:
            data = aligned(data, non_grid_domain, "fields")
        elif POINT in data.dims and dims is None:
            raise TypeError("fields at scattered points need their Points or their sampler: give grid")
        else:
            has_dims = dims is not None and (like is None or set(dims) <= set(data.dims))
            georeference = georeferences["fields"] = georeference_of(
                data, dims if has_dims else None, "fields"
            )
            data = georeference.on_grid(decoded(data))
    source = next(iter(georeferences.values()), None)
    if (checks.flag(keep_names, "keep_names") or dims is not None) and not source:
        raise TypeError("dims and keep_names apply to like, or to a labelled array: give one")
    domain = _common_domain(
        [x.grid for x in georeferences.values()]
        + ([] if grid is None else [domain_of_argument(data, grid, corner)])
    )
    sample_axis, variables = None, variables_in(sampler) if sampler else ()
    if is_labelled:
        name, attributes = name or data.name, _portable_attributes(data.attrs) | attributes
        data, sample_axis, variables = _split_labels(data, domain.ndim)
    if checks.is_sequence(name):
        name, variables = None, checks.names(name, "name")
    data, dtype = _checked_values(data)
    sample_shape = sample_shape_of(data, domain, variables)
    if len(sample_shape) > 1:
        raise ValueError(f"fields may have at most one batch axis, got shape {data.shape}: reshape them")
    crs = agreed_crs(
        {"crs": crs or None} | {key: georeference.crs for key, georeference in georeferences.items()}, domain
    )
    content = Content(
        domain,
        dtype,
        lambda index: np.asarray(data[index], dtype),
        str(name or "field"),
        attributes,
        # If `name` is a list, the labelled axis may now hold variables, leaving no axis of samples.
        (sample_axis or Axis("sample", start + np.arange(sample_shape[0]), {})) if sample_shape else None,
        variables=variables,
        crs=crs,
        is_map=crs is not None or like is not None,
        source_axes=source.axes if source else (),
        coordinate_names=source.dims if source and keep_names else (),
    )
    files.write({destination: content})


def _common_domain(grids: list[Any]) -> Domain:
    """The last of the domains, after checking that all agree to within a hundredth of a cell."""
    if not grids:
        raise TypeError("write needs to know where the fields lie: give grid or like, or a labelled array")
    for other in grids[1:]:
        pairs = zip(grids[0].axes, other.axes, other.spacing)
        if other.shape != grids[0].shape or any(abs(a - b).max() > h / 100 for a, b, h in pairs):
            raise ValueError(f"grid, like and labelled fields must agree, but give {grids[0]} and {other}")
    return grids[-1]


def _checked_values(data: Any) -> tuple[Any, np.dtype]:
    """The fields as a real NumPy or Dask array, and the dtype to store them in."""
    if library(data) != "dask":
        data = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else to_numpy(data)
    if data.dtype.kind not in "biuf":
        raise TypeError(f"fields must hold real numbers, got dtype {data.dtype}")
    return data, np.dtype({"bool": "uint8", "float16": "float32"}.get(data.dtype.name, data.dtype.name))


def _split_labels(fields: Any, ndim: int) -> tuple[LibraryArray, Axis | None, tuple[str | int, ...]]:
    """Split a `DataArray` into its values, its sample axis if labelled, and the names of its variables.

    The last `ndim` dimensions must be the domain's.
    """
    variables = tuple(fields["variable"].values.tolist()) if "variable" in fields.dims else ()
    others = [dim for dim in fields.dims[:-ndim] if dim != "variable"]
    labels = (
        Axis(dim, fields[dim].values, _portable_attributes(fields[dim].attrs))
        for dim in others
        if dim in fields.coords
    )
    return fields.transpose(*others, ...).data, next(labels, None), variables


def _portable_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Convert attributes to types that every format can hold, dropping those tied to the source file."""

    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        return value if type(value) in (str, int, float, list) else str(value)

    return {k: plain(x) for k, x in attributes.items() if k not in ("grid_mapping", "coordinates", "_CRS")}
