import shlex
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from conditioning.observing import with_gaps
from oracles import assert_close

import gpufields as gf
from gpufields._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
MODEL, GRID = gf.Exponential(length=(300, 100), angle=0.5), gf.Grid((12, 9), 40, (1000, 5000))
IMAGE = np.round(5 + with_gaps(GRID.shape), 2)
BASE = f'--model "1 * {MODEL}" --seed 1 --mean 5'


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("image.tif", np.nan_to_num(IMAGE, nan=-1), nodata=-1)


def write(path, bands, left=980, top=5340, cell=40, scales=None, **profile):
    """North up, as GDAL's own programs write."""
    bands = np.reshape(bands, (-1, *np.shape(bands)[-2:])).swapaxes(1, 2)[:, ::-1]
    profile = {"crs": "EPSG:28992", "transform": rasterio.Affine(cell, 0, left, 0, -cell, top)} | profile
    with rasterio.open(path, "w", None, *bands.shape[::-1], dtype=bands.dtype, **profile) as file:
        file.write(bands)
        if scales:
            file.scales = scales


def sample(flags):
    return main(["sample", *shlex.split(flags)])


def expected(image=IMAGE, grid=GRID, **options):
    return gf.Sampler(MODEL, grid, mean=5).condition_on_raster(image, **options)


def test_gaps_are_filled_on_the_rasters_own_grid(capsys):
    assert sample(f"{BASE} --data image.tif -o z.tif --mean-map m.tif --variance-map v.tif") == 0
    assert f"data: {np.isfinite(IMAGE).sum()} cells" in capsys.readouterr().out
    posterior = expected()
    for path, values in (
        ("z.tif", posterior.sample(1)),
        ("m.tif", posterior.mean),
        ("v.tif", posterior.variance),
    ):
        with rasterio.open(path) as raster, rasterio.open("image.tif") as source:
            assert (raster.crs, raster.transform) == (source.crs, source.transform)
            assert_close(raster.read(1)[::-1].T, values, 1e-12)


def test_every_way_to_mark_a_gap():
    gaps = np.isnan(IMAGE)
    write("nan.tif", IMAGE)
    write("packed.tif", np.where(gaps, 0, np.rint(100 * IMAGE)).astype("uint16"), nodata=0, scales=[0.01])
    write("coded.tif", np.where(gaps, -9999, IMAGE))
    write("own.tif", np.where(gaps, 77.7, IMAGE))
    write("text.asc", np.where(gaps, -1, np.rint(100 * IMAGE)).astype("int32"), nodata=-1, scales=[0.01])
    write("south_up.tif", IMAGE[:, ::-1], transform=rasterio.Affine(40, 0, 980, 0, 40, 4980))
    labelled = xr.DataArray(IMAGE.T[None, ::-1], {"time": [0], "y": GRID.axes[1][::-1], "x": GRID.axes[0]})
    labelled.to_netcdf("image.nc", encoding={"__xarray_dataarray_variable__": {"_FillValue": -5.0}})
    np.save("image.npy", IMAGE)
    write("alpha.tif", np.stack([np.nan_to_num(IMAGE, nan=5), 255.0 * ~gaps]), alpha="YES")
    rasterio.shutil.copy("nan.tif", "envi.dat", driver="ENVI")
    write("largest.tif", np.where(gaps, 65535, np.rint(100 * IMAGE)).astype("uint16"), scales=[0.01])
    ranged = labelled.fillna(20).assign_attrs(valid_range=[0.0, 10.0]).expand_dims(depth=[0.0])
    packed = (100 * (labelled - 1)).round().fillna(-7).astype("int16")
    packed.attrs = {"scale_factor": 0.01, "add_offset": 1.0}
    variables = {"ranged": ranged, "packed": packed, "limited": packed.assign_attrs(valid_min=np.int16(0))}
    xr.Dataset(variables | {"unpacked": packed.assign_attrs(valid_range=[1.0, 10.0])}).to_netcdf("four.nc")
    for data in (
        *("nan.tif", "packed.tif", "coded.tif --drop-missing", "own.tif --missing 77.7", "text.asc"),
        *("south_up.tif", "image.nc", "image.npy --spacing 40"),
        *("alpha.tif", "envi.dat", "largest.tif --drop-missing"),
        *(f"four.nc --variable {name}" for name in ("ranged", "limited", "unpacked", "packed --missing -7")),
    ):
        assert sample(f"{BASE} --data {data} --overwrite -o z.npy") == 0
        assert_close(np.load("z.npy"), expected().sample(1), 1e-11)


def test_a_valid_range_holds_only_for_the_values_in_the_file():
    labelled = xr.DataArray(
        np.nan_to_num(IMAGE, nan=20), list(zip("xy", GRID.axes)), attrs={"valid_max": 10.0}
    )
    labelled.to_netcdf("image.nc")
    with xr.open_dataarray("image.nc") as opened:
        assert_close(expected(opened).mean, expected().mean, 1e-12)
        gf.io.write("shifted.npy", (opened + 10).assign_attrs(opened.attrs))
    assert np.array_equal(np.load("shifted.npy"), labelled + 10)


