"""The posterior for given values, with two safeguards of its accuracy that depend on those values.

*Refinement.* A trial field shows how many passes of iterative refinement the precision of the draws needs.

*Correction of the mean.* Fields are kriged with the plan's covariances, which err by up to `tol`. Close data
that disagree with a smooth model have huge dual weights `w = K⁻¹ (z - m)`, and the mean `m + c(x) @ w` then
errs by up to `tol * sum(|w|)`. Where that would show, the difference from exact kriging is added.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._backends.base import Backend
from ..._errors import ConvergenceError
from ..._operators.noise.stream import Stream
from ..._support import forcing
from ..._support.arrays import Array, LibraryArray, is_traced, to_numpy
from .kriged import Conditioned
from .kriging import Kriging
from .prediction import dual_weights, kriged_at, kriged_field

#: The residual at the data that ends the passes, in standard deviations.
_WANTED = {"float32": 3e-5, "float64": 1e-11}
#: The residual that is still accepted after the last pass.
_ACCEPTED = {"float32": 3e-4, "float64": 1e-7}
#: A user who loosens `tol` accepts this many times `tol`, if that is more.
_ACCEPTED_PER_TOL = 1e3
#: Away from the data, this many times the residual is accepted.
_ELSEWHERE = 10
_MAX_PASSES = 5
#: The mean is compared with exact kriging at this many entries of a field.
_PROBES = 1000
#: An error of this share of the kriging standard deviation is immaterial.
_MAX_SHARE_OF_DEVIATION = 0.01
#: A correction is refused if it would take longer than this.
_MAX_SECONDS = 60
_SECONDS_PER_COVARIANCE = 3e-8


def posterior_map(kriging: Kriging, mean: LibraryArray, values: Sequence[Array]) -> Conditioned:
    """The posterior's field map, for the prior's mean and those values.

    Traced values cannot be tried, so the mean stands in for them. Hidden ones are checked when they exist.
    """
    ops, dtype, layout = kriging.backend.ops, kriging.problem.dtype, kriging.layout
    kriging.backend.check_one_field(kriging.blank, kriging.problem.max_memory)
    with ops.eager():
        kriging.check_anchor(mean, values)
    if any(map(is_traced, values)):
        values = layout.guarded(ops, values)
        with ops.eager():
            tried = _refined_or_dense(kriging, kriging.blank, np.zeros(len(layout.entries)))
        return replace(tried, mean=mean).with_values([ops.asarray(x, dtype) for x in values])
    with ops.eager():
        field_map = replace(kriging.blank, mean=mean).with_values([ops.asarray(x, dtype) for x in values])
        if not (rows := layout.rows(values)).size:
            return field_map
        widest = int(np.ptp(rows, axis=1).argmax())  # of a batch, one row is tried
        tried = _refined_or_dense(kriging, field_map.part(ops, widest, 1), data := rows[widest])
        field_map = replace(field_map, operator=tried.operator)
        is_plan_only = kriging.is_iterative or kriging.by_products
        return field_map if is_plan_only else _corrected(kriging, field_map, data)


def _refined(kriging: Kriging, conditioned: Conditioned, data: np.ndarray) -> Conditioned:
    """The map with the fewest passes at which a trial field honours the data."""
    backend, dtype, kriged = kriging.backend, conditioned.dtype, conditioned.operator
    (units, rounding), variable = _error_scales(kriging, data), kriging.sites.places.variable
    wanted = max(_WANTED[dtype], kriged.solver.usual_residual(dtype) if kriged.solver else 0)
    attempt, state = backend.ops.compiled(_trial), Stream.of(0, 1, dtype).state

    forced = forcing.current().refinement_passes
    for passes in [forced] if forced else range(1, _MAX_PASSES + 1):
        conditioned = replace(conditioned, operator=replace(kriged, passes=passes))
        field, residual = attempt(backend, conditioned, state)
        if kriged.solver:
            kriged.solver.check(backend.ops, residual)
        sizes = abs(to_numpy(residual)[0]) / kriging.system.gains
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
    site = kriging.system.relative(pivots).argmin(axis=0, keepdims=True)
    raise ValueError(
        f"the kriging system is too nearly singular for {dtype}: round-off reaches {errors.max():.1e}, as "
        f"the other data fix {kriging.sites.name(site)} to a variance of {pivots[site].item():.1e}. "
        + ("Use dtype='float64', thin" if dtype == "float32" else "Thin")
        + " the data, add a Nugget, or give a larger error_variance"
    )


def _refined_or_dense(kriging: Kriging, field_map: Conditioned, data: np.ndarray) -> Conditioned:
    """As `_refined`. If conjugate gradients fail, a dense factor takes over where it can."""
    try:
        return _refined(kriging, field_map, data)
    except ConvergenceError:
        if not kriging.switched_to_dense():
            raise
    return _refined(kriging, replace(field_map, operator=kriging.blank.operator), data)


def _trial(backend: Backend, conditioned: Conditioned, state: Array) -> tuple[Array, Array]:
    return conditioned.with_residual(backend, Stream(state, 1, conditioned.dtype))


def _corrected(kriging: Kriging, field_map: Conditioned, data: np.ndarray) -> Conditioned:
    """The map with a correction of its mean, unless that is accurate without one."""
    system, problem, dtype = kriging.system, kriging.problem, field_map.dtype
    units, rounding = _error_scales(kriging, data)
    accepted = _ELSEWHERE * (
        units * max(_ACCEPTED[dtype], _ACCEPTED_PER_TOL * problem.options.tol) + rounding
    )
    duals = dual_weights(kriging, to_numpy(field_map.residual(problem.ops)).astype(float))
    sizes = abs(duals[:, : len(system.sites)])
    if system.plan_error * system.scales.max() * sizes.sum(axis=1).max() <= accepted.min():
        return field_map
    noiseless = replace(field_map, is_noiseless=True)
    means = kriging.backend.draw(noiseless, Stream.of(0, len(duals), dtype), problem.max_memory)
    found = to_numpy(means).astype(float).reshape(len(duals), -1) - to_numpy(field_map.mean).ravel()
    entries = found.shape[1]
    probes = np.random.default_rng(0).choice(entries, min(_PROBES, entries), replace=False)
    exact, variances = kriged_at(kriging, duals, probes)
    errors, accepted = abs(exact - found[:, probes]), accepted[probes // problem.domain.size]
    is_off = (errors > accepted + _MAX_SHARE_OF_DEVIATION * np.sqrt(variances)).any(axis=1)
    if not is_off.any():
        return field_map
    seconds = entries * len(system.sites) * _SECONDS_PER_COVARIANCE
    if seconds > (forcing.current().max_kriging_seconds or _MAX_SECONDS):
        raise ValueError(
            f"the mean of the fields would be off by {errors.max():.1e}, as the data are much rougher than "
            f"the model near {system.sites.name(sizes.max(axis=0).argmax())}. Give an error_variance, such "
            "as that of their rounding, add a Nugget, or take a rougher model"
        )
    correction = (kriged_field(kriging, duals) - found) * is_off[:, None]
    return replace(field_map, correction=problem.ops.asarray(correction.reshape(-1, *field_map.shape), dtype))


def _error_scales(kriging: Kriging, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per variable: the standard deviation plus the range of the data, and the round-off of the data."""
    sites, scales = kriging.sites, kriging.system.scales
    site = sites.site_of_datum[: len(data)]
    variable, data = sites.places.variable[site], data / kriging.system.gains[site]
    by_variable = [data[variable == each] for each in range(len(scales))]
    largest = np.array([abs(x).max(initial=0) for x in by_variable])
    units = np.sqrt(scales) + [np.ptp(x) if len(x) else 0 for x in by_variable]
    return units, 8 * np.finfo(kriging.problem.dtype).eps * largest
