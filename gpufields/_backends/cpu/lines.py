"""Draws in one dimension. Short fields take a vector lane each; a long one is folded into a matrix."""

import functools
import math

import numpy as np

from ..._noise.stream import Stream
from ..._operators.torus import Torus
from . import columns, fft, matrix, noise, rows
from .output import Output
from .tasks import in_groups, in_runs

#: Up to here a draw of one field, which leaves the other lanes idle, still takes little longer than its call.
_LONGEST_WHOLE = 2**14


def covers(period: int) -> bool:
    if period <= _LONGEST_WHOLE:
        return rows.covers(period)
    height, width = _folded(period)
    return fft.covers(height) and rows.covers(width)


def draw(torus: Torus, stream: Stream, first_block: int, output: Output, workers: int) -> None:
    """Write the torus's fields, from the stream's blocks from that one on."""
    (_whole if torus.torus[0] <= _LONGEST_WHOLE else _in_four_steps)(
        torus, stream, first_block, output, workers
    )


def _whole(torus: Torus, stream: Stream, first_block: int, output: Output, workers: int) -> None:
    dtype, entries = fft.complex_dtype(output.fields.dtype), torus.noise_size // 2
    amplitude = np.ascontiguousarray(torus.amplitude).reshape(-1, entries)
    plan = rows.schedule(torus.torus[0], dtype)

    def task(first: int, stop: int) -> None:
        spectra = np.empty((stop - first, entries), dtype)
        scale = amplitude[first:stop] if torus.is_per_field else amplitude
        noise.fill(spectra, scale, stream.part(first, stop - first), first_block, workers=1)
        rows.to_fields(spectra[None], fft.work_space(plan.complex.length, dtype), plan, output, first)

    in_runs(task, stream.count, entries, fft.lanes(dtype), workers)


def _in_four_steps(torus: Torus, stream: Stream, first_block: int, output: Output, workers: int) -> None:
    """Bailey's FFT: frequency `k0 * width + k1` and position `j1 * height + j0`."""
    dtype, (height, width) = fft.complex_dtype(output.fields.dtype), _folded(torus.torus[0])
    down, along = fft.schedule(height, dtype), rows.schedule(width, dtype)
    twiddles, lanes, entries = _twiddles(height, width, dtype), fft.lanes(dtype), width // 2 + 1

    def of_field(field: int, spectrum: np.ndarray, workers: int) -> None:
        source = np.ascontiguousarray(torus.of_field(field).amplitude), stream.state, field, first_block
        line = output._replace(fields=output.fields[field : field + 1])

        def first_pass(first: int, stop: int) -> None:
            work, streams = fft.work_space(height, dtype), matrix.is_streamed(spectrum)
            columns.of_line_noise(spectrum, work, down, twiddles, *source, width, first, stop, streams)

        def second_pass(first: int, stop: int) -> None:
            work = fft.work_space(along.complex.length, dtype)
            rows.to_line(spectrum[None, first:stop], work, along, line, first, height)

        in_runs(first_pass, entries, height, lanes, workers)
        in_runs(second_pass, height, entries, lanes, workers)

    def of_group(fields: range, workers: int) -> None:
        spectrum = matrix.acquire(height, entries, dtype)
        for field in fields:
            of_field(field, spectrum, workers)
        matrix.release(spectrum)

    in_groups(of_group, stream.count, height * entries * dtype.itemsize, workers)


@functools.lru_cache(maxsize=16)
def _folded(size: int) -> tuple[int, int]:
    """The most nearly square matrix with `size` entries."""
    height = next(k for k in range(math.isqrt(size), 0, -1) if size % k == 0)
    return height, size // height


@functools.lru_cache(maxsize=4)
def _twiddles(height: int, width: int, dtype: np.dtype) -> columns.LineTwiddles:
    period, fine = height * width, 2**columns.FINE_BITS
    powers = np.outer(range(height), range(fft.lanes(dtype))), np.arange(0, period, fine), np.arange(fine)
    return columns.LineTwiddles(*(fft.roots(steps % period, period, dtype) for steps in powers))
