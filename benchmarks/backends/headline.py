"""The main speed targets: beside the first release, the exact peers and the inexact shortcut, in turns.

python -m benchmarks.backends.headline
"""

import functools
import sys

from ..cases import CASES
from ..timing import Target, in_turns, judge
from .against import FIRST_RUN, speed_ups
from .contenders import CONTENDERS, shortcut

FIRST_RELEASE = "f6c7ff1"
#: The least speed over the first release, by the job's name in `against.py`.
SPEED_UPS = {
    f"{name}, {dtype}": least
    for dtype, least in (("float32", 2), ("float64", 1.5))
    for name in ("4096²", "256³", "4,000 of 64²")
} | {"one 128² field a call, float32": 2.5, FIRST_RUN: 1}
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
    fastest = [(min(peers, key=times.get), least) for peers, least in ((EXACT, 15), (SHORTCUTS, 5))]
    return [
        Target(f"4096²: speed over {name}", times[name] / times[OURS], "≥", least) for name, least in fastest
    ]


def main() -> int:
    found = speed_ups(FIRST_RELEASE)
    targets = [
        Target(f"{name}: speed over {FIRST_RELEASE}", found[name], "≥", least)
        for name, least in SPEED_UPS.items()
    ]
    return judge(targets + beside_peers())


if __name__ == "__main__":
    sys.exit(main())
