"""Tensors on CUDA, and their gradients."""

import numpy as np
import pytest
import torch
from backends.device.gpus import SETTINGS, assert_near, on
from oracles import assert_close, sampler_for

import gpufields as gf

on_torch = on(["torch"], SETTINGS)
GRID = gf.Grid((40, 36))


@on(["torch"])
def test_our_kernels_serve_the_device(gpu):
    assert gf._backends.resolve(**gpu.where).kernels is not None


#: Losses that all equal the sum of `weights * fields`, with cotangents that differ in their layout.
LOSSES = {
    "plain": lambda fields, weights: (fields * weights).sum(),
    "transposed": lambda fields, weights: (fields.T.contiguous() * weights.T.contiguous()).sum(),
    "lazily negated": lambda fields, weights: (
        torch.complex(weights, fields).conj() * 1j * weights
    ).real.sum(),
}


@on_torch
@pytest.mark.parametrize("loss", LOSSES)
def test_the_gradient_in_the_noise_is_the_adjoint(loss, gpu):
    sampler, plain = sampler_for("split", **gpu.float32), sampler_for("split")
    xi, weights = sampler.noise(0).requires_grad_(), plain.sample(1)
    (gradient,) = torch.autograd.grad(LOSSES[loss](sampler.from_noise(xi), gpu.put(weights)), xi)
    assert gpu.holds(gradient)
    assert_near(gradient, plain.adjoint(weights), 2e-5)


@on_torch
def test_cotangents_with_one_value_or_none_in_memory(gpu):
    sampler, plain = sampler_for("split", **gpu.float32), sampler_for("split")
    xi = sampler.noise(0).requires_grad_()
    (of_sum,) = torch.autograd.grad(sampler.from_noise(xi).sum(), xi)
    assert_near(of_sum, plain.adjoint(np.ones(plain.shape)), 2e-5)
    assert_close(torch.autograd.grad(sampler.from_noise(xi).sgn().sum(), xi)[0], 0, 0)


def leaf(gpu, value):
    return gpu.put(value).double().requires_grad_()


def assert_matches_differences(function, *inputs):
    # Sums with atomic additions vary in their last bits, which `nondet_tol` allows.
    assert torch.autograd.gradcheck(function, inputs, eps=1e-4, fast_mode=True, nondet_tol=1e-10)


@on_torch
def test_gradients_in_a_familys_parameters(gpu):
    family = gf.Family(gf.Matern, GRID, {"nu": (0.5, 2), "length": (1, 30)}, **gpu.where, dtype="float64")
    assert_matches_differences(
        lambda nu, length: family.sample(0, nu=nu, length=length), leaf(gpu, 1.25), leaf(gpu, [3, 20])
    )


@on_torch
def test_gradients_in_the_mean_and_the_data(gpu):
    model, where = gf.Exponential(length=5), gpu.where | {"dtype": "float64"}
    posterior = gf.Sampler(model, GRID, **where).condition([(2.5, 3.1), (25, 30)], [1.0, 2.0])
    assert_matches_differences(lambda values: posterior.with_values(values).sample(0), leaf(gpu, [1, -1]))
    assert_matches_differences(lambda mean: gf.sample(model, GRID, 0, 2, mean=mean, **where), leaf(gpu, 2))


@on_torch
def test_a_backward_pass_on_another_stream(gpu):
    sampler, plain = sampler_for("split", **gpu.float32), sampler_for("split")
    with gpu.new_stream():
        xi = sampler.noise(0, 8).requires_grad_()
        (sampler.from_noise(xi).square().sum() / 2).backward()
    gpu.synchronise()
    assert_near(xi.grad, plain.adjoint(plain.sample(0, 8)), 2e-5)


@on(["torch"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
def test_a_compiled_loss(gpu):
    sampler, plain = sampler_for("split", **gpu.float32), sampler_for("split")
    loss = torch.compile(
        lambda xi: sampler.from_noise(xi).square().sum() / 2, fullgraph=True, backend="aot_eager"
    )
    xi = sampler.noise(0).requires_grad_()
    assert_near(torch.autograd.grad(loss(xi), xi)[0], plain.adjoint(plain.sample(0)), 2e-5)
