"""Fields straight from a spectrum: the grid is its own torus, and the power gives the amplitudes."""

import math
from dataclasses import replace

import numpy as np

from .._operators.components import Components
from .._operators.cross import CrossSpectrum
from .._operators.torus import Torus, multiplicity
from .._support.arrays import (
    Array,
    LibraryArray,
    Precision,
    Shape,
    is_abstract,
    is_traced,
    itemsize,
    like,
    namespace,
    safe_power,
)
from .._support.arrays.host import HOST
from .._support.arrays.ops import ArrayOps
from .._support.arrays.rows import slabs
from .._support.machine import threads
from .model_power import Power, norms, without_negligible
from .options import ROUND_OFF
from .plan import Plan
from .problem import Problem
from .report import Report

#: In units of round-off, beside a matrix's largest eigenvalue: one that is 0, and one that is a mistake.
_ZERO, _NEGATIVE = 16, -1e4


def amplitude(power: Power) -> Array:
    """The amplitude of a `Torus`. It is NaN where the power is."""
    twins = like(multiplicity(HOST, power.grid.shape[-1], "float64"), power.values)
    values = without_negligible(power.values) if is_traced(power.values) else power.values
    return safe_power(values / twins, 0.5)


def on_own_torus(shape: Shape, amplitudes: Array) -> Components:
    """The operator of a periodic grid with those amplitudes on the half spectrum."""
    return Components(shape, (Torus(shape, amplitudes, shape, folded=False),))


def plan(problem: Problem, power: Power) -> Plan:
    """The plan for the spectrum of one variable."""
    problem.ops.transforms.check_size(problem.shape)
    components = on_own_torus(problem.shape, _on_device(problem.ops, amplitude(power), problem.dtype))
    least = namespace(power.values).min(power.values) * problem.grid.size
    report = replace(_report(problem, power), min_eigenvalue=least if is_traced(least) else float(least))
    return Plan(components, report)


def cross_plan(problem: Problem, power: Power) -> tuple[CrossSpectrum, Report]:
    """The operator for the cross-spectrum of several variables, and its report."""
    ops, xp, side = problem.ops, namespace(power.values), power.variables
    ops.transforms.check_size(problem.shape)
    # The root is taken in units of each variable's deviation, so that a small one keeps its digits.
    deviations = safe_power(power.variances, 0.5)
    divisors = xp.where(deviations > 0, deviations, 1.0)
    matrices, spectrum = xp.reshape(power.values, (-1, side, side)), power.values.shape[:-2]
    twins = np.broadcast_to(multiplicity(HOST, problem.shape[-1], "float64"), spectrum).ravel()
    is_complex = xp.isdtype(matrices.dtype, "complex floating")

    def amplitudes(run: slice) -> tuple[list[LibraryArray], LibraryArray]:
        """The real and any imaginary part, with shape `(noises, variables, frequencies)`; the power lost."""
        relative = matrices[run, ...] * (1 / divisors / divisors[:, None])
        root, lost = _root(ops, relative) if is_traced(relative) else _root_on_host(relative)
        parts = [xp.real(root), xp.imag(root)] if is_complex else [root]
        scales = deviations[:, None] * like(twins[run] ** -0.5, deviations)
        return [xp.permute_dims(part, (2, 1, 0)) * scales for part in parts], lost

    if is_traced(matrices):
        parts, dropped = amplitudes(slice(None))
    else:
        parts = list(np.empty((1 + is_complex, side, side, len(twins)), problem.dtype))

        def fill(run: slice) -> float:
            own, lost = amplitudes(run)
            for part, values in zip(parts, own):
                part[..., run] = values
            return float(lost)

        dropped = sum(threads.mapped(fill, slabs(len(twins), side**2), HOST.workers))
    real, *others = (_on_device(ops, xp.reshape(x, (side, side, *spectrum)), problem.dtype) for x in parts)
    imag = others[0] if others else None
    report = _report(problem, power, 2 * dropped)
    component = CrossSpectrum((power.variables, *problem.shape), real, imag, problem.shape)
    return component, replace(report, memory=report.memory * (1 + is_complex))


