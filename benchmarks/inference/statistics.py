"""Statistics, transforms and Cox processes, each beside the least work that it needs.

python -m benchmarks.inference.statistics
"""

import sys
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.special
import scipy.stats

import gpufields as gf

from ..timing import Target, in_turns, judge, wait

GRID = gf.Grid((1024, 1024))


def ratio(ours: Callable[[], object], least: Callable[[], object]) -> float:
    times = in_turns({"ours": ours, "least": least})
    return times["ours"] / times["least"]


def variogram_on_jax() -> Iterator[Target]:
    import jax

    grid, compilations = gf.Grid((256, 256)), []
    field = wait(jax.numpy.asarray(gf.sample(gf.Exponential(length=9), grid, seed=0, dtype="float32")))
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compilations.append(name))
    lags = np.c_[np.arange(1, 51), np.zeros(50)]
    wait(gf.stats.variogram(field, grid, lags))
    count = sum(name.endswith("backend_compile_duration") for name in compilations)
    yield Target("First variogram of 50 lags on JAX: compilations", count, "≤", 1)


def cox(field: np.ndarray) -> Iterator[Target]:
    from matplotlib.path import Path

    generator = np.random.default_rng(0)
    for rate in 0.1, 3, 30, 3000:
        means = gf.cox.intensity(field, rate, variance=1)
        times = ratio(lambda x=means: gf.cox.counts(x, GRID, 0), lambda x=means: generator.poisson(x))
        yield Target(f"cox.counts at a rate of {rate}, over NumPy's poisson", times, "≤", 3)
    angles = np.linspace(0, 2 * np.pi, 5000, endpoint=False)
    ring = 512 + (400 + 80 * np.sin(40 * angles))[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    means = gf.cox.intensity(field, 0.05, variance=1)
    times = ratio(
        lambda: gf.cox.points(means, GRID, 0, window=ring),
        lambda: Path(ring).contains_points(gf.cox.points(means, GRID, 0)),
    )
    yield Target("cox.points within 5,000 vertices, over Matplotlib's test of them", times, "≤", 1)


def spectra(field: np.ndarray) -> Iterator[Target]:
    periodic, window = gf.Grid(GRID.shape, periodic=True), np.outer(*map(np.hanning, GRID.shape))
    for dtype in "float64", "float32":
        z, taper = field.astype(dtype), window.astype(dtype)
        times = ratio(lambda z=z: gf.stats.power_spectrum(z, periodic), lambda z=z: periodogram(z))
        yield Target(f"power_spectrum, periodic, {dtype}, over the periodogram", times, "≤", 3)
        times = ratio(
            lambda z=z: gf.stats.power_spectrum(z, GRID), lambda z=z, w=taper: periodogram((z - z.mean()) * w)
        )
        yield Target(f"power_spectrum, tapered, {dtype}, over the periodogram", times, "≤", 3)


def periodogram(field: np.ndarray) -> np.ndarray:
    return abs(scipy.fft.rfftn(field)) ** 2


def main() -> int:
    field, gamma = gf.sample(gf.Exponential(length=20), GRID, seed=0, dtype="float64"), scipy.stats.gamma(2)
    part = field[:256]
    times = ratio(lambda: gf.transforms.marginal(part, gamma), lambda: gamma.ppf(scipy.special.ndtr(part)))
    marginal = Target("marginal with SciPy's gamma, over one pass of its ppf", times, "≤", 1.5)
    return judge([*variogram_on_jax(), *cox(field), *spectra(field), marginal])


if __name__ == "__main__":
    sys.exit(main())
