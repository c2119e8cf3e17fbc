"""Launches, bytes moved and memory of the CUDA path, counted on the host harness. Nothing is timed.

python -m benchmarks.backends.cuda_traffic
"""

import functools
import importlib.metadata
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import gpufields as gf
from gpufields._samplers.drawing import field_map_of
from tests import hostcupy

from ..cases import CASES, Case
from ..timing import Target, judge
from .contenders import textbook_array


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


def count(name: str, draw: Callable[[], object]) -> Traffic:
    """Of a warm pair of fields."""
    draw()
    hostcupy.state.log.clear()
    draw()
    log = [event for event in hostcupy.state.log if event.kind in ("kernel", "cufft", "cublas", "D2D")]
    moved, in_cufft = (sum(e.bytes for e in log if kind in e.kind) / 2e6 for kind in ("", "cufft"))
    print(f"| {name} | {len(log)} | {moved:.0f} | {in_cufft:.0f} |", flush=True)
    return Traffic(len(log), moved, in_cufft)


def instructions_an_output(order: int) -> float:
    """In the last kernel for sm_80, with a torus and `order` nodes. A bound: the anchor's code counts too."""
    import cupy

    from gpufields._backends.cuda.launch import TILE, source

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
    (loop,) = [len(block) for block in blocks if sum("FFMA" in line for line in block) == TILE]
    _, others, trend = [len(block) for block in blocks if sum("LDG" in line for line in block) == TILE]
    return (sum(map(len, blocks)) - others - trend + (order - 1) * loop) / TILE


def main() -> int:
    hostcupy.state.optimisation = "-O2"
    hostcupy.install()
    import cupy

    cupy.random.default_rng = lambda seed: StandInGenerator()
    case = CASES["4096²"]
    print("| 4096², float32 | Launches for a pair | MB moved a field | Of them in cuFFT |\n|---|--:|--:|--:|")
    sampler = gf.Sampler(case.model, case.grid, backend="cupy", dtype="float32")
    ours, modules = count("gpufields, auto", lambda: sampler.sample(0, 2)), len(hostcupy.state.modules)
    theirs = count(
        "textbook CuPy, 8192² torus", functools.partial(textbook_array("cupy")(case, "float32").draw, 2)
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
        Target("Instructions an output in the last kernel", instructions_an_output(order), "≤", 70),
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
    return judge(targets)


if __name__ == "__main__":
    sys.exit(main())
