"""A quick look at a field. Needs Matplotlib."""

from typing import Any

from ._arrays import Array, middle_plane, optional, to_numpy
from ._grid import Grid, batch_shape
from ._xarray import axis_names

__all__ = ["show"]


def show(
    field: Array, grid: Grid | None = None, *, ax: Any = None, colorbar: bool = True, **style: Any
) -> Any:
    """Draw one field with axis 0 across and axis 1 up, and return the Matplotlib axes.

    A one-dimensional field is a line. Further axes are cut through their middle. `style` goes to
    `imshow` or `plot`.
    """
    values = to_numpy(field)
    grid = Grid(values.shape) if grid is None else grid
    if batch_shape(values, grid):
        raise ValueError(f"field must be one field of shape {grid.shape}, got {values.shape}: pass fields[0]")
    ax = optional("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax
    names = axis_names(grid.ndim)
    ax.set_xlabel(names[0])
    if grid.ndim == 1:
        ax.plot(grid.axes[0], values, **style)
        return ax
    plane = middle_plane(values)
    extent = [edge for x, h in zip(grid.axes[:2], grid.spacing) for edge in (x[0] - h / 2, x[-1] + h / 2)]
    image = ax.imshow(plane.T, origin="lower", extent=extent, **style)
    ax.set_ylabel(names[1])
    if colorbar:
        ax.figure.colorbar(image, ax=ax)
    return ax
