"""The products of a torus in two passes, which never form the torus itself.

One pass transforms along axis 0, a block of columns at a time, and the other along the remaining axes.
Between the two passes the spectra are one complex matrix, with a row for each grid point of axis 0. Small
fields lie side by side in it, so that they fill the vector lanes together and never leave the cache.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._operators.noise.stream import Given, Source, Stream
from ..._operators.torus import Torus, half
from ..._support.arrays import Shape
from . import columns, fft, matrix, rows
from .jit import Kernel
from .noise import states_of
from .output import Output
from .tasks import Workers, in_groups, in_long_runs, in_runs

#: The spectra of a group of small fields: half of a core's second cache.
_GROUP_BYTES = 2**19
#: The values of some fields, from one index of their axis 0 up to another. Their last axis is contiguous.
Inputs = Callable[[range, int, int], np.ndarray]


class TorusKernels(ABC):
    """The three products of a torus of one size and precision. Its tables are kept from draw to draw."""

    @abstractmethod
    def draw(self, torus: Torus, source: Source, output: Output, workers: Workers) -> None:
        """Write the torus's fields. Normals that are given must be contiguous within each field."""

    @abstractmethod
    def adjoint(self, torus: Torus, x: np.ndarray, xi: np.ndarray, workers: Workers) -> None:
        """The transpose of `draw`, from contiguous fields `x` into the first columns of `xi`."""

    def covary(self, torus: Torus, x: np.ndarray, output: Output, workers: Workers) -> None:
        """As `draw`, for the covariance matrix times contiguous fields.

        They cover at least the grid along the first axis, and any part of the torus along the others.
        """
        xi = np.empty((len(x), torus.noise_size), x.dtype)
        self.adjoint(torus, x, xi, workers)
        self.draw(replace(torus, amplitude=abs(torus.amplitude)), Given(xi), output, workers)


