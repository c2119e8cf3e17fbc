"""Shapes and calls that are far from the headline's, each beside a fast neighbour or an absolute figure.

Times are taken on one thread in float32. Each function in `CORNERS` measures one kind of corner.

python -m benchmarks.methods.corners [--only thin_grids]
"""

import argparse
import sys
from collections.abc import Callable, Iterator

import gpufields as gf

from ..timing import Target, in_turns, judge

#: A timed call draws enough fields for about this many values.
VALUES_PER_CALL = 2**22


def sampler_of(model: gf.Model, shape: tuple[int, ...]) -> gf.Sampler:
    return gf.Sampler(model, gf.Grid(shape), backend="numpy", dtype="float32", workers=1)


def nanoseconds_per_value(*samplers: gf.Sampler) -> list[float]:
    """The cost of each sampler's draws. They are timed in turns."""
    counts = [max(2, VALUES_PER_CALL // sampler.grid.size) for sampler in samplers]
    calls = {str(k): lambda k=k: samplers[k].sample(0, counts[k]) for k in range(len(samplers))}
    times = in_turns(calls).values()
    return [1e9 * time / (count * each.grid.size) for time, count, each in zip(times, counts, samplers)]


def thin_grids() -> Iterator[Target]:
    square = sampler_of(gf.Exponential(length=50), (1024, 1024))
    cases = [
        ((500, 500, 3), (25, 500), 5),
        ((3, 500, 500), (25,), 5),
        ((100_000, 8), (50, 20_000), 5),
        ((4, 4, 50_000), (50, 20_000), 8),
        ((50_000, 4, 4), (50,), 8),
    ]
    for shape, lengths, bound in cases:
        for length in lengths:
            thin, fast = nanoseconds_per_value(sampler_of(gf.Exponential(length=length), shape), square)
            name = f"{' × '.join(map(str, shape))}, length {length}"
            yield Target(f"{name}: time per value, over that of 1024²", thin / fast, "≤", bound)


def four_axes() -> Iterator[Target]:
    sampler = sampler_of(gf.Matern(nu=1.5, length=6), (24, 24, 24, 24))
    yield Target("24⁴, Matérn 1.5: ns per value", nanoseconds_per_value(sampler)[0], "≤", 100)
    memory = sampler.report.memory + sampler.report.work_memory
    yield Target("24⁴, Matérn 1.5: MB of factors and work space", memory / 1e6, "≤", 100)


CORNERS: list[Callable[[], Iterator[Target]]] = [
    thin_grids,
    four_axes,
]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=[corner.__name__ for corner in CORNERS])
    only = parser.parse_args().only
    return judge(target for corner in CORNERS if not only or corner.__name__ in only for target in corner())


if __name__ == "__main__":
    sys.exit(main())
