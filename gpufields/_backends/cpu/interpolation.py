"""Kernels for tensor-product interpolation from a lattice to scattered points, and for its transpose.

Each point's value is a weighted sum over a *box* of `TAPS` lattice points per axis. The lattice is flat, in C
order, and the SIMD lanes run along its last axis.

The functions before `read` are kernel code: Python that runs once, to emit LLVM instructions (see
`vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range` loops are unrolled.
Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop` and `when`.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from ..._support.arrays.stencils import TAPS, Stencils
from .jit import Kernel, check_shape
from .pointers import Pointer
from .sparse import as_words
from .tasks import VALUES_PER_TASK, in_threads, in_tiles
from .vectors import Value, Variable, constant, loop


def _lines(corner: Pointer, boxes: Stencils, box: Value, axes: int) -> Iterator[tuple[Pointer, Value]]:
    """Emit loops over the first `axes` axes of a box, which yield an address and a product of weights."""
    if not axes:
        yield corner, constant(corner.element, 1)
        return
    stride = math.prod(boxes.lattice[axes:])
    for start, weight in _lines(corner, boxes, box, axes - 1):
        for i in loop(0, TAPS):
            yield start + i * stride, weight * boxes.weights.part(axes - 1, box)[i]


@Kernel
def _read(values: Pointer, lattice: Pointer, boxes: Stencils, *, last: int) -> None:
    """Interpolate one lattice, whose last axis is number `last`, into `values`."""
    taps = range(0, TAPS, lattice.lanes)
    for box in loop(0, values.shape[0]):
        sums, weights = [Variable(lattice.zeros()) for _ in taps], boxes.weights.part(last, box)
        for line, weight in _lines(lattice + boxes.first.part(box)[0], boxes, box, last):
            for tap, total in zip(taps, sums):
                total.set(line.vector(tap).times_plus(weight, total.get()))
        first, *others = (total.get() * weights.vector(tap) for tap, total in zip(taps, sums))
        vector = sum(others, first)
        values[box] = sum(map(vector.lane, range(1, vector.lanes)), vector.lane(0))


@Kernel
def _add(lattice: Pointer, values: Pointer, boxes: Stencils, *, last: int) -> None:
    """Add each value, times its weights, to its box of one lattice."""
    taps = range(0, TAPS, lattice.lanes)
    for box in loop(0, values.shape[0]):
        amounts = [boxes.weights.part(last, box).vector(tap) * values[box] for tap in taps]
        for line, weight in _lines(lattice + boxes.first.part(box)[0], boxes, box, last):
            for tap, amount in zip(taps, amounts):
                line[tap] = amount.times_plus(weight, line.vector(tap))


def read(ops: Host, stencils: Stencils, lattices: LibraryArray) -> np.ndarray:
    """Interpolate `lattices` of shape `(fields, lattice points)` to values of shape `(fields, boxes)`."""
    lattices, axes = np.ascontiguousarray(lattices), len(stencils.lattice)
    values = np.empty((len(lattices), len(stencils.first)), lattices.dtype)

    def task(fields: slice, run: slice) -> None:
        boxes = _checked(stencils, run)
        for own, lattice in zip(values[fields, run], lattices[fields]):
            _read(own, lattice, boxes, last=axes - 1)

    # Each multiply-add is cheap, so a task does 16 times the usual number.
    in_tiles(
        task, len(values), values.shape[1], math.ceil(16 * VALUES_PER_TASK / TAPS**axes), ops.max_workers
    )
    return values


def add(ops: Host, lattices: LibraryArray, stencils: Stencils, values: LibraryArray) -> np.ndarray:
    """Add the transposed interpolation of `values` to `lattices`, in place.

    Boxes overlap, so each thread takes whole fields.
    """
    values, boxes = np.ascontiguousarray(values), _checked(stencils, slice(None))
    check_shape("the interpolated values", values, (len(lattices), len(stencils.first)))
    last = len(stencils.lattice) - 1
    in_threads(lambda i: _add(lattices[i], values[i], boxes, last=last), len(values), ops.max_workers)
    return lattices


def _checked(stencils: Stencils, run: slice) -> Stencils:
    """Check that the shapes agree, and return a run of the boxes as the kernels take it."""
    first, weights, lattice = stencils
    check_shape("the weights of an interpolation", weights, (len(lattice), len(first), TAPS))
    return Stencils(as_words(first[run]), weights[:, run], lattice)
