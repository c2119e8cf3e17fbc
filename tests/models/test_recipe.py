"""The contributors' recipe for a new model: one small file gives it every sampler."""

from dataclasses import dataclass

import numpy as np
import pytest
from oracles import assert_close

import gpufields as gf
from gpufields._models.mixture import Mixture, Rule
from gpufields._models.radial import Stationary
from gpufields._support.arrays import namespace


@dataclass(frozen=True)
class TwoScaleProfile(Mixture):
    def log_correlation(self, u):
        xp = namespace(u)
        return xp.log(0.7 + 0.3 * xp.exp(-399 * u)) - u

    def rule(self, periodic_axes=0):
        return Rule(np.array([1.0, 400.0]), np.array([0.7, 0.3]))


@dataclass(frozen=True, kw_only=True, repr=False)
class TwoScale(Stationary):
    def _profile(self):
        return TwoScaleProfile()


def expected(shape, length):
    """The covariance of the first grid point with each."""
    u = (np.indices(shape) ** 2).sum(axis=0) / length**2
    return 0.7 * np.exp(-u) + 0.3 * np.exp(-400 * u)


def spike(shape):
    return np.eye(1, np.prod(shape)).reshape(shape)


@pytest.mark.parametrize(("method", "length"), [("standard", 10), ("split", 60), ("auto", 3000)])
def test_a_sampler(method, length):
    sampler = gf.Sampler(TwoScale(length=length), gf.Grid((70, 50)), method=method)
    assert_close(sampler.covary(spike((70, 50))), expected((70, 50), length), 1e-10)


def test_a_family():
    family = gf.Family(TwoScale, gf.Grid((30, 20)), {"length": (5, 100)})
    for length in 5, 33, 100:
        assert_close(family.covary(spike((30, 20)), length=length), expected((30, 20), length), 1e-10)


def test_an_unbounded_field():
    world = gf.Unbounded(TwoScale(length=100), [1])
    field = world.window(0, 10**9, 2 * 10**6)
    covariances = [np.mean(field[:-lag] * field[lag:]) for lag in (1, 5, 100)]
    assert_close(covariances, expected((101,), 100)[[1, 5, 100]], 0.04)  # five standard errors
    assert world.report.covariance_error <= 1e-10