def _root_on_host(matrices: np.ndarray) -> tuple[np.ndarray, float]:
    """As `_root`, for a stack. A matrix `S` of rank 1 needs no eigenvectors: its root is `S / sqrt(tr S)`.

    Its rank is 1 if nothing but round-off is left after one step of Cholesky's method with pivoting.
    """
    diagonals, each = np.linalg.diagonal(matrices).real, np.arange(len(matrices))
    traces, pivots = np.einsum("ni->n", diagonals), diagonals.argmax(axis=1)
    tiny = np.finfo(traces.dtype).tiny
    rows = matrices[each, pivots] * np.maximum(diagonals[each, pivots], tiny)[:, None] ** -0.5
    with np.errstate(all="ignore"):  # an indefinite matrix may overflow here, and `_root` refuses it
        residuals = norms(matrices - np.einsum("ni,nj->nij", rows.conj(), rows))
        roots = matrices * np.maximum(traces, tiny)[:, None, None] ** -0.5
    has_rank_one = residuals <= _ZERO * np.finfo(traces.dtype).eps * traces
    roots[~has_rank_one], dropped = _root(HOST, matrices[~has_rank_one])
    return roots, dropped + residuals[has_rank_one].sum()


def _root(ops: ArrayOps, matrices: Array) -> tuple[Array, Array]:
    """The Hermitian square roots, which are the same with every LAPACK; and the power that they leave out."""
    xp, is_live = namespace(matrices), is_traced(matrices)
    values, vectors = xp.linalg.eigh(ops.detached(matrices) if is_live else matrices)
    round_off = xp.finfo(values.dtype).eps * xp.abs(values[..., -1:])
    is_valid = xp.all(values >= _NEGATIVE * round_off)
    if not (is_abstract(values) or is_valid):
        raise ValueError(
            "a Spectral function must give positive semidefinite matrices: lower the cross-spectra, whose "
            "size cannot exceed the geometric mean of the two powers"
        )
    is_kept = values > _ZERO * round_off
    roots, adjoints = xp.sqrt(xp.where(is_kept, values, 0.0)), xp.conj(xp.matrix_transpose(vectors))
    if is_live:
        own = _differentiable_root(_product(_product(adjoints, matrices), vectors), roots)
        root = _product(_product(vectors, own), adjoints) * xp.where(is_valid, 1.0, math.nan)
    else:
        root = _product(vectors * roots[..., None, :], adjoints)
    return root, xp.sum(xp.max(xp.where(is_kept, 0.0, xp.abs(values)), axis=-1))


def _differentiable_root(matrices: Array, roots: Array) -> Array:
    """The roots of matrices that are diagonal, with the squares of `roots`, but whose derivatives are not.

    Eigenvectors have no derivative where eigenvalues coincide, but the root has. Each Newton step changes no
    value, and adds one order of derivative.
    """
    xp = namespace(matrices)

    def reciprocal(x: Array) -> Array:
        return xp.where(x > 0, 1 / xp.where(x > 0, x, 1.0), 0.0)

    sums = roots[..., None, :] + roots[..., :, None]
    root = like(np.eye(roots.shape[-1]), matrices) * roots[..., None]
    for _ in range(2):
        root = root + (matrices - _product(root, root)) * reciprocal(sums)
    # Where a null space turns, this block keeps the rank.
    return xp.where(sums > 0, root, _product(root * reciprocal(roots)[..., None, :], root))


def _product(a: Array, b: Array) -> Array:
    """The product of stacks of tiny matrices. On a device, `matmul` could round to TF32."""
    return (
        a @ b if isinstance(a, np.ndarray) else namespace(a).sum(a[..., None] * b[..., None, :, :], axis=-2)
    )


def _on_device(ops: ArrayOps, x: Array, dtype: Precision) -> Array:
    if is_traced(x):
        return ops.asarray(x, dtype)
    with ops.eager():
        x = ops.memory.recovering(lambda: ops.asarray(x, dtype))
    ops.settle()
    return x


def _report(problem: Problem, power: Power, relative_error: Array | float = 0.0) -> Report:
    xp, variances = namespace(power.values), power.variances
    relative_error = relative_error + 2 * ROUND_OFF
    error = relative_error * xp.max(variances)
    exact = (relative_error <= problem.options.tol) & xp.all(variances >= 0)
    each = [variances[k] for k in range(power.variables)] or [variances]
    if not is_traced(power.values):
        error, exact, each = float(error), bool(exact), list(map(float, each))
    return Report(
        method="standard",
        exact=exact,
        torus=problem.grid.shape,
        covariance_error=error,
        variance=tuple(each) if power.variables else each[0],
        memory=math.prod(power.values.shape) * itemsize(problem.dtype),
    )
