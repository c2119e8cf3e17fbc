"""Operators rearranged so that JAX and PyTorch can differentiate a field with respect to its spectrum.

A circulant field `F (a * xi)` is bilinear in the amplitudes `a` and the noise `xi`; `F` is the inverse FFT
and cropping. Compiled kernels have a derivative only in an operator's input, not in the arrays that it holds.
So these operators hold the noise, and take the amplitudes as their input.
"""

import math
from dataclasses import replace
from typing import Self

from .._support.arrays import Array, Precision, Shape, cut, itemsize, pad, precision_of, total
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import static
from .components import Components
from .noise.stream import Given, Source
from .operator import Operator, Steps, Wrapper
from .torus import Torus, half, stored_shape


class ByAmplitudes(Operator):
    """The matrix `F diag(xi)` for fixed noise `xi`. Its input is each field's stored amplitudes."""

    #: The fixed noise.
    source: Source
    #: The shape of the periodic embedding grid.
    torus: Shape = static()
    #: Whether the amplitudes are stored for non-negative frequencies only, as in `Torus`.
    folded: bool = static()

    @classmethod
    def of(cls, ops: ArrayOps, torus: Torus, source: Source) -> Self:
        own = Given(source.normals(ops, torus.noise_size)) if isinstance(source, Given) else source
        return cls(torus.shape, own, torus.torus, torus.folded)

    @property
    def noise_size(self) -> int:
        return math.prod(self._stored)

    @property
    def is_per_field(self) -> bool:
        return True

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        return replace(self, source=self.source.part(ops, skip, count))

    def apply(self, steps: Steps, source: Source) -> Array:
        amplitude = steps.ops.xp.reshape(steps.normals(source, self.noise_size), (-1, *self._stored))
        return steps.apply(
            Components(self.shape, (Torus(self.shape, amplitude, self.torus, self.folded),)), self.source
        )

    def adjoint(self, steps: Steps, x: Array) -> Array:
        """Return the noise times the spectrum of `x`, summed over the entries that share an amplitude.

        Noise from a seed is regenerated rather than stored.
        """
        xp, transform = steps.ops.xp, unit_torus(steps.ops, self.shape, self.torus, precision_of(x))
        products = steps.adjoint(transform, x) * steps.normals(self.source, transform.noise_size)
        gradient = xp.reshape(products[:, ::2] + products[:, 1::2], (-1, *half(self.torus)))
        for axis, size in enumerate(self.torus[:-1] if self.folded else (), 1):
            negative = xp.flip(cut(gradient, axis, size // 2 + 1, size), axis=axis)
            negative = pad(pad(negative, axis, (size + 1) // 2, at=0), axis, size // 2 + 1)
            gradient = cut(gradient, axis, 0, size // 2 + 1) + negative
        return xp.reshape(gradient, (x.shape[0], self.noise_size))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """Four arrays of two reals per frequency: the spectrum, the noise, their product, and its sums."""
        return 4 * 2 * math.prod(half(self.torus)) * itemsize(source.dtype)

    @property
    def _stored(self) -> Shape:
        return stored_shape(self.torus, self.folded)


class Factored(Wrapper):
    """The same matrix as `operator`, evaluated so that no kernel holds an array that may need a gradient."""

    operator: Components | ByAmplitudes

    def apply(self, steps: Steps, source: Source) -> Array:
        if isinstance(self.operator, ByAmplitudes):
            return self.operator.apply(steps, source)
        xp = steps.ops.xp

        def for_member(member: Operator, own: Source) -> Array:
            if not isinstance(member, Torus):
                return member.apply(steps, own)
            linear = ByAmplitudes.of(steps.ops, member, own)
            rows = xp.reshape(member.amplitude, (-1, linear.noise_size))
            return steps.apply(linear, Given(xp.broadcast_to(rows, (own.count, linear.noise_size))))

        return total(for_member(*pair) for pair in self.operator.with_sources(source))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        if isinstance(self.operator, ByAmplitudes):
            return self.operator.adjoint(steps, x)
        xp = steps.ops.xp

        def for_member(member: Operator) -> Array:
            if not isinstance(member, Torus):
                return member.adjoint(steps, x)
            spectra = steps.adjoint(unit_torus(steps.ops, self.shape, member.torus, precision_of(x)), x)
            pairs = xp.reshape(spectra, (-1, *half(member.torus), 2)) * member.unfolded()[..., None]
            return xp.reshape(pairs, spectra.shape)

        return xp.concat([for_member(member) for member in self.operator.members], axis=1)


def factored(operator: Operator) -> Operator:
    """Return `operator` with the sum of components inside its wrappers replaced by a `Factored`."""
    if isinstance(operator, Components | ByAmplitudes):
        return Factored(operator.shape, operator)
    assert isinstance(operator, Wrapper)
    return replace(operator, operator=factored(operator.operator))


def unit_torus(ops: ArrayOps, shape: Shape, torus: Shape, dtype: Precision) -> Components:
    """Return `F`: the inverse real FFT and cropping, as a `Torus` operator whose amplitudes are all 1."""
    ones = ops.zeros(stored_shape(torus, folded=True), dtype) + 1
    return Components(shape, (Torus(shape, ones, torus, folded=True),))
