import os
import shlex
from pathlib import Path

import numpy as np
import pytest
import rasterio
import scipy.stats
import xarray as xr
from oracles import assert_close

import gpufields as gf
from gpufields._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
MODEL, GRID = (
    gf.Spherical(length=300, variance=0.9) + gf.Nugget(variance=0.1),
    gf.Grid((12, 9), 40, (1000, 5000)),
)
POINTS, VALUES = (
    np.array([(1080, 5040), (1215.5, 5290), (1400, 5111), (1333, 5200)]),
    np.array([120, 5.5, 30, 30]),
)
PLAIN = f'--model "{MODEL}" --shape 12 9 --spacing 40 --origin 1000 5000 --seed 1'
BASE = f"{PLAIN} --data soil.csv --columns x y zinc"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (f"{x};{y};{value}".replace(".", ",") for (x, y), value in zip(POINTS, VALUES))
    Path("soil.csv").write_text("\n".join(["Soil", "X;Y;Zinc", *rows]), "utf-16")


def sample(flags):
    return main(["sample", *shlex.split(flags)])


def test_from_a_table_to_maps_and_back_onto_them():
    flags = "--error-variance 0.2 --count 3"
    assert sample(f"{BASE} {flags} --crs EPSG:28992 -o z.tif --mean-map m.tif --variance-map v.nc") == 0
    posterior = gf.Sampler(MODEL, GRID).condition(POINTS, VALUES, unknown_mean=True, error_variance=0.2)
    for path, expected in (
        ("z.tif", posterior.sample(1, 3)),
        ("m.tif", posterior.mean),
        ("v.nc", posterior.variance),
    ):
        with rasterio.open(path) as raster:
            assert raster.crs.to_epsg() == 28992 and raster.xy(0, 0) == (1000, 5320)
            assert_close(raster.read()[:, ::-1].swapaxes(1, 2).squeeze(), expected, 1e-12)
    assert sample(f'--model "{MODEL}" --like m.tif --seed 1 -o z.zarr') == 0
    with xr.open_dataarray("z.zarr") as stored:
        assert_close(stored.sortby("y").transpose("x", "y").values, gf.sample(MODEL, GRID, 1), 0)
        assert "Amersfoort" in stored.crs.crs_wkt


@pytest.mark.parametrize("mean", [None, 40])
def test_the_mean_is_estimated_unless_it_is_given(mean):
    assert sample(f"{BASE} --mean-map m.npy" + f" --mean {mean}" * bool(mean)) == 0
    inverse = np.linalg.inv(MODEL.covariance(POINTS[:, None] - POINTS))
    mean = mean or (inverse @ VALUES).sum() / inverse.sum()  # generalised least squares
    expected = mean + MODEL.covariance(GRID.points()[..., None, :] - POINTS) @ inverse @ (VALUES - mean)
    assert_close(np.load("m.npy"), expected, 1e-8)


@pytest.mark.parametrize("flag", ["--normal-scores", "--log --mean 3"])
def test_transforms_honour_the_data_and_the_maps_are_the_fields_moments(flag):
    assert sample(f"{BASE} {flag} --count 20000 -o z.npy --mean-map m.npy --variance-map v.npy") == 0
    fields, mean, variance = map(np.load, ("z.npy", "m.npy", "v.npy"))
    assert_close(fields[:, 2, 1], np.full(20000, 120), 1e-8)
    assert (abs(fields.mean(axis=0) - mean) <= 5 * np.sqrt(variance / 20000) + 1e-6).all()
    assert fields.var(axis=0).mean() == pytest.approx(variance.mean(), rel=0.05)


def test_the_moments_of_normal_scores_are_the_integrals():
    scores, t = gf.transforms.normal_scores(VALUES), np.linspace(-9, 9, 400_001)
    weights, values = np.exp(-t * t / 2) / np.exp(-t * t / 2).sum(), scores.inverse(0.3 + 0.7 * t)
    mean = weights @ values
    assert_close(scores.moments(0.3, 0.49), [mean, weights @ (values - mean) ** 2], 1e-5)


