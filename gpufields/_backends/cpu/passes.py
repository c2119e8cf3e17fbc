"""The products of a circulant embedding on the CPU, as a column pass and a row pass.

A `Torus` operator multiplies noise by amplitudes on the half spectrum of a periodic grid, inverts the FFT,
and crops to the user's grid. Here one pass transforms along axis 0 (`columns.py`) and the other along the
remaining axes (`rows.py`). Each pass crops as it goes, so the whole periodic grid is never stored.

Between the passes, the spectra form one complex matrix with a row per grid point of axis 0. Small fields lie
side by side in it, so that together they fill the SIMD lanes and stay in the cache. This file is ordinary
Python: it emits no code, and only calls the compiled kernels on threads.
"""

import collections
import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._operators.noise.stream import Given, Source, Stream
from ..._operators.torus import Torus, half
from ..._support.arrays import Shape
from ..._support.machine.cache import CACHE
from . import columns, fft, rows
from .jit import Kernel
from .noise import states_of
from .output import Output
from .pointers import CACHE_LINE
from .tasks import Workers, in_groups, in_long_runs, in_runs

#: The size of the matrix for a group of small fields: half of a core's L2 cache.
_GROUP_BYTES = 2**19
#: The largest matrix that stays in the caches until the second pass. A larger one is written past them.
_MAX_CACHED_BYTES = 2**22
#: The memory of the last larger matrix, kept for reuse: page faults on new memory cost a tenth of a draw.
_SPARE: collections.deque[np.ndarray] = collections.deque(maxlen=1)
#: The largest allocation that is kept for reuse.
_MAX_SPARE_BYTES = 2**28
CACHE.on_clear.append(_SPARE.clear)
#: A function `inputs(fields, run)` that returns `x[fields, run]` for a batch of fields `x`,
#: which it may generate on demand. The last axis of the result must be contiguous.
Inputs = Callable[[range, slice], np.ndarray]


class TorusKernels(ABC):
    """The products `A xi`, `Aᵀ x` and `A Aᵀ x` for `Torus` operators of one size and precision.

    An instance holds the FFT's tables, and is reused from draw to draw. A subclass's `covers` says which
    shapes of torus it supports.
    """

    @abstractmethod
    def draw(self, torus: Torus, source: Source, output: Output, workers: Workers) -> None:
        """Write the fields `A xi` to `output`. Given normals must be contiguous within each field."""

    @abstractmethod
    def adjoint(self, torus: Torus, x: np.ndarray, xi: np.ndarray, workers: Workers) -> None:
        """Write `Aᵀ x` into the first columns of `xi`. The fields `x` must be contiguous."""

    def covary(self, torus: Torus, x: np.ndarray, output: Output, workers: Workers) -> None:
        """Write `A Aᵀ x` to `output`.

        The fields `x` must be contiguous, and at least as long as the grid along their first axis. Along the
        other axes they may cover any part of the torus.
        """
        xi = np.empty((len(x), torus.noise_size), x.dtype)
        self.adjoint(torus, x, xi, workers)
        self.draw(replace(torus, amplitude=abs(torus.amplitude)), Given(xi), output, workers)


