"""A seeded sweep of the models that practitioners bring: is each exact, and at what cost?

python -m benchmarks.methods.practice [--only 3 17] [--jobs 2] [--compare]

With `--compare`, it checks the planner's costs instead. Each case is timed with `method="auto"` and with each
method that can be named, counting set-up and a hundred fields, in CPU time on one thread.
"""

import argparse
import math
import sys
import time
from multiprocessing.pool import ThreadPool
from typing import NamedTuple

import numpy as np

import gpufields as gf

from ..timing import Target, in_own_process, judge, peak_bytes

COUNT, SEED = 200, 0
SECONDS, BYTES, NORMALS = 10, 4e9, 40
GIVE_UP_SECONDS = 60
#: The number of fields that `--compare` counts, and the most that "auto" may take over the best named method.
FIELDS, MAX_RATIO = 100, 1.25
#: The time of a field is measured on enough fields for about this many normals.
NORMALS_PER_CALL = 2**21
KINDS = (
    lambda rng, **shape: gf.Exponential(**shape),
    lambda rng, **shape: gf.Gaussian(**shape),
    lambda rng, **shape: gf.PoweredExponential(alpha=round(rng.uniform(0.5, 2), 2), **shape),
    lambda rng, **shape: gf.Matern(nu=round(rng.uniform(0.3, 4), 2), **shape),
    lambda rng, **shape: gf.Cauchy(
        alpha=int(rng.integers(1, 3)), beta=round(rng.uniform(0.5, 4), 2), **shape
    ),
    lambda rng, **shape: gf.Spherical(**shape),
    lambda rng, **shape: gf.Cubic(**shape),
    lambda rng, **shape: gf.Wendland(smoothness=int(rng.integers(4)), **shape),
    lambda rng, **shape: gf.HoleEffect(**shape),
    lambda rng, **shape: gf.FractionalBrownian(hurst=round(rng.uniform(0.1, 0.9), 2), **shape),
)


def case(index: int) -> tuple[gf.Model, gf.Grid]:
    """Half are in 3-D. Ranges and ratios are uniform in their logarithms, and a range is a `length`."""
    rng = np.random.default_rng([SEED, index])

    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    if index % 2:
        grid = gf.Grid([*rng.integers(40, 201, 2), rng.integers(10, 61)], (25, 25, 1))
    else:
        grid = gf.Grid(rng.integers(50, 1001, 2), 25)
    sides = np.multiply(grid.shape, grid.spacing)

    def term() -> gf.Model:
        major = between(0.03, 5) * sides[:2].max()
        lengths = [major, major / between(1, 30), *(between(0.03, 5) * sides[2:])]
        angles = [rng.uniform(0, 180), rng.uniform(0, 10)][: grid.ndim - 1]
        return KINDS[rng.integers(len(KINDS))](
            rng, length=np.round(lengths, 1), rotation=gf.orientation(*angles)
        )

    model, second = term(), rng.uniform()
    if second < 0.5:
        model += gf.Nugget(variance=0.1) if second < 0.15 else 0.5 * term()
    return model, grid


class Outcome(NamedTuple):
    #: Or the name of the error.
    method: str
    seconds: float
    bytes: float = math.nan
    normals: float = math.nan

    @property
    def is_exact(self) -> bool:
        return not math.isnan(self.normals)

    @property
    def meets_all(self) -> bool:
        return self.seconds <= SECONDS and self.bytes <= BYTES and self.normals <= NORMALS


def plan(index: int) -> Outcome:
    model, grid = case(index)
    start = time.perf_counter()
    try:
        sampler = gf.Sampler(model, grid)
    except (gf.EmbeddingError, MemoryError) as error:
        return Outcome(type(error).__name__, time.perf_counter() - start, peak_bytes())
    seconds = time.perf_counter() - start
    return Outcome(sampler.report.method, seconds, peak_bytes(), sampler.noise_size / grid.size)


def plan_in_own_process(index: int) -> Outcome:
    return in_own_process(plan, index, limit_seconds=GIVE_UP_SECONDS) or Outcome("no answer", GIVE_UP_SECONDS)


