"""The `fit` command. Standard output has the model alone, so that a script can pass it on."""

import contextlib
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import plot, stats
from .._data.inference.fitting.terms import axes_of
from .._domains.grid import Grid
from .._io.reading.images import Image
from .._io.writing.destination import Destination
from .._io.writing.drafts import drafts_of
from .._io.writing.xarray import SOURCE
from .._models.base import Model, has_several_lengths, summands
from .._support.machine.extras import optional
from .arguments import MODEL_FLAGS, given, single
from .coordinates import check_sphere_or_plane, crs_of, z_points_down
from .data import GivenData
from .models import model_of, text_of
from .sources import image_of


def run(args: Namespace) -> int:
    destination = _picture(args) if args.output else None
    with contextlib.redirect_stdout(sys.stderr):
        image = image_of(args)
        grid = _grid(args, image)
        data = GivenData(args, grid, image)
        check_sphere_or_plane(args, crs_of(args, None, image, grid) if grid else None, [data.axes])
        ndim = grid.ndim if grid else len(args.columns) - 1
        model = model_of(args, given(args, MODEL_FLAGS), ndim, z_points_down([data.axes]))
        fit = data.fitted(model)
    print(text_of(fit), flush=True)
    if destination:
        with drafts_of([destination]) as (draft,):
            _draw(args, data, fit.model, draft)
    return 0


def _picture(args: Namespace) -> Destination:
    if Path(args.output).suffix.lower() != ".png":
        raise ValueError("--output is a picture, and must end in .png. To keep the model, add > model.txt")
    optional("matplotlib", "plot")
    return Destination.checked(args.output, args.overwrite, "--output", {"--data": args.data})


def _grid(args: Namespace, image: Image | None) -> Grid | None:
    if image and not image.frame:
        return Grid(image.values.shape[1:], single(args.spacing or [1.0]))
    if args.spacing:
        raise ValueError("--data gives the coordinates: leave --spacing out")
    if args.dims and not image:
        raise ValueError("--dims applies to a raster, not to a table: leave it out")
    return image.frame.grid if image and image.frame else None


def _draw(args: Namespace, data: GivenData, model: Model, path: Path) -> None:
    """An anisotropic model is shown along each principal axis of its first such term."""
    figure = optional("matplotlib.figure", "plot").Figure(figsize=(7, 4.5), layout="constrained")
    ax, directions = figure.subplots(), _principal_axes(model)
    # The data's semivariances hold their measurement error too.
    errors = args.error_variance or 0.0
    for direction in directions or [None]:
        lags, semivariances, pairs = stats.empirical_variogram(*data.observations(), direction=direction)
        label = "" if direction is None else f"along ({', '.join(f'{x:z.2f}' for x in direction)})"
        if pairs.any():
            plot.variogram(
                (lags, semivariances - errors, pairs), model, direction=direction, ax=ax, label=label
            )
    if directions and ax.collections:
        ax.legend(loc="upper left")
    name = args.columns[-1] if args.columns else Path(args.data).name
    name = f"log {name}" if args.log else f"normal scores of {name}" if args.normal_scores else name
    kinds = " + ".join(type(term).__name__ for term in summands(model))
    ax.set_title(f"{name}: {kinds}" + (", less measurement error" if errors else ""), parse_math=False)
    figure.savefig(path, dpi=120, metadata={"Source": SOURCE})


def _principal_axes(model: Model) -> list[Any]:
    turned = (term for term in summands(model) if has_several_lengths(term))
    return next((list(axes_of(term).T) for term in turned), [])
