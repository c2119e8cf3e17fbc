import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5netcdf
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
import zarr
from oracles import assert_close, needs_posix

import gpufields as gf
from gpufields._cli import main, models

BASE = "--model matern --nu 1.5 --length 20 --shape 30 20"
MODEL, GRID = gf.Matern(nu=1.5, length=20), gf.Grid((30, 20))


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sample(flags):
    return main(f"sample {flags}".split())


@pytest.mark.parametrize("suffix", ["npy", "nc", "zarr"])
@pytest.mark.parametrize("count", [None, 0, 500])
def test_formats(suffix, count):
    """That much memory holds 218 fields, so 500 are drawn in three batches."""
    for seed in 0, 1:  # the second replaces the first
        flags = f" --count {count}" * (count is not None) + " --overwrite" * (suffix == "npy")
        assert sample(f"{BASE} --max-memory 1M --seed {seed} -o z.{suffix}{flags}") == 0
    assert os.listdir() == [f"z.{suffix}"]
    if suffix == "npy":
        values = np.load("z.npy")
    else:
        with xr.open_dataarray(f"z.{suffix}") as stored:
            values = stored.values
            assert (stored.seed, stored.model, stored.y.values[-1]) == (1, repr(MODEL), 19)
    assert_close(values, gf.sample(MODEL, GRID, 1, count), 0)


def test_a_small_png_is_enlarged_the_right_way_up_with_its_range(capsys):
    assert sample(f"{BASE} --seed 1 -o z.png") == 0
    field, pixels = gf.sample(MODEL, GRID, 1), plt.imread("z.png")
    assert (
        pixels.shape[:2] == (360, 540)
        and f"{field.min():.6g} to {field.max():.6g}" in capsys.readouterr().out
    )
    assert np.corrcoef(pixels[::-18, ::18, :3].sum(-1).T.ravel(), field.ravel())[0, 1] > 0.98
    for shape, size in ("50 --count 2", (300, 1804)), ("6 5 4 --count 4", (434, 520)), ("600 3", (3, 600)):
        assert sample(f"--model exponential --shape {shape} -o z.png") == 0
        assert plt.imread("z.png").shape[:2] == size


@pytest.mark.parametrize("name", models.MODELS)
def test_every_model(name):
    flags = {"matern": "--nu 1", "cauchy": "--alpha 1 --beta 2", "powered-exponential": "--alpha 1.5"}.get(
        name, ""
    )
    assert sample(f"--model {name} {flags} {'--hurst 0.7' * ('fractional' in name)} --shape 12 -o z.npy") == 0
    assert np.load("z.npy").std() > 0


@pytest.mark.sweep
@pytest.mark.parametrize("method", gf._support.arguments.types.METHODS)
def test_every_method(method, capsys):
    angle = "0" if method == "kronecker" else "-5e-1"  # it takes no rotated model
    flags = (
        f"--model exponential --length 9 4 --angle {angle} --nugget 0.1 --shape 9 8 --spacing 0.5 --mean -1e1"
    )
    assert sample(f"{flags} --method {method} --backend jax --seed 3 -o z.npy") == 0
    model = gf.Exponential(length=(9, 4), angle=float(angle)) + gf.Nugget(variance=0.1)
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
    assert sample(f"{flags} --overwrite") == 1
    error = capsys.readouterr().err
    assert error.startswith("gpufields: error:") and message in error and "Traceback" not in error
    assert (tmp_path / "z.npy").read_text() == "precious" and sorted(os.listdir()) == ["mine.zarr", "z.npy"]


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def add_to_zarr(**changes):
    xr.Dataset(**changes).to_zarr("z.zarr", mode="a", consolidated=False)


