"""Every argument that takes an array on a grid, given an xarray that is laid out in another way."""

import numpy as np
import pytest
import xarray as xr
from oracles import assert_close

import gpufields as gf

GRID, MODEL = gf.Grid((5, 5), 10, (100, 100)), gf.Exponential(length=20)  # its axes cannot be told apart
VALUES = np.random.default_rng(0).random(GRID.shape)
LABELLED = xr.DataArray(VALUES, [("x", GRID.axes[0]), ("y", GRID.axes[1])])
NORTH_UP = LABELLED.isel(y=slice(None, None, -1)).T
LAYOUTS = {
    "as the grid": LABELLED,
    "north up": NORTH_UP,
    "falling x": LABELLED.isel(x=slice(None, None, -1)),
    "degrees": NORTH_UP.rename(x="lon", y="Latitude"),
    "by attributes": NORTH_UP.rename(x="u", y="v").assign_coords(
        u=("u", NORTH_UP.x.values, {"axis": "X"}), v=("v", NORTH_UP.y.values, {"axis": "Y"})
    ),
    "no coordinates": xr.DataArray(VALUES.T, dims=["y", "x"]),
    "no names": xr.DataArray(VALUES),
    "lazy": NORTH_UP.chunk(2),
    "packed": (2 * NORTH_UP - 2).assign_attrs(scale_factor=0.5, add_offset=1.0),
}
POINTS = [(100, 110), (130, 120), (120, 140)]
ARGUMENTS = {
    "mean": lambda z: gf.sample(MODEL, GRID, 0, mean=z),
    "drift": lambda z: gf.Sampler(MODEL, GRID).condition(POINTS, [1, 2, 4], drift=(z, [0, 1, 3])).mean,
    "variogram": lambda z: gf.stats.variogram(z, GRID, [(1, 0), (1, 2)]),
    "covariance": lambda z: gf.stats.covariance(z, GRID, [(1, 0), (1, 2)], mean=VALUES**2),
    "the mean of covariance": lambda z: gf.stats.covariance(VALUES**2, GRID, [(1, 0), (1, 2)], mean=z),
    "rate": lambda z: gf.cox.intensity(VALUES, z, 1),
    "points": lambda z: gf.cox.points(z, GRID, 0),
    "to_xarray": lambda z: gf.to_xarray(z, GRID),
    "onto": lambda z: gf.io.onto(z, NORTH_UP),
    "show": lambda z: gf.plot.show(z, GRID).images[0].get_array(),
    "show without a grid": lambda z: gf.plot.show(z).images[0].get_array(),
}


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_labels_say_where_values_lie(argument):
    expected = ARGUMENTS[argument](VALUES)
    for name, labelled in LAYOUTS.items():
        assert np.allclose(ARGUMENTS[argument](labelled), expected, rtol=0, atol=1e-12), name


@pytest.mark.parametrize("argument", ["mean", "drift", "the mean of covariance", "points", "onto", "show"])
def test_another_place_is_refused(argument):
    with pytest.raises(ValueError, match="labels of .* must agree with Grid.*'x' from 110 to 150.*values"):
        ARGUMENTS[argument](NORTH_UP.assign_coords(x=NORTH_UP.x + 10))


def test_results_that_are_like_their_input_keep_its_layout():
    window = [(95, 95), (145, 95), (95, 125)]
    for function in (
        lambda z: gf.cox.masked(z, GRID, window, fill=-1),
        lambda z: gf.cox.masked(z, GRID, (NORTH_UP > 0.5), fill=-1),
        lambda z: gf.cox.counts(z, GRID, 0, window=window),
    ):
        result = function(NORTH_UP)
        assert result.dims == ("y", "x") and result.y[0] == 140
        assert_close(result.values[::-1].T, function(VALUES), 0)
    assert (gf.cox.mask(GRID, NORTH_UP > 0.5) == (VALUES > 0.5)).all()


def test_two_labelled_arrays_are_aligned_with_each_other():
    assert_close(gf.cox.intensity(NORTH_UP, LABELLED, 0).values[::-1].T, VALUES * np.exp(VALUES), 1e-15)
    assert_close(gf.stats.covariance(NORTH_UP, GRID, [1, 2], mean=LABELLED), 0, 0)
    scores = gf.transforms.normal_scores([1, 2, 5])
    assert_close(scores.moments(LABELLED, NORTH_UP), scores.moments(VALUES, VALUES), 0)
    with pytest.raises(ValueError, match="rate has other coordinates along 'x'"):
        gf.cox.intensity(NORTH_UP, LABELLED.assign_coords(x=np.arange(5)), 0)


def test_a_mean_or_drift_with_fewer_or_more_dimensions():
    along_x = LABELLED.isel(y=0, drop=True)
    assert_close(ARGUMENTS["mean"](along_x), ARGUMENTS["mean"](VALUES[:, :1]), 0)
    assert_close(ARGUMENTS["mean"](NORTH_UP.expand_dims(band=[1])), ARGUMENTS["mean"](VALUES), 0)
    model = gf.Coregional([(np.eye(2), gf.Nugget(variance=0))], names=["u", "v"])
    means = xr.concat([NORTH_UP, -NORTH_UP], xr.DataArray(["v", "u"], dims="variable"))
    assert_close(gf.sample(model, GRID, 0, mean=means), [-VALUES, VALUES], 0)
    prior, at_points = gf.Sampler(MODEL, GRID), [(0, 1), (1, 5), (3, 2)]
    labelled, plain = xr.concat([NORTH_UP, NORTH_UP**2], "p"), np.stack([VALUES, VALUES**2], axis=-1)
    given = (labelled, xr.DataArray(plain), plain)
    means = [prior.condition(POINTS, [1, 2, 4], drift=(x, at_points)).mean for x in given]
    assert_close(means[:2], [means[2]] * 2, 0)


def test_coordinates_decide_where_names_do_not():
    grid, values = gf.Grid((5, 4), (1, 3)), VALUES[:, :4]
    for dims in ["y", "x"], ["a", "b"]:
        assert_close(gf.to_xarray(gf.to_xarray(values, grid, dims=dims), grid).values, values, 0)
    assert_close(gf.to_xarray(gf.to_xarray(values, grid, dims=["a", "b"]).T, grid).values, values, 0)


def test_a_code_for_no_value_is_no_value():
    coded = NORTH_UP.where(NORTH_UP > 0.2, -9999).assign_attrs(_FillValue=-9999)
    assert_close(
        ARGUMENTS["variogram"](coded), ARGUMENTS["variogram"](np.where(VALUES > 0.2, VALUES, np.nan)), 0
    )
    assert gf.transforms.lognormal(coded, 1, 1).isnull().sum() == (VALUES <= 0.2).sum()
    with pytest.raises(ValueError, match="mean must be finite"):
        ARGUMENTS["mean"](coded)


def test_four_axes_go_by_their_names():
    grid = gf.Grid((2, 2, 2, 2))
    labelled = gf.to_xarray(np.arange(16.0).reshape(grid.shape), grid)
    shuffled = labelled.transpose("x2", "x0", "x3", "x1")
    assert (gf.Sampler(gf.Nugget(), grid, mean=shuffled).mean == labelled.values).all()
