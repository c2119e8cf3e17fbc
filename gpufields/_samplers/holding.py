"""Storing a sampler's field map, and exposing it to JAX as a pytree and to PyTorch as parameters.

The *field map* is `ξ ↦ mean + A ξ`, with its arrays on a device. A *sealed* array is shown to JAX as
integers, so that optimisers skip it. A *live* array is a PyTorch parameter that is read again at each draw.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np

from .._backends.maps import FieldMap
from .._domains.base import Domain
from .._embedding.report import Report
from .._support.arrays import LibraryArray, Shape, is_traced
from .._support.arrays.libraries import jax_in_float64
from .._support.arrays.parameters import Sources, is_live
from .._support.arrays.tree import Children, Structure, arrays
from .mean import Mean, Variance
from .placed import Arguments, Placed, Provenance
from .sealed import opened, sealed, was_donated

#: The class of a sampler's domain, so that a type checker knows the members of `sampler.grid`.
AnyDomain = TypeVar("AnyDomain", bound=Domain, covariant=True)


class MapHolder(Placed, Generic[AnyDomain]):
    """A JAX pytree whose leaves are the arrays of its field map. All but the trainable ones are sealed.

    When a JAX transform rebuilds the object, the copy keeps only the field map and the `_static` attributes.
    It has no model, so changing the model causes no recompilation. Such a copy is recognised by
    `_report is None`.
    """

    #: The field map as stored, which may hold sealed or live arrays. Draws use `_map`, which resolves both.
    _held_map: FieldMap
    _grid: AnyDomain
    #: The shape and precision of a field. A posterior knows them before it has built its map.
    _shape: Shape
    _dtype: np.dtype
    #: Whether the user gave a mean. Only then may an optimiser change it.
    _has_mean: bool
    _report: Report | None = None
    _mean = Mean(None)
    #: Whether `_held_map` has live arrays.
    _is_live = False
    #: A snapshot that detects changes to the PyTorch parameters from which the map was computed.
    _sources = Sources(())
    #: The cached result of sealing `_held_map` for JAX.
    _sealed_map: FieldMap | None = None
    #: The attributes that a rebuilt copy keeps. JAX recompiles whenever one of them changes.
    _static: ClassVar[tuple[str, ...]] = ("_grid", "_shape", "_dtype", "_resources", "_has_mean", "_is_live")

    @property
    def grid(self) -> AnyDomain:
        """The domain on which fields are drawn, such as a `Grid`."""
        return self._grid

    @property
    def shape(self) -> Shape:
        """The shape of one field: the grid's, after an axis for the variables if there are several."""
        return self._shape

    @property
    def report(self) -> Report:
        """A summary of the plan: its method, torus, covariance error bound and memory use."""
        return self._require_original()

    @property
    def dtype(self) -> np.dtype:
        """The precision of the fields."""
        return self._dtype

    @property
    def noise_size(self) -> int:
        """The number of independent standard normals from which one field is made."""
        return int(self._held_map.noise_size)

    @property
    def mean(self) -> LibraryArray:
        """The mean, as an array with the shape of one field."""
        ops = self._ops
        with ops.scope():
            field_map = self._map
            return ops.xp.reshape(ops.zeros(field_map.shape, field_map.dtype) + field_map.mean, self.shape)

    def _hold(self, field_map: FieldMap, mean: Mean, report: Report, variance: Variance) -> None:
        """Finish set-up: add the mean, check that one field fits in memory, and store the map and report.

        `variance` is that of the fields, or its maximum if it is not constant.
        """
        resources, whole = self._resources, mean.put_in(field_map, self._grid, self._ops)
        if self._has_mean and not self._is_stored:
            mean.check_resolution(whole, variance, self._ops)
        self._mean, live = mean.kept(), [mean.given] if is_live(mean.given) else []
        self._hold_map(replace(whole, mean=mean.given) if live else whole, live)
        work = resources.backend.check_one_field(whole, resources.max_memory)
        self._report = replace(
            report, points=self._grid.size, work_memory=work, backend=self.backend, dtype=field_map.dtype
        )

    def _hold_map(
        self, field_map: FieldMap, live: Sequence[LibraryArray], copied: Sequence[LibraryArray] = ()
    ) -> None:
        """Store the field map, and record which PyTorch parameters it depends on.

        `live` are the parameters that each draw reads again. `copied` are tensors of which the map holds a
        copy, which goes stale if they change.
        """
        computed = [x for x in arrays(field_map) if is_traced(x) and all(x is not own for own in live)]
        self._held_map, self._is_live = field_map, bool(live)
        self._shape, self._dtype = (*field_map.variables, *self._grid.shape), np.dtype(field_map.dtype)
        self._sources = Sources([*computed, *copied], live)
        self._handle = self._resources.backend.handle_for(self, field_map.dtype, (*live, *computed))

    def _with_live_values(self, field_map: FieldMap) -> FieldMap:
        """The field map with the current values of its live parameters."""
        return Mean(field_map.mean).put_in(field_map, self._grid, self._ops)

    @property
    def _map(self) -> FieldMap:
        """The field map, ready to draw from."""
        if self._report is None and self.backend != "torch":
            if not self._ops.traces:
                raise TypeError("a sampler can pass through JAX transforms only with backend='jax'")
            field_map = opened(self._held_map)  # the mean may have been cast, as in mixed precision
            return replace(field_map, mean=field_map.mean.astype(field_map.dtype))
        if self._sources:
            self._sources.check()
        return self._with_live_values(self._held_map) if self._is_live else self._held_map

    def _require_original(self) -> Report:
        """Return the report. Raises if this is a copy that a JAX transform rebuilt."""
        if self._report is None:
            raise ValueError(
                "this sampler was rebuilt by a JAX transform, which keeps only what draws need: use the "
                "original sampler for its report, model, conditioning and Dask. To save a module that holds "
                "it, save its leaves, as eqx.tree_serialise_leaves does, and load them into a new module"
            )
        return self._report

    def _arguments(self) -> Arguments:
        self._require_original()
        mean = self._mean.as_argument(self._map, self._grid) if self._has_mean else None
        return {"grid": self._grid, "mean": mean} | super()._arguments()

    def _provenance(self) -> Provenance:
        periodic = [int(period > 0) for period in self._grid.locator.periods]
        return super()._provenance() | {
            "mean": self._mean.described(self._map),
            "periodic": periodic if any(periodic) else None,
            "sphere_radius": self._grid.sphere_radius,
        }

    def _flattened(self) -> tuple[Children, Structure]:
        held, is_original = self._held_map, self._report is not None
        if self._ops.traces:
            if self._sealed_map is None or (is_original and was_donated(self._sealed_map)):
                self._sealed_map = replace(sealed(replace(held, mean=None)), mean=self._mean_for_jax())
            held = self._sealed_map
        return (held,), tuple([getattr(self, name) for name in self._static])

    def _mean_for_jax(self) -> LibraryArray:
        """The mean as a leaf of the pytree. It is sealed unless the user gave it, and so may train it.

        The sampler that the user made exposes a copy, so that donating the leaf to `jit` does it no harm.
        """
        mean = self._held_map.mean
        if not self._has_mean:
            return sealed(mean)
        with jax_in_float64():  # the copy is cached, so it must be neither traced nor cast
            return mean if self._report is None else opened(sealed(mean))

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        holder = object.__new__(cls)
        (holder._held_map,) = children
        vars(holder).update(zip(cls._static, structure))
        return holder
