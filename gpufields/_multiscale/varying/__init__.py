"""Plans for `Varying` models, whose parameters θ are given by maps over the grid.

The field at `x` is the stationary field with the parameters `θ(x)`, where all those fields share one noise.
It is approximated within `tol` by `Σ_j w_j(θ(x)) Z_j(x)`, for a few stationary fields `Z_j`, the *terms* of
the expansion. `maps` interpolates in θ, `spectra` gives the spectrum at any θ, and `expansion` chooses the
terms and their weights `w_j`.
"""

import contextlib
import math

import numpy as np

from ..._embedding.circulant import check_torus
from ..._embedding.options import ROUND_OFF, check_magnitude
from ..._embedding.plan import Plan, Rejected
from ..._embedding.problem import Problem
from ..._embedding.report import Report
from ..._errors import EmbeddingError
from ..._models.varying import Varying
from ..._operators.blended import Blended
from ..._operators.components import Components
from ..._operators.torus import amplitude, stored_shape
from ..._support.arrays import fingerprint, itemsize
from ..._support.arrays.host import HOST
from ..._support.machine.cache import CACHE, Key, token_for
from .expansion import Expansion
from .maps import Maps

#: The values of `tol` that an error message may suggest, each with the share of the usual work limit that is
#: spent on trying it.
_EFFORT_BY_SUGGESTED_TOL = {1e-8: 0.05, 1e-6: 0.1, 1e-4: 0.1, 1e-3: 0.5, 1e-2: 1.0, 1e-1: 1.0}


def plan(problem: Problem, model: Varying) -> Plan:
    """Build the plan on the problem's device, or fetch it from the cache."""
    options, maps = problem.options, Maps(problem, model)
    if options.method not in ("auto", "standard", "composite") or options.padding != "values":
        raise ValueError(
            f"a Varying model cannot use method={options.method!r} with padding={options.padding!r}: "
            "leave method and padding unset"
        )
    if not problem.stationary:
        raise ValueError("a Varying model cannot be added to FractionalBrownian: add their fields instead")
    # The user's function may give new results while it stays the same object, so the key includes its values.
    models = [*maps.examined_models(), *(maps.nodes([2]) if len(maps.axes) == 1 else ())]
    values = fingerprint(*map(maps.covariances, models))
    key = token_for(model.function), model.digest, values, problem.domain, options, problem.dtype
    with problem.ops.eager(), np.errstate(under="ignore"):
        return CACHE.get(
            Key(key, problem.ops.identity),
            build=lambda: _build(problem, maps, _expansion(problem, maps, model)),
            size=lambda plan: plan.report.memory,
        )


def _expansion(problem: Problem, maps: Maps, model: Varying) -> Expansion:
    """The expansion within `tol`. On failure, the error names a larger `tol` that works, if any does."""
    tol = problem.options.tol
    try:
        return Expansion(problem, maps, tol - ROUND_OFF)
    except Rejected as error:
        reason, remedy = str(error), "No tol works. Use"
    for looser in (each for each in _EFFORT_BY_SUGGESTED_TOL if each > tol):
        with contextlib.suppress(Rejected):
            Expansion(problem, maps, looser - ROUND_OFF, _EFFORT_BY_SUGGESTED_TOL[looser])
            remedy = f"Use tol={looser:g}, which works; or"
            break
    raise EmbeddingError(
        f"{model} cannot be drawn within tol={tol:g}: {reason}. {remedy} fewer maps, narrower ranges, "
        "zones, a coarser grid, or a model that decays quickly, such as Matern"
    )


def _build(problem: Problem, maps: Maps, expansion: Expansion) -> Plan:
    """Compute each term's amplitudes and its map of weights, and move them to the device."""
    ops, dtype, models, torus = problem.ops, problem.dtype, expansion.models, expansion.torus
    check_magnitude(expansion.variance, dtype)
    check_torus(problem, torus)
    folded = all(model.even for model in models)
    shape = (len(models), *stored_shape(torus, folded))
    memory = (math.prod(shape) + len(models) * maps.size) * itemsize(dtype)
    for where in HOST, ops:
        problem.reserve(where, memory, f"Varying, with {len(models)} terms on {problem.label(torus)},")
    amplitudes = np.empty(shape, dtype)
    for j, model in enumerate(models):
        amplitudes[j] = amplitude(HOST, model.spectrum(torus, folded).values, torus, dtype)
    weights = maps.interpolated(expansion.orders, expansion.weights, dtype)
    blended = Blended(problem.shape, ops.asarray(amplitudes), ops.asarray(weights), torus, folded)
    ops.settle()
    report = Report(
        method="varying",
        torus=problem.expanded(torus),
        covariance_error=float(expansion.error + ROUND_OFF * expansion.variance),
        variance=expansion.variance,
        details=(f"varying: {len(models)} terms",),
        memory=memory,
    )
    return Plan(Components(problem.shape, (blended,)), report)
