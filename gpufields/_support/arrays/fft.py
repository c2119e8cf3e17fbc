"""Discrete Fourier transforms for any array library. Neither direction is scaled by `1 / size`."""

import math

import numpy as np

from ..._errors import SizeLimitError
from .. import forcing
from .functions import mirror, pad
from .protocol import Array, LibraryArray, Namespace, Shape

#: The value of the `norm` keyword that leaves each kind of transform unscaled.
UNSCALED = {"fft": "backward", "rfft": "backward", "ifft": "forward", "irfft": "forward"}


def max_fft_size() -> int:
    """The largest number of elements in one call of an accelerator's FFT, its batch included.

    cuFFT's plans count in 32 bits, and beyond this size XLA has returned transforms with a wrong scale.
    """
    return forcing.current().max_fft_size or 2**31 - 1


class Transforms:
    """The FFTs of an array-API namespace `xp`. Input shorter than `size` is padded with zeros."""

    #: The name of the FFT library, if it is limited to `max_fft_size`.
    limited_library = ""

    def __init__(self, xp: Namespace) -> None:
        self.xp = xp

    def check_size(
        self, shape: Shape, remedy: str = "use a smaller grid or torus, or backend='numpy'"
    ) -> None:
        """Raise `SizeLimitError` if the library cannot transform that shape. A symbolic size passes."""
        size = math.prod(shape)
        if self.limited_library and isinstance(size, int | np.integer) and size > max_fft_size():
            raise SizeLimitError(
                f"{self.limited_library} takes fewer than 2**31 elements per call, not {size}: {remedy}"
            )

    def transform(self, kind: str, x: Array, size: int, axis: int) -> LibraryArray:
        """Apply `xp.fft.<kind>` of length `size` along `axis`. A back end overrides this method."""
        return getattr(self.xp.fft, kind)(x, n=size, axis=axis, norm=UNSCALED[kind])

    def fft(self, x: Array, size: int, axis: int) -> LibraryArray:
        return self.transform("fft", x, size, axis)

    def ifft(self, x: Array, axis: int) -> LibraryArray:
        return self.transform("ifft", x, x.shape[axis], axis)

    def rfft(self, x: Array, size: int, axis: int) -> LibraryArray:
        return self.transform("rfft", x, size, axis)

    def irfft(self, x: Array, size: int, axis: int) -> LibraryArray:
        return self.transform("irfft", x, size, axis)

    def cropped_irfftn(self, z: Array, torus: Shape, shape: Shape) -> LibraryArray | None:
        """The inverse real FFT of size `torus` of a batch of half spectra `z`, cropped to `shape`.

        A back end implements this if one n-dimensional transform is its fastest algorithm. `None` tells the
        caller to transform and crop one axis at a time.
        """
        return None

    def cosine(self, x: Array, size: int, axis: int) -> LibraryArray:
        """Entries `0 .. size // 2` of the DFT of the even sequence of period `size` that starts with `x`."""
        even = mirror(pad(x, axis, size // 2 + 1), axis, size)
        return self.xp.real(self.rfft(even, size, axis))
