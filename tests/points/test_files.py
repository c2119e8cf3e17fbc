import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from oracles import assert_close
from points.places import scatter

import gpufields as gf
from gpufields._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
MODEL, MESH = gf.Exponential(length=30), gf.Points(60 * scatter(14))
GLOBE = gf.Globe(range(-150, 180, 60), [60, 20, -20, -60])
WELLS, HEADS = np.array([(5, 8), (40, 20.5), MESH.coordinates[2]]), np.array([1.0, 2.5, 0.5])


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    east, north = MESH.coordinates.T
    pd.DataFrame({"id": range(14), "north": north, "east": east, "top": 7}).to_csv("cells.csv", index=False)
    np.savetxt("bare.txt", MESH.coordinates)
    np.savetxt("wells.csv", np.c_[WELLS, HEADS], delimiter=",", header="east,north,head", comments="")


def sample(flags):
    return main(["sample", "--model", f"1 * {MODEL}", "--seed", "1", *shlex.split(flags)])


def table(path):
    return pd.read_csv(path, dtype=object).astype(float)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize(
    "where", [MESH, gf.Points.on_sphere(*MESH.coordinates.T), gf.Globe([0, 90], [50, 10, 0])]
)
def test_stores_carry_the_coordinates_and_can_be_replaced(where, suffix):
    sampler = gf.Sampler(MODEL, where)
    labelled = gf.to_xarray(sampler.sample(0, 2), sampler, seed=0)
    gf.io.write(f"f.{suffix}", labelled.values + 1, sampler, crs="EPSG:4326")
    gf.io.write(f"f.{suffix}", labelled.T, sampler, seed=0)
    with xr.open_dataarray(f"f.{suffix}") as stored:
        xr.testing.assert_equal(stored.transpose(*labelled.dims), labelled)
        assert stored.model == str(MODEL)
        if where.radius:
            assert stored.longitude.units == "degrees_east" and stored.sphere_radius == 6371
            assert np.array_equal(np.unique(stored.latitude), np.unique(where.points()[..., 1]))
        else:
            assert np.array_equal(np.c_[stored.x, stored.y], MESH.coordinates)


class Ring(gf.Domain):
    """A user's domain, with two axes and coordinates of its own."""

    coordinate_names = ("distance", "bearing")

    def points(self):
        return gf.Grid((3, 4), (1, 0.5), (5, 0)).points()

    def cartesian(self, coordinates):
        return coordinates[:, :1] * np.c_[np.sin(coordinates[:, 1]), np.cos(coordinates[:, 1])]


def test_a_users_domain_is_written_and_shown():
    ring = Ring()
    fields = np.moveaxis(ring.points(), -1, 0)
    gf.io.write("f.csv", fields, ring)
    written = table("f.csv")
    assert list(written) == ["distance", "bearing", "field_0", "field_1"] and len(written) == 12
    assert np.array_equal(written.values[:, :2], written.values[:, 2:])
    for path in "f.nc", "f.zarr":
        gf.io.write(path, gf.to_xarray(fields, ring), ring)
        with xr.open_dataarray(path) as stored:
            xr.testing.assert_equal(stored.transpose("sample", *ring.dims), gf.to_xarray(fields, ring))
            assert (stored[0] == stored.distance).all() and (stored[1] == stored.bearing).all()
    dots = gf.plot.show(fields[1], ring).collections[0]
    assert np.array_equal(dots.get_offsets()[:, 1], dots.get_array())
    with pytest.raises(ValueError, match="not scattered points"):
        gf.io.write("f.png", fields, ring)


@pytest.mark.parametrize("step", [1, -1])
def test_a_globe_is_a_geotiff_with_north_up(step):
    globe = gf.Globe(GLOBE.longitudes[::step], GLOBE.latitudes[::step])
    gf.io.write("f.tif", np.moveaxis(globe.points(), -1, 0), globe)
    with rasterio.open("f.tif") as raster:
        assert raster.crs.to_epsg() == 4326 and raster.xy(0, 0) == (-150, 60)
        assert np.array_equal(raster.read().T, GLOBE.points())


