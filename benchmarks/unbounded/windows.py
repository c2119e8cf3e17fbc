"""Unbounded fields: a window beside a sampler's draw, and fields larger than their workers' memory.

python -m benchmarks.unbounded.windows [--skip-cluster]
"""

import argparse
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gpufields as gf

from ..cases import CASES
from ..timing import Target, in_turns, judge

CORNER = (10**9, -5)
LAGS = (1, 10, 100)


def on_one_machine() -> list[Target]:
    case, targets = CASES["4096²"], []
    for dtype in "float32", "float64":
        sampler, world = (
            gf.Sampler(case.model, case.grid, dtype=dtype),
            gf.Unbounded(case.model, case.grid.spacing, dtype=dtype),
        )
        times = in_turns(
            {"sampler": partial(sampler.sample, 0), "window": partial(world.window, 0, CORNER, 4096)}, 10
        )
        targets.append(
            Target(f"4096² in {dtype}, over a Sampler's draw", times["window"] / times["sampler"], "≤", 2.5)
        )
    world = gf.Unbounded(case.model, case.grid.spacing, dtype="float32")
    # The system's time for fresh pages is no part of the draw, and varies with their number.
    buffers = {side: np.ones((side, side), "float32") for side in (4096, 8192, 16384, 32768)}
    times = in_turns(
        {str(side): partial(world.window, 0, CORNER, side, out=out) for side, out in buffers.items()}, 3
    )
    print(f"A 4096² float32 window takes {times['4096'] / 4096**2 * 1e9:.1f} ns a point")
    for side in 8192, 16384, 32768:
        ratio = times[str(side)] / times["4096"] * (4096 / side) ** 2
        targets.append(Target(f"Time a point at {side}², over that at 4096²", ratio, "≤", 1.25))
    return targets


def losing_a_worker(client: Any, job: Callable[[], Any], after: float) -> Any:
    """One worker is stopped so many seconds into the job, and its nanny starts another."""
    victim = next(iter(client.scheduler_info()["workers"]))
    stopper = threading.Timer(after, client.restart_workers, [[victim]])
    stopper.start()
    result = job()
    assert victim not in client.scheduler_info()["workers"], "the job ended before the worker did"
    stopper.join()
    return result


def timed(label: str, job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = job()
    print(f"{label}: {time.perf_counter() - start:.0f} s", flush=True)
    return result, time.perf_counter() - start


def to_zarr(client: Any) -> list[Target]:
    import dask.array

    world = gf.Unbounded(gf.Exponential(length=200), (1, 1), dtype="float32", workers=1)
    field = world.to_dask(0, (32768, 32768), (4096, 4096))
    with tempfile.TemporaryDirectory() as folder:
        _, seconds = timed("32,768² to Zarr", partial(field.to_zarr, f"{folder}/calm.zarr"))
        losing_a_worker(client, partial(field.to_zarr, f"{folder}/lossy.zarr"), seconds / 3)
        calm, lossy = (dask.array.from_zarr(f"{folder}/{name}.zarr") for name in ("calm", "lossy"))
        difference = float(abs(calm - lossy).max())
        seam = float(abs(lossy[4000:4200, 8100:8300] - world.window(0, (4000, 8100), 200)).max())
    return [
        Target("32,768² in Zarr: change when a worker is lost", difference, "≤", 0),
        Target("The same: difference from a window across four chunks", seam, "≤", 1e-5),
    ]


def squared_differences(block: np.ndarray) -> np.ndarray:
    """Along each axis, over the pairs within one chunk."""
    lags = np.kron(np.reshape(LAGS, (-1, 1)), np.eye(3, dtype=int))
    return gf.stats.variogram(block, gf.Grid(block.shape), lags).reshape(1, 1, 1, -1).astype(float)


def to_variogram(client: Any) -> list[Target]:
    model = gf.Exponential(length=30)
    field = gf.Unbounded(model, (1, 1, 1), dtype="float32", workers=1).to_dask(0, 1024, 256)
    by_chunk = field.map_blocks(squared_differences, new_axis=3, chunks=(1, 1, 1, 9), meta=np.empty((0,) * 4))
    calm, seconds = timed("1024³ to its variogram", by_chunk.compute)
    lossy = losing_a_worker(client, by_chunk.compute, seconds / 3)
    expected = np.repeat(model.variogram(np.reshape(LAGS, (-1, 1))), 3)
    return [
        Target("1024³ variogram: change when a worker is lost", abs(calm - lossy).max(), "≤", 0),
        Target(
            "The same: relative departure from the model",
            abs(lossy.mean(axis=(0, 1, 2)) / expected - 1).max(),
            "≤",
            0.05,
        ),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--skip-cluster", action="store_true", help="leave out Dask, which writes 8 GB")
    arguments = parser.parse_args()
    targets = on_one_machine()
    if not arguments.skip_cluster:
        from distributed import Client

        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with Client(n_workers=2, threads_per_worker=1, memory_limit="2GB", **local) as client:
            targets += to_zarr(client) + to_variogram(client)
    return judge(targets)


if __name__ == "__main__":
    sys.exit(main())
