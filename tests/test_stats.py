import dask.array
import jax
import numpy as np
import pytest
from oracles import assert_close

import gpufields as gf

GRID = gf.Grid((5, 4), 0.5)
FIELDS = np.random.default_rng(0).normal(size=(2, 3, 5, 4))


def pairs(lag, fields=FIELDS):
    ends = [(p, (p[0] + lag[0], p[1] + lag[1])) for p in np.ndindex(5, 4)]
    return np.array(
        [(fields[..., *p], fields[..., *q]) for p, q in ends if q in set(np.ndindex(5, 4))]
    ).swapaxes(0, 1)


def test_against_a_loop_over_pairs(put):
    lags = [(0, 0), (1, 0), (2, -3), (-4, 1)]
    variogram = np.stack([((a - b) ** 2).mean(0) / 2 for a, b in map(pairs, lags)], -1)
    covariance = np.stack([((a - 1) * (b - 1)).mean(0) for a, b in map(pairs, lags)], -1)
    result = gf.stats.variogram(put(FIELDS), GRID, lags)
    assert type(result) is type(put(FIELDS))
    assert_close(result, variogram, 1e-14)
    assert_close(gf.stats.covariance(put(FIELDS), GRID, lags, mean=1), covariance, 1e-14)
    assert_close(gf.stats.variogram(put(FIELDS), GRID, lags[2]), variogram[..., 2], 1e-14)


def test_steins_formulas(put):
    z, n = FIELDS[..., :4, :], 4
    near, far = (
        (
            ((z[..., k:] - z[..., :-k]) ** 2).sum((-1, -2))
            + ((z[..., k:, :] - z[..., :-k, :]) ** 2).sum((-1, -2))
        )
        / (4 * n * (n - k))
        for k in (1, 2)
    )
    alpha, c = gf.stats.stein_estimates(put(z), gf.Grid((4, 4), 0.5))
    assert_close(alpha, np.log2(far / near), 1e-13)
    assert_close(c, near / 0.5 ** np.log2(far / near), 1e-13)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5])
def test_steins_study_recovers_the_parameters(alpha):
    grid = gf.Grid((182, 182), 1 / 256)
    estimates = gf.stats.stein_estimates(
        gf.sample(gf.FractionalBrownian(hurst=alpha / 2), grid, 0, 100), grid
    )
    assert estimates.alpha.mean() == pytest.approx(alpha, abs=0.02)
    assert np.corrcoef(*estimates)[0, 1] > 0.9


def test_pairs_with_a_missing_value_are_left_out(put):
    window = np.random.default_rng(1).random((5, 4)) < 0.7
    window[0] = False
    masked, lags = gf.cox.masked(put(FIELDS), GRID, window), [(1, 0), (2, -1), (4, 0)]
    kept = [pairs(lag)[:, np.all(pairs(lag, window), axis=0)] for lag in lags[:2]]
    variogram = gf.to_numpy(gf.stats.variogram(masked, GRID, lags))
    assert_close(variogram[..., :2], np.stack([((a - b) ** 2).mean(0) / 2 for a, b in kept], -1), 1e-14)
    assert np.isnan(variogram[..., 2]).all()
    assert_close(gf.stats.covariance(masked, GRID, lags[0]), kept[0].prod(0).mean(0), 1e-14)
    assert np.isfinite(gf.to_numpy(gf.stats.stein_estimates(masked, GRID).alpha)).all()


def test_missing_values_in_masked_lazy_and_traced_arrays():
    holed = np.where(FIELDS > 1, np.nan, FIELDS)
    expected = gf.stats.covariance(holed, GRID, (1, 0), mean=0.5)
    assert_close(gf.stats.covariance(np.ma.masked_greater(FIELDS, 1), GRID, (1, 0), mean=0.5), expected, 0)
    lazy = gf.stats.covariance(dask.array.from_array(holed, (1, 2, 3, 4)), GRID, (1, 0), mean=0.5)
    assert_close(lazy.compute(), expected, 1e-15)
    gradient = jax.grad(lambda z: gf.stats.covariance(z, GRID, (1, 0)).sum())(holed)
    assert np.isfinite(gradient).all() and not gradient[FIELDS > 1].any()


def test_an_unstated_mean_that_the_fields_contradict_is_refused(put):
    shifted = put(np.where(FIELDS > 2, np.nan, FIELDS + 100))
    with pytest.raises(ValueError, match="mean was not given, but the fields average"):
        gf.stats.covariance(shifted, GRID, (1, 0))
    assert_close(gf.stats.covariance(shifted, GRID, (1, 0), mean=0), 1e4, 200)
