"""Draws that never form the torus: each block of lines is made, transformed and cropped in cache."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from ..._arrays import Shape, cut
from ..._components.axes import Panels
from ..._components.factors import Factors
from ..._components.torus import Torus, half, multiplicity
from ..._noise import Stream
from ..host import Host
from .jit import in_threads
from .matmul import multiply
from .moves import gather, gather_line, join_blocks
from .noise import UNFOLDED, fill

_BLOCK = 2**16  # values in a block: about the size of a core's own cache
_SMALL = 2**17  # a spectrum of up to this many entries is drawn whole

#: Fills a block of columns of a field's spectrum, from the given column on.
Filler = Callable[[np.ndarray, int, int], None]


def normals(stream: Stream, first: int, blocks: int, dtype: str, workers: int) -> np.ndarray:
    out = np.empty((stream.count, 2 * blocks), dtype)
    ones = np.ones(min(blocks, _BLOCK), dtype)
    fields, pieces = max(1, _BLOCK // max(blocks, 1)), math.ceil(blocks / _BLOCK)

    def task(index: int) -> None:
        field, at = index // pieces * fields, index % pieces * _BLOCK
        block = out[field : field + fields, 2 * at : 2 * (at + _BLOCK)]
        fill(block, ones[: blocks - at], stream.state, field, first + at, 31, 0, UNFOLDED)

    in_threads(task, math.ceil(stream.count / fields) * pieces, workers)
    return out


def matmul(a: np.ndarray, b: np.ndarray, workers: int) -> np.ndarray:
    """A matrix times a matrix, or times a stack of them."""
    a, stack = np.ascontiguousarray(a), np.ascontiguousarray(b if b.ndim == 3 else b[None])
    count, rows, columns = len(stack), len(a), stack.shape[2]
    out = np.empty((count, rows, columns), a.dtype)
    tasks = min(4 * workers, out.size * a.shape[1] // 2**22 + 1)

    def task(index: int) -> None:
        def share(size: int, unit: int) -> tuple[int, int]:
            step = math.ceil(size / tasks / unit) * unit
            return min(index * step, size), min((index + 1) * step, size)

        if count >= tasks:
            part = slice(*share(count, 1))
            multiply(a, stack[part], out[part], 0, columns, False)
        elif count == 1 and rows > columns:
            part = slice(*share(rows, 4))
            multiply(a[part], stack, out[:, part], 0, columns, False)
        else:
            multiply(a, stack, out, *share(columns, 24), False)

    in_threads(task, tasks, workers)
    return out if b.ndim == 3 else out[0]


def work_values(factors: Factors) -> int:
    """A bound on the temporary values that one field needs."""
    total = 3 * (factors.noise_size - factors.torus_noise) + 7 * sum(t.noise_size for t in factors.tori[1:])
    for torus in factors.tori[:1]:
        total += torus.noise_size * (3 if len(torus.torus) == 1 else 1)
    for smooth in factors.smooths:
        nodes = [n if m is None else m.inputs for n, m in zip(factors.shape, smooth.maps)]
        last = nodes[0] * math.prod(factors.shape[1:]) if _fuses(factors, smooth.maps[0]) else factors.points
        total += 3 * math.prod(nodes) + 2 * last
    return total


def synthesise(backend: Host, factors: Factors, stream: Stream, out: np.ndarray | None) -> np.ndarray:
    out = np.empty((stream.count, *factors.shape), factors.dtype) if out is None else out
    extra = factors.torus_fields(backend, stream, skip=1)
    late_mean = factors.anchored and factors.mean is not None
    writer = _Writer(backend, factors, factors.smooth_noise(backend, stream), extra, out)
    writer.mean = None if late_mean else factors.mean
    torus = factors.tori[0] if factors.tori else None
    if torus is None:
        _no_torus(writer, backend.workers)
    elif _is_small(torus):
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
    if len(factors.tori) != 1 or len(factors.shape) == 1 or _is_small(factors.tori[0]):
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

    _two_passes(torus, filler, _Writer(backend, factors, noise, [], spikes), backend.workers)
    return spikes


def _is_small(torus: Torus) -> bool:
    awkward_line = len(torus.torus) == 1 and _line_shape(torus.torus[0])[0] < 16
    return torus.noise_size <= 2 * _SMALL or awkward_line


def _fuses(factors: Factors, first_map: Any) -> bool:
    """Whether interpolation along axis 0 can be left to the `_Writer`."""
    whole = any(map(_is_small, factors.tori[:1])) or factors.points <= _SMALL
    return isinstance(first_map, Panels) and math.prod(factors.shape[1:]) >= 24 and not whole


class _Writer:
    """Adds the other components and the mean to a block of the torus field, and stores it."""

    def __init__(
        self,
        backend: Host,
        factors: Factors,
        noise: list[np.ndarray],
        extra: list[np.ndarray],
        out: np.ndarray,
    ) -> None:
        self.out, self.complete = out, extra
        self.mean: Any = None
        self.pending: list[tuple[np.ndarray, np.ndarray]] = []
        for smooth, xi in zip(factors.smooths, noise):
            if _fuses(factors, smooth.maps[0]):
                matrix, stacks = smooth.short_of_axis_0(backend, xi)
                self.pending.append((matrix, np.ascontiguousarray(stacks)))
            else:
                self.complete.append(smooth.apply(backend, xi))

    def store(self, fields: slice, rows: slice, values: Any) -> None:
        target = self.out[fields, rows]
        if self.mean is None:
            target[...] = values
        else:
            np.add(values, self.mean[rows] if np.ndim(self.mean) else self.mean, out=target)
        for part in self.complete:
            target += part[fields, rows]
        for matrix, stacks in self.pending:
            flat, width = target.reshape(1, target.shape[1], -1), len(matrix)
            start, stop = rows.start, rows.start + flat.shape[1]
            for panel in range(start // width, (stop - 1) // width + 1):
                low, high = max(start, panel * width), min(stop, (panel + 1) * width)
                weights = matrix[low - panel * width : high - panel * width]
                block = flat[:, low - start : high - start]
                multiply(weights, stacks[fields, panel], block, 0, flat.shape[2], True)


def _rows_at_once(row_size: int) -> int:
    return max(4 * (_BLOCK // row_size // 4), 16 if row_size <= 2**14 else 4)


def _no_torus(writer: _Writer, workers: int) -> None:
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


def _whole_fields(torus: Torus, stream: Stream, writer: _Writer, workers: int) -> None:
    scale = np.ascontiguousarray(torus.unfolded()).ravel()
    step = max(1, _BLOCK // scale.size)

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


class _Columns:
    """A spectrum as a matrix, stored in blocks of columns that each fit the cache."""

    def __init__(self, rows: int, columns: int, real: np.dtype) -> None:
        self.columns = columns
        # A power of two, so that `fill` needs no division.
        self.width = 1 << min(max(8, _BLOCK // rows), columns).bit_length() - 1
        self.blocks = np.empty((math.ceil(columns / self.width), rows, self.width), np.result_type(real, 1j))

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


def _two_passes(torus: Torus, filler: Filler, writer: _Writer, workers: int) -> None:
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


def _line_shape(size: int) -> tuple[int, int]:
    rows = next(k for k in range(math.isqrt(size), 0, -1) if size % k == 0)
    return rows, size // rows


def _long_line(torus: Torus, stream: Stream, writer: _Writer, workers: int) -> None:
    """Bailey's four-step FFT: frequency `k0 * m1 + k1` and position `j1 * m0 + j0` of `m = m0 * m1`."""
    (period,), (size,), real = torus.torus, torus.shape, torus.amplitude.dtype
    m0, m1 = _line_shape(period)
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
            part = slice(index * 4 * _BLOCK, min((index + 1) * 4 * _BLOCK, size))
            writer.store(slice(field, field + 1), part, line.ravel()[part])

        spectrum.transform(filler, field, workers, twiddle)
        in_threads(transform, math.ceil(m0 / step), workers)
        in_threads(store, math.ceil(size / (4 * _BLOCK)), workers)
