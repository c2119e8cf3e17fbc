"""The main speed targets: beside earlier releases, the exact peers and the inexact shortcut, in turns.

python -m benchmarks.backends.headline
"""

import functools
import os
import sys

from gpufields._backends.cpu.vectors import HAS_AVX512

from ..cases import CASES
from ..timing import Target, in_turns, judge
from .against import FIRST_RUN, README_RUN, has_commit, speed_ups
from .contenders import CONTENDERS, shortcut

CASE_NAMES = "4096²", "256³", "4,000 of 64²"
#: For each release: the least speed over it, by the job's name in `against.py`.
SPEED_UPS = {
    "f6c7ff1": {f"{name}, float32": 2 for name in CASE_NAMES}
    | {f"{name}, float64": 1.5 for name in CASE_NAMES}
    | {"one 128² field a call, float32": 2.5, FIRST_RUN: 1},
    "f0314d8": {f"{name}, float32": 1.15 if HAS_AVX512 else 1.3 for name in CASE_NAMES} | {README_RUN: 1.5},
}
OURS = "gpufields NumPy"
#: The other exact peers are slower still: see `compare.py`.
EXACT = "textbook NumPy", "textbook JAX", "textbook PyTorch"
SHORTCUTS = {
    f"shortcut in {name}": shortcut(name.lower().removeprefix("py")) for name in ("NumPy", "JAX", "PyTorch")
}


def beside_peers() -> list[Target]:
    case, makers = CASES["4096²"], {name: CONTENDERS[name][0] for name in (OURS, *EXACT)} | SHORTCUTS
    times = in_turns(
        {name: functools.partial(make(case, "float32").draw, case.count) for name, make in makers.items()}
    )
    print("\n| 4096², float32 | Field, ms | In our fields |\n|---|--:|--:|")
    for name, seconds in times.items():
        print(f"| {name} | {1e3 * seconds / case.count:.4g} | {seconds / times[OURS]:.3g} |")
    wanted = (EXACT, 20 if HAS_AVX512 else 14), (SHORTCUTS, 5)
    fastest = [(min(peers, key=times.get), least) for peers, least in wanted]
    return [
        Target(f"4096²: speed over {name}", times[name] / times[OURS], "≥", least) for name, least in fastest
    ]


def main() -> int:
    os.environ["JAX_PLATFORMS"] = "cpu"
    targets = []
    for commit, least in SPEED_UPS.items():
        if not has_commit(commit):
            print(f"Not compared with {commit}: this copy has no git history.")
            continue
        found = speed_ups(commit, least)
        targets += [Target(f"{name}: speed over {commit}", found[name], "≥", least[name]) for name in least]
    return judge(targets + beside_peers())


if __name__ == "__main__":
    sys.exit(main())
