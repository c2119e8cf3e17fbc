"""Torus sizes with no prime factor above 5, which every FFT library handles well."""

import bisect
import math

#: Beyond any machine's memory.
LARGEST = 2**42
#: Real transforms are fastest, and eigenvalues cheapest, at even sizes. So odd ones are kept only below this.
_ODD_LIMIT = 16


def _fast_sizes() -> list[int]:
    def powers(base: int) -> list[int]:
        return [base**k for k in range(int(math.log(LARGEST, base)) + 2)]

    odd = [a * b for a in powers(3) for b in powers(5) if a * b <= LARGEST]
    sizes = (a * b for a in odd for b in powers(2))
    return sorted(n for n in sizes if n <= LARGEST and (n % 2 == 0 or n < _ODD_LIMIT))


_SIZES = _fast_sizes()


def at_least(size: float) -> int:
    """The first fast size from `size` on, less its round-off; at most `LARGEST`."""
    size = min(size, LARGEST)
    return _SIZES[bisect.bisect_left(_SIZES, math.ceil(size * (1 - 1e-13)))]


def at_most(size: int) -> int:
    return _SIZES[bisect.bisect_right(_SIZES, size) - 1]


def between(low: int, high: int) -> list[int]:
    return _SIZES[bisect.bisect_left(_SIZES, low) : bisect.bisect_right(_SIZES, high)]
