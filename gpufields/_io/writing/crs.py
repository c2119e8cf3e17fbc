"""Coordinate reference systems (CRS), and the CF (Climate and Forecast) attributes that georeference a grid.

The library never reprojects data. It checks that all inputs share one CRS, and records that CRS in the
output.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._domains.base import Domain
from ..._domains.columns import DEGREES
from ..._domains.labels import Axis
from ..._support.machine.extras import optional

#: The name of the scalar variable that holds the CRS in NetCDF and Zarr.
GRID_MAPPING = "crs"
#: Coordinate attributes that are not copied, because they describe the source file's encoding or variables.
_FILE_SPECIFIC_ATTRIBUTES = (
    "bounds",
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "coordinates",
)
#: Two systems count as equal if transforming between them moves the grid by at most this fraction of a cell.
_MAX_SHIFT_IN_CELLS = 0.01
_METRES_PER_UNIT = dict.fromkeys(["m", "metre", "meter"], 1.0) | dict.fromkeys(
    ["km", "kilometre", "kilometer"], 1e3
)


def checked_crs(crs: object, name: str) -> Any:
    """Convert any input that pyproj accepts, or CF grid mapping attributes, to a `pyproj.CRS`.

    `None` gives `None`, and so does an unreadable grid mapping, with a warning. `name` is used in messages.
    """
    if isinstance(crs, dict) and "grid_mapping_name" in crs:
        try:
            return optional("pyproj", "gis").CRS.from_cf(crs)
        except (ImportError, KeyError, RuntimeError, ValueError) as error:
            message = f"the grid mapping of {name} is left out ({error}): give the CRS yourself"
            warnings.warn(message, stacklevel=4)
            return None
    try:
        return None if crs is None else optional("pyproj", "gis").CRS.from_user_input(crs)
    except RuntimeError:  # the base class of pyproj's errors
        raise ValueError(f"{name} must be a known system, like EPSG:28992, or its WKT; got {crs!r}") from None


def agreed_crs(systems: Mapping[str, Any], domain: Domain) -> Any:
    """The first CRS that is not `None`, after checking that the others and the domain agree with it.

    `systems` maps the name of each flag or argument to the CRS that it gave. The result is `None` if none
    did.
    """
    given = [(name, crs) for name, x in systems.items() if (crs := checked_crs(x, name))]
    if not given:
        return None
    (name, crs), *others = given
    if domain.dims == domain.coordinate_names:  # a grid or globe: test only two opposite corners
        points = np.array([x[[0, -1]] for x in domain.axes])
        cell = max(abs(np.diff(x[:2])).max(initial=0) for x in domain.axes[:2])
    else:
        points, cell = np.reshape(domain.points(), (domain.size, -1)).T, 0
    for other_name, other in others:
        if other != crs and _max_displacement(other, crs, points) > _MAX_SHIFT_IN_CELLS * cell:
            raise ValueError(
                f"{name} and {other_name} have different coordinate systems, {crs.name} and {other.name}, "
                "and nothing is projected: reproject the file, or correct its system with gdal_edit -a_srs"
            )
    if crs.is_geographic and (y := abs(points[1:2]).max(initial=0)) > 90 + cell:
        raise ValueError(
            f"{name} is {crs.name}, in degrees, but y reaches {y:.9g}: give the coordinates' own system"
        )
    return crs


def _max_displacement(source: Any, target: Any, points: np.ndarray) -> float:
    """The largest change in x or y when `points`, shaped `(ndim, n)`, are transformed between two systems.

    A local (engineering) source system is not tied to the Earth, so it agrees with any target.
    """
    pyproj = optional("pyproj", "gis")
    if source.is_engineering:
        return 0.0
    try:
        moved = pyproj.Transformer.from_crs(source, target, always_xy=True).transform(points[0], points[1])
    except (pyproj.exceptions.ProjError, IndexError):
        return np.inf
    return float(abs(moved - points[:2]).max())


def crs_units_per_axis_unit(axis: Axis, crs: Any) -> float:
    """The factor from an axis's unit, which may be km in NetCDF, to a projected CRS's unit; otherwise 1."""
    metres = _METRES_PER_UNIT.get(str(axis.attributes.get("units")).lower().removesuffix("s"))
    return metres / crs.axis_info[0].unit_conversion_factor if metres and crs and crs.is_projected else 1.0


def cf_coordinates(dims: list[str], crs: Any, source_axes: Sequence[Axis]) -> dict[str, Any]:
    """The xarray coordinates of a grid, in increasing order and with CF attributes.

    `dims` are the names to write. `source_axes` give the values, from the grid itself or from its source
    file.
    """
    crs_attributes, coordinates = {each.get("axis"): each for each in crs.cs_to_cf()} if crs else {}, {}
    for dim, axis, source in zip(dims, "XYZ" if len(dims) <= 3 else [""] * len(dims), source_axes):
        defaults = {"axis": axis} if axis else {}
        if source.name.upper() == axis:  # only for axes named x, y or z: not for longitude or depth
            name = f"projection_{axis.lower()}_coordinate"
            defaults |= {"positive": "up"} if axis == "Z" else {"standard_name": name}
        kept = {
            key: value for key, value in source.attributes.items() if key not in _FILE_SPECIFIC_ATTRIBUTES
        }
        attributes = crs_attributes.get(axis, defaults | DEGREES.get(dim, {})) | kept
        # Keep the source's exact values, since xarray aligns only coordinates that are exactly equal.
        coordinates[dim] = dim, np.sort(source.coordinates), attributes
    return coordinates
