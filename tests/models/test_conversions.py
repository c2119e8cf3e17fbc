"""The table in docs/migrating.md, against the other libraries' own covariance functions."""

import math
import re

import gstools
import numpy as np
import pytest
from oracles import assert_close, assert_exact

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
    variogram = pytest.importorskip("gaussianfft").variogram(name, L, L / 3, azimuth=25, **theirs)
    converted = ours(length=(factor * L, factor * L / 3), angle=math.radians(25))
    assert_close(converted.covariance(H), [variogram.corr(*h) for h in H], 1e-12)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (gf.Exponential(length=L), 0.828101953025),
        (gf.Gaussian(length=L), 0.497045413849),
        (gf.Spherical(length=L), 1.45084674181),
        (gf.HoleEffect(length=L), 0.0938867697907),
        (gf.HoleEffect(length=L / math.pi), 0.815991274253),
        (gf.Matern(nu=1, length=math.sqrt(2) * L), 0.375570892258),
        (gf.Matern(nu=1.3, length=math.sqrt(2.6) * L), 0.253259351895),
        (gf.Matern(nu=1.3, length=L / math.sqrt(2)), 0.786172436782),
        (gf.PoweredExponential(alpha=1.3, length=L), 0.715722768714),
        (gf.FractionalBrownian(hurst=0.6), 9.74331665153),
        (gf.Exponential(length=(L, 0.4 * L, 0.2 * L), rotation=gf.orientation(30, 20)), 1.54334385247),
        (gf.Exponential(length=(L, 0.4 * L, 0.2 * L), rotation=gf.orientation(30, 20, 35)), 1.78619304898),
    ],
    ids=["Exp", "Gau", "Sph", "Hol", "Wav", "Bes", "Mat", "Ste", "Exc", "Pow", "dip", "rake"],
)
def test_gstat(ours, theirs):
    """What `variogramLine` of gstat 2.1 printed, for a `psill` of 2."""
    assert_close((2 * ours).variogram([3, -2, 1]), theirs, 1e-11)


@pytest.mark.parametrize(
    "model",
    [
        gstools.Gaussian(dim=1, len_scale=L, nugget=0.2),
        gstools.Exponential(dim=2, len_scale=[L, 2], angles=2.0, rescale=3),
        gstools.Matern(dim=3, nu=1.3, len_scale=[L, 3, 1], angles=[0.4, -0.2, 1.1], var=3),
        gstools.Matern(dim=3, nu=25, len_scale=[L, 3, 1]),
        gstools.Stable(dim=4, alpha=1.4, len_scale=[L, 3, 1, 2], angles=[0.4, 0, 0.3, 0.1, 0, 1]),
        gstools.Rational(spatial_dim=2, temporal=True, alpha=1.5, len_scale=[L, 3, 9], angles=0.4),
        gstools.Spherical(dim=2, len_scale=L, anis=0.5, angles=1)
        + gstools.Cubic(dim=2, len_scale=20, anis=0.5, angles=1, nugget=0.3),
        gstools.Nugget(dim=2, nugget=0.7),
        gstools.HyperSpherical(dim=3, len_scale=L),
        gstools.SuperSpherical(dim=2, nu=1, len_scale=L),
        gstools.JBessel(dim=2, nu=0.5, len_scale=2),
        gstools.TPLSimple(dim=3, nu=2, len_scale=L),
    ],
    ids=lambda model: type(model).__name__,
)
def test_from_gstools(model):
    lags, ours = np.random.default_rng(0).normal(size=(40, model.dim)) * 3, gf.from_gstools(model)
    assert_close(ours.covariance(lags), model.cov_spatial(lags.T), 1e-12)
    assert_close(ours.covariance(np.zeros(model.dim)), model.sill, 1e-12)


class Exponential(gstools.Exponential):
    def cor(self, h):
        return np.exp(-2 * h)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (gstools.Gaussian(dim=2) + gstools.Circular(dim=2), "Circular, which has no counterpart"),
        (gstools.JBessel(dim=2, nu=2), "JBessel with nu=2"),
        (Exponential(dim=2), "Exponential, which has no counterpart"),
        (gstools.Gaussian(latlon=True), "latlon"),
        (gf.Gaussian(), "must be a GSTools model"),
    ],
)
def test_from_gstools_names_what_has_no_counterpart(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gf.from_gstools(model)


def test_the_remedy_for_other_gstools_models_works():
    model = gstools.Circular(dim=2, len_scale=[4, 2], angles=0.3)
    with pytest.raises(ValueError, match="Circular") as error:
        gf.from_gstools(model)
    remedy = eval(re.search(r"gf\.Custom.*\)", str(error.value))[0], {"gf": gf, "model": model})
    assert_close(remedy.covariance(H / 4), model.cov_spatial(H.T / 4), 1e-15)
    assert_exact(gf.Sampler(remedy, gf.Grid((6, 5))))
