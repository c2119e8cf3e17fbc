"""Measurements in processes of their own, and those that `compare.py` starts."""

import functools
import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from subprocess import PIPE

import gpufields as gf

from ..cases import CASES, Case
from ..timing import in_turns, peak_bytes, seconds
from .contenders import CONTENDERS, Contender, bare_irfft2, ours

#: Starts each line of results, since libraries print too.
_RESULT = "result: "


def in_own_process(job: str, *arguments: object, timeout: float = 120, module: str = __spec__.name) -> dict:
    """Run a job of a module that calls `serve`. If it fails or hangs, keep what it found, and add why."""
    environment = os.environ | {"JAX_ENABLE_X64": str(int("float64" in arguments))}
    command = [sys.executable, "-m", module, job, json.dumps(arguments)]
    with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True, env=environment) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
            failure = process.returncode and (errors.strip() or f"exit {process.returncode}").splitlines()[-1]
        except subprocess.TimeoutExpired:
            process.kill()
            (output, errors), failure = process.communicate(), f"over {timeout:.0f} s"
    print(errors, end="", file=sys.stderr, flush=True)
    found = {}
    for line in output.splitlines():
        if line.startswith(_RESULT):
            found |= json.loads(line.removeprefix(_RESULT))
    return found | ({"failure": failure[:100]} if failure else {})


def serve(*jobs: Callable[..., dict | Iterator[dict]]) -> None:
    """Run the job that the command line names. It returns its results, or yields them as it finds them."""
    results = {job.__name__: job for job in jobs}[sys.argv[1]](*json.loads(sys.argv[2]))
    for result in [results] if isinstance(results, dict) else results:
        print(f"\n{_RESULT}{json.dumps(result)}", flush=True)


def _started(name: str, case_name: str, dtype: str) -> tuple[Contender, float, float]:
    set_up, _, module = CONTENDERS[name]
    importlib.import_module(module)
    start = time.perf_counter()
    drawer = set_up(CASES[case_name], dtype)
    ready = time.perf_counter() - start
    drawer.draw(1)
    return drawer, ready, time.perf_counter() - start


def first_field(name: str, dtype: str) -> dict:
    return {"first": _started(name, "4096²", dtype)[2]}


def contender(name: str, case_name: str, dtype: str) -> dict:
    case, (drawer, ready, first) = CASES[case_name], _started(name, case_name, dtype)
    count = min(case.count, drawer.most_fields)
    if drawer.repeats_set_up:
        base, extra = seconds(lambda: drawer.draw(2)), count
        field = (seconds(lambda: drawer.draw(2 + extra)) - base) / extra
        ready = base - 2 * field
    else:
        field = seconds(lambda: drawer.draw(count)) / count
    peak = peak_bytes()
    return {"set_up": ready, "first": first, "field": field, "peak": peak, "error": drawer.error()}


def against_transform() -> dict:
    """Our draws and the bare transform in turns, so that all meet the same machine."""
    case = CASES["4096²"]
    makers = {
        "bare": bare_irfft2,
        "auto": ours("numpy"),
        "standard": ours("numpy", method="standard", torus=8192),
    }
    drawers = {name: make(case, "float32") for name, make in makers.items()}
    return in_turns({name: functools.partial(drawer.draw, 1) for name, drawer in drawers.items()})


def streaming(side: int, count: int) -> dict:
    case = Case((side, side))
    sampler = gf.Sampler(case.model, case.grid, dtype="float32")
    times, start = [], time.perf_counter()
    for batch in sampler.batches(0, count, 2):
        times.append((time.perf_counter() - start) / batch.size)
        start = time.perf_counter()
    return {"point": min(times), "peak": peak_bytes()}


if __name__ == "__main__":
    serve(contender, first_field, against_transform, streaming)
