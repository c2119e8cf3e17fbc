"""Set-up off the grid where patches are slow, beside an earlier commit; and then a hundred fields.

python -m benchmarks.conditioning.ways
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from ..backends.against import ROOT, checked_out
from ..timing import Target, judge

COMMIT = "f0314d8"
#: Each has the model, the grid and the points, in the names of `WORKER`; and the least speed-up.
CASES = {
    "Spherical, 900 data on 100 × 90": (
        "gf.Spherical(length=(70, 55), angle=0.6), (grid := gf.Grid((100, 90))), scattered(grid, 900)",
        20,
    ),
    "Turned exponential, 250 data in 24 × 20 × 12": (
        "gf.Exponential(length=(300, 200, 100), rotation=gf.orientation(60, 6)), "
        "(grid := gf.Grid((24, 20, 12), 25)), scattered(grid, 250)",
        6,
    ),
    "Spherical, 60 wells of 21 data in 50 × 50 × 22": (
        "gf.Spherical(length=(3000, 3000, 5)), (grid := gf.Grid((50, 50, 22), (200, 200, 1))), "
        "[(x, y, z) for x, y, _ in scattered(grid, 60) for z in numpy.linspace(0.3, 20.7, 21)]",
        3,
    ),
}
#: It prints the seconds for set-up and for so many fields. Two tiny problems first load the kernels.
WORKER = """
import sys, time, numpy, gpufields as gf

def scattered(grid, count):
    cells = numpy.random.default_rng(0).uniform(0, numpy.subtract(grid.shape, 1), (count, grid.ndim))
    return cells * grid.spacing

model, grid, points = eval(sys.argv[1])
prior = gf.Sampler(model + gf.Nugget(variance=0.1), grid)
for shape in (5, 4), (120, 100):
    gf.Sampler(gf.Spherical(length=3), gf.Grid(shape)).condition([(1.5, 2.5)], [1]).sample(0)
start = time.perf_counter()
posterior = prior.condition(points, numpy.sin(numpy.arange(len(points))))
middle = time.perf_counter()
posterior.sample(0, int(sys.argv[2]))
print([middle - start, time.perf_counter() - middle])
"""


def run(tree: Path, case: str, fields: int) -> list[float]:
    command, environment = (
        [sys.executable, "-c", WORKER, case, str(fields)],
        os.environ | {"PYTHONPATH": str(tree)},
    )
    return json.loads(
        subprocess.run(command, cwd=tree, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def main() -> int:
    print(f"| Case | Set-up at {COMMIT}, s | Now, s | Speed-up | 100 fields, s |\n|---|--:|--:|--:|--:|")
    targets = []
    with checked_out(COMMIT) as old:
        for name, (case, least) in CASES.items():
            rounds = [(run(old, case, 0)[0], *run(ROOT, case, 100)) for _ in range(2)]
            then, now, draws = map(min, zip(*rounds))
            print(f"| {name} | {then:.3g} | {now:.3g} | {then / now:.3g} | {draws:.2g} |", flush=True)
            targets.append(Target(f"{name}: speed-up of set-up", then / now, "≥", least))
            targets.append(Target(f"{name}: 100 fields, over the set-up", draws / now, "≤", 1))
    return judge(targets)


if __name__ == "__main__":
    sys.exit(main())
