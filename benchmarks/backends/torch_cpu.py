"""PyTorch's back end beside NumPy's, which has the same kernel.

python -m benchmarks.backends.torch_cpu
"""

import sys
from functools import partial

import gpufields as gf

from ..cases import CASES
from ..timing import Target, in_turns, judge


def main() -> int:
    case, targets = CASES["4096²"], []
    for dtype in "float32", "float64":
        samplers = {
            name: gf.Sampler(case.model, case.grid, backend=name, dtype=dtype) for name in ("numpy", "torch")
        }
        times = in_turns({name: partial(sampler.sample, 0) for name, sampler in samplers.items()}, rounds=10)
        targets.append(
            Target(
                f"4096² in {dtype}: PyTorch's time over NumPy's", times["torch"] / times["numpy"], "≤", 1.1
            )
        )
    return judge(targets)


if __name__ == "__main__":
    sys.exit(main())
