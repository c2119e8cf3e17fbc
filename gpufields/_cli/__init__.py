"""The `gpufields` command."""

import io
import math
import secrets
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from .._io.writing import files
from .._io.writing.destination import Destination
from .._support.arguments import checks
from .._support.machine import signals
from . import arguments, doctor, fitting
from .job import Job
from .remarks import note
from .sources import is_raster

_FAILED, _INTERRUPTED = 1, 130  # a shell reports 130 for Ctrl-C
#: For the name of each array that can be written, that of its flag.
_OUTPUTS = {
    "field": "output",
    "mean": "mean_map",
    "variance": "variance_map",
    "quantile": "quantile_map",
    "probability": "probability_map",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # its code page may lack the letters of a file's name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with signals.interruptible(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            args = _parsed(argv)
            return {"sample": _sample, "plan": _plan, "fit": fitting.run, "doctor": doctor.run}[args.command](
                args
            )
    except KeyboardInterrupt:
        print("gpufields: interrupted; no file was changed", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        print(f"gpufields: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return _FAILED


def _parsed(argv: Sequence[str] | None) -> Namespace:
    parser = arguments.parser()
    args = parser.parse_args(argv)
    if args.command == "sample" and not any(getattr(args, name) for name in _OUTPUTS.values()):
        parser.error(
            "sample needs -o/--output, --mean-map, --variance-map, --quantile-map or --probability-map"
        )
    if args.command in ("sample", "plan") and not (
        args.shape or args.like or args.cell or args.points or is_raster(args)
    ):
        parser.error(
            "one of the arguments --shape --like --cell --points is required, unless --data is a raster"
        )
    return args


def _plan(args: Namespace) -> int:
    print(Job(args).drawer.report)
    return 0


def _sample(args: Namespace) -> int:
    count = None if args.count is None else checks.integer(args.count, "--count")
    start = checks.integer(args.start, "--start")
    seed = secrets.randbits(63) if args.seed is None else checks.integer(args.seed, "--seed")
    levels = {name: _levels(args, flag) for name, flag in _OUTPUTS.items()}
    destinations, job = _destinations(args), Job(args)
    for name, destination in destinations.items():
        files.check(destination, job.outline(count if name == "field" else len(levels[name]) or None))
    job.data.forward(np.array(levels["probability"]))  # refuses a threshold before any long work
    if any(each.format in (".nc", ".zarr") for each in destinations.values()):
        job.remark_on_names()
    report = job.drawer.report
    if args.seed is None and args.output:
        print(f"seed: {seed}", flush=True)
    if not report.exact:
        note(f"these fields are approximate: covariances are off by up to {report.covariance_error:.3g}")
    if report.snap_distance:
        note(f"--snap moved a datum by up to {report.snap_distance:.4g}")
    contents = [
        job.fields(seed, count, start) if name == "field" else job.map_of(name, levels[name])
        for name in destinations
    ]
    for destination, ends in zip(
        destinations.values(), files.write(list(zip(destinations.values(), contents)))
    ):
        if ends:
            scale = "from bottom to top" if job.grid.ndim == 1 else "from navy to yellow"
            print(f"colour range of {destination.path.name}, {scale}: {ends[0]:.6g} to {ends[1]:.6g}")
    return 0


def _levels(args: Namespace, name: str) -> list[float]:
    """The numbers before the path of that flag, if it takes any."""
    words, flag = getattr(args, name), arguments.flag_of(name)
    if not isinstance(words, list):
        return []
    try:
        levels = [float(word) for word in words[:-1]]
    except ValueError:
        levels = []
    if not (levels and all(map(math.isfinite, levels))):
        raise ValueError(f"{flag} takes one or more numbers and then a path, as in {flag} 0.1 0.9 map.tif")
    if name == "quantile_map" and not all(0 < level < 1 for level in levels):
        raise ValueError(f"{flag} takes probabilities between 0 and 1, such as 0.9 for the 90th percentile")
    return levels


def _destinations(args: Namespace) -> dict[str, Destination]:
    """The files to write, by the name of their array."""
    in_use = {"--data": args.data, "--like": args.like, "--points": args.points}
    destinations = {}
    for name, key in _OUTPUTS.items():
        if not (given := getattr(args, key)):
            continue
        flag, text = arguments.flag_of(key), given[-1] if isinstance(given, list) else given
        if name != "field" and not args.data:
            raise ValueError(f"{flag} needs --data")
        destinations[name] = Destination.checked(text, args.overwrite, flag, in_use)
        in_use[flag] = text
    return destinations
