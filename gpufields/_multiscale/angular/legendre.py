"""The first stages of a spherical harmonic synthesis: `Σ_l a_lm P_lm(sin latitude)` for each order `m`.

The normalised associated Legendre functions `P_lm` are tabulated on each *ring* of latitude. Only northern
rings are stored, since `P_lm` is even or odd about the equator as `l - m` is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, sindg, xlogy

from ..._embedding.problem import Problem
from ..._operators.harmonics import Legendre
from ..._operators.matrix import Selection
from ..._support.arrays import Precision, itemsize
from ..._support.arrays.host import HOST

#: The number of orders in one table. Each is padded to as many degrees as the table's first order has.
_ORDERS_PER_TABLE = 32
#: The recurrence is rescaled after this many steps, long before it could overflow.
_STEPS_PER_RESCALING = 16
#: Values below this multiple of the machine epsilon are set to 0, so that no table has denormal numbers.
_NEGLIGIBLE_IN_EPS = 0.01


class OnRings(NamedTuple):
    """The two stages from the coefficients `a_lm` to those of `cos(m λ)` and `sin(m λ)` on each ring."""

    #: The reordering of the coefficients, from the index `l² + l + m` to the order of the tables.
    arranged: Selection
    #: The sums over degrees, with shape `(2, orders, rings)` for the cosines and the sines.
    legendre: Legendre
    #: The index of each latitude among those rings.
    ring: np.ndarray


def on_rings(problem: Problem, lmax: int, latitudes: np.ndarray) -> OnRings:
    """The stages for `latitudes` in degrees, on the host, with tables in the problem's precision."""
    northern, ring = np.unique(abs(latitudes), return_inverse=True)
    runs = np.split(np.arange(lmax + 1), range(_ORDERS_PER_TABLE, lmax + 1, _ORDERS_PER_TABLE))
    needed = sum(len(run) * int(lmax + 2 - run[0]) for run in runs) * len(northern) * itemsize(problem.dtype)
    problem.reserve(HOST, needed, f"the table of Legendre functions to degree {lmax}", "use a lower lmax")
    positions, tables = [], []
    for orders in runs:
        m = orders[:, None]
        degrees = m + 2 * np.arange((lmax - orders[0]) // 2 + 1) + np.arange(2)[:, None, None]
        tables.append(_table(m, lmax, northern, problem.dtype))
        degrees = np.minimum(degrees, lmax)  # any index will do for the padding, where the table is 0
        positions += [(degrees * (degrees + 1) + sign * m).ravel() for sign in (1, -1)]
    arranged = Selection.of(np.concatenate(positions), (lmax + 1) ** 2)
    legendre = Legendre((2, lmax + 1, 2 * len(northern)), tuple(tables))
    return OnRings(arranged, legendre, ring + len(northern) * (latitudes < 0))


def _table(m: np.ndarray, lmax: int, latitudes: np.ndarray, dtype: Precision) -> np.ndarray:
    """One of `Legendre.tables`, for a column of orders `m` and rising, non-negative `latitudes`.

    The shape is `(2 * orders, degrees, rings)`, with the rows for even `l - m` before those for odd. Polar
    rings at which all values are negligible are left off.

    At colatitude θ, the function of degree `l = m + n` is a constant times `sin(θ)^m G_n(cos θ)`, where `G_n`
    is the Gegenbauer polynomial scaled to `G_n(1) = 1`. The differences `D_n = G_n - G_(n-1)` obey

        (l + m + 1) D_(n+1) = n D_n - (2 l + 1) (1 - cos θ) G_n,

    which stays accurate near the pole. Since `sin(θ)^m` underflows there, each value carries a separate
    binary exponent.
    """
    one_minus_cos, k = 2 * sindg((90 - latitudes) / 2) ** 2, np.arange(1, m.max() + 1)
    squared_norms = np.r_[1, 2 * np.cumprod((2 * k + 1) / (2 * k))] / (4 * math.pi)
    value = np.sqrt(squared_norms[m]) * np.ones_like(one_minus_cos)
    difference, exponent = np.zeros_like(value), xlogy(m, cosdg(latitudes)) / math.log(2)
    table = np.empty((2, len(m), (lmax - m.min()) // 2 + 1, len(latitudes)), dtype)
    for n in range(2 * table.shape[2]):
        if n % _STEPS_PER_RESCALING == 0:
            shift = np.maximum(np.frexp(abs(value) + abs(difference))[1], 0)
            value, difference, exponent = (
                np.ldexp(value, -shift),
                np.ldexp(difference, -shift),
                exponent + shift,
            )
            scale = np.exp2(exponent)
        degree, row = m + n, value * scale * (m + n <= lmax)
        table[n % 2, :, n // 2] = row * (abs(row) > _NEGLIGIBLE_IN_EPS * np.finfo(dtype).eps)
        growth = np.sqrt((2 * degree + 3) * (degree + m + 1) / ((2 * degree + 1) * (n + 1)))
        difference = growth / (degree + m + 1) * (n * difference - (2 * degree + 1) * one_minus_cos * value)
        value = growth * value + difference
    rings = np.flatnonzero(table.any(axis=(0, 1, 2))).max(initial=0) + 1
    return np.ascontiguousarray(table[..., :rings]).reshape(2 * len(m), -1, rings)
