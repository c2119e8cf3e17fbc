"""The main speed targets: a 4096² field beside the exact peers and the inexact shortcut, timed in turns.

python -m benchmarks.backends.headline
"""

import functools
import os
import sys

from gpufields._backends.cpu.vectors import HAS_AVX512

from ..cases import CASES
from ..timing import Target, in_turns, judge
from .contenders import CONTENDERS, shortcut

OURS = "gpufields NumPy"
#: The other exact peers are slower still: see `compare.py`.
EXACT = "textbook NumPy", "textbook JAX", "textbook PyTorch"
SHORTCUTS = {
    f"shortcut in {name}": shortcut(name.lower().removeprefix("py")) for name in ("NumPy", "JAX", "PyTorch")
}


def main() -> int:
    os.environ["JAX_PLATFORMS"] = "cpu"
    case, makers = CASES["4096²"], {name: CONTENDERS[name][0] for name in (OURS, *EXACT)} | SHORTCUTS
    times = in_turns(
        {name: functools.partial(make(case, "float32").draw, case.count) for name, make in makers.items()}
    )
    print("| 4096², float32 | Field, ms | In our fields |\n|---|--:|--:|")
    for name, seconds in times.items():
        print(f"| {name} | {1e3 * seconds / case.count:.4g} | {seconds / times[OURS]:.3g} |")
    over_exact, over_shortcut = (min(map(times.get, peers)) / times[OURS] for peers in (EXACT, SHORTCUTS))
    targets = [
        Target("4096²: speed over the fastest exact peer", over_exact, "≥", 35),
        Target("4096²: speed over the fastest shortcut", over_shortcut, "≥", 5),
    ]
    if HAS_AVX512:
        targets.append(Target("4096² with AVX-512: speed over the fastest exact peer", over_exact, "≥", 20))
    return judge(targets)


if __name__ == "__main__":
    sys.exit(main())
