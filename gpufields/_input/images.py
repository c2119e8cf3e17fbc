"""The values of a raster, NetCDF, Zarr or NumPy file, with NaN for gaps."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._machine.extras import optional
from . import codes
from .rasters import LABELLED_SUFFIXES, Georeference, frame_of, opened

#: A code may have been rounded to float32, or when it was printed.
_SAME_CODE = 1e-6


class Image(NamedTuple):
    #: Its shape is `(bands, *grid.shape)`, and all its axes rise.
    values: np.ndarray
    #: A NumPy file has none.
    frame: Georeference | None
    #: They tell the user of values that may be codes.
    remarks: list[str]


def read_image(path: Path, dims: Sequence[str] | None, missing: Sequence[float], drop_missing: bool) -> Image:
    """`missing` are codes beside the file's own. A usual one that neither names needs `drop_missing`."""
    if not path.exists():
        raise FileNotFoundError(f"--data {path} does not exist")
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore")  # on missing places or metadata, which are checked
        frame, stored, packing = _stored(path, dims)
        if stored.dtype.kind not in "biuf":
            raise ValueError(f"{path} must hold real numbers, not {stored.dtype}")
        values = np.ma.filled(stored.astype(float), np.nan)
        for code in missing:
            values[np.isclose(values, code, rtol=_SAME_CODE, atol=0)] = np.nan
    remarks = [remark for band in values for remark in _without_codes(path, band, drop_missing)]
    if np.isnan(values).all():
        raise ValueError(f"{path} has no data: all of its cells are gaps")
    scale, offset = (np.reshape(x, (-1, *[1] * (values.ndim - 1))) for x in packing)
    return Image(values * scale + offset, frame, remarks)


def _stored(path: Path, dims: Sequence[str] | None) -> tuple[Georeference | None, Any, tuple[Any, Any]]:
    """The frame, the bands in the grid's layout, and each one's scale and offset."""
    if path.suffix.lower() == ".npy":
        return None, np.atleast_1d(np.load(path))[None], (1, 0)
    try:
        source = opened(path)
    except (OSError, ValueError):
        raise ValueError(f"{path} cannot be read as a raster; if it is a table, give --columns") from None
    with source:
        frame = frame_of(source, dims, "--data")
        if path.suffix.lower() in LABELLED_SUFFIXES:
            return frame, _of_dataset(path, source, frame), (1, 0)
        is_alpha = [
            kind == optional("rasterio.enums", "gis").ColorInterp.alpha for kind in source.colorinterp
        ]
        bands = np.flatnonzero(np.logical_not(is_alpha))
        stored = source.read((bands + 1).tolist(), masked=True).swapaxes(1, 2)
        flips = (frame.flips.get(dim, slice(None)) for dim in frame.dims)
        return (
            frame,
            stored[(slice(None), *flips)],
            (np.take(source.scales, bands), np.take(source.offsets, bands)),
        )


def _of_dataset(path: Path, dataset: Any, frame: Georeference) -> np.ndarray:
    """xarray has unpacked it, and put NaN for its codes."""
    names = [name for name, array in dataset.data_vars.items() if set(frame.dims) <= set(array.dims)]
    if len(names) != 1:
        raise ValueError(f"{path} must have one variable on the grid, but has {names}: save one by itself")
    array = dataset[names[0]].isel(frame.flips).transpose(..., *frame.dims)
    return np.reshape(array.values, (-1, *frame.grid.shape))


def _without_codes(path: Path, band: np.ndarray, drop_missing: bool) -> list[str]:
    """Put NaN for the usual codes, and return any remarks."""
    is_code, remarks = codes.are_usual_codes(band.ravel(), np.isnan(band).ravel()).reshape(band.shape), []
    if is_code.any():
        found = (
            f"{path}: {is_code.sum()} cell(s) hold a code for a missing value, such as {band[is_code][0]:.7g}"
        )
        if not drop_missing:
            raise ValueError(f"{found}, which is not its nodata value: make them gaps with --drop-missing")
        band[is_code] = np.nan
        remarks.append(f"{found}; they are taken as gaps")
    known = band[~np.isnan(band)]
    if known.size and (suspected := codes.suspect(known)):
        code, count = suspected
        remarks.append(
            f"{path}: {count} cells are {code:g}. If that means 'not measured', give --missing {code:g}"
        )
    return remarks
