"""How many passes of iterative refinement a kriging system needs, in the precision of the draws."""

import math
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._backends.base import Backend
from .._noise.stream import Stream
from .kriged import Conditioned
from .kriging import System

#: The misfit at the data, in standard deviations, that ends the passes and that is still accepted.
_WANTED = {"float32": 3e-5, "float64": 1e-11}
_ACCEPTED = {"float32": 3e-4, "float64": 1e-7}
#: Away from the data, this many times the misfit is accepted.
_ELSEWHERE = 10
_MOST_PASSES = 5


def refined(
    conditioned: Conditioned, system: System, backend: Backend, values: np.ndarray, scale: float
) -> Conditioned:
    """The map with the fewest passes at which a trial field honours the data. `scale` is the variance."""
    xp, dtype, kriged = backend.ops.xp, conditioned.dtype, conditioned.operator
    unit = math.sqrt(scale) + np.ptp(values)
    rounding = 8 * np.finfo(dtype).eps * abs(values).max()
    attempt, state = backend.ops.compiled(_trial), Stream.of(0, 1, dtype).state

    def largest(x: Array) -> float:
        size = float(xp.max(xp.abs(x)))
        return math.inf if math.isnan(size) else size

    for passes in range(1, _MOST_PASSES + 1):
        conditioned = replace(conditioned, operator=replace(kriged, passes=passes))
        field, misfit = attempt(backend, conditioned, state)
        error = largest(misfit)
        if error <= unit * _WANTED[dtype] + rounding:
            break
    if passes > 1:
        # Passes leave the round-off that the data do not see; a twin that rounds differently shows it.
        twin = replace(
            conditioned, operator=replace(kriged, whiten=kriged.whiten * (1 + 1e-6), passes=passes + 1)
        )
        twins_field, _ = attempt(backend, twin, state)
        error = max(error, largest(field - twins_field) / _ELSEWHERE)
    if error <= unit * _ACCEPTED[dtype] + rounding:
        return conditioned
    site, variance = system.tightest
    raise ValueError(
        f"the kriging system is too nearly singular for {dtype}: round-off reaches {error:.1e}, "
        f"as the other data fix {system.sites.name(site)} to a variance of {variance:.1e}. "
        + ("Use dtype='float64', thin" if dtype == "float32" else "Thin")
        + " the data, add a Nugget, or give a larger error_variance"
    )


def _trial(backend: Backend, conditioned: Conditioned, state: Array) -> tuple[Array, Array]:
    return conditioned.with_misfit(backend, Stream(state, 1, conditioned.dtype))
