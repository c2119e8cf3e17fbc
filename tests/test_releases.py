"""What users have pinned or stored must keep working. The scripts in `releases/` made the records."""

import contextlib
import pickle
import platform
import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr
from oracles import ROOT, assert_close
from releases import record
from releases.record import recorded
from releases.stored import description, file_contents, write_file
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import gpufields as gf
from gpufields._cli import main

FOLDER, RELEASES = ROOT / "tests/releases", ("0.1.0", "f0314d8")
FIRST, SECOND, THIRD = *RELEASES, "e8d07b5"
each_release = pytest.mark.parametrize("release", RELEASES)


def stored(release, name):
    return pickle.loads((FOLDER / release / f"{name}.pickle").read_bytes())


FIELDS, PINS = record.recorded_fields(), recorded(SECOND, "pins")
OBJECTS = stored(THIRD, "objects")
OBJECTS |= {f"{name}, format 4": x for name, x in stored("format-4", "objects").items()}


@each_release
def test_labelled_output_keeps_its_names(release):
    now, then = record.labels(), recorded(release, "labels")
    assert (now["name"], now["dims"]) == (then["name"], then["dims"])
    for name, value in then["attributes"].items():
        assert now["attributes"][name] == (pytest.approx(value, abs=1e-13) if type(value) is float else value)


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * ("3-D" in x)) for x in FIELDS])
def test_frozen_fields_stay(name):
    with contextlib.nullcontext() if platform.machine() == "x86_64" else record.with_recorded_round_off():
        sampler, expected = record.frozen(name, PINS), FIELDS[name]
    assert_close(record.excerpt(sampler), expected, record.allowed_error(sampler, expected))


@pytest.mark.parametrize(
    ("model", "grid", "expected"),
    [
        (
            gf.Exponential(length=(60, 3, np.inf), rotation=[[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]]),
            gf.Grid((128, 128, 8)),
            [-0.42517498, 0.42561975, -1.59553055],
        ),
        (
            gf.Exponential(length=(30, 30, 30, np.inf)),
            gf.Grid((8, 8, 16, 2), periodic=(True, True, True, False)),
            [-29.60013638, -29.88402093, -29.37950184],
        ),
    ],
    ids=["nearly tilted", "many periodic images"],
)
def test_a_pinned_composite_keeps_the_methods_of_its_parts(model, grid, expected):
    """Another method is a little cheaper for one part. The values are those of the third release."""
    field = gf.Sampler(model, grid, method="composite").sample(record.SEED)
    assert_close(field.ravel()[[0, 500, -1]], expected, 1e-6)


@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, marks=[pytest.mark.torch] * (name == "torch"))
        for release in RELEASES
        for name in stored(release, "samplers")
        if "conditional" in name or f"{name}, from {release}" not in OBJECTS
    ],
)
def test_a_stored_sampler_opens_and_draws_the_same(release, name):
    pickled, excerpt, snap_distance = stored(release, "samplers")[name]
    sampler = pickle.loads(pickled)
    assert_close(record.excerpt(sampler), excerpt, 1e-6 if sampler.dtype == "float64" else 2e-5)
    assert sampler.report.snap_distance == snap_distance


