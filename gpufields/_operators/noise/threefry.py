"""The noise stream's arithmetic: Threefry-2x32-20, then Box–Muller. This code defines it; it never changes.

Field `i` of a seed has the key `threefry(seed, i)`, both as (high word, low word). Block `j` of its noise
is `threefry(key, j) = (x0, x1)`, and gives normals `2j` and `2j + 1` as `sqrt(-2 log u)` times the cosine
and sine of `2 pi x1 / 2^32`, with `u = (x0 + 1/2) / 2^32`.

Words are uint32. PyTorch has no arithmetic on those, so there they are int32 with the same bits.
"""

import importlib
import math

from ..._support.arrays import LibraryArray, Precision, library, namespace, polynomial

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA
_QUARTER_TURN, _EIGHTH_TURN = 2**30, 2**29
#: Below this, three terms of the series of -log(1 - v) reach float32's round-off.
_SERIES_LIMIT = 2.0**-8


def threefry(
    k0: LibraryArray, k1: LibraryArray, x0: LibraryArray, x1: LibraryArray
) -> tuple[LibraryArray, LibraryArray]:
    """Salmon et al.'s (2011) block cipher, on arrays of words that broadcast.

    JAX's own operation, which gives the same words, keeps XLA from fusing a key's derivation into the loop
    over that key's blocks. LLVM's vectoriser can take exponential time over such loop-invariant rounds.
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
    """The two normals of each block `x` of the key `k`. XLA makes one loop of the rounds and Box–Muller."""
    return box_muller(*_rounds(k0, k1, x0, x1), dtype)


def _rounds(
    k0: LibraryArray, k1: LibraryArray, x0: LibraryArray, x1: LibraryArray
) -> tuple[LibraryArray, LibraryArray]:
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
    shifted = words >> (32 - count)
    return shifted & (2**count - 1) if is_signed(words) else shifted


def _as_real(words: LibraryArray, real: object) -> LibraryArray:
    xp = namespace(words)
    return xp.astype(xp.astype(words, xp.int64) & (2**32 - 1) if is_signed(words) else words, real)


def turn_series(dtype: Precision) -> tuple[list[float], list[float]]:
    """cos(x) and sin(x) / x as polynomials in x², constant term first, to round-off for |x| <= pi / 4."""
    terms = range(5 if dtype == "float32" else 9)
    cos = [(-1) ** k / math.factorial(2 * k) for k in terms]
    sin = [(-1) ** k / math.factorial(2 * k + 1) for k in terms]
    return cos, sin


def box_muller(x0: LibraryArray, x1: LibraryArray, dtype: Precision) -> tuple[LibraryArray, LibraryArray]:
    """Two standard normals from two uniform words."""
    xp = namespace(x0)
    real = getattr(xp, dtype)
    energy = -xp.log((_as_real(x0, real) + 0.5) * 2.0**-32)
    if dtype == "float32":  # u rounds too coarsely near 1, but v = 1 - u does not
        v = (_as_real(~x0, real) + 0.5) * 2.0**-32
        energy = xp.where(v < _SERIES_LIMIT, v * polynomial((1, 1 / 2, 1 / 3), v), energy)

    # Whole quarter turns come off exactly, in integers. Round-off then has no preferred direction: a bias,
    # however small, would add up over all frequencies at the first grid point.
    turned = x1 + _EIGHTH_TURN
    quarters = _top_bits(turned, 2)
    rest = xp.astype(turned & (_QUARTER_TURN - 1), xp.int32) - _EIGHTH_TURN
    angle = xp.astype(rest, real) * (2 * math.pi / 2**32)
    # Polynomials, because XLA's sine and cosine do not vectorise on a CPU.
    cos_series, sin_series = turn_series(dtype)
    square = angle * angle
    cos, sin = polynomial(cos_series, square), polynomial(sin_series, square) * angle

    sign = 1 - xp.astype(quarters & 2, real)
    radius = xp.sqrt(2 * energy) * sign
    is_odd = (quarters & 1) != 0
    return radius * xp.where(is_odd, -sin, cos), radius * xp.where(is_odd, cos, sin)
