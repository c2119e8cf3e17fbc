"""A `Spectral` model's power spectrum S(k), evaluated and checked at the frequencies of a periodic grid.

Results are on the *half spectrum*, the layout of `rfftn`. With several variables, S(k) is a Hermitian matrix.
An array is *traced* if JAX or PyTorch is following it, so that it cannot be converted to NumPy, and
*abstract* if it also has no value to inspect, as under `jax.jit`.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._domains.grid import Grid
from .._models.spectral import Spectral
from .._operators.torus import half, multiplicity
from .._support.arrays import (
    Array,
    LibraryArray,
    Shape,
    cut,
    is_abstract,
    is_traced,
    like,
    mesh,
    namespace,
    to_numpy,
)
from .._support.arrays.host import HOST
from .._support.arrays.ops import ArrayOps
from .._support.arrays.rows import slabs
from .._support.machine import threads

#: A violation of symmetry or of sign is accepted up to this multiple of the values' round-off.
ROUND_OFF_MULTIPLE = 1e4


@dataclass(frozen=True)
class Power:
    """The variance that each frequency of a periodic grid contributes to the field."""

    #: S(k) divided by the grid's volume, on the half spectrum, with two more axes for several variables. It
    #: is a NumPy array unless traced.
    values: Array
    grid: Grid

    @property
    def variables(self) -> int:
        """The number of variables if the values are matrices, and otherwise 0."""
        return int(self.values.shape[-1]) if self.values.ndim > self.grid.ndim else 0

    @functools.cached_property
    def variances(self) -> Array:
        """The sum over all frequencies: the field's variance, or a vector with one per variable."""
        xp, ndim = namespace(self.values), self.grid.ndim
        own = xp.real(xp.linalg.diagonal(self.values)) if self.variables else self.values[..., None]
        counts = like(multiplicity(HOST, self.grid.shape[-1], "float64")[:, None], own)
        sums = xp.sum(own * counts, axis=tuple(range(ndim)))
        return sums if self.variables else sums[0]


def power_of(model: Spectral, grid: Grid, ops: ArrayOps) -> Power:
    """Evaluate the model on the grid, as `(S(k) + conj(S(-k))) / 2`, and apply its `scale` and `variance`.

    Raises if the values are not a valid spectrum. Invalid abstract values cannot raise, so they give NaN.
    """
    if not all(grid.periodic):
        raise ValueError(
            "a Spectral model needs a grid that is periodic on every axis: pass periodic=True to Grid. For a "
            "field that does not wrap around, draw it on a larger periodic grid and crop it"
        )
    HOST.memory.require(8 * (grid.ndim + 4) * grid.size, "this spectrum", "use a smaller grid")
    k, volume = wave_vectors(HOST, grid, model.zero_mode), grid.size * math.prod(grid.spacing)
    factor = model.scale / (2 * volume)
    values, is_valid = _evaluate(model, grid, k, ops), True
    xp, is_on_host = namespace(values), not is_traced(values)
    power = _matrix_power_if_valid(model, values, factor) if is_on_host and values.ndim > grid.ndim else None
    if power is None:
        if not model.zero_mode:
            is_kept = np.arange(grid.size).reshape(*grid.shape, *[1] * (values.ndim - grid.ndim)) > 0
            values = xp.where(like(is_kept, values) == 1, values, 0)
        if not is_abstract(values):
            _check_signs(to_numpy(values), k)
        values, opposite = with_opposite(values, grid.shape)
        is_valid, power = _check_symmetry(values, opposite, grid), (values + opposite) * factor
    if model.variance is not None:
        own = xp.mean(Power(power, grid).variances)
        if not (is_abstract(own) or own > 0):
            raise ValueError(
                f"the Spectral function gives no power on {grid}, so it cannot be scaled to "
                f"variance={model.variance}: check its units, since k is in radians per unit length"
            )
        power = power * (model.variance / own)
    return Power(power * xp.where(is_valid, 1.0, math.nan) if is_abstract(values) else power, grid)


