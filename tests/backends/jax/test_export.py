import jax
import numpy as np
import pytest
from operators.test_adjoint import PLANS
from oracles import METHODS, assert_close, sampler_for

import gpufields as gf


@pytest.mark.sweep
@pytest.mark.parametrize("name", METHODS)
def test_the_draw_lowers_for_cuda_at_full_precision(name):
    draw = jax.jit(lambda sampler, key: sampler.sample(key, 3))
    sampler = sampler_for(name, backend="jax")
    leaves, structure = jax.tree.flatten(sampler)
    flat = jax.jit(lambda leaves, key: draw(jax.tree.unflatten(structure, leaves), key))
    text = jax.export.export(flat, platforms=["cuda"])(leaves, jax.random.key(0)).mlir_module()
    assert ("stablehlo.fft" in text) == (name != "cholesky") and "xf64>" not in text
    assert all("HIGHEST, HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "shape", "options"),
    [
        (gf.Exponential(), (4097,), {"torus": 8192}),
        (gf.Exponential(length=(2, 1), angle=1), (9, 8), {"torus": (25, 24)}),
        (gf.Exponential(), (5, 4, 3), {"torus": 15}),
        (gf.Exponential(length=900), (3, 5000), {"method": "split"}),
    ],
)
def test_real_inverse_transforms_get_exactly_hermitian_input(model, shape, options, monkeypatch):
    seen, original = [], jax.numpy.fft.irfft

    def spy(x, n, axis, norm):
        real_terms = [0, n // 2] if n % 2 == 0 and x.shape[axis] > n // 2 else [0]
        jax.debug.callback(lambda z: seen.append(np.take(z, real_terms, axis)), x)
        return original(x, n=n, axis=axis, norm=norm)

    monkeypatch.setenv("GPUFIELDS_JAX_KERNELS", "never")
    monkeypatch.setattr(jax.numpy.fft, "irfft", spy)
    gf.sample(model, gf.Grid(shape), 0, 7, backend="jax", **options).block_until_ready()
    jax.effects_barrier()
    assert seen and all(z.real.any() and not z.imag.any() for z in seen)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["split", "given data, dense", "coregional"])
def test_a_symbolic_batch_size(name):
    sampler, plain = PLANS[name](backend="jax", max_memory="1M")[0], PLANS[name]()[0]
    (batch,) = jax.export.symbolic_shape("batch")

    def draws(keys, xi):
        gradient = jax.grad(lambda xi: sampler.from_noise(xi).sum())(xi)
        return jax.vmap(sampler.sample)(keys), sampler.from_noise(xi), gradient

    types = jax.ShapeDtypeStruct((batch, 2), "uint32"), jax.ShapeDtypeStruct((batch, plain.noise_size), "f4")
    exported = jax.export.export(jax.jit(draws))(*types)
    for count in (1, 11):
        keys, xi = jax.random.split(jax.random.PRNGKey(0), count), plain.noise(0, count)
        expected = [plain.sample(key) for key in keys], plain.from_noise(xi)
        gradient = plain.adjoint(np.ones((count, *plain.shape)))
        for ours, theirs in zip(exported.call(keys, xi.astype("f4")), (*expected, gradient), strict=True):
            assert_close(ours, theirs, 1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("kind", [gf.Exponential, gf.Spherical])
def test_a_family_for_a_tpu_has_no_float64_or_is_refused(kind):
    family = gf.Family(kind, gf.Grid((9, 8)), {"length": (1, 5)}, backend="jax")
    export = jax.export.export(jax.jit(lambda length: family.sample(0, length=length)), platforms=["tpu"])
    if kind is gf.Spherical:
        with pytest.raises(ValueError, match="TPU has no float64.*use a Family of"):
            export(2.0)
    else:
        assert "f64>" not in export(2.0).mlir_module()
