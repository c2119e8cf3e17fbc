"""The search for the cheapest exact plan (after Gneiting et al. 2006, section 4.1)."""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._tree import arrays, map_arrays
from . import approximate, cutoff, dense, failure, intrinsic, motion, split, standard
from .problem import Candidate, Plan, Problem, Rejected

Method = Callable[[Problem], Iterator[Candidate]]


def make_plan(problem: Problem) -> Plan:
    """A plan whose factors are on the problem's device, in its precision."""
    backend, dtype = problem.backend, problem.dtype
    _check_magnitude(problem)
    with np.errstate(under="ignore"):
        plan = search(problem)
        factors = backend.recovering(lambda: map_arrays(lambda x: backend.asarray(x, dtype), plan.factors))
    backend.settle()
    memory = sum(int(np.prod(x.shape)) for x in arrays(factors)) * np.dtype(dtype).itemsize
    return Plan(replace(factors, dtype=dtype), replace(plan.report, memory=memory))


def search(problem: Problem) -> Plan:
    """Compute the candidates of all methods in order of cost, until one is exact."""
    _check_validity(problem)
    methods = _methods(problem)
    attempts: failure.Attempts = {name: [] for name in methods}

    def offers(rank: int, name: str) -> Iterator[tuple[float, str, Candidate]]:
        try:
            for candidate in methods[name](problem):
                yield rank if problem.pinned else candidate.cost, name, candidate
        except Rejected as reason:
            attempts[name].append(("", reason.with_traceback(None)))

    for _, name, candidate in heapq.merge(
        *(offers(*item) for item in enumerate(methods)), key=lambda o: o[0]
    ):
        if candidate.build:
            try:
                return candidate.build()
            except Rejected as reason:
                # Its traceback would keep the candidate's arrays alive.
                attempts[name].append((candidate.label, reason.with_traceback(None)))
    raise failure.no_plan(problem, attempts)


def _methods(problem: Problem) -> dict[str, Method]:
    options, on_a_line = problem.options, motion.applies(problem)
    methods: dict[str, Method] = {
        "standard": motion.candidates if on_a_line else standard.candidates,
        "split": lambda problem: split.candidates(problem, search),
        "cutoff": cutoff.candidates,
        "intrinsic": motion.candidates if on_a_line else intrinsic.candidates,
        "cholesky": dense.candidates,
        "approximate": approximate.candidates,
    }
    if options.method != "auto":
        return {options.method: methods[options.method]}
    wanted = {
        "standard": problem.stationary,
        "split": True,
        "cutoff": problem.stationary,
        "intrinsic": not (problem.stationary and options.stationary),
        "cholesky": not problem.pinned,
    }
    return {name: method for name, method in methods.items() if wanted.get(name)}


def _check_magnitude(problem: Problem) -> None:
    limit = 1e50 if problem.dtype == "float32" else 1e120
    if problem.scale and not 1 / limit < problem.scale < limit:
        raise ValueError(
            f"a variance of {problem.scale:.3g} is outside what {problem.dtype} draws can hold "
            f"({1 / limit:g} to {limit:g}): change the units"
        )


def _check_validity(problem: Problem) -> None:
    if problem.surveys and problem.stationary and problem.options.method != "approximate":
        error = dense.least_error(problem)
        if error > max(problem.options.tol, 1e-13) * problem.variance:
            raise failure.invalid_covariance(problem, error)
