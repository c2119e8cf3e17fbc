"""The cache of *plans*, the precomputed factors from which fields are drawn, and its public controls."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from .._embedding.options import check_magnitude
from .._embedding.plan import Plan
from .._embedding.problem import Problem
from .._embedding.report import Report
from .._models.base import checked_model, terms_of, weight_keyword, weight_of
from .._models.nugget import NuggetTerm
from .._models.terms import RadialTerm, Term, Terms
from .._support import forcing
from .._support.arguments import checks
from .._support.machine.cache import CACHE, Key
from .search import make_plan


def cached_plan(problem: Problem) -> Plan:
    """The problem's plan, from the cache if possible.

    Models that differ only by a constant factor share one entry. It is planned with the largest term's
    variance equal to 1, and rescaled here.
    """
    ops, weight = problem.ops, _largest_weight(problem)
    with ops.eager():
        if weight in (0, 1):
            return _get_or_make(problem, problem)
        check_magnitude(problem.scale, problem.dtype)
        terms = [_divided(problem, term, weight) for term in problem.terms]
        # The rescaled terms make the key, but error messages must name the user's own models.
        named = [replace(term, model=own.model) for term, own in zip(terms, problem.terms)]
        plan = _get_or_make(*(replace(problem, terms=Terms(tuple(each))) for each in (terms, named)))
        components = ops.memory.recovering(lambda: plan.components.scaled(ops, weight**0.5, problem.dtype))
        ops.settle()
        return Plan(components, _scaled_report(problem, plan.report, weight))


def _get_or_make(key_problem: Problem, problem: Problem) -> Plan:
    """The plan that is cached under the key of `key_problem`. On a miss it is made for `problem`."""
    return CACHE.get(
        Key((key_problem.key, forcing.current()), problem.ops.identity),
        build=lambda: make_plan(problem),
        size=lambda plan: plan.report.memory,
    )


def _largest_weight(problem: Problem) -> float:
    """The largest variance of a term, or 0 if the model has terms that cannot be rescaled."""
    if not all(isinstance(term, RadialTerm | NuggetTerm) for term in problem.terms):
        return 0.0
    return max(float(weight_of(checked_model(term.model))) for term in problem.terms)


def _divided(problem: Problem, term: Term, divisor: float) -> Term:
    """The term with its variance divided by `divisor`.

    The quotient is rounded to 15 digits, so that multiples of a model get the same key despite round-off.
    """
    model: Any = term.model
    weight = float(f"{weight_of(model) / divisor:.15g}")
    (divided,) = terms_of(replace(model, **{weight_keyword(model): weight}), problem.domain.space_ndim)
    return divided


def _scaled_report(problem: Problem, report: Report, weight: float) -> Report:
    """The report of a plan after its covariance is multiplied by `weight`."""
    return replace(
        report,
        variance=problem.variance if report.stationary else None,
        covariance_error=weight * report.covariance_error,
        min_eigenvalue=weight * report.min_eigenvalue,
        negative_sum=weight * report.negative_sum,
        negative_sum_squares=weight**2 * report.negative_sum_squares,
        error_variance=weight * report.error_variance,
    )


class CacheInfo(NamedTuple):
    """The `hits`, `misses`, `bytes`, `entries` and `limit` of the cache, as `cache_info` returns them."""

    hits: int
    misses: int
    bytes: int
    entries: int
    limit: int


def cache_info() -> CacheInfo:
    """Return statistics of the cache of plans.

    A plan holds the precomputed factors of a sampler. Samplers with the same model, domain and options
    share one.

    Returns
    -------
    CacheInfo
        `hits` and `misses` since the last `cache_clear`, the `bytes` held on all devices, the number of
        `entries`, and the `limit` in bytes.

    See Also
    --------
    cache_clear, set_cache_limit

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.cache_clear()
    >>> fields = [gf.sample(gf.Exponential(), gf.Grid(50), seed) for seed in range(3)]
    >>> gf.cache_info().hits, gf.cache_info().misses
    (2, 1)
    """
    with CACHE.lock:
        return CacheInfo(CACHE.hits, CACHE.misses, CACHE.bytes, len(CACHE.entries), CACHE.limit)


def cache_clear() -> None:
    """Empty the cache of plans, reset its statistics and free spare work space.

    Existing samplers keep their own plans.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.cache_clear()
    >>> gf.cache_info().bytes
    0
    """
    with CACHE.lock:
        CACHE.trim(0)
        CACHE.hits = CACHE.misses = 0
    for free in CACHE.on_clear:
        free()


def set_cache_limit(bytes: float | str) -> None:
    """Set the most memory that the cache of plans may hold. The default is 2 GiB.

    Parameters
    ----------
    bytes : int or str
        A number of bytes, or a size such as `"500M"`. With 0, nothing is cached.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.set_cache_limit("2G")
    >>> gf.cache_info().limit
    2147483648
    """
    limit = checks.byte_count(bytes, "bytes", at_least=0)
    with CACHE.lock:
        CACHE.limit = limit
        CACHE.trim(limit)
