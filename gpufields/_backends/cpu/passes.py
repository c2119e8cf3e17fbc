"""Draws that never form the torus: each block of lines is made, transformed and cropped in cache."""

import collections
import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.fft

from ..._arrays import Shape, cut
from ..._arrays.host import HOST
from ..._components.torus import Torus, half, multiplicity
from ..._machine.cache import CACHE
from ..._noise.stream import Stream
from .jit import BLOCK, in_threads
from .moves import gather, gather_line, join_blocks
from .noise import fill_columns, fill_rows
from .writer import Writer, is_small, line_shape

#: Fills a block of a spectrum, given the block, the field and the block's first column.
Filler = Callable[[np.ndarray, int, int], None]
#: A task that only copies and adds takes this many times the values of one that transforms.
_LIGHT_TASK = 4
#: Complex values side by side in a block: at least a cache line.
_LEAST_WIDTH = 8
#: The last spectrum's memory, if it is not huge: faulting in fresh pages costs a tenth of a draw.
_SPARE: collections.deque[np.ndarray] = collections.deque(maxlen=1)
_MOST_SPARE_BYTES = 2**28
CACHE.on_clear.append(_SPARE.clear)


def draw(torus: Torus | None, stream: Stream, writer: Writer, workers: int) -> None:
    """Hand the writer all of the torus's fields, block by block."""
    if torus is None:
        _no_torus(writer, workers)
    elif is_small(torus):
        _whole_fields(torus, stream, writer, workers)
    elif len(torus.torus) == 1:
        _long_line(torus, stream, writer, workers)
    else:
        amplitudes = _Amplitudes(torus)

        def noise(block: np.ndarray, field: int, column: int) -> None:
            scale = amplitudes.block(field, column, block.shape[1])
            fill_columns(block, scale, stream, field, column, stride=amplitudes.columns.size)

        _two_passes(torus, noise, writer, workers)


def convolve(torus: Torus, spikes: np.ndarray, writer: Writer, workers: int) -> None:
    """As `draw`, for the covariance matrix times `spikes`. Rows of zeros are not transformed forward."""
    amplitudes, rows = _Amplitudes(torus), torus.shape[0]
    weights = multiplicity(HOST, torus.torus[-1], torus.amplitude.dtype.name)
    step = _rows_at_once(math.prod(torus.torus[1:]))

    def forward(spectrum: _Columns, field: int) -> None:
        def task(index: int) -> None:
            part = spikes[field, index * step : (index + 1) * step]
            used = np.flatnonzero(part.reshape(len(part), -1).any(axis=1))
            spectra = scipy.fft.rfftn(part[used], torus.torus[1:], workers=1)
            spectra *= weights
            spectrum.set_rows(index * step, len(part), used, spectra.reshape(len(used), spectrum.columns))

        in_threads(task, math.ceil(rows / step), workers)

    def product(block: np.ndarray, field: int, column: int) -> None:
        block[rows:] = 0
        transformed = scipy.fft.fft(block, axis=0, overwrite_x=True, workers=1)
        np.multiply(transformed, amplitudes.block(field, column, block.shape[1]) ** 2, out=block)

    _two_passes(torus, product, writer, workers, prepare=forward)