def test_a_square_raster_that_is_read_and_written_stays_in_place():
    write("square.tif", IMAGE[:9])
    values = gf.io.read_raster("square.tif")
    gf.io.write("z.tif", values, like="square.tif")
    with rasterio.open("z.tif") as written, rasterio.open("square.tif") as source:
        assert np.array_equal(written.read(), source.read(), equal_nan=True)
    assert np.array_equal(values, IMAGE[:9], equal_nan=True)


def test_a_finer_grid_downscales_and_another_extent_is_told(capsys):
    assert sample(f"{BASE} --data image.tif --shape 20 24 --spacing 20 --origin 1070 4950 -o z.nc") == 0
    raster = np.pad(IMAGE[2:], [(0, 0), (1, 2)], constant_values=np.nan)
    with xr.open_dataset("z.nc") as stored:
        assert_close(
            stored.field.sortby("y").transpose("x", "y"),
            expected(raster, gf.Grid((20, 24), 20), block=2).sample(1),
            1e-12,
        )
    printed = capsys.readouterr()
    assert "each the mean of 2 x 2" in printed.out
    assert f"{np.isfinite(IMAGE[:2]).sum()} cells of --data lie outside" in printed.err


def test_a_cell_size_downscales_onto_the_rasters_extent():
    assert sample(f"{BASE} --data image.tif --cell 20 10 -o z.tif") == 0
    with rasterio.open("z.tif") as raster, rasterio.open("image.tif") as source:
        assert (raster.bounds, raster.crs) == (source.bounds, source.crs)
        means = raster.read(1)[::-1].T.reshape(12, 2, 9, 4).mean(axis=(1, 3))
    assert_close(means[~np.isnan(IMAGE)], IMAGE[~np.isnan(IMAGE)], 1e-10)


def test_bands_are_variables_and_a_logarithm_is_turned_back():
    model, bands = gf.Coregional([([[1, 0.5], [0.5, 1]], MODEL)]), np.stack([IMAGE, IMAGE[::-1]])
    write("two.tif", bands)
    assert sample(f'--model "{model}" --seed 1 --data two.tif --log --unknown-mean -o z.npy') == 0
    posterior = gf.Sampler(model, GRID).condition_on_raster(np.log(bands), unknown_mean=True)
    assert_close(np.load("z.npy"), np.exp(posterior.sample(1)), 1e-11)


@pytest.mark.parametrize("solver", ["iterative"], indirect=True)
def test_a_variance_that_is_out_of_reach_is_estimated_and_says_so(solver, force, capsys):
    force(max_kriging_seconds=1e-9)
    assert sample(f"{BASE} --data image.tif --variance-map v.nc") == 0
    assert "variance is estimated from 32 draws" in capsys.readouterr().err
    with xr.open_dataset("v.nc") as stored:
        assert "standard error" in stored["variance"].conditional_variance
        assert_close(
            stored["variance"].sortby("y").transpose("x", "y"),
            expected().estimate_variance(0).variance,
            1e-12,
        )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data absent.tif", "absent.tif does not exist"),
        ("--data notes.tif", "cannot be read as a raster; if it is a table, give --columns"),
        (
            "--data coded.tif",
            "such as -9999, which is not its nodata value: make them gaps with --drop-missing",
        ),
        ("--data largest.tif", "such as 65535"),
        ("--data zeros.tif", "is 0 in 12 of 108 places"),
        ("--data cut.tif", "truncated"),
        ("--data two.nc", "['a', 'b'] on its grid: choose one with --variable"),
        ("--data two.nc --variable c", "has no variable 'c'"),
        ("--data empty.tif", "all of its cells are gaps"),
        ("--data two.tif", "2 band(s), but the model has 1"),
        ("--data image.tif --snap", "--snap applies to a table"),
        ("--data image.tif --spacing 20", "--data gives the spacing"),
        ("--data image.tif --shape 16 12 --spacing 30 --origin 995 4995", "a block of them"),
        ("--data image.tif --shape 12 9 --spacing 40 --origin 0 0", "no data within the grid"),
        ("--data image.tif --like other.tif", "different coordinate systems"),
        ("--data image.tif --cell 20 --log", "--log cannot downscale"),
        ("--data image.tif --cell 20 --normal-scores", "--normal-scores cannot downscale"),
        ("--data image.tif --crs EPSG:4326", "--crs and --data have different coordinate systems"),
        ("--data negative.tif --log", "the cell at (1000, 5000) is -2, which has no logarithm"),
    ],
)
def test_bad_rasters(flags, message, capsys):
    Path("notes.tif").write_text("no image")
    write("coded.tif", np.nan_to_num(IMAGE, nan=-9999))
    heights = np.arange(500, 608, dtype="uint16").reshape(GRID.shape)
    write("largest.tif", np.where(heights % 9, heights, 65535))
    write("zeros.tif", np.where(heights % 9, heights, 0))
    write("cut.tif", np.ones((100, 100)))
    Path("cut.tif").write_bytes(Path("cut.tif").read_bytes()[:9000])
    xr.Dataset(dict.fromkeys("ab", gf.to_xarray(IMAGE, GRID))).to_netcdf("two.nc")
    write("empty.tif", np.full((3, 2), np.nan))
    write("two.tif", np.stack([IMAGE] * 2))
    write("other.tif", IMAGE, crs="EPSG:32631")
    write("negative.tif", np.full(GRID.shape, -2.0))
    assert sample(f"{BASE} {flags} -o z.npy") == 1
    assert message in capsys.readouterr().err and not Path("z.npy").exists()
