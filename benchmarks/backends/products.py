"""JAX draws, the operator's products and gradients, each over a NumPy draw of the same fields.

python -m benchmarks.backends.products [--only 2048²] [--job JAX]

The loss is the fields' sum of squares. A family's gradient is over a draw of the same family, in NumPy.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import torch

import gpufields as gf

from ..cases import Case
from ..timing import Target, in_turns, judge

CASES = {
    "256 of 128²": Case((128, 128), count=256),
    "2048²": Case((2048, 2048), count=1),
    "4096²": Case((4096, 4096), count=1),
}
BOUNDS, AT = {"nu": (0.5, 3), "length": (0.02, 0.2)}, {"nu": 1.2, "length": 0.05}
#: Each job's name, with the function to time and the most that it may take, in draws.
Jobs = dict[str, tuple[Callable[[], object], float]]


def compiled(function: Callable, *arguments: object) -> Callable[[], object]:
    program = jax.jit(function)
    return lambda: jax.block_until_ready(program(*arguments))


def with_gradient(function: Callable, *tensors: torch.Tensor) -> Callable[[], object]:
    def run() -> object:
        fields = function(*tensors).reshape(-1)
        return torch.autograd.grad(fields @ fields, tensors)

    return run


def of_a_sampler(case: Case) -> tuple[Callable[[], object], Jobs]:
    plain, in_jax, in_torch = (
        gf.Sampler(case.model, case.grid, backend=name, dtype="float32") for name in ("numpy", "jax", "torch")
    )
    xi, x, key = plain.noise(0, case.count), plain.sample(0, case.count), jax.random.key(0)
    gradient = jax.value_and_grad(lambda xi, sampler: (sampler.from_noise(xi) ** 2).sum())
    return partial(plain.sample, 0, case.count), {
        "JAX draw under jit": (
            compiled(lambda sampler, key: sampler.sample(key, case.count), in_jax, key),
            1.2,
        ),
        "JAX draw under vmap": (
            compiled(lambda s, keys: jax.vmap(s.sample)(keys), in_jax, jax.random.split(key, case.count)),
            1.2,
        ),
        "from_noise": (partial(plain.from_noise, xi), 1.2),
        "adjoint": (partial(plain.adjoint, x), 1.2),
        "covary": (partial(plain.covary, x), 2.4),
        "JAX value and gradient in the noise": (compiled(gradient, jnp.asarray(xi), in_jax), 3.5),
        "PyTorch value and gradient in the noise": (
            with_gradient(in_torch.from_noise, torch.from_numpy(xi).requires_grad_()),
            3.5,
        ),
    }


def of_a_family(case: Case) -> tuple[Callable[[], object], Jobs]:
    plain, in_jax, in_torch = (
        gf.Family(gf.Matern, case.grid, BOUNDS, backend=name, dtype="float32")
        for name in ("numpy", "jax", "torch")
    )
    gradient = jax.value_and_grad(lambda at, family: (family.sample(0, case.count, **at) ** 2).sum())
    tensors = [torch.tensor(value, requires_grad=True) for value in AT.values()]
    return partial(plain.sample, 0, case.count, **AT), {
        "JAX value and gradient in nu and length": (compiled(gradient, AT, in_jax), 6),
        "PyTorch value and gradient in nu and length": (
            with_gradient(lambda *at: in_torch.sample(0, case.count, **dict(zip(AT, at))), *tensors),
            6,
        ),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default="", help="run the cases whose name has this in it")
    parser.add_argument("--job", default="", help="and of those, the jobs whose name has this")
    jax.config.update("jax_platforms", "cpu")
    arguments, targets = parser.parse_args(), []
    for name, case in CASES.items():
        for prepare in (of_a_sampler, of_a_family) if arguments.only in name else ():
            draw, jobs = prepare(case)
            for job, (function, bound) in jobs.items():
                if arguments.job in job:
                    times = in_turns({"draw": draw, job: function})
                    print(f"{name}, {job}: {1e3 * times[job]:.1f} ms; a draw takes {1e3 * times['draw']:.1f}")
                    targets.append(Target(f"{name}: {job}", times[job] / times["draw"], "≤", bound))
    return judge(targets)


if __name__ == "__main__":
    sys.exit(main())
