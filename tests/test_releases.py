"""What users have written, pinned or stored must keep working. `releases/record.py` made the records."""

import pickle
import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr
from oracles import ROOT, assert_close
from releases import record
from releases.record import recorded
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import gpufields as gf
from gpufields._cli import main

FOLDER, RELEASES = ROOT / "tests/releases", ("0.1.0", "f0314d8")
FIRST, SECOND = RELEASES
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
each_release = pytest.mark.parametrize("release", RELEASES)


def stored(release, name):
    return pickle.loads((FOLDER / release / f"{name}.pickle").read_bytes())


FIELDS, PINS = record.recorded_fields(), recorded(SECOND, "pins")


def accepts_old_calls(new, old):
    """Old parameters keep their name, kind, place and default; new ones are optional."""
    places = [name for name, kind, _ in old if kind in POSITIONAL]
    old_names = {name for name, _, _ in old}
    return (
        all(parameter in new for parameter in old)
        and [name for name, _, _ in new[: len(places)]] == places
        and all(default or "VAR" in kind for name, kind, default in new if name not in old_names)
    )


@each_release
def test_every_signature_still_holds(release):
    now, then = record.signatures(), recorded(release, "signatures")
    assert not then.keys() - now.keys()
    assert [name for name, old in then.items() if old and not accepts_old_calls(now[name], old)] == []


@pytest.mark.parametrize(
    "new",
    [
        [],
        [["b", "POSITIONAL_OR_KEYWORD", "0"], ["a", "POSITIONAL_OR_KEYWORD", "1"]],
        [["a", "POSITIONAL_OR_KEYWORD", "2"]],
        [["a", "KEYWORD_ONLY", "1"]],
        [["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", None]],
    ],
)
def test_a_break_would_be_noticed(new):
    assert not accepts_old_calls(new, [["a", "POSITIONAL_OR_KEYWORD", "1"]])


@each_release
def test_every_flag_still_holds(release):
    now, then = record.flags(), recorded(release, "flags")
    for flag, old in then.items():
        new = now[flag]
        assert (new["nargs"], new["default"]) == (old["nargs"], old["default"]), flag
        assert not new["choices"] or set(new["choices"]) >= set(old["choices"]), flag
    old_commands = {flag.split()[0] for flag in then}
    required = [flag for flag in now if now[flag]["required"] and flag.split()[0] in old_commands]
    assert [flag for flag in required if not then.get(flag, {}).get("required")] == []


@each_release
def test_labelled_output_keeps_its_names(release):
    now, then = record.labels(), recorded(release, "labels")
    assert (now["name"], now["dims"]) == (then["name"], then["dims"])
    for name, value in then["attributes"].items():
        assert now["attributes"][name] == (pytest.approx(value, abs=1e-13) if type(value) is float else value)


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * ("3-D" in x)) for x in FIELDS])
def test_frozen_fields_stay(name):
    with record.with_recorded_round_off():
        sampler, expected = record.frozen(name, PINS), FIELDS[name]
    assert_close(record.excerpt(sampler), expected, record.allowed_error(sampler, expected))


@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, marks=[pytest.mark.torch] * (name == "torch"))
        for release in RELEASES
        for name in stored(release, "samplers")
    ],
)
def test_a_stored_sampler_opens_and_draws_the_same(release, name):
    pickled, excerpt, snap_distance = stored(release, "samplers")[name]
    sampler = pickle.loads(pickled)
    assert_close(record.excerpt(sampler), excerpt, 1e-6 if sampler.dtype == "float64" else 2e-5)
    assert sampler.report.snap_distance == snap_distance


@pytest.mark.parametrize("name", stored(SECOND, "posteriors"))
def test_a_stored_posterior_keeps_its_law(name):
    pickled, moments = stored(SECOND, "posteriors")[name]
    assert_close(record.moments(pickle.loads(pickled)), moments, 1e-8)


def test_a_stored_sum_opens():
    sampler = stored(FIRST, "sum")
    assert sampler.model == gf.Matern(nu=1.5, length=(9, 5), angle=0.5) + gf.Nugget(variance=0.1)
    assert sampler.sample(1)[3, 4] == pytest.approx(2.9659662, abs=1e-6)


@each_release
def test_stored_models_grids_and_reports_open(release):
    values, newer = stored(release, "values"), [] if release == FIRST else record.newer_values_to_store()
    assert values == record.values_to_store() + newer and len(set(values)) == len(values)
    expected = str(record.pinned("approximate 2-D").report)
    assert str(stored(release, "report")).splitlines()[:2] == expected.splitlines()[:2]


def test_stored_normal_scores_open():
    scores = stored(SECOND, "scores")
    assert_close(scores.inverse(np.append(scores.scores, [-40, 40])), [1, 4, 9, 0, 20], 1e-12)


@pytest.mark.parametrize(("index", "text"), recorded(SECOND, "models").items())
def test_a_model_as_it_was_printed_is_read(index, text, tmp_path):
    model = record.printable_models()[int(index)]
    ndim = 1 if isinstance(model, gf.FractionalGaussianNoise) else np.size(getattr(model, "length", (1, 1)))
    shape = (4, 3, 2)[:ndim]
    flags = ["--shape", *map(str, shape), "--method", "cholesky", "--seed", "1"]
    assert main(["sample", "--model", text, *flags, "-o", str(tmp_path / "z.npy")]) == 0
    assert_close(np.load(tmp_path / "z.npy"), gf.sample(model, gf.Grid(shape), 1, method="cholesky"), 1e-12)


def contents_of(path):
    """The values of a map, and all that its own library says about them."""
    if path.suffix == ".tif":
        with rasterio.open(path) as file:
            layout = {"crs": file.crs.to_epsg(), "place": file.transform, "bands": file.descriptions}
            return file.read(), file.tags() | layout
    if path.suffix == ".vti":
        reader = vtkXMLImageDataReader()
        reader.SetFileName(str(path))
        reader.Update()
        image = reader.GetOutput()
        about, points = image.GetFieldData(), image.GetPointData()
        texts = map(about.GetAbstractArray, range(about.GetNumberOfArrays()))
        layout = {"place": (image.GetOrigin(), image.GetSpacing(), image.GetExtent())}
        values = [list(map(points.GetArray(f"zinc_{k}").GetValue, range(20))) for k in (0, 1)]
        return values, {text.GetName(): text.GetValue(0) for text in texts} | layout
    with xr.open_dataarray(path) as array:
        layout = {dim: (array[dim].values.tolist(), array[dim].attrs) for dim in array.dims}
        attributes = {name: str(value) for name, value in array.attrs.items()}
        return array.values, attributes | layout | {"name": array.name, "dims": array.dims}


@pytest.mark.parametrize("suffix", ["tif", "vti", "nc", "zarr"])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
def test_maps_keep_their_layout_and_replace_the_old_ones(suffix, tmp_path):
    path = shutil.copytree(FOLDER / SECOND, tmp_path / "old") / f"map.{suffix}"
    assert suffix == "vti" or gf.io.grid_of(path) == record.MAP_GRID
    old_values, old = contents_of(path)
    record.write_maps(path.parent)
    values, new = contents_of(path)
    assert_close(values, old_values, 1e-12)
    follow_the_versions = {"source", "covariance_error", "crs" if suffix == "vti" else "_CRS"}
    assert old.keys() <= new.keys()
    assert [name for name in old.keys() - follow_the_versions if new[name] != old[name]] == []
