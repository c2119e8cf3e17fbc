"""The random number generator: the Threefry-2x32-20 cipher, followed by the Box–Muller transform.

The generator is counter-based, so any normal can be computed without those before it. This file defines what
a seed means, so its results must never change.

A *word* has 32 bits, and a 64-bit number is a pair (high word, low word). Field `i` of a seed has the key
`threefry(seed, i)`. *Block* `j` of its noise is `(x0, x1) = threefry(key, j)`, which gives two normals:

    xi[2j], xi[2j + 1] = r cos(t), r sin(t)
    r = sqrt(-2 log u),  u = (x0 + 1/2) / 2^32,  t = 2 pi x1 / 2^32

Words are uint32. PyTorch has no arithmetic on those, so there they are int32 with the same bits.
"""

import importlib
import math

from ..._support.arrays import LibraryArray, Precision, library, namespace, polynomial

#: Threefry's bit rotations. Successive groups of four rounds alternate between the two tuples.
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
#: Threefry's constant for deriving the third word of the key schedule.
_PARITY = 0x1BD11BDA
#: The angle pi / 2, in units of 2 pi / 2^32.
_QUARTER_TURN = 2**30
#: The angle pi / 4, in the same units.
_EIGHTH_TURN = 2**29
#: The largest v for which three terms of the series of -log(1 - v) are accurate to float32's round-off.
_SERIES_LIMIT = 2.0**-8


def threefry(
    k0: LibraryArray, k1: LibraryArray, x0: LibraryArray, x1: LibraryArray
) -> tuple[LibraryArray, LibraryArray]:
    """Encrypt the counter `(x0, x1)` with the key `(k0, k1)` (Salmon et al. 2011). The arrays broadcast.

    JAX arrays use JAX's own primitive, which gives the same words. It keeps XLA from fusing the derivation of
    a key into the loop over that key's blocks, where LLVM's vectoriser can take exponential time.
    """
    words = k0, k1, x0, x1
    if jax_words := [x for x in words if library(x) == "jax"]:
        cipher = importlib.import_module("jax.extend.random").threefry2x32_p
        x0, x1 = cipher.bind(*namespace(jax_words[0]).broadcast_arrays(*words))
        return x0, x1
    return _rounds(*words)


def block_normals(
    k0: LibraryArray, k1: LibraryArray, x0: LibraryArray, x1: LibraryArray, dtype: Precision
) -> tuple[LibraryArray, LibraryArray]:
    """Return the two normals of block `(x0, x1)` for the key `(k0, k1)`.

    The rounds are plain array operations here, so that XLA fuses them with Box–Muller into one loop.
    """
    return box_muller(*_rounds(k0, k1, x0, x1), dtype)


def _rounds(
    k0: LibraryArray, k1: LibraryArray, x0: LibraryArray, x1: LibraryArray
) -> tuple[LibraryArray, LibraryArray]:
    """Run the 20 rounds of Threefry, adding the key after each group of four."""
    keys = k0, k1, k0 ^ k1 ^ _PARITY
    x0, x1 = x0 + k0, x1 + k1
    for group in range(1, 6):
        for r in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << r) | _top_bits(x1, r)) ^ x0
        x0 = x0 + keys[group % 3]
        x1 = x1 + (keys[(group + 1) % 3] + group)
    return x0, x1


def is_signed(words: LibraryArray) -> bool:
    return library(words) == "torch"


def _top_bits(words: LibraryArray, count: int) -> LibraryArray:
    """Return the highest `count` bits of each word, by a logical right shift."""
    shifted = words >> (32 - count)
    return shifted & (2**count - 1) if is_signed(words) else shifted


def _as_real(words: LibraryArray, real: object) -> LibraryArray:
    """Convert words, read as unsigned integers, to the floating-point dtype `real`."""
    xp = namespace(words)
    return xp.astype(xp.astype(words, xp.int64) & (2**32 - 1) if is_signed(words) else words, real)


def cos_sin_series(dtype: Precision) -> tuple[list[float], list[float]]:
    """Return the Taylor coefficients of cos(x) and sin(x) / x in powers of x², constant term first.

    There are enough terms to reach the round-off of `dtype` for |x| <= pi / 4.
    """
    terms = range(5 if dtype == "float32" else 9)
    cos = [(-1) ** k / math.factorial(2 * k) for k in terms]
    sin = [(-1) ** k / math.factorial(2 * k + 1) for k in terms]
    return cos, sin


def box_muller(x0: LibraryArray, x1: LibraryArray, dtype: Precision) -> tuple[LibraryArray, LibraryArray]:
    """Return two independent standard normals from two uniform words, by the module's formula."""
    xp = namespace(x0)
    real = getattr(xp, dtype)
    minus_log_u = -xp.log((_as_real(x0, real) + 0.5) * 2.0**-32)
    if dtype == "float32":  # u rounds too coarsely near 1, but v = 1 - u does not
        v = (_as_real(~x0, real) + 0.5) * 2.0**-32
        minus_log_u = xp.where(v < _SERIES_LIMIT, v * polynomial((1, 1 / 2, 1 / 3), v), minus_log_u)

    # Reduce the angle to [-pi / 4, pi / 4) exactly, in integers. Round-off then has no preferred direction:
    # a bias, however small, would add up over all frequencies at the first grid point.
    shifted = x1 + _EIGHTH_TURN
    quarters = _top_bits(shifted, 2)
    rest = xp.astype(shifted & (_QUARTER_TURN - 1), xp.int32) - _EIGHTH_TURN
    angle = xp.astype(rest, real) * (2 * math.pi / 2**32)
    # Use polynomials, because XLA's sine and cosine do not vectorise on a CPU.
    cos_series, sin_series = cos_sin_series(dtype)
    square = angle * angle
    cos, sin = polynomial(cos_series, square), polynomial(sin_series, square) * angle

    sign = 1 - xp.astype(quarters & 2, real)
    radius = xp.sqrt(2 * minus_log_u) * sign
    is_odd = (quarters & 1) != 0
    return radius * xp.where(is_odd, -sin, cos), radius * xp.where(is_odd, cos, sin)
