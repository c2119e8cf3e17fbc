"""A request for a plan at `Points` or on a `Globe`. Its `grid` only numbers their points."""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from .._domains.globe import Globe
from .._domains.grid import Grid
from .._domains.irregular import Domain, Irregular, dimensions_of, long_lags, positions_of
from .._models.base import Model, all_parts, has_several_lengths, terms_of, traced_parameters
from .._models.spectral import Spectral
from .._models.terms import Terms
from .._support.arrays import Precision, fingerprint
from .._support.arrays.ops import ArrayOps
from .options import Options
from .problem import Problem
from .survey import Survey

#: A model is probed at so many lags. It is isotropic if their directions matter less than the second number.
_PROBES, _ISOTROPIC = 200, 1e-13


@dataclass(frozen=True, eq=False, kw_only=True)
class IrregularProblem(Problem):
    domain: Irregular

    @property
    def key(self) -> Hashable:
        # A user's function may change while it stays the same object.
        digests = (fingerprint(term.covariance(self.probes)) for term in self.terms if term.is_custom)
        return tuple(term.key for term in self.terms), tuple(digests), self.domain, self.options, self.dtype

    @property
    def positions(self) -> np.ndarray:
        return positions_of(self.domain)

    @cached_property
    def probes(self) -> list[np.ndarray]:
        """Lags in many directions, from about the points' diameter down to far below any spacing."""
        directions = np.random.default_rng(0).normal(size=(dimensions_of(self.domain), _PROBES))
        diameter = np.linalg.norm(long_lags(self.domain), axis=1).max()
        return list(
            directions / np.linalg.norm(directions, axis=0) * diameter * np.geomspace(1e-6, 1, _PROBES)
        )

    @cached_property
    def axes(self) -> list[int]:
        return list(range(self.grid.ndim))

    @cached_property
    def surveys(self) -> dict[object, Survey]:  # type: ignore[override]
        return {}

    @cached_property
    def variance(self) -> float:
        return float(self.terms.covariance([np.zeros(1)] * dimensions_of(self.domain)).item())

    @cached_property
    def largest_variogram(self) -> float:
        return float(self.terms.variogram(list(long_lags(self.domain).T)).max())


def problem_for(
    model: Model, domain: Domain, options: Options, ops: ArrayOps, dtype: Precision, max_memory: int | None
) -> Problem:
    """Raises if the model or the options do not suit the domain."""
    if isinstance(domain, Grid):
        return Problem(terms_of(model, domain.ndim), domain, options, ops, dtype, max_memory)
    _check_options(options, domain)
    kind = type(domain).__name__
    if traced_parameters(model):
        raise TypeError(f"model parameters can be traced on a Grid, but not on {kind}: give plain numbers")
    if any(isinstance(part, Spectral) for part in all_parts(model)):
        raise ValueError(f"a Spectral model needs a periodic Grid, not {kind}: give a covariance model")
    if domain.radius and has_several_lengths(model):
        raise anisotropic_on_sphere()
    terms = terms_of(model, dimensions_of(domain))
    problem = IrregularProblem(terms, Grid(domain.shape), options, ops, dtype, max_memory, domain=domain)
    if domain.radius and not _is_isotropic(terms, problem.probes):
        raise anisotropic_on_sphere()
    return problem


def _check_options(options: Options, domain: Irregular) -> None:
    methods = ("auto", "cholesky", "split", *["standard"] * isinstance(domain, Globe))
    if options.method not in methods:
        raise ValueError(
            f"method must be one of {', '.join(map(repr, methods))} for {type(domain).__name__}, got "
            f"{options.method!r}"
        )
    for field in fields(options):
        if (
            field.name not in ("method", "tol", "stationary")
            and getattr(options, field.name) != field.default
        ):
            raise ValueError(
                f"{field.name} applies to a Grid, not to {type(domain).__name__}: leave it unset"
            )


def _is_isotropic(terms: Terms, lags: list[np.ndarray]) -> bool:
    distances = np.linalg.norm(lags, axis=0)
    along_x = terms.variogram([distances, 0 * distances, 0 * distances])
    return bool(
        abs(terms.variogram(lags) - along_x).max() <= _ISOTROPIC * abs(along_x).max() + 1e-15 * _size(terms)
    )


def _size(terms: Terms) -> float:
    return float(abs(terms.covariance([np.zeros(1)] * 3)).max())


def anisotropic_on_sphere() -> ValueError:
    return ValueError("on a sphere the model must be isotropic: give each term one length")
