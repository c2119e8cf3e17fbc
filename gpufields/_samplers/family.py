"""A family: one plan for a whole box of models, so that each field may have its own parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._arguments import checks
from .._arguments.types import ArrayLike, BackendLike, Device, DType, Integer, Seed, Sharding
from .._arrays import Array, Precision, Shape, is_traced
from .._arrays.tree import Children, Structure
from .._backends.maps import FieldMap
from .._embedding.options import checked_tol
from .._embedding.report import Report
from .._families.function import BoundedFunction
from .._families.parametric import Parametric, working_dtype
from .._families.planning import plan_family
from .._families.spectra import is_spectral, plan_spectra, spectra_at
from .._geometry.grid import Grid, checked_grid
from .._models.base import Model
from .._operators.operator import Operator
from .drawing import Drawer, Resources, with_imported_backend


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
    backend, device, dtype, tol, max_memory, workers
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

    def __init__(
        self,
        function: Callable[..., Model],
        grid: Grid,
        bounds: Mapping[str, tuple[float, float]],
        *,
        backend: BackendLike = "numpy",
        device: Device | None = None,
        dtype: DType | None = None,
        tol: float = 1e-10,
        max_memory: float | str | None = None,
        workers: int | None = None,
    ) -> None:
        self._grid = checked_grid(grid)
        self._function = BoundedFunction.checked(function, bounds, grid.ndim)
        self._tol = checked_tol(tol)
        resources = self._resources = Resources.checked(backend, device, max_memory, workers, None)
        precision = checks.precision(dtype, self._ops)
        with resources.setting_up():
            self._ops.check_points(grid.size)
            self._survey = None if is_spectral(self._function) else self._function.survey()
            self._held_map, report = self._planned(precision)
            work = resources.backend.check_one_field(self._held_map, resources.max_memory)
        self._report = replace(report, work_memory=work)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The `(low, high)` of each parameter."""
        return dict(zip(self._function.names, self._function.bounds))

    def sample(
        self,
        seed: Seed = None,
        count: int | None = None,
        *,
        start: Integer = 0,
        sharding: Sharding | None = None,
        out: Array = None,
        **parameters: ArrayLike,
    ) -> Array:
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
        columns = self._function.columns(parameters)
        counts = () if count is None else (checks.integer(count, "count"),)
        for name, values in zip(self._function.names, columns):
            if values.ndim > 1 or (values.ndim and counts and values.shape != counts):
                expected = counts or "(count,)"
                raise ValueError(f"{name} must be a number or have shape {expected}, got {values.shape}")
            counts = counts or values.shape
        if sharding is not None and not counts:
            raise ValueError("sharding spreads a batch over devices: give count as well")
        stream = self._stream(seed, start, math.prod(counts))
        return self._draw(self._map_for(columns, counts), stream, counts, sharding, out)

    def from_noise(self, xi: ArrayLike, **parameters: ArrayLike) -> Array:
        """Turn noise into fields. The map is linear in the noise; JAX and PyTorch differentiate it all.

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
        noise, columns = self._checked_noise(xi), self._function.columns(parameters)
        shapes = {"xi": tuple(noise.shape[:-1])} | {n: x.shape for n, x in zip(self._function.names, columns)}
        try:
            leading = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(
                f"the parameters must broadcast against the leading axes of xi; got {shapes}"
            ) from None
        return self._draw(self._map_for(columns, leading), self._given(noise, leading), leading)

    def _map_for(self, columns: list[Array], leading: Shape) -> FieldMap:
        """With a row for each field, or one for them all."""
        ops, field_map = self._ops, self._map
        if not math.prod(leading):
            return field_map
        shape = leading if any(values.ndim for values in columns) else ()
        traced = next(filter(is_traced, columns), None)
        if traced is not None:
            ops.require_tracing("a parameter", traced)
            columns = [ops.asarray(values, ops.widest_dtype()) for values in columns]
        points = _as_points(np if traced is None else ops.xp, columns, shape)
        with ops.scope():
            if not isinstance(planned := field_map.operator, Parametric):
                return replace(
                    field_map, operator=spectra_at(ops, self._function, self._grid, points, field_map.dtype)
                )
            envelopes = [term.envelope for term in planned.terms]
            if traced is None:
                rows = self._function.rows(points, envelopes)
            else:
                rows = self._function.traced_rows(ops, points, envelopes)
            rows = ops.asarray(rows, working_dtype(ops, field_map.dtype))
            return replace(field_map, operator=replace(planned, rows=rows))

    def _flattened(self) -> tuple[Children, Structure]:
        children, structure = super()._flattened()
        return children, (*structure, self._function)

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        family = super()._unflattened(structure[:-1], children)
        family._function = structure[-1]  # noqa: SLF001
        return family

    def _planned(self, dtype: Precision) -> tuple[FieldMap, Report]:
        operator: Operator
        if self._survey is None:
            operator, report = plan_spectra(self._function, self._grid, self._ops, dtype)
        else:
            operator, report = plan_family(self._survey, self._grid, self._tol, self._ops, dtype)
        return FieldMap(dtype, operator), report

    def _remade_map(self) -> FieldMap:
        return self._planned(self._held_map.dtype)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        self._require_original()
        arguments = {
            "function": self._function.function,
            "grid": self._grid,
            "bounds": self.bounds,
            "dtype": self.dtype.name,
            "tol": self._tol,
            "max_memory": self._resources.max_memory,
            "workers": self._resources.workers,
        }
        return _restore, (arguments | self._resources.backend.arguments(),)

    def __repr__(self) -> str:
        function = self._function.function
        name = getattr(function, "__name__", function)
        where = f"backend={self.backend!r}, dtype={self.dtype.name!r}"
        return f"Family({name}, {self._grid}, {self.bounds}, {where})"


def _as_points(xp: Any, columns: list[Array], shape: Shape) -> Array:
    """With shape `(fields, parameters)`."""
    return xp.stack([xp.broadcast_to(values, shape).reshape(-1) for values in columns], axis=1)


def _restore(arguments: dict[str, Any]) -> Family:
    """Stored pickles name this function."""
    return Family(**with_imported_backend(arguments))
