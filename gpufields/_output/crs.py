"""Coordinate reference systems, and the CF conventions that tell other programs where a grid lies."""

from typing import Any

import numpy as np

from .._machine.extras import optional

#: The scalar coordinate that carries the system.
GRID_MAPPING = "crs"


def checked_crs(crs: Any, name: str) -> Any:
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


def with_conventions(labelled: Any, dims: list[str], crs: Any) -> Any:
    """`dims` are the grid's, x first."""
    attributes: dict[str, dict[str, Any]] = {axis: {"axis": axis} for axis in "XYZ"}
    for axis in "XY":
        attributes[axis]["standard_name"] = f"projection_{axis.lower()}_coordinate"
    attributes["Z"]["positive"] = "up"
    if crs is not None:
        attributes |= {each["axis"]: each for each in crs.cs_to_cf() if "axis" in each}
        wkt = crs.to_wkt()
        labelled = labelled.assign_coords(
            {GRID_MAPPING: ((), np.int32(0), crs.to_cf() | {"spatial_ref": wkt})}
        )
        labelled = labelled.assign_attrs(grid_mapping=GRID_MAPPING)
    axes = dict(zip(dims, "XYZ")) if len(dims) <= 3 else {}
    return labelled.assign_coords(
        {dim: (dim, labelled[dim].values, attributes[axis]) for dim, axis in axes.items()}
    )