def _rows_at_once(row_size: int) -> int:
    """About a `BLOCK`, in the fours that SciPy transforms together; 16, if they are short enough."""
    least = 16 if row_size <= 2**14 else 4
    return max(4 * (BLOCK // row_size // 4), least)


def _no_torus(writer: Writer, workers: int) -> None:
    count, rows = writer.out.shape[:2]
    step = _LIGHT_TASK * _rows_at_once(math.prod(writer.out.shape[2:]))
    fields = 1 if writer.pending else max(1, step // rows)
    blocks = math.ceil(rows / step)

    def task(index: int) -> None:
        field, row = index // blocks * fields, index % blocks * step
        writer.store(slice(field, field + fields), slice(row, row + step), 0.0)

    in_threads(task, math.ceil(count / fields) * blocks, workers)


def _invert(z: np.ndarray, torus: Shape, shape: Shape) -> np.ndarray:
    """The cropped inverse over all axes but the first. SciPy ignores what is not Hermitian."""
    for axis, size in enumerate(shape[:-1], 1):
        z = cut(scipy.fft.ifft(z, axis=axis, norm="forward", overwrite_x=True, workers=1), axis, 0, size)
    return scipy.fft.irfft(z, torus[-1], norm="forward", workers=1)[..., : shape[-1]]


def _whole_fields(torus: Torus, stream: Stream, writer: Writer, workers: int) -> None:
    entries, real = math.prod(half(torus.torus)), torus.amplitude.dtype
    shared = None if torus.is_per_field else np.ascontiguousarray(torus.unfolded()).ravel()
    step = max(1, BLOCK // entries)

    def task(index: int) -> None:
        field = index * step
        count = min(step, stream.count - field)
        z = np.empty((count, *half(torus.torus)), np.result_type(real, 1j))
        rows = z.reshape(count, entries).view(real)
        if shared is None:
            own = replace(torus, amplitude=torus.amplitude[field : field + count]).unfolded()
            for k in range(count):
                fill_rows(rows[k : k + 1], own[k].ravel(), stream, field + k, first=0)
        else:
            fill_rows(rows, shared, stream, field, first=0)
        writer.store(slice(field, field + step), slice(None), _invert(z, torus.torus, torus.shape))

    in_threads(task, math.ceil(stream.count / step), workers)


class _Amplitudes:
    """Reads a torus's amplitudes as a matrix: axis 0 by all the other axes."""

    def __init__(self, torus: Torus) -> None:
        self.torus, stored = torus, torus.of_field(0).amplitude
        index = [np.arange(m) for m in half(torus.torus)]
        if torus.folded:
            index = [np.minimum(k, m - k) for k, m in zip(index, torus.torus)]
        #: For each column of the spectrum, its column of the stored matrix.
        self.columns = np.ravel_multi_index(np.ix_(*index[1:]), stored.shape[1:]).ravel().astype(np.uint64)

    def block(self, field: int, column: int, width: int) -> np.ndarray:
        stored = self.torus.of_field(field).amplitude
        scale = np.empty((self.torus.torus[0], width), stored.dtype)
        columns = self.columns.take(np.arange(column, column + width), mode="clip")
        gather(scale, stored.reshape(len(stored), -1), columns)
        return scale


class _Columns:
    """A spectrum as a matrix, stored in blocks of columns that each fit the cache."""

    def __init__(self, rows: int, columns: int, real: np.dtype) -> None:
        self.columns = columns
        widest = min(max(_LEAST_WIDTH, BLOCK // rows), columns)
        self.width = 2 ** (widest.bit_length() - 1)  # a power of two, so that the noise needs no division
        shape, dtype = (math.ceil(columns / self.width), rows, self.width), np.result_type(real, 1j)
        with contextlib.suppress(IndexError):
            self.blocks = _SPARE.pop()  # one step, so two threads cannot both take it
            if (self.blocks.shape, self.blocks.dtype) == (shape, dtype):
                return
        self.blocks = np.empty(shape, dtype)

    def release(self) -> None:
        if self.blocks.nbytes <= _MOST_SPARE_BYTES:
            _SPARE.append(self.blocks)

    def transform(self, filler: Filler, field: int, workers: int, then: Filler | None = None) -> None:
        """Fill each block, invert it along axis 0 in place, and `then` change it while it is in cache."""

        def task(index: int) -> None:
            block, column = self.blocks[index], index * self.width
            filler(block, field, column)
            result = scipy.fft.ifft(block, axis=0, norm="forward", overwrite_x=True, workers=1)
            if not np.may_share_memory(result, block):
                block[...] = result
            if then:
                then(block, field, column)

        in_threads(task, len(self.blocks), workers)

    def rows(self, first: int, stop: int) -> np.ndarray:
        rows = np.empty((stop - first, self.columns), self.blocks.dtype)
        join_blocks(rows.view(np.uint64), self.blocks.view(np.uint64), first)
        return rows

    def set_rows(self, first: int, count: int, used: np.ndarray, values: np.ndarray) -> None:
        """`count` rows from `first` on become 0, but for the `used` ones among them."""
        rows = np.zeros((count, len(self.blocks) * self.width), self.blocks.dtype)
        rows[used, : self.columns] = values
        self.blocks[:, first : first + count] = rows.reshape(count, -1, self.width).swapaxes(0, 1)


def _two_passes(
    torus: Torus,
    filler: Filler,
    writer: Writer,
    workers: int,
    prepare: Callable[[_Columns, int], None] | None = None,
) -> None:
    """Along axis 0 by blocks of columns; then along the other axes, for the rows that the grid keeps.

    `prepare` may put something into a field's spectrum for `filler` to work on.
    """
    rows, rest = torus.shape[0], half(torus.torus)[1:]
    spectrum = _Columns(torus.torus[0], math.prod(rest), torus.amplitude.dtype)
    step = _rows_at_once(math.prod(torus.torus[1:]))
    for field in range(len(writer.out)):

        def task(index: int, field: int = field) -> None:
            first, stop = index * step, min((index + 1) * step, rows)
            values = _invert(spectrum.rows(first, stop).reshape(-1, *rest), torus.torus[1:], torus.shape[1:])
            writer.store(slice(field, field + 1), slice(first, stop), values)

        if prepare:
            prepare(spectrum, field)
        spectrum.transform(filler, field, workers)
        in_threads(task, math.ceil(rows / step), workers)
    spectrum.release()


def _long_line(torus: Torus, stream: Stream, writer: Writer, workers: int) -> None:
    """Bailey's four-step FFT: frequency `k0 * m1 + k1` and position `j1 * m0 + j0` of `m = m0 * m1`."""
    (period,), (size,) = torus.torus, torus.shape
    real = torus.amplitude.dtype
    m0, m1 = line_shape(period)
    spectrum = _Columns(m0, m1 // 2 + 1, real)
    line = np.empty((math.ceil(size / m0), m0), real)
    turn = 2j * np.pi / period * np.arange(m0)[:, None]
    twiddles_within_block = np.exp(turn * np.arange(spectrum.width)).astype(spectrum.blocks.dtype)
    step, run = _rows_at_once(m1), _LIGHT_TASK * BLOCK

    def noise(block: np.ndarray, field: int, column: int) -> None:
        scale = np.empty(block.shape, real)
        gather_line(scale, torus.of_field(field).amplitude, column, m1, period)
        fill_columns(block, scale, stream, field, column, stride=m1, period=period)

    def twiddle(block: np.ndarray, field: int, column: int) -> None:
        block *= twiddles_within_block
        block *= np.exp(turn * column).astype(block.dtype)

    def transform(index: int) -> None:
        first, stop = index * step, min((index + 1) * step, m0)
        line[:, first:stop] = _invert(spectrum.rows(first, stop), (m1,), (len(line),)).T

    for field in range(stream.count):

        def store(index: int, field: int = field) -> None:
            part = slice(index * run, min((index + 1) * run, size))
            writer.store(slice(field, field + 1), part, line.ravel()[part])

        spectrum.transform(noise, field, workers, then=twiddle)
        in_threads(transform, math.ceil(m0 / step), workers)
        in_threads(store, math.ceil(size / run), workers)
    spectrum.release()
