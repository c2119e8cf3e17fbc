"""The stored format names nothing private, and keeps copies and users' subclasses whole."""

import copy
import dataclasses
import functools
import io
import pickle
import pickletools
import shutil
import sys

import cloudpickle
import numpy as np
import pytest
from oracles import ROOT, assert_close, run_python
from releases.stored import small_objects

import gpufields as gf
from gpufields import _migrations, _stored

GRID, MODEL = gf.Grid((6, 5)), gf.Exponential(length=2)
COPIERS = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
    "cloudpickle": lambda value: pickle.loads(cloudpickle.dumps(value)),
}
each_copier = pytest.mark.parametrize("copied", COPIERS.values(), ids=COPIERS)


def strings_in(pickled):
    """Every string in a pickle and in the pickles that it carries. Modules and names are among them."""
    for _, argument, _ in pickletools.genops(pickled):
        if isinstance(argument, str):
            yield argument
        elif isinstance(argument, bytes) and argument.startswith(b"\x80\x05\x95"):
            yield from strings_in(argument)


@pytest.mark.parametrize("dumps", [pickle.dumps, cloudpickle.dumps])
def test_no_kind_names_anything_private(dumps):
    strings = {text for value in small_objects().values() for text in strings_in(dumps(value))}
    assert _stored.KINDS.keys() - strings == set()
    assert [text for text in strings if "gpufields." in text] == []


def test_every_kind_calls_the_one_loader():
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    found = set()
    Recorder(io.BytesIO(pickle.dumps(small_objects()))).load()
    ours = {name for module, name in found if module.startswith("gpufields")}
    assert ours == {"restore", "Matern"}  # the class is the function of a family


def test_every_public_class_and_error_is_a_kind():
    modules = gf, gf.cox, gf.io, gf.nag, gf.plot, gf.stats, gf.transforms
    values = [getattr(module, name) for module in modules for name in module.__all__]
    errors = [x for x in vars(gf._errors).values() if x is not ValueError]  # an old path stands for that one
    classes = {value for value in values + errors if isinstance(value, type)}
    assert classes - {kind.cls for kind in _stored.KINDS.values()} == {gf.Model, gf.Domain, gf.BaseSampler}


def test_public_functions_and_classes_are_named_by_their_public_paths():
    values = [functools.partial(gf.sample, MODEL), gf.Points.on_sphere, gf.transforms.NormalScores, gf.Model]
    assert [text for text in strings_in(pickle.dumps(values)) if "gpufields._" in text] == []


@each_copier
def test_copies_are_equal_and_hash_alike(copied):
    kinds = gf.Model | gf.Grid | gf.Points | gf.Globe
    values = [x for name, x in small_objects().items() if isinstance(x, kinds) and "spectrum" not in name]
    assert [copied(x) for x in values] == values
    assert [hash(copied(x)) for x in values] == list(map(hash, values))


@each_copier
def test_a_grid_of_cell_centres_stays_one(copied):
    grid = gf.Grid.over([(3, 7)], 4, centres=True)
    assert vars(copied(grid)) == vars(grid)


@each_copier
def test_an_error_keeps_its_notes(copied):
    error = gf.nag.NagError(3, "too small")
    error.add_note("in the second layer")
    twin = copied(error)
    assert (type(twin), twin.ifail, str(twin)) == (type(error), 3, str(error))
    assert twin.__notes__ == ["in the second layer"]


@pytest.mark.parametrize(("kind", "version"), [("Nugget", 5), ("Mesh", 4)])
def test_a_pickle_from_a_later_release_asks_for_an_upgrade(kind, version):
    class Later:
        def __reduce__(self):
            return gf.restore, (kind, version, {"colour": "red"})

    with pytest.raises(pickle.UnpicklingError, match=f"{kind} .* format {version} .* upgrade gpufields"):
        pickle.loads(pickle.dumps(Later()))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Layer(gf.Matern):
    rock: str


class Wells(gf.Points):
    def __init__(self, field):
        super().__init__([[0, 1], [2, 3]])
        self.field = field


class Scenario(gf.Sampler):
    def __init__(self, label):
        super().__init__(MODEL, GRID, mean=3)
        self._label, self.itself = label, self


class LayerError(gf.EmbeddingError):
    def __init__(self, depth, rock):
        super().__init__(f"no plan for {rock}")
        self.depth = depth


@each_copier
def test_a_subclass_keeps_its_class_and_attributes(copied):
    layer, wells, scenario = Layer(nu=1.5, rock="shale"), Wells("Brent"), Scenario("dry")
    assert copied(layer) == layer
    assert (type(copied(wells)), copied(wells), copied(wells).field) == (Wells, wells, "Brent")
    fields, twin = scenario.sample(0), copied(scenario)
    assert (type(twin), twin._label) == (Scenario, "dry")
    assert twin.itself is (scenario if copied is copy.copy else twin)
    assert_close(twin.sample(0), fields, 0)
    error = copied(LayerError(40, "shale"))
    assert (type(error), error.depth, str(error)) == (LayerError, 40, "no plan for shale")


def test_cloudpickle_carries_a_local_subclass_and_a_lambda():
    class Local(gf.Sampler):
        pass

    sampler = Local(gf.Custom(lambda h: np.exp(-abs(h).sum(-1))), GRID)
    pickled = cloudpickle.dumps(sampler)
    assert [text for text in strings_in(pickled) if "gpufields._" in text] == []
    twin = pickle.loads(pickled)
    assert type(twin) is Local
    assert_close(twin.sample(0), sampler.sample(0), 0)


def test_no_module_has_put_an_old_path_to_another_use():
    for path, expected in _migrations.OLD_PATHS.items():
        module, _, name = f"gpufields.{path}".rpartition(".")
        assert getattr(sys.modules[module], name) is expected, path


@pytest.mark.slow
def test_old_paths_open_in_a_new_process_whatever_became_of_their_modules(tmp_path):
    """The three modules are a real one without the name, a missing one, and one in a missing package."""
    package = shutil.copytree(ROOT / "gpufields", tmp_path / "gpufields")
    old = ["_version", "_models.gone", "_gone.deeper.still"]
    source = (package / "_migrations.py").read_text("utf-8")
    entries = "".join(f'"{module}": "Nugget", ' for module in old)
    (package / "_migrations.py").write_text(source.replace('"_grid":', entries + '"_grid":'), "utf-8")
    # Unpickling is the first thing to import the package, and it starts with the deepest path.
    pickles = [f"cgpufields.{module}\nNugget\n.".encode() for module in reversed(old)]
    code = f"import pickle, sys; sys.path.insert(0, '.'); print(*(pickle.loads(x)() for x in {pickles}))"
    assert run_python(code, cwd=tmp_path).split() == ["Nugget()"] * 3