def _matrix_power_if_valid(model: Spectral, values: LibraryArray, factor: float) -> np.ndarray | None:
    """A fast path for `factor * (S(k) + conj(S(-k)))` on the half spectrum, in blocks that stay in cache.

    The result is `None` unless a quick test shows that every matrix passes `_check_signs` and
    `_check_symmetry`.
    """
    shape, side = values.shape[:-2], values.shape[-1]
    cells = np.arange(math.prod(shape)).reshape(shape)
    own_cells, opposite_cells = (to_numpy(x).ravel() for x in with_opposite(cells, shape))
    matrices, paired = np.ascontiguousarray(values).reshape(-1, side, side), is_paired(shape).ravel()
    power = np.empty((len(paired), side, side), values.dtype)

    def fill(run: slice) -> bool:
        """Compute the frequencies `run`, and return whether they pass the quick test."""
        own, opposite = (matrices.take(x[run], axis=0) for x in (own_cells, opposite_cells))
        np.conjugate(opposite, out=opposite)
        if run.start == 0 and not model.zero_mode:
            own[0] = opposite[0] = 0
        with np.errstate(all="ignore"):
            slack = ROUND_OFF_MULTIPLE * np.finfo(values.dtype).eps * np.einsum("nii->n", own).real / side
            departures = norms(own - opposite) * paired[run] + norms(own - own.conj().mT)
            np.multiply(own + opposite, factor, out=power[run])
        min_diagonal = min(np.linalg.diagonal(x).real.min() for x in (own, opposite))
        return bool(min_diagonal >= 0 and (departures <= slack).all() and np.isfinite(slack).all())

    is_valid = all(list(threads.mapped(fill, slabs(len(power), side**2), HOST.workers)))
    return power.reshape(*half(shape), side, side) if is_valid else None


def norms(matrices: np.ndarray) -> np.ndarray:
    """The Frobenius norm of each matrix in a stack."""
    rows = np.ascontiguousarray(matrices).reshape(len(matrices), -1)
    parts = rows.view(rows.real.dtype).astype(float, copy=False)
    return np.sqrt(np.einsum("ij,ij->i", parts, parts))


def without_negligible(power: Array) -> Array:
    """The power, set to 0 where its square root is below the round-off of the largest square root.

    Otherwise the second derivative of the square root would overflow in the spectrum's far tail.
    """
    xp = namespace(power)
    return xp.where(xp.abs(power) < xp.finfo(power.dtype).eps ** 2 * xp.max(power), 0.0, power)


def with_opposite(values: Array, shape: Shape, first_axis: int = 0) -> tuple[Array, Array]:
    """The pair S(k) and conj(S(-k)) on the half spectrum, from `values` S on the full spectrum.

    The frequency axes start at `first_axis`. One index stands for both signs of a Nyquist frequency, so the
    two can differ there even for a valid spectrum. A real field can only have their mean.
    """
    xp, axes = namespace(values), tuple(range(first_axis, first_axis + len(shape)))
    opposite = xp.roll(xp.flip(values, axis=axes), (1,) * len(axes), axis=axes)
    count = half(shape)[-1]
    return cut(values, axes[-1], 0, count), xp.conj(cut(opposite, axes[-1], 0, count))


def wave_vectors(ops: ArrayOps, grid: Grid, zero_mode: bool) -> LibraryArray:
    """The wave vectors in radians per unit length, in FFT order, with shape `(*grid.shape, ndim)`."""
    along_axes = [2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.spacing)]
    k = ops.xp.stack(
        ops.xp.broadcast_arrays(*mesh([ops.constant(x, "float64") for x in along_axes])), axis=-1
    )
    if not zero_mode:  # replace k = 0, whose value is discarded, to keep the function and its gradient finite
        k[(0,) * grid.ndim] = ops.constant(2 * np.pi / np.multiply(grid.shape, grid.spacing), "float64")
    return k


