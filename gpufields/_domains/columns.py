"""Recognising coordinates and variables by the names of a table's columns or an xarray's dimensions.

The names let us reorder the user's input, or refuse it, where latitude and longitude or a multivariate
model's variables would otherwise be silently swapped.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from .._support.arrays import library

#: The usual names of a longitude.
_LONGITUDES = ("lon", "long", "longitude", "lng")
#: The usual names of a column or dimension that runs along each axis.
AXIS_ALIASES = {
    "X": ("x", *_LONGITUDES, "east", "easting", "rlon"),
    "Y": ("y", "lat", "latitude", "north", "northing", "rlat"),
    "Z": ("z", "depth", "height", "elevation", "altitude", "level", "lev"),
}
#: Words that accompany the name of an axis in a header: units, and the prefixes and suffixes of GIS programs.
_QUALIFIERS = {"point", "coord", "utm", "wgs", "decimal", "dd", "deg", "degrees", "m", "km", "ft"}
#: The name of the only dimension of a field on `Points`.
POINT = "point"
#: The names of the coordinates on a sphere, with their CF attributes.
DEGREES = {
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
}


def axis_names(ndim: int) -> list[str]:
    """The default names of a domain's coordinates: x, y, z, or x0, x1, ... beyond three dimensions."""
    return list("xyz"[:ndim]) if ndim <= 3 else [f"x{k}" for k in range(ndim)]


def bare_name(name: str) -> str:
    """Put a name in lower case and drop units and qualifiers: "Lat (deg)" gives "lat", "POINT_X" "x"."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", re.sub(r"[(\[].*", "", name))
    return "".join(word for word in map(str.lower, words) if word not in _QUALIFIERS)


def axis_named(name: str) -> str:
    """The axis ("X", "Y" or "Z") that a column or dimension of this name holds, or "" if it is unknown."""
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
    """Swap a table's columns on a sphere if latitude comes first. Input without column names is unchanged.

    Off the sphere a wrong order raises instead, since a grid's axes have no names and may be in any order.
    """
    names = list(getattr(points, "columns", ()))
    axes = [axis_named(str(name)) for name in names]
    if on_sphere and axes in (["Y", "X"], ["Y", ""], ["", "X"]):
        return points[names[::-1]]
    check_axis_order(names, argument)
    return points


def in_variable_order(values: Any, variables: Sequence[Hashable] | None, argument: str) -> Any:
    """Convert labelled values to an array whose last axis has the model's `variables`, in their order.

    The values are returned unchanged unless both they and the model name the variables with strings.
    """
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
