"""Families of `Spectral` models: the user's function gives each field's amplitudes, so nothing is planned."""

import math

import numpy as np

from ..._domains.grid import Grid
from ..._embedding.from_spectrum import amplitude
from ..._embedding.model_power import Power, power_of
from ..._embedding.options import ROUND_OFF
from ..._embedding.report import Report
from ..._models.base import Model, terms_of
from ..._models.nugget import NuggetTerm
from ..._models.spectral import SpectralTerm
from ..._operators.components import Components
from ..._operators.torus import Torus, half
from ..._support.arrays import Array, LibraryArray, Precision, along, is_abstract, is_traced, itemsize, total
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from .batched_spectra import amplitudes_at_once
from .function import BoundedFunction


def spectra_at(
    ops: ArrayOps, function: BoundedFunction, grid: Grid, points: LibraryArray, dtype: Precision
) -> Components:
    """The operator for each row of `points`. A row with a NaN gives a field of NaN."""
    amplitudes: LibraryArray = None
    if not is_abstract(points):
        size = len(points) * math.prod(half(grid.shape)) * itemsize(dtype)
        ops.memory.require(size, f"the spectra of {len(points)} fields", "draw fewer at a time")
        attempts = (amplitudes_at_once(each, function, grid, points, dtype) for each in _to_try(ops, points))
        amplitudes = next((found for found in attempts if found is not None), None)
    if amplitudes is None:
        amplitudes = _field_by_field(ops, function, grid, points, dtype)
    return _on_torus(grid, ops.asarray(amplitudes if len(points) > 1 else amplitudes[0, ...], dtype))


def _to_try(ops: ArrayOps, points: LibraryArray) -> list[ArrayOps]:
    """Where to evaluate the function, best first. It may be written for NumPy alone, or for PyTorch."""
    if is_traced(points):
        return [ops]
    if ops.name not in ("cupy", "torch"):
        return [HOST]
    return [ops, HOST] if ops.is_accelerator else [HOST, ops]


def _field_by_field(
    ops: ArrayOps, function: BoundedFunction, grid: Grid, points: LibraryArray, dtype: Precision
) -> LibraryArray:
    """Each model is checked, unless it is abstract."""

    def of_one_field(point: LibraryArray) -> LibraryArray:
        return amplitude(_power(ops, function.model(list(point)), grid))

    if not is_traced(points):
        each = [of_one_field(point) for point in points.tolist()]
        return ops.xp.stack(each) if is_traced(each[0]) else np.array(each, dtype)
    over_fields = ops.vmap if is_abstract(points) else ops.map
    amplitudes = over_fields(lambda point: ops.asarray(of_one_field(point), dtype), points)
    is_within = along(ops.xp.all(ops.xp.isfinite(points), axis=1), 0, amplitudes.ndim)
    return amplitudes * ops.xp.where(is_within, 1.0, math.nan) if is_abstract(points) else amplitudes


def _on_torus(grid: Grid, amplitudes: Array) -> Components:
    return Components(grid.shape, (Torus(grid.shape, amplitudes, grid.shape, folded=False),))


def is_spectral(function: BoundedFunction) -> bool:
    try:
        model = function.model([low for low, _ in function.bounds])
    except Exception:  # the survey meets it too, and says where
        return False
    return isinstance(model, Model) and any(
        isinstance(term, SpectralTerm) for term in terms_of(model, function.ndim)
    )


def plan_spectra(
    function: BoundedFunction, grid: Grid, ops: ArrayOps, dtype: Precision
) -> tuple[Components, Report, float]:
    """A placeholder for the operator, the report, and the largest variance that was found.

    The function is tried at both ends of the box and in its middle, so that most mistakes show at once.
    """
    low, high = np.transpose(function.bounds)
    models = (function.model(point.tolist()) for point in (low, (low + high) / 2, high))
    largest = max(spectral_variance(ops, model, grid) for model in models)
    ops.transforms.check_size(grid.shape)
    placeholder = _on_torus(grid, ops.zeros(half(grid.shape), dtype))
    report = Report(
        method="standard",
        torus=grid.shape,
        covariance_error=2 * ROUND_OFF * largest,
        points=grid.size,
        memory=placeholder.noise_size // 2 * itemsize(dtype),
        backend=ops.name,
        dtype=dtype,
    )
    return placeholder, report, largest


def spectral_variance(ops: ArrayOps, model: Model, grid: Grid) -> float:
    variance = _power(ops, model, grid).variances
    return float(ops.detached(variance) if is_traced(variance) else variance)


def _power(ops: ArrayOps, model: Model, grid: Grid) -> Power:
    values = []
    for term in terms_of(model, grid.ndim):
        if isinstance(term, NuggetTerm):
            values.append(term.variance / grid.size)
        elif not isinstance(term, SpectralTerm):
            raise ValueError(
                "in a Family, Spectral can be added only to Spectral or Nugget, not to "
                f"{type(term.model).__name__}: give that term by its spectrum too"
            )
        elif (power := power_of(term.model, grid, ops)).variables:
            raise ValueError("a Family does not yet take several variables: make a Sampler for each model")
        else:
            values.append(power.values)
    if any(map(is_traced, values)):
        values = [ops.asarray(x) for x in values]
    return Power(total(values), grid)
