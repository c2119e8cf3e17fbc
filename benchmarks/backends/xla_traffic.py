"""Launches and bytes moved by a draw from XLA's own operations, as XLA compiles it for an H100.

    python -m benchmarks.backends.xla_traffic [--kernels]

Nothing runs, so no GPU is needed. JAX needs its CUDA plug-in, and CUDA's `nvcc` and `ptxas` must be on the
path. `hlo.py` says how bytes are counted. They are given as multiples of the float32 result's bytes.
"""

import argparse
import functools
import math
import os
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import gpufields as gf

from ..timing import Target, judge
from . import hlo

#: What XLA's compiler needs to know about an H100 SXM.
H100 = """
    platform_name: "CUDA"
    device_description_str: "H100"
    dnn_version_info { major: 9 minor: 12 }
    gpu_device_info {
        cuda_compute_capability { major: 9 }
        core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
        threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
        block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
        registers_per_block_limit: 65536  registers_per_core_limit: 65536
        shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
        l2_cache_size: 52428800  device_memory_size: 84978434048  memory_bandwidth: 3352320000000
    }
"""


class Batch(NamedTuple):
    """Exponential fields whose length is a twentieth of the side."""

    count: int
    shape: tuple[int, ...]
    #: The target for the bytes moved.
    max_traffic: float

    @property
    def name(self) -> str:
        return f"{self.count} of {' × '.join(map(str, self.shape))}"


BATCHES = Batch(16, (4096, 4096), 13), Batch(256, (128, 128), 24), Batch(2, (256, 256, 256), 32)
MAX_LAUNCHES = 100


@functools.cache
def absent_gpu() -> jax.Device:
    return topologies.get_topology_desc("", "cuda", target_config=H100, topology="1x1x1").devices[0]


def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    sharding = jax.sharding.SingleDeviceSharding(absent_gpu())
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
    return jax.jit(function).lower(*types).compile()


def programs(batch: Batch) -> dict[str, Any]:
    """Our draws, and the textbook's: one complex transform of a doubled torus for each pair of fields."""
    count, shape, key = batch.count, batch.shape, jax.random.key(0)
    sampler = gf.Sampler(gf.Exponential(length=shape[0] / 20), gf.Grid(shape), backend="jax", dtype="float32")

    def textbook(amplitude: jax.Array, key: jax.Array) -> jax.Array:
        noise = jax.random.normal(key, (count // 2, *amplitude.shape), jnp.complex64)
        pairs = jnp.fft.fftn(amplitude * noise, axes=range(1, noise.ndim))[(..., *map(slice, shape))]
        return jnp.concatenate([pairs.real, pairs.imag])

    return {
        "sample": compiled(lambda s, key: s.sample(key, count), sampler, key),
        "vmap": compiled(lambda s, keys: jax.vmap(s.sample)(keys), sampler, jax.random.split(key, count)),
        "textbook": compiled(textbook, jax.ShapeDtypeStruct([2 * n for n in shape], jnp.float32), key),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kernels", action="store_true", help="list each program's kernels too")
    lists_kernels = parser.parse_args().kernels
    if not (nvcc := shutil.which("nvcc")):
        parser.error("nvcc is not on the path")
    # Autotuning would run kernels. Without it, matrix products are left to cuBLAS.
    os.environ["XLA_FLAGS"] = (
        "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false "
        f"--xla_gpu_cuda_data_dir={Path(nvcc).resolve().parents[1]}"
    )
    os.environ["GPUFIELDS_JAX_KERNELS"] = "never"
    jax.config.update("jax_platforms", "cpu")

    targets = []
    print(f"JAX {jax.__version__}\n\n| Fields | Program | Launches | Bytes moved | Temporaries, MiB |")
    print("|---|---|--:|--:|--:|")
    for batch in BATCHES:
        result_bytes = 4 * batch.count * math.prod(batch.shape)
        for name, program in programs(batch).items():
            kernels = hlo.kernels(program.as_text())
            launches = sum(kernel.launches for kernel in kernels)
            traffic = sum(kernel.bytes for kernel in kernels) / result_bytes
            temporaries = program.memory_analysis().temp_size_in_bytes / 2**20
            print(f"| {batch.name} | {name} | {launches} | {traffic:.2f} | {temporaries:.0f} |", flush=True)
            for kernel in kernels if lists_kernels else ():
                print(f"| | {kernel.name} | {kernel.launches} | {kernel.bytes / result_bytes:.2f} | |")
            if name != "textbook":
                targets.append(Target(f"Bytes moved, {batch.name}, {name}", traffic, "≤", batch.max_traffic))
                targets.append(Target(f"Launches, {batch.name}, {name}", launches, "≤", MAX_LAUNCHES))
    return judge(targets)


if __name__ == "__main__":
    sys.exit(main())
