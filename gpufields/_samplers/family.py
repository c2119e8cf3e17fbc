"""A family: one plan for a whole box of models, so that each field may have its own parameters."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from .._backends.maps import FieldMap
from .._domains.grid import Grid, checked_grid
from .._embedding.options import Options, checked_tol
from .._embedding.problem import problem_for
from .._models.base import Model
from .._multiscale.families.function import BoundedFunction, batched_alike
from .._multiscale.families.parametric import Parametric, working_dtype
from .._multiscale.families.planning import error_scale, held_bytes, plan_family
from .._multiscale.families.spectra import is_spectral, plan_spectra, spectra_at, spectral_variance
from .._operators.algebra import covariance_matrix, transposed
from .._operators.noise.seeds import key_of
from .._operators.operator import Operator
from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, BackendLike, Device, DType, Integer, Seed, Sharding
from .._support.arrays import Array, LibraryArray, Namespace, Shape, is_traced, to_numpy
from .._support.arrays.libraries import jax_in_float64
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import Children, Structure
from . import compiling
from .dask import lazy_fields
from .drawing import Drawer
from .family_sampler import FamilySampler
from .mean import Mean
from .placed import Arguments, Provenance, Resources
from .sampler import Sampler


class Family(Drawer):
    """Draws exact fields of any model that a function returns within bounds, each with its own parameters.

    For fixed noise, a field is a smooth function of the parameters. In JAX they may be traced, and the family
    is a pytree.

    Parameters
    ----------
    function : callable
        From keywords to a model, such as `gf.Matern`. Lengths, angles, variances, Matérn's `nu` and the Hurst
        exponent may depend on them, and so may anything in a `Spectral` model. It is tried at up to a few
        hundred points within the bounds.
    grid : Grid
        Where to draw.
    bounds : mapping
        From each keyword to its `(low, high)`, both included.
    backend, device, dtype, mean, tol, max_memory, workers
        As for `Sampler`.

    Raises
    ------
    ValueError
        If the function returns a model that has no family, such as `Custom`, or changes its kind of model.
    EmbeddingError
        If `tol` cannot be met.

    Examples
    --------
    >>> import gpufields as gf
    >>> family = gf.Family(gf.Matern, gf.Grid((64, 48)), {"nu": (0.25, 5), "length": (2, 250)})
    >>> family.sample(seed=0, nu=[0.5, 1.3, 4.0], length=40.0).shape, family.report.exact
    ((3, 64, 48), True)
    """

    _grid: Grid
    _remedies: ClassVar[dict[str, str]] = {
        "condition condition_on_raster predict with_values variance estimate_variance sample_dependent "
        "model variables": "each field has a model of its own; family.at(**parameters) is a Sampler of one",
        "window": "slice its fields, or make a gf.Unbounded of one model",
    }

    @compiling.not_compiled
    def __init__(
        self,
        function: Callable[..., Model],
        grid: Grid,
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
        self._grid, self._has_mean = checked_grid(grid), mean is not None
        self._function = BoundedFunction.checked(function, bounds, grid.ndim)
        self._tol = checked_tol(tol)
        resources = self._resources = Resources.checked(backend, device, max_memory, workers, None)
        precision = checks.precision(dtype, self._ops)
        with resources.setting_up():
            self._ops.check_points(grid.size)
            checked_mean = Mean.checked(0.0 if mean is None else mean, grid, (), self._ops, precision)
            operator: Operator
            if is_spectral(self._function):
                operator, report, variance = plan_spectra(self._function, grid, self._ops, precision)
            else:
                survey = self._function.survey()
                operator, report, variance = plan_family(survey, grid, self._tol, self._ops, precision)
            self._ops.settle()
        self._relative_error = report.covariance_error / (variance or 1.0)
        with self._ops.scope():  # the mean may be traced
            self._hold(FieldMap(precision, operator), checked_mean, report, variance)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The `(low, high)` of each parameter."""
        return dict(zip(self._function.names, self._function.bounds))

    @compiling.not_compiled
    def at(self, **parameters: ArrayLike) -> Sampler:
        """A sampler of the family's fields at fixed parameters, which can be conditioned on data.

        It uses the family's plan, so a seed or a noise array gives the same fields from both.

        Parameters
        ----------
        **parameters
            One number for each of the family's parameters, within its bounds.

        Returns
        -------
        Sampler
            With the family's grid, mean, back end, dtype and limits. Its `model` is what the family's
            function returns, and its `report` has the variance and error bound of that model.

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
        report, ops, grid, resources = self.report, self._ops, self._grid, self._resources
        point, dtype = self._function.point(ops, parameters), self._held_map.dtype
        # The function may close over a traced value, which PyTorch's eager mode would hide from torch.func.
        with ops.eager() if ops.traces else contextlib.nullcontext():
            planned = self._map_for(list(map(np.asarray, point.values())), ())
        with resources.setting_up():
            field_map = ops.compiled(_evaluated)(ops, FieldMap(dtype, planned.operator))
            with jax_in_float64():
                model = self._function.model(list(point.values()))
            problem = problem_for(model, grid, Options(tol=self._tol), ops, dtype, resources.max_memory)
            if isinstance(planned.operator, Parametric):
                variance = problem.scale
                scale = variance if report.stationary else error_scale(planned.operator)
            else:
                variance = scale = spectral_variance(ops, model, grid)
            ops.settle()
        report = replace(
            report,
            covariance_error=self._relative_error * scale,
            variance=variance if report.stationary else None,
            memory=held_bytes(ops, field_map.operator),
        )
        with ops.scope():  # the mean may be traced
            return FamilySampler(
                self,
                point,
                model=model,
                problem=problem,
                resources=resources,
                field_map=field_map,
                mean=Mean(self._mean.as_argument(self._map, grid)) if self._has_mean else None,
                report=report,
                variance=variance,
                is_stored=self._is_stored,
            )

    @compiling.one_operation(compiling.fields_of_seed)
    def sample(
        self,
        seed: Seed = None,
        count: int | None = None,
        *,
        start: Integer = 0,
        sharding: Sharding | None = None,
        out: Array | None = None,
        **parameters: ArrayLike,
    ) -> LibraryArray:
        """Draw one field, or fields `start .. start + count - 1` of the seed's stream.

        Parameters
        ----------
        seed, count, start, sharding, out
            As for `Sampler.sample`. Arrays of parameters imply `count`.
        **parameters
            Each a number, or an array with an entry for each field. Out of bounds they raise `ValueError`;
            if JAX traces them, that field is NaN.

        Returns
        -------
        array
            With shape `grid.shape` or `(count, *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> family = gf.Family(gf.Exponential, gf.Grid((30, 20)), {"length": (1, 50)})
        >>> fields = family.sample(seed=0, length=[2.0, 30.0])
        >>> bool(abs(fields[1] - family.sample(seed=0, start=1, length=30.0)).max() < 1e-12)
        True
        """
        columns, counts = self._for_a_batch(parameters, count)
        if sharding is not None and not counts:
            raise ValueError("sharding spreads a batch over devices: give count as well")
        stream = self._stream(seed, start, math.prod(counts))
        return self._draw(self._map_for(columns, counts), stream, (*counts, *self.shape), sharding, out)

    def batches(
        self,
        seed: Seed,
        count: int | None = None,
        batch_size: int | None = None,
        *,
        start: int = 0,
        out: Array | None = None,
        **parameters: ArrayLike,
    ) -> Iterator[LibraryArray]:
        """Yield the fields of `sample` in batches, so that memory stays bounded.

        Parameters
        ----------
        seed, count, batch_size, start, out
            As for `Sampler.batches`. Arrays of parameters imply `count`.
        **parameters
            Each a number, or an array with an entry for each of all the fields.

        Returns
        -------
        iterator of arrays

        Examples
        --------
        >>> import gpufields as gf
        >>> family = gf.Family(gf.Exponential, gf.Grid((30, 20)), {"length": (1, 50)})
        >>> [len(batch) for batch in family.batches(seed=0, batch_size=2, length=[2.0, 5.0, 30.0])]
        [2, 1]
        """
        named, count = self._for_many_batches(parameters, count)

        def draw(key: Seed, run: slice, first: int, out: Array | None) -> LibraryArray:
            own = {name: values[run] if values.ndim else values for name, values in named.items()}
            return self.sample(key, run.stop - run.start, start=first, sharding=None, out=out, **own)

        return self._batches(seed, count, batch_size, start, out, draw)

    def to_dask(
        self, seed: Seed, count: int | None = None, batch_size: int | None = None, **parameters: ArrayLike
    ) -> LibraryArray:
        """The fields of `sample`, to be drawn when and where they are needed.

        Parameters
        ----------
        seed, count, batch_size, **parameters
            As for `batches`.

        Returns
        -------
        dask.array.Array
            As for `Sampler.to_dask`.

        Examples
        --------
        >>> import gpufields as gf
        >>> family = gf.Family(gf.Exponential, gf.Grid((30, 20)), {"length": (1, 50)})
        >>> family.to_dask(seed=0, batch_size=2, length=[2.0, 5.0, 30.0]).chunks
        ((2, 1), (30,), (20,))
        """
        named, count = self._for_many_batches(parameters, count)
        on_host = {name: checks.host_array(values, name) for name, values in named.items()}
        return lazy_fields(
            self, to_numpy(key_of(self._ops, seed)), count, self._batch_size(batch_size), on_host
        )

    @compiling.one_operation(compiling.fields_of_noise)
    def from_noise(self, xi: ArrayLike, **parameters: ArrayLike) -> LibraryArray:
        """Turn noise into fields. The map is affine in the noise; JAX and PyTorch differentiate it all.

        Parameters
        ----------
        xi : array of shape (..., noise_size)
            Standard normals give fields of the parameters' law.
        **parameters
            Numbers, or arrays that broadcast against the leading axes of `xi`.

        Returns
        -------
        array
            With shape `(..., *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> family = gf.Family(gf.Exponential, gf.Grid((30, 20)), {"length": (1, 50)})
        >>> family.from_noise(family.noise(seed=0), length=[2.0, 10.0, 50.0]).shape
        (3, 30, 20)
        """
        noise = self._checked_noise(xi)
        field_map, leading = self._broadcast(parameters, "xi", noise)
        return self._draw(field_map, self._given(noise, leading), (*leading, *self.shape))

    @compiling.one_operation(compiling.noise_of_fields)
    def adjoint(self, x: ArrayLike, /, **parameters: ArrayLike) -> LibraryArray:
        """As `Sampler.adjoint`: the transpose of the map from noise, times `x`.

        Parameters
        ----------
        x : array of shape `(..., *grid.shape)`
        **parameters
            Numbers, or arrays that broadcast against the leading axes of `x`.

        Returns
        -------
        array
            With shape `(..., noise_size)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> family = gf.Family(gf.Exponential, gf.Grid(4), {"variance": (1, 9)})
        >>> (family.adjoint([0, 1, 0, 0], variance=[2.0, 5.0]) ** 2).sum(axis=1).round(6)
        array([2., 5.])
        """
        rows = self._checked_fields(x)
        field_map, leading = self._broadcast(parameters, "x", rows)
        return self._product(transposed, field_map, rows, leading)

    @compiling.one_operation(compiling.fields_of_fields)
    def covary(self, x: ArrayLike, /, **parameters: ArrayLike) -> LibraryArray:
        """As `Sampler.covary`: the covariance matrix of the parameters' model, times `x`.

        Parameters
        ----------
        x, **parameters
            As for `adjoint`.

        Returns
        -------
        array
            With shape `(..., *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Family(gf.Spherical, gf.Grid(3), {"length": (1, 9)}).covary([0, 1, 0], length=2).round(4)
        array([0.3125, 1.    , 0.3125])
        """
        rows = self._checked_fields(x)
        field_map, leading = self._broadcast(parameters, "x", rows)
        return self._product(covariance_matrix, field_map, rows, leading)

    def _for_a_batch(self, parameters: Mapping[str, object], count: int | None) -> tuple[list[Array], Shape]:
        """The checked parameters, and the leading shape of their fields: `()` or `(count,)`."""
        columns = self._function.columns(self._ops, parameters)
        counts: Shape = () if count is None else (checks.integer(count, "count"),)
        for name, values in zip(self._function.names, columns):
            if values.ndim > 1 or (values.ndim and counts and values.shape != counts):
                expected = counts or "(count,)"
                raise ValueError(f"{name} must be a number or have shape {expected}, got {values.shape}")
            counts = counts or tuple(values.shape)
        return columns, counts

    def _for_many_batches(
        self, parameters: Mapping[str, object], count: int | None
    ) -> tuple[dict[str, Array], int]:
        if "batch_size" in self._function.names:
            raise ValueError("a parameter called batch_size cannot be told from the argument: rename it")
        columns, counts = self._for_a_batch(parameters, count)
        if not counts:
            raise TypeError("count is needed unless some parameter is an array with an entry for each field")
        return dict(zip(self._function.names, columns)), counts[0]

    def _broadcast(self, parameters: Mapping[str, object], name: str, rows: Array) -> tuple[FieldMap, Shape]:
        """The map for parameters that go with those rows, and the leading shape that they have together."""
        columns = self._function.columns(self._ops, parameters)
        shapes = [tuple(rows.shape[:-1]), *(tuple(values.shape) for values in columns)]
        try:
            leading = np.broadcast_shapes(*shapes)
        except ValueError:
            found = dict(zip((name, *self._function.names), shapes))
            raise ValueError(
                f"the parameters must broadcast against the leading axes of {name}; got {found}"
            ) from None
        return self._map_for(columns, leading), leading

    def _map_for(self, columns: list[Array], leading: Shape) -> FieldMap:
        """The field map with a row of parameters for each field, or one for them all."""
        ops, field_map = self._ops, self._map
        if not math.prod(leading):
            return field_map
        shape = leading if any(values.ndim for values in columns) else ()
        if has_traced := any(map(is_traced, columns)):
            columns = [ops.asarray(values, ops.widest_dtype()) for values in columns]
            columns = batched_alike(ops, columns)
        points = _as_points(ops.xp if has_traced else np, columns, shape)
        with ops.scope():
            if not isinstance(planned := field_map.operator, Parametric):
                return replace(
                    field_map, operator=spectra_at(ops, self._function, self._grid, points, field_map.dtype)
                )
            envelopes = [term.envelope for term in planned.terms]
            if has_traced:
                rows = self._function.traced_rows(ops, points, envelopes)
            else:
                rows = self._function.rows(points, envelopes)
            rows = ops.asarray(rows, working_dtype(ops, field_map.dtype))
            return replace(field_map, operator=replace(planned, rows=rows))

    def _flattened(self) -> tuple[Children, Structure]:
        children, structure = super()._flattened()
        return children, (*structure, self._function)

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        family = super()._unflattened(structure[:-1], children)
        family._function = structure[-1]
        return family

    def _provenance(self) -> Provenance:
        report = self.report
        attributes = {
            "model": f"a family of {self._name}",
            "parameter_bounds": repr(self.bounds),
            "models_at_bounds": repr([self._function.model(ends) for ends in zip(*self._function.bounds)]),
            "method": report.method,
            "exact": int(report.exact),
            "stationary": int(report.stationary),
            "covariance_error": float(report.covariance_error),
            "tol": self._tol,
            "mean": self._mean.described(self._map),
        }
        return attributes | (
            {"periodic": list(map(int, self._grid.periodic))} if any(self._grid.periodic) else {}
        )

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
        where = f"backend={self.backend!r}, dtype={self.dtype.name!r}"
        return f"Family({self._name}, {self._grid}, {self.bounds}, {where})"


def _evaluated(ops: ArrayOps, field_map: FieldMap) -> FieldMap:
    """The map with its amplitudes computed. JAX compiles this once for all of a family's models."""
    return field_map.for_all_chunks(ops)


def _as_points(xp: Namespace, columns: list[Array], shape: Shape) -> LibraryArray:
    """The columns side by side, with shape `(fields, parameters)`."""
    return xp.stack([xp.broadcast_to(values, shape).reshape(-1) for values in columns], axis=1)
