"""The choice of a solver, and the estimates of cost behind it."""

from typing import Literal

from ..._support import forcing

#: The most data that a dense factor can take, because LAPACK indexes a matrix's entries in 32 bits.
MAX_DENSE = 46_000
#: Beyond this many data, which need 4 GB, a dense factor is used only where nothing else will do.
MAX_PREFERRED_DENSE = 10_000
#: Up to this many data, a dense factor is used without comparing costs.
ALWAYS_DENSE = 3000
#: The usual number of steps of conjugate gradients, unless the model is smooth and the data are noisy.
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
    """The solver that is quickest for set-up and `solves` right-hand sides, given `count` data.

    A product with their covariance matrix transforms `points` values, and also needs a dense matrix for the
    `off_grid` data that lie between those. Up to `always_dense` data, costs are not compared.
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
    """The host's memory for building the preconditioner."""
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
