"""Clocks, peak memory, and targets."""

import math
import multiprocessing
import operator
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple


def seconds(function: Callable[[], object], budget: float = 3.0) -> float:
    """The best of as many runs as fit the budget: at most 15, and at least 2 unless one takes 10 s."""
    times: list[float] = []
    while not times or (len(times) < 2 and times[0] < 10) or (sum(times) < budget and len(times) < 15):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def timed(function: Callable[[], object]) -> tuple[Any, float]:
    """The result, and the seconds that it took."""
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def in_turns(functions: dict[str, Callable[[], object]], rounds: int = 6) -> dict[str, float]:
    """The best time of each. They take turns, so that all meet the same noise from the machine."""
    best = dict.fromkeys(functions, math.inf)
    for _ in range(rounds):
        for name, function in functions.items():
            best[name] = min(best[name], seconds(function, budget=0))
    return best


def wait(fields: object) -> object:
    """Return an array of any library once its device has computed it."""
    if hasattr(fields, "block_until_ready"):
        fields.block_until_ready()
    elif hasattr(fields, "is_cuda"):
        import torch

        if fields.is_cuda:
            torch.cuda.synchronize(fields.device)
    elif hasattr(fields, "__cuda_array_interface__"):
        fields.device.synchronize()
    return fields


def in_own_process(function: Callable[..., Any], *arguments: object, limit_seconds: float) -> Any:
    """Call a function in a new process, with its own peak of memory. Return `None` if it takes too long."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["gpufields", "llvmlite.binding"])
    with context.Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(limit_seconds)
        except multiprocessing.TimeoutError:
            return None


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # unlike ru_maxrss, this does not start from the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Target(NamedTuple):
    measure: str
    reached: float
    #: "≥" or "≤".
    sense: str
    bound: float


#: Goals that are not met yet, each with the worst value that is no regression. For a time or a ratio of
#: times, that is the measured one with a quarter's allowance for the machine's noise.
KNOWN_MISSES = {
    "solve: growth of time at ten times the size": 27 * 1.25,
    "4096²: speed over the fastest exact peer": 14,
    "4096²: adjoint": 1.3 * 1.25,
    "2048²: PyTorch value and gradient in the noise": 4.1 * 1.25,
    "4096²: PyTorch value and gradient in the noise": 4.7 * 1.25,
    "128², numpy: a field, in fields of a fixed model": 2.4 * 1.25,
    "128², jax: a field, in fields of a fixed model": 2.25 * 1.25,
    "The line: a field, in fields of a fixed model": 8.9 * 1.25,
    "large: time a field, a datum, over the small case's": 2.2 * 1.25,
    # Patches, the baseline of these two, are nearly as quick as the automatic choice.
    "Spherical, 900 data on 100 × 90: speed-up of set-up": 1.85 / 1.25,
    "Rotated exponential, 250 data in 24 × 20 × 12: speed-up of set-up": 1.62 / 1.25,
    "Exact, with set-up within 10 s": 199,
    "Exact, with at most 40 normals a point": 198,
    "All of these": 196,
    'The largest ratio of "auto" to the best named method': 1.3 * 1.25,
}


def judge(targets: Iterable[Target]) -> int:
    """Print each target beside its figure, and return the exit status, which is 1 after a regression."""
    print("\n| Measure | Reached | Target | |\n|---|--:|--:|---|")
    has_regressed = False
    for measure, reached, sense, bound in targets:
        meets = operator.ge if sense == "≥" else operator.le
        if meets(reached, bound):
            verdict = "met"
        elif meets(reached, KNOWN_MISSES.get(measure, bound)):
            verdict = "goal not met"
        else:
            verdict, has_regressed = "**regression**", True
        print(f"| {measure} | {reached:.3g} | {sense} {bound:.3g} | {verdict} |", flush=True)
    return int(has_regressed)
