"""Output keeps what its source says: of its place, its bands and its missing values."""

import os

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from oracles import assert_close

import gpufields as gf
from gpufields._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
GRID = gf.Grid((4, 3), 10, (100, 200))
FIELDS = gf.to_xarray(np.arange(36.0).reshape(3, 4, 3), GRID)
WEATHER = xr.DataArray(
    1.0,
    [
        ("level", [1000, 850, 500], {"units": "hPa"}),
        ("latitude", np.float32([52.3, 52.2, 52.1]), {"units": "degrees_north", "bounds": "edges"}),
        ("longitude", np.float32([5.1, 5.2]), {"units": "degrees_east"}),
    ],
    name="t",
)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bands(path):
    with rasterio.open(path) as raster:
        return raster.descriptions


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize("name", ["Zn mg/kg", "x", "crs", "sample", "../z", ".zattrs", "a\\b"])
def test_a_name_that_would_hide_the_data_is_refused(name, suffix):
    with pytest.raises(ValueError, match="^name .* give"):
        gf.io.write(f"z.{suffix}", FIELDS, name=name, crs=28992)
    assert not os.listdir()
    gf.io.write("z.tif", FIELDS[0], name=name)
    assert bands("z.tif") == (name,)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_bands_keep_their_labels(suffix):
    quantiles = FIELDS.quantile([0.1, 0.9], "sample")
    days = FIELDS.rename(sample="time").assign_coords(
        time=np.array(["2020-01-01", "2020-01-02", "2021-01-01"], "M8[ns]")
    )
    for fields, options, expected, dim in (
        (quantiles, {}, ("field_quantile_0.1", "field_quantile_0.9"), "quantile"),
        (quantiles, {"name": ["P10", "P90"]}, ("P10", "P90"), "variable"),
        (quantiles.values, {"name": ["P10", "P90"], "grid": GRID}, ("P10", "P90"), "variable"),
        (FIELDS[1:], {}, ("field_1", "field_2"), "sample"),
        (days[:2], {}, ("field_2020-01-01", "field_2020-01-02"), "time"),
    ):
        for path in "z.tif", f"z.{suffix}":
            gf.io.write(path, fields, **options)
        assert bands("z.tif") == expected
        with xr.open_dataarray(f"z.{suffix}") as stored:
            assert list(stored[dim].values) == list(options.get("name") or fields[dim].values)
    with pytest.raises(ValueError, match="one entry for each of the names"):
        gf.io.write("z.tif", FIELDS, name=["P10", "P90"])


def test_a_fill_value_is_not_written_as_data():
    gf.io.write("z.tif", FIELDS[0].where(FIELDS[0] > 2, -9999).astype("int16").assign_attrs(_FillValue=-9999))
    with rasterio.open("z.tif") as raster:
        values = raster.read(masked=True)
        assert (values.min(), values.mask.sum()) == (3, 3) and "_FillValue" not in raster.tags()


def test_the_command_takes_some_axes_of_a_source_and_can_keep_their_names(capsys):
    WEATHER.to_netcdf("weather.nc")
    flags = "sample --model nugget --like weather.nc --plane -o z.nc"
    assert main(flags.split()) == 1 and "--dims longitude latitude" in capsys.readouterr().err
    flags += " --dims longitude latitude"
    assert main(flags.split()) == 0 and "--keep-names" in capsys.readouterr().err
    with xr.open_dataarray("z.nc") as stored:
        assert stored.dims == ("y", "x") and stored.y.attrs == {"axis": "Y", "units": "degrees_north"}
    assert main(f"{flags} --keep-names".split()) == 0 and not capsys.readouterr().err
    with xr.open_dataarray("z.nc") as stored:
        assert (WEATHER + stored).shape == WEATHER.shape


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_depths_kilometres_and_a_grid_mapping_without_wkt(suffix):
    system = pyproj.CRS(32631)
    mapping = {key: value for key, value in system.to_cf().items() if key != "crs_wkt"}
    axes = [("depth", [1.0, 2.0], {"positive": "down"}), ("y", [5800.0, 5801], {"units": "km"})]
    source = xr.DataArray(0.0, [*axes, ("x", [500.0, 501, 502], {"units": "km"})], name="k")
    source.assign_attrs(grid_mapping="utm").to_dataset().assign(utm=((), 0, mapping)).to_netcdf("source.nc")
    gf.io.write(f"z.{suffix}", np.ones((3, 2, 2)), like="source.nc")
    with xr.open_dataarray(f"z.{suffix}") as stored:
        assert (stored.z.positive, stored.x.units, stored.y.units) == ("down", "km", "km")
        assert stored.crs.longitude_of_central_meridian == 3
    gf.io.write("z.tif", np.ones((3, 2)), like="source.nc", dims=["x", "y"])
    with rasterio.open("z.tif") as raster:
        to_degrees = pyproj.Transformer.from_crs(raster.crs.to_wkt(), 4326, always_xy=True)
        assert_close(to_degrees.transform(*raster.xy(1, 0)), [3, 52.3503], 1e-4)
