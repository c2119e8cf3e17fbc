"""What users have pinned or stored must keep working. The values are release 0.1.0's, for good."""

import pickle

import pytest
from oracles import ROOT

import gpufields as gf


@pytest.mark.parametrize(
    ("method", "shape", "torus", "value"),
    [
        ("standard", (12, 10), 128, 0.2364547),
        ("cutoff", (12, 10), (90, 80), 0.8072901),
        ("intrinsic", (12, 10), (60, 50), 1.3021416),
        ("approximate", (12, 10), 24, 0.1402958),
        ("cholesky", (12, 10), None, 0.5276725),
        ("split", (200, 150), (250, 192), -0.0336986),
    ],
)
def test_a_pinned_plan_keeps_its_fields(method, shape, torus, value):
    model = gf.Matern(nu=0.7, length=(9, 5), angle=0.5)
    assert gf.sample(model, gf.Grid(shape), 1, method=method, torus=torus)[7, 8] == pytest.approx(
        value, abs=1e-6
    )


def test_a_stored_sampler_opens():
    sampler = pickle.loads((ROOT / "tests/sampler-0.1.0.pickle").read_bytes())
    assert sampler.model == gf.Matern(nu=1.5, length=(9, 5), angle=0.5) + gf.Nugget(variance=0.1)
    assert sampler.sample(1)[3, 4] == pytest.approx(2.9659662, abs=1e-6)
