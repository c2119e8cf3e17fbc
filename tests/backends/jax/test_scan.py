import jax
import jax.numpy as jnp
import pytest
from oracles import assert_close, sampler_for


@pytest.mark.parametrize("name", ["standard", "split", "motion"])
def test_a_sampler_is_a_carry(name):
    def step(sampler, index):
        return sampler, sampler.sample(jax.random.key(2), start=index)

    _, fields = jax.lax.scan(step, sampler_for(name, backend="jax"), jnp.arange(4))
    assert_close(fields, sampler_for(name).sample(2, 4), 2e-5)
