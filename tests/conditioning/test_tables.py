"""The names of a table's columns, and the masks in a list, count."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_close

import gpufields as gf

GRID, GLOBE = gf.Grid((12, 10)), gf.Globe(np.arange(0, 360, 30), np.arange(-60, 61, 30))
MODEL = gf.Exponential(length=3)
PAIR = gf.Coregional([([[1, 0.5], [0.5, 2]], MODEL)], names=["a", "b"])
TABLE = pd.DataFrame({"x": [1, 6.5], "y": [2, 7], "a": [1, np.nan], "b": [-2, 0.5]})
STATIONS = pd.DataFrame({"Lat (deg)": [30, -60], "lon": [60, 0], "t": [1.0, -1]})


def test_variables_are_matched_by_name():
    prior, points = gf.Sampler(PAIR, GRID, mean=pd.Series({"b": 1, "a": 0})), TABLE[["x", "y"]]
    plain = gf.Sampler(PAIR, GRID, mean=[0, 1]).condition(
        points, [(1, -2), (np.nan, 0.5)], error_variance=[0, 0.3]
    )
    labelled = xr.DataArray([[-2, 0.5], [1, np.nan]], {"variable": ["b", "a"]}, ["variable", "point"])
    for values in TABLE[["b", "a"]], labelled:
        posterior = prior.condition(points, values, error_variance=pd.Series({"b": 0.3, "a": 0}))
        assert_close(posterior.mean, plain.mean, 0)
        assert_close(plain.with_values(values).mean, plain.mean, 0)
    with pytest.raises(ValueError, match=r"values has the variables \['b', 'y'\].*to_numpy"):
        prior.condition(points, TABLE[["b", "y"]])


def test_longitudes_and_latitudes_are_told_by_name():
    prior = gf.Sampler(gf.Exponential(length=3000), GLOBE)
    posterior = prior.condition(STATIONS[["Lat (deg)", "lon"]], STATIONS["t"])
    assert posterior.mean[[2, 0], [3, 0]] == pytest.approx([1, -1])
    assert posterior.predict(STATIONS[["Lat (deg)", "lon"]]).mean == pytest.approx([1, -1])


@pytest.mark.parametrize(
    "call",
    [
        lambda: gf.Sampler(MODEL, GRID).condition(TABLE[["y", "x"]], TABLE["b"]),
        lambda: gf.Points(TABLE[["y", "x"]]),
        lambda: gf.Points.on_sphere(STATIONS["Lat (deg)"], STATIONS["lon"]),
        lambda: gf.Globe(STATIONS["Lat (deg)"], STATIONS["lon"]),
        lambda: gf.log_likelihood(gf.Exponential(length=(3, 1)), TABLE[["y", "x"]], TABLE["b"]),
    ],
)
def test_other_coordinates_out_of_order_are_refused(call):
    with pytest.raises(ValueError, match="x or longitude comes first.*to_numpy"):
        call()


def test_points_on_a_sphere_are_no_data_for_a_plane():
    for domain in GRID, gf.Points(TABLE[["x", "y"]]):
        with pytest.raises(ValueError, match="points are on a sphere.*Globe"):
            gf.Sampler(MODEL, domain).condition(gf.Points.on_sphere([3], [4]), [1])


def test_masks_within_a_list_are_gaps():
    bands = np.random.default_rng(0).normal(size=(2, 12, 10))
    bands[0, 3:6], bands[1, :, 4] = -9999, -9999
    prior = gf.Sampler(PAIR, GRID)
    expected = prior.condition_on_raster(np.where(bands == -9999, np.nan, bands)).mean
    masked = np.ma.masked_equal(bands, -9999)
    for nested in list(masked), [list(band) for band in masked]:
        assert_close(prior.condition_on_raster(nested).mean, expected, 0)
