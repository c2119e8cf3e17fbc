"""Conditioning on data between grid points: set-up, draws, the variance map and memory.

python -m benchmarks.conditioning.scattered [--cases wells]
"""

import argparse
import multiprocessing
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import gpufields as gf

from ..timing import Target, in_turns, judge, peak_bytes, timed


def scattered(grid: gf.Grid, count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0, np.subtract(grid.shape, 1), (count, grid.ndim)) * grid.spacing


def wells(grid: gf.Grid, count: int, samples: int = 330) -> np.ndarray:
    """Vertical, each logged at its own depths."""
    depths = np.linspace(0, grid.axes[2][-2], samples)
    return np.array(
        [
            (x, y, depth + z / grid.shape[2])
            for x, y, z in scattered(grid, count // samples)
            for depth in depths
        ]
    )


class Case(NamedTuple):
    model: gf.Model
    grid: gf.Grid
    count: int
    places: Callable[[gf.Grid, int], np.ndarray] = scattered
    dtype: str = "float32"
    with_variance: bool = True


RESERVOIR = gf.Grid((200, 200, 50), (25, 25, 1))
NUGGET = gf.Nugget(variance=0.1)
CASES = {
    "4096²": Case(gf.Exponential(length=205), gf.Grid((4096, 4096)), 1000),
    "4096² on grid": Case(
        gf.Exponential(length=205),
        gf.Grid((4096, 4096)),
        1000,
        lambda *a: scattered(*a).round(),
        with_variance=False,
    ),
    "1024²": Case(gf.Exponential(length=51), gf.Grid((1024, 1024)), 500),
    "1024² spherical": Case(gf.Spherical(length=150) + NUGGET, gf.Grid((1024, 1024)), 500),
    "wells": Case(
        gf.Exponential(length=(1000, 400, 5)), RESERVOIR, 6600, wells, "float64", with_variance=False
    ),
    "wells dipping": Case(
        gf.Exponential(length=(1000, 400, 5), rotation=gf.orientation(30, 3)),
        gf.Grid((100, 100, 30), (25, 25, 1)),
        990,
        wells,
        "float64",
        with_variance=False,
    ),
    "wells spherical": Case(
        gf.Spherical(length=(1000, 400, 5)) + NUGGET, RESERVOIR, 6600, wells, with_variance=False
    ),
}


class Result(NamedTuple):
    set_up: float
    new_values: float
    draw: float
    plain_draw: float
    variance: float
    #: The time that `k²` operations a point would take, from `predict` on some of the points.
    direct_variance: float
    held_bytes: int
    peak_bytes: int


def measure(name: str) -> Result:
    case = CASES[name]
    prior, points = gf.Sampler(case.model, case.grid, dtype=case.dtype), case.places(case.grid, case.count)
    values = prior.sample(1)[tuple(np.rint(points / case.grid.spacing).astype(int).T)]
    posterior, set_up = timed(lambda: prior.condition(points, values))
    set_up += timed(lambda: posterior.report)[1]  # the set-up for draws is deferred
    _, new_values = timed(lambda: prior.condition(points, -values).report)
    draws = in_turns({"plain": lambda: prior.sample(0), "conditional": lambda: posterior.sample(0)}, rounds=4)
    variance = direct = float("nan")
    if case.with_variance:
        _, variance = timed(lambda: posterior.variance)
        some = scattered(case.grid, 20_000)
        direct = timed(lambda: posterior.predict(some))[1] * case.grid.size / len(some)
    return Result(
        set_up,
        new_values,
        draws["conditional"],
        draws["plain"],
        variance,
        direct,
        posterior.report.memory,
        peak_bytes(),
    )


def targets(name: str, result: Result) -> list[Target]:
    ratio = result.draw / result.plain_draw
    return {
        "4096²": [
            Target("1,000 data on 4096²: a draw, in plain draws", ratio, "≤", 5),
            Target("1,000 data on 4096²: seconds of set-up", result.set_up, "≤", 30),
            Target("1,000 data on 4096²: bytes held, in fields", result.held_bytes / (4 * 4096**2), "≤", 2),
            Target("1,000 data on 4096²: seconds for the variance", result.variance, "≤", 60),
        ],
        "4096² on grid": [Target("1,000 grid points of 4096²: a draw, in plain draws", ratio, "≤", 4)],
        "1024²": [
            Target(
                "500 data on 1024²: the variance, speed over `predict`",
                result.direct_variance / result.variance,
                "≥",
                10,
            )
        ],
        "wells spherical": [
            Target("Spherical wells: minutes of set-up", result.set_up / 60, "≤", 10),
            Target("Spherical wells: peak GB", result.peak_bytes / 1e9, "≤", 8),
        ],
    }.get(name, [Target(f"{name}: peak GB", result.peak_bytes / 1e9, "≤", 4)])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    print("| Case | Set-up, s | New values, s | Draw, s | In plain draws | Variance, s | Peak, GB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    found = []
    for name in parser.parse_args().cases:
        with multiprocessing.get_context("spawn").Pool(1) as own_process:  # so that the peak is this case's
            result = own_process.apply(measure, (name,))
        figures = (*result[:3], result.draw / result.plain_draw, result.variance, result.peak_bytes / 1e9)
        print(f"| {name} | {' | '.join(f'{x:.3g}'.replace('nan', '') for x in figures)} |", flush=True)
        found += targets(name, result)
    return judge(found)


if __name__ == "__main__":
    sys.exit(main())
