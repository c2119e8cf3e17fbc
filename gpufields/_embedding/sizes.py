"""Torus sizes with no prime factor above 5, which every FFT library handles well."""

import bisect
import math

from .._domains.base import Domain

#: Beyond any machine's memory.
LARGEST = 2**42
#: Real transforms are fastest, and eigenvalues cheapest, at even sizes. So odd ones are kept only below this.
_ODD_LIMIT = 16
#: The product of the prime factors that the kernels transform quickly.
_FAST_PRIMES = 2 * 3 * 5 * 7
#: A smaller grid is drawn quickly whatever its sides.
_MIN_HINT_POINTS = 10_000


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


def slow_period_hint(domain: Domain) -> tuple[str, ...]:
    """A line for the report if the period of a large grid has a prime factor that slows its FFTs."""
    shape, periods = domain.shape, domain.locator.periods
    is_slow = [bool(period) and _FAST_PRIMES ** n.bit_length() % n > 0 for n, period in zip(shape, periods)]
    if not any(is_slow) or math.prod(shape) < _MIN_HINT_POINTS:
        return ()
    nearby = " x ".join(str(at_least(n) if slow else n) for n, slow in zip(shape, is_slow))
    return (f"a period has a large prime factor: a grid of {nearby} would draw several times faster",)
