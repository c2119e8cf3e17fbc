"""The standard embedding as a differentiable function of the model's parameters."""

import math
from collections.abc import Sequence

import numpy as np

from .._arrays import Array, Shape, mesh
from .._backends.base import Backend
from .._components.factors import Factors
from .._components.torus import Torus, amplitude
from .._models.base import Model
from .options import ROUND_OFF
from .problem import Plan, Problem
from .report import Report
from .spectrum import Kernel, set_up_bytes, spectrum
from .standard import faithful_size


def traced_plan(problem: Problem) -> Plan:
    """Nothing can be raised on traced values, so amplitudes that would not be exact are NaN."""
    backend, options, torus = problem.backend, problem.options, problem.pinned
    if not backend.traces:
        raise TypeError("traced model parameters need backend='jax', with method='standard' and a torus")
    if options.method != "standard" or not torus or not problem.stationary:
        raise ValueError(
            "a plan cannot be searched for while model parameters are traced: pin it with method='standard' "
            "and torus=..., for a stationary model. A torus works for all angles and shorter lengths if each "
            "side is twice the grid's, and twice the cells in which the longest covariance falls to tol / 100"
        )
    ndim = problem.grid.ndim
    even = len(torus) == 1 or problem.model._is_even(ndim)
    support = [n - 1 if options.padding == "zeros" else math.inf for n in problem.shape]
    backend.check_transform(torus)
    problem.reserve(backend, set_up_bytes(torus, even), f"set-up on {problem.label(torus)}")

    def amplitudes(parameters: Sequence[Array]) -> tuple[Array, Array]:
        xp, values = backend.xp, iter(parameters)
        model = problem.model._map_traced(lambda _: next(values))
        kernel = Kernel(lambda cells: model._covariance(problem.coordinates(cells)), even, support)
        eigen = spectrum(backend, kernel, torus)
        variance = xp.sum(kernel.function(mesh([backend.zeros((1,), "float64")] * len(torus))))
        negative = eigen.negative_sum()
        error = (
            negative / math.prod(torus)
            + _wrap_error(backend, kernel, problem.shape, torus)
            + ROUND_OFF * variance
        )
        exact = (error <= options.tol * variance) & _in_range(backend, model)
        roots = amplitude(backend, eigen.values, torus)
        count = eigen.total(xp.astype(eigen.values < 0, xp.float64))
        figures = xp.stack([xp.astype(exact, xp.float64), error, xp.min(eigen.values), count, negative])
        return roots * xp.where(exact, 1.0, math.nan), figures

    roots, figures = backend.in_float64(amplitudes, problem.model._traced(), problem.dtype)
    report = Report(
        method="standard",
        exact=figures[0] > 0,
        torus=problem.expanded(torus),
        covariance_error=figures[1],
        min_eigenvalue=figures[2],
        negative_count=figures[3],
        negative_sum=figures[4],
        memory=math.prod(roots.shape) * np.dtype(problem.dtype).itemsize,
    )
    component = Torus(roots, torus, problem.shape, even)
    return Plan(Factors(problem.shape, (component,), dtype=problem.dtype, traced=True), report)


def _wrap_error(backend: Backend, kernel: Kernel, shape: Shape, torus: Shape) -> Array:
    """The largest difference between the covariance at a lag of the grid and at its place on the torus."""
    if all(m >= faithful_size(n, kernel.even) for m, n in zip(torus, shape)):
        return 0.0
    xp = backend.xp
    lags = [backend.arange(0 if kernel.even else 1 - n, n, "float64") for n in shape]
    wrapped = [xp.where(2 * xp.abs(x) >= m, x - m * xp.sign(x), x) for x, m in zip(lags, torus)]
    return xp.max(xp.abs(kernel.function(mesh(lags)) - kernel.function(mesh(wrapped))))


def _in_range(backend: Backend, model: Model) -> Array:
    valid = backend.xp.asarray(True)
    for term in model._terms:
        lengths = getattr(term, "length", 1.0)
        for length in lengths if isinstance(lengths, tuple) else (lengths,):
            valid = valid & (length > 0)
        valid = valid & (vars(term)["variance"] >= 0)
    return valid
