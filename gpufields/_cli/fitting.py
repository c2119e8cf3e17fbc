"""`gpufields fit`: fits a covariance model to --data, and optionally plots its variogram.

Only the fitted model goes to standard output, so that a script can pass it to `--model`.
"""

import contextlib
import sys
from argparse import Namespace
from pathlib import Path

from .. import Model, plot, stats
from .._data.inference.fitting.terms import axes_of
from .._io.writing.files import Destination, atomic_replacement
from .._io.writing.xarray import SOURCE
from .._models.base import all_parts, has_several_lengths, summands, variables_of
from .._models.catalogue import BUILT_IN
from .._support.machine.extras import optional
from .data import Data
from .job import Job
from .models import fit_as_text


def run(args: Namespace) -> int:
    """Fit and print the model, write the plot if --output is given, and return the exit status."""
    if args.output:
        if Path(args.output).suffix.lower() != ".png":
            raise ValueError(
                "--output is a picture, and must end in .png. To keep the model, add > model.txt"
            )
        optional("matplotlib", "plot")
        destination = Destination(args.output, args.overwrite, "--output", {"--data": args.data})
    with contextlib.redirect_stdout(sys.stderr):
        job = Job(args)
    assert job.data
    if args.output and variables_of(job.model):
        raise ValueError("--output draws the variogram of one variable: leave it out to fit several")
    print(fit_as_text(fit := job.data.fitted(job.model)), flush=True)
    if args.output:
        with atomic_replacement([destination]) as (draft,):
            _plot_variogram(args, job.data, fit.model, draft)
    return 0


def _plot_variogram(args: Namespace, data: Data, model: Model, path: Path) -> None:
    """Save a PNG of the empirical and fitted variograms.

    An anisotropic model gets one curve per principal axis of its first anisotropic term.
    """
    figure = optional("matplotlib.figure", "plot").Figure(figsize=(7, 4.5), layout="constrained")
    terms = [part for part in all_parts(model) if type(part) in BUILT_IN]
    ax, anisotropic = figure.subplots(), filter(has_several_lengths, terms)
    directions = next((list(axes_of(term).T) for term in anisotropic), [])
    # The empirical semivariances include measurement error, unlike the model, so subtract that error.
    error_variance = data.error_variance
    for direction in directions or [None]:
        lags, semivariances, pairs = stats.empirical_variogram(*data.observations(), direction=direction)
        label = "" if direction is None else f"along ({', '.join(f'{x:z.2f}' for x in direction)})"
        if pairs.any():
            plot.variogram(
                (lags, semivariances - error_variance, pairs), model, direction=direction, ax=ax, label=label
            )
    if directions and ax.collections:
        ax.legend(loc="upper left")
    name = args.columns[-1] if args.columns else Path(args.data).name
    name = f"log {name}" if args.log else f"normal scores of {name}" if args.normal_scores else name
    kinds = " + ".join(type(term).__name__ for term in summands(model))
    ax.set_title(
        f"{name}: {kinds}" + (", less measurement error" if error_variance else ""), parse_math=False
    )
    figure.savefig(path, dpi=120, metadata={"Source": SOURCE})