@pytest.mark.parametrize(
    ("suffix", "change", "named"),
    [
        ("zarr", lambda: add_to_zarr(data_vars={"porosity": ("x", np.ones(30))}), "porosity"),
        ("zarr", lambda: add_to_zarr(attrs={"title": "mine"}), "title"),
        ("zarr", lambda: zarr.open_group("z.zarr").create_group("wells"), "wells"),
        ("zarr", lambda: Path("z.zarr/field/notes.txt").write_text("mine"), "field/notes.txt"),
        ("zarr", lambda: Path("z.zarr/notes.txt").write_text("mine"), "notes.txt"),
        ("nc", lambda: xr.Dataset({"a": ("t", [1])}).to_netcdf("z.nc", "a", group="wells"), "wells"),
        ("zarr", lambda: zarr.create_array("z.zarr", data=np.ones(3), overwrite=True), "did not write"),
        (
            "zarr",
            lambda: xr.Dataset({"field": ("t", [1])}).to_zarr("z.zarr", mode="w", zarr_format=2),
            "field",
        ),
        ("nc", lambda: xr.Dataset({"porosity": ("x", np.ones(30))}).to_netcdf("z.nc", "a"), "porosity"),
        ("nc", lambda: xr.Dataset({"field": ("t", [1])}).to_netcdf("z.nc"), "field"),
        ("nc", lambda: xr.Dataset({"a": ("t", [1])}).to_netcdf("z.nc", engine="scipy"), "cannot read"),
    ],
)
def test_other_data_are_replaced_only_on_request(suffix, change, named, capsys):
    flags = f"{BASE} --seed 0 -o z.{suffix}"
    assert sample(flags) == 0
    change()
    before = contents()
    assert sample(flags) == 1 and contents() == before
    assert re.search(f"{named}.*--overwrite", capsys.readouterr().err)
    assert sample(f"{flags} --overwrite") == 0
    with xr.open_dataarray(f"z.{suffix}") as stored:
        assert_close(stored.values, gf.sample(MODEL, GRID, 0), 0)


def test_data_that_arrive_during_a_run_are_kept(monkeypatch):
    original = gf.Sampler.sample
    monkeypatch.setattr(
        gf.Sampler, "sample", lambda *a, **k: Path("z.nc").write_text("new") and original(*a, **k)
    )
    assert sample(f"{BASE} --seed 0 -o z.nc") == 1 and contents() == {Path("z.nc"): b"new"}


def test_zarr_chunks_that_span_batches():
    assert sample(f"{BASE} --max-memory 1M --seed 0 --count 2000 -o z.zarr") == 0
    stored = zarr.open_array("z.zarr/field")
    assert 2**20 / (8 * GRID.size) < stored.chunks[0] < 2000
    assert_close(stored[:], gf.sample(MODEL, GRID, 0, 2000), 0)


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("suffix", "limit"), [("nc", 100), ("zarr", 100), *((x, 200_000) for x in ("npy", "nc", "zarr", "tif"))]
)
@needs_posix
def test_a_failed_write_gives_its_cause_and_leaves_nothing(suffix, limit):
    assert sample(f"{BASE} --seed 0 -o z.{suffix}") == 0
    before = contents()
    code = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, [{limit}] * 2); import gpufields.__main__"
    flags = f"sample --model exponential --shape 256 256 --count 300 --seed 0 --overwrite -o z.{suffix}"
    done = subprocess.run([sys.executable, "-Bc", code, *flags.split()], capture_output=True, text=True)
    if suffix == "tif":  # libtiff prints its own lines first
        assert done.returncode == 1 and "is the disk full?" in done.stderr.splitlines()[-1]
    else:
        assert (done.returncode, done.stderr) == (1, "gpufields: error: [Errno 27] File too large\n")
    assert contents() == before


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("stop", "suffix"), [("SIGINT", "npy"), ("SIGTERM", "zarr"), ("SIGINT", "zarr"), ("SIGHUP", "nc")]
)
@needs_posix
def test_an_interrupted_run_on_a_terminal(stop, suffix):
    assert sample(f"{BASE} --seed 0 -o z.{suffix}") == 0
    before = contents()
    terminal, theirs = os.openpty()
    flags = (
        f"sample --model exponential --shape 256 256 --count 3000 --max-memory 30M --overwrite -o z.{suffix}"
    )
    # A job in the background inherits an ignored SIGINT.
    code = f"import runpy, signal as s; s.signal(s.{stop}, s.SIG_DFL); runpy.run_module('gpufields')"
    with subprocess.Popen([sys.executable, "-c", code, *flags.split()], stderr=theirs) as process:
        os.close(theirs)
        assert b"/3000 fields" in os.read(terminal, 1000)
        time.sleep(0.05)
        process.send_signal(getattr(signal, stop))
        assert process.wait(60) == 130
    assert b"Traceback" not in os.read(terminal, 10_000)
    os.close(terminal)
    assert contents() == before


