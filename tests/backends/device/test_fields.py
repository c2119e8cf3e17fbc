"""Every kind of sampler gives NumPy's fields on a GPU, from each library."""

import pytest
from backends.device.gpus import assert_near, on
from operators.test_adjoint import PLANS


def assert_same_products(gpu, make, dtype, tolerance):
    """Compare draws and the operator's three products with NumPy's. `make` is like the values of `PLANS`."""
    (sampler, parameters), (plain, _) = make(**gpu.where, dtype=dtype), make()
    xi, x = plain.noise(1, 2), plain.sample(2, 2, **parameters)

    def products(s):
        return (
            s.sample(2**63 + 7, 2, start=2**32 - 1, **parameters),
            s.from_noise(xi, **parameters),
            s.adjoint(x, **parameters),
            s.covary(x, **parameters),
        )

    results = gpu.module.jit(products)(sampler) if gpu.library == "jax" else products(sampler)
    for result, expected in zip(results, products(plain), strict=True):
        assert gpu.holds(result) and str(result.dtype).endswith(dtype)
        assert_near(result, expected, tolerance)


@on()
@pytest.mark.parametrize("name", PLANS)
def test_every_kind_of_plan(name, gpu):
    assert_same_products(gpu, PLANS[name], "float32", 1e-3)
