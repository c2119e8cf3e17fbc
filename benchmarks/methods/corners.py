"""Shapes and calls that are far from the headline's, each beside a fast neighbour or an absolute figure.

Times are taken on one thread in float32. Each function in `CORNERS` measures one kind of corner.

python -m benchmarks.methods.corners [--only thin_grids]
"""

import argparse
import itertools
import operator
import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import gpufields as gf

from ..timing import Target, in_turns, judge, seconds, timed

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


def automatic_plans() -> Iterator[Target]:
    for shape, bound in ((12_000_000,), 1), ((1000, 1100), 0.75):
        model, grid = gf.Exponential(length=shape[0] / 20), gf.Grid(shape)
        standard = gf.Sampler(model, grid, method="standard", dtype="float32", workers=1)
        auto, ratio = sampler_of(model, shape), 1.0
        if auto.report.torus != standard.report.torus:  # otherwise the plans are the same
            ratio = operator.truediv(*nanoseconds_per_value(auto, standard))
        yield Target(f"{' × '.join(map(str, shape))}: a field, over the standard method's", ratio, "≤", bound)


def new_samplers() -> Iterator[Target]:
    """Each step of a sweep or a chain makes a sampler whose parameter has not been seen before."""
    for name, length in ("length", 10), ("nu", 10), ("variance", 100):
        values, parameters = itertools.count(1), {"nu": 1.5, "length": length, "variance": 1}

        def step(name=name, values=values, parameters=parameters) -> None:
            changed = {name: parameters[name] * (1 + next(values) / 1000)}
            sampler_of(gf.Matern(**parameters | changed), (128, 128))

        yield Target(f"128², Matérn with a new {name}: set-up, ms", 1e3 * seconds(step), "≤", 5)


def hole_effects() -> Iterator[Target]:
    for length in 20, 3:
        sampler, set_up = timed(partial(sampler_of, gf.HoleEffect(length=length), (1024, 1024)))
        name = f"1024², hole effect of length {length}"
        yield Target(f"{name}: set-up, s", set_up, "≤", 1)
        yield Target(f"{name}: ns per value", nanoseconds_per_value(sampler)[0], "≤", 100)


def rank_one_spectrum() -> Iterator[Target]:
    """A density with its displacement. The time of the user's own function is left out."""
    k = 2 * np.pi * np.stack(np.meshgrid(*[np.fft.fftfreq(128)] * 3, indexing="ij"), axis=-1)
    vectors = np.concatenate([np.ones_like(k[..., :1]), 1j * k], axis=-1) / (
        1 + (k**2).sum(-1, keepdims=True)
    )
    matrices = vectors[..., :, None] * vectors.conj()[..., None, :]
    model, grid = gf.Spectral(lambda _: matrices), gf.Grid((128, 128, 128), periodic=True)
    time = seconds(lambda: gf.sample(model, grid, 0, dtype="float32", workers=1))
    yield Target("128³, a 4 × 4 spectrum of rank 1: set-up and a field, s", time, "≤", 1)


CORNERS: list[Callable[[], Iterator[Target]]] = [
    thin_grids,
    four_axes,
    automatic_plans,
    new_samplers,
    hole_effects,
    rank_one_spectrum,
]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=[corner.__name__ for corner in CORNERS])
    only = parser.parse_args().only
    return judge(target for corner in CORNERS if not only or corner.__name__ in only for target in corner())


if __name__ == "__main__":
    sys.exit(main())
