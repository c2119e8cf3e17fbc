"""A torus in one dimension. Short fields take a vector lane each; `long_lines` has the others."""

from dataclasses import replace

import numpy as np

from ..._operators.noise.stream import Given, Source
from ..._operators.torus import Torus
from ..._support.arrays import Shape
from ..._support.arrays.host import HOST
from . import fft, long_lines, noise, rows
from .output import Output
from .tasks import in_runs

#: Up to here a draw of one field, which leaves the other lanes idle, still takes little longer than its call.
_LONGEST_WHOLE = 2**14


def covers(torus: Shape) -> bool:
    return (rows if torus[0] <= _LONGEST_WHOLE else long_lines).covers(torus[0])


def draw(torus: Torus, source: Source, output: Output, workers: int) -> None:
    """As `passes.draw`."""
    if torus.torus[0] > _LONGEST_WHOLE:
        long_lines.draw(torus, source, output, workers)
        return
    dtype = fft.complex_dtype(output.fields.dtype)
    plan = rows.schedule(torus.torus[0], dtype)

    def task(first: int, stop: int) -> None:
        spectra = noise.scaled(
            source.part(HOST, first, stop - first), _amplitudes(torus, first, stop), workers=1
        )
        rows.to_fields(spectra[None], fft.work_space(plan.complex.length, dtype), plan, output, first)

    in_runs(task, source.count, torus.noise_size // 2, fft.lanes(dtype), workers)


def adjoint(torus: Torus, x: np.ndarray, xi: np.ndarray, workers: int) -> None:
    """As `passes.adjoint`."""
    if torus.torus[0] > _LONGEST_WHOLE:
        long_lines.adjoint(torus, x, xi, workers)
        return
    dtype = fft.complex_dtype(x.dtype)
    plan = rows.schedule(torus.torus[0], dtype)

    def task(first: int, stop: int) -> None:
        spectra = xi[first:stop].view(dtype)
        work = [fft.work_space(plan.complex.length, dtype) for _ in range(2)]
        rows.to_spectra(spectra[None], x[None, first:stop], *work, plan)
        np.conjugate(spectra, out=spectra)
        spectra *= _amplitudes(torus, first, stop)

    in_runs(task, len(x), torus.noise_size // 2, fft.lanes(dtype), workers)


def covary(torus: Torus, x: np.ndarray, output: Output, workers: int) -> None:
    """As `passes.covary`."""
    xi = np.empty((len(x), torus.noise_size), x.dtype)
    adjoint(torus, x, xi, workers)
    draw(replace(torus, amplitude=abs(torus.amplitude)), Given(xi), output, workers)


def _amplitudes(torus: Torus, first: int, stop: int) -> np.ndarray:
    """A row for each of those fields, or one for them all."""
    amplitude = np.asarray(torus.amplitude)
    return np.ascontiguousarray(amplitude[first:stop] if torus.is_per_field else amplitude[None])
