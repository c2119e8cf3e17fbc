import dataclasses
import math

import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from oracles import assert_close

import gpufields as gf

R = np.array([0, 1e-3, 0.2, 0.7, 1, 1.6, 9])
INSIDE = np.minimum(R, 1)
FORMULAS = [
    (gf.Exponential(), np.exp(-R)),
    (gf.Gaussian(), np.exp(-(R**2))),
    (gf.PoweredExponential(alpha=1.3), np.exp(-(R**1.3))),
    (gf.Matern(nu=1.5), (1 + 3**0.5 * R) * np.exp(-(3**0.5) * R)),
    (gf.Cauchy(alpha=1.5, beta=4), (1 + R**1.5) ** (-4 / 1.5)),
    (gf.Spherical(), 1 - 1.5 * INSIDE + 0.5 * INSIDE**3),
    (gf.Cubic(), 1 - 7 * INSIDE**2 + 35 / 4 * INSIDE**3 - 7 / 2 * INSIDE**5 + 3 / 4 * INSIDE**7),
    (gf.Wendland(smoothness=0), (1 - INSIDE) ** 2),
    (gf.Wendland(smoothness=1), (1 - INSIDE) ** 4 * (4 * R + 1)),
    (gf.Wendland(smoothness=2), (1 - INSIDE) ** 6 * (35 * R**2 + 18 * R + 3) / 3),
    (gf.Wendland(smoothness=3), (1 - INSIDE) ** 8 * (32 * R**3 + 25 * R**2 + 8 * R + 1)),
    (gf.HoleEffect(), np.sinc(R / np.pi)),
    (gf.Nugget(), 1.0 * (R == 0)),
    (gf.Custom(lambda h: np.cos(h[..., 1] / 0.8)), np.cos(R)),
]


@pytest.mark.parametrize(("model", "expected"), FORMULAS, ids=lambda x: type(x).__name__)
def test_formulas(model, expected, put):
    h = put(np.outer(R, [0.6, -0.8]))
    covariance = (3 * model).covariance(h)
    assert type(covariance) is type(h)
    assert_close(covariance, 3 * expected, 1e-14)
    assert_close(model.variogram(h), 1 - expected, 1e-14)


@pytest.mark.sweep
@pytest.mark.sweep
@pytest.mark.parametrize("nu", [0.01, 0.25, 0.5, 1, 2.5, 3.7, 10, 350])
def test_matern_against_mpmath(nu, put):
    r = np.array([1e-25, 1e-9, 1e-3, 0.1, 0.5, 1, 2.3, 8, 25])
    with mp.workdps(90):
        order = mp.mpf(nu)
        z = [mp.sqrt(2 * order) * mp.mpf(x) for x in r]
        exact = [2 ** (1 - order) / mp.gamma(order) * x**order * mp.besselk(order, x) for x in z]
        rise = [float(1 - c) for c in exact]
    model, exact = gf.Matern(nu=nu), np.array(exact, float)
    assert_close(model.covariance(put(r[:, None])), exact, 2e-15)
    np.testing.assert_allclose(gf.to_numpy(model.covariance(put(r[:, None]))), exact, rtol=1e-12)
    np.testing.assert_allclose(gf.to_numpy(model.variogram(put(r[1:, None]))), rise[1:], rtol=1e-13)
    assert gf.to_numpy(model.covariance(put(np.array([[0.0], [1e200]])))).tolist() == [1, 0]
    assert_close(model.covariance(put(r[1:, None].astype("f"))), exact[1:], 1e-6)


def test_matern_tends_to_the_gaussian():
    assert_close(gf.Matern(nu=1e12).covariance(R[:, None]), np.exp(-(R**2) / 2), 1e-12)


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.95])
def test_fractional_noise_keeps_its_digits_at_long_lags(hurst):
    h = [0, 0.5, 1, 3, 4, 50, 10**7]
    with mp.workdps(50):
        power = 2 * mp.mpf(hurst)
        exact = [float((abs(k + 1) ** power + abs(k - 1) ** power) / 2 - k**power) for k in map(mp.mpf, h)]
    np.testing.assert_allclose(
        gf.FractionalGaussianNoise(hurst=hurst).covariance(np.c_[h]), exact, rtol=1e-12
    )


def test_fractional_brownian_has_only_a_variogram():
    model = 2 * gf.FractionalBrownian(hurst=0.25, scale=1.5) + gf.Nugget()
    assert model.variogram([[0, 0], [0, 4]]).tolist() == [0, 7]
    with pytest.raises(ValueError, match="variogram"):
        model.covariance([[1.0]])


def test_angle_turns_the_first_length_toward_axis_1():
    turn = math.radians(30)
    matrix = [[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]]
    for model in gf.Exponential(length=(20, 4), angle=turn), gf.Exponential(length=(20, 4), rotation=matrix):
        assert_close(model.covariance([[7, 4], [7, -4]]), [0.66817, 0.17328], 5e-6)


def test_models_are_immutable_values():
    a, b = gf.Matern(nu=1.5, length=[2, 3]), gf.Nugget(variance=0.1)
    assert {a + b, gf.Matern(nu=np.float32(1.5), length=np.array([2.0, 3.0])) + b, sum([a, b])} == {a + b}
    assert np.float64(2) * a == a * 2 == gf.Matern(nu=1.5, length=(2, 3), variance=2) != a
    assert (a + b).variance == 1.1
    assert gf.Exponential() != gf.Gaussian()
    assert eval(repr(a + b), vars(gf).copy()) == a + b
    with pytest.raises(dataclasses.FrozenInstanceError):
        a.nu = 2
    with pytest.raises(TypeError):
        gf.Exponential(2.0)


@pytest.mark.parametrize("shape", [(2,), (0, 2), (3, 4, 2)])
def test_lags_keep_their_leading_axes(shape):
    for model in gf.Matern(nu=0.7) + gf.Nugget(), gf.Custom(lambda h: np.exp(-abs(h).sum(-1))):
        assert model.covariance(np.ones(shape)).shape == model.variogram(np.ones(shape)).shape == shape[:-1]


@pytest.mark.parametrize("digits", [3, 4, 5])
def test_a_rounded_rotation_stands_for_the_nearest_one(digits):
    for turn in scipy.stats.special_ortho_group.rvs(3, size=50, random_state=0):
        model = gf.Exponential(length=(3, 2, 1), rotation=turn.round(digits))
        assert_close(model.rotation, scipy.linalg.polar(turn.round(digits))[0], 1e-14)
        assert 1.0 * model == model
