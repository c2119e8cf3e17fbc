"""NUTS on a log-Gaussian Cox process, by the kernels and by XLA's own operations.

python -m benchmarks.backends.nuts [--side 128]

A chain's steps depend on round-off, so the measure is the time of a leapfrog step. It needs NumPyro.
To time an earlier commit, run this file with that commit installed: the two columns are then one path.
"""

import argparse
import os
import time

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS

import gpufields as gf

AT, TRANSITIONS = {"nu": 1.5, "length": 0.1}, 10


def seconds_a_step(side: int, is_model_known: bool) -> float:
    grid = gf.Grid((side, side), 1 / side)
    sampler = gf.Sampler(gf.Matern(**AT), grid, backend="jax")
    family = gf.Family(gf.Matern, grid, {"nu": (0.5, 3), "length": (0.02, 0.5)}, backend="jax")
    counts = jax.random.poisson(jax.random.key(0), jnp.exp(sampler.sample(1)))

    def model() -> None:
        drawer = sampler if is_model_known else family
        bounds = {} if is_model_known else family.bounds
        parameters = {name: numpyro.sample(name, dist.Uniform(*both)) for name, both in bounds.items()}
        xi = numpyro.sample("xi", dist.Normal().expand([drawer.noise_size]))
        numpyro.sample("counts", dist.Poisson(jnp.exp(drawer.from_noise(xi, **parameters))), obs=counts)

    kernel = NUTS(model, step_size=1e-4, max_tree_depth=6)
    state = kernel.init(jax.random.key(1), 0)
    transition = jax.jit(lambda state: kernel.sample(state, (), {}))
    times = []
    for _ in range(TRANSITIONS + 1):
        start = time.perf_counter()
        state = jax.block_until_ready(transition(state))
        times.append((time.perf_counter() - start) / int(state.num_steps))
    return min(times[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=128)
    side = parser.parse_args().side
    print("| Unknown | XLA alone, ms a step | By default | Gain |\n|---|--:|--:|--:|")
    for name, is_model_known in ("The field", True), ("The field, `nu` and the length", False):
        times = []
        for switch in "never", os.environ.get("GPUFIELDS_JAX_KERNELS", "auto"):
            os.environ["GPUFIELDS_JAX_KERNELS"] = switch
            times.append(seconds_a_step(side, is_model_known))
        print(f"| {name} | {1e3 * times[0]:.2f} | {1e3 * times[1]:.2f} | {times[0] / times[1]:.1f} |")


if __name__ == "__main__":
    main()
