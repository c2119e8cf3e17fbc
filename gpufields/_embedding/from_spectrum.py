"""Plans for `Spectral` models, which give the power spectrum of a periodic grid directly.

No embedding is needed. The field is the inverse FFT of white noise times the *amplitudes*, the square roots
of the power. Several variables use the Hermitian square root of each frequency's cross-spectral matrix.
*Traced* arrays are those that JAX or PyTorch is following; *abstract* ones also have no value to inspect.
"""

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

#: An eigenvalue below this many machine epsilons times its matrix's largest is set to 0.
_ZERO_EIGENVALUE_IN_EPS = 16
#: A matrix is refused if an eigenvalue is below this many machine epsilons times its largest.
_MIN_EIGENVALUE_IN_EPS = -1e4


def amplitude(power: Power) -> Array:
    """The amplitudes of a `Torus` operator: `sqrt(power / m)`, where m is 2 for an entry that stands for ±k.

    NaN stays NaN.
    """
    counts = like(multiplicity(HOST, power.grid.shape[-1], "float64"), power.values)
    values = without_negligible(power.values) if is_traced(power.values) else power.values
    return safe_power(values / counts, 0.5)


def on_own_torus(shape: Shape, amplitudes: Array) -> Components:
    """The operator that draws a periodic grid from those amplitudes, which have the layout of `rfftn`."""
    return Components(shape, (Torus(shape, amplitudes, shape, folded=False),))


def plan(problem: Problem, power: Power) -> Plan:
    """The plan for the spectrum of one variable."""
    problem.ops.transforms.check_size(problem.shape)
    components = on_own_torus(problem.shape, _on_device(problem.ops, amplitude(power), problem.dtype))
    smallest = namespace(power.values).min(power.values) * problem.grid.size
    report = replace(
        _report(problem, power), min_eigenvalue=smallest if is_traced(smallest) else float(smallest)
    )
    return Plan(components, report)


def cross_plan(problem: Problem, power: Power) -> tuple[CrossSpectrum, Report]:
    """The operator for the cross-spectrum of several variables, and its report."""
    ops, xp, side = problem.ops, namespace(power.values), power.variables
    ops.transforms.check_size(problem.shape)
    # Each variable is standardised before the root is taken, so that one of small variance keeps its digits.
    deviations = safe_power(power.variances, 0.5)
    divisors = xp.where(deviations > 0, deviations, 1.0)
    matrices, spectrum = xp.reshape(power.values, (-1, side, side)), power.values.shape[:-2]
    counts = np.broadcast_to(multiplicity(HOST, problem.shape[-1], "float64"), spectrum).ravel()
    is_complex = xp.isdtype(matrices.dtype, "complex floating")

    def amplitudes(run: slice) -> tuple[list[LibraryArray], LibraryArray]:
        """The amplitudes at the frequencies `run`, and the relative power that they leave out.

        The list has the real part and any imaginary part, each of shape `(noises, variables, frequencies)`.
        """
        relative = matrices[run, ...] * (1 / divisors / divisors[:, None])
        root, lost = _root(ops, relative) if is_traced(relative) else _root_on_host(relative)
        parts = [xp.real(root), xp.imag(root)] if is_complex else [root]
        scales = deviations[:, None] * like(counts[run] ** -0.5, deviations)
        return [xp.permute_dims(part, (2, 1, 0)) * scales for part in parts], lost

    if is_traced(matrices):
        parts, dropped = amplitudes(slice(None))
    else:
        parts = list(np.empty((1 + is_complex, side, side, len(counts)), problem.dtype))

        def fill(run: slice) -> float:
            own, lost = amplitudes(run)
            for part, values in zip(parts, own):
                part[..., run] = values
            return float(lost)

        dropped = sum(threads.mapped(fill, slabs(len(counts), side**2), HOST.workers))
    real, *others = (_on_device(ops, xp.reshape(x, (side, side, *spectrum)), problem.dtype) for x in parts)
    imag = others[0] if others else None
    report = _report(problem, power, 2 * dropped)
    component = CrossSpectrum((power.variables, *problem.shape), real, imag, problem.shape)
    return component, replace(report, memory=report.memory * (1 + is_complex))