def assert_described(found, expected, tolerance, where=""):
    if isinstance(expected, dict):
        for name, entry in expected.items():
            assert_described(found[name], entry, tolerance, f"{where}/{name}")
    elif np.asarray(expected).dtype.kind == "f":
        size = np.max(np.abs(expected), initial=1, where=np.isfinite(expected))
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * size, err_msg=where)
    else:
        assert found == expected, where


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.torch] * ("torch" in name)) for name in OBJECTS]
)
def test_a_stored_object_opens_whole(name):
    pickled, expected = OBJECTS[name]
    opened = pickle.loads(pickled)
    tolerance = 2e-5 if expected.get("dtype") == "float32" else 1e-7
    assert_described(description(opened), expected, tolerance)
    assert_described(description(pickle.loads(pickle.dumps(opened))), expected, tolerance)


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
            layout = {
                "crs": file.crs and file.crs.to_epsg(),
                "place": file.transform,
                "bands": file.descriptions,
            }
            return file.read(), file.tags() | layout
    if path.suffix == ".vti":
        reader = vtkXMLImageDataReader()
        reader.SetFileName(str(path))
        reader.Update()
        image = reader.GetOutput()
        about, points = image.GetFieldData(), image.GetPointData()
        texts = map(about.GetAbstractArray, range(about.GetNumberOfArrays()))
        layout = {"place": (image.GetOrigin(), image.GetSpacing(), image.GetExtent())}
        arrays = map(points.GetArray, range(points.GetNumberOfArrays()))
        values = {
            array.GetName(): list(map(array.GetValue, range(array.GetNumberOfValues()))) for array in arrays
        }
        layout["bands"] = list(values)
        return list(values.values()), {text.GetName(): text.GetValue(0) for text in texts} | layout
    with xr.open_dataarray(path) as array:
        layout = {dim: (array[dim].values.tolist(), array[dim].attrs) for dim in array.dims}
        attributes = {name: str(value) for name, value in array.attrs.items()}
        return array.values, attributes | layout | {"name": array.name, "dims": array.dims}


@pytest.mark.parametrize("release", [SECOND, THIRD])
@pytest.mark.parametrize("suffix", ["tif", "vti", "nc", "zarr"])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
def test_maps_keep_their_layout_and_replace_the_old_ones(release, suffix, tmp_path):
    path = shutil.copytree(FOLDER / release, tmp_path / "old") / f"map.{suffix}"
    assert suffix == "vti" or gf.io.grid_of(path) == record.MAP_GRID
    old_values, old = contents_of(path)
    record.write_maps(path.parent)
    values, new = contents_of(path)
    assert_close(values, old_values, 1e-12)
    follow_the_versions = {"source", "covariance_error", "crs" if suffix == "vti" else "_CRS"}
    assert old.keys() <= new.keys()
    assert [name for name in old.keys() - follow_the_versions if new[name] != old[name]] == []


def files_ending_in(*suffixes):
    names = sorted(path.name for path in (FOLDER / THIRD).iterdir() if path.stem != "map")
    return pytest.mark.parametrize("name", [name for name in names if name.endswith(suffixes)])


@files_ending_in(".tif", ".vti", ".nc", ".zarr")
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
def test_a_stored_file_is_known_as_our_own_and_keeps_its_layout(name, tmp_path):
    path = shutil.copytree(FOLDER / THIRD, tmp_path / "old") / name
    old_values, old = contents_of(path)
    write_file(path)
    values, new = contents_of(path)
    assert_close(values, old_values, 0)
    layout = old.keys() & {"place", "bands", "name", "dims", *old.get("dims", ())}
    assert {key: new[key] for key in layout} == {key: old[key] for key in layout}


@files_ending_in(".csv")
def test_a_stored_table_is_read(name):
    fields, arguments = file_contents()[name]
    locations = arguments["grid"].grid.points().reshape(-1, 2)
    expected = np.c_[locations, fields.reshape(-1, len(locations)).T]
    assert_close(gf.io.read_table(FOLDER / THIRD / name, range(1, expected.shape[1] + 1)), expected, 1e-12)


@pytest.mark.parametrize("name", ["posterior.tif", "posterior.nc", "volume.nc", "window.tif", "window.nc"])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
def test_a_stored_raster_serves_as_data(name, tmp_path):
    model = "Exponential(length=3, variance=0.5)"
    flags = ["--data", str(FOLDER / THIRD / name), "--seed", "1", "-o", str(tmp_path / "z.npy")]
    assert main(["sample", "--model", model, *flags]) == 0
    assert_close(np.load(tmp_path / "z.npy"), file_contents()[name][0], 1e-7)
