"""Draws that never form the torus: each block of lines is made, transformed and cropped in cache."""

import collections
import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from ..._arrays import Shape, cut
from ..._cache import CACHE
from ..._components.factors import Factors
from ..._components.torus import Torus, half, multiplicity
from ..._noise import Stream
from ..host import Host
from .jit import BLOCK, in_threads
from .moves import gather, gather_line, join_blocks
from .noise import UNFOLDED, fill
from .writer import Writer, fuses, is_small, line_shape

#: Fills a block of columns of a field's spectrum, from the given column on.
Filler = Callable[[np.ndarray, int, int], None]


def work_values(factors: Factors) -> int:
    """A bound on the temporary values that one field needs."""
    total = 3 * (factors.noise_size - factors.torus_noise) + 7 * sum(t.noise_size for t in factors.tori[1:])
    for torus in factors.tori[:1]:
        total += torus.noise_size * (3 if len(torus.torus) == 1 else 1)
    for smooth in factors.smooths:
        nodes = [n if m is None else m.inputs for n, m in zip(factors.shape, smooth.maps)]
        last = nodes[0] * math.prod(factors.shape[1:]) if fuses(factors, smooth.maps[0]) else factors.points
        total += 3 * math.prod(nodes) + 2 * last
    return total


def synthesise(backend: Host, factors: Factors, stream: Stream, out: np.ndarray | None) -> np.ndarray:
    out = np.empty((stream.count, *factors.shape), factors.dtype) if out is None else out
    extra = factors.torus_fields(backend, stream, skip=1)
    late_mean = factors.anchored and factors.mean is not None
    writer = Writer(backend, factors, factors.smooth_noise(backend, stream), extra, out)
    writer.mean = None if late_mean else factors.mean
    torus = factors.tori[0] if factors.tori else None
    if torus is None:
        _no_torus(writer, backend.workers)
    elif is_small(torus):
        _whole_fields(torus, stream, writer, backend.workers)
    elif len(torus.torus) == 1:
        _long_line(torus, stream, writer, backend.workers)
    else:
        amplitudes = _Amplitudes(torus)

        def filler(block: np.ndarray, field: int, column: int) -> None:
            scale = amplitudes.block(column, block.shape[1])
            _fill_columns(block, scale, stream, field, column, amplitudes.columns.size, UNFOLDED)

        _two_passes(torus, filler, writer, backend.workers)
    if factors.anchored:
        out -= out[(slice(None), *[slice(0, 1)] * len(factors.shape))].copy()
    if late_mean:
        out += factors.mean
    return out


