"""Set-up off the grid by the automatic algorithm, beside patches where those are slow; and a hundred fields.

python -m benchmarks.conditioning.ways
"""

import sys
from typing import NamedTuple

import numpy as np

import gpufields as gf
from gpufields._support import forcing

from ..timing import Target, in_own_process, judge, timed
from .scattered import scattered


class Case(NamedTuple):
    model: gf.Model
    grid: gf.Grid
    #: The number of scattered data, or of vertical wells if each has several.
    count: int
    min_speed_up: float
    samples_per_well: int = 1


CASES = {
    "Spherical, 900 data on 100 × 90": Case(
        gf.Spherical(length=(70, 55), angle=0.6), gf.Grid((100, 90)), 900, 20
    ),
    "Rotated exponential, 250 data in 24 × 20 × 12": Case(
        gf.Exponential(length=(300, 200, 100), rotation=gf.orientation(60, 6)),
        gf.Grid((24, 20, 12), 25),
        250,
        6,
    ),
    "Spherical, 60 wells of 21 data in 50 × 50 × 22": Case(
        gf.Spherical(length=(3000, 3000, 5)), gf.Grid((50, 50, 22), (200, 200, 1)), 60, 3, samples_per_well=21
    ),
}


def measure(name: str, algorithm: str | None, fields: int) -> tuple[float, float]:
    """The seconds for set-up, and for that many fields."""
    case = CASES[name]
    prior, points = (
        gf.Sampler(case.model + gf.Nugget(variance=0.1), case.grid),
        scattered(case.grid, case.count),
    )
    if case.samples_per_well > 1:
        depths = np.linspace(0.3, case.grid.axes[2][-1] - 0.3, case.samples_per_well)
        points = np.array([(x, y, depth) for x, y, _ in points for depth in depths])
    for shape in (5, 4), (120, 100):  # two tiny problems load the kernels
        gf.Sampler(gf.Spherical(length=3), gf.Grid(shape)).condition([(1.5, 2.5)], [1]).sample(0)

    def set_up() -> gf.ConditionalSampler:
        posterior = prior.condition(points, np.sin(np.arange(len(points))))
        assert posterior.report.exact  # which also ends any deferral
        return posterior

    with forcing.forced(off_grid=algorithm):
        posterior, seconds = timed(set_up)
    return seconds, timed(lambda: posterior.sample(0, fields))[1]


def main() -> int:
    print("| Case | Set-up by patches, s | Automatic, s | Speed-up | 100 fields, s |\n|---|--:|--:|--:|--:|")
    targets = []
    for name, case in CASES.items():
        patches, _ = in_own_process(measure, name, "patches", 0, limit_seconds=1200)
        automatic, draws = in_own_process(measure, name, None, 100, limit_seconds=1200)
        print(
            f"| {name} | {patches:.3g} | {automatic:.3g} | {patches / automatic:.3g} | {draws:.2g} |",
            flush=True,
        )
        targets.append(Target(f"{name}: speed-up of set-up", patches / automatic, "≥", case.min_speed_up))
        targets.append(Target(f"{name}: 100 fields, over the set-up", draws / automatic, "≤", 1))
    return judge(targets)


if __name__ == "__main__":
    sys.exit(main())
