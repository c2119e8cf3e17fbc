"""Each format is read back by its own library. Every value tells its place, so flips and shifts show."""

import os
from contextlib import nullcontext

import dask.array
import numpy as np
import pytest
import rasterio
import xarray as xr
from oracles import assert_close
from PIL import Image
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLImageDataWriter

import gpufields as gf

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
GRID = gf.Grid((7, 5), (40, 25), (178460, 329620))
VOLUME = gf.Grid((4, 3, 5), (40, 25, 0.5), (10, 20, -3))


def places(grid, count=2):
    """Field `i` is `i + x + 1000 y + 1e6 z`, from the first point."""
    values = (grid.points() - grid.origin) @ [1, 1e3, 1e6][: grid.ndim]
    return values + np.arange(count).reshape(-1, *[1] * grid.ndim)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("suffix", ["tif", "nc", "zarr"])
@pytest.mark.parametrize("piece", [2**24, 9], ids=["whole", "in pieces"])
def test_gdal_places_it(suffix, piece, force):
    force(piece_size=piece)
    for _ in range(2):  # the second replaces the first
        gf.io.write(f"z.{suffix}", dask.array.from_array(places(GRID), 3), GRID, crs="EPSG:28992")
    with rasterio.open('ZARR:"z.zarr":/field:1' if suffix == "zarr" else f"z.{suffix}") as raster:
        assert raster.crs.to_epsg() == 28992 and raster.transform.e < 0
        assert raster.bounds == (178440, 329607.5, 178720, 329732.5)
        near_a_corner = (178460 + 2 * 40 + 19, 329620 + 25 - 12)
        assert next(raster.sample([near_a_corner]))[-1] == 1 + 80 + 25_000
    assert os.listdir() == [f"z.{suffix}"]
    assert gf.io.grid_of(f"z.{suffix}") == GRID


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_volume_has_the_cf_attributes(suffix):
    gf.io.write(f"z.{suffix}", places(VOLUME), VOLUME, crs=32631, name="porosity")
    with xr.open_dataarray(f"z.{suffix}") as stored:
        assert (stored.name, stored.dims) == ("porosity", ("sample", "z", "y", "x"))
        assert stored.sel(sample=1, x=130, y=45, z=-2) == 1 + 120 + 25e3 + 1e6
        assert (stored.x.axis, stored.x.standard_name, stored.x.units) == (
            "X",
            "projection_x_coordinate",
            "metre",
        )
        assert stored[stored.grid_mapping].grid_mapping_name == "transverse_mercator"


@pytest.mark.parametrize("grid", [VOLUME, GRID, gf.Grid(6, 2, 1)], ids=["volume", "plane", "line"])
@pytest.mark.parametrize("piece", [2**24, 5], ids=["whole", "in pieces"])
def test_vtk_places_it(grid, piece, force):
    force(piece_size=piece)
    gf.io.write("z.vti", places(grid).astype("float32"), gf.Sampler(gf.Nugget(), grid), seed=3)
    reader = vtkXMLImageDataReader()
    reader.SetFileName("z.vti")
    reader.Update()
    image = reader.GetOutput()
    values = image.GetPointData().GetArray("field_1")
    points = np.array([image.GetPoint(k) for k in range(image.GetNumberOfPoints())])[:, : grid.ndim]
    assert_close(
        list(map(values.GetValue, range(grid.size))),
        1 + (points - grid.origin) @ [1, 1e3, 1e6][: grid.ndim],
        0,
    )
    assert_close(points[-1], [axis[-1] for axis in grid.axes], 0)
    assert image.GetFieldData().GetAbstractArray("model").GetValue(0) == "Nugget()"


@pytest.mark.parametrize("dy", [-25, 25], ids=["north up", "south up"])
def test_fields_go_back_onto_a_raster(dy):
    transform = rasterio.Affine(40, 0, 178440, 0, dy, 329732.5 if dy < 0 else 329607.5)
    with rasterio.open("dem.tif", "w", "GTiff", 7, 5, 1, "EPSG:28992", transform, "uint8") as raster:
        assert gf.io.grid_of(raster) == GRID
    gf.io.write("z.tif", places(GRID), like="dem.tif")
    with rasterio.open("z.tif") as written, rasterio.open("dem.tif") as original:
        assert written.crs == original.crs and written.descriptions == ("field_0", "field_1")
        expected = next(written.sample([original.xy(1, 2)]))
        assert_close(gf.io.onto(places(GRID), "dem.tif").values[:, 1, 2], expected, 0)
    assert expected[0] == 80 + (75_000 if dy < 0 else 25_000)


def test_fields_go_back_onto_a_labelled_array():
    coords = {"time": [1, 2], "lat": np.float32([52.2, 52.1, 52.0]), "lon": np.float32([5.0, 5.3])}
    source = xr.DataArray(0.0, list(coords.items())).assign_coords(
        spatial_ref=((), 0, {"crs_wkt": "EPSG:4326"})
    )
    for each in source, source.to_dataset(name="rain"):
        grid = gf.io.grid_of(each)
        latitudes = gf.io.onto(grid.points()[..., 1], each)
        assert latitudes.dims == ("lat", "lon") and (latitudes + source).shape == (3, 2, 2)
        assert_close(latitudes.values[:, 0], source.lat, 1e-5)
    gf.io.write("z.tif", latitudes)
    with rasterio.open("z.tif") as raster:
        assert raster.crs.to_epsg() == 4326 and next(raster.sample([(5.0, 52.2)])) == pytest.approx(52.2)


