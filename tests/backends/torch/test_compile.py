"""Draws within `torch.compile`, against the same calls outside it."""

import gc

import numpy as np
import pytest
import torch
from oracles import assert_close, sampler_for
from torch.fx.experimental.proxy_tensor import make_fx

import gpufields as gf

pytestmark = [pytest.mark.torch, pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")]
GRID, MODEL = gf.Grid((7, 6)), gf.Exponential(length=3)
TORCH = {"backend": "torch", "dtype": torch.float64}


@pytest.fixture(autouse=True)
def _nothing_compiled():
    torch.compiler.reset()


def whole(function, backend="aot_eager"):
    return torch.compile(function, fullgraph=True, backend=backend)


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def assert_same_gradients(function, *inputs, by=None, backend="aot_eager"):
    results = []
    for run in function, whole(function, backend):
        value = run(*inputs)
        results.append((value, *torch.autograd.grad(value, by or inputs, retain_graph=True)))
    for compiled, eager in zip(*results, strict=True):
        assert_close(compiled, eager, 1e-9)


def test_new_seeds_and_starts_do_not_compile_again():
    sampler, graphs = sampler_for("split", **TORCH), []
    draw = whole(
        lambda seed, start: 2 * sampler.sample(seed, 2, start=start), lambda g, _: graphs.append(g) or g
    )
    for step in range(12):
        assert torch.equal(draw(step + 5, 2 * step + 2), 2 * sampler.sample(step + 5, 2, start=2 * step + 2))
    assert len(graphs) <= 2


@pytest.mark.parametrize("seed", [2**64 - 1, torch.tensor(3)], ids=["large", "tensor"])
def test_kinds_of_seed(seed):
    sampler = gf.Sampler(MODEL, GRID, **TORCH)
    assert torch.equal(whole(lambda: sampler.sample(seed))(), sampler.sample(seed))
    assert torch.equal(whole(lambda: sampler.noise(seed=seed, count=2))(), sampler.noise(seed, 2))


@pytest.mark.parametrize("seed", [None, torch.default_generator])
def test_the_default_generator_gives_new_fields_that_a_seed_repeats(seed):
    sampler = gf.Sampler(MODEL, GRID, **TORCH)
    draw = whole(lambda: torch.stack([sampler.sample(seed), sampler.sample()]))
    torch.manual_seed(1)
    first, second = draw(), draw()
    torch.manual_seed(1)
    assert torch.equal(draw(), first)
    assert len({float(field[0, 0]) for field in (*first, *second)}) == 4


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_gradients_in_the_noise_and_the_mean(backend):
    mean = torch.nn.Parameter(leaf(np.ones((7, 6))))
    sampler = gf.Sampler(MODEL, GRID, mean=mean, **TORCH)
    xi = sampler.noise(0, 3).requires_grad_()

    def loss(xi):
        fields = sampler.from_noise(xi).tanh() * sampler.sample(1)
        return sampler.adjoint(sampler.covary(x=fields)).sin().sum()

    assert_same_gradients(loss, xi, by=(xi, mean), backend=backend)


def test_gradients_in_a_familys_parameters():
    family = gf.Family(gf.Matern, GRID, {"nu": (0.5, 2), "length": (1, 9)}, **TORCH)
    assert_same_gradients(lambda x: family.sample(0, nu=1.25, length=x).tanh().sum(), leaf([2.0, 7.0]))
    assert_same_gradients(lambda x: family.sample(0, nu=x, length=[2, 3.5]).tanh().sum(), leaf(1.5))


def test_the_backward_pass_sees_the_same_field_without_a_seed():
    family, x = gf.Family(lambda x: gf.Nugget(variance=x), GRID, {"x": (1, 9)}, **TORCH), leaf(4.0)
    energy = whole(lambda x: family.sample(x=x).square().sum())(x)
    assert_close(torch.autograd.grad(energy, x)[0], energy / x, 1e-9)


def test_posteriors_windows_and_several_variables():
    posterior = gf.Sampler(MODEL, GRID, **TORCH).condition([(1.5, 1)], [2.0])
    world = gf.Unbounded(MODEL, (1, 1), **TORCH)
    metals = gf.Sampler(gf.Coregional([([[1, 0.5], [0.5, 1]], MODEL)]), GRID, **TORCH)

    def draw(row):
        return posterior.sample(0) + world.window(0, (row, -(10**10)), (7, 6), index=2) + metals.sample(0)

    for row in 3, -4:
        assert torch.equal(whole(draw)(row), draw(row))


def test_bad_arguments_get_their_usual_errors():
    sampler = gf.Sampler(MODEL, GRID, **TORCH)
    with pytest.raises(ValueError, match="xi must have shape"):
        whole(lambda xi: sampler.from_noise(xi))(torch.zeros(3))


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # which PyTorch reads at any break of the graph
def test_set_up_and_other_libraries_stay_outside_the_graph():
    plain = gf.Sampler(MODEL, GRID)

    def loss(mean):
        sampler = gf.Sampler(MODEL, GRID, mean=mean, **TORCH)
        return (
            sampler.sample(0) * torch.as_tensor(plain.sample(1))
        ).sum() + 0 * sampler.sample().sum().detach()

    mean = leaf(2.0)
    value = torch.compile(loss, backend="aot_eager")(mean)
    gc.collect()  # the backward pass needs a sampler that the caller no longer has
    assert_close(torch.autograd.grad(value, mean)[0], plain.sample(1).sum(), 1e-9)


def test_a_hook_on_a_parameter_runs_once():
    mean, values = (torch.nn.Parameter(leaf(x)) for x in (np.ones(6), [1.0]))
    sampler = gf.Sampler(MODEL, GRID, mean=mean, **TORCH)
    posterior = gf.Sampler(MODEL, GRID, **TORCH).condition([(1, 1)], values)
    for parameter in mean, values:
        parameter.register_hook(lambda gradient: 2 * gradient)
    whole(lambda: sampler.sample(0).sum() + posterior.sample(0)[1, 1])().backward()
    assert_close(mean.grad, np.full(6, 14), 1e-12)
    assert_close(values.grad, [2], 1e-9)


class Calling(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


TRACERS = {
    "make_fx": lambda module, x: make_fx(module)(x),
    "export": lambda module, x: torch.export.export(module, (x,)),
    "jit": torch.jit.trace,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tracer", TRACERS)
def test_tracers_that_would_miss_the_kernels_are_refused(tracer, empty_cache):
    sampler, plain = gf.Sampler(MODEL, GRID, **TORCH), gf.Sampler(MODEL, GRID)
    world = gf.Unbounded(MODEL, (1, 1), **TORCH)
    for call in sampler.from_noise, lambda x: x[0] * world.window(0, 0, 4), lambda x: x[0] * plain.sample():
        with pytest.raises(TypeError, match="cannot record this call"):
            TRACERS[tracer](Calling(call), sampler.noise(0))
    assert_close(world.window(0, 0, 4), world.to("numpy").window(0, 0, 4), 1e-12)
