"""Sets of points, and references that share no code with the plans."""

import numpy as np

import gpufields as gf


def scatter(count, ndim=2, seed=0):
    return np.random.default_rng(seed).random((count, ndim))


def quadtree(side, levels, ndim=2):
    """The centres of cells that are halved so many times towards the middle. The largest are 1 wide."""
    centres = np.indices((side,) * ndim).reshape(ndim, -1).T + 0.5 - side / 2
    ring = centres[abs(centres).max(axis=1) > side / 4]
    return np.vstack([*(ring / 2**level for level in range(levels)), centres / 2**levels])


def cartesian(where, radius=None):
    rows = (
        np.reshape(where.points(), (where.size, -1)) if hasattr(where, "points") else np.asarray(where, float)
    )
    if not (radius := getattr(where, "radius", radius)):
        return rows
    longitude, latitude = np.radians(rows[:, 0] % 360), np.radians(rows[:, 1])
    across = np.where(abs(rows[:, 1]) == 90, 0, np.cos(latitude))
    return radius * np.c_[across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]


def matrix(model, rows, columns=None):
    """With several variables, it has all the points for each in turn."""
    values = model.covariance(rows[:, None] - (rows if columns is None else columns))
    return values if values.ndim == 2 else np.block([[values[..., i, j] for j in range(2)] for i in range(2)])


def assert_rows_exact(sampler, count=12):
    """Rows of `covary`, and of `A Aᵀ`, are the model's within the report's bound, which is within `tol`."""
    points, report = cartesian(sampler.grid), sampler.report
    chosen = np.unique(np.linspace(0, len(points) - 1, count).astype(int))
    spikes = (np.arange(len(points)) == chosen[:, None]).reshape(-1, *sampler.shape) * 1.0
    expected = matrix(sampler.model, points[chosen], points)
    for rows in sampler.covary(spikes), sampler.from_noise(sampler.adjoint(spikes)):
        assert abs(gf.to_numpy(rows).reshape(expected.shape) - expected).max() <= report.covariance_error
    assert report.exact and report.covariance_error <= sampler._problem.options.tol * expected.max()
