"""The covariance that the drawing code implies, with no sampling error.

A window is linear in the normals. So the transpose of the code that draws a cell gives its weight on each
normal, and the covariance of two cells is the sum of the products of their weights on those they share.
"""

import jax
import numpy as np
import pytest
from oracles import assert_close

import gpufields as gf
from gpufields._backends.base import Backend
from gpufields._backends.jax.ops import JaxOps
from gpufields._multiscale.unbounded import windows
from gpufields._operators.noise.stream import Stream


class Supplied(Backend):
    """Takes its normals from a list, and notes which of the lattice's they stand for."""

    def __init__(self, noises=None):
        super().__init__(JaxOps(None))
        self.noises, self.names = noises, []

    def lattice_normals(self, lines, dtype):
        words = lines.keys(), lines.along.counters()
        keys, blocks = ((high.astype(np.uint64) << 32) + low for high, low in words)
        self.names.append((keys, (2 * blocks[:, None] + np.arange(2, dtype=np.uint64)).ravel()))
        shape = tuple(map(len, self.names[-1]))
        return np.zeros(shape) if self.noises is None else self.noises[len(self.names) - 1]


def weights_of(world, corner, shape):
    """For the last cell of that tile, and each level: the names of lines and columns, and the weights."""
    probe = Supplied()
    tile = windows.tile_of(probe, world._plan, world._key, shape, "float64")
    tile = windows.replace(tile, offsets=windows.tile_offsets(world._plan, tile, corner))

    def last_cell(noises):
        backend = Supplied(noises)
        value = tile.draw(backend, Stream.of(0, 1, "float64")).ravel()[-1]
        probe.names = backend.names
        return value

    jax.eval_shape(lambda: last_cell(None))
    zeros = [np.zeros(tuple(map(len, names))) for names in probe.names]
    return list(zip(probe.names, map(np.asarray, jax.jit(jax.grad(last_cell))(zeros))))


def covariance(first, second):
    total = 0.0
    for (names, weights), (other_names, other_weights) in zip(first, second):
        # A torus's last block repeats its first, with one of the two unused.
        columns = [
            np.equal.outer(x, np.unique(np.append(names[1], other_names[1])))
            for x in (names[1], other_names[1])
        ]
        _, rows, other_rows = np.intersect1d(names[0], other_names[0], return_indices=True)
        total += np.sum((weights[rows] @ columns[0]) * (other_weights[other_rows] @ columns[1]))
    return total


CASES = {
    "line": (gf.Matern(nu=0.3, length=5e4) + gf.Spherical(length=9) + gf.Nugget(variance=0.1), (1,)),
    "heavy tail": (gf.Cauchy(alpha=1.5, beta=2, length=3), (0.5,)),
    "plane": (gf.Exponential(length=(200, 30)) + gf.Nugget(variance=0.5), (1, 2)),
    "turned": (gf.PoweredExponential(alpha=1.8, length=(30, 15), angle=0.6), (1, 1)),
    "dipping": (gf.Exponential(length=(600, 3), angle=0.1) + gf.Nugget(variance=0.1), (25, 1)),
    "smooth": (gf.Gaussian(length=900) + gf.Cubic(length=(5, 3), angle=1), (1, 1)),
    "box": (gf.Gaussian(length=(24, 12, 9), rotation=gf.orientation(30, 20)), (1, 1, 1)),
    "dipping box": (gf.Gaussian(length=(500, 300, 3), rotation=gf.orientation(30, 5)), (25, 25, 1)),
}


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_between_tiles_far_from_the_origin(name):
    model, spacing = CASES[name]
    world, ndim = gf.Unbounded(model, spacing), len(spacing)
    report, start = world.report, np.array([10**9, -(2**32) - 3, 7][:ndim])
    assert report.covariance_error <= 1e-10 * model.variance == pytest.approx(1e-10 * report.variance)
    assert ("sheared" in str(report)) == ("dipping" in name)
    lags = np.array([(0, 0, 0), (1, 0, 1), (7, -3, 2), (-12, 5, -3), (93, 40, -5), (-2500, 90, 0)])[
        : 8 - ndim, :ndim
    ]
    with jax.enable_x64(True):
        first = weights_of(world, tuple((start - 2).tolist()), (3,) * ndim)
        for lag in lags:
            second = weights_of(
                world, tuple((start + lag - 69 // ndim**2).tolist()), (69 // ndim**2 + 1,) * ndim
            )
            assert_close(covariance(first, second), model.covariance(lag * spacing), report.covariance_error)
