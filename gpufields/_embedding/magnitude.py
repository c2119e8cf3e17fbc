"""The range of variances that a precision can draw."""

from .problem import Problem

#: Variances stay within this factor of 1, so that small amplitudes and large sums fit the precision.
_VARIANCE_RANGE = {"float32": 1e50, "float64": 1e120}


def check_magnitude(problem: Problem) -> None:
    limit = _VARIANCE_RANGE[problem.dtype]
    if problem.scale and not 1 / limit < problem.scale < limit:
        raise ValueError(
            f"a variance of {problem.scale:.3g} is outside what {problem.dtype} draws can hold "
            f"({1 / limit:g} to {limit:g}): change the units"
        )
