"""Fourier transforms, mostly along one axis. None is normalised."""

import math

import numpy as np

from ..._errors import SizeLimitError
from .. import forcing
from .functions import mirror, pad
from .protocol import Array, LibraryArray, Namespace, Shape

#: For each kind of transform, the `norm` with which it is not scaled.
UNSCALED = {"fft": "backward", "rfft": "backward", "ifft": "forward", "irfft": "forward"}


def max_fft_size() -> int:
    """The most elements in one call of an accelerator's FFT, its batch included.

    cuFFT's plans count in 32 bits, and beyond this size XLA has returned transforms with a wrong scale.
    """
    return forcing.current().max_fft_size or 2**31 - 1


class Transforms:
    """The transforms of an array-API namespace. Input shorter than `size` is padded with zeros."""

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
        """The transform that `xp.fft` calls `kind`, of `size` points. This is the method to override."""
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
        """Fields of `shape` from a batch of half spectra; `None` if one axis at a time is the best way."""
        return None

    def cosine(self, x: Array, size: int, axis: int) -> LibraryArray:
        """Terms `0 .. size // 2` of the DFT of the even sequence of that period that starts with `x`."""
        even = mirror(pad(x, axis, size // 2 + 1), axis, size)
        return self.xp.real(self.rfft(even, size, axis))
