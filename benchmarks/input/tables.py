"""Reading a table of a million rows, beside pandas:  python -m benchmarks.input.tables"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas

import gpufields as gf

ROWS, TARGET = 10**6, 5


def seconds(read: Callable[[], object]) -> float:
    start = time.perf_counter()
    read()
    return time.perf_counter() - start


def main() -> int:
    values = np.random.default_rng(0).random((ROWS, 3)) * [1e5, 1e5, 100]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        np.savetxt(path, values, "%.3f", ",", header="x,y,v", comments="")
        readers = (lambda: gf.io.read_table(path, ["x", "y", "v"]), lambda: pandas.read_csv(path))
        ours, theirs = np.min([list(map(seconds, readers)) for _ in range(3)], axis=0)
    print(f"{ours:.2f} s, which is {ours / theirs:.1f} times pandas' time (target: {TARGET})")
    return int(ours > TARGET * theirs)


if __name__ == "__main__":
    sys.exit(main())