@pytest.mark.parametrize(
    "model",
    [
        gf.Matern(nu=1.5, length=(9, 3), angle=-0.5) + 2 * gf.Cauchy(alpha=1, beta=1e-1),
        gf.Exponential(length=(9, 3), rotation=gf.orientation(30)),
        (gf.Gaussian(length=(np.inf, 3)) + gf.Nugget()) * gf.Wendland(smoothness=2, length=(4, np.inf)),
        gf.Coregional([([[1, -0.5], [-0.5, 1]], gf.Cubic(length=4))], names=["u", "v"]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_as_it_prints(model):
    assert sample(f'--model "{model}" --shape 9 8 --seed 1 -o z.npy') == 0
    assert_close(np.load("z.npy"), gf.sample(model, gf.Grid((9, 8)), 1), 0)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["exponential --length 9 4 2", '"exponential(length=[9, 4, 2])"'])
def test_azimuth_dip_and_periodic_axes(model):
    assert (
        sample(f"--model {model} --azimuth 30 --dip -5 --shape 6 5 4 --periodic X 1 --seed 1 -o z.npy") == 0
    )
    expected = gf.Exponential(length=(9, 4, 2), rotation=gf.orientation(30, -5))
    assert_close(
        np.load("z.npy"), gf.sample(expected, gf.Grid((6, 5, 4), periodic=(True, True, False)), 1), 0
    )


@pytest.mark.parametrize(
    "flags", ["-o z.zarr", "--crs EPSG:28992 --count 2 -o z.zarr", "-o z.nc", "-o z.npy"]
)
def test_an_unbounded_field_is_streamed_in_blocks(flags, force):
    force(piece_size=32**2)
    model = "--model exponential --length 50 --spacing 2 --mean 1"
    assert sample(f"{model} --unbounded --shape 70 50 --corner 1000000000 -5 --seed 1 --start 3 {flags}") == 0
    world = gf.Unbounded(gf.Exponential(length=50), (2, 2))
    if flags.endswith("npy"):
        values = np.load("z.npy")
    else:
        with xr.open_dataarray(flags.split()[-1]) as stored:
            assert (stored.x[0], stored.y.min(), stored.method) == (2e9, -10, "pyramid")
            values = stored.sortby("y").transpose(..., "x", "y").values.reshape(-1, 70, 50)[0]
    assert_close(values, 1 + world.window(1, (10**9, -5), (70, 50), 3), 1e-13)


def test_data_far_from_the_grid_are_refused_unless_that_is_meant(capsys):
    flags = f"{PLAIN} --data soil.csv --columns 2 1 3 --mean 0 -o z.npy"
    assert sample(flags) == 1 and "pass --extrapolate" in capsys.readouterr().err
    assert sample(flags.replace("length=300.0", "length=1e6")) == 1
    assert sample(f"{flags} --extrapolate") == 0 and "but --mean is 0" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("spherical --variance 3000", "give --length"),
        ("spherical --length 300 --nugget 9", "give --variance"),
        ("spherical --length 300 --nugget 0.1 --normal-scores", "give --variance"),
        ("fractional-brownian --hurst 0.5", "give --scale"),
        ("'Spherical(length=300, variance=3000) + Nugget()'", "give Nugget(variance=...)"),
        ("'Spherical(length=300) * gf.Gaussian(length=900)'", "give Spherical(variance=...)"),
        ("'3000 * Spherical()'", "give Spherical(length=...)"),
        ("'3000 * (Spherical(length=300) + Nugget())'", None),
        ("'Spherical(length=300) * Gaussian(length=900, variance=3000)'", None),
        ("spherical --length 300 --normal-scores", None),
        ("spherical --length 1 --variance 1", None),
    ],
)
def test_data_need_a_stated_length_and_variance(model, message, capsys):
    assert sample(f"--model {model} --cell 80 --data soil.csv --columns x y zinc -o z.npy") == bool(message)
    assert (message or "") in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{PLAIN} --unknown-mean", "--unknown-mean needs --data"),
        (f"{PLAIN} --error-variance 0", "--error-variance needs --data"),
        (f"{PLAIN} --mean-map m.tif", "--mean-map needs --data"),
        (f"{PLAIN} --data soil.csv --columns x zinc", "--columns must name 2"),
        (f"{PLAIN} --data absent.csv --columns x y zinc", "absent.csv cannot be read"),
        (f"{PLAIN} --data twice.csv --columns x y v", "lines 2, 4 give different values"),
        (f"{PLAIN} --data twice.csv --columns x y v --log", "line 3: v is 0, which has no logarithm"),
        (f"{BASE} --mean-map z.tif", "same file as --output"),
        (f"{BASE} --unknown-mean --variance-map v.png --count 70000", "1 to 65535"),
        (f"{BASE} --unbounded", "--data does not apply"),
        (f"{PLAIN} --unbounded --no-stationary", "--stationary does not apply"),
        (f"{PLAIN} --corner 3", "--corner needs --unbounded"),
        (f"{PLAIN} --keep-names", "--keep-names needs --like"),
        (f"{PLAIN} --dims x y", "--dims needs --like"),
        (f"{BASE} --variable zinc", "--variable applies to NetCDF"),
        (f"{BASE} --log --normal-scores", "ranks do not change"),
        (
            "--model gaussian --length 2 1 --angle 0 --azimuth 9 --shape 4 4",
            "cannot be combined with --angle",
        ),
        ("--model gaussian --length 2 1 --rotation 1 0 0 --shape 4 4", "--rotation needs 4 numbers, got 3"),
        (f"{PLAIN} --crs EPSG:99999999", "--crs"),
        (f"{PLAIN} --crs EPSG:4326", "in degrees, but y reaches 5320"),
        (f"{PLAIN} --length 3", "put it in --model"),
        (f"{PLAIN} --azimuth 3", "several lengths"),
        (f"{PLAIN} --periodic z", "--periodic takes"),
        ("--model gaussian --like z.tif", "same file as --like"),
        ("--model gaussian --shape 4 4 4", "holds 2 axes"),
        ("--model \"open('made', 'w')\" --shape 4 4", "open is not one of"),
        ('--model "Nugget().__class__" --shape 4 4', "neither a number nor a model"),
        ('--model "Nugget(variance=9**9**9)" --shape 4 4', "neither a number nor a model"),
        ('--model "Nugget(variance=(1,) * 10)" --shape 4 4', "must be a real number"),
        ('--model "Spherical(range=9)" --shape 4 4', "range"),
        ('--model "Spherical(length=9" --shape 4 4', "cannot be read"),
    ],
)
def test_errors_are_one_message_and_lose_nothing(flags, message, capsys):
    Path("z.tif").write_text("precious")
    Path("twice.csv").write_text("x,y,v\n1010,5010,1\n1100,5010,0\n1010,5010,2\n")
    assert sample(f"{flags} --overwrite -o z.tif") == 1
    assert message in capsys.readouterr().err.partition("gpufields: error:")[2]
    assert Path("z.tif").read_text() == "precious" and sorted(os.listdir()) == [
        "soil.csv",
        "twice.csv",
        "z.tif",
    ]