def test_several_variables_and_labels():
    sampler = gf.Sampler(gf.Coregional([(np.eye(2), gf.Nugget())], names=["u", "v"]), GRID)
    fields = sampler.sample(0, 2)
    gf.io.write("z.tif", gf.to_xarray(fields, sampler))
    with rasterio.open("z.tif") as raster:
        assert raster.descriptions == ("u_0", "v_0", "u_1", "v_1") and "Coregional" in raster.tags()["model"]
        assert_close(raster.read(3)[::-1].T, fields[1, 0], 0)
    for suffix in "nc", "zarr":
        gf.io.write(f"z.{suffix}", fields, sampler)
        with xr.open_dataarray(f"z.{suffix}") as stored:
            assert_close(stored.sel(variable="v").values, fields[:, 1], 0)


@pytest.mark.parametrize("suffix", ["tif", "vti", "nc", "zarr", "npy", "png"])
def test_a_failure_leaves_the_old_file(suffix, tmp_path):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    gf.io.write(f"z.{suffix}", places(GRID) > 9, GRID)
    before = contents()
    failing = dask.array.from_array(places(GRID), 1).map_blocks(lambda x: 1 // 0, meta=places(GRID))
    with pytest.raises(ZeroDivisionError):
        gf.io.write(f"z.{suffix}", failing, GRID, overwrite=True)
    assert contents() == before


def save_with_its_own_library(path):
    if path.suffix == ".tif":
        rasterio.open(path, "w", "GTiff", 7, 5, 1, 28992, rasterio.Affine.scale(40, -25), "uint8").close()
    elif path.suffix == ".vti":
        image, writer = vtkImageData(), vtkXMLImageDataWriter()
        image.SetDimensions(2, 2, 1)
        writer.SetInputData(image)
        writer.SetFileName(str(path))
        writer.Write()
    elif path.suffix == ".png":
        Image.new("L", (2, 2)).save(path)
    else:
        (np.save if path.suffix == ".npy" else np.savetxt)(path, [1.0])


@pytest.mark.parametrize("suffix", ["tif", "vti", "png", "npy", "csv"])
@pytest.mark.parametrize("save", [save_with_its_own_library, lambda path: path.write_text("notes")])
def test_a_file_is_replaced_unasked_only_if_it_records_that_we_wrote_it(suffix, save, tmp_path):
    save(path := tmp_path / f"mine.{suffix}")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="overwrite=True"):
        gf.io.write(path, places(GRID), GRID)
    assert path.read_bytes() == before
    gf.io.write(path, places(GRID), GRID, overwrite=True)
    second = path.read_bytes()
    with pytest.raises(ValueError, match="cannot record") if suffix in ("npy", "csv") else nullcontext():
        gf.io.write(path, -places(GRID), GRID)
    assert second != before and (path.read_bytes() == second) == (suffix in ("npy", "csv"))


@pytest.mark.parametrize(
    ("path", "opened"), [("dem.tif", nullcontext), ("dem.tif", rasterio.open), ("dem.nc", xr.open_dataarray)]
)
def test_the_file_of_like_is_never_replaced(path, opened):
    gf.io.write(path, places(GRID), GRID)
    with opened(path) as source, pytest.raises(ValueError, match="same file as like"):
        gf.io.write(path, places(GRID), like=source, overwrite=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.io.write("z.tif", places(VOLUME), VOLUME), "holds 2 axes.*vti"),
        (lambda: gf.io.write("z.tif", places(GRID), GRID, crs="EPSG:0"), "crs must be a known"),
        (lambda: gf.io.write("z.tif", places(GRID)), "give grid or like"),
        (lambda: gf.io.write("z.tif", gf.to_xarray(places(GRID), GRID), gf.Grid((7, 5))), "must agree"),
        (lambda: gf.io.grid_of(xr.DataArray(0, [("x", [0, 1, 3])])), "not evenly spaced"),
        (lambda: gf.io.grid_of(xr.DataArray(0, [("row", [0, 1])])), "Give dims"),
        (lambda: gf.io.grid_of("absent.tif"), "does not exist"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        call()
    assert not os.listdir()


@pytest.mark.parametrize(
    "crs", ["+proj=eqearth +lon_0=150 +datum=WGS84", "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +datum=WGS84"]
)
def test_a_system_that_geotiff_has_no_keys_for(crs):
    for each in "EPSG:28992", crs, "EPSG:28992":
        gf.io.write("z.tif", places(GRID), gf.Grid(GRID.shape, 2), crs=each)
        with rasterio.open("z.tif") as raster:
            assert raster.crs == rasterio.CRS.from_user_input(each)
    assert os.listdir() == ["z.tif"]


def test_a_system_may_rename_that_of_the_source_but_not_move_it():
    gf.io.write("dem.tif", places(GRID), GRID, crs="EPSG:32631")
    gf.io.write("z.tif", places(GRID), like="dem.tif", crs="EPSG:25831")
    with pytest.raises(ValueError, match="crs and like have different coordinate systems"):
        gf.io.write("z.tif", places(GRID), like="dem.tif", crs="EPSG:32632")
    with pytest.raises(ValueError, match="in degrees, but y reaches 329720"):
        gf.io.write("z.tif", places(GRID), GRID, crs="EPSG:4326")


def test_an_old_mask_does_not_hide_new_data():
    gf.io.write("z.tif", places(GRID), GRID)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open("z.tif", "r+") as raster:
        raster.write_mask(np.zeros((5, 7), "uint8"))
    assert "z.tif.msk" in os.listdir()
    gf.io.write("z.tif", places(GRID), GRID)
    with rasterio.open("z.tif") as raster:
        assert raster.read_masks().all()
