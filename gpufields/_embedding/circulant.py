"""The core of circulant embedding, which every method with a periodic grid (a *torus*) shares.

The covariance at the torus's lags is the first row of a block circulant matrix, and its FFT gives the
eigenvalues. Negative eigenvalues are set to 0 (*clipped*). That changes no covariance by more than the
*negative mass*, which is the sum of their absolute values divided by the number of torus points. The square
roots of the eigenvalues give the amplitudes of a `Torus` operator, which draws the fields.
"""

import math
from typing import Any

from .._errors import SizeLimitError
from .._operators.noise.stream import MAX_NOISE_SIZE
from .._operators.torus import Torus, amplitude
from .._support.arrays import Array, Shape, itemsize
from .._support.arrays.host import HOST
from .._support.arrays.rows import slabs
from . import layers
from .plan import Plan
from .problem import Problem
from .torus_spectrum import LagFunction, Spectrum, clipping_lower_bound, set_up_bytes, spectrum

#: The most points in a torus. The limit comes from the length of one field's random stream.
MAX_TORUS_POINTS = MAX_NOISE_SIZE // 2
#: A torus with more points is first tested with a cheap lower bound on its error.
_MIN_SCREENED_POINTS = 2**18


def embed(problem: Problem, row: LagFunction, torus: Shape, error: float, method: str, **report: Any) -> Plan:
    """The plan that draws the covariance `row` on `torus`. Raises `Rejected` if its error exceeds `tol`.

    `error` is the covariance error that the method has incurred elsewhere. The keywords go into the report.
    """
    problem.within_tol(error, "up to")
    if problem.layered_axes:  # the short axes of a thin grid are not embedded
        return layers.embed(problem, row, torus, error)
    if math.prod(torus) > _MIN_SCREENED_POINTS:
        problem.within_tol(error + problem.gain * clipping_lower_bound(row, torus), "at least")
    return clipped(problem, spectrum_for(problem, row, torus), error, method, **report)


def clipped(problem: Problem, eigenvalues: Spectrum, error: float, method: str, **report: Any) -> Plan:
    """The plan with those eigenvalues, clipped.

    Raises `Rejected` if the negative mass and `error` together exceed `tol`.
    """
    negatives, torus = eigenvalues.negatives(), eigenvalues.torus
    bound = problem.within_tol(error + problem.gain * negatives.negative_sum / math.prod(torus))
    operator = component(problem, eigenvalues, eigenvalues.values)
    return problem.plan(method, [operator], torus, bound, **negatives._asdict(), **report)


def check_torus(problem: Problem, torus: Shape) -> None:
    """Raise unless the device has the FFT and the memory to draw one field from `torus`."""
    problem.ops.transforms.check_size(torus)
    one_draw = (math.prod(torus) + problem.grid.size) * itemsize(problem.dtype)
    problem.ops.memory.require(
        one_draw, f"a field from {problem.label(torus)}", "use a smaller grid or torus"
    )


def spectrum_for(problem: Problem, row: LagFunction, torus: Shape) -> Spectrum:
    """The eigenvalues of `row` on `torus`: on the problem's device if it does set-up, or on the host."""
    check_torus(problem, torus)
    ops = problem.ops if problem.ops.sets_up and problem.ops.widest_dtype() == "float64" else HOST

    def attempt() -> Spectrum:
        problem.reserve(ops, set_up_bytes(torus, row.even), f"set-up on {problem.label(torus)}")
        if math.prod(torus) > MAX_TORUS_POINTS:
            raise SizeLimitError(f"{problem.label(torus)} has over 2**32 points: use a smaller grid")
        return spectrum(ops, row, torus, left_to_host=ops.left_to_host)

    return problem.ops.memory.recovering(attempt)


def component(problem: Problem, layout: Spectrum, eigenvalues: Array) -> Torus:
    """The `Torus` operator for `eigenvalues` laid out like `layout.values`."""
    set_up, xp = layout.ops, layout.ops.xp
    # Blocks of rows keep the float64 temporaries in cache. A 1-D torus is a single row.
    runs = slabs(eigenvalues.shape[0], math.prod(eigenvalues.shape[1:]), set_up.slab)
    runs = runs if eigenvalues.ndim > 1 else iter([slice(None)])
    amplitudes = [amplitude(set_up, eigenvalues[run, ...], layout.torus, problem.dtype) for run in runs]
    whole = amplitudes[0] if len(amplitudes) == 1 else xp.concat(amplitudes)
    return Torus(problem.shape, whole, layout.torus, layout.folded)
