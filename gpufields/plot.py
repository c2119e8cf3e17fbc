"""Quick Matplotlib plots of a field or a variogram. This module needs the `[plot]` extra."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

from ._domains.base import Domain, checked_domain
from ._domains.grid import Grid, batch_shape
from ._domains.labels import aligned
from ._models.base import Model, ModelLike, checked_model, terms_of, variables_of
from ._support.arguments import checks
from ._support.arguments.types import ArrayLike
from ._support.arrays import middle_plane, to_numpy
from ._support.machine.extras import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["show", "variogram"]

#: The number of distances at which a model's variogram is evaluated.
_N_DISTANCES = 300
#: The number of random directions over which the range of an anisotropic variogram is shaded.
_N_DIRECTIONS = 500
#: The approximate combined area of the markers in a plot of scattered points, in square typographic points.
_TOTAL_MARKER_AREA = 1.5e5


def show(
    field: ArrayLike,
    grid: Domain | None = None,
    *,
    ax: Axes | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Plot one field, with axis 0 horizontal and axis 1 vertical.

    A one-dimensional field is plotted as a line. A grid of more than two axes is sliced through the middle of
    the further axes. Scattered points are plotted as dots, seen from above.

    Parameters
    ----------
    field : array
        One field, as an array of any back end.
    grid : Grid, Points or Globe, optional
        The field's domain. By default the coordinates are the cell indices.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    colorbar : bool
        Whether to add a colour bar.
    **style
        Keywords for Matplotlib's `imshow`, `plot`, `scatter` or, on a globe, `pcolormesh`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.

    Examples
    --------
    >>> import gpufields as gf
    >>> grid = gf.Grid((30, 20), spacing=10)
    >>> ax = gf.plot.show(gf.sample(gf.Gaussian(length=50), grid, seed=0), grid, cmap="terrain")
    >>> ax.get_xlabel()
    'x'
    """
    values = to_numpy(aligned(field, None if grid is None else checked_domain(grid), "field"))
    grid = Grid(values.shape) if grid is None else grid
    if batch_shape(values, grid):
        raise ValueError(f"field must be one field of shape {grid.shape}, got {values.shape}: pass fields[0]")
    if ax is None:
        _, ax = optional("matplotlib.pyplot", "plot").subplots()
    names = grid.coordinate_names
    ax.set_xlabel(names[0])
    if len(names) == 1:
        order = np.argsort(x := np.ravel(grid.points()))
        ax.plot(x[order], values.ravel()[order], **style)
        return ax
    image = _draw_plane(ax, values, grid, style)
    ax.set_ylabel(names[1])
    if colorbar:
        ax.figure.colorbar(image, ax=ax)
    return ax


def _draw_plane(ax: Axes, values: np.ndarray, grid: Domain, style: dict[str, Any]) -> Any:
    """Plot a field with two or more coordinates, and return the Matplotlib artist for the colour bar."""
    if isinstance(grid, Grid):
        (x, y, *_), (dx, dy, *_) = grid.axes, grid.spacing
        extent = x[0] - dx / 2, x[-1] + dx / 2, y[0] - dy / 2, y[-1] + dy / 2
        return ax.imshow(middle_plane(values).T, origin="lower", extent=extent, **style)
    ax.set_aspect("equal")
    if grid.dims == grid.coordinate_names:  # a globe, whose latitudes may be in any order
        latitudes, rows = np.unique(grid.axes[1], return_index=True)
        return ax.pcolormesh(grid.axes[0], latitudes, values[:, rows].T, **style)
    points = np.reshape(grid.points(), (grid.size, -1))
    order = np.argsort(points[:, -1], kind="stable")  # the highest are drawn last
    dots = {"s": np.clip(_TOTAL_MARKER_AREA / grid.size, 0.3, 40), "linewidths": 0}
    return ax.scatter(points[order, 0], points[order, 1], c=values.ravel()[order], **dots | style)


def variogram(
    empirical: tuple[ArrayLike, ArrayLike, ArrayLike],
    model: ModelLike | None = None,
    *,
    direction: ArrayLike | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot an empirical variogram, and optionally a model's variogram over it.

    The area of each dot grows with the number of pairs in its bin.

    Parameters
    ----------
    empirical : lags, semivariances and pairs
        The result of `stats.empirical_variogram`.
    model : Model, optional
        A univariate model to plot as a curve.
    direction : (d,) array, optional
        The direction in which to evaluate the model. By default the curve is the mean over all directions,
        and their range is shaded.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    **style
        Keywords for Matplotlib's `scatter`. The model takes the dots' colour.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.

    Examples
    --------
    >>> import gpufields as gf
    >>> model, grid = gf.Spherical(length=8), gf.Grid((60, 50))
    >>> empirical = gf.stats.empirical_variogram(grid, gf.sample(model, grid, seed=0))
    >>> gf.plot.variogram(empirical, model).get_ylabel()
    'semivariance'
    """
    if np.ndim(getattr(empirical, "pairs", 0)) > 1:
        raise ValueError(
            "empirical has several variables: give (lags, semivariances[:, i, j], pairs[:, i, j])"
        )
    columns = checks.host_array(empirical, "empirical")
    if columns.ndim != 2 or len(columns) != 3 or not (columns[2] > 0).any():
        raise ValueError("empirical must be the lags, semivariances and pairs of a variogram that has pairs")
    lags, semivariances, pairs = columns[:, columns[2] > 0]
    # The curve starts just after 0, so that it shows a nugget.
    distances = np.linspace(1e-6, 1.05, _N_DISTANCES) * lags.max()
    curves = None if model is None else _model_variograms(checked_model(model), distances, direction)
    if ax is None:
        _, ax = optional("matplotlib.pyplot", "plot").subplots()
    dots = ax.scatter(lags, semivariances, **{"s": 8 + 60 * pairs / pairs.max(), "zorder": 3} | style)
    if curves is not None:
        colour, low, high = tuple(np.ravel(dots.get_edgecolor())[:3]) or None, curves.min(1), curves.max(1)
        ax.plot(distances, curves.mean(axis=1), color=colour)
        if not np.allclose(low, high, rtol=1e-9, atol=0):
            ax.fill_between(distances, low, high, color=colour, alpha=0.15, linewidth=0)
    ax.update_datalim([(0, 0)])
    ax.autoscale()
    ax.set(
        xlabel="distance",
        ylabel="semivariance",
        xlim=(0, None),
        ylim=(0 if semivariances.min() >= 0 else None, None),
    )
    return ax


def _model_variograms(model: Model, distances: np.ndarray, direction: object) -> np.ndarray:
    """The model's variogram, shaped `(distances, directions)`: along `direction`, or else random ones."""
    if variables_of(model):
        raise ValueError("model must be of one variable")
    if direction is not None:
        vectors = checks.unit_vector(direction, "direction")[None]
    else:
        vectors = np.random.default_rng(0).normal(size=(_N_DIRECTIONS, _min_ndim(model)))
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return to_numpy(model.variogram(distances[:, None, None] * vectors))


def _min_ndim(model: Model) -> int:
    """The smallest number of dimensions in which the model is defined. It is unknown for `Custom`."""
    for ndim in 1, 2, 3:
        with contextlib.suppress(ValueError):
            if not any(term.is_custom for term in terms_of(model, ndim)):
                return ndim
    raise ValueError("the model's number of dimensions is unknown: give direction")
