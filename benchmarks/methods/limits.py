"""Which methods are exact for which models, and at what cost: after Figure 5 of Gneiting et al. (2006).

python -m benchmarks.methods.limits [--chart docs/images/limits.png] [--skip-timing]
"""

import argparse
import itertools
import math
import sys
from collections.abc import Iterator

import numpy as np

import gpufields as gf

from ..timing import seconds

LENGTHS = (0.001, 0.01, 0.1, 1, 10, 100)
ALPHAS = (0.25, 0.5, 1, 1.5, 1.9, 2)
FAMILIES = {
    "Matérn, nu": ((0.25, 0.5, 1, 2.5, 5, 10), lambda nu, length: gf.Matern(nu=nu, length=length)),
    "powered exponential, alpha": (
        ALPHAS,
        lambda alpha, length: gf.PoweredExponential(alpha=alpha, length=length),
    ),
    "Cauchy (beta 1), alpha": (ALPHAS, lambda alpha, length: gf.Cauchy(alpha=alpha, beta=1, length=length)),
}
METHODS = ("standard", "cutoff", "intrinsic", "auto")
SQUARE = [(0, 1), (0, 1)]


def models() -> Iterator[gf.Model]:
    for shapes, make in FAMILIES.values():
        yield from itertools.starmap(make, itertools.product(shapes, LENGTHS))


def normals_a_point(model: gf.Model, method: str) -> float:
    """The cost on 1024², within a torus of 8192²; NaN where the method is not exact."""
    grid = gf.Grid.over(SQUARE, 1024)
    try:
        sampler = gf.Sampler(model, grid, method=method, max_torus=8192, dtype="float32")
    except gf.EmbeddingError:
        return math.nan
    return sampler.noise_size / grid.size if method == "intrinsic" or sampler.report.stationary else math.nan


def slowest_at_full_size() -> tuple[float, gf.Model]:
    """The largest ratio of a 4096² draw to the standard method's on its minimal torus, timed in turns."""
    grid = gf.Grid.over(SQUARE, 4096)
    standard = gf.Sampler(gf.Exponential(length=0.05), grid, method="standard", torus=8192, dtype="float32")

    def ratio(model: gf.Model) -> float:
        sampler = gf.Sampler(model, grid, dtype="float32")
        return seconds(lambda: sampler.sample(0), 0) / seconds(lambda: standard.sample(0), 0)

    return max(((ratio(model), model) for model in models()), key=lambda pair: pair[0])


def chart(costs: dict[str, np.ndarray], path: str) -> None:
    import matplotlib.pyplot as plt
    from matplotlib.colors import LogNorm

    figure, axes = plt.subplots(3, 4, figsize=(13, 8.5), layout="constrained", sharex=True, sharey="row")
    for (row, (family, (shapes, _))), (column, method) in itertools.product(
        enumerate(FAMILIES.items()), enumerate(METHODS)
    ):
        ax, values = axes[row, column], costs[method][row]
        colours = plt.get_cmap("YlGnBu").with_extremes(bad="#d9d9d9")
        image = ax.imshow(np.maximum(values, 1), colours, LogNorm(1, 64), origin="lower", aspect="auto")
        for (i, j), value in np.ndenumerate(values):
            text = "×" if math.isnan(value) else f"{value:.2g}" if value >= 0.1 else "<0.1"
            ax.text(j, i, text, ha="center", va="center", color="white" if value > 10 else "black")
        ax.set_xticks(range(6), [f"{x:g}" for x in LENGTHS])
        ax.set_yticks(range(6), [f"{x:g}" for x in shapes])
        ax.set(
            title=method if row == 0 else "",
            ylabel=family if column == 0 else "",
            xlabel="length" if row == 2 else "",
        )
    figure.colorbar(
        image, ax=axes, label="normals drawn for each grid point (×: not exact within 8192²)", aspect=40
    )
    figure.savefig(path, dpi=80)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--chart", help="write the map to this file")
    parser.add_argument("--skip-timing", action="store_true", help="leave out the draws at 4096²")
    arguments = parser.parse_args()
    gf.set_cache_limit(0)
    costs = {}
    for method in METHODS:
        values = costs[method] = np.reshape([normals_a_point(model, method) for model in models()], (3, 6, 6))
        reached = np.isfinite(values).sum()
        print(
            f"{method}: exact in {reached} of {values.size}; up to {np.nanmax(values):.2g} normals a point",
            flush=True,
        )
    if arguments.chart:
        chart(costs, arguments.chart)
    met = bool(np.isfinite(costs["auto"]).all())
    if not arguments.skip_timing:
        ratio, model = slowest_at_full_size()
        print(f"At 4096² the slowest case, {model}, takes {ratio:.2f} of the standard's time (target: 1)")
        met &= ratio <= 1
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
