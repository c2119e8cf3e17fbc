"""Densities and tomography: a solve in covariance products, rays in seconds, and both at ten times the size.

python -m benchmarks.conditioning.inverse [--cases "solve" "rays"]
"""

import argparse
import sys
from typing import NamedTuple

import numpy as np
import scipy.sparse

import gpufields as gf

from ..timing import Target, in_own_process, in_turns, judge, peak_bytes, timed

#: The side of the grid, and the number of rays.
CASES = {
    "solve": (1024, 0),
    "solve, large": (3240, 0),
    "rays": (256, 2000),
    "rays, large": (256, 20_000),
}


class Result(NamedTuple):
    #: Seconds for the set-up, for a solve or a field, and for one product with the covariance matrix.
    set_up: float
    use: float
    product: float
    peak_bytes: int


def rays(side: int, count: int) -> scipy.sparse.csr_array:
    """The lengths within each cell of random straight rays, to half a cell."""
    random, parts = np.random.default_rng(0), []
    along = np.arange(-0.75 * side, 0.75 * side, 0.5)
    for _ in range(count // 1000):
        angle, offset = random.uniform(0, np.pi, (1000, 1)), random.uniform(-0.45, 0.45, (1000, 1)) * side
        x = np.floor(side / 2 + along * np.cos(angle) - offset * np.sin(angle)).astype(np.int32)
        y = np.floor(side / 2 + along * np.sin(angle) + offset * np.cos(angle)).astype(np.int32)
        is_inside = (x >= 0) & (x < side) & (y >= 0) & (y < side)
        ray, cell = np.nonzero(is_inside)[0].astype(np.int32), (x * side + y)[is_inside]
        parts.append(scipy.sparse.csr_array((np.full(len(ray), 0.5), (ray, cell)), (1000, side**2)))
    return scipy.sparse.vstack(parts)


def measure(side: int, count: int) -> Result:
    prior = gf.Sampler(gf.Matern(nu=1.5, length=30), gf.Grid((side, side)))
    field, random = prior.sample(1), np.random.default_rng(1)
    if count:  # the errors are about 1% of the rays' standard deviation
        matrix = rays(side, count)
        values = matrix @ field.ravel() + random.standard_normal(count)
        posterior, set_up = timed(lambda: prior.condition_on_linear(matrix, values, error_variance=1.0))
        functions = {"use": lambda: posterior.sample(0)}
    else:
        density, set_up = timed(lambda: prior.density(error_variance=0.01))
        noisy = field + 0.1 * random.standard_normal(field.shape)
        functions = {"use": lambda: density.solve(noisy)}
    best = in_turns(functions | {"product": lambda: prior.covary(field)}, rounds=1 if set_up > 20 else 3)
    return Result(set_up, best["use"], best["product"], peak_bytes())


def targets(results: dict[str, Result]) -> list[Target]:
    found = []
    if solve := results.get("solve"):
        found.append(Target("solve on 1024², in products", solve.use / solve.product, "≤", 150))
    if small := results.get("rays"):
        found.append(Target("2,000 rays: seconds to a field", small.set_up + small.use, "≤", 10))
    for name in ("solve", "rays"):
        if (small := results.get(name)) and (large := results.get(f"{name}, large")):
            with_set_up = name == "rays"  # as in the targets above
            time = (with_set_up * large.set_up + large.use) / (with_set_up * small.set_up + small.use)
            found.append(Target(f"{name}: growth of time at ten times the size", time, "≤", 20))
            memory = large.peak_bytes / small.peak_bytes
            found.append(Target(f"{name}: growth of memory at ten times the size", memory, "≤", 10))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    print("| Case | Set-up, s | Solve or field, s | Product, s | Peak, GB |\n|---|--:|--:|--:|--:|")
    results = {}
    for name in parser.parse_args().cases:
        if (result := in_own_process(measure, *CASES[name], limit_seconds=1200)) is None:
            print(f"{name} took over 20 minutes")
            return 1
        results[name] = result
        figures = " | ".join(f"{x:.3g}" for x in (*result[:3], result.peak_bytes / 1e9))
        print(f"| {name} | {figures} |", flush=True)
    return judge(targets(results))


if __name__ == "__main__":
    sys.exit(main())
