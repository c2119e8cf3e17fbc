"""Kernels for tensor-product interpolation from a lattice to scattered points, and for its transpose.

Each point's value is a weighted sum over a *box* of `TAPS` lattice points per axis. The lattice is flat, in C
order, and the SIMD lanes run along its last axis. The kernels always see three axes: a lattice with fewer
gets leading axes with a single weight of 1, and a lattice with more is left to NumPy.

`_read`, `_add` and `_Boxes.lines` are kernel code: Python that runs once, to emit LLVM instructions (see
`vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range` loops are unrolled.
Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop` and `when`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from ..._support.arrays.stencils import TAPS, Stencils
from .jit import Kernel, check_shape
from .pointers import Argument, Pointer
from .sparse import as_words
from .tasks import VALUES_PER_TASK, in_threads, in_tiles
from .vectors import Value, Variable, loop


class _Boxes(NamedTuple):
    """The boxes of `Stencils`, extended to three axes, as an argument for the kernels."""

    #: The flat index in the lattice of each box's first point.
    first: Argument
    #: The weights along the first axis, with one row per box. `middle` and `inner` are for the other two
    #: axes.
    outer: Argument
    middle: Argument
    inner: Argument
    #: The lattice's strides along the first two axes, in elements.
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
        """Emit a loop over the box's lines along the last axis, yielding each one's address and weight."""
        corner = lattice + self.first.part(box)[0]
        for i in loop(0, self.outer.shape[1]):
            for j in loop(0, self.middle.shape[1]):
                line = corner + (i * self.outer_stride + j * self.middle_stride)
                yield line, self.outer.part(box)[i] * self.middle.part(box)[j]


@Kernel
def _read(lattice: Pointer, values: Pointer, boxes: _Boxes, start: Value, stop: Value) -> None:
    """Interpolate one lattice into `values[start:stop]`."""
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
    """Add each value, times its weights, to its box of one lattice."""
    taps = range(0, TAPS, lattice.lanes)
    for box in loop(0, values.shape[0]):
        amounts = [boxes.inner.part(box).vector(tap) * values[box] for tap in taps]
        for line, weight in boxes.lines(lattice, box):
            for tap, amount in zip(taps, amounts):
                line[tap] = amount.times_plus(weight, line.vector(tap))


def read(ops: Host, stencils: Stencils, lattices: LibraryArray) -> np.ndarray:
    """Interpolate `lattices` of shape `(fields, lattice points)` to values of shape `(fields, boxes)`."""
    if len(stencils.lattice) > 3:
        return Host.read_stencils(ops, stencils, lattices)
    lattices, boxes, size = np.ascontiguousarray(lattices), _Boxes.of(stencils), len(stencils.first)
    values = np.empty((len(lattices), size), lattices.dtype)
    # The number of boxes per task. Each multiply-add is cheap, so a task does 16 times the usual number.
    step = 16 * VALUES_PER_TASK // TAPS ** len(stencils.lattice)

    def task(fields: slice, run: slice) -> None:
        for lattice, own in zip(lattices[fields], values[fields]):
            _read(lattice, own, boxes, run.start, min(run.stop, size))

    in_tiles(task, len(lattices), size, step, ops.max_workers)
    return values


def add(ops: Host, lattices: LibraryArray, stencils: Stencils, values: LibraryArray) -> np.ndarray:
    """Add the transposed interpolation of `values` to `lattices`, in place.

    Boxes overlap, so each thread takes whole fields.
    """
    if len(stencils.lattice) > 3:
        return Host.add_stencils(ops, lattices, stencils, values)
    values, boxes = np.ascontiguousarray(values), _Boxes.of(stencils)
    check_shape("the interpolated values", values, (len(lattices), len(stencils.first)))
    in_threads(lambda field: _add(lattices[field], values[field], boxes), len(values), ops.max_workers)
    return lattices