def _evaluate(model: Spectral, grid: Grid, k: np.ndarray, ops: ArrayOps) -> Array:
    """Call the user's function at the wave vectors `k`, and check the shape and dtype of its result."""
    with np.errstate(all="ignore"):
        values = ops.call_on_host(model.function, k)
    if traced := [x for x in (values, model.variance, model.scale) if is_traced(x)]:
        ops.require_tracing("a Spectral model", traced[0])
        values = ops.asarray(values)
    else:
        values = to_numpy(values)
        if values.dtype.kind not in "biufc":
            raise TypeError(f"a Spectral function must return numbers, got dtype {values.dtype}")
        values = values if values.dtype.kind in "fc" else values.astype(float)
    xp = namespace(values)
    values = values if values.ndim else xp.broadcast_to(values, grid.shape)
    shape, matrix = tuple(values.shape[: grid.ndim]), tuple(values.shape[grid.ndim :])
    if shape != grid.shape or (matrix and matrix != (matrix[0],) * 2):
        raise ValueError(
            "a Spectral function must map wave vectors of shape (..., d) to shape (...), or (..., p, p) "
            f"for p variables, but it mapped {k.shape} to {tuple(values.shape)}: reduce over the last axis"
        )
    if model.names and matrix[:1] != (len(model.names),):
        raise ValueError(
            f"names has {len(model.names)} entries, but the function returns shape {tuple(values.shape)}: "
            "give one name per variable"
        )
    if not matrix and xp.isdtype(values.dtype, "complex floating"):
        raise TypeError("a Spectral function must return real power for one variable: take abs(...) ** 2")
    return values


def _check_signs(values: np.ndarray, k: np.ndarray) -> None:
    """Raise `ValueError` if a value is not finite, or if a power (a matrix's diagonal entry) is negative."""
    own = values if values.ndim < k.ndim else np.linalg.diagonal(values).real.min(axis=-1)
    size = abs(values).reshape(*own.shape, -1).max(axis=-1)
    is_bad = ~np.isfinite(size) | (own < -ROUND_OFF_MULTIPLE * np.finfo(values.dtype).eps * size)
    if is_bad.any():
        index = np.unravel_index(is_bad.argmax(), is_bad.shape)
        remedy = "correct the function" if k[index].any() else "pass zero_mode=False to leave k = 0 out"
        raise ValueError(
            f"the Spectral function returned {values[index].tolist()} at k = {k[index].tolist()}, but power "
            f"must be finite and not negative: {remedy}"
        )


def _check_symmetry(values: Array, opposite: Array, grid: Grid) -> Any:
    """Raise `ValueError` unless S(-k) = conj(S(k)) and all matrices are Hermitian.

    Abstract values cannot raise, so the result says whether they passed and scalar powers are non-negative.
    """
    xp, ndim = namespace(values), grid.ndim
    size, adjoint = xp.abs(values) + xp.abs(opposite), values
    if values.ndim > ndim:
        size, adjoint = xp.max(size, axis=(-2, -1), keepdims=True), xp.conj(xp.matrix_transpose(values))
    slack = (
        ROUND_OFF_MULTIPLE * xp.finfo(values.dtype).eps * (size + xp.finfo(values.dtype).eps * xp.max(size))
    )
    paired = like(is_paired(grid.shape).reshape(*values.shape[:ndim], *[1] * (values.ndim - ndim)), size)
    requirements = {
        "S(-k) = conj(S(k)), as a real field needs: is an abs() missing?": xp.abs(values - opposite) * paired,
        "Hermitian matrices": xp.abs(values - adjoint),
    }
    is_valid = values.ndim > ndim or xp.all(values >= 0)
    for requirement, departure in requirements.items():
        is_met = xp.all(departure <= slack)
        if not (is_abstract(values) or is_met):
            raise ValueError(f"a Spectral function must give {requirement}")
        is_valid = is_met & is_valid
    return is_valid


def is_paired(shape: Shape) -> np.ndarray:
    """A mask of the half spectrum: true where the grid also has -k, so where no component is at Nyquist."""
    along_axes = [2 * np.arange(count) != n for count, n in zip(half(shape), shape)]
    return functools.reduce(np.logical_and.outer, along_axes)
