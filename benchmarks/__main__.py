"""Every benchmark of docs/performance.md in turn, in over an hour. It exits with 1 on a regression.

python -m benchmarks
"""

import subprocess
import sys

COMMANDS = [
    "backends.headline",
    "backends.products",
    "backends.torch_cpu",
    "backends.compare --dtypes float32 --libraries-on 4096² --chart docs/images/speed.png",
    "points.meshes",
    "points.spectra",
    "inference.fits",
    "inference.statistics",
    "families.parameters",
    "unbounded.windows",
    "input.tables",
    "conditioning.dense",
    "conditioning.ways",
    "conditioning.rasters",
    "conditioning.scattered",
    "conditioning.inverse",
    "methods.varying",
    "methods.practice --jobs 2",
    "methods.corners",
    "cliffs",
]


def main() -> int:
    failed = []
    for command in COMMANDS:
        print(f"\n## {command}\n", flush=True)
        if subprocess.run([sys.executable, "-m", *f"benchmarks.{command}".split()]).returncode:
            failed.append(command)
    print(f"\nRegressed, or failed: {', '.join(failed) or 'none'}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
