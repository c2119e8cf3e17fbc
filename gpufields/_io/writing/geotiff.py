"""The GeoTIFF writer: north up, one band per field and variable, and grid points at the pixel centres."""

import math
import warnings
from pathlib import Path

import numpy as np

from ..._domains.geometry import EARTH_RADIUS
from ..._support import forcing
from ..._support.machine.extras import optional
from .content import VALUES_PER_PIECE, Content, foreign_by_source_attribute
from .crs import checked_crs, crs_units_per_axis_unit

#: TIFF stores the number of bands in 16 bits.
_MAX_BANDS = 65535
#: A raster whose width and height both reach this number of pixels is stored in tiles of 256 x 256.
_MIN_TILED_SIDE = 1025


def check(content: Content) -> None:
    """Raise unless the content is a two-dimensional grid with a number of bands that GeoTIFF allows."""
    if (ndim := content.on_grid(".tif")[0].ndim) != 2:
        raise ValueError(f"a .tif holds 2 axes, not {ndim}: write .vti, .nc or .zarr")
    if not 1 <= math.prod(content.leading_shape) <= _MAX_BANDS:
        raise ValueError(f"a .tif holds 1 to {_MAX_BANDS} fields: change the count, or write .nc or .zarr")


def write(path: Path, content: Content) -> None:
    """Write the raster piece by piece, and verify that it is complete.

    Fields on a sphere with the Earth's radius get the CRS EPSG:4326 (longitude and latitude) by default.
    """
    rasterio, crs = optional("rasterio", "gis"), content.crs
    if crs is None and EARTH_RADIUS in (
        content.domain.sphere_radius,
        content.attributes.get("sphere_radius"),
    ):
        crs = checked_crs("EPSG:4326", "crs")
    grid, content = content.on_grid(".tif")
    units = [crs_units_per_axis_unit(axis, crs) for axis in content.source_axes] or 1.0
    (width, height), ((dx, dy), (x, y)) = grid.shape, np.multiply([grid.spacing, grid.origin], units)
    bands = np.arange(1, math.prod(content.leading_shape) + 1).reshape(content.leading_shape)
    profile = {
        "crs": crs and crs.to_wkt(),
        "transform": rasterio.Affine(dx, 0, x - dx / 2, 0, -dy, y + (height - 0.5) * dy),
        "nodata": math.nan if content.dtype.kind == "f" else None,
        "dtype": content.dtype,
        "interleave": "band",
        "bigtiff": "if_safer",
        "tiled": min(grid.shape) >= _MIN_TILED_SIDE,
    }
    side = math.isqrt(forcing.piece_size(VALUES_PER_PIECE))
    # GeoTIFF cannot encode some CRSs, such as Equal Earth. With PAM enabled, GDAL puts those in a .aux.xml.
    with rasterio.Env(GDAL_PAM_ENABLED=True), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)  # a unit grid at 0 warns
        try:
            with rasterio.open(path, "w", "GTiff", width, height, bands.size, **profile) as file:
                file.update_tags(**content.attributes)
                file.descriptions = content.layer_names()
                for index, values in content.x_last(north_up=True).pieces([*[1] * bands.ndim, side, side]):
                    window = rasterio.windows.Window.from_slices(*index[-2:])
                    indexes = bands[index[:-2]].ravel().tolist()
                    file.write(values.reshape(-1, *values.shape[-2:]), indexes, window)
            with rasterio.open(path) as file:  # read back, since GDAL only logs errors on closing
                file.read(file.count, window=((height - 1, height), (0, width)))
        except rasterio.errors.RasterioError as error:
            cause = error.__cause__ or error
            raise OSError(f"the GeoTIFF could not be written; is the disk full? ({cause})") from None
    if path.stat().st_size < math.prod(content.shape) * content.dtype.itemsize:
        raise OSError("the GeoTIFF was cut short; is the disk full?")


def foreign_contents(path: Path) -> list[str]:
    """Reasons not to replace an existing file: an empty list if gpufields wrote it."""
    # rasterio warns about a missing georeference, which does not matter here.
    with warnings.catch_warnings(action="ignore"), optional("rasterio", "gis").open(path) as file:
        return foreign_by_source_attribute(file.tags().get("source"))
