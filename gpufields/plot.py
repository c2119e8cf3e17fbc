"""A quick look at a field. It needs the `[plot]` extra."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ._arguments.types import ArrayLike
from ._arrays import middle_plane, to_numpy
from ._geometry.grid import Grid, axis_names, batch_shape, checked_grid
from ._geometry.labels import aligned
from ._machine.extras import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["show"]


def show(
    field: ArrayLike,
    grid: Grid | None = None,
    *,
    ax: Axes | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw one field, with axis 0 across and axis 1 up.

    A one-dimensional field is a line. Axes beyond the second are cut through their middle.

    Parameters
    ----------
    field : array
        Of any back end.
    grid : Grid, optional
        It gives the coordinates. By default they count cells.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    colorbar : bool
        Whether to add one.
    **style
        For Matplotlib's `imshow` or `plot`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import gpufields as gf
    >>> grid = gf.Grid((30, 20), spacing=10)
    >>> ax = gf.plot.show(gf.sample(gf.Gaussian(length=50), grid, seed=0), grid, cmap="terrain")
    >>> ax.get_xlabel()
    'x'
    """
    values = to_numpy(aligned(field, None if grid is None else checked_grid(grid), "field"))
    grid = Grid(values.shape) if grid is None else grid
    if batch_shape(values, grid):
        raise ValueError(f"field must be one field of shape {grid.shape}, got {values.shape}: pass fields[0]")
    if ax is None:
        _, ax = optional("matplotlib.pyplot", "plot").subplots()
    names = axis_names(grid.ndim)
    ax.set_xlabel(names[0])
    if grid.ndim == 1:
        ax.plot(grid.axes[0], values, **style)
        return ax
    (x, y, *_), (dx, dy, *_) = grid.axes, grid.spacing
    extent = x[0] - dx / 2, x[-1] + dx / 2, y[0] - dy / 2, y[-1] + dy / 2
    image = ax.imshow(middle_plane(values).T, origin="lower", extent=extent, **style)
    ax.set_ylabel(names[1])
    if colorbar:
        ax.figure.colorbar(image, ax=ax)
    return ax
