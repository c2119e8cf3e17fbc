"""gpufields beside its peers on the CPU, each in its own process, and the speed and memory targets.

python -m benchmarks.backends.compare [--cases 1024²] [--chart docs/images/speed.png]
"""

import argparse
import itertools
import math
import os
import sys
from collections.abc import Iterator

import gpufields as gf

from ..cases import CASES
from ..timing import Target, judge
from .contenders import BOTH, CONTENDERS
from .measure import in_own_process

LIBRARIES = "gaussianfft", "parafields", "geone", "GSTools"
#: Results by case, contender and precision.
Results = dict[tuple[str, str, str], dict]


def measure(cases: list[str], dtypes: list[str], with_libraries: list[str]) -> Results:
    for dtype, shape in itertools.product(("float32", "float64"), ((1024, 1024), (2**20,))):
        gf.sample(gf.Exponential(length=50), gf.Grid(shape), dtype=dtype)  # stores the compiled kernels
    results = {}
    print("| Case | Library | dtype | Set-up, s | With first field, s | Field, ms | Peak, MB | Exact |")
    print("|---|---|---|--:|--:|--:|--:|---|")
    for case in cases:
        for name in (name for name in CONTENDERS if case in with_libraries or name not in LIBRARIES):
            own = CONTENDERS[name][1]
            for dtype in [dtype for dtype in own if dtype in dtypes] or own:
                result = results[case, name, dtype] = in_own_process("contender", name, case, dtype)
                print(f"| {case} | {name} | {dtype} | {cells(result)} |", flush=True)
    return results


def cells(result: dict) -> str:
    if "failure" in result:
        return f"| | | | {result['failure']}"
    error = result["error"]
    exact = "not checked" if math.isnan(error) else f"{'yes' if error <= 1e-10 else 'no'} ({error:.0e})"
    times = f"{result['set_up']:.2f} | {result['first']:.2f} | {1e3 * result['field']:.4g}"
    return f"{times} | {result['peak'] / 1e6:.0f} | {exact.removesuffix(' (inf)')}"


def fastest_peer(results: Results, case: str, dtype: str) -> tuple[str, float]:
    """Among the peers in that precision, or in their only one; exact or not."""
    times = {
        name if precision == dtype else f"{name}, float64 only": result["field"]
        for (this, name, precision), result in results.items()
        if this == case and "field" in result and "gpufields" not in name
        if precision == dtype or dtype not in CONTENDERS[name][1]
    }
    return min(times.items(), key=lambda item: item[1], default=("none ran", math.nan))


def targets(results: Results, cases: list[str], dtypes: list[str]) -> Iterator[tuple[str, float, str, float]]:
    """Each measure, its value, and the bound it must keep."""

    def value(case: str, name: str, dtype: str = "float32") -> float:
        return results[case, name, dtype].get("field", math.nan)

    for case in cases:
        for dtype in dtypes:
            main = {"float32": 10, "float64": 5}[dtype]
            peer, time = fastest_peer(results, case, dtype)
            ratio = time / value(case, "gpufields NumPy", dtype)
            yield (
                f"{case}, {dtype}: speed over the fastest peer ({peer})",
                ratio,
                "≥",
                main if case == "4096²" else 3,
            )
    if "4096²" not in cases or "float32" not in dtypes:
        return
    ratio = value("4096²", "textbook JAX") / value("4096²", "gpufields JAX")
    yield "4096²: JAX back end over textbook JAX", ratio, "≥", 3
    pair = ("gaussianfft", "float64"), ("gpufields NumPy", "float32")
    firsts = [[in_own_process("first_field", *who).get("first", math.nan) for who in pair] for _ in range(3)]
    theirs, ours = map(min, zip(*firsts))
    yield "4096²: set-up and first field, speed over gaussianfft", theirs / ours, "≥", 5
    times = in_own_process("against_transform")
    yield "4096²: time as a share of a bare `irfft2` of 8192²", times["auto"] / times["bare"], "≤", 0.45
    yield "The same with the standard method on 8192²", times["standard"] / times["bare"], "≤", 1
    small, large = in_own_process("streaming", 4096, 48), in_own_process("streaming", 13_000, 8)
    yield "4096²: peak MB, streaming 48 fields two at a time", small["peak"] / 1e6, "≤", 800
    yield "13,000²: time a point over that at 4096²", large["point"] / small["point"], "≤", 1.5
    yield "13,000²: peak memory over that at 4096²", large["peak"] / small["peak"], "≤", (13_000 / 4096) ** 2


def chart(results: Results, cases: list[str], path: str) -> None:
    import matplotlib.pyplot as plt

    rows = math.ceil(len(cases) / 3)
    figure, axes = plt.subplots(rows, 3, figsize=(13, 3.1 * rows), layout="constrained", squeeze=False)
    for ax, case in zip(axes.flat, cases):
        bars = sorted(
            (1e3 * result["field"], name + "*" * (dtype == "float64"), not result["error"] <= 1e-10)
            for (this, name, dtype), result in results.items()
            if this == case and "field" in result and dtype == CONTENDERS[name][1][0]
        )
        times, names, inexact = zip(*bars[::-1])
        colours = [
            "#1f77b4" if "gpufields" in n else "#e6a07a" if bad else "#999" for n, bad in zip(names, inexact)
        ]
        ax.bar_label(
            ax.barh(names, times, color=colours, log=True), [f" {float(f'{t:.3g}'):g}" for t in times]
        )
        ax.set(title=case, xlim=(min(times) / 3, max(times) * 12))
    figure.supxlabel(
        "Milliseconds a field, float32 (* float64 only). Blue: gpufields. Grey: exact peers. Orange: inexact."
    )
    figure.savefig(path, dpi=80)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--dtypes", nargs="+", choices=BOTH, default=list(BOTH))
    parser.add_argument(
        "--libraries-on",
        nargs="*",
        choices=CASES,
        default=list(CASES),
        help=f"the cases for {', '.join(LIBRARIES)}, which take longest",
    )
    parser.add_argument("--chart", help="write a bar chart to this file")
    arguments = parser.parse_args()
    os.environ["JAX_PLATFORMS"] = "cpu"
    results = measure(arguments.cases, arguments.dtypes, arguments.libraries_on)
    if arguments.chart:
        chart(results, arguments.cases, arguments.chart)
    return judge(itertools.starmap(Target, targets(results, arguments.cases, arguments.dtypes)))


if __name__ == "__main__":
    sys.exit(main())
