"""From a function of the lag to a `Torus` component: the step that every method with a torus shares."""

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

MAX_TORUS_POINTS = MAX_NOISE_SIZE // 2
#: On a larger torus, it pays to try a cheap lower bound on the error first.
_SCREENED_POINTS = 2**18


def embed(problem: Problem, row: LagFunction, torus: Shape, error: float, method: str) -> Plan:
    """The plan of one torus, if clipping its negative eigenvalues keeps the error within `tol`.

    `error` is what the method has incurred elsewhere.
    """
    _bound(problem, method, error, 0.0, "up to")
    if problem.layered_axes:
        return layers.embed(problem, row, torus, error)
    if math.prod(torus) > _SCREENED_POINTS:
        _bound(problem, method, error, clipping_lower_bound(row, torus), "at least")
    return with_spectrum(problem, row, torus, partial(clipped, problem, error, method))


def clipped(problem: Problem, error: float, method: str, eigenvalues: Spectrum) -> Plan:
    """The last step of `embed`."""
    negatives, torus = eigenvalues.negatives(), eigenvalues.torus
    bound = _bound(problem, method, error, negatives.negative_sum / math.prod(torus))
    report = Report(
        method=method, torus=problem.expanded(torus), covariance_error=bound, **negatives._asdict()
    )
    return Plan(Components(problem.shape, (component(problem, eigenvalues, eigenvalues.values),)), report)


def _bound(problem: Problem, method: str, error: float, negative_mass: float, qualifier: str = "") -> float:
    """Clipping moves a covariance by at most the negative mass, and a variogram by twice that."""
    scale, gain = (problem.largest_variogram, 2) if method == "intrinsic" else (problem.scale, problem.gain)
    return problem.within_tol(error + gain * negative_mass, scale, qualifier)


def check_torus(problem: Problem, torus: Shape) -> None:
    """Raise unless the device can draw a field from it."""
    problem.ops.transforms.check_size(torus)
    one_draw = (math.prod(torus) + problem.grid.size) * itemsize(problem.dtype)
    problem.ops.memory.require(
        one_draw, f"a field from {problem.label(torus)}", "use a smaller grid or torus"
    )


def with_spectrum(problem: Problem, row: LagFunction, torus: Shape, use: Callable[[Spectrum], Plan]) -> Plan:
    """Call `use` on the eigenvalues, on the device and in the precision of set-up."""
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
    """The torus with those eigenvalues, which are laid out like `layout.values`, on the problem's device."""
    set_up, xp = layout.ops, layout.ops.xp
    # A slab at a time, so that the float64 temporaries stay in cache. A line has only one row.
    runs = slabs(eigenvalues.shape[0], math.prod(eigenvalues.shape[1:]), set_up.slab)
    runs = runs if eigenvalues.ndim > 1 else iter([slice(None)])
    amplitudes = [amplitude(set_up, eigenvalues[run, ...], layout.torus, problem.dtype) for run in runs]
    whole = amplitudes[0] if len(amplitudes) == 1 else xp.concat(amplitudes)
    return Torus(problem.shape, problem.ops.asarray(whole, problem.dtype), layout.torus, layout.folded)
