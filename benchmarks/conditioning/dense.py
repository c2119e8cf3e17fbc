"""The kriging mean and variance maps beside dense kriging in NumPy and SciPy; and very many scattered data.

python -m benchmarks.conditioning.dense [--cases NAME ...]
"""

import argparse
import sys
import time
from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np
import scipy.linalg

import gpufields as gf

from ..timing import Target, in_own_process, judge, peak_bytes, timed

#: Below this many seconds, the cost of checking arguments outweighs the kriging itself.
_SHORT_SECONDS = 0.02


class Case(NamedTuple):
    model: gf.Model
    grid: gf.Grid
    #: Where the data are, in cells, for each variable.
    cells: Callable[[gf.Grid, np.random.Generator], list[np.ndarray]]


def scattered(count: int) -> Callable:
    return lambda grid, rng: [rng.uniform(0, np.subtract(grid.shape, 1), (count, grid.ndim))]


def on_grid(count: int) -> Callable:
    return lambda grid, rng: [all_cells(grid)[rng.permutation(grid.size)[:count]]]


def all_cells(grid: gf.Grid) -> np.ndarray:
    return np.indices(grid.shape).reshape(grid.ndim, -1).T.astype(float)


def stations_in_time(grid: gf.Grid, rng: np.random.Generator) -> list[np.ndarray]:
    stations = rng.uniform(0, np.subtract(grid.shape[:2], 1), (12, 2))
    return [np.array([(x, y, t) for x, y in stations for t in range(grid.shape[2])])]


