"""Families of `Spectral` models, on a periodic grid.

The user's function gives each field's spectral density `S`. The variance of each Fourier mode, here called
its *power*, is `S / V` for a grid of volume `V`, and the amplitudes are the square roots. So there is no
embedding to search for.
"""

import contextlib
import functools
import math

import numpy as np

from ..._domains.grid import Grid, checked_grid
from ..._embedding.from_spectrum import amplitude, on_own_torus
from ..._embedding.model_power import (
    ROUND_OFF_MULTIPLE,
    Power,
    is_paired,
    power_of,
    wave_vectors,
    with_opposite,
    without_negligible,
)
from ..._embedding.options import ROUND_OFF
from ..._embedding.problem import Problem
from ..._embedding.report import Report
from ..._models.base import Model, terms_of
from ..._models.nugget import NuggetTerm
from ..._models.spectral import SpectralTerm
from ..._operators.components import Components
from ..._operators.torus import half, multiplicity
from ..._support.arrays import (
    Array,
    LibraryArray,
    Precision,
    Shape,
    elementwise,
    is_abstract,
    is_traced,
    itemsize,
    mesh,
    namespace,
    safe_power,
    total,
)
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.rows import slabs
from .function import BoundedFunction, at_each

#: The number of spectral values that a CPU evaluates at once, so that they stay in its last-level cache.
_ENTRIES_PER_CPU_CHUNK = 2**18
#: The number of spectral values that an accelerator evaluates at once.
_ENTRIES_PER_ACCELERATOR_CHUNK = 2**26


def is_spectral(function: BoundedFunction) -> bool:
    """Whether the function's model at the lower bounds has a `Spectral` term."""
    try:
        model = function.model([low for low, _ in function.bounds])
        return any(isinstance(term, SpectralTerm) for term in terms_of(model, function.domain.space_ndim))
    except Exception:  # the survey of the function raises it again, with the parameters
        return False


def plan_spectra(function: BoundedFunction, problem: Problem) -> tuple[Components, Report, float]:
    """An operator with placeholder amplitudes, the report, and the largest variance that was found."""
    ops, grid, dtype = problem.ops, problem.grid, problem.dtype
    largest = max(spectral_variance(ops, model, grid) for model in function.sample_models())
    ops.transforms.check_size(grid.shape)
    placeholder = on_own_torus(grid.shape, ops.zeros(half(grid.shape), dtype))
    report = Report(
        method="standard",
        torus=grid.shape,
        covariance_error=2 * ROUND_OFF * largest,
        memory=placeholder.noise_size // 2 * itemsize(dtype),
    )
    return placeholder, report, largest


def spectra_at(
    ops: ArrayOps, function: BoundedFunction, points: LibraryArray, dtype: Precision
) -> Components:
    """The operator that draws one field per row of `points`."""
    grid = checked_grid(function.domain)
    amplitudes = None if is_abstract(points) else _vectorised_amplitudes(ops, function, grid, points, dtype)
    if amplitudes is None:
        amplitudes = at_each(ops, lambda point: amplitude(_power(ops, function.model(point), grid)), points)
    return on_own_torus(grid.shape, ops.asarray(amplitudes if len(points) > 1 else amplitudes[0, ...], dtype))


def spectral_variance(ops: ArrayOps, model: Model, grid: Grid) -> float:
    variance = _power(ops, model, grid).variances
    return float(ops.detached(variance) if is_traced(variance) else variance)


def _power(ops: ArrayOps, model: Model, grid: Grid) -> Power:
    """The variance of each Fourier mode, summed over the model's terms."""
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


