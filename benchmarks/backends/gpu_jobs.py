"""What `gpu.py` times. Each job runs in a process of its own, and yields seconds by name as it goes."""

import contextlib
import functools
import os
import traceback
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import gpufields as gf

from ..cases import Case
from ..conditioning.rasters import ROUGH, clouded
from ..points.meshes import globe, scattered
from ..timing import in_turns, seconds, timed, wait
from .contenders import ours, shortcut, textbook
from .measure import serve

IS_REHEARSAL = os.environ.get("GPUFIELDS_REHEARSAL") == "1"
#: The environment for each of our contenders. "XLA" applies only to JAX.
SETTINGS = {name: {"GPUFIELDS_CUDA_FFT": name} for name in ("auto", "fused", "cufft")} | {
    "XLA": {"GPUFIELDS_JAX_KERNELS": "never"}
}
ROUNDS = 1 if IS_REHEARSAL else 3
#: Calls that are queued before one wait, to time a single small field.
CALLS = 2 if IS_REHEARSAL else 200
Function = Callable[[], object]
Results = Iterator[dict[str, float | str]]


def sized(full: int, in_rehearsal: int) -> int:
    return in_rehearsal if IS_REHEARSAL else full


def case(side: int, ndim: int, count: int) -> Case:
    return Case((sized(side, 24 if ndim == 2 else 6),) * ndim, count=sized(count, 2))


HEADLINE = "16 of 4096²"
BATCHES = {
    HEADLINE: case(4096, 2, 16),
    "4,096 of 128²": case(128, 2, 4096),
    "8 of 256³": case(256, 3, 8),
    "64 of 1024²": case(1024, 2, 64),
}


def device_for(library: str) -> str:
    if library == "jax" and not IS_REHEARSAL:
        import jax

        jax.devices("gpu")  # raises if there is none, where JAX would otherwise take the CPU
    return "cpu" if IS_REHEARSAL and library != "cupy" else "cuda"


def where(library: str, dtype: str = "float32") -> dict[str, str]:
    """A sampler's arguments. CuPy and JAX take their default device."""
    device = device_for(library)
    return {"backend": library, "dtype": dtype} | ({"device": device} if library == "torch" else {})


def sampler_of(case: Case, library: str) -> gf.Sampler:
    return gf.Sampler(case.model, case.grid, **where(library))


@contextlib.contextmanager
def noting_failure(name: str, found: dict[str, float | str]) -> Iterator[None]:
    """An error becomes the result for that name, so that the other measurements go on."""
    try:
        yield
    except Exception as error:
        traceback.print_exc()
        found[name] = f"{type(error).__name__}: {error}".splitlines()[0][:100]


def row(name: str, makers: dict[str, Callable[[], Function]], per: int = 1) -> dict[str, float | str]:
    """Set up and warm each contender, then time them in turns. Results are named "row|contender"."""
    found, functions = dict[str, float | str](), {}
    for contender, make in makers.items():
        with noting_failure(f"{name}|{contender}", found):
            with mock.patch.dict(os.environ, SETTINGS.get(contender, {})):
                (function := make())()
            functions[f"{name}|{contender}"] = function
    return found | {key: best / per for key, best in in_turns(functions, ROUNDS).items()}


def under_each_setting(library: str, make: Callable[[], Function]) -> dict[str, Callable[[], Function]]:
    return {setting: make for setting in SETTINGS if library == "jax" or setting != "XLA"}


def compiled(library: str, function: Callable[..., Any], *arguments: object) -> Function:
    """A call that waits for its result. JAX runs it under `jit`, as its users would."""
    if library == "jax":
        import jax

        function = jax.jit(function)
    return lambda: wait(function(*arguments))


def draw_of(library: str, sampler: Any, count: int | None, **parameters: object) -> Function:
    return compiled(library, lambda s, seed, at: s.sample(seed, count, **at), sampler, 0, parameters)


def batches(library: str) -> Results:
    """Seconds per field of our draws, the textbook code, and the shortcut with a real or a complex FFT."""
    device = device_for(library)
    peers = {
        "textbook": textbook(library, device),
        "shortcut, real": shortcut(library, device),
        "shortcut, complex": textbook(library, device, padding=1),
    }
    for name, case in BATCHES.items():

        def own(case: Case = case) -> Function:
            return draw_of(library, sampler_of(case, library), case.count)

        def peer(set_up: Callable, case: Case = case) -> Function:
            return functools.partial(set_up(case, "float32").draw, case.count)

        makers = {contender: functools.partial(peer, set_up) for contender, set_up in peers.items()}
        yield row(name, under_each_setting(library, own) | makers, case.count)
        gf.cache_clear()


def one_field_a_call(library: str) -> Function:
    sampler = sampler_of(case(512, 2, 1), library)
    return lambda: wait([sampler.sample(seed) for seed in range(CALLS)][-1])


