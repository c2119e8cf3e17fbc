import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from oracles import assert_close
from PIL import Image

import gpufields as gf
from gpufields._cli import main

KINDS, GRID = gf.Exponential() + gf.Nugget(), gf.Grid((12, 9), 10, 5)
FIELD = gf.sample(gf.Exponential(length=25) + gf.Nugget(variance=0.2), GRID, seed=2, mean=3)
POINTS, LOGS = GRID.points().reshape(-1, 2), FIELD.ravel()
MODEL = '--model "Exponential() + Nugget()"'
TABLE = f"{MODEL} --data soil.csv --columns x y zinc --log"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("soil.csv", np.c_[POINTS, np.exp(LOGS)], delimiter=",", header="x,y,zinc", comments="")
    np.save("image.npy", np.where(FIELD > 4, np.nan, FIELD))


def run(words):
    return main(shlex.split(words))


def same(text, model):
    found = eval(text, vars(gf))
    lags = np.array([[0, 0], [3, 1], [20, -40]])
    return np.allclose(found.covariance(lags), model.covariance(lags), rtol=1e-3)


@pytest.mark.parametrize("flags, method", [("", "reml"), ("--method variogram", "variogram")])
def test_standard_output_has_the_model_alone_and_sample_takes_it(flags, method, capsys):
    assert run(f"fit {TABLE} {flags} -o fit.png") == 0
    out, err = capsys.readouterr()
    assert same(out, gf.fit(KINDS, POINTS, LOGS, method=method).model)
    assert "data: 108 rows" in err and "log-likelihood" in err
    with Image.open("fit.png") as picture:
        assert picture.convert("L").getextrema() == (0, 255)
    assert main(["plan", "--model", out, "--shape", "9", "9"]) == 0


def test_the_fitted_mean_reaches_the_next_command(capsys):
    assert run(f"fit {TABLE}") == 0
    fit, words = gf.fit(KINDS, POINTS, LOGS), f"sample --model '{capsys.readouterr().out}' --log --seed 1"
    words += " --shape 12 9 --spacing 10 --origin 5"
    for flags, mean in ("", fit.mean), ("--mean 0", 0):
        assert run(f"{words} {flags} --overwrite -o z.npy") == 0
        assert_close(np.log(np.load("z.npy")), gf.sample(fit.model, GRID, 1, mean=mean), 1e-3)
    assert run(f"{words} --data soil.csv --columns x y zinc -o z.nc") == 0
    with xr.open_dataarray("z.nc") as stored:
        assert "unknown mean" in stored.conditioning


def test_only_a_picture_of_our_own_is_replaced_unasked():
    Image.new("L", (2, 2)).save("fit.png")
    words = f"fit {TABLE} --method variogram -o fit.png"
    assert [run(words), run(f"{words} --overwrite"), run(words)] == [1, 0, 0]


def test_a_raster_with_anisotropy_and_measurement_error(capsys):
    flags = "--model exponential --length 1 1 --spacing 10 --error-variance 0.2 --free length variance"
    assert run(f"fit --data image.npy {flags} -o fit.png") == 0
    expected = gf.fit(
        gf.Exponential(length=(1, 1)), GRID, np.load("image.npy"), ("length", "variance"), error_variance=0.2
    )
    assert same(capsys.readouterr().out, expected.model)


def test_sample_fits_first_and_records_the_model(capsys):
    assert run(f"sample {TABLE} --fit --fit-method ml --cell 15 --quantile-map 0.5 median.nc") == 0
    model = gf.fit(KINDS, POINTS, LOGS, method="ml").model
    with xr.open_dataarray("median.nc") as median:
        assert (
            same(median.model, model) and f"model: {median.model}  # fitted mean" in capsys.readouterr().out
        )
        posterior = gf.Sampler(model, gf.Grid((8, 6), 15, 7.5)).condition(POINTS, LOGS, unknown_mean=True)
        assert_close(np.log(median.values[0]), posterior.mean, 1e-3)


