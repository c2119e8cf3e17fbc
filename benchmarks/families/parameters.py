"""A field with its own parameters, beside a field of one fixed model.

python -m benchmarks.families.parameters [--cases 128²]
"""

import argparse
import functools
import sys
import time
from typing import NamedTuple

import jax
import numpy as np

import gpufields as gf

from ..timing import Target, in_turns, judge

#: The grid's shape, and the fields of one call.
CASES = {
    "128²": ((128, 128), 256),
    "1024²": ((1024, 1024), 8),
    "4096²": ((4096, 4096), 2),
    "128³": ((128, 128, 128), 2),
}


class Result(NamedTuple):
    set_up: float
    normals_a_point: float
    field_ms: float
    fixed_ms: float


def measure(shape: tuple[int, ...], count: int, backend: str) -> Result:
    """The fixed model is in the middle of the bounds, on a logarithmic scale."""
    grid, bounds = gf.Grid(shape), {"nu": (0.25, 5.0), "length": (2.0, 2.0 * shape[0])}
    rng = np.random.default_rng(0)
    drawn = {name: np.exp(rng.uniform(*np.log(pair), count)) for name, pair in bounds.items()}
    middle = {name: float(np.sqrt(np.prod(pair))) for name, pair in bounds.items()}
    fixed = gf.Sampler(gf.Matern(**middle), grid, backend=backend, dtype="float32")
    start = time.perf_counter()
    family = gf.Family(gf.Matern, grid, bounds, backend=backend, dtype="float32")
    set_up = time.perf_counter() - start

    def own(family: gf.Family, drawn: dict[str, np.ndarray]) -> object:
        return family.sample(0, **drawn)

    draw = jax.jit(own) if backend == "jax" else own
    seconds = in_turns(
        {
            "own": lambda: jax.block_until_ready(draw(family, drawn)),
            "fixed": lambda: jax.block_until_ready(fixed.sample(0, count)),
        },
        rounds=7,
    )
    return Result(
        set_up, family.noise_size / grid.size, *(1e3 * seconds[k] / count for k in ("own", "fixed"))
    )


def targets(backend: str, result: Result) -> list[Target]:
    ratio, most = result.field_ms / result.fixed_ms, {"jax": 1.5, "numpy": 2}[backend]
    return [
        Target(f"128², {backend}: a field, in fields of a fixed model", ratio, "≤", most),
        Target(f"128², {backend}: normals a point", result.normals_a_point, "≤", 4),
        Target(f"128², {backend}: seconds of set-up", result.set_up, "≤", 1),
    ]


def long_line() -> Target:
    """The widths of this model's Gaussians move with its length, so its power has no fixed table."""
    function, grid = functools.partial(gf.PoweredExponential, alpha=1.6), gf.Grid(30_000)
    family = gf.Family(function, grid, {"length": (400, 30_000)})
    fixed, lengths = gf.Sampler(function(length=3500), grid), np.geomspace(400, 30_000, 32)
    seconds = in_turns(
        {"own": lambda: family.sample(0, length=lengths), "fixed": lambda: fixed.sample(0, 32)}
    )
    print(f"\nA line of 30,000: {1e3 * seconds['own'] / 32:.2g} ms a field")
    return Target("The line: a field, in fields of a fixed model", seconds["own"] / seconds["fixed"], "≤", 3)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    print("| Grid | Back end | Set-up, s | Normals a point | Field, ms | In fields of a fixed model |")
    print("|---|---|--:|--:|--:|--:|")
    found = []
    for name in parser.parse_args().cases:
        for backend in ("numpy", "jax"):
            result = measure(*CASES[name], backend)
            figures = (*result[:3], result.field_ms / result.fixed_ms)
            print(f"| {name} | {backend} | {' | '.join(f'{x:.3g}' for x in figures)} |", flush=True)
            found += targets(backend, result) if name == "128²" else []
    return judge([*found, long_line()])


if __name__ == "__main__":
    sys.exit(main())
