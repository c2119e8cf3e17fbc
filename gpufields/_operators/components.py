"""Sums of independent fields, and fields that are *anchored*: shifted to be 0 at the first grid point."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from .._support.arrays import Array, Precision, itemsize, precision_of, total
from .._support.arrays.ops import ArrayOps
from .noise.stream import Source
from .operator import Operator, Steps, Wrapper


class Components(Operator):
    """The block row `[A_1, A_2, ...]`: the sum of independent fields, with covariance `Σ A_i A_iᵀ`.

    Each member reads the next `noise_size` normals of the source.
    """

    members: tuple[Operator, ...] = ()

    def __add__(self, other: Self) -> Self:
        members = sorted(self.members + other.members, key=lambda member: member.rank)
        return replace(self, members=tuple(members))

    @functools.cached_property
    def noise_size(self) -> int:
        return sum(member.noise_size for member in self.members)

    @property
    def has_kernels(self) -> bool:
        return bool(self.members) and all(member.has_kernels for member in self.members)

    def with_sources(self, source: Source) -> Iterator[tuple[Operator, Source]]:
        """Yield each member, with the source advanced to that member's first normal."""
        for member in self.members:
            yield member, source
            source = source.after(member.noise_size)

    def apply(self, steps: Steps, source: Source) -> Array:
        if not self.members:
            return steps.ops.zeros((source.count, *self.shape), source.dtype)
        return total(member.apply(steps, own) for member, own in self.with_sources(source))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        shares = [member.adjoint(steps, x) for member in self.members]
        return (
            steps.ops.xp.concat(shares, axis=1)
            if shares
            else steps.ops.zeros((x.shape[0], 0), precision_of(x))
        )

    def covary(self, steps: Steps, x: Array) -> Array:
        if not self.members:
            return steps.ops.xp.zeros_like(x)
        return total(member.covary(steps, x) for member in self.members)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """The largest member's work space, plus two fields for the running sum."""
        largest = max((member.work_bytes(steps, source) for member in self.members), default=0)
        return largest + 2 * self.points * itemsize(source.dtype)

    def scaled(self, ops: ArrayOps, factor: float, dtype: Precision) -> Self:
        return replace(self, members=tuple(member.scaled(ops, factor, dtype) for member in self.members))

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        members = tuple(member.part(ops, skip, count) for member in self.members)
        return self if members == self.members else replace(self, members=members)


class Anchored(Wrapper):
    """The matrix `(I - 1 e_0ᵀ) A`: each field minus its first value, as for fractional Brownian motion."""

    def apply(self, steps: Steps, source: Source) -> Array:
        return steps.ops.anchor(steps.apply(self.operator, source))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return steps.adjoint(self.operator, anchor_adjoint(steps.ops, x))

    def covary(self, steps: Steps, x: Array) -> Array:
        return steps.ops.anchor(steps.covary(self.operator, anchor_adjoint(steps.ops, x)))


def anchored_if(is_anchored: bool, operator: Operator) -> Operator:
    return Anchored(operator.shape, operator) if is_anchored else operator


def unanchored(operator: Operator) -> tuple[Operator, bool]:
    """Return the operator without any `Anchored` wrapper, and whether it had one."""
    return (operator.operator, True) if isinstance(operator, Anchored) else (operator, False)


def anchor_adjoint(ops: ArrayOps, x: Array) -> Array:
    """Return `(I - e_0 1ᵀ) x`: each field's first value becomes minus the sum of the others."""
    others = ops.xp.reshape(x, (x.shape[0], -1))[:, 1:]
    return ops.xp.reshape(
        ops.xp.concat([-ops.xp.sum(others, axis=1, keepdims=True), others], axis=1), x.shape
    )
