"""Fourier transforms for XLA on accelerators, where each pass over memory counts."""

from typing import Any

import jax
import jax.numpy as jnp

from ..._support.arrays import LibraryArray, Shape, along, cut, pad
from ..._support.arrays.fft import Transforms
from .checks import checked_when_lowered

#: The axes that one of XLA's transforms can span.
_MAX_AXES = 3


class AcceleratorTransforms(Transforms):
    """XLA follows every inverse transform with a pass that divides by its size, so these avoid inverses."""

    limited_library = "JAX's FFT (cuFFT on a GPU)"

    def transform(self, kind: str, x: LibraryArray, size: int, axis: int) -> LibraryArray:
        if kind == "ifft":
            return jnp.conj(self.fft(jnp.conj(x), size, axis))
        if kind == "rfft":  # its input is the larger array
            return super().transform(kind, _size_checked(pad(cut(x, axis, 0, size), axis, size)), size, axis)
        return _size_checked(super().transform(kind, x, size, axis))

    def cropped_irfftn(self, z: LibraryArray, torus: Shape, shape: Shape) -> LibraryArray | None:
        """Two forward transforms of contiguous lines, with one transposition between them.

        The fields are real, so they are also the forward transform of `conj(z)`. The first transform spans
        all axes but the last. The second takes neighbouring lines `a` and `b` as one line `a + ib`.
        Lines of different fields are never paired: each would add its NaNs and round-off to the other.
        """
        last = len(torus)
        if not 1 < last <= _MAX_AXES + 1:
            return None
        # XLA transforms the innermost axes, so the half axis moves out of the way, to axis 1.
        z = _size_checked(jnp.fft.fftn(jnp.moveaxis(jnp.conj(z), last, 1), axes=range(2, last + 1)))
        lines, pairs = shape[-2], (shape[-2] + 1) // 2
        z = pad(z[(..., *map(slice, shape[:-1]))], last, 2 * pairs)
        a, b = (jax.lax.slice_in_dim(z, first, None, stride=2, axis=last) for first in (0, 1))
        packed = jnp.moveaxis(_packed_spectrum(a, b, torus[-1]), 1, last)
        both = cut(self.fft(packed, torus[-1], last), last, 0, shape[-1])[..., None, :]
        # Unlike a stack, a selection always fuses with whatever uses the fields.
        fields = jnp.where(jnp.arange(2)[:, None] == 0, both.real, both.imag)
        return cut(fields.reshape(*both.shape[:-3], 2 * pairs, shape[-1]), last - 1, 0, lines)


def _packed_spectrum(a: LibraryArray, b: LibraryArray, size: int) -> LibraryArray:
    """The whole spectrum of `x + iy` along axis 1, from the half spectra of real `x` and `y` of that size.

    As in any real inverse transform, the imaginary parts of the zero and Nyquist terms are ignored.
    """
    frequency = along(jnp.arange(size // 2 + 1), 1, a.ndim)
    is_real = (frequency == 0) | (2 * frequency == size)
    a_imag, b_imag = jnp.where(is_real, 0, a.imag), jnp.where(is_real, 0, b.imag)
    positive = jax.lax.complex(a.real - b_imag, b.real + a_imag)  # a + ib
    negative = jax.lax.complex(a.real + b_imag, b.real - a_imag)  # conj(a) + i conj(b)
    return jnp.concatenate([positive, jnp.flip(negative[:, 1 : (size + 1) // 2], axis=1)], axis=1)


def _size_checked(x: LibraryArray) -> LibraryArray:
    """`x`, refused if it is too large to transform.

    Draws are chunked well below the limit, but a user's `vmap` can enlarge any other transform after tracing.
    """
    return checked_when_lowered(x, _check_size)


def _check_size(context: Any) -> None:
    remedy = "take fewer fields at a time, or replace vmap with jax.lax.map(..., batch_size=...)"
    AcceleratorTransforms(jnp).check_size(context.avals_in[0].shape, remedy)
