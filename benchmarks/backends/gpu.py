"""Our draws on a GPU from CuPy, PyTorch and JAX, beside the textbook code and the inexact periodic shortcut.

python -m benchmarks.backends.gpu [--seconds 600] [--only jax]

All is in float32, unless stated. It exits with 1 if a measurement fails or a target is missed.
"""

import argparse
import math
import os
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from ..timing import Target, judge
from . import gpu_jobs
from .gpu_jobs import BATCHES, HEADLINE, IS_REHEARSAL, SETTINGS
from .measure import in_own_process

LIBRARIES = {"cupy": "CuPy", "torch": "PyTorch", "jax": "JAX"}
#: The jobs of `gpu_jobs.py` with their arguments, the most important first.
JOBS = [*((job, library) for job in ("batches", "uses") for library in LIBRARIES), ("extras",)]
CONTENDERS = *SETTINGS, "textbook", "shortcut, real", "shortcut, complex"
#: No job but the last may take more than this share of the time, so that a hang leaves time for the others.
MAX_SHARE = 0.3
#: The least speed over the fastest textbook code in any library.
SPEED_UPS = dict(zip(BATCHES, (5, 3, 4, 4)))
#: The longest time, in plain draws of the batch that is named.
MAX_DRAWS = {
    "Value and gradient, 64 of 1024²": ("64 of 1024²", 3.5),
    "Matérn family, 64 of 1024²": ("64 of 1024²", 2),
    "Given 1,000 data, 16 of 4096²": (HEADLINE, 5),
}
MAX_SECONDS = {"A new sampler and its first 4096² field": 1, "The mean of a raster with 3 million data": 2}
#: Seconds, or why there are none: by library or "extras", and then as the jobs name them.
Results = dict[str, dict[str, float | str]]


def run(job: tuple[str, ...], timeout: float) -> dict[str, float | str]:
    found = (
        in_own_process(*job, timeout=timeout, module=gpu_jobs.__name__)
        if timeout > 3
        else {"failure": "no time left"}
    )
    return {f"{job[0]}, unfinished" if name == "failure" else name: value for name, value in found.items()}


def measure(jobs: list[tuple[str, ...]], seconds: float) -> Results:
    deadline, results = time.monotonic() + seconds, {name: {} for name in (*LIBRARIES, "extras")}
    for job in jobs:
        left = deadline - time.monotonic()
        found = run(job, left if job == jobs[-1] else min(left, max(MAX_SHARE, 1 / len(jobs)) * seconds))
        print(
            f"{' '.join(job)}, {left - (deadline - time.monotonic()):.0f} s: {found}",
            file=sys.stderr,
            flush=True,
        )
        results[job[-1]] |= found
    return results


def number(results: Results, group: str, name: str) -> float:
    value = results[group].get(name)
    return value if isinstance(value, float) else math.nan


def print_times(results: Results) -> None:
    print(f"| µs per field | Library | {' | '.join(CONTENDERS)} |\n|---|---|{'--:|' * len(CONTENDERS)}")
    rows = (name.split("|")[0] for library in LIBRARIES for name in results[library] if "|" in name)
    for row in dict.fromkeys(rows):
        for library, label in LIBRARIES.items():
            times = [1e6 * number(results, library, f"{row}|{contender}") for contender in CONTENDERS]
            if any(cells := ["" if math.isnan(x) else f"{float(f'{x:.3g}'):g}" for x in times]):
                print(f"| {row} | {label} | {' | '.join(cells)} |")
    print("\n| On CuPy | |\n|---|--:|")
    for name, value in results["extras"].items():
        if isinstance(value, float):
            print(
                f"| {name} | {value / 1e12:.3g} TB/s |"
                if name == "copy rate"
                else f"| {name} | {1e3 * value:.4g} ms |"
            )


def targets(results: Results) -> Iterator[Target]:
    """For the default setting. A target whose measurements are missing is NaN."""

    def fastest(row: str, kind: str) -> float:
        times = (
            number(results, x, f"{row}|{peer}") for x in LIBRARIES for peer in CONTENDERS if kind in peer
        )
        return min((x for x in times if not math.isnan(x)), default=math.nan)

    for library, label in LIBRARIES.items():
        own = {name.removesuffix("|auto"): number(results, library, name) for name in results[library]}
        for row, least in SPEED_UPS.items():
            speed = fastest(row, "textbook") / own.get(row, math.nan)
            yield Target(f"{label}, {row}: speed over the textbook", speed, "≥", least)
        speed = fastest(HEADLINE, "shortcut") / own.get(HEADLINE, math.nan)
        yield Target(f"{label}, {HEADLINE}: speed over the shortcut", speed, "≥", 1)
        yield Target(
            f"{label}, one 512² field a call: µs", 1e6 * own.get("One 512² field a call", math.nan), "≤", 100
        )
        for row, (batch, most) in MAX_DRAWS.items():
            yield Target(
                f"{label}, {row}: draws", own.get(row, math.nan) / own.get(batch, math.nan), "≤", most
            )
    for name, most in MAX_SECONDS.items():
        yield Target(f"{name}: s", number(results, "extras", name), "≤", most)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--seconds", type=float, default=600, help="stop after so long, and report what there is"
    )
    parser.add_argument(
        "--only", default="", help="run the jobs whose name has this in it, as in 'batches jax'"
    )
    parser.add_argument("--warm-up", action="store_true", help="only fill the caches of compiled kernels")
    arguments = parser.parse_args()
    os.environ["JAX_PLATFORMS"] = "cpu" if IS_REHEARSAL else "cuda,cpu"
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # CuPy shares the device
    jobs = [job for job in JOBS if arguments.only in " ".join(job)]
    if arguments.warm_up:
        with ThreadPoolExecutor(len(LIBRARIES)) as pool:  # the extras need most of a GPU's memory
            list(pool.map(lambda job: run(job, arguments.seconds), [x for x in jobs if x != ("extras",)]))
        return 0
    results = measure(jobs, arguments.seconds)
    print_times(results)
    failures = [
        (group, *entry) for group in results for entry in results[group].items() if isinstance(entry[1], str)
    ]
    measured = [target for target in targets(results) if not math.isnan(target.reached)]
    if IS_REHEARSAL:
        print(f"\nREHEARSAL: these are CPU times of tiny cases. None of {len(measured)} targets is judged.")
    missed = not IS_REHEARSAL and judge(measured)
    for failure in failures[:12]:
        print("FAILED: {}, {}: {}".format(*failure))
    return int(bool(failures or missed))


if __name__ == "__main__":
    sys.exit(main())
