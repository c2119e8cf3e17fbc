"""The planner's entry point: from any model to its *field map*, the linear map from white noise to fields.

Each kind of term (summand) has its own route to a *plan*, which is an operator with a report on its accuracy.
Ordinary covariances go through the search, and spectra and `Varying` models have their own modules. This
module adds up the independent results. A `Structure` is one term of a linear model of coregionalisation: a
matrix between the variables times a model of one variable.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from operator import and_
from typing import Any

import numpy as np

from .._backends.maps import FieldMap
from .._embedding import from_spectrum
from .._embedding.differentiable import traced_plan
from .._embedding.model_power import Power, power_of
from .._embedding.options import OPEN_METHODS, ROUND_OFF
from .._embedding.plan import Plan
from .._embedding.problem import Problem
from .._embedding.report import Report
from .._models.angular import AngularSpectrum, split_spectra
from .._models.base import Model, traced_parameters
from .._models.coregional import Structure
from .._models.spectral import SpectralTerm
from .._models.terms import Terms
from .._models.varying import VaryingTerm
from .._multiscale import angular, varying
from .._operators.components import Components, anchored_if
from .._operators.mixed import Mixed
from .._operators.operator import Operator
from .caching import cached_plan


def field_map_and_report(problem: Problem, model: Model) -> tuple[FieldMap, Report]:
    """The zero-mean field map of the model on the problem's domain, and its report."""
    powers = _powers(problem)
    structures = [term for term in problem.terms if isinstance(term, Structure)]
    counts = {len(each.matrix) for each in structures} | {power.variables for power in powers}
    if len(powers) + len(structures) < len(problem.terms):
        counts.add(0)
    if len(counts) > 1:
        raise ValueError(
            "the terms of a sum must have the same variables, but a Spectral function returns another shape. "
            "To add a model of one variable to several, give it a matrix: + gf.Coregional([(matrix, model)])"
        )
    if count := counts.pop():
        return _plan_several_variables(problem, count, structures, powers)
    operator, report = _plan_one_variable(problem, model, powers)
    return FieldMap(problem.dtype, operator), report


def _powers(problem: Problem) -> list[Power]:
    """The power of each `Spectral` term at the grid's frequencies."""
    spectra = [term.model for term in problem.terms if isinstance(term, SpectralTerm)]
    powers = [power_of(model, problem.grid, problem.ops) for model in spectra]
    method = problem.options.method
    if len(powers) == len(problem.terms) and method not in ("auto", "standard", "composite", "approximate"):
        raise ValueError(
            f"a Spectral model is drawn straight from its power, not by method={method!r}: leave it unset"
        )
    return powers


def _plan_one_variable(problem: Problem, model: Model, powers: list[Power]) -> tuple[Operator, Report]:
    """The operator and report for a model of one variable: the sum of the plans of its terms.

    If the model has only a variogram, the value at the first point is subtracted from every field.
    """
    spectrum, rest = split_spectra(problem.terms)
    if spectrum:
        plans = [_plan_angular(replace(problem, terms=rest), spectrum)]
    elif traced_parameters(model):
        plans = [traced_plan(problem, model)]
    else:
        plans = [from_spectrum.plan(problem, power) for power in powers]
        plans += [varying.plan(problem, x.model) for x in problem.terms if isinstance(x, VaryingTerm)]
        if others := tuple(x for x in problem.terms if not isinstance(x, SpectralTerm | VaryingTerm)):
            plans.append(
                cached_plan(replace(problem, terms=Terms(others), is_part=True) if plans else problem)
            )
    report, reports = plans[0].report, [plan.report for plan in plans]
    if len(plans) > 1:
        error = sum(each.covariance_error for each in reports)
        report = _report_of_sum(problem, reports, error, sum(each.variance for each in reports))
    components = sum((plan.components for plan in plans[1:]), plans[0].components)
    return anchored_if(not problem.stationary, components), report


