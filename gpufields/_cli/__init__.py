"""The `gpufields` command."""

import secrets
import sys
from argparse import Namespace
from collections.abc import Sequence

from .._arguments import checks
from . import arguments, doctor, output, signals
from .destination import Destination

_FAILED, _INTERRUPTED = 1, 130  # a shell reports 130 for Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = arguments.parser().parse_args(argv)
    command = {"sample": _sample, "plan": _plan, "doctor": doctor.run}[args.command]
    try:
        with signals.interruptible():
            return command(args)
    except KeyboardInterrupt:
        print("gpufields: interrupted; no file was changed", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        print(f"gpufields: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return _FAILED


def _plan(args: Namespace) -> int:
    print(arguments.sampler(args).report)
    return 0


def _sample(args: Namespace) -> int:
    count = None if args.count is None else checks.integer(args.count, "--count")
    start = checks.integer(args.start, "--start")
    seed = secrets.randbits(63) if args.seed is None else checks.integer(args.seed, "--seed")
    destination = Destination.checked(args.output, args.overwrite)
    sampler = arguments.sampler(args)
    if args.seed is None:
        print(f"seed: {seed}", flush=True)
    if not sampler.report.exact:
        error = sampler.report.covariance_error
        print(
            f"gpufields: these fields are approximate: covariances are off by up to {error:.3g}",
            file=sys.stderr,
        )
    output.write(destination, output.Run(sampler, seed, count, start))
    return 0
