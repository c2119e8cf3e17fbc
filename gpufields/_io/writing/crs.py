"""Coordinate reference systems, and the CF conventions that tell other programs where a grid lies."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._domains.base import Domain
from ..._domains.labels import Axis
from ..._support.machine.extras import optional

#: The scalar coordinate that carries the system.
GRID_MAPPING = "crs"
#: Attributes of a coordinate that describe its own file, or name other variables there.
_OF_THE_FILE = ("bounds", "_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates")
#: Two systems count as the same if they place a grid within this many cells of each other.
_MAX_SHIFT_IN_CELLS = 0.01
_METRES = dict.fromkeys(["m", "metre", "meter"], 1.0) | dict.fromkeys(["km", "kilometre", "kilometer"], 1e3)


def checked_crs(crs: object, name: str) -> Any:
    """A `pyproj.CRS` from whatever that takes, or `None`. An unreadable CF grid mapping is left out."""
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
    """The first system that is not `None`. Raises unless the others and the coordinates agree with it.

    The keys name the flags or arguments that the systems came from.
    """
    given = [(name, crs) for name, x in systems.items() if (crs := checked_crs(x, name))]
    if not given:
        return None
    (name, crs), *others = given
    if domain.dims == domain.coordinate_names:  # two corners stand for a grid
        points = np.array([x[[0, -1]] for x in domain.axes])
        cell = max(abs(np.diff(x[:2])).max(initial=0) for x in domain.axes[:2])
    else:
        points, cell = np.reshape(domain.points(), (domain.size, -1)).T, 0
    for other_name, other in others:
        if other != crs and _shift(other, crs, points) > _MAX_SHIFT_IN_CELLS * cell:
            raise ValueError(
                f"{name} and {other_name} have different coordinate systems, {crs.name} and {other.name}, "
                "and nothing is projected: reproject the file, or correct its system with gdal_edit -a_srs"
            )
    if crs.is_geographic and (y := abs(points[1:2]).max(initial=0)) > 90 + cell:
        raise ValueError(
            f"{name} is {crs.name}, in degrees, but y reaches {y:.9g}: give the coordinates' own system"
        )
    return crs


def _shift(source: Any, target: Any, points: np.ndarray) -> float:
    """How far points, with a row per axis, move between two systems. A local system has no place to leave."""
    pyproj = optional("pyproj", "gis")
    if source.is_engineering:
        return 0.0
    try:
        moved = pyproj.Transformer.from_crs(source, target, always_xy=True).transform(points[0], points[1])
    except (pyproj.exceptions.ProjError, IndexError):
        return np.inf
    return float(abs(moved - points[:2]).max())


def units_of_crs(axis: Axis, crs: Any) -> float:
    """How many of the system's units make one of the axis's, which NetCDF may have in km."""
    metres = _METRES.get(str(axis.attributes.get("units")).lower().removesuffix("s"))
    return metres / crs.axis_info[0].unit_conversion_factor if metres and crs and crs.is_projected else 1.0


def cf_coordinates(dims: list[str], crs: Any, sources: Sequence[Axis]) -> dict[str, Any]:
    """A grid's coordinates with CF attributes. `sources` are its own axes, or those of its source file."""
    of_crs, coordinates = {each.get("axis"): each for each in crs.cs_to_cf()} if crs else {}, {}
    for dim, axis, source in zip(dims, "XYZ" if len(dims) <= 3 else [""] * len(dims), sources):
        about = {"axis": axis} if axis else {}
        if source.name.upper() == axis:  # these would be false of a longitude or a depth
            name = f"projection_{axis.lower()}_coordinate"
            about |= {"positive": "up"} if axis == "Z" else {"standard_name": name}
        kept = {key: value for key, value in source.attributes.items() if key not in _OF_THE_FILE}
        # The source's own numbers are kept, since xarray aligns only those that are equal to the bit.
        coordinates[dim] = dim, np.sort(source.coordinates), of_crs.get(axis, about) | kept
    return coordinates