def _plan_angular(rest: Problem, spectrum: AngularSpectrum) -> Plan:
    """The plan for an angular spectrum plus the terms of `rest`.

    The user's `method` applies only to `rest`.
    """
    if not (rest.terms or rest.is_part or rest.options.method in ("auto", "standard")):
        raise ValueError(
            f"an AngularSpectrum is drawn from its harmonics, not by method={rest.options.method!r}: leave "
            "it unset"
        )
    return angular.plan(rest, spectrum, cached_plan(rest) if rest.terms else None)


def _plan_several_variables(
    problem: Problem, count: int, structures: list[Structure], powers: list[Power]
) -> tuple[FieldMap, Report]:
    """The field map and report for `count` variables: the sum of the structures and the cross-spectra."""
    ops, shape, reports = problem.ops, (count, *problem.shape), []
    members: list[Operator] = []
    for structure in structures:
        own = replace(problem, terms=structure.terms, is_part=len(structures) + len(powers) > 1)
        own_powers = _powers(own)
        if any(power.variables for power in own_powers):
            raise ValueError(
                "each model in a Coregional must be of one variable, but a Spectral one has several"
            )
        operator, report = _plan_one_variable(own, structure.model, own_powers)
        reports.append(report)
        if structure.root.size:
            with ops.eager():
                members.append(Mixed(shape, operator, ops.asarray(structure.root, problem.dtype)))
    for power in powers:
        spectrum, report = from_spectrum.cross_plan(problem, power)
        members.append(spectrum)
        reports.append(report)
    ops.settle()
    field_map = FieldMap(problem.dtype, Components(shape, tuple(members)), variables=(count,))
    return field_map, _multivariate_report(problem, count, structures, reports)


def _multivariate_report(
    problem: Problem, count: int, structures: list[Structure], reports: list[Report]
) -> Report:
    """The report for several variables. `reports` lists those of the structures, then those of the spectra.

    A structure with matrix B and computed root R errs by at most `error |B| + variance |R Rᵀ - B|`.
    """
    errors: Any = np.zeros((count, count))
    shares = [report.variance for report in reports[len(structures) :]]
    for structure, report in zip(structures, reports):
        matrix, root = structure.matrix, structure.root
        # A model with no variance has an error bound of at least `ROUND_OFF` times its scale, which bounds
        # that scale.
        size = report.covariance_error / ROUND_OFF if report.variance is None else report.variance
        errors = errors + report.covariance_error * abs(matrix) + size * abs(root @ root.T - matrix)
        shares.append(
            None if report.variance is None else [report.variance * float(x) for x in matrix.diagonal()]
        )
    error = errors.max() + sum(report.covariance_error for report in reports[len(structures) :])
    variance = None if any(share is None for share in shares) else tuple(map(sum, zip(*shares)))
    return _report_of_sum(problem, reports, error, variance)


def _report_of_sum(problem: Problem, reports: Sequence[Report], error: float, variance: object) -> Report:
    """The report on a sum of plans. Passing its method and torus to `Sampler` reproduces all of them."""
    if len(reports) == 1:
        return replace(reports[0], covariance_error=error, variance=variance)
    methods, tori, radii = (
        {getattr(each, name) for each in reports} for name in ("method", "torus", "radius")
    )
    asked, has_one_torus = problem.options.method, len(tori) == 1
    if len(methods) == 1:
        method = methods.pop()
    elif open_methods := methods.intersection(OPEN_METHODS):
        method, has_one_torus = max(open_methods), False
    else:
        method = "composite" if asked == "auto" else asked
    return Report(
        method=method,
        exact=functools.reduce(and_, (each.exact for each in reports)),
        stationary=all(each.stationary for each in reports),
        torus=tori.pop() if has_one_torus and method != "composite" else problem.options.torus,
        radius=radii.pop() if len(radii) == 1 else None,
        covariance_error=error,
        variance=variance,
        details=tuple(f"part {k}: {_summary(each)}" for k, each in enumerate(reports)),
        memory=sum(each.memory for each in reports),
    )


def _summary(report: Report) -> str:
    return ", ".join([report.method, f"torus {report.torus}", *(x for x in report.details if "varying" in x)])
