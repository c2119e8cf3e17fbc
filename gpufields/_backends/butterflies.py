"""Butterflies: short discrete Fourier transforms, unrolled for the CPU and CUDA kernel generators.

A mixed-radix FFT has one stage per factor ("radix") of its length, and each stage applies butterflies of that
size. The butterflies here do arithmetic on symbolic numbers: each operation emits an LLVM instruction or a
CUDA statement instead of computing a value.
"""

from __future__ import annotations

import cmath
import functools
import math
from collections.abc import Sequence
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

#: The prime factors that a radix may have.
PRIMES = (2, 3, 5, 7)


class SymbolicReal(Protocol):
    """A real variable in generated code. `x.times_plus(a, b)` is `x * a + b`. Operands may be floats."""

    def __add__(self, other: Any, /) -> Self: ...
    def __sub__(self, other: Any, /) -> Self: ...
    def __mul__(self, other: Any, /) -> Self: ...
    def __neg__(self) -> Self: ...
    def times_plus(self, factor: Any, addend: Any, /) -> Self: ...


Real = TypeVar("Real", bound=SymbolicReal)


class SymbolicComplex(Generic[Real]):
    """A complex variable in generated code, held as two symbolic reals."""

    def __init__(self, real: Real, imag: Real) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: Self) -> Self:
        return type(self)(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Self) -> Self:
        return type(self)(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Self) -> Self:
        real = self.real.times_plus(other.real, -(self.imag * other.imag))
        return type(self)(real, self.real.times_plus(other.imag, self.imag * other.real))

    def scaled(self, factor: Real | float, plus: Self | None = None) -> Self:
        """`self * factor + plus`, for a real factor."""
        if plus is None:
            return type(self)(self.real * factor, self.imag * factor)
        return type(self)(self.real.times_plus(factor, plus.real), self.imag.times_plus(factor, plus.imag))

    def conjugate(self) -> Self:
        return type(self)(self.real, -self.imag)

    def times_i(self) -> Self:
        return type(self)(-self.imag, self.real)

    def rotated(self, steps: int, period: int) -> Self:
        """`self * exp(2 pi i steps / period)`."""
        if 4 * steps in (0, period):
            return self.times_i() if steps else self
        root = cmath.exp(2j * math.pi * steps / period)
        return self.scaled(root.real, plus=self.times_i().scaled(root.imag))


Z = TypeVar("Z", bound=SymbolicComplex[Any])


def has_only_small_primes(length: int) -> bool:
    """Whether all prime factors of `length` are in `PRIMES`."""
    return math.prod(PRIMES) ** length.bit_length() % length == 0


@functools.cache
def fewest_radices(length: int, choices: Sequence[int], last_choices: Sequence[int]) -> tuple[int, ...]:
    """Factorise `length` into as few radices as possible, breaking ties by the smallest sum.

    The last radix is taken from `last_choices`, and the others from `choices`.
    """
    lasts = [radix for radix in last_choices if length % radix == 0]
    options = [(*fewest_radices(length // last, choices, choices), last) for last in lasts]
    return min(options, key=lambda radices: (len(radices), sum(radices)), default=())


def roots(steps: np.ndarray, period: int, dtype: np.dtype) -> np.ndarray:
    """The roots of unity `exp(2 pi i steps / period)`, for `0 <= steps < period`.

    Angles are reduced to `(-pi, pi]`, which lessens their round-off.
    """
    return np.exp(2j * np.pi / period * np.where(2 * steps > period, steps - period, steps)).astype(dtype)


def butterfly(x: Sequence[Z]) -> list[Z]:
    """The unnormalised inverse DFT, `y[p] = sum_q x[q] exp(2 pi i p q / len(x))`.

    A composite length is split recursively into two factors, `inner * outer`.
    """
    radix = len(x)
    if radix == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if radix in PRIMES:
        return _odd_prime_butterfly(x)
    inner = 4 if radix % 4 == 0 and radix > 4 else next(p for p in PRIMES if radix % p == 0)
    outer = radix // inner
    if math.gcd(inner, outer) == 1:  # Good's (1958) prime-factor order needs no twiddle factors
        parts = [butterfly([x[(q * outer + j * inner) % radix] for q in range(inner)]) for j in range(outer)]
        sums = [butterfly([part[p] for part in parts]) for p in range(inner)]
        return [sums[k % inner][k % outer] for k in range(radix)]
    # The factors share a prime, so use a Cooley-Tukey step, with twiddle factors.
    parts = [butterfly(x[j::outer]) for j in range(outer)]
    sums = [butterfly([part[p].rotated(j * p, radix) for j, part in enumerate(parts)]) for p in range(inner)]
    return [sums[k % inner][k // inner] for k in range(radix)]


def _odd_prime_butterfly(x: Sequence[Z]) -> list[Z]:
    """Compute `butterfly` for an odd prime length, directly from the definition."""
    radix = len(x)
    # Entries q and radix - q are multiplied by conjugate roots of unity. So the cosine multiplies their sum,
    # and the sine their difference.
    pairs = range(1, radix // 2 + 1)
    sums, differences = [x[q] + x[-q] for q in pairs], [x[q] - x[-q] for q in pairs]
    result = [sum(sums, x[0])] * radix
    for p in pairs:
        even, odd = x[0], None
        for q, total, difference in zip(pairs, sums, differences):
            root = cmath.exp(2j * math.pi * (p * q % radix) / radix)
            even, odd = total.scaled(root.real, plus=even), difference.scaled(root.imag, plus=odd)
        assert odd is not None
        result[p], result[-p] = even + odd.times_i(), even - odd.times_i()
    return result
