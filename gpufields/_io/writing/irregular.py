"""Fields at `Points` or on a `Globe`, in the formats that hold regular grids."""

from dataclasses import replace

import numpy as np

from ..._domains.geometry import EARTH_RADIUS
from ..._domains.globe import Globe
from ..._domains.grid import Grid
from .content import Content, Index
from .crs import checked_crs

#: Latitudes count as even within this share of a step.
_EVEN = 0.001


def on_a_grid(content: Content, format: str) -> Content:
    """A globe with even latitudes is a grid of degrees. On the Earth's radius, they are taken for WGS 84."""
    globe = content.grid
    radius = globe.sphere_radius or content.attributes.get("sphere_radius")
    if content.crs is None and format in (".tif", ".tiff") and radius == EARTH_RADIUS:
        content = replace(content, crs=checked_crs("EPSG:4326", "crs"))
    if isinstance(globe, Grid):
        return content
    if not isinstance(globe, Globe):
        raise ValueError(f"a {format} holds a grid, not scattered points: write .csv, .nc, .zarr or .npy")
    steps = [(x[-1] - x[0]) / (len(x) - 1) if len(x) > 1 else 1.0 for x in globe.axes]
    even = np.linspace(globe.latitudes[0], globe.latitudes[-1], len(globe.latitudes))
    if not abs(globe.latitudes - even).max() < _EVEN * abs(steps[1]):
        raise ValueError(f"a {format} needs evenly spaced latitudes: write .nc, .zarr or .csv")
    falls = [False] * len(content.leading) + [step < 0 for step in steps]

    def read(index: Index) -> np.ndarray:
        own = (
            slice(n - x.stop, n - x.start) if flips else x for x, n, flips in zip(index, content.shape, falls)
        )
        return np.flip(content.read(tuple(own)), tuple(np.flatnonzero(falls)))

    grid = Grid(globe.shape, np.abs(steps), [x.min() for x in globe.axes])
    return replace(content, grid=grid, read=read)
