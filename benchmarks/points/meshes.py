"""Fields at scattered points, beside GSTools' 1,000 random modes; and on the globe.

python -m benchmarks.points.meshes
"""

import multiprocessing
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import gpufields as gf

from ..timing import Target, in_own_process, in_turns, judge, peak_bytes, seconds, timed

LENGTH = 0.2
#: GSTools' time is in proportion to the points, so it is timed on so many.
_PEER_POINTS = 100_000


def scattered(count: int, ndim: int) -> gf.Points:
    return gf.Points(np.random.default_rng(0).random((count, ndim)))


def quadtree(side: int, levels: int) -> gf.Points:
    """Cells are halved so many times towards the middle of the unit square."""
    centres = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side - 0.5
    ring = centres[abs(centres).max(axis=1) > 0.25]
    return gf.Points(np.vstack([*(ring / 2**level for level in range(levels)), centres / 2**levels]))


def globe(step: float) -> gf.Globe:
    return gf.Globe(np.arange(0, 360, step), np.linspace(90, -90, round(180 / step) + 1), radius=1)


CASES: dict[str, Callable[[], gf.Points | gf.Globe]] = {
    "100,000 random points in 2-D": lambda: scattered(10**5, 2),
    "A million of them": lambda: scattered(10**6, 2),
    "20,000 random points in 3-D": lambda: scattered(20_000, 3),
    "200,000 of them": lambda: scattered(200_000, 3),
    "A quadtree of 190,000 cells, from 1 to 32 wide": lambda: quadtree(200, 5),
    "A 1° globe": lambda: globe(1),
    "A 0.25° globe": lambda: globe(0.25),
}


class Result(NamedTuple):
    points: int
    set_up: float
    field: float
    peak_bytes: int
    peer: float

    @property
    def a_point(self) -> float:
        return self.field / self.points


def measure(name: str) -> Result:
    where = CASES[name]()
    sampler, set_up = timed(lambda: gf.Sampler(gf.Exponential(length=LENGTH), where))
    sampler.sample(0)
    field, peak = seconds(lambda: sampler.sample(1)), peak_bytes()
    return Result(where.size, set_up, field, peak, by_gstools(where))


def by_gstools(where: gf.Points | gf.Globe) -> float:
    import gstools

    gstools.config.NUM_THREADS = multiprocessing.cpu_count()
    rows = where.points().reshape(where.size, -1)[:_PEER_POINTS]
    if where.radius:
        model, rows = gstools.Exponential(latlon=True, len_scale=LENGTH), rows[:, ::-1]
    else:
        model = gstools.Exponential(dim=rows.shape[1], len_scale=LENGTH)
    generator = gstools.SRF(model, seed=0)
    return seconds(lambda: generator(rows.T, store=False)) * where.size / len(rows)


def radial_mesh_peak() -> int:
    angles, radii = np.arange(128) * np.pi / 64, np.geomspace(0.01, 1000, 160)[:, None]
    mesh = gf.Points(np.c_[(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    gf.sample(gf.Exponential(length=100), mesh, seed=0)
    return peak_bytes()


def corners() -> list[Target]:
    """15,000 points within 3° × 2.5° beside the same points on a plane; and a mesh around a well."""
    degrees = (5, 45) + (3, 2.5) * scattered(15_000, 2).coordinates
    domains = gf.Points.on_sphere(*degrees.T), gf.Points(degrees * (76.9, 111.2))
    sphere, plane = (gf.Sampler(gf.Exponential(length=8.6), where) for where in domains)
    times = in_turns({"sphere": lambda: sphere.sample(0), "plane": lambda: plane.sample(0)}, rounds=20)
    peak = in_own_process(radial_mesh_peak, limit_seconds=120) or np.inf
    return [
        Target(
            "A region of the sphere: a field, in fields on a plane", times["sphere"] / times["plane"], "≤", 4
        ),
        Target("Peak of a radial mesh of 20,480 points, GB", peak / 1e9, "≤", 2),
    ]


def main() -> int:
    print("| Case | Set-up, s | Field, s | A point, ns | Speed over GSTools | Peak, GB |")
    print("|---|--:|--:|--:|--:|--:|")
    results = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, x in zip(CASES, pool.imap(measure, CASES)):
            results.append(x)
            figures = f"{x.set_up:.1f} | {x.field:.2g} | {1e9 * x.a_point:.0f} | {x.peer / x.field:.0f}"
            print(f"| {name} | {figures} | {x.peak_bytes / 1e9:.1f} |", flush=True)
    small, plane, small_space, space, _, coarse, fine = results
    return judge(
        [
            Target("A million in 2-D: speed over GSTools", plane.peer / plane.field, "≥", 30),
            Target("Its set-up, s", plane.set_up, "≤", 120),
            Target("Its peak, GB", plane.peak_bytes / 1e9, "≤", 4),
            Target("200,000 in 3-D: speed over GSTools", space.peer / space.field, "≥", 5),
            Target("Time a point for ten times the points, in 2-D", plane.a_point / small.a_point, "≤", 1.5),
            Target("The same in 3-D", space.a_point / small_space.a_point, "≤", 1.5),
            Target("Set-up of a 1° globe, s", coarse.set_up, "≤", 10),
            Target("Peak of a 0.25° globe, GB", fine.peak_bytes / 1e9, "≤", 4),
            *corners(),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