def test_no_file_is_replaced_unless_all_are(monkeypatch):
    Path("z.tif").write_text("precious")
    open_file = Path.open
    monkeypatch.setattr(
        Path, "open", lambda x, *a, **k: 1 / 0 if x.suffix == ".vti" else open_file(x, *a, **k)
    )
    assert sample(f"{BASE} --overwrite -o z.tif --mean-map m.vti") == 1
    assert Path("z.tif").read_text() == "precious" and sorted(os.listdir()) == ["soil.csv", "z.tif"]


@pytest.mark.parametrize(
    ("model", "remarked"),
    [
        ("spherical --length 300 --variance 1", ["--variance"]),
        ("exponential --length 0.3 --variance 3000", ["--length"]),
        ("fractional-brownian --hurst 0.5 --scale 1e-3", ["--variance"]),
        ("spherical --length 300 --variance 3000", []),
    ],
)
def test_a_model_in_other_units_than_the_data_is_remarked_on(model, remarked, capsys):
    grid = "--shape 12 9 --spacing 40 --origin 1000 5000"
    assert sample(f"--model {model} {grid} --data soil.csv --columns x y zinc --unknown-mean -o z.npy") == 0
    remarks = capsys.readouterr().err
    assert [flag for flag in ("--length", "--variance") if flag in remarks] == remarked


