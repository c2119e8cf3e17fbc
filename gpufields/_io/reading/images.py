"""Reads the values of a raster, NetCDF, Zarr or NumPy file into an array with NaN for missing cells."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._support.arguments.types import PathLike
from ..._support.arrays.labelled import as_stored, decoded
from .codes import MissingCodes, are_among
from .rasters import XARRAY_SUFFIXES, Georeference, georeference_of, opened


class Image(NamedTuple):
    """The values of a gridded file, and their location."""

    #: An array of shape `(bands, *grid.shape)`, with x first and coordinates increasing along every axis.
    values: np.ndarray
    #: The grid and coordinate reference system, or `None` for a NumPy file.
    georeference: Georeference | None


def read_image(
    path: PathLike, name: str, dims: Sequence[str] | None, variable: str | None, codes: MissingCodes
) -> Image:
    """Read a gridded file, replace missing-value codes with NaN, and apply its scale and offset.

    `name` is the argument or flag that gave the path, for error messages. `dims` and `variable` select the
    grid's dimensions and the variable of a NetCDF file or Zarr store. Codes are compared with the stored
    numbers, before the scale and offset are applied.
    """
    path = Path(path).expanduser()
    if variable is not None and path.suffix.lower() not in XARRAY_SUFFIXES:
        raise ValueError(f"only NetCDF and Zarr have variables to choose from, and {path} is neither")
    if path.suffix.lower() == ".npy":
        georeference, stored, scale_and_offset = None, np.atleast_1d(np.load(path))[None], [1.0, 0.0]
    else:
        with opened(path, name) as source:
            source = source if variable is None else _only(variable, source, path)
            georeference = georeference_of(source, dims, name)
            read = _read_dataset if path.suffix.lower() in XARRAY_SUFFIXES else _read_bands
            stored, scale_and_offset = read(path, source, georeference)
    if stored.dtype.kind not in "biuf":
        raise ValueError(f"{path} must hold real numbers, not {stored.dtype}")
    with np.errstate(invalid="ignore"):  # a file may hold signalling NaNs
        values = np.ma.filled(stored.astype(float), np.nan)
        values[are_among(values, codes.missing)] = np.nan
    for band in values:
        if (is_code := codes.are_common_codes(band)).any():
            code = band[is_code][0]
            found = f"{path}: {is_code.sum()} cell(s) hold a code for a missing value, such as {code:.7g}"
            if not codes.drop_missing:
                raise ValueError(
                    f"{found}, which is not its nodata value: make them gaps with drop_missing=True. If it "
                    f"is a measurement, give not_missing=[{code:.10g}]"
                )
            band[is_code] = np.nan
            warnings.warn(f"{found}; they are taken as gaps", stacklevel=3)
        codes.check_suspected_codes(band[~np.isnan(band)], str(path))
    if np.isnan(values).all():
        raise ValueError(f"{path} has no data: all of its cells are gaps")
    scale, offset = (np.reshape(x, (-1, *[1] * (values.ndim - 1))) for x in scale_and_offset)
    return Image(values * scale + offset, georeference)


def _read_bands(path: Path, raster: Any, georeference: Georeference) -> tuple[Any, Any]:
    """A rasterio dataset's masked bands, shaped `(bands, nx, ny)`, and their scales and offsets."""
    try:
        bands = raster.read(masked=True).swapaxes(1, 2)
    except OSError:
        raise ValueError(f"{path} is truncated or damaged: copy or download it again") from None
    is_data = np.array([kind.name != "alpha" for kind in raster.colorinterp])
    # GDAL itself applies an alpha band only if it holds 8-bit or 16-bit integers.
    bands[:, (bands.data[~is_data] == 0).any(axis=0)] = np.ma.masked
    flips = (georeference.flips.get(dim, slice(None)) for dim in georeference.dims)
    return bands[is_data][:, *flips], np.compress(is_data, [raster.scales, raster.offsets], axis=1)


def _read_dataset(path: Path, dataset: Any, georeference: Georeference) -> tuple[Any, Any]:
    """The unscaled `(bands, *grid.shape)` values of a dataset's one variable, and its scale and offset."""
    names = [key for key, array in dataset.data_vars.items() if set(georeference.dims) <= set(array.dims)]
    if len(names) != 1:
        raise ValueError(f"{path} has the variables {names} on its grid: choose one with variable=")
    stored, *scale_and_offset = as_stored(array := dataset[names[0]].load())
    stored = georeference.on_grid(stored.where(decoded(array).notnull()))
    return np.reshape(stored.values, (-1, *georeference.grid.shape)), scale_and_offset


def _only(variable: str, dataset: Any, path: Path) -> Any:
    """The dataset without its other arrays, and without the dimensions that only they have."""
    arrays = [key for key, array in dataset.data_vars.items() if array.ndim]
    if variable not in arrays:
        raise ValueError(f"{path} has no variable {variable!r}; it has {arrays}")
    other_dims = set(dataset.dims) - set(dataset[variable].dims)
    return dataset.drop_vars(set(arrays) - {variable}).drop_dims(other_dims, errors="ignore")
