"""Multivariate fields by the linear model of coregionalisation: `C(h) = Σ_k B_k c_k(h)`.

Each summand, called a structure, is a positive semidefinite matrix `B_k` times a univariate model `c_k`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._support.arguments import checks
from .._support.arguments.types import ArrayLike
from .._support.arrays import Array, like
from .base import Model, Variables, terms_of, variables_of
from .terms import Lags, Scalar, Term, Terms

#: The largest asymmetry or negative eigenvalue of a correlation matrix that is accepted as round-off.
_ROUND_OFF = 1e-13


@dataclass(frozen=True, eq=False)
class Structure(Term):
    """One summand `matrix * c(h)`, where `c` is the univariate `model`, evaluated by its `terms`.

    Covariances have two extra trailing axes, which index the variables.
    """

    model: Model
    matrix: np.ndarray
    terms: Terms

    @property
    def stationary(self) -> bool:
        return self.terms.stationary

    @property
    def stand_in(self) -> Terms | None:
        return self.terms.stand_in and Terms((Structure(self.model, self.matrix, self.terms.stand_in),))

    @property
    def root(self) -> np.ndarray:
        """A factor `L` with `L Lᵀ = matrix`. It has one column per variable of non-zero variance."""
        deviations, correlations = _standardised(self.matrix)
        values, vectors = np.linalg.eigh(correlations)
        # Unlike eigenvectors, the symmetric square root is unique, so every LAPACK gives the same one.
        root = (vectors * np.sqrt(np.where(values > _ROUND_OFF, values, 0))) @ vectors.T
        return (deviations[:, None] * root)[:, deviations > 0]

    def on_sphere(self, radius: float) -> Self:
        return replace(self, terms=self.terms.on_sphere(radius))

    def covariance(self, lags: Lags) -> Array:
        return self._times_matrix(self.terms.covariance(lags))

    def variogram(self, lags: Lags) -> Array:
        return self._times_matrix(self.terms.variogram(lags))

    def _times_matrix(self, values: Array) -> Array:
        return values[..., None, None] * like(self.matrix, values)


@dataclass(frozen=True, repr=False)
class Coregional(Model):
    """The linear model of coregionalisation, for `p` correlated variables.

    The cross-covariance at lag `h` is the sum of `matrix * model.covariance(h)` over the structures. Fields
    have shape `(..., p, *grid.shape)`.

    Parameters
    ----------
    structures : sequence of (matrix, model)
        Each matrix is `p` by `p`, symmetric and positive semidefinite. Each model is univariate.
    names : sequence of str, optional
        The names of the variables, for labelled output.

    Examples
    --------
    >>> import gpufields as gf
    >>> model = gf.Coregional([([[1, 0.8], [0.8, 4]], gf.Spherical(length=10))], names=["zinc", "lead"])
    >>> model.covariance([5.0])
    array([[0.3125, 0.25  ],
           [0.25  , 1.25  ]])
    >>> gf.sample(model, gf.Grid((30, 20)), seed=0, count=5).shape
    (5, 2, 30, 20)
    """

    structures: Sequence[tuple[ArrayLike, Model]]
    names: Sequence[str] | None = field(default=None, kw_only=True)

    _traceable = ("structures",)
    _why_no_factor = "has several variables; multiply the models within it"

    def __post_init__(self) -> None:
        structures = _checked_structures(self.structures)
        names = None if self.names is None else checks.names(self.names, "names")
        sizes = {len(matrix) for matrix, _ in structures}
        if len(sizes) > 1:
            raise ValueError(f"the matrices in structures must have one size, got {sorted(sizes)}")
        if names and {len(names)} != sizes:
            raise ValueError(
                f"names must have {sizes.pop()} entries, one for each variable; got {len(names)}"
            )
        self._set(structures=structures, names=names)

    def _terms(self, ndim: int) -> tuple[Term, ...]:
        return tuple(
            Structure(model, np.array(matrix), terms_of(model, ndim)) for matrix, model in self.structures
        )

    def _scaled(self, factor: Scalar) -> Model:
        return replace(self, structures=[(matrix, factor * model) for matrix, model in self.structures])

    def _variables(self) -> Variables:
        return tuple(self.names or range(len(np.array(self.structures[0][0]))))


def _checked_structures(structures: Any) -> tuple[tuple[Any, Model], ...]:
    """Validate `structures`. The matrices become nested tuples, so that the model is hashable."""
    try:
        pairs = [(matrix, model) for matrix, model in structures]
    except (TypeError, ValueError):
        pairs = []
    if not pairs or not all(isinstance(model, Model) for _, model in pairs):
        raise TypeError(
            "structures must be a list of (matrix, model) pairs, as in [(np.eye(2), gf.Spherical())]"
        )
    if any(variables_of(model) for _, model in pairs):
        raise ValueError(
            "each model in structures must be of one variable: add Coregional models with + instead"
        )
    return tuple(
        (_checked_matrix(matrix, f"the matrix of structures[{k}]"), model)
        for k, (matrix, model) in enumerate(pairs)
    )


def _checked_matrix(value: object, name: str) -> tuple[tuple[float, ...], ...]:
    """Check that `value` is symmetric and positive semidefinite to round-off, and symmetrise it."""
    matrix = checks.host_array(value, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be square, with a row for each variable; got shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite, got {matrix.tolist()}")
    deviations, correlations = _standardised(matrix)
    if abs(correlations - correlations.T).max() > _ROUND_OFF:
        raise ValueError(f"{name} must be symmetric, got {matrix.tolist()}")
    if np.linalg.eigvalsh(correlations)[0] < -_ROUND_OFF or matrix[deviations == 0].any():
        raise ValueError(
            f"{name} must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}: lower the covariances between the variables"
        )
    return tuple(map(tuple, ((matrix + matrix.T) / 2).tolist()))


def _standardised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split a covariance matrix into standard deviations and correlations, which do not depend on units."""
    deviations = np.sqrt(np.maximum(matrix.diagonal(), 0))
    divisors = np.where(deviations, deviations, 1)
    return deviations, matrix / divisors / divisors[:, None]
