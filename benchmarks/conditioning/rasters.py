"""Images with clouds: set-up, the mean, draws and memory, and how they grow with the data.

python -m benchmarks.conditioning.rasters [--cases small]
"""

import argparse
import multiprocessing
import sys
from typing import NamedTuple

import numpy as np

import gpufields as gf

from ..timing import Target, judge, peak_bytes, timed


class Case(NamedTuple):
    model: gf.Model
    shape: tuple[int, ...]
    count: int
    error_variance: float = 0.0
    block: int = 1


ROUGH = gf.Exponential(length=144) + gf.Nugget(variance=0.003)
CASES = {
    "small": Case(ROUGH, (500, 300), 105_569),
    "large": Case(ROUGH, (2048, 2048), 3_000_000),
    "small, smooth and noisy": Case(gf.Gaussian(length=20), (500, 300), 105_569, 0.01),
    "large, smooth and noisy": Case(gf.Gaussian(length=20), (2048, 2048), 3_000_000, 0.01),
    "blocks": Case(gf.Matern(nu=1.5, length=100), (2048, 2048), 256**2, block=8),
}


class Result(NamedTuple):
    #: Seconds from the call until the mean is there, and for a field.
    mean: float
    draw: float
    #: The largest over the data, in standard deviations; for noisy data, their root mean square.
    residual: float
    peak_bytes: int


def clouded(image: np.ndarray, count: int) -> np.ndarray:
    """All but `count` cells are under clouds, which have ragged edges and holes."""
    cover = gf.sample(gf.Exponential(length=25) + gf.Nugget(variance=0.02), gf.Grid(image.shape), seed=2)
    return np.where(cover <= np.partition(cover, count - 1, axis=None)[count - 1], image, np.nan)


def means(field: np.ndarray, block: int) -> np.ndarray:
    return field.reshape(len(field) // block, block, -1, block).mean(axis=(1, 3))


def measure(name: str) -> Result:
    case = CASES[name]
    prior = gf.Sampler(case.model, gf.Grid(case.shape))
    image = means(prior.sample(1), case.block)
    image = clouded(
        image + np.random.default_rng(0).normal(0, case.error_variance**0.5, image.shape), case.count
    )
    options = {"block": case.block, "error_variance": case.error_variance}
    posterior, set_up = timed(lambda: prior.condition_on_raster(image, **options))
    _, mean = timed(lambda: posterior.mean)
    fields = 1 if case.count > 10**6 else 4
    drawn, draws = timed(lambda: posterior.sample(0, fields))
    residuals = (means(drawn[0], case.block) - image)[~np.isnan(image)]
    residual = residuals.std() if case.error_variance else abs(residuals).max()
    return Result(set_up + mean, draws / fields, residual, peak_bytes())


def targets(results: dict[str, Result]) -> list[Target]:
    found = []
    for name, result in results.items():
        if name.startswith("small"):
            found.append(Target(f"{name}: seconds to the mean", result.mean, "≤", 10))
            found.append(Target(f"{name}: seconds a field", result.draw, "≤", 1))
        if name.startswith("large"):
            found.append(Target(f"{name}: peak GB", result.peak_bytes / 1e9, "≤", 4))
        if name.startswith("large") and (small := name.replace("large", "small")) in results:
            growth = np.divide(result, results[small]) * CASES[small].count / CASES[name].count
            for what, ratio in zip(("time to the mean", "time a field", "memory"), growth[[0, 1, 3]]):
                found.append(Target(f"{name}: {what}, a datum, over the small case's", ratio, "≤", 2))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    print("| Case | Data | To the mean, s | Field, s | Misfit | Peak, GB |\n|---|--:|--:|--:|--:|--:|")
    results = {}
    for name in parser.parse_args().cases:
        with multiprocessing.get_context("spawn").Pool(1) as own_process:  # so that the peak is this case's
            result = results[name] = own_process.apply(measure, (name,))
        figures = " | ".join(f"{x:.3g}" for x in (*result[:3], result.peak_bytes / 1e9))
        print(f"| {name} | {CASES[name].count:,} | {figures} |", flush=True)
    return judge(targets(results))


if __name__ == "__main__":
    sys.exit(main())
