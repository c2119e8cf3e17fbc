"""What users have written, pinned or stored must keep working. `releases/record.py` made the records."""

import json
import pickle

import pytest
from oracles import ROOT, assert_close
from releases import record

import gpufields as gf

RELEASE = ROOT / "tests/releases/0.1.0"
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def stored(name):
    return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())


def accepts_old_calls(new, old):
    """Old parameters keep their name, kind, place and default; new ones are optional."""
    places = [name for name, kind, _ in old if kind in POSITIONAL]
    old_names = {name for name, _, _ in old}
    return (
        all(parameter in new for parameter in old)
        and [name for name, _, _ in new[: len(places)]] == places
        and all(default or "VAR" in kind for name, kind, default in new if name not in old_names)
    )


def test_every_signature_still_holds():
    now, then = record.signatures(), recorded("signatures")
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


def test_every_flag_still_holds():
    now, then = record.flags(), recorded("flags")
    for flag, old in then.items():
        new = now[flag]
        assert (new["nargs"], new["default"]) == (old["nargs"], old["default"]), flag
        assert not new["choices"] or set(new["choices"]) >= set(old["choices"]), flag
    assert [flag for flag in now if now[flag]["required"] and not then.get(flag, {}).get("required")] == []


def test_labelled_output_keeps_its_names():
    now, then = record.labels(), recorded("labels")
    assert (now["name"], now["dims"]) == (then["name"], then["dims"])
    for name, value in then["attributes"].items():
        assert now["attributes"][name] == (pytest.approx(value, abs=1e-13) if type(value) is float else value)


@pytest.mark.parametrize("name", recorded("fields"))
def test_a_pinned_plan_keeps_its_fields(name):
    sampler, expected = record.pinned(name), recorded("fields")[name]
    # Round-off follows the size of the values, and a fractional field has no unit variance.
    unit = 1 if sampler.report.stationary else max(map(abs, expected))
    assert_close(record.excerpt(sampler), expected, 1e-6 * unit)


@pytest.mark.parametrize("name", stored("samplers"))
def test_a_stored_sampler_opens_and_draws_the_same(name):
    pickled, excerpt, snap_distance = stored("samplers")[name]
    sampler = pickle.loads(pickled)
    assert_close(record.excerpt(sampler), excerpt, 1e-6 if sampler.dtype == "float64" else 2e-5)
    assert sampler.report.snap_distance == snap_distance


def test_a_stored_sum_opens():
    sampler = stored("sum")
    assert sampler.model == gf.Matern(nu=1.5, length=(9, 5), angle=0.5) + gf.Nugget(variance=0.1)
    assert sampler.sample(1)[3, 4] == pytest.approx(2.9659662, abs=1e-6)


def test_stored_models_grids_and_reports_open():
    values = stored("values")
    assert values == record.values_to_store() and len(set(values)) == len(values)
    assert (
        str(stored("report")).splitlines()[:2]
        == str(record.pinned("approximate 2-D").report).splitlines()[:2]
    )
