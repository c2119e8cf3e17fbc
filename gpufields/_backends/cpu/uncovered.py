"""A torus through SciPy's transforms, for the sizes that the kernels do not cover."""

import numpy as np
import scipy.fft

from ..._operators.noise.stream import Source
from ..._operators.torus import Torus, half
from ..._support.arrays import cut
from . import noise


def fields(torus: Torus, source: Source, workers: int) -> np.ndarray:
    """As `Torus.apply`. SciPy ignores what is not Hermitian."""
    z = noise.scaled(
        source, np.ascontiguousarray(torus.unfolded()).reshape(-1, torus.noise_size // 2), workers
    )
    z = z.reshape(source.count, *half(torus.torus))
    for axis, size in enumerate(torus.shape[:-1], 1):
        z = cut(
            scipy.fft.ifft(z, axis=axis, norm="forward", overwrite_x=True, workers=workers), axis, 0, size
        )
    return scipy.fft.irfft(z, torus.torus[-1], norm="forward", workers=workers)[..., : torus.shape[-1]]
