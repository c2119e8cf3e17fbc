"""Launches, bytes moved and memory of the CUDA path, counted on the host harness. No GPU time is measured.

python -m benchmarks.backends.cuda_traffic [batches | libraries | sampler | others]

Each part has a process of its own, so that it counts all the modules that its first draw needs. A launch is
charged once for each of its operands, and a call of cuFFT or cuBLAS counts as one launch.
"""

import argparse
import contextlib
import functools
import importlib.metadata
import os
import re
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pytest

import gpufields as gf
from gpufields._samplers.drawing import field_map_of
from tests import hostcupy

from ..cases import CASES, Case
from ..timing import Target, judge
from .contenders import textbook

LAUNCHES = "kernel", "cufft", "cublas", "D2D"
#: The targets for the fused kernels' bytes moved over the result's bytes, by count and shape.
MAX_FUSED_TRAFFIC = {(16, (4096, 4096)): 5, (256, (128, 128)): 7, (2, (256, 256, 256)): 12}


class StandInGenerator:
    """The harness has no cuRAND. Filling the array moves the same bytes, in one launch."""

    def standard_normal(self, shape: tuple[int, ...], dtype: np.dtype) -> object:
        import cupy

        return cupy.full(shape, 0.5, dtype)


class Traffic(NamedTuple):
    launches: int
    megabytes: float
    #: The part of them that is cuFFT's.
    in_cufft: float


def warm_log(draw: Callable[[], object]) -> list:
    draw()
    hostcupy.state.log.clear()
    draw()
    return list(hostcupy.state.log)


def count(name: str, draw: Callable[[], object]) -> Traffic:
    """Of a warm pair of fields."""
    with counting_only():
        log = [event for event in warm_log(draw) if event.kind in LAUNCHES]
    moved, in_cufft = (sum(e.bytes for e in log if kind in e.kind) / 2e6 for kind in ("", "cufft"))
    print(f"| {name} | {len(log)} | {moved:.0f} | {in_cufft:.0f} |", flush=True)
    return Traffic(len(log), moved, in_cufft)


def instructions_an_output(order: int) -> float:
    """In the kernel after cuFFT, for sm_80, with `order` nodes. The anchor's code counts too."""
    import cupy

    from gpufields._backends.cuda.launch import TILE_ROWS, source

    nvdisasm = next(
        file for file in importlib.metadata.files("nvidia-cuda-nvdisasm") if file.name == "nvdisasm"
    )
    with tempfile.NamedTemporaryFile() as binary:
        cubin, _ = cupy.cuda.compiler.compile_using_nvrtc(
            source("float32"), ("--std=c++17", "-ftz=true"), "80"
        )
        binary.write(cubin + b"\0")  # CuPy drops the last byte
        binary.flush()
        listing = subprocess.run(
            [nvdisasm.locate(), "-c", binary.name], capture_output=True, text=True, check=True
        )
    kernel = listing.stdout.split(".text.gpufields_finish:")[1].split("//-----")[0]
    blocks = [re.findall(r"/\*\w{4}\*/\s+(.*?);", block) for block in re.split(r"\n\.L_x_\d+:", kernel)]
    (loop,) = [len(block) for block in blocks if sum("FFMA" in line for line in block) == TILE_ROWS]
    _, others, trend = [len(block) for block in blocks if sum("LDG" in line for line in block) >= TILE_ROWS]
    return (sum(map(len, blocks)) - others - trend + (order - 1) * loop) / TILE_ROWS


