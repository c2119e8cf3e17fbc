"""Families that between them take every route, and their dense oracle."""

import functools
import itertools
from types import SimpleNamespace

import numpy as np
from oracles import implied, variogram_of

import gpufields as gf

LINE, PLANE, BOX = gf.Grid(50, 0.7), gf.Grid((9, 7), (1, 1.5)), gf.Grid((4, 3, 5), (1, 2, 0.8))
MATERN = {"nu": (0.25, 5), "length": (0.3, 250)}


def layered(a, b, nugget):
    return gf.Exponential(length=(a, b)) + gf.Nugget(variance=nugget)


def tilted(nu, length, angle):
    return gf.Matern(nu=nu, length=(length, length / 2), angle=angle)


def nested(short, long, angle, variance):
    spherical = gf.Spherical(length=(short, 3), angle=angle, variance=variance)
    return spherical + gf.Matern(nu=1.5, length=long) + gf.Nugget(variance=0.1)


def motion(hurst, scale):
    return gf.FractionalBrownian(hurst=hurst, scale=scale)


def tilted_motion(hurst, angle, nugget):
    return gf.FractionalBrownian(hurst=hurst, length=(3, 2), angle=angle) + gf.Nugget(variance=nugget)


def with_length(kind, **fixed):
    return lambda length: kind(length=length, **fixed)


#: Function, grid and bounds.
BOXES = {
    "matern line": (gf.Matern, LINE, MATERN),
    "matern plane": (gf.Matern, PLANE, MATERN),
    "layered": (layered, PLANE, {"a": (1, 40), "b": (2, 10), "nugget": (0, 2)}),
    "tilted": (tilted, PLANE, {"nu": (0.5, 2.5), "length": (1, 30), "angle": (-2, 2)}),
    "nested": (nested, PLANE, {"short": (2, 8), "long": (5, 50), "angle": (0, 3), "variance": (0, 3)}),
    "gaussian": (gf.Gaussian, PLANE, {"length": (0.2, 300), "variance": (0.5, 2)}),
    "long gaussian": (gf.Gaussian, LINE, {"length": (100, 300)}),
    "powered": (with_length(gf.PoweredExponential, alpha=1.4), PLANE, {"length": (1, 60)}),
    "cauchy": (with_length(gf.Cauchy, alpha=1.5, beta=0.7), LINE, {"length": (0.5, 100)}),
    "wendland": (gf.Wendland, BOX, {"length": (0.5, 7)}),
    "nugget": (gf.Nugget, PLANE, {"variance": (0.1, 4)}),
    "motion line": (motion, LINE, {"hurst": (0.05, 0.97), "scale": (0.5, 2)}),
    "tilted motion": (tilted_motion, PLANE, {"hurst": (0.2, 0.8), "angle": (0, 1.5), "nugget": (0, 1)}),
}


def corners(bounds):
    return [dict(zip(bounds, corner)) for corner in itertools.product(*bounds.values())]


def inner_points(bounds, count):
    rng = np.random.default_rng(0)
    return [
        {name: low + (high - low) * rng.random() ** 2 for name, (low, high) in bounds.items()}
        for _ in range(count)
    ]


def covariance_columns(family, point, columns):
    """By the adjoint of the map from noise, which takes one pass a column rather than one a normal."""
    grid = family.grid
    spikes = np.zeros((len(columns), grid.size))
    spikes[range(len(columns)), columns] = 1
    return gf.to_numpy(family.covary(spikes.reshape(-1, *grid.shape), **point)).reshape(spikes.shape)


def assert_exact_at(family, function, point, tol=1e-10, *, by_noise=False, columns=None):
    """The implied law is that of the model at the point, within the report's bound and within `tol`."""
    model, grid = function(**point), family.grid
    columns = columns or list(range(grid.size))
    if by_noise:
        from_noise = functools.partial(family.from_noise, **point)
        actual = implied(
            SimpleNamespace(noise_size=family.noise_size, shape=grid.shape, from_noise=from_noise)
        )[1]
    else:
        actual = covariance_columns(family, point, columns)
    places = np.indices(grid.shape).reshape(grid.ndim, -1).T * np.array(grid.spacing)
    lags = places[columns, None] - places
    if family.report.stationary:
        expected = model.covariance(lags)
    else:
        actual, expected = variogram_of(actual), model.variogram(lags)
    assert abs(actual - expected).max() <= min(family.report.covariance_error, tol * expected.max()), point
