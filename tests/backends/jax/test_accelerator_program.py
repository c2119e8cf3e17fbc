"""The operations that XLA gets on an accelerator, run on the CPU against NumPy's fields."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from operators.test_adjoint import PLANS
from oracles import assert_close, sampler_for

import gpufields as gf
from gpufields._backends.jax import backend
from gpufields._backends.jax.ops import JaxOps
from gpufields._backends.jax.transforms import AcceleratorTransforms
from gpufields._errors import SizeLimitError

TRANSFORMS = AcceleratorTransforms(jnp)


@pytest.fixture(autouse=True)
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setenv("GPUFIELDS_JAX_KERNELS", "never")
    monkeypatch.setattr(backend, "JaxOps", lambda device: JaxOps(device).for_accelerator())


@pytest.mark.parametrize(
    ("torus", "shape"),
    [
        ((8, 10), (6, 5)),
        ((7, 9), (7, 9)),
        ((1, 2), (1, 2)),
        ((5, 4, 1), (3, 3, 1)),
        ((3, 4, 5, 6), (2, 4, 3, 4)),
    ],
)
def test_the_transform_against_numpy(torus, shape):
    half = (2, *torus[:-1], torus[-1] // 2 + 1)
    z = np.random.default_rng(0).normal(size=(*half, 2)) @ [1, 1j]
    expected = np.fft.irfftn(z, torus, range(1, z.ndim), "forward")[(..., *map(slice, shape))]
    assert_close(jax.jit(lambda z: TRANSFORMS.cropped_irfftn(z, torus, shape))(z), expected, 2e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["standard", "split", "tilted", "a flat axis", "cross-spectral", "family"])
def test_draws_and_products(name):
    (plain, parameters), xi = PLANS[name](), PLANS[name]()[0].noise(1, 2)
    x = plain.sample(2, 2, **parameters)

    def everything(s):
        products = s.from_noise(xi, **parameters), s.adjoint(x, **parameters), s.covary(x, **parameters)
        return s.sample(7, 2, **parameters), *products

    with jax.enable_x64(True):
        for ours, expected in zip(jax.jit(everything)(PLANS[name](backend="jax")[0]), everything(plain)):
            assert_close(ours, expected, 1e-9 * abs(expected).max())


def test_no_field_contaminates_another():
    sampler = sampler_for("standard", backend="jax")
    xi = sampler.noise(0, 5)
    fields = sampler.from_noise(xi.at[1].set(jnp.nan).at[3].multiply(1e20))
    assert jnp.isnan(fields[1]).all() and (fields[::2] == sampler.from_noise(xi)[::2]).all()


def test_a_gradient_in_parameters():
    def loss(length, backend):
        family = gf.Family(gf.Exponential, gf.Grid((13, 10)), {"length": (1, 300)}, backend=backend)
        return (family.sample(0, 2, length=length) ** 3).sum()

    slope = (loss(5.0001, "numpy") - loss(4.9999, "numpy")) / 2e-4
    assert jax.jit(jax.grad(loss), static_argnums=1)(5.0, "jax") == pytest.approx(slope, rel=1e-3)


def test_a_transform_that_vmap_makes_too_large_is_refused():
    transform = jax.jit(jax.vmap(lambda x: TRANSFORMS.rfft(x, 2**16, 1)))
    transform.lower(jax.ShapeDtypeStruct((2**15 - 1, 1, 9), "float32"))
    with pytest.raises(SizeLimitError, match=r"2\*\*31 elements.*lax.map"):
        transform.lower(jax.ShapeDtypeStruct((2**15, 1, 9), "float32"))
