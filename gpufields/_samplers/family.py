"""`Family`, which draws fields whose model parameters differ from draw to draw.

One plan (the choice of torus and frequencies) is made for all parameters within given bounds. A draw only
computes the amplitudes for its own parameters. The planning is in `_multiscale.families`.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import ClassVar, Self, cast

import numpy as np

from .._backends.maps import FieldMap
from .._domains.base import checked_domain
from .._domains.grid import checked_grid
from .._embedding.options import Options, checked_tol
from .._embedding.problem import Problem, problem_for
from .._models.base import Model
from .._models.terms import Terms
from .._multiscale.angular.family import harmonics_at, plan_angular, spectrum_of
from .._multiscale.families.function import BoundedFunction, stacked_points
from .._multiscale.families.parametric import Parametric, working_dtype
from .._multiscale.families.planning import held_bytes, plan_family
from .._multiscale.families.rows import rows_at
from .._multiscale.families.spectra import is_spectral, plan_spectra, spectra_at, spectral_variance
from .._operators.algebra import covariance_matrix, transposed
from .._operators.harmonics import Harmonics
from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, BackendLike, Device, DType
from .._support.arrays import Array, LibraryArray, Shape, to_numpy
from .._support.arrays.libraries import jax_in_float64
from .._support.arrays.ops import ArrayOps
from . import compiling
from .drawing import Drawer
from .holding import AnyDomain
from .mean import Mean
from .placed import Arguments, Provenance, Resources
from .sampler import Sampler


class Family(Drawer[AnyDomain, ArrayLike]):
    """Draw exact Gaussian random fields, each with its own model parameters.

    Set-up is done once for all parameters within `bounds`, which suits training data and hierarchical models.
    For fixed noise, a field is a smooth function of the parameters. JAX can trace and differentiate with
    respect to them, and the family is a pytree.

    Parameters
    ----------
    function : callable
        A function that takes the parameters as keyword arguments and returns a model, such as `gf.Matern`.
        The lengths, angles, variances, Matérn's `nu` and the Hurst exponent may depend on the parameters, as
        may anything in a `Spectral` model. Set-up calls it at up to a few hundred points within the bounds.
    grid : Grid, Globe or Points
        The locations of the values. On a `Globe` or `Points.on_sphere`, `function` must return an
        `AngularSpectrum`.
    bounds : mapping
        The closed interval `(low, high)` of each parameter, by name.
    backend, device, dtype, mean, tol, max_memory, workers
        The array library, its device, the precision and mean of the fields, the tolerance on the covariance,
        and the limits on memory and threads; see `Sampler`.

    Raises
    ------
    ValueError
        If `function` returns an unsupported model, such as `Custom`, or different kinds of model for
        different parameters.
    EmbeddingError
        If `tol` cannot be met.

    See Also
    --------
    Sampler : Fields of one model. `Family.at` returns such a sampler.
    Varying : A model whose parameters vary in space within one field.

    Notes
    -----
    Most models are written as mixtures of Gaussian covariances, `C(r) ≈ Σ wⱼ exp(-r² / (2 sⱼ²))` with
    `wⱼ ≥ 0`, where the parameters determine the weights `wⱼ` or the widths `sⱼ`. The narrow Gaussians are
    drawn by circulant embedding on one torus, and the wide ones as a sum of low-frequency waves. The power at
    each frequency is a sum of positive numbers, so no eigenvalue can be negative. `report.covariance_error`
    bounds the error for all parameters within the bounds.

    References
    ----------
    - Wood and Chan (1994), Simulation of stationary Gaussian processes in [0, 1]^d,
      *J. Comput. Graph. Stat.* 3.

    Examples
    --------
    >>> import gpufields as gf
    >>> family = gf.Family(gf.Matern, gf.Grid((64, 48)), {"nu": (0.25, 5), "length": (2, 250)})
    >>> family.sample(seed=0, nu=[0.5, 1.3, 4.0], length=40.0).shape, family.report.exact
    ((3, 64, 48), True)
    """

    _static = (*Drawer._static, "_function")
    _remedies: ClassVar[dict[str, str]] = {
        "condition condition_on_raster condition_on_linear density predict with_values variance "
        "estimate_variance sample_dependent model variables": (
            "each field has a model of its own; family.at(**parameters) is a Sampler of one"
        ),
        "window": "slice its fields, or make a gf.Unbounded of one model",
    }

    @compiling.not_compiled
    def __init__(
        self,
        function: Callable[..., Model],
        grid: AnyDomain,
        bounds: Mapping[str, tuple[float, float]],
        *,
        backend: BackendLike = "numpy",
        device: Device | None = None,
        dtype: DType | None = None,
        mean: ArrayLike | None = None,
        tol: float = 1e-10,
        max_memory: float | str | None = None,
        workers: int | None = None,
    ) -> None:
        self._grid, self._has_mean = grid, mean is not None
        domain = grid if checked_domain(grid).sphere_radius else checked_grid(grid)
        self._function = BoundedFunction.checked(function, bounds, domain)
        self._tol = checked_tol(tol)
        resources = self._resources = Resources.checked(backend, device, max_memory, workers, None)
        precision = checks.precision(dtype, self._ops)
        with resources.setting_up():
            self._ops.check_points(grid.size)
            checked_mean = Mean.checked(0.0 if mean is None else mean, grid, (), self._ops, precision)
            options = Options(tol=self._tol)
            problem = Problem(Terms(()), grid, options, self._ops, precision, resources.max_memory)
            on_grid = plan_spectra if is_spectral(self._function) else plan_family
            plan = plan_angular if grid.sphere_radius else on_grid
            operator, report, variance = plan(self._function, problem)
            self._ops.settle()
        self._relative_error = report.covariance_error / (variance or 1.0)
        with self._ops.scope():  # the mean may be traced
            self._hold(FieldMap(precision, operator), checked_mean, report, variance)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The interval `(low, high)` of each parameter, by name."""
        return dict(zip(self._function.names, self._function.bounds))

    @compiling.not_compiled
    def at(self, **parameters: ArrayLike) -> Sampler[AnyDomain]:
        """Return a `Sampler` for fixed parameters, for example to condition it on data.

        The sampler reuses the family's plan, so both give the same fields for the same seed or noise.

        Parameters
        ----------
        **parameters
            One number for each of the family's parameters, within its bounds.

        Returns
        -------
        Sampler
            A sampler with the family's grid, mean, back end, dtype and limits. Its `model` is the one for
            these parameters, and its `report` gives that model's variance and error bound.

        Raises
        ------
        TypeError
            If a parameter is missing, unknown or not a scalar; or if JAX or autograd traces it. For
            gradients in the parameters, pass them to the family's own `sample` or `from_noise`.
        ValueError
            If a parameter is outside its bounds.

        Examples
        --------
        >>> import gpufields as gf
        >>> family = gf.Family(gf.Matern, gf.Grid((30, 20)), {"nu": (0.5, 3), "length": (2, 50)})
        >>> prior = family.at(nu=1.5, length=10.0)
        >>> bool(abs(prior.sample(seed=0) - family.sample(seed=0, nu=1.5, length=10.0)).max() < 1e-12)
        True
        >>> print(prior.condition([(10, 4)], [1.5]).sample(seed=0)[10, 4].round(6))
        1.5
        """
        return FamilySampler(self, parameters)

    # A model parameter may be named `x`, so `adjoint` and `covary` take their argument by position only.

    @compiling.one_operation(compiling.noise_of_fields)
    def adjoint(self, x: ArrayLike, /, **parameters: ArrayLike) -> LibraryArray:  # type: ignore[override]
        return self._applied(self._checked_fields(x), "x", parameters, transposed)

    @compiling.one_operation(compiling.fields_of_fields)
    def covary(self, x: ArrayLike, /, **parameters: ArrayLike) -> LibraryArray:  # type: ignore[override]
        return self._applied(self._checked_fields(x), "x", parameters, covariance_matrix)

    def _checked_parameters(self, parameters: Mapping[str, object]) -> dict[str, Array]:
        return self._function.columns(self._ops, parameters)

    def _for_batches(self, given: Mapping[str, object], count: int | None) -> tuple[dict[str, Array], int]:
        if "batch_size" in self._function.names:
            raise ValueError("bounds has a parameter named batch_size, which is reserved: rename it")
        return super()._for_batches(given, count)

    def _map_for(self, parameters: dict[str, Array], leading: Shape) -> FieldMap:
        """The field map for the given parameter values, with amplitudes per field unless all are scalars."""
        ops, field_map, columns = self._ops, self._map, list(parameters.values())
        if not math.prod(leading):
            return field_map
        points = stacked_points(ops, columns, leading if any(values.ndim for values in columns) else ())
        operator, dtype = field_map.operator, field_map.dtype
        with ops.scope():
            if isinstance(operator, Parametric):
                rows = rows_at(ops, self._function, [term.envelope for term in operator.terms], points)
                operator = replace(operator, rows=ops.asarray(rows, working_dtype(ops, dtype)))
            elif isinstance(operator, Harmonics):
                operator = harmonics_at(ops, self._function, operator, points, dtype)
            else:
                operator = spectra_at(ops, self._function, points, dtype)
        return replace(field_map, operator=operator)

    def _provenance(self) -> Provenance:
        return super()._provenance() | {
            "model": f"a family of {self._name}",
            "parameter_bounds": repr(self.bounds),
            "models_at_bounds": repr([self._function.model(ends) for ends in zip(*self._function.bounds)]),
        }

    def _arguments(self) -> Arguments:
        return super()._arguments() | {
            "function": self._function.function,
            "bounds": self.bounds,
            "tol": self._tol,
        }

    @property
    def _name(self) -> str:
        return str(getattr(self._function.function, "__name__", self._function.function))

    def __repr__(self) -> str:
        return f"Family({self._name}, {self._grid}, {self.bounds}, {self._placement})"


