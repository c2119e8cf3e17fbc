"""Coordinate reference systems, and the CF conventions that tell other programs where a grid lies."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._domains.base import Domain
from ..._domains.grid import Grid
from ..._domains.labels import Axis
from ..._support.arrays.labelled import Labelled
from ..._support.machine.extras import optional

#: The scalar coordinate that carries the system.
GRID_MAPPING = "crs"
#: Attributes of a coordinate that describe its own file, or name other variables there.
_OF_THE_FILE = ("bounds", "_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates")
#: Two systems count as the same if they place a grid within this many cells of each other.
_MAX_SHIFT_IN_CELLS = 0.01
_METRES = dict.fromkeys(["m", "metre", "meter"], 1.0) | dict.fromkeys(["km", "kilometre", "kilometer"], 1e3)


def checked_crs(crs: object, name: str) -> Any:
    """A `pyproj.CRS`, from whatever that takes; or `None`."""
    if crs is None:
        return None
    pyproj = optional("pyproj", "gis")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{name} must be a known system, such as EPSG:28992, or its WKT; got {crs!r}"
        ) from None


def crs_of_source(crs: object, name: str) -> Any:
    """As `checked_crs`, but a CF grid mapping that cannot be read is left out, with a warning."""
    if not isinstance(crs, dict):
        return checked_crs(crs, name)
    try:
        return optional("pyproj", "gis").CRS.from_cf(crs)
    except (ImportError, KeyError, RuntimeError, ValueError) as error:
        warnings.warn(
            f"the grid mapping of {name} is left out ({error}): give the CRS yourself", stacklevel=3
        )
        return None


def agreed_crs(systems: Mapping[str, Any], domain: Domain) -> Any:
    """The first system that is not `None`. Raises unless the others and the coordinates agree with it.

    The keys name the flags or arguments that the systems came from.
    """
    given = [(name, crs) for name, crs in systems.items() if crs is not None]
    if not given:
        return None
    (name, crs), *others = given
    if isinstance(domain, Grid):
        points, cell = np.array([x[[0, -1]] for x in domain.axes]), max(domain.spacing[:2])
    else:
        points, cell = domain.points().reshape(domain.size, -1).T, 0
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


def with_system(labelled: Labelled, crs: Any) -> Labelled:
    if crs is None:
        return labelled
    mapping = (), np.int32(0), crs.to_cf() | {"spatial_ref": crs.to_wkt()}
    return labelled.assign_coords({GRID_MAPPING: mapping}).assign_attrs(grid_mapping=GRID_MAPPING)


def with_conventions(labelled: Labelled, dims: list[str], crs: Any, sources: Sequence[Axis]) -> Labelled:
    """`dims` are the grid's, x first. `sources` are the axes that the grid was taken from, if any."""
    attributes: dict[str, dict[str, Any]] = {axis: {"axis": axis} for axis in "XYZ"}
    for axis in "XY":
        attributes[axis]["standard_name"] = f"projection_{axis.lower()}_coordinate"
    attributes["Z"]["positive"] = "up"
    for axis, source in zip("XYZ", sources):
        if source.name.upper() != axis:  # such as a longitude or a depth, of which those would be false
            attributes[axis] = {"axis": axis}
    if crs is not None:
        attributes |= {each["axis"]: each for each in crs.cs_to_cf() if "axis" in each}
    labelled = with_system(labelled, crs)
    about = [attributes[axis] for axis in "XYZ"] if len(dims) <= 3 else [{}] * len(dims)
    coordinates = {dim: (dim, labelled[dim].values, own) for dim, own in zip(dims, about)}
    for dim, own, source in zip(dims, about, sources):
        # The source's own numbers, since xarray aligns only those that are equal to the bit.
        values, is_falling = source.coordinates, labelled[dim].values[-1] < labelled[dim].values[0]
        kept = {key: value for key, value in source.attributes.items() if key not in _OF_THE_FILE}
        coordinates[dim] = dim, values[::-1] if is_falling else values, own | kept
    return labelled.assign_coords(coordinates)
