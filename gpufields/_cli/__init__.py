"""The `gpufields` command."""

import io
import secrets
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from .._arguments import checks
from .._machine import signals
from .._output import files
from .._output.destination import Destination, overlap
from . import arguments, doctor
from .job import Job
from .remarks import note
from .sources import is_raster

_FAILED, _INTERRUPTED = 1, 130  # a shell reports 130 for Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # its code page may lack the letters of a file's name
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = arguments.parser()
    args = parser.parse_args(argv)
    if args.command == "sample" and not (args.output or args.mean_map or args.variance_map):
        parser.error("sample needs -o/--output, --mean-map or --variance-map")
    if args.command != "doctor" and not (args.shape or args.like or is_raster(args)):
        parser.error("one of the arguments --shape --like is required, unless --data is a raster")
    command = {"sample": _sample, "plan": _plan, "doctor": doctor.run}[args.command]
    try:
        with signals.interruptible(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            return command(args)
    except KeyboardInterrupt:
        print("gpufields: interrupted; no file was changed", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        print(f"gpufields: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return _FAILED


def _plan(args: Namespace) -> int:
    print(Job(args).drawer.report)
    return 0


def _sample(args: Namespace) -> int:
    count = None if args.count is None else checks.integer(args.count, "--count")
    start = checks.integer(args.start, "--start")
    seed = secrets.randbits(63) if args.seed is None else checks.integer(args.seed, "--seed")
    destinations, job = _destinations(args), Job(args)
    for name, destination in destinations.items():
        files.check(destination, job.outline(count if name == "field" else None))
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
        job.fields(seed, count, start) if name == "field" else job.map_of(name) for name in destinations
    ]
    for destination, ends in zip(
        destinations.values(), files.write(list(zip(destinations.values(), contents)))
    ):
        if ends:
            scale = "from bottom to top" if job.grid.ndim == 1 else "from navy to yellow"
            print(f"colour range of {destination.path.name}, {scale}: {ends[0]:.6g} to {ends[1]:.6g}")
    return 0


def _destinations(args: Namespace) -> dict[str, Destination]:
    """The files to write, by the name of their array."""
    paths = {
        "field": ("--output", args.output),
        "mean": ("--mean-map", args.mean_map),
        "variance": ("--variance-map", args.variance_map),
    }
    taken = {
        Path(text).expanduser().resolve(): flag
        for flag, text in (("--data", args.data), ("--like", args.like))
        if text
    }
    destinations = {}
    for name, (flag, text) in paths.items():
        if not text:
            continue
        if name != "field" and not args.data:
            raise ValueError(f"{flag} needs --data")
        path = Path(text).expanduser().resolve()
        for other, other_flag in taken.items():
            if overlap(path, other):
                raise ValueError(f"{flag} is the same file as {other_flag}: choose another name")
        destinations[name], taken[path] = Destination.checked(text, args.overwrite, flag), flag
    return destinations