def value_and_gradient(library: str, case: Case) -> Function:
    """Of the fields' sum of squares, in their noise."""
    sampler = sampler_of(case, library)
    xi = sampler.noise(0, case.count)
    if library == "jax":
        import jax

        both = jax.jit(jax.value_and_grad(lambda xi, s: (s.from_noise(xi) ** 2).sum()))
        return lambda: jax.block_until_ready(both(xi, sampler))
    import torch

    xi.requires_grad_()
    return lambda: wait(torch.autograd.grad(sampler.from_noise(xi).square().sum(), xi)[0])


def family_draw(library: str, case: Case) -> Function:
    family = gf.Family(gf.Matern, case.grid, {"nu": (0.5, 3), "length": (0.02, 0.2)}, **where(library))
    return draw_of(library, family, case.count, nu=1.2, length=np.linspace(0.03, 0.1, case.count))


def conditional_draw(library: str, case: Case) -> Function:
    """The data lie on grid points."""
    generator, count = np.random.default_rng(0), sized(1000, 5)
    cells = np.unravel_index(generator.choice(case.grid.size, count, replace=False), case.shape)
    points = np.transpose(cells) * case.grid.spacing
    posterior = sampler_of(case, library).condition(points, np.sin(9 * points[:, 0]))
    return draw_of(library, posterior, case.count)


def uses(library: str) -> Results:
    """Seconds per field of what is built on a draw. `gpu.py` divides them by a plain draw's."""
    large, medium = BATCHES[HEADLINE], BATCHES["64 of 1024²"]
    jobs = {
        "One 512² field a call": (functools.partial(one_field_a_call, library), CALLS),
        "Value and gradient, 64 of 1024²": (
            functools.partial(value_and_gradient, library, medium),
            medium.count,
        ),
        "Matérn family, 64 of 1024²": (functools.partial(family_draw, library, medium), medium.count),
        "Given 1,000 data, 16 of 4096²": (functools.partial(conditional_draw, library, large), large.count),
    }
    for name, (make, per) in jobs.items():
        if library != "cupy" or "gradient" not in name:
            yield row(name, under_each_setting(library, make), per)
            gf.cache_clear()


def copy_rate() -> float:
    """Bytes read and written per second."""
    import cupy

    source = cupy.arange(sized(2**28, 2**10), dtype="float32")
    target = cupy.empty_like(source)

    def copies() -> None:
        for _ in range(10):
            cupy.copyto(target, source)
        wait(target)

    return 20 * source.nbytes / seconds(copies, budget=0)


def first_field() -> Function:
    def draw() -> object:
        gf.cache_clear()
        return wait(sampler_of(BATCHES[HEADLINE], "cupy").sample(0))

    return draw


def raster_mean() -> Function:
    grid = gf.Grid((sized(2048, 24),) * 2)
    image = clouded(gf.sample(ROUGH, grid, 1), sized(3_000_000, 400))
    # A new prior each time, since a prior keeps the set-up of its last data.
    return lambda: wait(gf.Sampler(ROUGH, grid, **where("cupy")).condition_on_raster(image).mean)


def extras() -> Results:
    """On CuPy under the default setting, with the quickest first. Each is the second of two calls."""
    large, cube, side = BATCHES[HEADLINE], case(1024, 3, 1), sized(4096, 9)
    on_unit_lengths = functools.partial(gf.Sampler, gf.Exponential(length=0.2), **where("cupy"))

    def window() -> Function:
        world = gf.Unbounded(gf.Exponential(length=side / 20), (1, 1), **where("cupy"))
        return lambda: wait(world.window(0, 10**9, side))

    jobs = {
        "A new sampler and its first 4096² field": first_field,
        "16 of 4096² in float64": lambda: functools.partial(ours("cupy")(large, "float64").draw, large.count),
        "An unbounded window of 4096²": window,
        "16 fields at 100,000 points": lambda: draw_of(
            "cupy", on_unit_lengths(scattered(sized(10**5, 30), 2)), 16
        ),
        "One 1024³ field": lambda: draw_of("cupy", sampler_of(cube, "cupy"), None),
        "The mean of a raster with 3 million data": raster_mean,
        "16 fields on a 0.25° globe": lambda: draw_of(
            "cupy", on_unit_lengths(globe(30 if IS_REHEARSAL else 0.25)), 16
        ),
    }
    yield {"copy rate": copy_rate()}
    for name, make in jobs.items():
        found = dict[str, float | str]()
        with noting_failure(name, found):
            (function := make())()
            found[name] = timed(function)[1]
        yield found
        function = None  # frees its sampler
        gf.cache_clear()


def install_harness() -> None:
    """Put CuPy on the host harness. That has no cuRAND, so the peers get constants for their noise."""
    from tests import hostcupy

    hostcupy.install()
    import cupy

    cupy.random.default_rng = lambda seed: mock.Mock(standard_normal=cupy.ones)


if __name__ == "__main__":
    if IS_REHEARSAL:
        install_harness()
    serve(batches, uses, extras)
