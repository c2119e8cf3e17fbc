"""Draws through SciPy's transforms, for the sizes that the kernels do not cover."""

import numpy as np
import scipy.fft

from ..._arrays import cut
from ..._noise.stream import Stream
from ..._operators.torus import Torus, half
from . import fft, noise


def fields(torus: Torus, stream: Stream, first_block: int, workers: int) -> np.ndarray:
    """As `Torus.apply`. SciPy ignores what is not Hermitian."""
    z = np.empty((stream.count, torus.noise_size // 2), fft.complex_dtype(torus.amplitude.dtype))
    noise.fill(
        z, np.ascontiguousarray(torus.unfolded()).reshape(-1, z.shape[1]), stream, first_block, workers
    )
    z = z.reshape(stream.count, *half(torus.torus))
    for axis, size in enumerate(torus.shape[:-1], 1):
        z = cut(
            scipy.fft.ifft(z, axis=axis, norm="forward", overwrite_x=True, workers=workers), axis, 0, size
        )
    return scipy.fft.irfft(z, torus.torus[-1], norm="forward", workers=workers)[..., : torus.shape[-1]]
