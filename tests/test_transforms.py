import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from oracles import assert_close

import gpufields as gf

Z = np.linspace(-4, 4, 24).reshape(2, 3, 4)


def test_lognormal(put):
    mean, variance = gf.transforms.lognormal_parameters(2e-5, 1.6e-5)
    assert (round(mean, 5), round(variance, 6)) == (-11.06713, 0.494696)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    x = gf.to_numpy(gf.transforms.lognormal(put(nodes), 2e-5, 1.6e-5))
    assert np.average([x, (x - 2e-5) ** 2], 1, weights) == pytest.approx([2e-5, 1.6e-5**2], rel=1e-12, abs=0)


def test_any_marginal(put):
    gamma, p = scipy.stats.gamma(2.5), scipy.stats.norm.cdf(Z)
    for quantile, expected in (
        (gamma, gamma.ppf(p)),
        (gamma.ppf, gamma.ppf(p)),
        (lambda p: 3 * p**2, 3 * p**2),
    ):
        result = gf.transforms.marginal(put(Z), quantile)
        assert type(result) is type(put(Z))
        assert_close(result, expected, 1e-9)


def test_the_far_tail_survives_float32():
    z = np.array([-6, 0, 6], "f")
    expected = -scipy.stats.norm.logsf(z.astype(float))
    assert_close(gf.transforms.marginal(z, lambda p: -np.log1p(-p)), expected, 1e-5)
    assert_close(
        gf.transforms.marginal(jnp.asarray(z), lambda p: -jnp.log1p(-p), lambda p: -jnp.log(p)),
        expected,
        1e-4,
    )


def test_facies_have_their_proportions(put):
    z = scipy.stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    labels = gf.to_numpy(gf.transforms.facies(put(z), [0, 0.2, 0.5, 0, 0.3, 0]))
    assert np.bincount(labels).tolist() == [0, 200, 500, 0, 300] and (np.diff(labels) >= 0).all()
