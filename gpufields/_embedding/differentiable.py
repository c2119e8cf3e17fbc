"""The standard circulant embedding as a differentiable function of the model's parameters.

A parameter is *traced* if JAX or PyTorch is following it, and *abstract* if it also has no value to inspect,
as under `jax.jit`. A search cannot branch on such values, so the user must give the torus, which is the
periodic grid of the embedding.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .._errors import EmbeddingError
from .._models.base import Model, contents, terms_of, traced_parameters, with_traced_parameters
from .._operators.torus import Torus, amplitude
from .._support.arrays import Array, LibraryArray, Shape, is_abstract, itemsize, mesh
from .._support.arrays.ops import ArrayOps
from .options import ROUND_OFF
from .papers.standard import minimal_size
from .plan import Plan
from .problem import Problem
from .torus_spectrum import LagFunction, set_up_bytes, spectrum, without_round_off_gradient


class _TracedEmbedding(NamedTuple):
    """The Fourier amplitudes, followed by the traced values of the `Report` fields with the same names."""

    amplitudes: LibraryArray
    #: 1.0 if the embedding is exact, and otherwise 0.0.
    exact: LibraryArray
    covariance_error: LibraryArray
    min_eigenvalue: LibraryArray
    negative_count: LibraryArray
    negative_sum: LibraryArray


def traced_plan(problem: Problem, model: Model) -> Plan:
    """The plan on the user's torus, for a model with traced parameters.

    Raises `EmbeddingError` if it is not exact. Abstract values cannot raise, so they give NaN fields instead.
    """
    ops, torus = problem.ops, problem.pinned
    for parameter in traced_parameters(model):
        ops.require_tracing("a model parameter", parameter)
    if any(problem.periodic):
        raise ValueError(
            "on a periodic grid, model parameters can be traced only in a gf.Family or gf.Spectral"
        )
    if problem.options.method != "standard" or not torus or not problem.stationary:
        raise ValueError(
            "a plan cannot be searched for while model parameters are traced: use gf.Family, which is "
            "planned for their whole range. Or pin the plan of a stationary model with "
            "method='standard' and torus=..."
        )
    even = len(torus) == 1 or problem.terms.even
    ops.transforms.check_size(torus)
    problem.reserve(ops, set_up_bytes(torus, even), f"set-up on {problem.label(torus)}")
    if not ops.traces:
        ops.check_dtype("float64")
    parameters = [ops.asarray(x) for x in traced_parameters(model)]
    traced = ops.in_float64(partial(_embed, problem, model, torus, even), parameters, problem.dtype)
    if not (is_abstract(traced.exact) or traced.exact):
        raise EmbeddingError(
            f"{problem.label(torus)} is not exact for these parameters: pin a larger one, or use gf.Family"
        )
    report = traced._asdict() | {"exact": traced.exact > 0}
    amplitudes, bound = report.pop("amplitudes"), report.pop("covariance_error")
    report["memory"] = math.prod(amplitudes.shape) * itemsize(problem.dtype)
    return problem.plan("standard", [Torus(problem.shape, amplitudes, torus, even)], torus, bound, **report)


def _embed(
    problem: Problem, model: Model, torus: Shape, even: bool, parameters: Sequence[Array]
) -> _TracedEmbedding:
    """Embed the model with its traced parameters replaced by `parameters`."""
    ops, xp = problem.ops, problem.ops.xp
    model = with_traced_parameters(model, parameters)
    problem = replace(problem, terms=terms_of(model, problem.grid.ndim))
    support = [n - 1 if problem.options.padding == "zeros" else math.inf for n in problem.shape]
    row = LagFunction(problem.covariance, even, support)
    eigenvalues = spectrum(ops, row, torus)
    variance = xp.sum(row.function(mesh([ops.zeros((1,), "float64")] * len(torus))))
    negative_sum = eigenvalues.negative_sum()
    error = (
        negative_sum / math.prod(torus) + _wrap_error(ops, row, problem.shape, torus) + ROUND_OFF * variance
    )
    exact = (error <= problem.options.tol * variance) & _in_range(ops, model)
    resolved = without_round_off_gradient(ops, eigenvalues.values, len(torus))
    return _TracedEmbedding(
        amplitudes=amplitude(ops, resolved, torus) * xp.where(exact, 1.0, math.nan),
        exact=xp.astype(exact, xp.float64),
        covariance_error=error,
        min_eigenvalue=xp.min(eigenvalues.values),
        negative_count=eigenvalues.negative_count(),
        negative_sum=negative_sum,
    )


def _wrap_error(ops: ArrayOps, row: LagFunction, shape: Shape, torus: Shape) -> Array | float:
    """The largest change in a grid lag's covariance when the lag is wrapped around the torus."""
    if all(m >= minimal_size(n, row.even) for m, n in zip(torus, shape)):
        return 0.0
    xp = ops.xp
    lags = [ops.arange(0 if row.even else 1 - n, n, "float64") for n in shape]
    wrapped = [xp.where(2 * xp.abs(x) >= m, x - m * xp.sign(x), x) for x, m in zip(lags, torus)]
    return xp.max(xp.abs(row.function(mesh(lags)) - row.function(mesh(wrapped))))


def _in_range(ops: ArrayOps, model: Model) -> Array:
    """Whether all lengths are positive and no variance is negative, as a traced boolean."""
    valid = ops.xp.asarray(True)
    for name, value in contents(model):
        if name == "length":
            valid = valid & (value > 0)
        elif name == "variance":
            valid = valid & (value >= 0)
    return valid