def along_tracks(count: int, grid: gf.Grid, rng: np.random.Generator) -> np.ndarray:
    """Straight tracks of about 280 cells, with four soundings in each cell."""
    starts, angles = rng.uniform(0, grid.shape, (count // 1000, 1, 2)), rng.uniform(0, 7, (count // 1000, 1))
    steps = np.stack([np.cos(angles), np.sin(angles)], axis=-1) * np.linspace(0, 280, 1000)[:, None]
    return (starts + steps).reshape(-1, 2) % np.subtract(grid.shape, 1)


NUGGET = gf.Nugget(variance=0.05)
ROTATED = gf.Exponential(length=(30, 6), angle=0.6) + NUGGET
SPACE_TIME = gf.Exponential(length=(600, 600, inf)) * gf.Exponential(length=(inf, inf, 1.6))
TWO = gf.Coregional([([[1, 0.6], [0.6, 1]], gf.Exponential(length=20)), (np.eye(2), NUGGET)])
CASES = {
    "line": Case(gf.Matern(nu=1.5, length=300) + NUGGET, gf.Grid(20_000), scattered(500)),
    "tiny": Case(gf.Exponential(length=5), gf.Grid((30, 20)), scattered(20)),
    "few data": Case(gf.Exponential(length=50), gf.Grid((400, 300)), scattered(30)),
    "few on grid": Case(gf.Gaussian(length=50) + NUGGET, gf.Grid((400, 300)), on_grid(30)),
    "spherical": Case(gf.Spherical(length=40) + NUGGET, gf.Grid((100, 90)), scattered(155)),
    "matern": Case(gf.Matern(nu=2.2, length=20) + NUGGET, gf.Grid((120, 100)), scattered(300)),
    "1,000 data": Case(ROTATED, gf.Grid((200, 150)), scattered(1000)),
    "large grid": Case(ROTATED, gf.Grid((400, 400)), scattered(600)),
    "more data than cells": Case(ROTATED, gf.Grid((40, 30)), scattered(3000)),
    "25% gaps": Case(ROTATED, gf.Grid((72, 70)), on_grid(3780)),
    "75% gaps": Case(gf.Matern(nu=1.5, length=10) + NUGGET, gf.Grid((72, 70)), on_grid(1260)),
    "two variables": Case(TWO, gf.Grid((81, 137)), lambda *a: [*scattered(236)(*a), *on_grid(3094)(*a)]),
    "3-D": Case(gf.Exponential(length=(20, 20, 4)), gf.Grid((40, 40, 20)), scattered(500)),
    "3-D on grid": Case(gf.Spherical(length=(30, 30, 8)) + NUGGET, gf.Grid((40, 40, 20)), on_grid(200)),
    "space-time": Case(SPACE_TIME, gf.Grid((30, 42, 20), (10, 10, 1)), stations_in_time),
    "space-time, 100 times": Case(SPACE_TIME, gf.Grid((30, 42, 100), (10, 10, 1)), stations_in_time),
}


def dense_maps(model: gf.Model, grid: gf.Grid, points: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """The flat mean and variance by a Cholesky factor, in slabs of targets so that memory stays small."""
    count = len(points)

    def between(rows: np.ndarray, variable: int) -> np.ndarray:
        blocks = [model.covariance(rows[:, None] - own) for own in points]
        return np.hstack([x[..., variable, j] for j, x in enumerate(blocks)]) if count > 1 else blocks[0]

    def in_slabs(rows: np.ndarray) -> list[np.ndarray]:
        return np.array_split(rows, -(-len(rows) * len(values) // 2**21))

    matrix = np.vstack([between(rows, i) for i, own in enumerate(points) for rows in in_slabs(own)])
    lower = scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
    whitened, maps = scipy.linalg.solve_triangular(lower, values, lower=True), []
    for i, variance in enumerate(np.atleast_2d(model.covariance(np.zeros(grid.ndim))).diagonal()):
        for rows in in_slabs(grid.points().reshape(-1, grid.ndim)):
            own = scipy.linalg.solve_triangular(lower, between(rows, i).T, lower=True, check_finite=False)
            maps.append([whitened @ own, variance - np.einsum("ij,ij->j", own, own)])
    return np.hstack(maps)


def beside_dense(name: str) -> tuple[float, float, float, float]:
    """The seconds of the prior's set-up, of our maps and of dense ones, and the largest difference."""
    (model, grid, cells_of), rng = CASES[name], np.random.default_rng(0)
    points = [cells * grid.spacing for cells in cells_of(grid, rng)]
    variable = np.repeat(range(len(points)), list(map(len, points)))
    values = table = rng.normal(size=len(variable))
    if len(points) > 1:
        table = np.where(variable[:, None] == range(len(points)), values[:, None], np.nan)

    def our_maps(prior: gf.Sampler) -> np.ndarray:
        posterior = prior.condition(np.vstack(points), table)
        return np.stack([posterior.mean.ravel(), posterior.variance.ravel()])

    rounds = []
    for _ in range(2):  # the first also loads the kernels
        gf.cache_clear()
        prior, set_up = timed(lambda: gf.Sampler(model, grid))
        ours, our_seconds = timed(lambda prior=prior: our_maps(prior))
        dense, dense_seconds = timed(lambda: dense_maps(model, grid, points, values))
        rounds.append((set_up, our_seconds, dense_seconds, abs(ours - dense).max()))
    return tuple(np.min(rounds, axis=0))


def many_data(layout: str, scale: int) -> tuple[float, float, float]:
    """The seconds for set-up, the mean and one field; the seconds for that field; and the peak in GB."""
    grid, rng = gf.Grid([round(n * scale**0.5) for n in (246, 279)]), np.random.default_rng(0)
    count = 80_000 * scale
    points = along_tracks(count, grid, rng) if layout == "tracks" else scattered(count)(grid, rng)[0]
    values = np.sin(points / 15).prod(axis=1) + rng.normal(0, 0.1, count)
    start = time.perf_counter()
    prior = gf.Sampler(gf.Exponential(length=30), grid)
    posterior = prior.condition(points, values, error_variance=0.01, unknown_mean=True)
    assert abs(posterior.mean - np.sin(grid.points() / 15).prod(axis=-1)).mean() < 0.2
    _, draw = timed(lambda: posterior.sample(0))
    return time.perf_counter() - start, draw, peak_bytes() / 1e9


def many_data_targets() -> list[Target]:
    print("\n| Data | Set-up, mean and a field, s | A field, s | Peak, GB |\n|---|--:|--:|--:|")
    targets = []
    for layout in "tracks", "uniform":
        small, large = (in_own_process(many_data, layout, n, limit_seconds=1200) for n in (1, 10))
        for count, figures in ("80,000", small), ("800,000", large):
            print(f"| {count}, {layout} | {' | '.join(f'{x:.3g}' for x in figures)} |", flush=True)
        targets += [
            Target(f"80,000 data, {layout}: seconds", small[0], "≤", 60),
            Target(f"80,000 data, {layout}: peak GB", small[2], "≤", 3),
            Target(f"Ten times the data and cells, {layout}: growth of time", large[0] / small[0], "≤", 15),
            Target(f"Ten times the data and cells, {layout}: growth of memory", large[2] / small[2], "≤", 10),
        ]
    return targets


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=[*CASES, "many"], default=[*CASES, "many"])
    print("| Case | The prior, s | Mean and variance, s | Dense, s | Ratio | Difference |")
    print("|---|--:|--:|--:|--:|--:|")
    names, targets = parser.parse_args().cases, []
    for name in (name for name in names if name in CASES):
        prior, ours, dense, difference = beside_dense(name)
        figures = " | ".join(f"{x:.2g}" for x in (prior, ours, dense, ours / dense, difference))
        print(f"| {name} | {figures} |", flush=True)
        measure = f"{name}: time over dense kriging's, or over {_SHORT_SECONDS} s if that is more"
        targets.append(Target(measure, ours / max(dense, _SHORT_SECONDS), "≤", 2))
        targets.append(Target(f"{name}: difference from dense kriging", difference, "≤", 1e-7))
    return judge(targets + (many_data_targets() if "many" in names else []))


if __name__ == "__main__":
    sys.exit(main())