def test_a_possible_code_is_refused_and_can_be_named(capsys):
    Path("coded.csv").write_text("x,v\n-1,2.5\n0,-1\n1,-1\n2,3.5\n")
    flags = "--model 1*Exponential(length=1) --shape 4 --origin -1 --data coded.csv --columns x v"
    flags += " --mean 0 --overwrite --mean-map m.npy"
    assert sample(flags) == 1 and "--missing -1" in capsys.readouterr().err
    assert sample(f"{flags} --not-missing -1") == 0
    assert sample(f"{flags} --missing -1") == 1 and "line 3" in capsys.readouterr().err
    assert sample(f"{flags} --missing -1 --drop-missing") == 0
    posterior = gf.Sampler(gf.Exponential(), gf.Grid(4, origin=-1)).condition([-1, 2], [2.5, 3.5])
    assert_close(np.load("m.npy"), posterior.mean, 1e-14)


def test_declustering_weights(capsys):
    Path("dense.csv").write_text("x,v,w\n0,1,0.5\n1,2,0.5\n7,9,2\n")
    flags = "--model exponential --length 2 --shape 8 --data dense.csv --columns x v"
    flags += " --weights w --seed 0 -o z.npy"
    assert sample(flags) == 1 and "--weights needs --normal-scores" in capsys.readouterr().err
    assert sample(f"{flags} --normal-scores") == 0
    scores = gf.transforms.normal_scores([1, 2, 9], [0.5, 0.5, 2])
    posterior = gf.Sampler(gf.Exponential(length=2), gf.Grid(8)).condition([0, 1, 7], scores.scores)
    assert_close(np.load("z.npy"), scores.inverse(posterior.sample(0)), 1e-14)


@pytest.mark.parametrize("held", ["z.tif", "m.zarr", "v.nc", "v.nc.aux.xml"])
def test_no_file_is_replaced_while_one_is_held_open(held, monkeypatch, capsys):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    def as_on_windows(source, target, original=os.replace):
        if held in (Path(source).name, Path(target).name):
            raise PermissionError(13, "Access is denied")
        original(source, target)

    outputs = "-o z.tif --mean-map m.zarr --variance-map v.nc"
    assert sample(f"{BASE} {outputs}") == 0
    for sidecar in "z.tif.ovr", "v.nc.aux.xml":
        Path(sidecar).write_text("precious")
    before = contents()
    monkeypatch.setattr(os, "replace", as_on_windows)
    assert sample(f"{BASE} --error-variance 1 {outputs}") == 1 and contents() == before
    assert "no file was changed: close it" in capsys.readouterr().err


def test_an_input_under_another_name_is_not_overwritten(capsys):
    """A hard link stands in for a disk that ignores case."""
    assert sample(f"{PLAIN} -o dem.tif") == 0 and sample(f"{PLAIN} -o z.zarr") == 0
    os.link("dem.tif", "same.tif")
    assert sample("--model nugget --like dem.tif -o same.tif") == 1
    Path("soil.csv").rename("z.zarr/soil.csv")
    assert sample(f"{BASE.replace('soil', 'z.zarr/soil')} --overwrite -o z.zarr") == 1
    assert capsys.readouterr().err.count("is the same file as") == 2