@pytest.mark.parametrize("step", ["__init__", "create_variable", "close"])
def test_ctrl_c_waits_until_hdf5_has_closed_its_file(step, monkeypatch, capsys):
    files, original = [], getattr(h5netcdf.File, step)

    def interrupted(file, *arguments, **keywords):
        if not any(file is each for each in files):
            files.append(file)
            signal.raise_signal(signal.SIGINT)
        return original(file, *arguments, **keywords)

    monkeypatch.setattr(h5netcdf.File, step, interrupted)
    assert sample(f"{BASE} --seed 0 -o z.nc") == 130 and not os.listdir()
    assert capsys.readouterr().err == "gpufields: interrupted; no file was changed\n"
    assert files and all("Closed" in repr(file) for file in files)


def test_a_second_signal_does_not_stop_the_cleaning_up(monkeypatch):
    def signalled(function):
        return lambda *a, **k: signal.raise_signal(signal.SIGTERM) or function(*a, **k)

    monkeypatch.setattr(gf.Sampler, "sample", signalled(gf.Sampler.sample))
    monkeypatch.setattr(shutil, "rmtree", signalled(shutil.rmtree))
    assert sample(f"{BASE} -o z.zarr") == 130 and not os.listdir()


@pytest.mark.torch
def test_doctor_covers_pytorch(capsys):
    assert (
        main(["doctor", "--backend", "torch", "--size", "64"]) == 0
        and "cpu, our kernels" in capsys.readouterr().out
    )


@pytest.mark.slow
def test_doctor_checks_what_is_there_and_explains_what_is_not(capsys, monkeypatch):
    adapter = gf._backends.resolve("jax")
    last = adapter.devices()[-1:]
    monkeypatch.setattr(type(adapter), "devices", lambda _: last)
    assert main(["doctor", "--size", "64"]) == 0
    text = capsys.readouterr().out
    assert "8192-point" in text and "ms for a warm 64 x 64" in text and "FAILED" not in text
    assert "GPU 0" in text or "cupy: unavailable" in text


@pytest.mark.slow
def test_doctor_keeps_jax_from_taking_most_of_a_gpu(monkeypatch):
    monkeypatch.delenv(name := "XLA_PYTHON_CLIENT_PREALLOCATE")
    assert main(["doctor", "--backend", "numpy", "--size", "8"]) == 0 and os.environ[name] == "false"


@pytest.mark.slow
def test_doctor_notices_a_wrong_backend(capsys, monkeypatch):
    tuned = type(gf._backends.resolve("numpy"))
    original = tuned.apply
    monkeypatch.setattr(tuned, "apply", lambda *a: 1.001 * original(*a))
    assert main(["doctor", "--backend", "numpy", "--size", "64"]) == 1 and "FAILED" in capsys.readouterr().out


@pytest.mark.slow
def test_without_the_compiler_and_with_a_narrow_code_page():
    environment = os.environ | {"GPUFIELDS_CPU_KERNELS": "never", "PYTHONIOENCODING": "cp1252"}
    command = [sys.executable, "-m", "gpufields", "sample", *BASE.split(), "--seed", "1", "-o", "Łódź.png"]
    done = subprocess.run(command, capture_output=True, env=environment)
    assert (done.returncode, done.stderr, os.listdir()) == (0, b"", ["Łódź.png"])
    assert f"to {gf.sample(MODEL, GRID, 1).max():.6g}".encode() in done.stdout