def other_samplers() -> list[Target]:
    """Warm draws of families, windows and four axes."""
    options, plane = {"backend": "cupy", "dtype": "float32"}, gf.Grid((48, 40))

    def family(function: Callable, grid: gf.Grid = plane, **bounds: tuple[float, float]) -> Callable:
        drawer = gf.Family(function, grid, bounds, **options)
        return lambda count: drawer.sample(0, **{k: np.linspace(*pair, count) for k, pair in bounds.items()})

    def window(*shape: int) -> Callable:
        world = gf.Unbounded(gf.Exponential(length=20), (1,) * len(shape), **options)
        return lambda _: world.window(0, 0, shape)

    def power_law(slope: float) -> gf.Spectral:
        return gf.Spectral(lambda k: np.linalg.norm(k, axis=-1) ** -slope, zero_mode=False)

    draws = {
        "Matérn family": lambda: family(gf.Matern, nu=(0.5, 3), length=(2, 60)),
        "Spherical family": lambda: family(gf.Spherical, length=(2, 30)),
        "Family with a free angle": lambda: family(
            lambda length, angle: gf.Exponential(length=(length, length / 2), angle=angle),
            length=(2, 30),
            angle=(0, 3),
        ),
        "Spectral family on 256²": lambda: family(
            power_law, gf.Grid((256, 256), periodic=True), slope=(1, 3)
        ),
        "Window of 256³": lambda: window(256, 256, 256),
        "Window of 2^24": lambda: window(2**24),
        "Sampler on 7⁴": lambda: functools.partial(
            gf.Sampler(gf.Exponential(), gf.Grid((7,) * 4), **options).sample, 0
        ),
    }
    print("| Warm draw | Launches, 4 fields | 32 fields | Bytes uploaded for 32 |\n|---|--:|--:|--:|")
    targets = []
    for name, prepare in draws.items():
        draw = prepare()
        few, many = (warm_log(functools.partial(draw, count)) for count in (4, 32))
        launches = [sum(event.kind in LAUNCHES for event in log) for log in (few, many)]
        uploaded = sum(event.bytes for event in many if event.kind == "H2D")
        print(f"| {name} | {launches[0]} | {launches[1]} | {uploaded} |", flush=True)
        targets.append(Target(f"{name}: launches for 32 over those for 4", launches[1] / launches[0], "≤", 1))
        targets.append(Target(f"{name}: bytes uploaded a field", uploaded / 32, "≤", 64 * ("amily" in name)))
        if name == "Matérn family":
            targets.append(Target(f"{name}: launches", launches[1], "≤", 30))
            targets.append(Target(f"{name}: modules compiled", len(hostcupy.state.modules), "≤", 20))
    return targets


@contextlib.contextmanager
def counting_only() -> Iterator[None]:
    """Within the block, the harness logs launches without running them."""
    hostcupy.state.computes = False
    try:
        yield
    finally:
        hostcupy.state.computes = True


def batches() -> list[Target]:
    """The bytes that whole batches move, and the host's time for a large one."""
    hostcupy.state.total = 80 * 10**9
    print("| Float32 fields | Switch | Launches | Bytes moved, over the result's |\n|---|---|--:|--:|")
    targets = []
    for switch in "cufft", "fused":
        os.environ["GPUFIELDS_CUDA_FFT"] = switch
        for (fields, shape), max_traffic in MAX_FUSED_TRAFFIC.items():
            case, name = Case(shape), f"{fields} of {' × '.join(map(str, shape))}"
            sampler = gf.Sampler(case.model, case.grid, backend="cupy", dtype="float32")
            with counting_only():
                log = warm_log(functools.partial(sampler.sample, 0, fields))
            traffic = sum(event.bytes for event in log) / (4 * fields * case.grid.size)
            print(f"| {name} | {switch} | {len(log)} | {traffic:.2f} |", flush=True)
            if switch == "fused":
                targets.append(Target(f"Bytes moved, {name}", traffic, "≤", max_traffic))

    del os.environ["GPUFIELDS_CUDA_FFT"]
    gf.cache_clear()  # the counted draws left their plans' derived arrays unwritten
    sampler = gf.Sampler(CASES["4096²"].model, CASES["4096²"].grid, backend="cupy", dtype="float32")
    sampler.sample(0)
    draw = functools.partial(sampler.sample, 0, 256)
    with counting_only():
        launches, seconds = len(warm_log(draw)), min(timeit.repeat(draw, number=1, repeat=50))
    name = f"Milliseconds of Python for 256 of 4096² in {launches} launches, the harness's own included"
    return [*targets, Target(name, 1e3 * seconds, "≤", 5)]


