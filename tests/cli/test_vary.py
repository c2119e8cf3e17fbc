import shlex

import numpy as np
import pytest
import rasterio
from oracles import assert_close

import gpufields as gf
from gpufields._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
GRID = gf.Grid((12, 8), 40, (1000, 5000))
LENGTHS, ANGLES = np.random.default_rng(0).uniform([[[30]], [[0]]], [[[60]], [[1]]], (2, *GRID.shape))


def write(path, values, cell=40, **profile):
    profile = {"crs": "EPSG:28992", "transform": rasterio.Affine(cell, 0, 980, 0, -cell, 5300)} | profile
    with rasterio.open(path, "w", None, *values.shape, 1, dtype=values.dtype, **profile) as file:
        file.write(values.T[::-1], 1)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("lengths.tif", LENGTHS)
    write("angles.tif", ANGLES)
    write("coarse.tif", 1 + ANGLES[:3, :2], cell=160)
    write("gaps.tif", np.where(ANGLES < 0.1, -1, LENGTHS), nodata=-1)
    write("negative.tif", ANGLES - 0.5)
    write("small.tif", LENGTHS[:6])
    write("elsewhere.tif", LENGTHS, crs="EPSG:32631")
    np.save("angles.npy", ANGLES)


def sample(flags):
    return main(["sample", "--seed", "1", "--tol", "1e-3", *shlex.split(flags)])


COARSE = np.kron(1 + ANGLES[:3, :2], np.ones((4, 4)))
MODELS = {
    "--model matern --nu 1.5 --vary length lengths.tif": gf.Varying(gf.Matern, nu=1.5, length=LENGTHS),
    "--model matern --vary length lengths.tif --vary nu coarse.tif --nugget 0.1": (
        gf.Varying(gf.Matern, length=LENGTHS, nu=COARSE) + gf.Nugget(variance=0.1)
    ),
    '--model "Exponential(length=(60, 30)) + Nugget()" --like lengths.tif --vary angle angles.npy': (
        gf.Varying(gf.Exponential, length=(60, 30), angle=ANGLES) + gf.Nugget()
    ),
    "--model exponential --vary length lengths.tif --vary length coarse.tif --azimuth 30": (
        gf.Varying(
            lambda a, b: gf.Exponential(length=(a, b), rotation=gf.orientation(30)), a=LENGTHS, b=COARSE
        )
    ),
}


@pytest.mark.parametrize("flags", MODELS)
def test_maps_come_from_rasters(flags):
    assert sample(f"{flags} -o out.npy") == 0
    assert_close(np.load("out.npy"), gf.sample(MODELS[flags], GRID, 1, tol=1e-3), 1e-9)


def test_a_table_conditions_it(tmp_path):
    (tmp_path / "wells.csv").write_text("x,y,v\n1041,5079,0.5\n1200,5200,-0.3\n")
    flags = "--model exponential --variance 1 --vary length lengths.tif --data wells.csv --columns x y v"
    assert sample(f"{flags} --snap -o out.npy --variance-map variance.npy") == 0
    assert_close([np.load("out.npy")[1, 2], np.load("variance.npy")[1, 2]], [0.5, 0], 1e-8)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary length gaps.tif", "--vary length: gaps.tif leaves"),
        ("--vary length negative.tif", "no valid model at length=-0."),
        ("--like lengths.tif --vary length small.tif", "small.tif leaves 48 cell(s)"),
        ("--like lengths.tif --vary length elsewhere.tif", "--vary length: "),
        ("--like lengths.tif --vary length absent.tif", "absent.tif does not exist"),
        ("--vary range lengths.tif", "--vary range does not apply"),
        ("--vary nu lengths.tif", "nu does not apply"),
        ("--length 5 --vary length lengths.tif", "length is given more than once"),
        ("--vary angle angles.tif --vary angle angles.tif", "angle is given more than once"),
        ("--shape 12 8 --unbounded --vary angle angles.npy", "--unbounded does not apply with --vary"),
        ("--like angles.tif --vary length lengths.tif --overwrite -o lengths.tif", "--vary length"),
    ],
)
def test_mistakes_are_named(flags, message, capsys):
    assert sample(f"--model exponential -o out.npy {flags}") == 1
    assert message in capsys.readouterr().err