def _root_on_host(matrices: np.ndarray) -> tuple[np.ndarray, float]:
    """A faster `_root` for a NumPy stack. A matrix `S` of rank 1 has the root `S / sqrt(tr S)`.

    A matrix has rank 1 if only round-off is left after one step of a pivoted Cholesky factorisation.
    """
    diagonals, each = np.linalg.diagonal(matrices).real, np.arange(len(matrices))
    traces, pivots = np.einsum("ni->n", diagonals), diagonals.argmax(axis=1)
    tiny = np.finfo(traces.dtype).tiny
    rows = matrices[each, pivots] * np.maximum(diagonals[each, pivots], tiny)[:, None] ** -0.5
    with np.errstate(all="ignore"):  # an indefinite matrix may overflow here, and `_root` refuses it
        residuals = norms(matrices - np.einsum("ni,nj->nij", rows.conj(), rows))
        roots = matrices * np.maximum(traces, tiny)[:, None, None] ** -0.5
    has_rank_one = residuals <= _ZERO_EIGENVALUE_IN_EPS * np.finfo(traces.dtype).eps * traces
    roots[~has_rank_one], dropped = _root(HOST, matrices[~has_rank_one])
    return roots, dropped + residuals[has_rank_one].sum()


def _root(ops: ArrayOps, matrices: Array) -> tuple[Array, Array]:
    """The Hermitian square roots of a stack of matrices, and a bound on the power of the dropped eigenvalues.

    Unlike eigenvectors, these roots are the same with every LAPACK.
    """
    xp, needs_gradient = namespace(matrices), is_traced(matrices)
    values, vectors = xp.linalg.eigh(ops.detached(matrices) if needs_gradient else matrices)
    round_off = xp.finfo(values.dtype).eps * xp.abs(values[..., -1:])
    is_valid = xp.all(values >= _MIN_EIGENVALUE_IN_EPS * round_off)
    if not (is_abstract(values) or is_valid):
        raise ValueError(
            "a Spectral function must give positive semidefinite matrices: lower the cross-spectra, whose "
            "size cannot exceed the geometric mean of the two powers"
        )
    is_kept = values > _ZERO_EIGENVALUE_IN_EPS * round_off
    roots, adjoints = xp.sqrt(xp.where(is_kept, values, 0.0)), xp.conj(xp.matrix_transpose(vectors))
    if needs_gradient:
        own = _differentiable_root(_product(_product(adjoints, matrices), vectors), roots)
        root = _product(_product(vectors, own), adjoints) * xp.where(is_valid, 1.0, math.nan)
    else:
        root = _product(vectors * roots[..., None, :], adjoints)
    return root, xp.sum(xp.max(xp.where(is_kept, 0.0, xp.abs(values)), axis=-1))


def _differentiable_root(matrices: Array, roots: Array) -> Array:
    """Matrix square roots with correct first and second derivatives, even at repeated eigenvalues.

    `matrices` are given in their own eigenbasis, so their values are `diag(roots²)`, but their derivatives
    are not diagonal. Each Newton step for `R R = matrices` leaves the value of R unchanged, and makes one
    more order of its derivatives correct.
    """
    xp = namespace(matrices)

    def reciprocal(x: Array) -> Array:
        return xp.where(x > 0, 1 / xp.where(x > 0, x, 1.0), 0.0)

    sums = roots[..., None, :] + roots[..., :, None]
    root = like(np.eye(roots.shape[-1]), matrices) * roots[..., None]
    for _ in range(2):
        root = root + (matrices - _product(root, root)) * reciprocal(sums)
    # The block on the null space is filled in so that the rank stays the same when that space rotates.
    return xp.where(sums > 0, root, _product(root * reciprocal(roots)[..., None, :], root))


def _product(a: Array, b: Array) -> Array:
    """The product of stacks of tiny matrices. On a device, `matmul` could round to TF32."""
    return (
        a @ b if isinstance(a, np.ndarray) else namespace(a).sum(a[..., None] * b[..., None, :, :], axis=-2)
    )


def _on_device(ops: ArrayOps, x: Array, dtype: Precision) -> Array:
    """Copy `x` to the device. If memory runs out, the back end may free some and try again."""
    if is_traced(x):
        return ops.asarray(x, dtype)
    with ops.eager():
        x = ops.memory.recovering(lambda: ops.asarray(x, dtype))
    ops.settle()
    return x


def _report(problem: Problem, power: Power, relative_error: Array | float = 0.0) -> Report:
    """The report on a spectrum whose factorisation has that error, relative to the largest variance."""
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
