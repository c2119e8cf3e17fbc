"""The table in docs/migrating.md, against the other libraries' own covariance functions."""

import math

import gaussianfft
import gstools
import numpy as np
import pytest
from oracles import assert_close

import gpufields as gf

H = np.random.default_rng(0).normal(size=(40, 2)) * 4
L = 7.0


@pytest.mark.parametrize(
    ("name", "theirs", "ours", "factor"),
    [
        ("Exponential", {}, gf.Exponential, 1),
        ("Gaussian", {}, gf.Gaussian, 2 / math.sqrt(math.pi)),
        ("Matern", {"nu": 1.3}, lambda **k: gf.Matern(nu=1.3, **k), math.sqrt(2)),
        ("Stable", {"alpha": 1.4}, lambda **k: gf.PoweredExponential(alpha=1.4, **k), 1),
        ("Rational", {"alpha": 1.5}, lambda **k: gf.Cauchy(alpha=2, beta=3, **k), math.sqrt(1.5)),
        ("Spherical", {}, gf.Spherical, 1),
        ("Cubic", {}, gf.Cubic, 1),
    ],
)
def test_gstools(name, theirs, ours, factor):
    model = getattr(gstools, name)(dim=2, var=2, len_scale=[L, L / 3], angles=0.4, **theirs)
    converted = ours(length=(factor * L, factor * L / 3), angle=0.4, variance=2)
    assert_close(converted.covariance(H), model.cov_spatial(H.T), 1e-12)


@pytest.mark.parametrize(
    ("name", "theirs", "ours", "factor"),
    [
        ("exponential", {}, gf.Exponential, 1 / 3),
        ("gaussian", {}, gf.Gaussian, 3**-0.5),
        (
            "general_exponential",
            {"power": 1.5},
            lambda **k: gf.PoweredExponential(alpha=1.5, **k),
            3 ** (-1 / 1.5),
        ),
        ("spherical", {}, gf.Spherical, 1),
        ("matern32", {}, lambda **k: gf.Matern(nu=1.5, **k), 3**0.5 / 4.744),
        ("matern52", {}, lambda **k: gf.Matern(nu=2.5, **k), 5**0.5 / 5.918),
        ("matern72", {}, lambda **k: gf.Matern(nu=3.5, **k), 7**0.5 / 6.877),
    ],
)
def test_gaussianfft(name, theirs, ours, factor):
    variogram = gaussianfft.variogram(name, L, L / 3, azimuth=25, **theirs)
    converted = ours(length=(factor * L, factor * L / 3), angle=math.radians(25))
    assert_close(converted.covariance(H), [variogram.corr(*h) for h in H], 1e-12)