def covary(backend: Host, factors: Factors, index: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """As `Backend.covary`, transforming only the rows that hold data; `None` where that would not pay."""
    if len(factors.tori) != 1 or len(factors.shape) == 1 or is_small(factors.tori[0]):
        return None
    torus, count = factors.tori[0], len(weights)
    spikes = backend.scatter(weights, index, factors.points).reshape(count, *factors.shape)
    rows = np.unique(index // math.prod(factors.shape[1:]))
    spectra = scipy.fft.rfftn(spikes[:, rows], torus.torus[1:], workers=backend.workers)
    spectra *= multiplicity(backend, torus.torus[-1], factors.dtype)
    spectra = spectra.reshape(count, len(rows), -1)
    noise = [smooth.adjoint(backend, spikes) for smooth in factors.smooths]
    amplitudes = _Amplitudes(torus)

    def filler(block: np.ndarray, field: int, column: int) -> None:
        given = spectra[field, :, column : column + block.shape[1]]
        block.fill(0)
        block[rows, : given.shape[1]] = given
        transformed = scipy.fft.fft(block, axis=0, overwrite_x=True, workers=1)
        np.multiply(transformed, amplitudes.block(column, block.shape[1]) ** 2, out=block)

    _two_passes(torus, filler, Writer(backend, factors, noise, [], spikes), backend.workers)
    return spikes


def _rows_at_once(row_size: int) -> int:
    return max(4 * (BLOCK // row_size // 4), 16 if row_size <= 2**14 else 4)


def _no_torus(writer: Writer, workers: int) -> None:
    count, rows = writer.out.shape[:2]
    step = 4 * _rows_at_once(math.prod(writer.out.shape[2:]))
    fields, blocks = 1 if writer.pending else max(1, step // rows), math.ceil(rows / step)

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
    scale = np.ascontiguousarray(torus.unfolded()).ravel()
    step = max(1, BLOCK // scale.size)

    def task(index: int) -> None:
        field = index * step
        z = np.empty((min(step, stream.count - field), *half(torus.torus)), np.result_type(scale, 1j))
        fill(z.reshape(len(z), -1).view(scale.dtype), scale, stream.state, field, 0, 31, 0, UNFOLDED)
        writer.store(slice(field, field + step), slice(None), _invert(z, torus.torus, torus.shape))

    in_threads(task, math.ceil(stream.count / step), workers)


class _Amplitudes:
    """Reads a torus's amplitudes as a matrix: axis 0 by all the other axes."""

    def __init__(self, torus: Torus) -> None:
        stored = torus.amplitude
        index = [np.arange(m) for m in half(torus.torus)]
        if torus.folded:
            index = [np.minimum(k, m - k) for k, m in zip(index, torus.torus)]
        self.matrix, self.rows = stored.reshape(len(stored), -1), torus.torus[0]
        self.columns = np.ravel_multi_index(np.ix_(*index[1:]), stored.shape[1:]).ravel().astype(np.uint64)

    def block(self, column: int, width: int) -> np.ndarray:
        scale = np.empty((self.rows, width), self.matrix.dtype)
        gather(scale, self.matrix, self.columns.take(np.arange(column, column + width), mode="clip"))
        return scale


def _fill_columns(
    block: np.ndarray, scale: np.ndarray, stream: Stream, field: int, column: int, stride: int, period: int
) -> None:
    shift = block.shape[1].bit_length() - 1
    fill(
        block.reshape(1, -1).view(scale.dtype),
        scale.ravel(),
        stream.state,
        field,
        column,
        shift,
        stride,
        period,
    )


#: The last spectrum's memory, if it is not huge: faulting in fresh pages costs a tenth of a draw.
_SPARE: collections.deque[np.ndarray] = collections.deque(maxlen=1)
_MOST_SPARE_BYTES = 2**28
CACHE.on_clear.append(_SPARE.clear)


class _Columns:
    """A spectrum as a matrix, stored in blocks of columns that each fit the cache."""

    def __init__(self, rows: int, columns: int, real: np.dtype) -> None:
        self.columns = columns
        # A power of two, so that `fill` needs no division.
        self.width = 1 << min(max(8, BLOCK // rows), columns).bit_length() - 1
        shape, dtype = (math.ceil(columns / self.width), rows, self.width), np.result_type(real, 1j)
        with contextlib.suppress(IndexError):
            self.blocks = _SPARE.pop()  # one step, so two threads cannot both take it
            if (self.blocks.shape, self.blocks.dtype) == (shape, dtype):
                return
        self.blocks = np.empty(shape, dtype)

    def release(self) -> None:
        if self.blocks.nbytes <= _MOST_SPARE_BYTES:
            _SPARE.append(self.blocks)

    def transform(self, filler: Filler, field: int, workers: int, twiddle: Any = None) -> None:
        """Fill each block and invert it along axis 0, in place."""

        def task(index: int) -> None:
            block = self.blocks[index]
            filler(block, field, index * self.width)
            result = scipy.fft.ifft(block, axis=0, norm="forward", overwrite_x=True, workers=1)
            if not np.may_share_memory(result, block):
                block[...] = result
            if twiddle:
                twiddle(block, index * self.width)

        in_threads(task, len(self.blocks), workers)

    def rows(self, first: int, stop: int) -> np.ndarray:
        rows = np.empty((stop - first, self.columns), self.blocks.dtype)
        join_blocks(rows.view(np.uint64), self.blocks.view(np.uint64), first)
        return rows


def _two_passes(torus: Torus, filler: Filler, writer: Writer, workers: int) -> None:
    rows, rest = torus.shape[0], half(torus.torus)[1:]
    spectrum = _Columns(torus.torus[0], math.prod(rest), torus.amplitude.dtype)
    step = _rows_at_once(math.prod(torus.torus[1:]))
    for field in range(len(writer.out)):

        def task(index: int, field: int = field) -> None:
            first, stop = index * step, min((index + 1) * step, rows)
            values = _invert(spectrum.rows(first, stop).reshape(-1, *rest), torus.torus[1:], torus.shape[1:])
            writer.store(slice(field, field + 1), slice(first, stop), values)

        spectrum.transform(filler, field, workers)
        in_threads(task, math.ceil(rows / step), workers)
    spectrum.release()


def _long_line(torus: Torus, stream: Stream, writer: Writer, workers: int) -> None:
    """Bailey's four-step FFT: frequency `k0 * m1 + k1` and position `j1 * m0 + j0` of `m = m0 * m1`."""
    (period,), (size,), real = torus.torus, torus.shape, torus.amplitude.dtype
    m0, m1 = line_shape(period)
    spectrum = _Columns(m0, m1 // 2 + 1, real)
    line = np.empty((math.ceil(size / m0), m0), real)
    turn = 2j * np.pi / period * np.arange(m0)[:, None]
    within = np.exp(turn * np.arange(spectrum.width)).astype(spectrum.blocks.dtype)
    step = _rows_at_once(m1)

    def filler(block: np.ndarray, field: int, column: int) -> None:
        scale = np.empty(block.shape, real)
        gather_line(scale, torus.amplitude, column, m1, period)
        _fill_columns(block, scale, stream, field, column, m1, period)

    def twiddle(block: np.ndarray, column: int) -> None:
        block *= within
        block *= np.exp(turn * column).astype(block.dtype)

    def transform(index: int) -> None:
        first, stop = index * step, min((index + 1) * step, m0)
        line[:, first:stop] = _invert(spectrum.rows(first, stop), (m1,), (len(line),)).T

    for field in range(stream.count):

        def store(index: int, field: int = field) -> None:
            part = slice(index * 4 * BLOCK, min((index + 1) * 4 * BLOCK, size))
            writer.store(slice(field, field + 1), part, line.ravel()[part])

        spectrum.transform(filler, field, workers, twiddle)
        in_threads(transform, math.ceil(m0 / step), workers)
        in_threads(store, math.ceil(size / (4 * BLOCK)), workers)
    spectrum.release()
