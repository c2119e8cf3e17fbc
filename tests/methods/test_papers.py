"""Published numbers."""

import math

import numpy as np
import pytest
from oracles import assert_close

import gpufields as gf
from gpufields._embedding.compact import Truncation
from gpufields._embedding.options import Options
from gpufields._embedding.papers import cutoff, intrinsic
from gpufields._embedding.problem import Problem
from gpufields._models.base import terms_of
from gpufields._support.arrays.host import HOST

ROOT_EXPONENTIAL, UNIT_DIAGONAL = gf.PoweredExponential(alpha=0.5), gf.Grid((257, 257), 2**-0.5 / 256)


def truncated(model):
    terms = terms_of(model, ndim=2)
    return Truncation.of(Problem(terms, UNIT_DIAGONAL, Options(), HOST), *terms)


@pytest.mark.parametrize(
    ("side", "least", "count"),
    [(512, -10.90, 502), (1024, -9.64, 1002), (2048, -3.60, 1986), (4096, -0.43, 3786)],
)
def test_gneiting_table_3(side, least, count):
    eigenvalues = gf.eigenvalues(ROOT_EXPONENTIAL, UNIT_DIAGONAL, side)
    report = gf.Sampler(ROOT_EXPONENTIAL, UNIT_DIAGONAL, method="approximate", torus=side).report
    assert (round(eigenvalues.min(), 2), (eigenvalues < 0).sum()) == (least, count)
    assert (round(report.min_eigenvalue, 2), report.negative_count) == (least, count)


def test_gneiting_equations_2_3_and_2_4():
    t = np.linspace(0, 4, 81)
    assert gf.Sampler(ROOT_EXPONENTIAL, UNIT_DIAGONAL, method="cutoff").report.radius == pytest.approx(4)
    rho = np.where(t <= 1, np.exp(-(t**0.5)), (2 - t**0.5) / math.e)
    assert_close(cutoff.square_root_tail(truncated(ROOT_EXPONENTIAL)).profile(t**2), rho, 1e-12)
    assert gf.Sampler(ROOT_EXPONENTIAL, UNIT_DIAGONAL, method="intrinsic").report.radius == 1
    sigma = np.where(t <= 1, np.exp(-(t**0.5)) - 5 / (4 * math.e) + t**2 / (4 * math.e), 0)
    assert_close(intrinsic.sigma(truncated(ROOT_EXPONENTIAL), 1).profile(t**2), sigma, 1e-12)


def test_gneiting_section_4_3():
    model, grid = gf.PoweredExponential(alpha=1.75), gf.Grid.over([(0, 1), (0, 1)], 513)
    assert gf.Sampler(model, grid, method="intrinsic", max_torus=4096).report.exact
    for method in "standard", "cutoff":
        with pytest.raises(gf.EmbeddingError):
            gf.Sampler(model, grid, method=method, max_torus=4096)


def stein_embeds(alpha, radius):
    profile = intrinsic.sigma(truncated(gf.FractionalBrownian(hurst=alpha / 2)), radius).profile
    x = np.fft.fftfreq(1024) * 2 * radius
    u = x[:, None] ** 2 + x**2
    return np.fft.rfft2(np.where(u < radius**2, profile(u), 0)).real.min() >= 0


@pytest.mark.parametrize(
    ("alpha", "radius"),
    # Stein prints 1.219 at 1.95.
    list(
        zip(
            [1.6, 1.65, 1.7, 1.75, 1.8, 1.85, 1.9, 1.95, 1.99],
            [1.001, 1.009, 1.026, 1.052, 1.087, 1.128, 1.172, 1.22, 1.273],
        )
    ),
)
def test_stein_table_1(alpha, radius):
    assert stein_embeds(alpha, radius) and not stein_embeds(alpha, round(radius - 0.001, 3))


def test_stein_largest_alpha_without_a_tail():
    assert stein_embeds(1.5955, 1) and not stein_embeds(1.597, 1)  # printed as 1.599


def test_stein_least_theta():
    grid = gf.Grid((513, 513), 1 / 512)
    below, above = (
        gf.eigenvalues(gf.Exponential(length=1 / theta), grid, 1024).min() for theta in (6.046, 6.048)
    )
    assert below < 0 < above


def test_davies_and_bryant():
    grid = gf.Grid.over([(343.45, 366.45), (410.41, 431.79)], 29, centres=True)
    largest = np.sort(gf.eigenvalues(gf.Exponential(variance=25), grid, 58), axis=None)[:-7:-1]
    assert_close(largest, [272.9771, 265.6322, 265.6322, 264.5067, 264.5067, 257.5406], 5e-5)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5, 1.9, 2])
@pytest.mark.parametrize(("shape", "torus"), [((50_000,), 2**17), ((100, 100), 256), ((250, 250), 512)])
def test_wood_and_chan_table_1(shape, torus, alpha):
    model, grid = gf.PoweredExponential(alpha=alpha, length=100 ** (-1 / alpha)), gf.Grid(shape, 1 / shape[0])
    report = gf.Sampler(model, grid, method="standard", torus=torus).report
    assert report.exact
    assert -1e-11 < report.min_eigenvalue < 0 if alpha == 2 else report.min_eigenvalue >= 0
