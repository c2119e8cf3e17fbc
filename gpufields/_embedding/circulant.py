"""The core of circulant embedding, which every method with a periodic grid (a *torus*) shares.

The covariance at the torus's lags is the first row of a block circulant matrix, and its FFT gives the
eigenvalues. Negative eigenvalues are set to 0 (*clipped*). That changes no covariance by more than the
*negative mass*, which is the sum of their absolute values divided by the number of torus points. The square
roots of the eigenvalues give the amplitudes of a `Torus` operator, which draws the fields.
"""

import math
from collections.abc import Callable
from functools import partial

from .._errors import SizeLimitError
from .._operators.components import Components
from .._operators.noise.stream import MAX_NOISE_SIZE
from .._operators.torus import Torus, amplitude
from .._support.arrays import Array, Shape, itemsize
from .._support.arrays.host import set_up_ops
from .._support.arrays.rows import slabs
from . import layers
from .plan import Plan
from .problem import Problem
from .report import Report
from .torus_spectrum import LagFunction, Spectrum, clipping_lower_bound, set_up_bytes, spectrum

#: The most points in a torus. The limit comes from the length of one field's random stream.
MAX_TORUS_POINTS = MAX_NOISE_SIZE // 2
#: A torus with more points is first tested with a cheap lower bound on its error.
_MIN_SCREENED_POINTS = 2**18


def embed(problem: Problem, row: LagFunction, torus: Shape, error: float, method: str) -> Plan:
    """The plan that draws the covariance `row` on `torus`. Raises `Rejected` if its error exceeds `tol`.

    `error` is the covariance error that the method has incurred elsewhere.
    """
    _checked_error(problem, method, error, 0.0, "up to")
    if problem.layered_axes:  # the short axes of a thin grid are not embedded
        return layers.embed(problem, row, torus, error)
    if math.prod(torus) > _MIN_SCREENED_POINTS:
        _checked_error(problem, method, error, clipping_lower_bound(row, torus), "at least")
    return with_spectrum(problem, row, torus, partial(clipped, problem, error, method))


def clipped(problem: Problem, error: float, method: str, eigenvalues: Spectrum) -> Plan:
    """The plan with those eigenvalues, clipped.

    Raises `Rejected` if the negative mass and `error` together exceed `tol`.
    """
    negatives, torus = eigenvalues.negatives(), eigenvalues.torus
    bound = _checked_error(problem, method, error, negatives.negative_sum / math.prod(torus))
    report = Report(
        method=method, torus=problem.expanded(torus), covariance_error=bound, **negatives._asdict()
    )
    return Plan(Components(problem.shape, (component(problem, eigenvalues, eigenvalues.values),)), report)


def _checked_error(
    problem: Problem, method: str, error: float, negative_mass: float, qualifier: str = ""
) -> float:
    """Return the absolute error bound, and raise `Rejected` if it exceeds `tol` times the variance.

    The intrinsic method reproduces the variogram `C(0) - C(h)`, so it counts the negative mass twice.
    """
    scale, gain = (problem.largest_variogram, 2) if method == "intrinsic" else (problem.scale, problem.gain)
    return problem.within_tol(error + gain * negative_mass, scale, qualifier)


def check_torus(problem: Problem, torus: Shape) -> None:
    """Raise unless the device has the FFT and the memory to draw one field from `torus`."""
    problem.ops.transforms.check_size(torus)
    one_draw = (math.prod(torus) + problem.grid.size) * itemsize(problem.dtype)
    problem.ops.memory.require(
        one_draw, f"a field from {problem.label(torus)}", "use a smaller grid or torus"
    )


def with_spectrum(problem: Problem, row: LagFunction, torus: Shape, use: Callable[[Spectrum], Plan]) -> Plan:
    """Compute the eigenvalues of `row` on `torus`, and return `use(eigenvalues)`.

    Both steps run in float64, on the device that does set-up.
    """
    ops, points, label = problem.ops, math.prod(torus), problem.label(torus)
    check_torus(problem, torus)

    def attempt() -> Plan:
        with set_up_ops(ops) as set_up:
            problem.reserve(set_up, set_up_bytes(torus, row.even), f"set-up on {label}")
            if points > MAX_TORUS_POINTS:
                raise SizeLimitError(f"{label} has over 2**32 points: use a smaller grid")
            return use(spectrum(set_up, row, torus, left_to_host=set_up.left_to_host))

    return ops.memory.recovering(attempt)


def component(problem: Problem, layout: Spectrum, eigenvalues: Array) -> Torus:
    """The `Torus` operator on the problem's device, for `eigenvalues` laid out like `layout.values`."""
    set_up, xp = layout.ops, layout.ops.xp
    # Blocks of rows keep the float64 temporaries in cache. A 1-D torus is a single row.
    runs = slabs(eigenvalues.shape[0], math.prod(eigenvalues.shape[1:]), set_up.slab)
    runs = runs if eigenvalues.ndim > 1 else iter([slice(None)])
    amplitudes = [amplitude(set_up, eigenvalues[run, ...], layout.torus, problem.dtype) for run in runs]
    whole = amplitudes[0] if len(amplitudes) == 1 else xp.concat(amplitudes)
    return Torus(problem.shape, problem.ops.asarray(whole, problem.dtype), layout.torus, layout.folded)