class TwoPasses(TorusKernels):
    """The products as one pass down the columns of a matrix of spectra, and one along its rows."""

    #: The class that maps the entries of the matrix to frequencies.
    block = columns.Block
    #: Whether several small fields may lie side by side in one matrix.
    shares_matrix = True

    def __init__(self, plan: fft.Schedule, layout: columns.Offsets, height: int) -> None:
        """Store the `plan` and `layout` for `columns.Columns`, and the height of one field's matrix."""
        self.plan, self.layout, self.height, self.width = plan, layout, height, len(layout.columns)
        self.dtype = plan.twiddles.dtype
        self.lanes = fft.lanes(self.dtype)

    @abstractmethod
    def from_inputs(self, spectra: np.ndarray, fields: range, inputs: Inputs, workers: Workers) -> None:
        """Run the forward row pass: fill the matrix with the row transforms of these fields."""

    @abstractmethod
    def to_output(self, spectra: np.ndarray, fields: range, output: Output, workers: Workers) -> None:
        """Run the inverse row pass on the matrix, and write these fields."""

    def draw(self, torus: Torus, source: Source, output: Output, workers: Workers) -> None:
        if isinstance(source, Stream):
            noise = states_of(source), source.offset // 2
            self.run(torus, source.count, workers, columns.from_seed, *noise, output=output)
        else:
            self.run(torus, source.count, workers, columns.from_normals, source.xi, output=output)

    def adjoint(self, torus: Torus, x: np.ndarray, xi: np.ndarray, workers: Workers) -> None:
        self.run(torus, len(x), workers, columns.to_normals, xi, inputs=_inputs_from(x))

    def run(
        self,
        torus: Torus,
        count: int,
        workers: Workers,
        kernel: Kernel,
        *arguments: object,
        inputs: Inputs | None = None,
        output: Output | None = None,
        height: int = 0,
    ) -> None:
        """Run the passes for `count` fields, in groups that fit the cache.

        The steps are the forward row pass if `inputs` is given, then `kernel(matrix, task, *arguments)` on
        the columns, and then the inverse row pass if `output` is given. `height` is the inputs' length along
        axis 0, where that exceeds the output's.
        """
        amplitudes, height = amplitude_rows(torus), max(height, self.height)
        transforms = 2 if inputs and output else 1

        def run_group(fields: range, workers: Workers) -> None:
            def column_task(run: slice) -> None:
                tables = self.plan.work_space(transforms), self.plan, amplitudes, self.layout
                task = columns.Columns(*tables, fields.start, run.start, run.stop, is_streamed)
                kernel(spectra, task, *arguments, kind=self.block)

            memory, spectra = _new_matrix(height, len(fields) * self.width, self.dtype)
            is_streamed = memory.size > _MAX_CACHED_BYTES
            if inputs:
                self.from_inputs(spectra, fields, inputs, workers)
            in_long_runs(column_task, spectra.shape[1], self.plan.length, self.lanes, workers)
            if output:
                self.to_output(spectra, fields, output, workers)
            if is_streamed and memory.size <= _MAX_SPARE_BYTES:
                _SPARE.append(memory)

        fields_in_cache = max(1, _GROUP_BYTES // (height * self.width * self.dtype.itemsize))
        in_groups(run_group, count, fields_in_cache if self.shares_matrix else 1, workers)


class SeveralAxes(TwoPasses):
    """The products of a `Torus` operator with two or more axes."""

    @staticmethod
    def covers(torus: Shape) -> bool:
        return len(torus) > 1 and all(map(fft.covers, torus[:-1])) and rows.covers(torus[-1])

    def __init__(self, torus: Shape, shape: Shape, folded: bool, dtype: np.dtype) -> None:
        self.plans = [fft.schedule(size, dtype) for size in torus[:-1]]
        super().__init__(self.plans[0], _amplitude_offsets(torus, folded), shape[0])
        self.shape, self.last_plan = shape, rows.schedule(torus[-1], dtype)
        #: The number of a field's lines along the last axis per row of the matrix.
        self.lines = math.prod(shape[1:-1])
        #: The number of rows of the matrix that fill the lanes of the FFT along the last axis.
        self.row_unit = math.ceil(self.lanes / self.lines)

    def covary(self, torus: Torus, x: np.ndarray, output: Output, workers: Workers) -> None:
        self.convolve(torus, _inputs_from(x), x.shape[1], len(x), output, workers)

    def convolve(
        self, torus: Torus, inputs: Inputs, height: int, count: int, output: Output, workers: Workers
    ) -> None:
        """Work like `covary`, for `count` fields with `height` rows that `inputs` generates on demand."""
        self.run(torus, count, workers, columns.covary, inputs=inputs, output=output, height=height)

    def from_inputs(self, spectra: np.ndarray, fields: range, inputs: Inputs, workers: Workers) -> None:
        def task(run: slice) -> None:
            self._transform_other_axes(_by_field(spectra[run], len(fields)), inputs(fields, run))

        in_runs(task, len(spectra), spectra.shape[1], self.row_unit, workers)

    def to_output(self, spectra: np.ndarray, fields: range, output: Output, workers: Workers) -> None:
        # Beyond two axes, a task reads all its rows before it writes any, so they must fit in the cache.
        has_two_axes = len(self.plans) == 1

        def task(run: slice) -> None:
            first_row = (fields.start * self.height + run.start) * self.lines
            self._invert_other_axes(_by_field(spectra[run], len(fields)), output, first_row)

        if len(fields) > 1:  # one task, since the output's rows are consecutive only over whole fields
            task(slice(0, self.height))
        else:
            (in_long_runs if has_two_axes else in_runs)(task, self.height, self.width, self.row_unit, workers)

    def _invert_other_axes(self, spectra: np.ndarray, output: Output, first_row: int) -> None:
        """Invert and crop every axis but axis 0, and write the output's rows from `first_row` on.

        `spectra` has the shape `(fields, rows, other axes flattened)`.
        """
        for plan, kept in zip(self.plans[1:], self.shape[1:]):
            source = spectra.reshape(*spectra.shape[:2], plan.length, -1)
            cropped = np.empty((*source.shape[:2], kept, source.shape[3]), self.dtype)
            columns.transform(cropped, source, plan.work_space(), plan)
            spectra = cropped.reshape(-1, *cropped.shape[2:])
        rows.to_fields(spectra, self.last_plan, output, first_row)

    def _transform_other_axes(self, spectra: np.ndarray, values: np.ndarray, axis: int = 1) -> None:
        """Transform `values` along each axis from `axis` on, into `spectra`, where those axes are flat."""
        if axis == len(self.plans):
            rows.to_spectra(spectra, values, self.last_plan.complex.work_space(2), self.last_plan)
            return
        plan = self.plans[axis]
        out = spectra.reshape(*spectra.shape[:2], plan.length, -1)
        source = np.empty((*values.shape[:3], out.shape[3]), self.dtype)
        source_rows, value_rows = (x.reshape(-1, *x.shape[2:]) for x in (source, values))
        self._transform_other_axes(source_rows, value_rows, axis + 1)
        columns.transform(out, source, plan.work_space(), plan)


def _new_matrix(height: int, width: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return some memory, and in it a matrix whose rows are aligned and padded to whole blocks of columns."""
    lanes, memory = fft.lanes(dtype), None
    # A row has an odd number of blocks, so that successive rows map to different cache sets.
    pitch = (math.ceil(width / lanes) | 1) * lanes * dtype.itemsize
    size = height * pitch + CACHE_LINE
    if size > _MAX_CACHED_BYTES:
        with contextlib.suppress(IndexError):
            memory = _SPARE.pop()  # `pop` is atomic, so only one thread gets it
    if memory is None or memory.size != size:
        memory = np.empty(size, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory, np.ndarray((height, width), dtype, memory, start, (pitch, dtype.itemsize))


def _amplitude_offsets(torus: Shape, folded: bool) -> columns.Offsets:
    """Build the tables for a periodic grid of shape `torus`. If `folded`, `k` and `-k` share an amplitude."""
    index = [np.arange(size) for size in half(torus)]
    if folded:
        index = [np.minimum(k, size - k) for k, size in zip(index, torus)]
    sides = [int(k.max()) + 1 for k in index[1:]]
    within_row = np.ravel_multi_index(np.ix_(*index[1:]), sides).ravel()
    return columns.Offsets.of(index[0] * math.prod(sides), within_row)


def amplitude_rows(torus: Torus) -> np.ndarray:
    """Return the flattened amplitudes, with one row per field, or a single row that all fields share."""
    stored = np.ascontiguousarray(torus.amplitude)
    return stored.reshape(len(stored) if torus.is_per_field else 1, -1)


def _inputs_from(x: np.ndarray) -> Inputs:
    return lambda fields, run: x[fields.start : fields.stop, run]


def _by_field(spectra: np.ndarray, fields: int) -> np.ndarray:
    """View rows of the matrix with the shape `(fields, rows, columns per field)`."""
    return spectra.reshape(len(spectra), fields, -1).swapaxes(0, 1)
