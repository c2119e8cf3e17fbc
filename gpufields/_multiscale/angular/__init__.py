"""Plans for an `AngularSpectrum`: the spherical harmonic synthesis `Σ_lm sqrt(C_l) ξ_lm Y_lm` of normals `ξ`.

The synthesis is a product of linear maps, its *stages*. `legendre` tabulates the sums over degrees, and
`synthesis` adds the stages from there to the domain's points. The stages depend only on the domain and
`lmax`, so all spectra share them. `family` gives each field of a batch its own spectrum.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ..._domains.base import Domain
from ..._domains.globe import Globe
from ..._embedding.options import ROUND_OFF, check_magnitude
from ..._embedding.plan import Plan
from ..._embedding.problem import Problem
from ..._embedding.report import Report
from ..._errors import EmbeddingError
from ..._models.angular import AngularSpectrum
from ..._operators.algebra import Stacked
from ..._operators.components import Components
from ..._operators.harmonics import Harmonics
from ..._support.arrays import (
    LibraryArray,
    Precision,
    is_abstract,
    is_traced,
    itemsize,
    namespace,
    safe_power,
    to_numpy,
)
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import arrays
from ..._support.machine.cache import CACHE, Key
from ..pieces import Piece
from . import synthesis

#: The relative round-off that each degree adds to a covariance, through the recurrence and the phases.
_ROUND_OFF_PER_DEGREE = 1e-15


def plan(
    problem: Problem, model: AngularSpectrum, rest: Plan | None = None, stations: Domain | None = None
) -> Plan:
    """The plan for the spectrum on the problem's device, added to the plan `rest` of any other terms.

    The harmonic coefficients come first in the noise. If `stations` are given, the field lists the domain's
    points and then the stations.
    """
    variance, lmax = model.variance, len(model.power) - 1
    if not is_abstract(variance):
        check_magnitude(variance := float(to_numpy(variance)), problem.dtype)
    parts = [
        _unit_spectrum(replace(problem, domain=domain), lmax)
        for domain in (problem.domain, stations)
        if domain
    ]
    error, tol = ROUND_OFF + _ROUND_OFF_PER_DEGREE * lmax + max(x.error for x in parts), problem.options.tol
    if error > tol:
        raise EmbeddingError(f"round-off at lmax={lmax} may exceed tol={tol:g}: use tol={2 * error:.0e}")
    # Normals come in pairs, so an odd number of coefficients is padded before the noise of the other terms.
    padding = (lmax + 1) % 2 if rest else 0
    units = (cast(Harmonics, x.operator) for x in parts)
    operators = (with_power(problem.ops, unit, model.power[None, :], problem.dtype) for unit in units)
    operator = Stacked.of(*(replace(each, padding=padding) for each in operators))
    other = rest.report if rest else Report(method="harmonics", covariance_error=0.0, variance=0.0)
    report = replace(
        other,
        covariance_error=error * variance * (1 if other.stationary else 2) + other.covariance_error,
        variance=None if is_traced(model.power) or other.variance is None else variance + other.variance,
        details=(*(x.details[0] for x in parts), *other.details),
        memory=sum(_bytes(x, problem.dtype) for x in parts) + other.memory,
    )
    return Plan(Components(operator.shape, (operator, *(rest.components.members if rest else ()))), report)


def with_power(ops: ArrayOps, operator: Harmonics, power: LibraryArray, dtype: Precision) -> Harmonics:
    """The operator with the spectrum `power`, of shape `(1, lmax + 1)` or `(fields, lmax + 1)`.

    A negative power gives NaN.
    """
    if not is_traced(power):
        with ops.eager():
            operator = replace(operator, amplitudes=ops.asarray(np.sqrt(power), dtype))
        ops.settle()
        return operator
    ops.require_tracing("power", power)
    roots = safe_power(power, 0.5) * namespace(power).where(power >= 0, 1.0, math.nan)
    return replace(operator, amplitudes=ops.asarray(roots, dtype))


def _unit_spectrum(problem: Problem, lmax: int) -> Piece:
    """Build the synthesis for `C_l = 1` on the device, or fetch it from the cache."""
    ops, domain, dtype = problem.ops, problem.domain, problem.dtype

    def build() -> Piece:
        if isinstance(domain, Globe):
            piece = synthesis.on_globe(problem, lmax, domain)
        else:
            piece = synthesis.at_points(problem, lmax, domain.positions)
        operator = ops.placed(replace(piece.operator, shape=problem.shape), dtype, 2**30)
        ops.settle()
        return piece._replace(operator=operator)

    with ops.eager(), np.errstate(under="ignore"):
        key = Key((Harmonics, lmax, domain, dtype), ops.identity)
        return CACHE.get(key, build, lambda piece: _bytes(piece, dtype))


def _bytes(piece: Piece, dtype: Precision) -> int:
    return sum(math.prod(x.shape) for x in arrays(piece.operator)) * itemsize(dtype)
