"""Empirical variograms against SciPy's list of all pairs."""

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conditioning.observing import with_gaps
from oracles import assert_close
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist

import gpufields as gf
from gpufields.stats import empirical_variogram


def by_all_pairs(points, values, bins, max_lag, direction=None, tolerance=22.5, periods=np.inf):
    first, second = np.triu_indices(len(points), 1)
    lags = points[first] - points[second]
    lags -= np.nan_to_num(periods, posinf=0) * np.rint(lags / periods)
    distances, halves = np.linalg.norm(lags, axis=1), pdist(values[:, None], "sqeuclidean") / 2
    index = np.maximum(np.digitize(distances.round(10), np.linspace(0, max_lag, bins + 1).round(10), True), 1)
    if direction is not None:
        cosines = abs(lags @ direction) / np.linalg.norm(direction) / np.maximum(distances, 1e-300)
        index[(np.degrees(np.arccos(np.minimum(cosines, 1))).round(5) > tolerance) & (distances > 0)] = 0
    means = pd.DataFrame({"lag": distances, "half": halves}).groupby(index).mean().reindex(range(1, bins + 1))
    return means["lag"], means["half"], np.bincount(index, minlength=bins + 2)[1:-1]


def assert_same(found, expected):
    assert found.pairs.tolist() == expected[2].tolist() and found.pairs.sum()
    np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-9)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("directed", [False, True])
def test_scattered_data(ndim, directed):
    generator = np.random.default_rng(0)
    points, values = 6e6 + generator.uniform(0, 90, (900, ndim)), generator.normal(1e4, 1, 900)
    points[1] = points[0]
    options = {"direction": np.arange(ndim) - 0.7, "tolerance": 30} if directed else {}
    third = np.linalg.norm(np.ptp(points, axis=0)) / 3
    assert_same(
        empirical_variogram(points, values, **options), by_all_pairs(points, values, 15, third, **options)
    )


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (gf.Grid(50, 0.1), {"bins": 10, "max_lag": 2}),
        (gf.Grid((14, 11), (1, 2)), {"bins": 40, "max_lag": 30}),
        (gf.Grid((14, 11), 0.3), {"bins": 5, "max_lag": 1.5, "direction": [1, 0], "tolerance": 45}),
        (gf.Grid((14, 11)), {"bins": 5, "max_lag": 9, "direction": [1, -1], "tolerance": 0}),
        (gf.Grid((6, 1, 7, 5)), {"bins": 4, "max_lag": 4}),
        (gf.Grid((10, 9), periodic=(True, False)), {"bins": 8, "max_lag": 8}),
        (gf.Grid((10, 9), periodic=True), {"bins": 3, "max_lag": 3}),
    ],
)
def test_gridded_data_with_pairs_on_the_edges(grid, options):
    values = 1e5 + with_gaps(grid.shape)
    points, known = grid.points()[~np.isnan(values)], values[~np.isnan(values)]
    expected = by_all_pairs(points, known, **options, periods=np.where(grid.periodic, grid.shape, np.inf))
    assert_same(empirical_variogram(grid, values, **options), expected)
    if not any(grid.periodic):
        assert_same(empirical_variogram(points, known, **options), expected)


def test_labels_masks_and_devices(put):
    grid, values = gf.Grid((14, 11), (1, 2)), with_gaps((14, 11))
    values[:3] = np.nan
    expected = by_all_pairs(grid.points()[~np.isnan(values)], values[~np.isnan(values)], 15, 500**0.5 / 3)
    north_up = xr.DataArray(values.T[::-1], {"y": grid.axes[1][::-1], "x": grid.axes[0]})
    for given in north_up, np.ma.masked_invalid(values), put(values):
        assert_same(empirical_variogram(grid, given), expected)


@pytest.mark.parametrize(
    ("where", "values", "options", "message"),
    [
        ([0, 1], [1, np.nan], {}, "values are NaN or infinite in row 1"),
        ([0, np.inf], [1, 2], {}, "where is NaN or infinite in row 1"),
        ([0, 1], [1, 2, 3], {}, r"values must have shape \(2,\)"),
        ([0], [1], {}, "at least 2 data"),
        ([3, 3], [1, 2], {}, "only one distinct point"),
        (gf.Grid(3), [[1, 2, 3]], {}, "pass one field"),
        (gf.Grid(3), [1, np.nan, np.nan], {}, "at least 2 data"),
        ([0, 1], [1, 2], {"bins": 0}, "bins"),
        ([0, 1], [1, 2], {"max_lag": 0}, "max_lag"),
        ([0, 1], [1, 2], {"direction": [1, 0]}, "direction must be a vector with 1"),
        ([0, 1], [1, 2], {"direction": 0}, "direction must be"),
        ([0, 1], [1, 2], {"tolerance": 91}, "tolerance must be from 0 to 90"),
    ],
)
def test_bad_arguments(where, values, options, message):
    with pytest.raises(ValueError, match=message):
        empirical_variogram(where, values, **options)


def test_the_plot_shows_the_bins_and_the_model():
    empirical = [1, np.nan, 3], [0.5, np.nan, 0.9], [10, 0, 20]
    model = gf.Exponential(length=(4, 1)) + gf.Nugget(variance=0.2)
    along, around = matplotlib.figure.Figure().subplots(2)
    gf.plot.variogram(empirical, model, direction=(0, -2), ax=along)
    x, y = along.lines[0].get_data()
    assert_close(y, 1.2 - np.exp(-x), 1e-12)
    assert along.collections[0].get_offsets().tolist() == [[1, 0.5], [3, 0.9]] and len(along.collections) == 1
    band = gf.plot.variogram(empirical, model, ax=around).collections[1].get_paths()[0].vertices
    assert_close(np.unique(band[band[:, 0] == x[-1], 1]), 1.2 - np.exp(-x[-1] / np.array([4, 1])), 1e-3)
    with pytest.raises(ValueError, match="give direction"):
        gf.plot.variogram(empirical, gf.Custom(model.covariance), ax=along)


def test_a_short_max_lag_among_many_points():
    points = np.random.default_rng(0).random((40_000, 2))
    found = empirical_variogram(points, points[:, 0], max_lag=0.004)
    assert found.pairs.sum() == len(cKDTree(points).query_pairs(0.004))


@pytest.mark.parametrize(
    "count, progress, has_bar",
    [
        (50, True, True),
        (50, None, False),
        pytest.param(33_000, None, True, marks=pytest.mark.slow),
        pytest.param(33_000, False, False, marks=pytest.mark.slow),
    ],
)
def test_over_500_million_pairs_show_a_bar_unless_told_otherwise(count, progress, has_bar, capsys):
    empirical_variogram(np.arange(count), np.sin(np.arange(count)), max_lag=count, progress=progress)
    assert ("variogram" in capsys.readouterr().err) == has_bar