class TwoPasses(TorusKernels):
    """The products as one pass down the columns of a matrix of spectra, and one along its rows."""

    #: The kernels of the pass down the columns, with the parameters of those in `columns`.
    of_noise: Kernel
    of_given: Kernel
    to_noise: Kernel
    #: Whether several small fields may lie side by side in one matrix.
    shares_matrix = True

    def __init__(self, plan: fft.Schedule, layout: tuple[Any, ...], height: int, width: int) -> None:
        """`plan` and `layout` are those of `Columns`. The matrix of one field has that height and width."""
        self.plan, self.layout, self.height, self.width = plan, layout, height, width
        self.dtype = plan.twiddles.dtype
        self.lanes = fft.lanes(self.dtype)

    @abstractmethod
    def from_inputs(self, spectra: np.ndarray, fields: range, inputs: Inputs, workers: Workers) -> None:
        """Fill the matrix with the transforms of those fields along its rows."""

    @abstractmethod
    def to_output(self, spectra: np.ndarray, fields: range, output: Output, workers: Workers) -> None:
        """Invert the transforms along the rows of the matrix, and write the fields."""

    def draw(self, torus: Torus, source: Source, output: Output, workers: Workers) -> None:
        if isinstance(source, Stream):
            noise = states_of(source), source.offset // 2
            self.run(torus, source.count, workers, self.of_noise, *noise, output=output)
        else:
            self.run(torus, source.count, workers, self.of_given, source.xi, output=output)

    def adjoint(self, torus: Torus, x: np.ndarray, xi: np.ndarray, workers: Workers) -> None:
        self.run(torus, len(x), workers, self.to_noise, xi, inputs=_inputs_from(x))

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
        """For `count` fields: transform any inputs, run `kernel` on the columns, and write any output.

        The inputs may have a greater `height` than the output.
        """
        amplitudes, height = amplitude_rows(torus), max(height, self.height)
        transforms = 2 if inputs and output else 1

        def of_group(fields: range, workers: Workers) -> None:
            def down(first: int, stop: int) -> None:
                work = self.plan.work_space(transforms)
                task = columns.Columns(work, self.plan, amplitudes, self.layout, fields.start, first, stop)
                kernel(spectra, task, *arguments)

            spectra = matrix.acquire(height, len(fields) * self.width, self.dtype)
            if inputs:
                self.from_inputs(spectra, fields, inputs, workers)
            in_long_runs(down, spectra.shape[1], self.plan.length, self.lanes, workers)
            if output:
                self.to_output(spectra, fields, output, workers)
            matrix.release(spectra)

        fields_in_cache = max(1, _GROUP_BYTES // (height * self.width * self.dtype.itemsize))
        in_groups(of_group, count, fields_in_cache if self.shares_matrix else 1, workers)


class SeveralAxes(TwoPasses):
    """A torus of two or more axes."""

    of_noise, of_given, to_noise = columns.of_noise, columns.of_given, columns.to_noise

    @staticmethod
    def covers(torus: Shape) -> bool:
        return len(torus) > 1 and all(map(fft.covers, torus[:-1])) and rows.covers(torus[-1])

    def __init__(self, torus: Shape, shape: Shape, folded: bool, dtype: np.dtype) -> None:
        self.plans = [fft.schedule(size, dtype) for size in torus[:-1]]
        super().__init__(self.plans[0], columns.offsets(torus, folded), shape[0], math.prod(half(torus)[1:]))
        self.shape, self.last_plan = shape, rows.schedule(torus[-1], dtype)
        #: A field's lines along the last axis, per row of the matrix.
        self.lines = math.prod(shape[1:-1])
        #: Rows of the matrix that fill the lanes of the last transform.
        self.row_unit = math.ceil(self.lanes / self.lines)

    def covary(self, torus: Torus, x: np.ndarray, output: Output, workers: Workers) -> None:
        self.convolve(torus, _inputs_from(x), x.shape[1], len(x), output, workers)

    def convolve(
        self, torus: Torus, inputs: Inputs, height: int, count: int, output: Output, workers: Workers
    ) -> None:
        """As `covary`, for `count` fields of that height, which are made as they are needed."""
        self.run(torus, count, workers, columns.covary, inputs=inputs, output=output, height=height)

    def from_inputs(self, spectra: np.ndarray, fields: range, inputs: Inputs, workers: Workers) -> None:
        def task(first: int, stop: int) -> None:
            self._transform_other_axes(
                _by_field(spectra[first:stop], len(fields)), inputs(fields, first, stop)
            )

        in_runs(task, len(spectra), spectra.shape[1], self.row_unit, workers)

    def to_output(self, spectra: np.ndarray, fields: range, output: Output, workers: Workers) -> None:
        # With more axes, a task reads all its rows before it writes any, so they must fit in the cache.
        has_two_axes = len(self.plans) == 1

        def task(first: int, stop: int) -> None:
            first_row = (fields.start * self.height + first) * self.lines
            ahead = self.row_unit if has_two_axes else stop - first
            upcoming = matrix.rows_to_prefetch(spectra, first + ahead, stop + ahead)
            self._invert_other_axes(_by_field(spectra[first:stop], len(fields)), output, first_row, upcoming)

        if len(fields) > 1:  # the output's rows follow each other only if each field is whole
            task(0, self.height)
        else:
            (in_long_runs if has_two_axes else in_runs)(task, self.height, self.width, self.row_unit, workers)

    def _invert_other_axes(
        self, spectra: np.ndarray, output: Output, first_row: int, upcoming: np.ndarray
    ) -> None:
        """`spectra` has an axis for the fields, one for axis 0, and one for all the others."""
        for plan, kept in zip(self.plans[1:], self.shape[1:]):
            source = spectra.reshape(*spectra.shape[:2], plan.length, -1)
            cropped = np.empty((*source.shape[:2], kept, source.shape[3]), self.dtype)
            columns.transform(cropped, source, plan.work_space(), plan)
            spectra = cropped.reshape(-1, *cropped.shape[2:])
        rows.to_fields(
            spectra, self.last_plan.complex.work_space(), self.last_plan, output, first_row, upcoming
        )

    def _transform_other_axes(self, spectra: np.ndarray, values: np.ndarray, axis: int = 1) -> None:
        """The way back, along the axes from that one on: from `values` on the grid to `spectra` as above."""
        if axis == len(self.plans):
            rows.to_spectra(spectra, values, self.last_plan.complex.work_space(2), self.last_plan)
            return
        plan = self.plans[axis]
        out = spectra.reshape(*spectra.shape[:2], plan.length, -1)
        source = np.empty((*values.shape[:3], out.shape[3]), self.dtype)
        source_rows, value_rows = (x.reshape(-1, *x.shape[2:]) for x in (source, values))
        self._transform_other_axes(source_rows, value_rows, axis + 1)
        columns.transform(out, source, plan.work_space(), plan)


def amplitude_rows(torus: Torus) -> np.ndarray:
    """The stored amplitudes, with a row for each field or one for them all."""
    stored = np.ascontiguousarray(torus.amplitude)
    return stored.reshape(len(stored) if torus.is_per_field else 1, -1)


def _inputs_from(x: np.ndarray) -> Inputs:
    return lambda fields, first, stop: x[fields.start : fields.stop, first:stop]


def _by_field(spectra: np.ndarray, fields: int) -> np.ndarray:
    return spectra.reshape(len(spectra), fields, -1).swapaxes(0, 1)
