"""The one way for tests and benchmarks to force an algorithm that the library would not choose by itself.

Most algorithms are chosen by a problem's size, but the dense matrix that checks them is only affordable for
a small problem. So a test writes `with forcing.forced(solver="iterative"):`, or uses the `force` fixture,
and the code that makes the choice reads `forcing.current().solver`. A user's choice of method for drawing
is the public argument `method` instead.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal


@dataclass(frozen=True)
class Forced:
    """The choices that can be forced. `None` leaves a choice to the library."""

    #: How systems in the covariance matrix of data are solved. Neither solver then falls back to the other.
    #: In `fit`, "iterative" stands for Vecchia's likelihood.
    solver: Literal["dense", "iterative"] | None = None

    #: The number of steps after which conjugate gradients give up.
    max_solver_steps: int | None = None

    #: The number of passes of iterative refinement in each conditional draw.
    refinement_passes: int | None = None

    #: The estimated time beyond which an exact kriging mean or variance is refused.
    max_kriging_seconds: float | None = None

    #: The largest number of covariance values that a GPU sampler's set-up evaluates on the CPU. Larger arrays
    #: are evaluated on the GPU.
    max_host_covariances: int | None = None

    #: The largest number of elements in one call of a GPU's FFT, its batch included.
    max_fft_size: int | None = None

    #: How a conditional draw simulates the field at data that lie between grid points: the algorithms are in
    #: `_data/conditioning/off_grid`. "not dense" lets the library choose any but "dense". On a globe, "dense"
    #: treats data and globe as one set of scattered points, and makes no use of the rings of latitude.
    off_grid: Literal["dense", "patches", "whitened", "points", "not dense"] | None = None

    #: Whether the periodic images of a covariance that is a mixture of Gaussians are summed for each Gaussian
    #: separately, even if the images are few.
    sum_by_gaussians: bool | None = None

    #: How many values are handled at a time, by the loops that work in pieces to bound their memory.
    piece_size: int | None = None


#: The stack of active `forced` blocks. It is global, because draws also run on worker threads.
_STACK = [Forced()]


def current() -> Forced:
    """The choices that are being forced now."""
    return _STACK[-1]


def is_active() -> bool:
    """Whether any choice is forced now. If so, work must not be deferred until after the `forced` block."""
    return current() != Forced()


def piece_size(default: int) -> int:
    """The number of values that a loop handles at a time: `default`, unless another size is forced."""
    return current().piece_size or default


@contextmanager
def forced(**choices: Any) -> Iterator[None]:
    """Force some fields of `Forced` within a `with` block, in addition to those of any enclosing block."""
    _STACK.append(replace(current(), **choices))
    try:
        yield
    finally:
        _STACK.pop()