def total_seconds(index: int, method: str, to_beat: float = math.inf) -> tuple[str, float]:
    """The method that was used, and the least of up to three times for its set-up and `FIELDS` fields."""
    model, grid = case(index)
    set_up = per_field = math.inf
    for _ in range(3):
        gf.cache_clear()
        start = time.process_time()
        try:
            sampler = gf.Sampler(model, grid, method=method, workers=1)
        except (gf.EmbeddingError, MemoryError):
            return method, math.inf
        planned, count = time.process_time(), max(1, NORMALS_PER_CALL // max(sampler.noise_size, grid.size))
        sampler.sample(0, count)
        set_up, per_field = (
            min(set_up, planned - start),
            min(per_field, (time.process_time() - planned) / count),
        )
        if set_up > to_beat:
            break
    return sampler.report.method, set_up + FIELDS * per_field


def compare(index: int) -> float:
    """Print the time of "auto" beside that of the best named method, and return their ratio."""
    (model, grid), named = case(index), {}
    chosen, seconds = in_own_process(total_seconds, index, "auto", limit_seconds=2 * GIVE_UP_SECONDS)
    is_fractional = any(isinstance(x, gf.FractionalBrownian) for x in getattr(model, "terms", [model]))
    limit = 2 + 3 * min(seconds, 3)  # a method with a slower set-up than this cannot be the best
    for name in ["split", "tilted", "layered"] + (["intrinsic"] if is_fractional else ["standard", "cutoff"]):
        answer = in_own_process(total_seconds, index, name, seconds, limit_seconds=limit)
        named[name] = answer[1] if answer else math.inf
    best = min(named, key=named.__getitem__)
    ratio = seconds / named[best]
    print(f"| {index} | {grid.shape} | {chosen} | {seconds:.3f} | {best} | {ratio:.2f} |", flush=True)
    return ratio


def describe(index: int, outcome: Outcome) -> str:
    model, grid = case(index)
    terms = [
        f"{type(term).__name__}{getattr(term, 'length', '')}" for term in getattr(model, "terms", [model])
    ]
    figures = f"{outcome.seconds:.1f} | {outcome.bytes / 1e9:.1f} | {outcome.normals:.3g}"
    return f"| {index} | {' + '.join(terms)} | {grid.shape} | {outcome.method} | {figures} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of some cases, which are all listed")
    parser.add_argument("--jobs", type=int, default=1, help="cases at a time; more than one slows each")
    parser.add_argument("--compare", action="store_true", help='time "auto" against each named method')
    arguments = parser.parse_args()
    indices, outcomes = arguments.only or range(COUNT), []
    if arguments.compare:
        print("| Case | Grid | Method | Seconds | Best named method | Ratio |\n|--:|---|---|--:|---|--:|")
        ratios = list(map(compare, indices))
        print(f"\nThe median ratio is {np.median(ratios):.2f}.")
        return judge(
            [Target('The largest ratio of "auto" to the best named method', max(ratios), "≤", MAX_RATIO)]
        )
    print("| Case | Model and lengths | Grid | Method | Set-up, s | Peak, GB | Normals a point |")
    print("|--:|---|---|---|--:|--:|--:|")
    with ThreadPool(arguments.jobs) as pool:
        for index, outcome in zip(indices, pool.imap(plan_in_own_process, indices)):
            outcomes.append(outcome)
            if arguments.only or not outcome.meets_all:
                print(describe(index, outcome), flush=True)
    exact = [outcome for outcome in outcomes if outcome.is_exact]
    seconds, normals = np.median([(outcome.seconds, outcome.normals) for outcome in exact], axis=0)
    print(f"\nMedians of the exact ones: {seconds:.2g} s, and {normals:.2g} normals a point")
    counts = {
        "Exact": len(exact),
        f"Exact, with set-up within {SECONDS} s": sum(outcome.seconds <= SECONDS for outcome in exact),
        f"Exact, within {BYTES / 1e9:g} GB": sum(outcome.bytes <= BYTES for outcome in exact),
        f"Exact, with at most {NORMALS} normals a point": sum(
            outcome.normals <= NORMALS for outcome in exact
        ),
        "All of these": sum(outcome.meets_all for outcome in exact),
    }
    return judge(Target(name, count, "≥", len(outcomes)) for name, count in counts.items())


if __name__ == "__main__":
    sys.exit(main())
