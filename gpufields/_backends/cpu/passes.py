"""Products that never form the torus: down axis 0 a block of columns at a time, then along the other axes.

Between the two passes the spectra are one complex matrix, with a row for each grid point of axis 0. Small
fields lie side by side in it, so that they fill the vector lanes together and never leave the cache.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._operators.noise.stream import Source, Stream
from ..._operators.torus import Torus, half
from ..._support.arrays import Shape
from . import columns, fft, matrix, rows
from .noise import states_of
from .output import Output
from .tasks import in_groups, in_runs

#: It takes the matrix to work in, the fields and the number of threads.
OfGroup = Callable[[np.ndarray, range, int], None]
#: The values of some fields, from one index of their axis 0 up to another. Their last axis is contiguous.
Inputs = Callable[[range, int, int], np.ndarray]


def covers(torus: Shape) -> bool:
    """Whether the kernels have a transform for each of two or more axes."""
    return all(map(fft.covers, torus[:-1])) and rows.covers(torus[-1])


def draw(torus: Torus, source: Source, output: Output, workers: int) -> None:
    """Write the torus's fields. Normals that are given must be contiguous within each field."""
    passes, amplitudes = _passes(torus.torus, torus.shape, output.fields.dtype), columns.amplitudes_of(torus)
    plan = passes.plans[0]

    def of_group(spectra: np.ndarray, fields: range, workers: int) -> None:
        def down(first: int, stop: int) -> None:
            common = spectra, fft.work_space(plan.length, passes.dtype), plan, amplitudes
            run = first, stop, matrix.is_streamed(spectra)
            if isinstance(source, Stream):
                columns.of_noise(*common, states_of(source), fields.start, source.offset // 2, *run)
            else:
                columns.of_given(*common, source.xi, fields.start, *run)

        passes.down(down, spectra, workers)
        passes.to_output(spectra, fields, output, workers)

    passes.in_groups(of_group, source.count, torus.shape[0], workers)


def adjoint(torus: Torus, x: np.ndarray, xi: np.ndarray, workers: int) -> None:
    """The transpose of `draw`, from contiguous fields `x` into the first columns of `xi`."""
    passes, amplitudes = _passes(torus.torus, torus.shape, x.dtype), columns.amplitudes_of(torus)
    plan = passes.plans[0]

    def of_group(spectra: np.ndarray, fields: range, workers: int) -> None:
        def down(first: int, stop: int) -> None:
            work = fft.work_space(plan.length, passes.dtype)
            columns.to_noise(spectra, work, plan, amplitudes, xi, fields.start, first, stop)

        passes.from_inputs(spectra, fields, _inputs_from(x), workers)
        passes.down(down, spectra, workers)

    passes.in_groups(of_group, len(x), torus.shape[0], workers)


def covary(torus: Torus, x: np.ndarray, output: Output, workers: int) -> None:
    """As `draw`, for the covariance matrix times contiguous fields.

    They cover at least the grid along the first axis, and any part of the torus along the others.
    """
    convolve(torus, _inputs_from(x), x.shape[1:], len(x), output, workers)


def convolve(torus: Torus, inputs: Inputs, shape: Shape, count: int, output: Output, workers: int) -> None:
    """As `covary`, for `count` fields of that shape that are made as they are needed."""
    passes, amplitudes = _passes(torus.torus, torus.shape, output.fields.dtype), columns.amplitudes_of(torus)
    plan = passes.plans[0]

    def of_group(spectra: np.ndarray, fields: range, workers: int) -> None:
        def down(first: int, stop: int) -> None:
            work = [fft.work_space(plan.length, passes.dtype) for _ in range(2)]
            columns.covary(spectra, *work, plan, amplitudes, fields.start, first, stop)

        passes.from_inputs(spectra, fields, inputs, workers)
        passes.down(down, spectra, workers)
        passes.to_output(spectra, fields, output, workers)

    passes.in_groups(of_group, count, max(shape[0], torus.shape[0]), workers)


def _inputs_from(x: np.ndarray) -> Inputs:
    return lambda fields, first, stop: x[fields.start : fields.stop, first:stop]


class _Passes:
    """What the sizes and the precision decide. It is kept, since a small draw would notice the work."""

    def __init__(self, torus: Shape, shape: Shape, real: np.dtype) -> None:
        self.shape, self.dtype = shape, fft.complex_dtype(real)
        self.lanes = fft.lanes(self.dtype)
        self.plans = [fft.schedule(size, self.dtype) for size in torus[:-1]]
        self.last_plan = rows.schedule(torus[-1], self.dtype)
        #: For each row of the matrix: a field's columns, and its lines along the last axis.
        self.width, self.lines = math.prod(half(torus)[1:]), math.prod(shape[1:-1])
        #: Rows of the matrix that fill the lanes of the last transform.
        self.row_unit = math.ceil(self.lanes / self.lines)

    def in_groups(self, task: OfGroup, count: int, height: int, workers: int) -> None:
        """Run the task on each group of fields, with a matrix of that height."""

        def of_group(fields: range, workers: int) -> None:
            spectra = matrix.acquire(height, len(fields) * self.width, self.dtype)
            task(spectra, fields, workers)
            matrix.release(spectra)

        in_groups(of_group, count, height * self.width * self.dtype.itemsize, workers)

    def from_inputs(self, spectra: np.ndarray, fields: range, inputs: Inputs, workers: int) -> None:
        def task(first: int, stop: int) -> None:
            self._transform_other_axes(
                _by_field(spectra[first:stop], len(fields)), inputs(fields, first, stop)
            )

        in_runs(task, len(spectra), spectra.shape[1], self.row_unit, workers)

    def down(self, task: Callable[[int, int], None], spectra: np.ndarray, workers: int) -> None:
        """Run the task on each run of columns."""
        in_runs(task, spectra.shape[1], self.plans[0].length, self.lanes, workers)

    def to_output(self, spectra: np.ndarray, fields: range, output: Output, workers: int) -> None:
        height = self.shape[0]

        def task(first: int, stop: int) -> None:
            first_row = (fields.start * height + first) * self.lines
            self._invert_other_axes(_by_field(spectra[first:stop], len(fields)), output, first_row)

        if len(fields) > 1:  # the output's rows follow each other only if each field is whole
            task(0, height)
        else:
            in_runs(task, height, self.width, self.row_unit, workers)

    def _invert_other_axes(self, spectra: np.ndarray, output: Output, first_row: int) -> None:
        """`spectra` has an axis for the fields, one for axis 0, and one for all the others."""
        for plan, kept in zip(self.plans[1:], self.shape[1:]):
            source = spectra.reshape(*spectra.shape[:2], plan.length, -1)
            cropped = np.empty((*source.shape[:2], kept, source.shape[3]), self.dtype)
            columns.transform(cropped, source, fft.work_space(plan.length, self.dtype), plan)
            spectra = cropped.reshape(-1, *cropped.shape[2:])
        work = fft.work_space(self.last_plan.complex.length, self.dtype)
        rows.to_fields(spectra, work, self.last_plan, output, first_row)

    def _transform_other_axes(self, spectra: np.ndarray, values: np.ndarray, axis: int = 1) -> None:
        """The way back, along the axes from that one on: from `values` on the grid to `spectra` as above."""
        if axis == len(self.plans):
            work = [fft.work_space(self.last_plan.complex.length, self.dtype) for _ in range(2)]
            rows.to_spectra(spectra, values, *work, self.last_plan)
            return
        plan = self.plans[axis]
        out = spectra.reshape(*spectra.shape[:2], plan.length, -1)
        source = np.empty((*values.shape[:3], out.shape[3]), self.dtype)
        source_rows, value_rows = (x.reshape(-1, *x.shape[2:]) for x in (source, values))
        self._transform_other_axes(source_rows, value_rows, axis + 1)
        columns.transform(out, source, fft.work_space(plan.length, self.dtype), plan)


_passes = functools.lru_cache(maxsize=16)(_Passes)


def _by_field(spectra: np.ndarray, fields: int) -> np.ndarray:
    return spectra.reshape(len(spectra), fields, -1).swapaxes(0, 1)
