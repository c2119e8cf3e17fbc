"""Choosing between the dense, FFT and iterative solvers, from estimates of their time and memory.

`count` is the number of data, and `points` the number of values that one product with their covariance matrix
transforms. The coefficients are rough costs in seconds or bytes.
"""

from typing import Literal

from ..._support import forcing

#: The maximum number of data for a dense factorisation, because LAPACK indexes a matrix in 32 bits.
MAX_DENSE = 46_000
#: With more data than this, which need 4 GB, a dense factorisation is only a last resort.
MAX_PREFERRED_DENSE = 10_000
#: With up to this number of data, a dense factorisation is used without comparing costs.
ALWAYS_DENSE = 3000
#: The typical number of conjugate gradient steps. A smooth model with noisy data takes more.
_USUAL_STEPS = 30


def choose_solver(
    count: int,
    points: int,
    *,
    off_grid: int = 0,
    is_circulant: bool = False,
    solves: int = 100,
    always_dense: int = ALWAYS_DENSE,
) -> Literal["dense", "circulant", "iterative"]:
    """Name the quickest solver for set-up plus `solves` right-hand sides.

    `off_grid` is the number of data between grid points. Those need a dense matrix in an iterative solver
    too, so it is not preferred if they are half of the data or more. Up to `always_dense` data, costs are not
    compared.
    """
    if count and (forced := forcing.current().solver):
        return forced
    if is_circulant:
        return "circulant"
    is_slow = count > MAX_PREFERRED_DENSE or dense_seconds(count) > solves * iterative_seconds(count, points)
    is_large = count > always_dense and is_slow and 2 * off_grid < count
    return "iterative" if is_large or count > MAX_DENSE else "dense"


def dense_bytes(count: int) -> int:
    """The memory for five float64 matrices, which kriging holds at once during set-up."""
    return 5 * 8 * count**2


def iterative_bytes(count: int) -> int:
    """The host memory for building the preconditioner."""
    return 700 * count


def dense_seconds(count: int) -> float:
    """The estimated time to evaluate and factorise the matrix, on two cores."""
    return 2e-11 * count**3 + 5e-8 * count**2


def iterative_seconds(count: int, points: int) -> float:
    """The estimated time of one solve by conjugate gradients, on two cores."""
    return _USUAL_STEPS * (product_seconds(points) + 4e-8 * count)


def product_seconds(points: int) -> float:
    """The estimated time of one product with the covariance matrix of a field, on two cores."""
    return 1.5e-8 * points + 1e-4
