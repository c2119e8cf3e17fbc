"""GeoTIFF: north up, a band for each field, and the grid's points at the centres of the pixels."""

import math
import warnings
from pathlib import Path

import numpy as np

from ..._support.machine.extras import optional
from .content import Content
from .crs import units_of_crs

_MOST_BANDS = 65535
#: A larger raster is stored in tiles, and written in blocks that are made of them.
_TILE, _BLOCK = 256, 4096


def check(content: Content) -> None:
    if content.grid.ndim != 2:
        raise ValueError(f"a .tif holds 2 axes, not {content.grid.ndim}: write .vti, .nc or .zarr")
    if not 1 <= math.prod(content.leading) <= _MOST_BANDS:
        raise ValueError(f"a .tif holds 1 to {_MOST_BANDS} fields: change the count, or write .nc or .zarr")


def write(path: Path, content: Content) -> None:
    # GeoTIFF has no keys for some systems, such as Equal Earth. GDAL then puts the system in a sidecar.
    with optional("rasterio", "gis").Env(GDAL_PAM_ENABLED=True):
        _write(path, content)


def _write(path: Path, content: Content) -> None:
    rasterio, grid, content = optional("rasterio", "gis"), content.regular, content.x_last(north_up=True)
    units = [units_of_crs(axis, content.crs) for axis in content.sources] or 1.0
    (width, height), (dx, dy), (x, y) = (
        grid.shape,
        np.multiply(grid.spacing, units),
        np.multiply(grid.origin, units),
    )
    bands = np.arange(1, math.prod(content.leading) + 1).reshape(content.leading)
    layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE} if min(grid.shape) > 4 * _TILE else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)  # for a unit grid at 0
        file = rasterio.open(
            path,
            "w",
            driver="GTiff",
            width=width,
            height=height,
            count=bands.size,
            dtype=content.dtype,
            crs=content.crs and content.crs.to_wkt(),
            transform=rasterio.Affine(dx, 0, x - dx / 2, 0, -dy, y + (height - 0.5) * dy),
            nodata=math.nan if content.dtype.kind == "f" else None,
            interleave="band",
            bigtiff="if_safer",
            **layout,
        )
    try:
        with file:
            file.update_tags(**content.attributes)
            file.descriptions = content.layers()
            for index, values in content.pieces((*[1] * bands.ndim, _BLOCK, _BLOCK)):
                window = rasterio.windows.Window.from_slices(*index[-2:])
                file.write(values.reshape(-1, *values.shape[-2:]), bands[index[:-2]].ravel().tolist(), window)
        _check_whole(path, content)
    except rasterio.errors.RasterioError as error:
        raise OSError(
            f"the GeoTIFF could not be written; is the disk full? ({error.__cause__ or error})"
        ) from None


def _check_whole(path: Path, content: Content) -> None:
    """GDAL only logs what fails while it closes a file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with optional("rasterio", "gis").open(path) as file:
            file.read(file.count, window=((file.height - 1, file.height), (0, file.width)))
    if path.stat().st_size < math.prod(content.shape) * content.dtype.itemsize:
        raise OSError("the GeoTIFF was cut short; is the disk full?")
