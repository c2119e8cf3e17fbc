"""Fast FFT sizes for the periodic grid of an embedding: those with no prime factor above 5."""

import bisect
import math

from .._domains.base import Domain

#: The largest size that is listed, which is beyond any machine's memory.
MAX_SIZE = 2**42
#: Odd sizes are used only below this, since real transforms and eigenvalues are cheapest at even sizes.
_MAX_ODD_SIZE = 16
#: The product of the prime factors that the kernels transform quickly.
_FAST_PRIMES_PRODUCT = 2 * 3 * 5 * 7
#: The smallest grid that gets a hint about a slow period. A smaller one is drawn quickly anyway.
_MIN_HINT_POINTS = 10_000


def _fast_sizes() -> list[int]:
    def powers(base: int) -> list[int]:
        return [base**k for k in range(int(math.log(MAX_SIZE, base)) + 2)]

    odd = [a * b for a in powers(3) for b in powers(5) if a * b <= MAX_SIZE]
    sizes = (a * b for a in odd for b in powers(2))
    return sorted(n for n in sizes if n <= MAX_SIZE and (n % 2 == 0 or n < _MAX_ODD_SIZE))


_FAST_SIZES = _fast_sizes()


def at_least(size: float) -> int:
    """The smallest fast size that is at least `size`, ignoring its round-off.

    The result is at most `MAX_SIZE`.
    """
    size = min(size, MAX_SIZE)
    return _FAST_SIZES[bisect.bisect_left(_FAST_SIZES, math.ceil(size * (1 - 1e-13)))]


def at_most(size: int) -> int:
    """The largest fast size that is at most `size`."""
    return _FAST_SIZES[bisect.bisect_right(_FAST_SIZES, size) - 1]


def between(low: int, high: int) -> list[int]:
    """The fast sizes from `low` to `high`, inclusive."""
    return _FAST_SIZES[bisect.bisect_left(_FAST_SIZES, low) : bisect.bisect_right(_FAST_SIZES, high)]


def slow_period_hint(domain: Domain) -> str | None:
    """A line for the report if the period of a large grid has a prime factor that slows its FFTs."""
    shape, periods = domain.shape, domain.locator.periods
    # A size divides a high power of the product exactly if it has no other prime factor.
    is_slow = [
        bool(period) and _FAST_PRIMES_PRODUCT ** n.bit_length() % n > 0 for n, period in zip(shape, periods)
    ]
    if not any(is_slow) or math.prod(shape) < _MIN_HINT_POINTS:
        return None
    nearby = " x ".join(str(at_least(n) if slow else n) for n, slow in zip(shape, is_slow))
    return f"a period has a large prime factor: a grid of {nearby} would draw several times faster"
