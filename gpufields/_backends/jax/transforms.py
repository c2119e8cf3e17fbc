"""FFTs for JAX on GPUs and TPUs, arranged to make few passes over memory. Inverses are unnormalised."""

import jax
import jax.numpy as jnp

from ..._support.arrays import LibraryArray, Shape, along, cut, pad
from ..._support.arrays.fft import Transforms
from .checks import checked

#: The most axes that one XLA FFT can transform.
_MAX_AXES = 3


class AcceleratorTransforms(Transforms):
    """FFTs that prefer forward transforms, since XLA follows each inverse with a pass that normalises it."""

    limited_library = "JAX's FFT (cuFFT on a GPU)"

    def transform(self, kind: str, x: LibraryArray, size: int, axis: int) -> LibraryArray:
        if kind == "ifft":
            return jnp.conj(self.fft(jnp.conj(x), size, axis))
        if kind == "rfft":  # the input has more elements than the output, so check the input
            x = checked(pad(cut(x, axis, 0, size), axis, size), _check_size)
            return super().transform(kind, x, size, axis)
        return checked(super().transform(kind, x, size, axis), _check_size)

    def cropped_irfftn(self, z: LibraryArray, torus: Shape, shape: Shape) -> LibraryArray | None:
        """Invert a batch of half spectra `z` on the periodic grid `torus`, and crop the fields to `shape`.

        Returns `None` unless there are two to four axes. The fields are real, so they are also the forward
        transform of `conj(z)`. That takes two FFTs of contiguous lines, with one transposition between them.
        The first covers all axes but the last. The second transforms neighbouring lines `a` and `b` as one
        line `a + ib`. Lines of different fields are never paired, since each would add its NaNs and round-off
        to the other.
        """
        last = len(torus)
        if not 1 < last <= _MAX_AXES + 1:
            return None
        # XLA transforms the innermost axes, so move the last (half-length) axis out of the way, to axis 1.
        z = checked(jnp.fft.fftn(jnp.moveaxis(jnp.conj(z), last, 1), axes=range(2, last + 1)), _check_size)
        lines, pairs = shape[-2], (shape[-2] + 1) // 2
        z = pad(z[(..., *map(slice, shape[:-1]))], last, 2 * pairs)
        a, b = (jax.lax.slice_in_dim(z, first, None, stride=2, axis=last) for first in (0, 1))
        packed = jnp.moveaxis(_packed_spectrum(a, b, torus[-1]), 1, last)
        both = cut(self.fft(packed, torus[-1], last), last, 0, shape[-1])[..., None, :]
        # Interleave the two lines with `where`, which, unlike `stack`, always fuses with the next operation.
        fields = jnp.where(jnp.arange(2)[:, None] == 0, both.real, both.imag)
        return cut(fields.reshape(*both.shape[:-3], 2 * pairs, shape[-1]), last - 1, 0, lines)


def _packed_spectrum(a: LibraryArray, b: LibraryArray, size: int) -> LibraryArray:
    """The full spectrum of `x + iy` along axis 1, from the half spectra `a` and `b` of real `x` and `y`.

    Both have length `size`. As in any real inverse FFT, the imaginary parts of the zero and Nyquist terms are
    ignored.
    """
    frequency = along(jnp.arange(size // 2 + 1), 1, a.ndim)
    is_real = (frequency == 0) | (2 * frequency == size)
    a_imag, b_imag = jnp.where(is_real, 0, a.imag), jnp.where(is_real, 0, b.imag)
    positive = jax.lax.complex(a.real - b_imag, b.real + a_imag)  # a + ib
    negative = jax.lax.complex(a.real + b_imag, b.real - a_imag)  # conj(a) + i conj(b)
    return jnp.concatenate([positive, jnp.flip(negative[:, 1 : (size + 1) // 2], axis=1)], axis=1)


def _check_size(x: LibraryArray, module: object) -> LibraryArray:
    """Raise if `x` is too large for the FFT library.

    Draws are split into batches well below the limit, but a user's `vmap` can enlarge any other FFT after
    tracing.
    """
    remedy = "take fewer fields at a time, or replace vmap with jax.lax.map(..., batch_size=...)"
    AcceleratorTransforms(jnp).check_size(x.shape, remedy)
    return x
