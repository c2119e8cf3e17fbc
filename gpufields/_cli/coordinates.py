"""What the coordinates mean: their order, their reference system, and which way the third one points."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._domains.base import Domain
from .._domains.columns import axis_named, bare_name, is_longitude
from .._domains.labels import Axis
from .._io.reading.images import Image
from .._io.reading.rasters import Georeference
from .._io.writing.crs import agreed_crs, checked_crs, crs_of_source


def x_first(names: Sequence[str]) -> list[str]:
    """Sort the names that tell their axis into the order x, y, z. The others stay in place."""
    named = iter(sorted(filter(axis_named, names), key=axis_named))
    return [next(named) if axis_named(name) else name for name in names]


def data_columns(args: Namespace) -> list[str]:
    """The coordinates that --columns names, x first."""
    return x_first((args.columns or [])[: -1 if args.data else None])


def crs_of(args: Namespace, like: Georeference | None, image: Image | None, domain: Domain) -> Any:
    systems = {"--crs": checked_crs(getattr(args, "crs", None), "--crs")}
    for flag, frame in ("--like", like), ("--data", image.frame if image else None):
        systems[flag] = crs_of_source(frame.crs, flag) if frame else None
    return agreed_crs(systems, domain)


def axes_of_table(names: Sequence[str], points: np.ndarray) -> list[Axis]:
    return [Axis(name, column, {}) for name, column in zip(names, points.T)]


def check_sphere_or_plane(args: Namespace, crs: Any, sources: list[list[Axis]]) -> None:
    """Degrees need --sphere or --plane, since the choice sets the units of the model's lengths.

    `sources` has the axes of each input file, as that labels them.
    """
    if crs and args.sphere and not crs.is_geographic:
        raise ValueError(
            f"--sphere needs longitudes and latitudes, but {crs.name} is projected: leave it out"
        )
    has_longitudes = any(
        is_longitude(x.name) or x.attributes.get("units") == "degrees_east" for axes in sources for x in axes
    )
    if (has_longitudes or (crs and crs.is_geographic)) and not (args.sphere or args.plane):
        raise ValueError(
            "the coordinates are longitudes and latitudes, and are never projected. Give --sphere for true "
            "distances, with lengths in km; or --plane to take them as plane coordinates, in their own units"
        )


def z_points_down(sources: list[list[Axis]]) -> bool:
    """As the CF attribute `positive` says; or else if the third axis is a depth whose values are positive."""
    for z in (axes[2] for axes in sources if len(axes) == 3):
        if "positive" in z.attributes:
            return str(z.attributes["positive"]).lower() == "down"
        if bare_name(z.name) == "depth":
            return bool(z.coordinates.mean() > 0)
    return False