def test_an_image_is_filled_in_one_command():
    assert run(f"sample {MODEL} --data image.npy --fit --mean-map filled.npy") == 0
    image, grid = np.load("image.npy"), gf.Grid(GRID.shape)
    sampler = gf.Sampler(gf.fit(KINDS, grid, image).model, grid)
    assert_close(np.load("filled.npy"), sampler.condition_on_raster(image, unknown_mean=True).mean, 1e-9)


@pytest.mark.parametrize(
    "words, message",
    [
        (f"fit {TABLE} -o model.txt", "must end in .png"),
        (f"fit {TABLE} --free nu", "each name in --free"),
        (f"fit {TABLE} --spacing 2", "leave --spacing out"),
        (f"fit {MODEL} --data soil.csv", "--columns must name"),
        (
            f"fit {MODEL} --data twice.csv --columns x z",
            "lines 2, 4 give different values.*Nugget.* --error-variance",
        ),
        (f"plan {MODEL} --shape 5 --fit", "--fit needs --data"),
        (f"plan {TABLE} --cell 10 --free length", "--free needs --fit"),
        (f"plan {TABLE} --cell 10 --fit --periodic", "leave --periodic out"),
        (f"plan {MODEL} --data image.npy --shape 24 18 --fit", "not means of blocks"),
    ],
)
def test_refusals(words, message, capsys):
    Path("twice.csv").write_text("x,z\n1,2\n2,5\n1,3\n4,1\n7,0\n8,1\n")
    assert run(words) == 1
    assert re.search(message, capsys.readouterr().err)


def test_a_fitted_error_variance_reaches_the_maps(capsys):
    points = np.repeat(POINTS[::4], 2, axis=0)
    values = np.repeat(LOGS[::4], 2) + np.random.default_rng(0).normal(0, 0.4, len(points))
    np.savetxt("twice.csv", np.c_[points, values], delimiter=",", header="x,y,z", comments="")
    data, fit = "--data twice.csv --columns x y z", gf.fit(gf.Exponential(), points, values)
    posterior = gf.Sampler(fit, GRID).condition(
        points, values, error_variance=fit.error_variance, unknown_mean=True
    )
    assert run(f"fit --model exponential {data} --free length variance error-variance -o fit.png") == 0
    models = {"first": "exponential --fit", "second": shlex.quote(capsys.readouterr().out)}
    for name, model in models.items():
        assert (
            run(f"sample --model {model} {data} --shape 12 9 --spacing 10 --origin 5 --mean-map {name}.npy")
            == 0
        )
        assert_close(np.load(f"{name}.npy"), posterior.mean, 1e-4)


def test_the_bands_of_a_raster_are_fitted_together(capsys):
    kinds = gf.Coregional([(np.eye(2), gf.Exponential())])
    bands = np.stack([FIELD, 100 + FIELD + FIELD[::-1]])
    gf.io.write("two.tif", bands, GRID)
    assert run(f"fit --model {shlex.quote(str(kinds))} --data two.tif") == 0
    out, fit = capsys.readouterr().out, gf.fit(kinds, GRID, bands)
    assert same(out, fit.model)
    assert main(["sample", "--model", out, "--shape", "300", "300", "--spacing", "50", "-o", "z.npy"]) == 0
    np.testing.assert_allclose(np.load("z.npy").mean(axis=(1, 2)), fit.mean, atol=0.1)


def test_one_variable_of_a_file_is_fitted(capsys):
    labelled = gf.to_xarray(FIELD, GRID)
    xr.Dataset({"a": labelled, "b": 3 * labelled}).to_netcdf("two.nc")
    assert run(f"fit {MODEL} --data two.nc --variable b") == 0
    assert same(capsys.readouterr().out, gf.fit(KINDS, GRID, 3 * FIELD).model)
