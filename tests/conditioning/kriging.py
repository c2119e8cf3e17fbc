"""Textbook kriging with Lagrange multipliers, at the true coordinates."""

import numpy as np
from oracles import assert_close, implied


def krige(model, targets, points, values, errors=0.0, drift=None, anchor=None):
    """The mean and covariance at the targets, for a prior mean of 0.

    `drift` is at both, constant included.
    """

    def covariance(a, b):
        if anchor is None:
            return model.covariance(a[:, None] - b)
        return (
            model.variogram(a - anchor)[:, None]
            + model.variogram(b - anchor)
            - model.variogram(a[:, None] - b)
        )

    system, cross = covariance(points, points) + errors * np.eye(len(points)), covariance(points, targets)
    if drift is not None:
        at_targets, at_points = drift
        zeros = np.zeros((at_points.shape[1],) * 2)
        system, cross = (
            np.block([[system, at_points], [at_points.T, zeros]]),
            np.vstack([cross, at_targets.T]),
        )
    weights = np.linalg.solve(system, cross)
    return values @ weights[: len(points)], covariance(targets, targets) - cross.T @ weights


def flat_points(grid):
    return grid.points().reshape(-1, grid.ndim)


def assert_law(posterior, mean, covariance, atol=1e-9):
    actual = implied(posterior)
    assert_close(actual[0], mean, atol)
    assert_close(actual[1], covariance, atol)
    assert_close(posterior.mean, mean.reshape(posterior.grid.shape), atol)
    assert_close(posterior.variance, covariance.diagonal().reshape(posterior.grid.shape), atol)
    assert_close(posterior.sample(1, 2), posterior.from_noise(posterior.noise(1, 2)), atol / 100)
