"""Torus sizes with no prime factor above 5, which every FFT library handles well."""

import bisect
import math


def _fast_sizes(limit: int) -> list[int]:
    odd = [n for i in range(27) for j in range(19) if (n := 3**i * 5**j) <= limit]
    # Real transforms are fastest, and eigenvalues cheapest, at even sizes.
    return sorted(n << k for n in odd for k in range(0 if n < 16 else 1, (limit // n).bit_length()))


_SIZES = _fast_sizes(2**42)


def at_least(size: float) -> int:
    """The first fast size from `size` on; for a size that no machine can hold, the largest."""
    size = min(size, _SIZES[-1])
    return _SIZES[bisect.bisect_left(_SIZES, math.ceil(size * (1 - 1e-13)))]


def at_most(size: int) -> int:
    return _SIZES[bisect.bisect_right(_SIZES, size) - 1]


def between(low: int, high: int) -> list[int]:
    return _SIZES[bisect.bisect_left(_SIZES, low) : bisect.bisect_right(_SIZES, high)]
