"""The order, the system and the direction of the coordinates that the command is given."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from oracles import assert_close

import gpufields as gf
from gpufields._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
MODEL = gf.Exponential(length=2000, variance=4)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sample(flags, model=MODEL):
    return main(["sample", "--model", str(model), "--seed", "1", *shlex.split(flags)])


@pytest.mark.parametrize(
    ("text", "taken"),
    [
        (",x,y\n0,4,50\n1,7,-10", "x, y"),
        ("Lat (deg),Lon (deg)\n50,4\n-10,7", "Lon (deg), Lat (deg)"),
        ("north,east\n50,4\n-10,7", "east, north"),
    ],
)
def test_a_header_tells_the_columns_of_points(text, taken, capsys):
    Path("places.csv").write_text(text)
    assert sample("--points places.csv --plane -o z.csv") == 0
    assert f"2 rows of the columns {taken}\n" in capsys.readouterr().out
    assert gf.io.read_table("z.csv", [1, 2]).tolist() == [[4, 50], [7, -10]]


@pytest.mark.parametrize("columns", ["lat lon t", "lon lat t", "2 1 3"])
def test_data_and_points_are_ordered_by_their_names(columns):
    Path("t.csv").write_text("lat,lon,t\n50,4,1\n20,9,3\n")
    Path("places.csv").write_text("FID,POINT_X,POINT_Y\n0,9,20\n1,4,50\n")
    assert sample(f"--data t.csv --columns {columns} --points places.csv --sphere --mean-map m.npy") == 0
    assert_close(np.load("m.npy"), [3, 1], 1e-9)


@pytest.mark.parametrize("flags", ["--columns lon lat t", "--columns 1 2 3 --crs EPSG:4326"])
def test_degrees_need_a_choice_and_the_sphere_has_no_seam(flags, capsys):
    Path("t.csv").write_text("lon,lat,t\n179.5,65,1\n")
    flags += " --data t.csv --mean 0 --shape 3 2 --origin -179.5 65 --mean-map m.npy"
    assert sample(flags) == 1 and "Give --sphere" in capsys.readouterr().err
    assert sample(f"{flags} --sphere") == 0
    chord = 2 * 6371 * np.cos(np.radians(65)) * np.sin(np.radians(0.5))
    assert np.load("m.npy")[0, 0] == pytest.approx(np.exp(-chord / 2000))


def test_a_raster_wraps_onto_other_longitudes():
    values = np.arange(18.0).reshape(6, 3)
    gf.io.write("west.tif", values, gf.Grid((6, 3), 60, (-150, -60)), crs=4326)
    gf.io.write("east.tif", values, gf.Grid((6, 3), 60, (30, -60)), crs=4326)
    assert sample("--data west.tif --like east.tif --sphere -o z.npy") == 0
    assert_close(np.load("z.npy"), np.roll(values, 3, axis=0), 1e-7)


def test_a_fit_counts_each_pole_once(capsys):
    globe = gf.Globe(range(0, 360, 45), range(-90, 91, 30))
    gf.io.write("z.tif", values := gf.sample(MODEL, globe, 0), globe)
    assert main(shlex.split("fit --model exponential --data z.tif --sphere")) == 0
    is_kept = (abs(globe.latitudes) < 90) | (globe.longitudes == 0)[:, None]
    expected = gf.fit(MODEL, gf.Points.on_sphere(*globe.points()[is_kept].T), values[is_kept]).model
    assert eval(capsys.readouterr().out, vars(gf)).length == pytest.approx(expected.length, 1e-3)


@pytest.mark.parametrize(("cell", "latitudes"), [(30, range(75, -76, -30)), (80, [40, -40])])
def test_cells_stop_at_the_poles_and_the_files_are_those_of_a_globe(cell, latitudes):
    Path("t.csv").write_text("lon,lat,t\n10,90,1\n100,-90,2\n")
    assert sample(f"--data t.csv --columns lon lat t --sphere --cell {cell} -o z.nc --mean-map m.tif") == 0
    with xr.open_dataarray("z.nc") as stored, rasterio.open("m.tif") as raster:
        assert stored.dims == ("latitude", "longitude") and list(stored.latitude) == list(latitudes)
        assert raster.crs.to_epsg() == 4326


@pytest.mark.parametrize(
    ("name", "attributes", "first", "sign"),
    [("z", {"positive": "down"}, 0, 1), ("depth", {}, 0, 1), ("depth", {}, -9, -1), ("z", {}, 0, -1)],
)
@pytest.mark.parametrize("flags", ["--azimuth 90 --dip -45", ""])
def test_a_negative_dip_descends_whichever_way_z_points(name, attributes, first, sign, flags):
    axes = [("x", [0, 1, 2]), ("y", [0, 1]), (name, first + np.arange(3), attributes)]
    xr.DataArray(0.0, axes).to_netcdf("volume.nc")
    model = f"Exponential(length=(50, 1, 1){'' if flags else ', rotation=orientation(90, dip=-45)'})"
    assert sample(f"--like volume.nc {flags} -o z.nc", model) == 0
    with xr.open_dataarray("z.nc") as stored:
        assert eval(stored.model, vars(gf)).covariance([1, 0, sign]) == pytest.approx(np.exp(-(2**0.5) / 50))


def test_a_projected_crs_keeps_its_units_whatever_the_axes_are_named():
    coordinates = {"latitude": 5e6 + np.arange(3.0), "longitude": 4e5 + np.arange(4.0)}
    xr.DataArray(np.zeros((3, 4)), coordinates, name="z").to_netcdf("like.nc")
    sampler = gf.Sampler(MODEL, gf.io.grid_of("like.nc"))
    gf.io.write("z.nc", sampler.sample(0), like="like.nc", crs="EPSG:32631", keep_names=True)
    assert xr.load_dataset("z.nc")["longitude"].attrs["units"] == "metre"


def test_a_path_that_looks_like_a_keyword_is_quoted_as_it_is(capsys):
    assert sample("--data variable=zinc/a.csv --columns x y z --shape 3 2 -o z.npy") == 1
    assert "variable=zinc/a.csv" in capsys.readouterr().err
