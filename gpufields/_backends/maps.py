"""The fields of plans as they are, for one variable or several: the simplest kinds of `FieldMap`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from .._arrays import Array, Precision, Shape, itemsize, total
from .._arrays.tree import static, trainable
from .._noise.stream import Source
from .._operators.components import Components
from .._operators.cross import CrossSpectrum
from .base import Backend, FieldMap

#: Arrays that are alive at once: of a cross-spectrum's noise, and of all the variables.
_SPECTRUM_COPIES, _FIELD_COPIES = 6, 4


class Unconditional(FieldMap):
    """The fields of a plan."""

    components: Components

    @property
    def shape(self) -> Shape:
        return self.components.shape

    @property
    def dtype(self) -> Precision:
        return self.components.dtype

    @property
    def noise_size(self) -> int:
        return self.components.noise_size

    @property
    def mean(self) -> Array:
        return self.components.mean

    @property
    def traced(self) -> bool:
        return self.components.traced

    def with_mean(self, mean: Array) -> Self:
        return replace(self, components=replace(self.components, mean=mean))

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return backend.work_bytes(self.components, source)

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        return backend.synthesise(self.components, source, out)


class Mixed(FieldMap):
    """Several variables: for each structure, a matrix times independent fields of its plan.

    The noise is that of each such field in turn, rounded up to an even size; then that of each spectrum.
    """

    plans: tuple[Components, ...]
    #: For each plan, with a row for each variable and a column for each of its fields.
    roots: tuple[Array, ...]
    spectra: tuple[CrossSpectrum, ...]
    #: With the variables first.
    full_shape: Shape = static()
    precision: Precision = static()
    mean: Array = trainable(default=None)

    @property
    def shape(self) -> Shape:
        return self.full_shape

    @property
    def variables(self) -> Shape:
        return self.full_shape[:1]

    @property
    def dtype(self) -> Precision:
        return self.precision

    @property
    def noise_size(self) -> int:
        of_plans = sum(_even(plan.noise_size) * root.shape[1] for plan, root in zip(self.plans, self.roots))
        return int(of_plans + sum(spectrum.noise_size for spectrum in self.spectra))

    @property
    def traced(self) -> bool:
        return any(part.traced for part in self.plans) or any(part.traced for part in self.spectra)

    def with_mean(self, mean: Array) -> Self:
        return replace(self, mean=mean)

    def work_bytes(self, backend: Backend, source: Source) -> int:
        size = itemsize(self.dtype)
        parts = [backend.work_bytes(plan, source) for plan in self.plans]
        parts += [_SPECTRUM_COPIES * spectrum.noise_size * size for spectrum in self.spectra]
        return max(parts, default=0) + _FIELD_COPIES * math.prod(self.shape) * size

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        ops, shape = backend.ops, (source.count, *self.shape)

        def parts() -> Iterator[Array]:
            offset = 0
            for plan, root in zip(self.plans, self.roots):
                offsets = [offset + j * _even(plan.noise_size) for j in range(root.shape[1] + 1)]
                fields = [
                    backend.synthesise(replace(plan, offset=each), source, None) for each in offsets[:-1]
                ]
                stacked = ops.xp.reshape(ops.xp.stack(fields, axis=1), (source.count, len(fields), -1))
                yield ops.xp.reshape(ops.matmul(root, stacked), shape)
                offset = offsets[-1]
            for spectrum in self.spectra:
                yield spectrum.apply(
                    ops, backend.normals(source, offset, spectrum.noise_size, self.dtype), self.dtype
                )
                offset += spectrum.noise_size

        return ops.add(
            total(parts()) if self.plans or self.spectra else ops.zeros(shape, self.dtype), self.mean, out
        )


def _even(size: int) -> int:
    return size + size % 2
