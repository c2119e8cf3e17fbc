"""The posterior for given data values, with two checks of its accuracy that depend on those values.

*Iterative refinement.* A trial field shows how many kriging passes are needed for draws to honour the data.

*Correction of the mean.* Fields are kriged with the covariances of the sampling algorithm (the *plan*), which
differ from the model's by up to `tol`. Close data that disagree with a smooth model have huge dual weights
`w = K⁻¹ (z - m)`, and the mean `m + c(x) @ w` then errs by up to `tol * sum(|w|)`. If that error matters, the
difference from exact kriging is added to every field.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._backends.base import Backend
from ..._errors import ConvergenceError
from ..._operators.noise.stream import Stream
from ..._support import forcing
from ..._support.arrays import Array, LibraryArray, is_traced, to_numpy
from ..solvers.conjugate_gradients import TOLERANCE, check_converged
from .kriged import Conditioned
from .kriging import Kriging
from .prediction import krige, kriged_field

#: Refinement stops at this residual at the data, in units of the standard deviation plus the data's range.
_TARGET_RESIDUAL = {"float32": 3e-5, "float64": 1e-11}
#: Conjugate gradients can leave this multiple of their tolerance at the worst of many sites.
_WORST_SITE_FACTOR = 30
#: The largest residual that is accepted after the last pass, in the same units.
_MAX_RESIDUAL = {"float32": 3e-4, "float64": 1e-7}
#: In the check of the mean, `tol` times this factor replaces `_MAX_RESIDUAL` if it is larger.
_MAX_MEAN_ERROR_PER_TOL = 1e3
#: Errors away from the data may be this many times larger than those at the data.
_OFF_DATA_FACTOR = 10
#: The largest number of kriging passes per draw.
_MAX_PASSES = 5
#: The mean is compared with exact kriging at this many entries of a field.
_MEAN_PROBES = 1000
#: The mean may also err by this fraction of the kriging standard deviation.
_MAX_SHARE_OF_DEVIATION = 0.01
#: A correction that would take longer than this raises an error instead.
_MAX_CORRECTION_SECONDS = 60
#: The estimated time to evaluate the covariance of one grid point with one datum.
_SECONDS_PER_COVARIANCE = 3e-8


def posterior_map(kriging: Kriging, mean: LibraryArray, values: Sequence[Array]) -> Conditioned:
    """The map from noise to posterior fields, for the prior `mean` and the data `values`.

    Values that JAX or autograd traces cannot be used in a trial field, so the trial has data equal to the
    mean. Values that `jit` hides are validated when the compiled program runs.
    """
    ops, layout = kriging.backend.ops, kriging.layout
    kriging.backend.check_one_field(kriging.blank, kriging.problem.max_memory)
    if any(map(is_traced, values)):
        with ops.eager():
            zeros = kriging.given(0.0, [np.zeros(size) for size in layout.sizes])
            tried = _refined_or_dense(kriging, zeros, np.zeros(len(layout.entries)))
        return replace(kriging.given(mean, layout.guarded(ops, values)), operator=tried.operator)
    with ops.eager():
        field_map = kriging.given(mean, values)
        if not (rows := layout.rows(values)).size:
            return field_map
        widest = int(np.ptp(rows, axis=1).argmax())  # only the row of values with the widest range is tried
        tried = _refined_or_dense(kriging, field_map.part(ops, widest, 1), data := rows[widest])
        field_map = replace(field_map, operator=tried.operator)
        is_plan_only = kriging.is_iterative or kriging.is_matrix_free
        return field_map if is_plan_only else _with_corrected_mean(kriging, field_map, data)


def _refined(kriging: Kriging, conditioned: Conditioned, data: np.ndarray) -> Conditioned:
    """The map with the fewest passes at which a trial field honours the data. Raises if none does."""
    backend, dtype, kriged = kriging.backend, conditioned.dtype, conditioned.operator
    (units, rounding), variable = _error_scales(kriging, data), kriging.sites.places.variable
    wanted = _WORST_SITE_FACTOR * TOLERANCE[dtype] if kriging.is_iterative else _TARGET_RESIDUAL[dtype]
    attempt, state = backend.ops.compiled(_trial_field), Stream.of(0, 1, dtype).state

    forced = forcing.current().refinement_passes
    for passes in [forced] if forced else range(1, _MAX_PASSES + 1):
        conditioned = replace(conditioned, operator=replace(kriged, passes=passes))
        field, residual = attempt(backend, conditioned, state)
        check_converged(backend.ops, kriged.solver, residual)
        sizes = abs(to_numpy(residual)[0]) / kriging.system.gains
        errors = np.array([sizes[variable == each].max(initial=0) for each in range(len(units))], float)
        if (errors <= units * wanted + rounding).all():
            break
    if passes > 1:
        # Refinement cannot remove round-off that leaves no residual at the data. A second solver that rounds
        # differently reveals it.
        twin = replace(kriged, solver=kriged.solver and kriged.solver.perturbed(), passes=passes + 1)
        twins_field, _ = attempt(backend, replace(conditioned, operator=twin), state)
        differences = abs(to_numpy(field) - to_numpy(twins_field)).reshape(len(units), -1)
        errors = np.maximum(errors, differences.max(axis=1) / _OFF_DATA_FACTOR)
    if (errors <= units * _MAX_RESIDUAL[dtype] + rounding).all():
        return conditioned
    pivots = to_numpy(kriged.solver.pivots) if kriged.solver else np.full(len(variable), np.inf)
    site = kriging.system.relative(pivots).argmin(axis=0, keepdims=True)
    raise ValueError(
        f"the kriging system is too nearly singular for {dtype}: round-off reaches {errors.max():.1e}, since "
        f"the other data fix {kriging.sites.name(site)} to a variance of {pivots[site].item():.1e}. "
        + ("Use dtype='float64', thin" if dtype == "float32" else "Thin")
        + " the data, add a Nugget, or give a larger error_variance"
    )


def _refined_or_dense(kriging: Kriging, field_map: Conditioned, data: np.ndarray) -> Conditioned:
    """Call `_refined`. If conjugate gradients do not converge, retry with a dense factor where possible."""
    try:
        return _refined(kriging, field_map, data)
    except ConvergenceError:
        if not kriging.switched_to_dense():
            raise
    return _refined(kriging, replace(field_map, operator=kriging.blank.operator), data)


def _trial_field(backend: Backend, conditioned: Conditioned, state: Array) -> tuple[Array, Array]:
    """One field from the random stream `state`, and its residuals at the data."""
    return conditioned.with_residual(backend, Stream(state, 1, conditioned.dtype))


def _with_corrected_mean(kriging: Kriging, field_map: Conditioned, data: np.ndarray) -> Conditioned:
    """The map with its mean corrected to exact kriging, if the error matters.

    The bound from the dual weights is tried first, and then a comparison at random points of the field.
    """
    system, problem, dtype = kriging.system, kriging.problem, field_map.dtype
    units, rounding = _error_scales(kriging, data)
    accepted = _OFF_DATA_FACTOR * (
        units * max(_MAX_RESIDUAL[dtype], _MAX_MEAN_ERROR_PER_TOL * problem.options.tol) + rounding
    )
    residual = to_numpy(field_map.residual(problem.ops)).astype(float)
    sizes = abs(kriging.factor.solve(residual))
    if system.plan_error * system.scales.max() * sizes.sum(axis=1).max() <= accepted.min():
        return field_map
    noiseless = replace(field_map, is_noiseless=True)
    means = kriging.backend.draw(noiseless, Stream.of(0, len(residual), dtype), problem.max_memory)
    found = to_numpy(means).astype(float).reshape(len(residual), -1) - to_numpy(field_map.mean).ravel()
    probes = np.random.default_rng(0).choice(kriging.size, min(_MEAN_PROBES, kriging.size), replace=False)
    exact, variances = krige(kriging, residual, *kriging.layout.located(probes))
    errors, accepted = abs(exact - found[:, probes]), accepted[probes // problem.domain.size]
    is_off = (errors > accepted + _MAX_SHARE_OF_DEVIATION * np.sqrt(variances)).any(axis=1)
    if not is_off.any():
        return field_map
    seconds = kriging.size * len(system.sites) * _SECONDS_PER_COVARIANCE
    if seconds > (forcing.current().max_kriging_seconds or _MAX_CORRECTION_SECONDS):
        raise ValueError(
            f"the mean of the fields would be off by {errors.max():.1e}, as the data are much rougher than "
            f"the model near {system.sites.name(sizes.max(axis=0).argmax())}. Give an error_variance, such "
            "as that of their rounding, add a Nugget, or take a rougher model"
        )
    correction = (kriged_field(kriging, residual) - found) * is_off[:, None]
    return replace(field_map, correction=problem.ops.asarray(correction.reshape(-1, *field_map.shape), dtype))


def _error_scales(kriging: Kriging, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per variable, the unit of the tolerances and the data's own round-off.

    The unit is the standard deviation plus the range of the data. The round-off is `8 eps max(|data|)`.
    """
    sites, scales = kriging.sites, kriging.system.scales
    site = sites.site_of_datum[: len(data)]
    variable, data = sites.places.variable[site], data / kriging.system.gains[site]
    by_variable = [data[variable == each] for each in range(len(scales))]
    largest = np.array([abs(x).max(initial=0) for x in by_variable])
    units = np.sqrt(scales) + [np.ptp(x) if len(x) else 0 for x in by_variable]
    return units, 8 * np.finfo(kriging.problem.dtype).eps * largest
