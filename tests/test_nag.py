import math
import pickle

import numpy as np
import pytest
from oracles import assert_close, lags

import gpufields as gf
from gpufields.nag import NagError, g05zqf, g05zsf


def stable(x, y):
    assert type(x) is float and x >= 0 and y >= 0
    return math.exp(-(math.hypot(x / 0.1, y / 0.15) ** 1.2))


EXAMPLE = {
    "ns": (5, 5),
    "xmin": -1,
    "xmax": 1,
    "ymin": -0.5,
    "ymax": 0.5,
    "maxm": (81, 81),
    "var": 0.5,
    "cov2": stable,
    "even": 1,
}


def test_the_published_example():
    result = g05zqf(**EXAMPLE, pad=1, icorr=2)
    table = np.array(
        [
            [0.8966, 0.8234, 0.6810, 0.5757, 0.5391],
            [0.8940, 0.8217, 0.6804, 0.5756, 0.5391],
            [0.8877, 0.8175, 0.6792, 0.5754, 0.5391],
            [0.8813, 0.8133, 0.6780, 0.5751, 0.5390],
            [0.8787, 0.8116, 0.6774, 0.5750, 0.5390],
        ]
    )
    index = [0, 1, 2, 3, 4, 3, 2, 1]
    assert_close(result.lam, table[np.ix_(index, index)].ravel(order="F"), 5e-5)
    assert (result.m, result.approx, result.rho, result.icount, result.eig.tolist()) == (
        (8, 8),
        0,
        1,
        0,
        [0, 0, 0],
    )
    assert_close([result.xx, result.yy], np.outer([0.4, 0.2], range(-2, 3)), 1e-15)


def test_uneven_covariances_take_powers_of_three(backend):
    model = gf.Exponential(length=(0.8, 0.3), angle=0.6)
    result = g05zqf((4, 2), 0, 1, 0, 1, (81, 81), 2, lambda x, y: float(model.covariance([x, y])), 0)
    assert set(result.m) <= {3, 9, 27, 81} and not result.approx
    z = gf.to_numpy(g05zsf((4, 2), 4000, result.m, result.lam, result.rho, 1, **backend))
    fields = z.reshape(2, 4, -1).transpose(1, 0, 2).reshape(8, -1)  # x runs fastest
    assert_close(np.cov(fields), 2 * model.covariance(lags(gf.Grid((4, 2), (0.25, 0.5)))), 0.2)


@pytest.mark.parametrize("pad", [0, 1])
@pytest.mark.parametrize(("icorr", "power"), [(0, 1), (1, 0.5), (2, 0)])
def test_approximation(pad, icorr, power):
    def cov2(x, y, iuser, ruser):
        return math.exp(-(x * x + y * y) / ruser[iuser])

    result = g05zqf((4, 3), 0, 4, 0, 3, (20, 9), 3, cov2, 1, pad, icorr, iuser=1, ruser=[0, 30])
    x, y = np.ix_(np.fft.fftfreq(16, 1 / 16), np.fft.fftfreq(8, 1 / 8))
    values = np.fft.fft2(3 * np.exp(-(x * x + y * y) / 30) * ((abs(x) < 4) & (abs(y) < 3) | pad)).real
    negative = -values[values < 0]
    assert (result.m, result.approx, result.icount) == ((16, 8), 1, len(negative))
    assert result.rho == pytest.approx((values.sum() / values[values > 0].sum()) ** power)
    assert result.eig == pytest.approx([values.min(), negative @ negative, negative.sum()])
    assert_close(result.lam**2, np.maximum(values, 0).ravel(order="F"), 1e-12)
    scaled, plain = (g05zsf((4, 3), 2, result.m, result.lam, rho, 0) for rho in (result.rho, 1))
    assert_close(scaled, plain * result.rho**0.5, 1e-12)


@pytest.mark.parametrize(
    ("change", "ifail"),
    [
        ({"ns": (0, 5)}, 1),
        ({"xmax": -1}, 2),
        ({"ymin": 1}, 4),
        ({"maxm": (7, 81)}, 6),
        ({"maxm": (8, 8), "even": 0}, 6),
        ({"var": -1}, 7),
        ({"even": 2}, 9),
        ({"pad": 2}, 10),
        ({"icorr": 3}, 11),
    ],
)
def test_constraints(change, ifail):
    with pytest.raises(NagError, match=next(iter(change))) as failure:
        g05zqf(**EXAMPLE | change)
    assert pickle.loads(pickle.dumps(failure.value)).ifail == ifail


def test_degenerate_but_valid_input():
    assert g05zqf(**EXAMPLE | {"ns": (1, 1)}).lam == pytest.approx([0.5**0.5])
    assert not g05zqf(**EXAMPLE | {"var": 0}).lam.any()
    with pytest.raises(ValueError, match="cov2"):
        g05zqf(**EXAMPLE | {"cov2": lambda x, y: math.nan})
