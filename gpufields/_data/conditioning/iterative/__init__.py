"""The kriging equations for any number of data on the grid, by preconditioned conjugate gradients.

The product with the data's covariance matrix is the plan's own, and so is exact. `preconditioner`
approximates the inverse, from `regressions` of each site on its `neighbours`; its error is not in the result.
"""

import math

import numpy as np

from ...._backends.cpu.backend import steps_for_set_up
from ...._embedding import sizes
from ...._operators.components import Components
from ...._operators.torus import Torus, amplitude
from ...._support.arrays import mesh
from ...._support.arrays.host import HOST
from ..equations import Equations, Tightest
from ..joint import OnGrid
from ..measured import Picked, Readers
from .conjugate_gradients import ConjugateGradients
from .preconditioner import preconditioner_for

#: A solve takes about so many steps, unless the model is smooth and the data are noisy.
_USUAL_STEPS = 30


def solve_seconds(points: int, sites: int) -> float:
    """On two cores, for a joint that draws so many points."""
    return _USUAL_STEPS * (1.5e-8 * points + 4e-8 * sites + 1e-4)


def solver_for(equations: Equations, progress: bool) -> tuple[ConjugateGradients, Tightest]:
    """Its arrays are on the host."""
    preconditioner, tightest = preconditioner_for(equations, progress)
    functions, fit = equations.functions.T, None
    if len(functions):
        _, weighted = preconditioner.times(steps_for_set_up().ops, np.ascontiguousarray(functions))
        fit = np.linalg.solve(weighted @ functions.T, weighted).T
    # The grid of blocks is worth its padding if they are large.
    channel, *others = equations.sites.places.channels
    is_coarse = not others and math.prod(channel.block) > 2 ** (len(channel.block) + 1)
    shortcut = by_table_of_lags(equations) if is_coarse else None
    return ConjugateGradients(preconditioner, functions if len(functions) else None, fit, shortcut), tightest


def by_table_of_lags(equations: Equations) -> tuple[OnGrid, Readers]:
    """The covariance product among sites of one channel, which are stationary on the grid of its blocks.

    It needs no plan, as its eigenvalues may be negative.
    """
    places, covariance = equations.sites.places, equations.covariance
    (channel,) = places.channels
    counts = [n // side for n, side in zip(covariance.shape, channel.block)]
    sides = [n if wraps else sizes.at_least(2 * n - 1) for n, wraps in zip(counts, covariance.periodic)]
    steps = [np.clip(np.rint(np.fft.fftfreq(m) * m), 1 - n, n - 1) for m, n in zip(sides, counts)]
    table = covariance.of_pair(channel, channel, mesh([x * side for x, side in zip(steps, channel.block)]))
    shape, torus = (tuple(m for m, n in zip(each, counts) if n > 1) or (1,) for each in (counts, sides))
    eigenvalues = np.fft.rfftn(table.reshape(torus)).real
    signed = np.sign(eigenvalues) * amplitude(HOST, abs(eigenvalues), torus)
    index = np.ravel_multi_index(tuple((places.cells // channel.block).astype(int).T), counts)
    joint = OnGrid(shape, Components(shape, (Torus(shape, signed, torus, folded=False),)))
    return joint, Readers((Picked(index, shape, ()),), None, None, None)
