"""The fields of a plan as they are: the simplest `FieldMap`."""

from dataclasses import dataclass
from typing import ClassVar

from .._arrays import Array, Precision, Shape
from .._components.factors import Factors
from .._noise.stream import Source
from .base import Backend, FieldMap


@dataclass(frozen=True, eq=False)
class Unconditional(FieldMap):
    """The fields of a plan."""

    factors: Factors

    _children: ClassVar[tuple[str, ...]] = ("factors",)

    @property
    def shape(self) -> Shape:
        return self.factors.shape

    @property
    def dtype(self) -> Precision:
        return self.factors.dtype

    @property
    def noise_size(self) -> int:
        return self.factors.noise_size

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return backend.work_bytes(self.factors, source)

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        return backend.synthesise(self.factors, source, out)