def _vectorised_amplitudes(
    ops: ArrayOps, function: BoundedFunction, grid: Grid, points: Array, dtype: Precision
) -> Array | None:
    """The amplitudes for all rows of `points`, from vectorised calls of the user's function.

    Any failure returns `None`. The caller then evaluates one field at a time, which raises a precise error.
    """
    count = points.shape[0]
    size = count * math.prod(half(grid.shape)) * itemsize(dtype)
    ops.memory.require(size, f"the spectra of {count} fields", "draw fewer at a time")
    # The array libraries to try, best first. The function may work only with NumPy, or only with PyTorch.
    to_try = [ops] if is_traced(points) else [HOST]
    if ops.name in ("cupy", "torch") and not is_traced(points):
        to_try = [ops, HOST] if ops.is_accelerator else [HOST, ops]
    for each in to_try:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            rows = each.asarray(points, "float64")
            power = functools.partial(_batched_power, each, function, grid)
            entries = _ENTRIES_PER_ACCELERATOR_CHUNK if each.is_accelerator else _ENTRIES_PER_CPU_CHUNK
            runs = slabs(count, grid.size, entries)
            parts = [_amplitudes(each, each.vmap(power, rows[run, :]), grid.shape, dtype) for run in runs]
            amplitudes = parts[0] if len(parts) == 1 else each.xp.concat(parts)
            if math.isfinite(each.detached(amplitudes).sum()):
                return amplitudes
    return None


def _batched_power(ops: ArrayOps, function: BoundedFunction, grid: Grid, point: LibraryArray) -> LibraryArray:
    """One field's power `S / V` at every frequency, in operations that `ops.vmap` can vectorise."""
    shares, volume = [], grid.size * math.prod(grid.spacing)
    for term in terms_of(function.model(point), grid.ndim):
        if isinstance(term, NuggetTerm):
            shares.append(term.variance / grid.size)
            continue
        if not isinstance(term, SpectralTerm) or term.model.names:
            raise TypeError("only Spectral terms of one variable are vectorised")
        values: LibraryArray = term.model.function(wave_vectors(ops, grid, term.model.zero_mode))
        if tuple(values.shape) != grid.shape or values.dtype != ops.dtype("float64"):
            raise TypeError("the spectrum is not a float64 array of the grid's shape")
        if not (is_traced(values) or ops.holds(values)):
            raise TypeError("the spectrum is on another device")
        if not term.model.zero_mode:
            is_zero = mesh([ops.constant(np.arange(n) == 0, "float64") for n in grid.shape])
            values = values * (1 - math.prod(is_zero))
        if term.model.variance is None:
            shares.append(values * (term.model.scale / volume))
        else:  # a `Batched` array sums along one axis at a time
            unscaled_variance = functools.reduce(lambda x, _: x.sum(axis=0), grid.shape, values)
            shares.append(values * (term.model.variance / unscaled_variance))
    power = total(shares)
    return without_negligible(power) if ops.follows(power) else power


def _amplitudes(ops: ArrayOps, power: Array, shape: Shape, dtype: Precision) -> Array:
    """The amplitudes on the half spectrum, from `power` of shape `(fields, *shape)`.

    An amplitude is NaN where the power is negative, or differs from that at the opposite frequency.
    """
    paired = [is_paired((n, 1))[:count, 0] for n, count in zip(shape, half(shape))]
    has_opposite: LibraryArray = math.prod(mesh([ops.constant(x, "float64") for x in paired]))
    multiplicities = ops.constant(multiplicity(HOST, shape[-1], "float64"), "float64")
    half_power, opposite = with_opposite(power, shape, first_axis=1)
    return ops.asarray(_checked_root(half_power, opposite, has_opposite, multiplicities), dtype)


@elementwise
def _checked_root(power: Array, opposite: Array, has_opposite: Array, multiplicities: Array) -> Array:
    """`sqrt((P(k) + P(-k)) / (2 multiplicities))`, or NaN if `P` is negative or not even in `k`.

    `has_opposite` is 0 at Nyquist frequencies, where evenness is not required, and 1 elsewhere.
    """
    xp, both = namespace(power), power + opposite
    is_even = xp.abs(power - opposite) * has_opposite <= ROUND_OFF_MULTIPLE * math.ulp(1.0) * both
    return xp.where(
        is_even & (power >= 0) & (opposite >= 0), safe_power(both / (2 * multiplicities), 0.5), math.nan
    )
