"""What a user's type checker makes of the package."""

import inspect
import re
import typing

import pytest
from oracles import ROOT

import gpufields as gf
from gpufields._samplers.sampler import SamplerOptions

#: Each line that ends in a comment must be flagged, and no other.
PROGRAM = """
import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
import gpufields as gf

grid = gf.Grid((4, 4), spacing=np.array([0.5, 2.0]), origin=np.float32(1))
grid = gf.Grid.over(np.array([[0, 1], [0, 1]]), np.array([4, 4]), centres=True)
models = [gf.Exponential(length=(2, 3.5), angle=np.pi / 3), gf.Nugget(variance=jnp.ones(()))]
sampler = gf.Sampler(sum(models), grid, backend=jnp, dtype=np.float32, mean=np.ones(4), max_memory="2G")
sill: float = 2 * gf.Matern(nu=1, length=np.ones(2), rotation=[[0, 1], [1, 0]]).variance
report: gf.Report = sampler.report
posterior: gf.ConditionalSampler = sampler.condition([(1, 2)], [0.5], error_variance=0.1)
fields = gf.sample(2.0 * models[0] + models[1], grid, jax.random.key(0), 3, method="split", torus=[8, 8])
gf.transforms.marginal(sampler.sample(np.random.default_rng(), start=jnp.int32(2)), scipy.stats.gamma(2))
gf.stats.variogram(posterior.sample(np.int64(3)), grid, [(1, 0)])
gf.cox.masked(fields, grid, [(0, 0), (1, 0), (0, 1)])
gf.to_xarray(fields, posterior, seed=0)
gf.Custom(lambda h: np.exp(-abs(h).sum(-1))).covariance([[0, 1]])
spacing: tuple[float, ...] = sampler.condition([(1, 2)], [0.5]).grid.spacing
family = gf.Family(gf.Matern, grid, {"nu": (1, 2)})
family.sample(0, nu=[1.5, 2])
samplers: list[gf.BaseSampler] = [sampler, posterior, family.at(nu=1.5)]
gf.Sampler(models[0], gf.Points([1, 2])).grid.spacing  # only a grid has one
sampler.sample(0, nu=1.5)  # only a family takes parameters
gf.Sampler(models[0], grid, method="fft")  # no such method
gf.Sampler(models[0], grid, backend="cuda")  # no such back end
gf.Sampler(grid, models[0])  # the wrong way round
gf.sample(models[0], grid, 0, metod="split")  # misspelt
gf.sample(models[0], grid, 0, padding="wrap")  # no such padding
gf.Exponential(length={"x": 3})  # not a number
sampler.sample(seed=0.5)  # not an integer
"""


@pytest.mark.slow
def test_valid_code_passes_and_mistakes_are_flagged(tmp_path, monkeypatch):
    import mypy.api

    (tmp_path / "program.py").write_text(PROGRAM)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    # The project's settings skip the optional libraries, which would take a minute to read.
    settings = [
        "--config-file",
        str(ROOT / "pyproject.toml"),
        "--allow-untyped-defs",
        "--allow-incomplete-defs",
    ]
    output, errors, _ = mypy.api.run(["program.py", "--follow-imports=silent", *settings])
    flagged = {int(number) for number in re.findall(r"^program.py:(\d+): error", output, re.M)}
    assert flagged == {k for k, line in enumerate(PROGRAM.splitlines(), 1) if "#" in line}, output + errors


def test_the_options_of_sample_are_the_samplers():
    parameters = inspect.signature(gf.Sampler).parameters.values()
    hints = typing.get_type_hints(gf.Sampler.__init__)
    keywords = {p.name: hints[p.name] for p in parameters if p.kind is p.KEYWORD_ONLY}
    assert typing.get_type_hints(SamplerOptions) == keywords