def libraries() -> list[Target]:
    """Two 4096² fields from each library, with default settings, against NumPy's in float64."""
    case, patches, targets = CASES["4096²"], pytest.MonkeyPatch(), []
    hostcupy.posing.torch_as_gpu(patches)
    hostcupy.posing.jax_as_gpu(patches)
    expected = gf.Sampler(case.model, case.grid).sample(7, 2)
    for library in "cupy", "torch", "jax":
        hostcupy.state.log.clear()
        fields = gf.to_numpy(gf.Sampler(case.model, case.grid, backend=library, dtype="float32").sample(7, 2))
        last = [event.name for event in hostcupy.state.log if event.name.startswith("gpufields")][-1]
        targets.append(Target(f"{library}: ends with a fused pass", "synthesis" in last, "≥", 1))
        targets.append(
            Target(f"{library}: largest difference from NumPy", abs(fields - expected).max(), "≤", 2e-5)
        )
    return targets


def one_sampler() -> list[Target]:
    import cupy

    cupy.random.default_rng = lambda seed: StandInGenerator()
    case = CASES["4096²"]
    print("| 4096², float32 | Launches for a pair | MB moved a field | Of them in cuFFT |\n|---|--:|--:|--:|")
    sampler = gf.Sampler(case.model, case.grid, backend="cupy", dtype="float32")
    sampler.sample(0)
    os.environ["GPUFIELDS_CUDA_FFT"] = "fused"  # a draw that is only counted cannot be compared with cuFFT
    sampler = gf.Sampler(case.model, case.grid, backend="cupy", dtype="float32")
    ours, modules = count("gpufields, auto", lambda: sampler.sample(0, 2)), len(hostcupy.state.modules)
    theirs = count(
        "textbook CuPy, 8192² torus", functools.partial(textbook("cupy", "cuda")(case, "float32").draw, 2)
    )
    points = np.random.default_rng(0).uniform(0, 0.99, (100, 2))
    others = {
        "standard, 8192² torus": gf.Sampler(
            case.model, case.grid, backend="cupy", dtype="float32", method="standard", torus=8192
        ),
        "given 100 grid points": sampler.condition(points, np.zeros(100), snap=True),
        "given 100 data between them": sampler.condition(points, np.zeros(100)),
    }
    for name, other in others.items():
        count(f"gpufields, {name}", functools.partial(other.sample, 0, 2))
    del others, other
    order = field_map_of(sampler).operator.members[1].maps[0].matrix.shape[1]
    targets = [
        Target("Bytes moved, over the textbook's", ours.megabytes / theirs.megabytes, "≤", 1 / 3),
        Target("Launches for a pair", ours.launches, "≤", 12),
        Target("Modules compiled for a first sampler and its draw", modules, "≤", 12),
        Target("Instructions per output in the kernel after cuFFT", instructions_an_output(order), "≤", 70),
    ]
    print()

    print(
        "| Grid | Torus | Set-up | Factors | Work | Field | All of one draw |\n|---|---|--:|--:|--:|--:|--:|"
    )
    for shape in ((4096, 4096), (512, 512, 512)):
        case, pool = Case(shape), cupy.get_default_memory_pool()
        gf.cache_clear()
        hostcupy.state.peak = base = pool.used_bytes()
        report = gf.Sampler(case.model, case.grid, backend="cupy", dtype="float32").report
        sizes = [report.memory, report.work_memory, 4 * case.grid.size]
        cells = " | ".join(f"{size / 2**20:.0f}" for size in (hostcupy.state.peak - base, *sizes, sum(sizes)))
        print(f"| {shape[0]}^{len(shape)} | {report.torus[0]}^{len(shape)} | {cells} |", flush=True)
    return targets


def main() -> int:
    parts = {"batches": batches, "libraries": libraries, "sampler": one_sampler, "others": other_samplers}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts)
    if not (part := parser.parse_args().part):
        return max(subprocess.run([sys.executable, "-m", __spec__.name, part]).returncode for part in parts)
    hostcupy.state.optimisation = "-O2"
    hostcupy.install()
    return judge(parts[part]())


if __name__ == "__main__":
    sys.exit(main())
