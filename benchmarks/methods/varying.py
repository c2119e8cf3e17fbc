"""Parameters that vary over a 1024² grid, beside stationary draws:  python -m benchmarks.methods.varying"""

import sys

import numpy as np

import gpufields as gf

from ..timing import Target, in_own_process, in_turns, judge, peak_bytes, timed

GRID, OPTIONS = gf.Grid((1024, 1024)), {"dtype": "float32", "tol": 1e-6}
#: The most stationary draws that a field may take.
TARGETS = {"length": 15, "angle": 60}


def measure(case: str) -> tuple[float, float, float, int, gf.Report]:
    x, y = np.meshgrid(*GRID.axes, indexing="ij")
    share = (1 + np.sin(x / 150) * np.cos(y / 100)) / 2
    if case == "length":
        model, stationary = gf.Varying(gf.Matern, nu=1.5, length=4 * 3**share), gf.Matern(nu=1.5, length=12)
    else:
        model = gf.Varying(gf.Exponential, length=(30, 10), angle=np.pi * share)
        stationary = gf.Exponential(length=(30, 10), angle=0.6)
    sampler, set_up = timed(lambda: gf.Sampler(model, GRID, **OPTIONS))
    plain = gf.Sampler(stationary, GRID, **OPTIONS)
    best = in_turns({"varying": lambda: sampler.sample(0), "stationary": lambda: plain.sample(0)}, rounds=10)
    return set_up, best["varying"], best["stationary"], peak_bytes(), sampler.report


def main() -> int:
    print("| Map | Plan | Set-up, s | A field, ms | A stationary one, ms | Held, MB | Peak, MB |")
    print("|---|---|--:|--:|--:|--:|--:|")
    targets = []
    for case, bound in TARGETS.items():
        set_up, field, stationary, peak, report = in_own_process(measure, case, limit_seconds=300)
        print(
            f"| {case} | {report.details[0]}, torus {report.torus} | {set_up:.1f} | {1e3 * field:.1f} | "
            f"{1e3 * stationary:.1f} | {report.memory / 1e6:.0f} | {peak / 1e6:.0f} |"
        )
        targets.append(
            Target(f"A map of {case}: a field, in stationary draws", field / stationary, "≤", bound)
        )
    return judge(targets)


if __name__ == "__main__":
    sys.exit(main())