@pytest.mark.parametrize("where", [MESH, GLOBE, gf.Grid((3, 2), 0.1)])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_table_gives_every_number_back(where, dtype):
    fields = gf.sample(MODEL, where, 0, 2, dtype=dtype)
    fields.flat[1] = np.nan
    gf.io.write("f.csv", fields, where, name="a,b")
    written = table("f.csv")
    assert list(written)[2:] == ["a,b_0", "a,b_1"] and "nan" not in Path("f.csv").read_text()
    assert np.array_equal(written.values[:, :2], where.points().reshape(-1, 2))
    assert np.array_equal(written.values[:, 2:].T.astype(dtype), fields.reshape(2, -1), equal_nan=True)


def test_names_in_a_table_stay_text():
    names = ["=1+1", "-a", "b;@c", "Zn µg/l"]
    gf.io.write("f.csv", np.ones((4, 14)), MESH, name=names)
    assert Path("f.csv").read_bytes().startswith("x,y,'=1+1,'-a,b;'@c,Zn µg/l\n".encode("utf-8-sig"))
    assert gf.io.read_table("f.csv", ["x", "=1+1", "Zn µg/l"]).shape == (14, 3)


def test_formats_that_cannot_hold_them_say_so():
    with pytest.raises(ValueError, match="not scattered points: write .csv"):
        gf.io.write("f.tif", np.zeros(14), MESH)
    with pytest.raises(ValueError, match="evenly spaced latitudes"):
        gf.io.write("f.tif", np.zeros((2, 3)), gf.Globe([0, 90], [50, 10, 0]))
    with pytest.raises(TypeError, match="need their Points"):
        gf.io.write("f.nc", gf.to_xarray(np.zeros(14), MESH))


def test_plots_put_each_value_at_its_place():
    dots = gf.plot.show(MESH.coordinates[:, 0], MESH).collections[0]
    assert np.array_equal(dots.get_offsets()[:, 0], dots.get_array())
    ax = gf.plot.show(GLOBE.points()[..., 1], GLOBE)
    assert ax.get_ylabel() == "latitude" and ax.collections[0].get_array()[:, 0].tolist() == [
        -60,
        -20,
        20,
        60,
    ]


@pytest.mark.parametrize(
    "flags, names", [("bare.txt", "x y"), ("cells.csv --columns east north", "east north")]
)
def test_the_command_draws_at_points(flags, names):
    assert sample(f"--points {flags} --count 2 --start 3 -o f.csv") == 0
    written = table("f.csv")
    assert list(written) == [*names.split(), "field_3", "field_4"]
    assert np.array_equal(written.values, np.c_[MESH.coordinates, gf.sample(MODEL, MESH, 1, 2, start=3).T])


@pytest.mark.parametrize("points", ["cells.csv", "bare.txt"])
@pytest.mark.parametrize("sphere", [None, 50])
def test_the_command_conditions_at_points(points, sphere):
    flags = f"--points {points} --data wells.csv --columns east north head --log" + " --sphere 50" * bool(
        sphere
    )
    assert sample(f"{flags} -o f.csv --quantile-map 0.5 q.csv --variance-map v.nc") == 0
    where = gf.Points.on_sphere(*MESH.coordinates.T, sphere) if sphere else MESH
    posterior = gf.Sampler(MODEL, where).condition(WELLS, np.log(HEADS), unknown_mean=True)
    assert_close(table("f.csv").field, np.exp(posterior.sample(1)), 1e-12)
    assert_close(table("q.csv").values[:, 2], np.exp(posterior.mean), 1e-12)
    with xr.open_dataarray("v.nc") as variance:
        assert variance.dims == ("point",) and np.flatnonzero(variance < 1e-12).tolist() == [2]


