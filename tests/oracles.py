"""Dense references that share no code with the samplers, and other helpers."""

import math
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import gpufields as gf
from gpufields._operators.components import unanchored
from gpufields._operators.operator import Steps
from gpufields._samplers.drawing import field_map_of
from gpufields._support.arrays.host import HOST

ROOT = Path(__file__).parent.parent
REFERENCE = Steps(HOST)
needs_posix = pytest.mark.skipif(
    os.name != "posix", reason="needs fork, signals, a terminal or resource limits"
)
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and Linux's limits")


def lags(grid):
    points = np.indices(grid.shape).reshape(grid.ndim, -1).T
    return (points[:, None] - points) * np.array(grid.spacing)


def implied(sampler):
    """The exact mean and covariance of a sampler's fields, from its map of the identity."""
    size, points = sampler.noise_size, math.prod(sampler.shape)
    assert size < 200_000, "this oracle would take minutes"
    mean = gf.to_numpy(sampler.from_noise(np.zeros(size))).ravel()
    covariance = np.zeros((points, points))
    for first in range(0, size, 2048):
        rows = sampler.from_noise(np.eye(min(2048, size - first), size, first))
        rows = gf.to_numpy(rows).reshape(-1, points) - mean
        covariance += rows.T @ rows
    return mean, covariance


def operator_of(sampler):
    return field_map_of(sampler).operator


def members_of(sampler, kind):
    """The components of its plan that are of that class."""
    return [member for member in unanchored(operator_of(sampler))[0].members if isinstance(member, kind)]


def variogram_of(covariance):
    variances = covariance.diagonal()
    return (variances[:, None] + variances) / 2 - covariance


def assert_exact(sampler, tol=1e-10):
    """The implied law is the model's, within the report's bound, which is within `tol`."""
    model, report, h = sampler.model, sampler.report, lags(sampler.grid)
    covariance = implied(sampler)[1]
    expected = model.covariance(h) if report.stationary else model.variogram(h)
    error = abs((covariance if report.stationary else variogram_of(covariance)) - expected).max()
    assert report.exact
    assert error <= report.covariance_error <= tol * expected.max()


def assert_covariance(sampler, expected, slack=0.0):
    """As `assert_exact`, against a matrix that the test has made, which may itself be off by `slack`."""
    report, largest = sampler.report, expected.max()
    assert report.exact and report.covariance_error <= 1e-10 * largest
    assert abs(implied(sampler)[1] - expected).max() <= report.covariance_error + slack * largest
    assert_close(sampler.sample(1, 2), sampler.from_noise(sampler.noise(1, 2)), 1e-12 * largest**0.5)


def assert_covary_matches(sampler):
    operator, covariance = operator_of(sampler), implied(sampler)[1]
    product = operator.covary(REFERENCE, np.eye(operator.points).reshape(-1, *operator.shape))
    assert_close(product.reshape(covariance.shape), covariance, 1e-13 * covariance.max())


def assert_close(actual, expected, atol):
    np.testing.assert_allclose(gf.to_numpy(actual), gf.to_numpy(expected), rtol=0, atol=atol, equal_nan=False)


def run_python(code, *, timeout=240, cwd=None, **environment):
    """Run code in a fresh interpreter, which must succeed, and return what it printed."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, cwd=cwd, env=os.environ | environment
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done.stdout


TILTED = gf.Exponential(length=(5, 2), angle=0.5)
#: One small sampler for each method, and for each kind of component: model, grid and options.
METHODS = {
    "standard": (TILTED, gf.Grid((7, 6)), {"method": "standard"}),
    "cutoff": (gf.Exponential(length=6), gf.Grid((7, 6), (1, 0.7)), {"method": "cutoff"}),
    "intrinsic": (TILTED, gf.Grid((7, 6)), {"method": "intrinsic"}),
    "motion": (gf.FractionalBrownian(hurst=0.8), gf.Grid(40, 1 / 40), {"method": "intrinsic"}),
    "cholesky": (gf.Matern(nu=1.2, length=4), gf.Grid((7, 6)), {"method": "cholesky"}),
    "approximate": (gf.Gaussian(length=6), gf.Grid((7, 6)), {"method": "approximate"}),
    "split": (gf.Matern(nu=1.5, length=(60, 30), angle=1), gf.Grid((90, 70)), {"method": "split"}),
    "anchored split": (gf.FractionalBrownian(hurst=0.6), gf.Grid((300, 270), 1 / 300), {"method": "split"}),
    "tilted": (
        gf.Matern(nu=1.5, length=(20, 2), angle=0.4) + gf.HoleEffect(length=9),
        gf.Grid((24, 9)),
        {"method": "tilted", "torus": (80, 9)},  # layers, sheared levels and plane waves
    ),
    "layered": (
        gf.Matern(nu=1.5, length=(20, 8), angle=0.4),
        gf.Grid((60, 3)),
        {"method": "layered", "torus": (96, 3)},
    ),
    "kronecker": (gf.Matern(nu=1.5, length=(9, 4)), gf.Grid((6, 5)), {"method": "kronecker", "torus": 8}),
    "composite": (
        gf.Exponential(length=(5, np.inf)) * gf.Gaussian(length=(np.inf, 2)) + gf.Cubic(length=(np.inf, 3)),
        gf.Grid((7, 6)),
        {"method": "composite"},
    ),
}


def sampler_for(name, **arguments):
    model, grid, options = METHODS[name]
    return gf.Sampler(model, grid, **options, **arguments)
