import pickle

import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import xarray as xr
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
        (lambda p: -np.log1p(-np.asarray(p)), -np.log1p(-p)),  # which "strict" refuses, as a GPU would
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


def test_a_distributions_parameters_may_vary_in_space():
    gamma = scipy.stats.gamma(np.arange(1, 5))
    assert_close(gf.transforms.marginal(Z, gamma), gamma.ppf(scipy.stats.norm.cdf(Z)), 1e-9)


SHARES = np.array([[0.2, 0.5, 0.3], [0, 0.9, 0.1], [0.6, 0.4, 0], [0.1, 0, 0.9]])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_proportions_that_vary_in_space(put, dtype):
    z = np.tile(scipy.stats.norm.ppf((np.arange(100) + 0.5) / 100)[:, None], 4).astype(dtype)
    for shares in SHARES, put(SHARES):
        labels = gf.to_numpy(gf.transforms.facies(put(z), shares))
        assert_close((labels[..., None] == np.arange(3)).mean(axis=0), SHARES, 1e-12)


def test_proportions_may_be_traced_or_labelled():
    z, shares = Z / 3, SHARES * [[1], [1], [1], [2]]
    expected = (scipy.stats.norm.cdf(z)[..., None] > SHARES.cumsum(axis=1)).sum(axis=-1)
    assert_close(jax.jit(gf.transforms.facies)(z, shares), np.where(np.arange(4) < 3, expected, -1), 0)
    labelled = gf.to_xarray(z, GRID)
    along_y = xr.DataArray(SHARES, {"y": labelled.y}, ("y", "rock"))[::-1]
    found = gf.transforms.facies(labelled.transpose("y", ...).chunk(), along_y)
    assert_close(found.transpose(*labelled.dims).values, expected, 0)
    with pytest.raises(ValueError, match=r"sum to 1 .*unlike \[0.2, 0.0, 1.8\]"):
        gf.transforms.facies(z, shares)
    with pytest.raises(ValueError, match="proportions, without their last axis"):
        gf.transforms.facies(z, SHARES[:3])


def test_a_nan_gets_no_label_under_jit():
    labels = jax.jit(lambda z: gf.transforms.facies(z, [0.5, 0.5]))(jnp.array([-1, jnp.nan, 1]))
    assert labels.tolist() == [0, -1, 1]


GRID = gf.Grid((3, 4), 2, 100)
STEPS = {
    "lognormal": lambda z: gf.transforms.lognormal(z, 2, 1),
    "marginal": lambda z: gf.transforms.marginal(z, scipy.stats.gamma(2)),
    "marginal ": lambda z: gf.transforms.marginal(z, lambda p: p**2),
    "facies": lambda z: gf.transforms.facies(z, [0.3, 0.7]),
    "facies ": lambda z: gf.transforms.facies(z, SHARES),
    "inverse": gf.transforms.normal_scores([1, 5, 2], tails=(0, 9)).inverse,
    "masked": lambda z: gf.cox.masked(z, GRID, Z[0] < -1, fill=7),
    "intensity": lambda z: gf.cox.intensity(z, np.arange(4), 1),
}


@pytest.mark.parametrize("name", STEPS)
def test_labels_and_laziness_are_kept(name):
    step, chunks = STEPS[name], dask.array.from_array(Z, (1, 2, 3))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy, labelled = step(chunks), step(gf.to_xarray(chunks, GRID, seed=3))
    assert lazy.chunks == labelled.chunks == chunks.chunks and lazy.dtype == step(Z).dtype
    assert_close(lazy.compute(), step(Z), 0)
    for result in labelled, step(gf.to_xarray(Z, GRID, seed=3)):
        assert_close(result.sel(sample=1, x=102), step(Z)[1, 1], 0)
        assert result.seed == 3 and result.transforms.startswith(name.strip())


def test_each_step_is_recorded_and_the_input_is_left_alone():
    labelled = gf.to_xarray(Z, GRID)
    counts = gf.cox.counts(gf.cox.intensity(labelled.chunk(), 1, 1), GRID, 0)
    assert counts.transforms == "intensity; counts" and "transforms" not in labelled.attrs
    assert_close(counts, gf.cox.counts(gf.cox.intensity(Z, 1, 1), GRID, 0), 0)


def test_normal_scores_are_the_quantiles_of_mid_ranks(put):
    values = np.random.default_rng(0).gamma(0.5, size=200).round(1)  # with many ties
    table = gf.transforms.normal_scores(values)
    assert_close(table.scores, scipy.stats.norm.ppf((scipy.stats.rankdata(values) - 0.5) / 200), 1e-13)
    assert_close(table.inverse(put(table.scores.reshape(4, 50))), values.reshape(4, 50), 1e-13)
    z = scipy.stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    back = gf.to_numpy(table.inverse(put(z)))
    assert_close(
        back, np.interp(z, scipy.stats.norm.ppf((np.arange(200) + 0.5) / 200), np.sort(values)), 1e-12
    )
    assert (back == 0).mean() == pytest.approx((values == 0).mean(), abs=1 / 200)


def test_declustering_weights_count_as_repeats():
    weighted = gf.transforms.normal_scores([3.0, 1.0, 7.0], weights=[0.2, 0.1, 0.3])
    assert_close(weighted.scores, gf.transforms.normal_scores([3, 1, 7, 3, 7, 7]).scores[:3], 1e-14)
    assert_close(weighted.inverse(weighted.scores), [3, 1, 7], 1e-14)


def test_the_tails_of_normal_scores(put):
    z = scipy.stats.norm.ppf([1e-300, 0.125, 0.25, 0.5, 0.875, 1, np.nan])
    closed, opened = (gf.transforms.normal_scores([10, 20], tails=tails) for tails in (None, (0, 100)))
    np.testing.assert_allclose(gf.to_numpy(closed.inverse(put(z))), [10, 10, 10, 15, 20, 20, np.nan])
    np.testing.assert_allclose(
        gf.to_numpy(opened.inverse(put(z))), [0, 5, 10, 15, 60, 100, np.nan], atol=1e-12
    )
    assert pickle.loads(pickle.dumps(opened)).tails == (0, 100)
