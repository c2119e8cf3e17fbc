import os
import pty
import signal
import subprocess
import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from oracles import assert_close

import gpufields as gf
from gpufields._cli import arguments, main

BASE = "--model matern --nu 1.5 --length 20 --shape 30 20"
MODEL, GRID = gf.Matern(nu=1.5, length=20), gf.Grid((30, 20))


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sample(flags):
    return main(f"sample {flags}".split())


@pytest.mark.parametrize("suffix", ["npy", "nc", "zarr"])
@pytest.mark.parametrize("count", [None, 0, 5])
def test_formats(suffix, count, monkeypatch):
    monkeypatch.setattr(gf._drawing, "_BATCH_BYTES", 2 * 8 * GRID.size)
    for seed in 0, 1:  # the second replaces the first
        assert sample(f"{BASE} --seed {seed} -o z.{suffix}" + f" --count {count}" * (count is not None)) == 0
    assert os.listdir() == [f"z.{suffix}"]
    if suffix == "npy":
        values = np.load("z.npy")
    else:
        with xr.open_dataarray(f"z.{suffix}") as stored:
            values = stored.values
            assert (stored.seed, stored.model, stored.y.values[-1]) == (1, repr(MODEL), 19)
    assert_close(values, gf.sample(MODEL, GRID, 1, count), 0)


def test_png_shows_the_field_the_right_way_up():
    assert sample(f"{BASE} --seed 1 -o z.png") == 0
    lightness = plt.imread("z.png")[::-1, :, :3].sum(-1).T
    assert np.corrcoef(lightness.ravel(), gf.sample(MODEL, GRID, 1).ravel())[0, 1] > 0.98
    for shape, size in ("50 --count 2", (300, 1804)), ("6 5 4 --count 4", (14, 16)):
        assert sample(f"--model exponential --shape {shape} -o z.png") == 0
        assert plt.imread("z.png").shape[:2] == size


@pytest.mark.parametrize("name", arguments.MODELS)
def test_every_model(name):
    flags = {"matern": "--nu 1", "cauchy": "--alpha 1 --beta 2", "powered-exponential": "--alpha 1.5"}.get(
        name, ""
    )
    assert sample(f"--model {name} {flags} {'--hurst 0.7' * ('fractional' in name)} --shape 12 -o z.npy") == 0
    assert np.load("z.npy").std() > 0


@pytest.mark.parametrize("method", gf._embedding.options.METHODS)
def test_every_method(method, capsys):
    flags = (
        "--model exponential --length 9 4 --angle -5e-1 --nugget 0.1 --shape 9 8 --spacing 0.5 --mean -1e1"
    )
    assert sample(f"{flags} --method {method} --backend jax --seed 3 -o z.npy") == 0
    model = gf.Exponential(length=(9, 4), angle=-0.5) + gf.Nugget(variance=0.1)
    sampler = gf.Sampler(model, gf.Grid((9, 8), 0.5), method=method, mean=-10)
    assert_close(np.load("z.npy"), sampler.sample(3), 1e-5)
    assert ("approximate" in capsys.readouterr().err) == (not sampler.report.exact)


def test_a_drawn_seed_is_printed(capsys):
    sample(f"{BASE} -o z.npy")
    assert_close(
        np.load("z.npy"), gf.sample(MODEL, GRID, int(capsys.readouterr().out.removeprefix("seed: "))), 0
    )


def test_plan_draws_nothing(capsys):
    assert main(f"plan {BASE}".split()) == 0
    assert capsys.readouterr().out.strip() == str(gf.Sampler(MODEL, GRID).report) and not os.listdir()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model matern --shape 5 -o z.npy", "needs --nu"),
        ("--model gaussian --nu 1 --shape 5 -o z.npy", "--nu does not apply"),
        (f"{BASE} --length -1 -o z.npy", "length"),
        (f"{BASE} --seed -1 -o z.npy", "--seed"),
        (f"{BASE} --count 10000000000000 -o z.npy", "--count"),
        (f"{BASE} --method standard --max-torus 60 -o z.npy", "max_torus"),
        (f"{BASE} -o z.txt", ".npy"),
        (f"{BASE} -o missing/z.npy", "directory"),
        (f"{BASE} -o mine.zarr", "Zarr store"),
        (f"{BASE} --count 99 -o z.png", "--count"),
    ],
)
def test_errors_are_one_message_and_lose_nothing(flags, message, capsys, tmp_path):
    (tmp_path / "z.npy").write_text("precious")
    (tmp_path / "mine.zarr/notes").mkdir(parents=True)
    assert sample(flags) == 1
    error = capsys.readouterr().err
    assert error.startswith("gpufields: error:") and message in error and "Traceback" not in error
    assert (tmp_path / "z.npy").read_text() == "precious" and sorted(os.listdir()) == ["mine.zarr", "z.npy"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_on_a_terminal(stop, tmp_path):
    (tmp_path / "z.npy").write_text("precious")
    terminal, theirs = pty.openpty()
    flags = "sample --model exponential --shape 1000 1000 --count 300 --max-memory 3e7 --seed 0 -o z.npy"
    # A job in the background inherits an ignored SIGINT.
    code = "import runpy, signal; signal.signal(2, signal.default_int_handler); runpy.run_module('gpufields')"
    with subprocess.Popen([sys.executable, "-c", code, *flags.split()], stderr=theirs) as process:
        os.close(theirs)
        assert b"/300 fields" in os.read(terminal, 1000)
        time.sleep(0.05)
        process.send_signal(stop)
        assert process.wait(60) == 130
    assert b"Traceback" not in os.read(terminal, 10_000)
    os.close(terminal)
    assert (tmp_path / "z.npy").read_text() == "precious" and os.listdir() == ["z.npy"]


def test_doctor_checks_what_is_there_and_explains_what_is_not(capsys, monkeypatch):
    adapter = gf._backends.resolve("jax")
    last = adapter.devices()[-1:]
    monkeypatch.setattr(type(adapter), "devices", lambda _: last)
    assert main(["doctor", "--size", "64"]) == 0
    text = capsys.readouterr().out
    assert "8192-point" in text and "ms for a warm 64 x 64" in text and "FAILED" not in text
    assert "GPU 0" in text or "cupy: unavailable" in text


def test_doctor_notices_a_wrong_backend(capsys, monkeypatch):
    original = gf._backends.host.TunedHost.synthesise
    monkeypatch.setattr(gf._backends.host.TunedHost, "synthesise", lambda *a: 1.001 * original(*a))
    monkeypatch.setattr(gf._backends.resolve("jax").__class__, "devices", lambda _: [])
    assert main(["doctor", "--size", "64"]) == 1 and "FAILED" in capsys.readouterr().out
