"""Families on a sphere, in which the user's function gives each field's `AngularSpectrum`.

All spectra share one spherical harmonic synthesis, so a draw only replaces its amplitudes `sqrt(C_l)`.
"""

import math
from dataclasses import replace

import numpy as np

from ..._embedding.problem import Problem
from ..._embedding.report import Report
from ..._models.angular import AngularSpectrum, split_spectra
from ..._models.base import Model, terms_of
from ..._operators.harmonics import Harmonics
from ..._support.arrays import LibraryArray, Precision, is_abstract, is_traced, to_numpy
from ..._support.arrays.ops import ArrayOps
from ..families.function import BoundedFunction
from . import plan, with_power


def plan_angular(function: BoundedFunction, problem: Problem) -> tuple[Harmonics, Report, float]:
    """An operator with placeholder amplitudes, the report, and the largest variance that was found.

    The function is called at the lower bounds, the upper bounds and their midpoint, so that most mistakes
    show at once.
    """
    low, high = np.transpose(function.bounds)
    size = len(spectrum_of(function.model(low.tolist())).power)
    models = (spectrum_of(function.model(x.tolist()), size) for x in (low, (low + high) / 2, high))
    largest = max((AngularSpectrum(to_numpy(model.power)) for model in models), key=lambda x: x.variance)
    planned = plan(problem, largest)
    (operator,) = planned.components.members
    assert isinstance(operator, Harmonics)
    return operator, replace(planned.report, variance=None), largest.variance


def harmonics_at(
    ops: ArrayOps, function: BoundedFunction, planned: Harmonics, points: LibraryArray, dtype: Precision
) -> Harmonics:
    """The operator that draws one field per row of `points`, of shape `(fields, parameters)`.

    A row with a NaN gives a field of NaN.
    """

    def power(point: LibraryArray) -> LibraryArray:
        return spectrum_of(function.model(list(point)), planned.amplitudes.shape[1]).power

    if is_abstract(points):
        is_within = ops.xp.all(ops.xp.isfinite(points), axis=1)[:, None]
        rows = ops.vmap(lambda x: ops.asarray(power(x)), points) * ops.xp.where(is_within, 1.0, math.nan)
    else:
        each = [power(point) for point in (points if is_traced(points) else points.tolist())]
        rows = ops.xp.stack([ops.asarray(x) for x in each]) if any(map(is_traced, each)) else np.array(each)
    return with_power(ops, planned, rows, dtype)


def spectrum_of(model: object, size: int | None = None) -> AngularSpectrum:
    """Validate the function's result, and add its terms into one spectrum, of `size` degrees if given."""
    spectrum, others = split_spectra(terms_of(model, 3)) if isinstance(model, Model) else (None, ())
    if spectrum is None or len(others):
        raise ValueError(
            f"on a sphere, the function of a Family must return an AngularSpectrum or a sum of them, got "
            f"{model!r}: give the model by its spectrum, or make a Sampler for each model"
        )
    if size not in (None, len(spectrum.power)):
        raise ValueError(
            f"function returns power with {size} entries at some parameters and {len(spectrum.power)} at "
            "others: pad it with zeros to one length"
        )
    return spectrum
