"""GeoTIFF: north up, a band for each field, and the grid's points at the centres of the pixels."""

import math
import warnings
from pathlib import Path

import numpy as np

from ..._domains.geometry import EARTH_RADIUS
from ..._support import forcing
from ..._support.machine.extras import optional
from .content import PIECE, Content, foreign_unless_ours
from .crs import checked_crs, units_of_crs

_MAX_BANDS = 65535
#: A raster with at least this many pixels along both sides is stored in GDAL's tiles of 256 x 256.
_MIN_TILED_SIDE = 1025


def check(content: Content) -> None:
    if (ndim := content.on_grid(".tif")[0].ndim) != 2:
        raise ValueError(f"a .tif holds 2 axes, not {ndim}: write .vti, .nc or .zarr")
    if not 1 <= math.prod(content.leading) <= _MAX_BANDS:
        raise ValueError(f"a .tif holds 1 to {_MAX_BANDS} fields: change the count, or write .nc or .zarr")


def write(path: Path, content: Content) -> None:
    rasterio, crs = optional("rasterio", "gis"), content.crs
    if crs is None and EARTH_RADIUS in (
        content.domain.sphere_radius,
        content.attributes.get("sphere_radius"),
    ):
        crs = checked_crs("EPSG:4326", "crs")
    grid, content = content.on_grid(".tif")
    units = [units_of_crs(axis, crs) for axis in content.sources] or 1.0
    (width, height), ((dx, dy), (x, y)) = grid.shape, np.multiply([grid.spacing, grid.origin], units)
    bands = np.arange(1, math.prod(content.leading) + 1).reshape(content.leading)
    profile = {
        "crs": crs and crs.to_wkt(),
        "transform": rasterio.Affine(dx, 0, x - dx / 2, 0, -dy, y + (height - 0.5) * dy),
        "nodata": math.nan if content.dtype.kind == "f" else None,
        "dtype": content.dtype,
        "interleave": "band",
        "bigtiff": "if_safer",
        "tiled": min(grid.shape) >= _MIN_TILED_SIDE,
    }
    side = math.isqrt(forcing.piece_size(PIECE))
    # GeoTIFF has no keys for some systems, such as Equal Earth. GDAL then puts the system in a sidecar.
    with rasterio.Env(GDAL_PAM_ENABLED=True), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)  # for a unit grid at 0
        try:
            with rasterio.open(path, "w", "GTiff", width, height, bands.size, **profile) as file:
                file.update_tags(**content.attributes)
                file.descriptions = content.layers()
                for index, values in content.x_last(north_up=True).pieces([*[1] * bands.ndim, side, side]):
                    window = rasterio.windows.Window.from_slices(*index[-2:])
                    indexes = bands[index[:-2]].ravel().tolist()
                    file.write(values.reshape(-1, *values.shape[-2:]), indexes, window)
            with rasterio.open(path) as file:  # GDAL only logs what fails while it closes a file
                file.read(file.count, window=((height - 1, height), (0, width)))
        except rasterio.errors.RasterioError as error:
            cause = error.__cause__ or error
            raise OSError(f"the GeoTIFF could not be written; is the disk full? ({cause})") from None
    if path.stat().st_size < math.prod(content.shape) * content.dtype.itemsize:
        raise OSError("the GeoTIFF was cut short; is the disk full?")


def foreign(path: Path) -> list[str]:
    # The warnings are about a missing georeference.
    with warnings.catch_warnings(action="ignore"), optional("rasterio", "gis").open(path) as file:
        return foreign_unless_ours(file.tags().get("source"))
