"""Fourier transforms, mostly along one axis. None is normalised."""

from .functions import mirror, pad
from .protocol import Array, LibraryArray, Namespace, Shape


class Transforms:
    """The transforms of an array-API namespace. Input shorter than `size` is padded with zeros."""

    def __init__(self, xp: Namespace) -> None:
        self.xp = xp

    def check_size(self, torus: Shape) -> None:
        """Raise `SizeLimitError` if the library cannot transform that shape."""

    def fft(self, x: Array, size: int, axis: int) -> LibraryArray:
        return self.xp.fft.fft(x, n=size, axis=axis)

    def ifft(self, x: Array, axis: int) -> LibraryArray:
        return self.xp.fft.ifft(x, axis=axis, norm="forward")

    def rfft(self, x: Array, size: int, axis: int) -> LibraryArray:
        return self.xp.fft.rfft(x, n=size, axis=axis)

    def irfft(self, x: Array, size: int, axis: int) -> LibraryArray:
        return self.xp.fft.irfft(x, n=size, axis=axis, norm="forward")

    def cropped_irfftn(self, z: Array, torus: Shape, shape: Shape) -> LibraryArray | None:
        """Fields of `shape` from a batch of half spectra; `None` if one axis at a time is the best way."""
        return None

    def cosine(self, x: Array, size: int, axis: int) -> LibraryArray:
        """Terms `0 .. size // 2` of the DFT of the even sequence of that period that starts with `x`."""
        even = mirror(pad(x, axis, size // 2 + 1), axis, size)
        return self.xp.real(self.rfft(even, size, axis))
