"""Interpolation from a lattice, and its transpose. Axes that a lattice lacks of three have one tap."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from ..._support.arrays.stencils import TAPS, Stencils
from .jit import Kernel, check_shape
from .pointers import Argument, Pointer
from .sparse import as_words
from .tasks import BLOCK, in_threads
from .vectors import Value, Variable, loop


class _Boxes(NamedTuple):
    first: Argument
    #: For each axis, a row of weights for each box.
    outer: Argument
    middle: Argument
    inner: Argument
    outer_stride: Argument
    middle_stride: Argument

    @classmethod
    def of(cls, stencils: Stencils) -> "_Boxes":
        lacking, weights = 3 - len(stencils.lattice), stencils.weights
        check_shape("the weights of an interpolation", weights, (3 - lacking, len(stencils.first), TAPS))
        ones = np.broadcast_to(np.ones(1, weights.dtype), (weights.shape[1], 1))
        outer, middle, inner = [ones] * lacking + list(weights)
        return cls(as_words(stencils.first), outer, middle, inner, *[0] * lacking, *stencils.strides)

    def lines(self, lattice: Pointer, box: Value) -> Iterator[tuple[Pointer, Value]]:
        """Within a kernel: each line of the box along the last axis, with its weight."""
        corner = lattice + self.first.part(box)[0]
        for i in loop(0, self.outer.shape[1]):
            for j in loop(0, self.middle.shape[1]):
                line = corner + (i * self.outer_stride + j * self.middle_stride)
                yield line, self.outer.part(box)[i] * self.middle.part(box)[j]


@Kernel
def _read(lattice: Pointer, values: Pointer, boxes: _Boxes, start: Value, stop: Value) -> None:
    taps = range(0, TAPS, lattice.lanes)
    for box in loop(start, stop):
        sums = [Variable(lattice.zeros()) for _ in taps]
        for line, weight in boxes.lines(lattice, box):
            for tap, total in zip(taps, sums):
                total.set(line.vector(tap).times_plus(weight, total.get()))
        first, *others = (total.get() * boxes.inner.part(box).vector(tap) for tap, total in zip(taps, sums))
        vector = sum(others, first)
        values[box] = sum(map(vector.lane, range(1, vector.lanes)), vector.lane(0))


@Kernel
def _add(lattice: Pointer, values: Pointer, boxes: _Boxes) -> None:
    taps = range(0, TAPS, lattice.lanes)
    for box in loop(0, values.shape[0]):
        amounts = [boxes.inner.part(box).vector(tap) * values[box] for tap in taps]
        for line, weight in boxes.lines(lattice, box):
            for tap, amount in zip(taps, amounts):
                line[tap] = amount.times_plus(weight, line.vector(tap))


def read(ops: Host, stencils: Stencils, lattices: LibraryArray) -> np.ndarray:
    """As `ArrayOps.read_stencils`."""
    if len(stencils.lattice) > 3:
        return Host.read_stencils(ops, stencils, lattices)
    lattices, boxes, size = np.ascontiguousarray(lattices), _Boxes.of(stencils), len(stencils.first)
    values = np.empty((len(lattices), size), lattices.dtype)
    step = 16 * BLOCK // TAPS ** len(stencils.lattice)
    runs = range(0, size, step)

    def task(number: int) -> None:
        field, run = divmod(number, len(runs))
        _read(lattices[field], values[field], boxes, runs[run], min(runs[run] + step, size))

    in_threads(task, len(lattices) * len(runs), ops.max_workers if values.size > step else 1)
    return values


def add(ops: Host, lattices: LibraryArray, stencils: Stencils, values: LibraryArray) -> np.ndarray:
    """As `ArrayOps.add_stencils`. Boxes overlap, so threads take whole fields."""
    if len(stencils.lattice) > 3:
        return Host.add_stencils(ops, lattices, stencils, values)
    values, boxes = np.ascontiguousarray(values), _Boxes.of(stencils)
    check_shape("the interpolated values", values, (len(lattices), len(stencils.first)))
    in_threads(lambda field: _add(lattices[field], values[field], boxes), len(values), ops.max_workers)
    return lattices