@pytest.mark.parametrize("transform", ["--unknown-mean", "--log --mean 3", "--normal-scores"])
def test_quantiles_and_probabilities_are_those_of_the_fields(transform):
    thresholds = np.array([5.5, 29.7, 30, 100] + [-1, 120] * (transform != "--normal-scores"))
    maps = f"--quantile-map 0.1 0.5 0.9 q.npy --probability-map {' '.join(map(str, thresholds))} p.npy"
    assert sample(f"{BASE} {transform} --count 6000 -o z.npy {maps}") == 0
    fields, quantiles = np.load("z.npy"), np.load("q.npy")[:, None]
    exceeding = (fields > thresholds[:, None, None, None] + 1e-9).mean(axis=1)
    assert_close(np.load("p.npy"), exceeding, 0.03)
    levels = np.array([0.1, 0.5, 0.9])[:, None, None]
    assert ((fields < quantiles - 1e-9).mean(axis=1) < levels + 0.03).all()
    assert ((fields <= quantiles + 1e-9).mean(axis=1) > levels - 0.03).all()


@pytest.mark.parametrize("path", ["q.nc", "q.zarr"])
def test_the_maps_are_exact_and_labelled(path):
    assert sample(f"{BASE} --log --mean 3 --quantile-map 0.2 0.975 {path} --probability-map 50 p.tif") == 0
    posterior = gf.Sampler(MODEL, GRID, mean=3).condition(POINTS, np.log(VALUES))
    law = scipy.stats.lognorm(np.sqrt(posterior.variance) + 1e-300, scale=np.exp(posterior.mean))
    with xr.open_dataset(path) as stored, rasterio.open("p.tif") as raster:
        assert_close(
            stored["quantile"].sel(level=0.975).sortby("y").transpose("x", "y"), law.ppf(0.975), 1e-4
        )
        assert raster.descriptions == ("probability_50",)
        with np.errstate(over="ignore"):
            assert_close(raster.read(1)[::-1].T, law.sf(50), 1e-12)


def test_a_cell_size_gives_a_grid_that_covers_the_data():
    assert sample(f'--model "{MODEL}" --seed 1 --data soil.csv --columns x y zinc --cell 50 -o z.tif') == 0
    with rasterio.open("z.tif") as raster:
        assert tuple(raster.bounds) == (1050, 5000, 1450, 5300)
        prior = gf.Sampler(MODEL, gf.Grid((8, 6), 50, (1075, 5025)))
        expected = prior.condition(POINTS, VALUES, unknown_mean=True).sample(1)
        assert_close(raster.read(1)[::-1].T, expected, 1e-12)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{BASE} --quantile-map q.tif", "one or more numbers and then a path"),
        (f"{BASE} --probability-map p.tif 500", "one or more numbers and then a path"),
        (f"{BASE} --quantile-map 90 q.tif", "between 0 and 1"),
        (f"{BASE} --normal-scores --probability-map 120 p.tif", "120 is not within the data's range"),
        (f"{BASE} --normal-scores --probability-map 30 5 p.tif", "5 is not within the data's range"),
        (f"{PLAIN} --probability-map 1 p.tif", "--probability-map needs --data"),
        ("--model nugget --cell 5 -o z.npy", "--cell needs --data"),
        ("--model nugget --cell 0 --data soil.csv --columns x y zinc -o z.npy", "--cell must be"),
        ("--model nugget --cell 5 --origin 1 --data soil.csv --columns x y zinc -o z.npy", "--cell gives"),
    ],
)
def test_bad_levels_and_cells(flags, message, capsys):
    assert sample(flags) == 1 and message in capsys.readouterr().err
