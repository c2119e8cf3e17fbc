"""Fits and variograms, beside GPBoost's and GSTools'.

python -m benchmarks.inference.fits
"""

import multiprocessing
import sys

import numpy as np

import gpufields as gf

from ..conditioning.rasters import clouded
from ..timing import Target, judge, peak_bytes, seconds, timed

NESTED = (
    gf.Exponential(length=6, variance=2) + gf.Exponential(length=60, variance=5) + gf.Nugget(variance=0.1)
)
IMAGES = {105_569: (500, 300), 1_055_690: (1580, 950)}


def survey(model: gf.Model, count: int) -> tuple[np.ndarray, np.ndarray]:
    grid = gf.Grid((1000, 1000))
    chosen = np.random.default_rng(0).choice(grid.size, count, replace=False)
    return grid.points().reshape(-1, 2)[chosen], gf.sample(model, grid, seed=0).ravel()[chosen]


def fit_image(count: int) -> tuple[float, int, str]:
    grid = gf.Grid(IMAGES[count])
    image = clouded(gf.sample(NESTED, grid, seed=0), count)
    fit, time = timed(lambda: gf.fit(gf.Exponential() + gf.Exponential() + gf.Nugget(), grid, image))
    return time, peak_bytes(), str(fit)


def fit_variables(variables: int, count: int) -> float:
    """The seconds to fit correlated variables at `count` points, with a fifth of the values missing."""
    generator = np.random.default_rng(0)
    points, root = gf.Points(generator.uniform(0, 1000, (count, 2))), generator.normal(size=(variables, 2))
    unit = np.eye(variables)
    truth = gf.Coregional([(root @ root.T, gf.Exponential(length=100)), (0.2 * unit, gf.Nugget())])
    values = gf.sample(truth, points, seed=0).T
    values[generator.random(values.shape) < 0.2] = np.nan
    return timed(
        lambda: gf.fit(gf.Coregional([(unit, gf.Exponential()), (unit, gf.Nugget())]), points, values)
    )[1]


def fit_space_and_time() -> float:
    grid, inf = gf.Grid((40, 40, 60), (1000, 1000, 1)), np.inf
    truth = gf.Exponential(length=(5000, 5000, inf)) * gf.Exponential(length=(inf, inf, 3))
    values = gf.sample(truth + gf.Nugget(variance=0.1), grid, seed=0)
    kinds = gf.Exponential(length=(1, 1, inf)) * gf.Exponential(length=(inf, inf, 1)) + gf.Nugget()
    return timed(lambda: gf.fit(kinds, grid, values))[1]


def beside_gpboost(count: int) -> None:
    """Both maximise the likelihood of an exponential model with a nugget and a constant mean."""
    import gpboost

    points, values = survey(gf.Exponential(length=100) + gf.Nugget(variance=0.1), count)
    ours, our_time = timed(lambda: gf.fit(gf.Exponential() + gf.Nugget(), points, values, method="ml"))
    options = {} if ours.exact else {"gp_approx": "vecchia", "num_neighbors": 30}

    def theirs() -> gpboost.GPModel:
        model = gpboost.GPModel(gp_coords=points, cov_function="exponential", **options)
        return model.fit(y=values, X=np.ones((count, 1)))

    model, their_time = timed(theirs)
    lengths = f"{ours.model.terms[0].length:.4g}; {np.ravel(model.get_cov_pars())[2]:.4g}"
    print(
        f"| Fit, {count:,} points | GPBoost | {our_time:.2f} | {their_time:.2f} | lengths {lengths} |",
        flush=True,
    )


def beside_gstools(count: int) -> None:
    import gstools

    points, values = survey(gf.Exponential(length=100), count)
    edges = np.linspace(0, 470.123, 16)
    ours, our_time = timed(lambda: gf.stats.empirical_variogram(points, values, max_lag=edges[-1]))
    (_, theirs), their_time = timed(lambda: gstools.vario_estimate(points.T, values, edges))
    gap = abs(ours.semivariances / theirs - 1).max()
    print(
        f"| Variogram, {count:,} points | GSTools | {our_time:.2f} | {their_time:.2f} | differ by {gap:.0e} |"
    )


def main() -> int:
    targets = []
    for count, bound in (155, 1), (1000, 10):
        data = survey(gf.Spherical(length=300) + gf.Nugget(variance=0.1), count)
        time = seconds(lambda data=data: gf.fit(gf.Spherical() + gf.Nugget(), *data))
        targets.append(Target(f"Spherical with a nugget, {count:,} points, s", time, "≤", bound))
    for variables, count, bound in (2, 155, 2), (7, 359, 60), (3, 20_000, 60):
        time = fit_variables(variables, count)
        targets.append(Target(f"{variables} variables at {count:,} points, s", time, "≤", bound))
    targets.append(Target("Separable in space and time, 96,000 cells, s", fit_space_and_time(), "≤", 60))
    points, values = survey(gf.Exponential(length=100), 400_000)
    time = seconds(lambda: gf.stats.empirical_variogram(points, values, max_lag=4))
    targets.append(Target("Variogram of 400,000 points that visits only near pairs, s", time, "≤", 10))
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        (small, peak, text), (large, large_peak, _) = pool.map(fit_image, IMAGES, chunksize=1)
    print(f"{text}\nTen times the cells: {large:.0f} s, {large_peak / 1e9:.2f} GB")
    targets += [
        Target("Nested, 105,569 cells, s", small, "≤", 60),
        Target("Its peak, GB", peak / 1e9, "≤", 2),
        Target("Ten times the cells, over that time", large / small, "≤", 12),
    ]
    print("\n| Job | Peer | Ours, s | The peer's, s | Results |\n|---|---|--:|--:|---|")
    for count in 155, 1000, 50_000:
        beside_gpboost(count)
    beside_gstools(20_000)
    return judge(targets)


if __name__ == "__main__":
    sys.exit(main())