class FamilySampler(Sampler[AnyDomain]):
    """The `Sampler` that `Family.at` returns. Moving or unpickling it rebuilds the family first."""

    def __init__(self, family: Family[AnyDomain], parameters: Mapping[str, ArrayLike]) -> None:
        report, ops, grid, resources = family.report, family._ops, family.grid, family._resources
        point, dtype = family._function.point(ops, parameters), family._held_map.dtype
        self._family, self._parameters, self._grid, self._resources = family, point, grid, resources
        self._has_mean, self._is_stored, self._tol = family._has_mean, family._is_stored, family._tol
        # The user's function may close over a traced tensor, which `ops.eager()` would hide from torch.func.
        with ops.eager() if ops.traces else contextlib.nullcontext():
            planned = family._map_for({name: np.asarray(x) for name, x in point.items()}, ()).operator
        with resources.setting_up():
            field_map = ops.compiled(_evaluated)(ops, FieldMap(dtype, planned))
            with jax_in_float64():
                model = self._model = family._function.model(list(point.values()))
            self._problem = problem_for(model, grid, Options(tol=self._tol), ops, dtype, resources.max_memory)
            if isinstance(planned, Parametric):
                variance = self._problem.scale
                # The error is relative to the sum of the terms' scales, which differs if one is fractional.
                apart = (replace(self._problem, terms=Terms((term,))).scale for term in self._problem.terms)
                scale = variance if report.stationary else sum(apart)
            elif isinstance(planned, Harmonics):
                variance = scale = float(to_numpy(spectrum_of(model).variance))
            else:
                variance = scale = spectral_variance(ops, model, checked_grid(grid))
            ops.settle()
        report = replace(
            report,
            covariance_error=family._relative_error * scale,
            variance=variance if report.stationary else None,
            memory=report.memory if grid.sphere_radius else held_bytes(ops, field_map.operator),
        )
        with ops.scope():  # the mean may be traced
            self._hold(field_map, Mean(family._mean.as_argument(family._map, grid)), report, variance)

    def to(
        self, backend: BackendLike | None = None, device: Device | None = None, dtype: DType | None = None
    ) -> Self:
        self._require_original()
        return cast(Self, self._family.to(backend, device, dtype).at(**self._parameters))

    def _provenance(self) -> Provenance:
        own, of_family = super()._provenance(), self._family._provenance()
        kept = {name: own[name] for name in ("model", "covariance_error")}
        return of_family | kept | {"family": of_family["model"], "parameters": repr(self._parameters)}

    def _arguments(self) -> Arguments:
        self._require_original()
        return {"family": self._family, "parameters": self._parameters}

    def __repr__(self) -> str:
        if self._report is None:
            return super().__repr__()
        keywords = ", ".join(f"{name}={value!r}" for name, value in self._parameters.items())
        return f"{self._family!r}.at({keywords})"


def _evaluated(ops: ArrayOps, field_map: FieldMap) -> FieldMap:
    """Compute the map's amplitudes in advance. JAX compiles this once for all the models of a family."""
    return field_map.for_all_chunks(ops)
