"""Launches, bytes moved and memory of the CUDA path, counted on the host harness. Nothing is timed.

python -m benchmarks.backends.cuda_traffic
"""

import sys
from collections.abc import Callable

import numpy as np

import gpufields as gf
from tests import hostcupy

from ..cases import CASES, Case
from .contenders import textbook_array


class StandInGenerator:
    """The harness has no cuRAND. Filling the array moves the same bytes, in one launch."""

    def standard_normal(self, shape: tuple[int, ...], dtype: np.dtype) -> object:
        import cupy

        return cupy.full(shape, 0.5, dtype)


def count(name: str, draw: Callable[[], object], fields: int) -> float:
    draw()
    hostcupy.state.log.clear()
    draw()
    log = [event for event in hostcupy.state.log if event.kind in ("kernel", "cufft", "cublas", "D2D")]
    moved = sum(event.bytes for event in log) / fields / 1e6
    print(f"| {name} | {len(log)} for {fields} | {moved:.0f} |", flush=True)
    return moved


def main() -> int:
    hostcupy.state.optimisation = "-O2"
    hostcupy.install()
    import cupy

    cupy.random.default_rng = lambda seed: StandInGenerator()
    case = CASES["4096²"]
    print("| 4096², float32 | Launches for fields | MB moved a field |\n|---|--:|--:|")
    textbook = textbook_array("cupy")(case, "float32")
    theirs = count("textbook CuPy, 8192² torus", lambda: textbook.draw(2), 2)
    for name, options in (("standard, 8192² torus", {"method": "standard", "torus": 8192}), ("auto", {})):
        sampler = gf.Sampler(case.model, case.grid, backend="cupy", dtype="float32", **options)
        ours = count(f"gpufields, {name}", lambda s=sampler: s.sample(0, 2), 2)
    print(f"\nThe automatic plan moves {ours / theirs:.2f} of the textbook's bytes (target: 0.33).\n")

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
    return int(ours > theirs / 3)


if __name__ == "__main__":
    sys.exit(main())
