"""The working tree's hot paths beside those of an earlier commit, timed in turns.

python -m benchmarks.backends.against COMMIT [--only 4096²] [--avx2]
"""

import argparse
import contextlib
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import llvmlite.binding as llvm

ROOT = Path(__file__).parents[2]
ROUNDS = 5
#: Each timed job as an expression that gives a function, in the names of `WORKER`.
JOBS = {
    f"{name}, {dtype}": f"draw({shape}, {count}, dtype={dtype!r})"
    for dtype in ("float32", "float64")
    for name, shape, count in (
        ("4096²", (4096,) * 2, 2),
        ("256³", (256,) * 3, 2),
        ("4,000 of 64²", (64, 64), 4000),
    )
} | {
    "2^24 line, float32": "draw((2**24,), 2, dtype='float32')",
    "one 128² field a call, float32": "draw((128, 128), None, dtype='float32')",
    "1024² in JAX": "draw((1024, 1024), 8, backend='jax')",
    "one 128² field a call in JAX": "draw((128, 128), None, backend='jax')",
    "a posterior on 1024²": "calls(posterior(1024, 200, between=False).sample, 0, 4)",
    "a posterior on 512², off the grid": "calls(posterior(512, 100, between=True).sample, 0, 4)",
    "a posterior on 512² in JAX": "calls(posterior(512, 100, between=False, backend='jax').sample, 0, 4)",
    "set-up off the grid, 256²": "lambda: gf.cache_clear() or posterior(256, 50, between=True).report",
    "a family of 256²": "calls(family(256).sample, 0, length=numpy.linspace(3, 90, 32))",
    "one 64² field of a family a call": "calls(family(64).sample, 0, length=9.0)",
    "an unbounded 1024² window": "calls(gf.Unbounded(gf.Exponential(length=99), (1, 1)).window, 0, 0, 1024)",
    "set-up of 4096²": "lambda: gf.cache_clear() or sampler((4096, 4096), dtype='float32')",
    "a cached sampler of 128²": "lambda: sampler((128, 128))",
}
FIRST_RUN = "a first 4096² field, with its kernels to compile"
README_RUN = "the README's first command, with its kernels to compile"
COMMANDS = {
    FIRST_RUN: ("--model exponential --length 205", "field.npy"),
    README_RUN: ("--model matern --nu 1.5 --length 400", "field.png"),
}
#: Reads a job a line, and answers with its best time. A job uses only what releases have.
WORKER = """
import functools, sys, time, numpy, gpufields as gf

def sampler(shape, **options):
    return gf.Sampler(gf.Exponential(length=0.05), gf.Grid(shape, 1 / shape[0]), **options)

def calls(function, *arguments, **keywords):
    return lambda: numpy.asarray(function(*arguments, **keywords))

def draw(shape, count, **options):
    return calls(sampler(shape, **options).sample, 0, count)

def posterior(side, count, between, **options):
    cells = numpy.random.default_rng(0).uniform(0, side - 1, (count, 2))
    points = (cells if between else cells.round()) / side
    return sampler((side, side), **options).condition(points, numpy.sin(9 * points[:, 0]))

def family(side):
    return gf.Family(gf.Exponential, gf.Grid((side, side)), {"length": (2, 100)})

prepared = functools.lru_cache(1)(lambda job: eval(job))
for job in sys.stdin:
    function, times = prepared(job), []
    while len(times) < 2 or sum(times) < 0.3:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    print(min(times), flush=True)
"""


def worker(tree: Path) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(tree)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=tree, env=environment, text=True, **pipes)


def ask(process: subprocess.Popen, job: str) -> float:
    print(job, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def has_commit(commit: str) -> bool:
    command = ["git", "cat-file", "-e", commit]
    return bool(shutil.which("git")) and not subprocess.run(command, cwd=ROOT, capture_output=True).returncode


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    if not has_commit(commit):
        sys.exit(f"This benchmark compares with commit {commit}: run it in a git clone that has that commit.")
    archive = subprocess.run(
        ["git", "archive", commit, "gpufields"], cwd=ROOT, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def first_run(tree: Path, model: str, file: str) -> float:
    """Seconds for a new process to draw a field, with no compiled kernels on disk."""
    flags = f"sample {model} --shape 4096 4096 --dtype float32 --seed 0 -o"
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, "-m", "gpufields", *flags.split(), str(Path(empty, file))]
        caches = {"GPUFIELDS_CACHE_DIR": empty, "NUMBA_CACHE_DIR": empty}  # older commits read Numba's
        start = time.perf_counter()
        subprocess.run(command, cwd=tree, env=os.environ | caches, capture_output=True, check=True)
        return time.perf_counter() - start


def speed_ups(commit: str, names: Iterable[str]) -> dict[str, float]:
    """Print a table, and return each job's speed over that of the commit."""
    print("| Job | Then, ms | Now, ms | Speed-up |\n|---|--:|--:|--:|")
    found = {}
    with checked_out(commit) as folder, worker(folder) as old, worker(ROOT) as new:

        def both(name: str) -> tuple[float, float]:
            if name in JOBS:
                return ask(old, JOBS[name]), ask(new, JOBS[name])
            return first_run(folder, *COMMANDS[name]), first_run(ROOT, *COMMANDS[name])

        for name in names:
            then, now = map(min, zip(*(both(name) for _ in range(ROUNDS))))
            found[name] = then / now
            print(f"| {name} | {1e3 * then:.4g} | {1e3 * now:.4g} | {found[name]:.2f} |", flush=True)
    return found


def hold_to_avx2() -> None:
    """Keep the kernels of both trees from using AVX-512. Older commits read Numba's variable."""
    features = llvm.get_host_cpu_features()
    features.update({name: False for name in features if "avx512" in name or "avx10" in name})
    os.environ.update(GPUFIELDS_CPU_KERNELS="avx2", NUMBA_CPU_FEATURES=features.flatten())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("--only", default="", help="run the jobs whose name has this in it")
    parser.add_argument("--avx2", action="store_true", help="hold both trees to 256-bit vectors")
    arguments = parser.parse_args()
    if arguments.avx2:
        hold_to_avx2()
    speed_ups(arguments.commit, [name for name in JOBS | COMMANDS if arguments.only in name])


if __name__ == "__main__":
    main()