def test_a_header_orders_the_coordinates():
    Path("places.csv").write_text("Lat;Lon\n50,5;4\n-10;100,25\n")
    assert sample("--points places.csv --sphere -o f.csv") == 0
    assert table("f.csv").iloc[:, :2].to_dict("list") == {"Lon": [4, 100.25], "Lat": [50.5, -10]}


def test_a_geographic_raster_is_plane_or_on_the_sphere_as_asked(capsys):
    model, globe = gf.Exponential(length=5000), gf.Globe(GLOBE.longitudes, GLOBE.latitudes[::-1])
    image = gf.sample(model, globe, 0)
    image[2:4, 1:3] = np.nan
    gf.io.write("cloudy.tif", image, globe)
    assert sample("--like cloudy.tif -o plane.npy") == 1
    assert "Give --sphere" in capsys.readouterr().err
    assert sample("--like cloudy.tif --plane -o plane.npy") == 0
    assert np.array_equal(np.load("plane.npy"), gf.sample(MODEL, gf.io.grid_of("cloudy.tif"), 1))
    assert sample(f"--model '1 * {model}' --data cloudy.tif --sphere --mean-map m.nc") == 0
    with xr.open_dataset("m.nc") as stored:
        assert stored.longitude.units == "degrees_east"
        assert_close(
            stored["mean"].values[::-1].T,
            gf.Sampler(model, globe).condition_on_raster(image, unknown_mean=True).mean,
            1e-12,
        )
    assert main(shlex.split("fit --model exponential --data cloudy.tif --sphere")) == 0
    known = ~np.isnan(image)
    expected = gf.fit(model, gf.Points.on_sphere(*globe.points()[known].T), image[known]).model
    assert eval(capsys.readouterr().out.splitlines()[-1], vars(gf)).length == pytest.approx(
        expected.length, 1e-3
    )


def test_a_globe_from_the_flags_has_degrees_in_its_file():
    assert sample("--shape 4 7 --spacing 90 30 --origin 0 -90 --sphere -o f.nc") == 0
    with xr.open_dataarray("f.nc") as stored:
        assert stored.latitude.standard_name == "latitude"
        assert np.array_equal(
            stored[::-1].T, gf.sample(MODEL, gf.Globe(range(0, 360, 90), range(-90, 91, 30)), 1)
        )


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--points cells.csv -o f.csv", "name its coordinates with --columns"),
        ("--points cells.csv --columns x y -o f.csv", "no header has the column 'x'"),
        ("--points bare.txt -o f.tif", "not scattered points"),
        ("--points cells.csv --columns east north -o cells.csv", "same file as --points"),
        ("--points bare.txt --periodic -o f.csv", "--periodic applies to a grid"),
        ("--points gap.csv -o f.csv", "line 3"),
        ("--points named.csv -o f.csv", "id, x, y: name its coordinates with --columns"),
        ("--points numbered.txt -o f.csv", "1, 2, 3: name its coordinates with --columns"),
        ("--points named.csv --columns x y -o f.csv", "line 4 holds the totals"),
        ("--shape 5 5 --sphere 0 -o f.npy", "the radius of --sphere must be greater than 0"),
        ("--shape 5 --sphere -o f.npy", "a longitude and a latitude"),
        ("--shape 5 500 --sphere -o f.npy", "from -90 to 90"),
        ("--shape 5 5 --sphere --crs EPSG:28992 -o f.npy", "is projected"),
        ("--shape 5 5 --sphere --unbounded -o f.npy", "does not apply to --sphere"),
    ],
)
def test_the_command_refuses(flags, message, capsys):
    Path("gap.csv").write_text("x,y\n1,2\n3,\n5,6\n")
    Path("numbered.txt").write_text("7 0.5 2\n3 1.5 2\n")
    Path("named.csv").write_text("id,x,y\n1,1,2\n2,3,5\nTotal,4,7\n")
    assert sample(flags) == 1 and message in capsys.readouterr().err
