"""The planner's cost model, in nanoseconds a field on a nominal core.

The figures are constants, never measured at run time: a plan must not depend on the machine.
"""

import math

from .._arrays import Shape

NORMAL = 2.5
FFT_POINT = 4.0
MULTIPLY_ADD = 0.04
#: Reading or writing one value of a large array.
PASS = 0.5
#: Set-up is spread over this many fields.
FIELDS = 100


def torus(shape: Shape) -> float:
    points = float(math.prod(shape))
    return points * (NORMAL + FFT_POINT) + (3e5 + 20 * points) / FIELDS


def dense(points: int) -> float:
    return points * (NORMAL + points * MULTIPLY_ADD) + (1e6 + 100.0 * points**2 + 0.2 * points**3) / FIELDS
