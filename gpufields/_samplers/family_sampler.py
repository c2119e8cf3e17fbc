"""The sampler that `Family.at` returns."""

from __future__ import annotations

from typing import Any, Self, cast

from .._backends.maps import FieldMap
from .._embedding.problem import Problem
from .._embedding.report import Report
from .._models.base import Model
from .._support.arguments.types import BackendLike, Device, DType
from .mean import Mean
from .placed import Arguments, Provenance, Resources, provenance
from .sampler import Sampler


class FamilySampler(Sampler):
    """A `Sampler` whose plan is a family's. To move or store it, the family is made again."""

    def __init__(
        self,
        family: Any,
        parameters: dict[str, float],
        *,
        model: Model,
        problem: Problem,
        resources: Resources,
        field_map: FieldMap,
        mean: Mean | None,
        report: Report,
        variance: float,
        is_stored: bool,
    ) -> None:
        self._family, self._parameters, self._model = family, parameters, model
        self._problem, self._grid, self._resources = problem, problem.grid, resources
        self._has_mean, self._is_stored, self._krigings = mean is not None, is_stored, []
        self._hold(field_map, mean or Mean(0.0), report, variance)

    def to(
        self, backend: BackendLike | None = None, device: Device | None = None, dtype: DType | None = None
    ) -> Self:
        self._require_original()
        return cast(Self, self._family.to(backend, device, dtype).at(**self._parameters))

    to.__doc__ = Sampler.to.__doc__

    def _provenance(self) -> Provenance:
        error, of_family = float(self.report.covariance_error), provenance(self._family)
        return of_family | {
            "model": repr(self.model),
            "family": of_family["model"],
            "parameters": repr(self._parameters),
            "covariance_error": error,
        }

    def _arguments(self) -> Arguments:
        self._require_original()
        return {"family": self._family, "parameters": self._parameters}

    def __repr__(self) -> str:
        if self._report is None:
            return super().__repr__()
        keywords = ", ".join(f"{name}={value!r}" for name, value in self._parameters.items())
        return f"{self._family!r}.at({keywords})"
