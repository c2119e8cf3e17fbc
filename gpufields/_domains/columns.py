"""What the names of columns and dimensions say that they hold: coordinates, or variables."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from .._support.arrays import library

_LONGITUDES = ("lon", "long", "longitude", "lng")
#: For each axis, what its dimension is usually called.
AXIS_ALIASES = {
    "X": ("x", *_LONGITUDES, "east", "easting", "rlon"),
    "Y": ("y", "lat", "latitude", "north", "northing", "rlat"),
    "Z": ("z", "depth", "height", "elevation", "altitude", "level", "lev"),
}
#: Words that accompany the name of an axis in a header: units, and the prefixes and suffixes of GIS programs.
_QUALIFIERS = {"point", "coord", "utm", "wgs", "decimal", "dd", "deg", "degrees", "m", "km", "ft"}
#: The dimension of a field at `Points`.
POINT = "point"
#: The attributes of the coordinates on a sphere.
DEGREES = {
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
}


def axis_names(ndim: int) -> list[str]:
    return list("xyz"[:ndim]) if ndim <= 3 else [f"x{k}" for k in range(ndim)]


def bare_name(name: str) -> str:
    """A name in lower case, less units and qualifiers: "lat" for "Lat (deg)", and "x" for "POINT_X"."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", re.sub(r"[(\[].*", "", name))
    return "".join(word for word in map(str.lower, words) if word not in _QUALIFIERS)


def axis_named(name: str) -> str:
    """The axis, "X", "Y" or "Z", that a column or dimension of this name usually holds; or else ""."""
    return next((axis for axis, names in AXIS_ALIASES.items() if bare_name(name) in names), "")


def is_longitude(name: str) -> bool:
    return bare_name(name) in _LONGITUDES


def variable_order(labels: Iterable[Hashable], variables: Sequence[Hashable], name: str) -> list[int]:
    """The position of each of the model's variables among the labels of the argument `name`."""
    given, wanted = list(map(str, labels)), list(map(str, variables))
    if sorted(given) != sorted(wanted):
        raise ValueError(
            f"{name} has the variables {given}, but the model has {wanted}: rename them, or pass .to_numpy() "
            "in the model's order"
        )
    return list(map(given.index, wanted))


def check_axis_order(names: Sequence[Hashable], argument: str) -> None:
    """Raise if the names say that coordinates are not in the order x, y, z."""
    axes = [axis for name in names if (axis := axis_named(str(name)))]
    if axes != sorted(axes):
        raise ValueError(
            f"{argument} has the coordinates {list(names)}, but x or longitude comes first, then y or "
            "latitude, then z: reorder them. If your axes really are in this order, pass .to_numpy()"
        )


def in_axis_order(points: Any, argument: str, on_sphere: bool = False) -> Any:
    """A table of coordinates with longitudes first; anything without column names as it is.

    In a plane the order is only checked, since a grid's axes have no names and may be in any order.
    """
    names = list(getattr(points, "columns", ()))
    axes = [axis_named(str(name)) for name in names]
    if on_sphere and axes in (["Y", "X"], ["Y", ""], ["", "X"]):
        return points[names[::-1]]
    check_axis_order(names, argument)
    return points


def in_variable_order(values: Any, variables: Sequence[Hashable] | None, argument: str) -> Any:
    """Values with labelled variables, which go last and in the model's order; others as they are."""
    if not variables:
        return values
    if library(values) == "xarray" and "variable" in values.dims:
        values = values.transpose(..., "variable")
        labels = values["variable"].values
    elif library(values) == "pandas" and values.ndim == 1 and len(values) == len(variables):
        labels = values.index
    else:
        labels = getattr(values, "columns", [None])
    if not all(isinstance(name, str) for name in (*labels, *variables)):
        return values
    return values.to_numpy()[..., variable_order(labels, variables, argument)]
