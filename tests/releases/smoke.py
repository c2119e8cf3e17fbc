"""One of each job on JAX and on CuPy, and one of each file, for old versions of those libraries."""

import tempfile
from pathlib import Path

import hostcupy
import numpy as np

import gpufields as gf

MODEL, GRID = gf.Matern(nu=1.5, length=40), gf.Grid((256, 256))


def draws(**where):
    sampler = gf.Sampler(MODEL, GRID, **where)
    family = gf.Family(gf.Exponential, gf.Grid((20, 16)), {"length": (1, 50)}, **where)
    return [
        sampler.sample(0, 8),
        sampler.condition([(3, 4), (90, 9)], [1, 2]).sample(0),
        family.sample(0, length=[2.0, 30.0]),
        gf.Unbounded(gf.Exponential(length=9), (1, 1), **where).window(0, 10**9, 20),
    ]


def files(folder):
    (folder / "soil.csv").write_text("x,y,zinc\n1,2,0.1\n")
    assert gf.io.read_table(folder / "soil.csv", ["x", "zinc"]).tolist() == [[1, 0.1]]
    field = gf.sample(MODEL, GRID, 0)
    for suffix in "png", "vti", "tif", "nc", "zarr":
        gf.io.write(folder / f"z.{suffix}", field, GRID, crs="EPSG:28992")
        assert suffix in ("png", "vti") or gf.io.grid_of(folder / f"z.{suffix}") == GRID
    assert gf.plot.show(field, GRID).images


def main():
    hostcupy.install()
    for backend in "cupy", "jax":
        for ours, numpys in zip(draws(backend=backend, dtype="float32"), draws()):
            np.testing.assert_allclose(gf.to_numpy(ours), numpys, rtol=0, atol=1e-3)
        print(f"{backend} draws NumPy's fields")
    with tempfile.TemporaryDirectory() as folder:
        files(Path(folder))
    print("tables are read, and each format is written")


if __name__ == "__main__":
    main()
