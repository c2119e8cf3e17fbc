"""The `gpufields` command: its entry point, and the subcommands `sample` and `plan`.

`sample` writes random fields, and optionally "maps": the conditional mean, variance, quantiles or exceedance
probabilities at each location. `plan` prints the algorithm that `sample` would use. The subcommands `fit` and
`doctor` have modules of their own.
"""

import io
import math
import secrets
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from .._io.writing import files
from .._support.arguments import checks
from .._support.machine import signals
from . import arguments, doctor, fitting, maps
from .job import Job
from .remarks import note

_EXIT_FAILED = 1
#: The exit status that shells use for Ctrl-C: 128 + SIGINT.
_EXIT_INTERRUPTED = 130
#: For each array that `sample` can write ("field", "mean", ...), the attribute of `args` that holds its path.
_OUTPUTS = {"field": "output"} | {name.removesuffix("_map"): name for name in arguments.MAP_FLAGS}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # the console's encoding may lack characters of a file name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with signals.interruptible(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            warnings.simplefilter("default", UserWarning)  # such as the list of rows that were left out
            args = arguments.parse(argv)
            run = {"sample": _sample, "plan": _plan, "fit": fitting.run, "doctor": doctor.run}[args.command]
            return run(args)
    except KeyboardInterrupt:
        print("gpufields: interrupted; no file was changed", file=sys.stderr)
        return _EXIT_INTERRUPTED
    except Exception as error:
        print(f"gpufields: error: {arguments.with_flags(error) or type(error).__name__}", file=sys.stderr)
        return _EXIT_FAILED


def _plan(args: Namespace) -> int:
    """Print the sampler's report without drawing any field."""
    print(Job(args).sampler.report)
    return 0


def _sample(args: Namespace) -> int:
    """Draw the fields, compute the requested maps, and write all the files or none."""
    for name in "count", "start", "seed":
        checks.integer(getattr(args, name) or 0, f"--{name}")
    seed = secrets.randbits(63) if args.seed is None else args.seed
    destinations, levels = {}, {}
    in_use = {"--data": args.data, "--like": args.like, "--points": args.points}
    in_use |= {f"--vary {name} {path}": path for name, path in args.vary or ()}
    for name, key in _OUTPUTS.items():
        if words := getattr(args, key):
            flag = arguments.flag_of(key)
            levels[name], path = (
                ([], words) if isinstance(words, str) else (_parse_levels(words, flag), words[-1])
            )
            destinations[name], in_use[flag] = files.Destination(path, args.overwrite, flag, in_use), path
    job = Job(args)
    contents = {name: job.outline(name, levels[name]) for name in destinations}
    # Check the thresholds and the output formats first, since fitting and planning may take long.
    job.transform.to_gaussian(np.array(levels.get("probability", [])))
    for name, destination in destinations.items():
        destination.check_can_hold(contents[name])
    has_dims = any(destination.suffix in (".nc", ".zarr") for destination in destinations.values())
    if has_dims and job.georeference and not args.keep_names and job.georeference.dims != [*job.domain.dims]:
        source_names, output_names = ", ".join(job.georeference.dims), ", ".join(job.domain.dims)
        note(f"{source_names} become {output_names}: --keep-names keeps the names")
    report = job.sampler.report
    if args.seed is None and args.output:
        print(f"seed: {seed}", flush=True)
    if not report.exact:
        note(f"these fields are approximate: covariances are off by up to {report.covariance_error:.3g}")
    if report.snap_distance:
        note(f"--snap moved a datum by up to {report.snap_distance:.4g}")
    if args.output:
        contents["field"] = job.fields(contents["field"], seed)
        del levels["field"]
    for name, values, attributes in maps.posterior_maps(job.sampler, job.transform, levels) if levels else ():
        read = values.astype(job.sampler.dtype).__getitem__
        contents[name] = job.with_values(contents[name], read, None, attributes)
    outputs = {destinations[name]: content for name, content in contents.items()}
    for destination, colour_range in zip(outputs, files.write(outputs)):
        if colour_range:
            scale = "from bottom to top" if job.grid.ndim == 1 else "from navy to yellow"
            low, high = colour_range
            print(f"colour range of {destination.path.name}, {scale}: {low:.6g} to {high:.6g}")
    return 0


def _parse_levels(words: list[str], flag: str) -> list[float]:
    """The probabilities or thresholds of a map flag, whose `words` are numbers followed by a path."""
    try:
        levels = [float(word) for word in words[:-1]]
    except ValueError:
        levels = []
    if not (levels and all(map(math.isfinite, levels))):
        raise ValueError(f"{flag} takes one or more numbers and then a path, as in {flag} 0.1 0.9 map.tif")
    if flag == "--quantile-map" and not all(0 < level < 1 for level in levels):
        raise ValueError(f"{flag} takes probabilities between 0 and 1, such as 0.9 for the 90th percentile")
    return levels
