"""The search for the cheapest exact way to draw a model (after Gneiting et al. 2006, section 4.1).

Each method yields *candidates* with estimated costs. They are computed in order of cost, and the first whose
covariance error is within `tol` becomes the *plan*. A user can *pin* the plan by giving its method and its
torus, the periodic grid of the embedding.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._domains.globe import Globe
from .._domains.grid import Grid
from .._embedding import cholesky
from .._embedding.options import OPEN_METHODS, check_magnitude
from .._embedding.papers import approximate, cutoff, intrinsic, motion, standard
from .._embedding.plan import Candidate, Plan, Rejected
from .._embedding.problem import Problem
from .._multiscale import composite, globe, kronecker, layered, points, split, tilted
from .._multiscale.split import roles
from .._support.arguments.types import Method
from .._support.arrays import Array, Precision, is_index, itemsize
from .._support.arrays.tree import arrays
from . import failure

#: A method yields its candidates in order of cost, and raises `Rejected` when it has no more.
Candidates = Callable[[Problem], Iterator[Candidate]]


def make_plan(problem: Problem) -> Plan:
    """Search for a plan, move its arrays to the problem's device and precision, and complete its report."""
    ops, dtype = problem.ops, problem.dtype
    check_magnitude(problem.scale, dtype)
    with np.errstate(under="ignore"):
        plan = search(problem)
        components = ops.placed(plan.components, dtype, index_limit=2**30)
    ops.settle()
    memory = sum(math.prod(x.shape) * _itemsize(x, dtype) for x in arrays(plan.components))
    variance = problem.variance if plan.report.stationary else None
    return Plan(components, replace(plan.report, memory=memory, variance=variance))


def _itemsize(x: Array, dtype: Precision) -> int:
    """The bytes per element of `x` on the device, where indices are int32."""
    return 4 if is_index(x) else itemsize(dtype)


def search(problem: Problem) -> Plan:
    """Compute the candidates of all methods in order of cost, until one is exact."""
    if isinstance(problem.domain, Globe):
        return globe.plan(problem, problem.domain, search)
    if not isinstance(problem.domain, Grid):
        return points.plan(problem, search)
    failure.check_positive_definite(problem)
    methods = _methods(problem)
    # Rejections are kept without their tracebacks, which would keep the candidates' arrays alive.
    attempts: failure.Attempts = {method: [] for method in methods}

    def offers(rank: int, method: Method) -> Iterator[tuple[float, Method, Candidate]]:
        """The method's candidates, each with its priority. The lowest is computed first."""
        try:
            for candidate in methods[method](problem):
                # On a pinned torus the methods go in a fixed order, so that costs never decide.
                yield rank if problem.pinned else candidate.cost, method, candidate
        except Rejected as reason:
            attempts[method].append(("", reason.with_traceback(None)))

    each_methods_offers = [offers(rank, method) for rank, method in enumerate(methods)]
    for _, method, candidate in heapq.merge(*each_methods_offers, key=lambda offer: offer[0]):
        if candidate.build:
            try:
                return candidate.build()
            except Rejected as reason:
                attempts[method].append((candidate.label, reason.with_traceback(None)))
    raise failure.no_plan(problem, attempts)


def _methods(problem: Problem) -> dict[Method, Candidates]:
    """The methods to try, by name: the one that the user asked for, or all that `"auto"` finds applicable."""
    options = problem.options
    methods: dict[Method, Candidates] = {
        "standard": standard.candidates,
        "split": partial(split.candidates, search=search),
        "tilted": partial(tilted.candidates, search=search),
        "layered": partial(layered.candidates, search=search),
        "kronecker": partial(kronecker.candidates, search=search),
        "cutoff": cutoff.candidates,
        "intrinsic": intrinsic.candidates,
        "composite": partial(composite.candidates, search=search),
        "cholesky": cholesky.candidates,
        "approximate": approximate.candidates,
    }
    if motion.hurst_of(problem):
        methods["standard"] = methods["intrinsic"] = motion.candidates
    # A 1-D model cannot be tilted, but the tilted method also draws hole effects, as plane waves.
    can_tilt = len(problem.shape) > 1 or (roles.has_hole(problem) and not problem.is_part)
    if not can_tilt:
        methods["tilted"] = methods["split"]
    if any(problem.periodic):
        methods["tilted"] = methods["kronecker"] = methods["cutoff"] = methods["intrinsic"] = _not_periodic
    if problem.layered_axes:  # this search is for the terms that a layered plan cannot split
        return {"standard": methods["standard"]}
    has_parts = composite.applies(problem)
    if options.method in OPEN_METHODS and problem.is_part and not (has_parts or problem.pinned):
        options = replace(options, method="auto")  # some of the parts do better with another method
    if has_parts and options.method not in ("auto", "standard", "cholesky", "approximate"):
        return {options.method: methods["composite"]}  # composite applies the chosen method to each part
    if options.method not in ("auto", "composite"):
        return {options.method: methods[options.method]}
    if problem.needs_one_torus:
        return {"split": methods["split"], "tilted": methods["tilted"]}
    is_single_and_aperiodic = not (has_parts or any(problem.periodic))
    may_choose_torus = not problem.pinned and options.padding == "values"
    may_be_open = may_choose_torus and problem.is_open and not has_parts
    is_tried = {
        "standard": problem.stationary,
        "split": not has_parts,
        "tilted": is_single_and_aperiodic and may_choose_torus and can_tilt,
        "layered": may_be_open and layered.short_axes(problem),
        "kronecker": may_be_open and is_single_and_aperiodic and len(problem.shape) > 2,
        "cutoff": is_single_and_aperiodic and problem.stationary,
        "intrinsic": is_single_and_aperiodic and not (problem.stationary and options.stationary),
        "composite": has_parts,
        "cholesky": not (problem.pinned or all(problem.periodic)),
    }
    return {method: candidates for method, candidates in methods.items() if is_tried.get(method)}


def _not_periodic(problem: Problem) -> Iterator[Candidate]:
    raise Rejected("does not take periodic grids")
