"""Families on a sphere, in which the user's function gives each field's `AngularSpectrum`.

All spectra share one spherical harmonic synthesis, so a draw only replaces its amplitudes `sqrt(C_l)`.
"""

from dataclasses import replace

from ..._embedding.problem import Problem
from ..._embedding.report import Report
from ..._models.angular import AngularSpectrum, split_spectra
from ..._models.base import Model, terms_of
from ..._operators.harmonics import Harmonics
from ..._support.arrays import LibraryArray, Precision, to_numpy
from ..._support.arrays.ops import ArrayOps
from ..families.function import BoundedFunction, at_each
from . import plan, with_power


def plan_angular(function: BoundedFunction, problem: Problem) -> tuple[Harmonics, Report, float]:
    """An operator with placeholder amplitudes, the report, and the largest variance that was found."""
    models = function.sample_models()
    spectra = (spectrum_of(model, size=len(spectrum_of(models[0]).power)) for model in models)
    largest = max((AngularSpectrum(to_numpy(each.power)) for each in spectra), key=lambda each: each.variance)
    planned = plan(problem, largest)
    (operator,) = planned.components.members
    assert isinstance(operator, Harmonics)
    return operator, replace(planned.report, variance=None), largest.variance


def harmonics_at(
    ops: ArrayOps, function: BoundedFunction, planned: Harmonics, points: LibraryArray, dtype: Precision
) -> Harmonics:
    """The operator that draws one field per row of `points`."""
    size = planned.amplitudes.shape[1]
    rows = at_each(ops, lambda point: spectrum_of(function.model(point), size).power, points)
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
