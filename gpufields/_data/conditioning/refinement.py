"""How many passes of iterative refinement a kriging system needs, in the precision of the draws."""

from dataclasses import replace

import numpy as np

from ..._backends.base import Backend
from ..._operators.noise.stream import Stream
from ..._support import forcing
from ..._support.arrays import Array, Precision, to_numpy
from ..solvers.system import KrigingSystem
from .kriged import Conditioned

#: The residual at the data, in standard deviations, that ends the passes and that is still accepted.
_WANTED = {"float32": 3e-5, "float64": 1e-11}
_ACCEPTED = {"float32": 3e-4, "float64": 1e-7}
#: A user who loosens `tol` accepts this many times `tol`, if that is more.
_ACCEPTED_PER_TOL = 1e3
#: Away from the data, this many times the residual is accepted.
_ELSEWHERE = 10
_MAX_PASSES = 5


def refined(
    conditioned: Conditioned, system: KrigingSystem, backend: Backend, data: list[np.ndarray]
) -> Conditioned:
    """The map with the fewest passes at which a trial field honours the `data`, an array per variable."""
    dtype, kriged, variable = conditioned.dtype, conditioned.operator, system.sites.places.variable
    units, rounding = _error_scales(system, data, dtype)
    wanted = max(_WANTED[dtype], kriged.solver.usual_residual(dtype) if kriged.solver else 0)
    attempt, state = backend.ops.compiled(_trial), Stream.of(0, 1, dtype).state

    forced = forcing.current().refinement_passes
    for passes in [forced] if forced else range(1, _MAX_PASSES + 1):
        conditioned = replace(conditioned, operator=replace(kriged, passes=passes))
        field, residual = attempt(backend, conditioned, state)
        if kriged.solver:
            kriged.solver.check(backend.ops, residual)
        sizes = abs(to_numpy(residual)[0])
        errors = np.array([sizes[variable == each].max(initial=0) for each in range(len(units))], float)
        if (errors <= units * wanted + rounding).all():
            break
    if passes > 1:
        # Passes leave the round-off that the data do not see; a twin that rounds differently shows it.
        twin = replace(kriged, solver=kriged.solver and kriged.solver.perturbed(), passes=passes + 1)
        twins_field, _ = attempt(backend, replace(conditioned, operator=twin), state)
        differences = abs(to_numpy(field) - to_numpy(twins_field)).reshape(len(units), -1)
        errors = np.maximum(errors, differences.max(axis=1) / _ELSEWHERE)
    if (errors <= units * _ACCEPTED[dtype] + rounding).all():
        return conditioned
    pivots = to_numpy(kriged.solver.pivots) if kriged.solver else np.full(len(variable), np.inf)
    site = system.relative(pivots).argmin(axis=0, keepdims=True)
    raise ValueError(
        f"the kriging system is too nearly singular for {dtype}: round-off reaches {errors.max():.1e}, as "
        f"the other data fix {system.sites.name(site)} to a variance of {pivots[site].item():.1e}. "
        + ("Use dtype='float64', thin" if dtype == "float32" else "Thin")
        + " the data, add a Nugget, or give a larger error_variance"
    )


def accepted_errors(
    system: KrigingSystem, data: list[np.ndarray], dtype: Precision, tol: float
) -> np.ndarray:
    """Per variable, the error that is accepted in a field away from the data."""
    units, rounding = _error_scales(system, data, dtype)
    return _ELSEWHERE * (units * max(_ACCEPTED[dtype], _ACCEPTED_PER_TOL * tol) + rounding)


def _error_scales(
    system: KrigingSystem, data: list[np.ndarray], dtype: Precision
) -> tuple[np.ndarray, np.ndarray]:
    """Per variable: the standard deviation plus the range of the data, and the round-off of the data."""
    units = np.sqrt(system.scales) + [np.ptp(x) if len(x) else 0 for x in data]
    return units, 8 * np.finfo(dtype).eps * np.array([abs(x).max(initial=0) for x in data])


def _trial(backend: Backend, conditioned: Conditioned, state: Array) -> tuple[Array, Array]:
    return conditioned.with_residual(backend, Stream(state, 1, conditioned.dtype))
