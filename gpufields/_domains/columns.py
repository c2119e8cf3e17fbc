"""Tables whose column names say what they hold, such as a pandas `DataFrame`: coordinates, or variables."""

from collections.abc import Hashable, Sequence
from typing import Any

from .._support.arrays import library
from .labels import axis_named, variable_order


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
