"""A plan as the tuned kernels see it. They fuse its tori, its smooth components, the anchor and the mean."""

import math
from typing import NamedTuple

from .._arrays import Shape
from .._noise.stream import Source
from .._operators.components import Components, unanchored
from .._operators.operator import Operator, Steps
from .._operators.smooth import Smooth
from .._operators.torus import Torus


class Fusable(NamedTuple):
    """Its noise is that of the tori, then of the smooth components, and then of the others."""

    shape: Shape
    tori: list[Torus]
    smooths: list[Smooth]
    others: Components
    anchored: bool

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def torus_noise_size(self) -> int:
        return sum(torus.noise_size for torus in self.tori)

    @property
    def smooth_noise_size(self) -> int:
        return sum(smooth.noise_size for smooth in self.smooths)

    @property
    def is_one_convolution(self) -> bool:
        """Whether its covariance is that of one torus, the same for all fields, and of smooth components."""
        return len(self.tori) == 1 and not (self.tori[0].is_per_field or self.others.members or self.anchored)

    def work_of_others(self, steps: Steps, source: Source) -> int:
        return self.others.work_bytes(steps, source) if self.others.members else 0


def fusable(operator: Operator) -> Fusable | None:
    """`None` if it has nothing that a kernel takes."""
    operator, anchored = unanchored(operator)
    members = operator.members if isinstance(operator, Components) else ()
    tori = [member for member in members if type(member) is Torus]
    smooths = [member for member in members if type(member) is Smooth]
    if not (tori or smooths):
        return None
    others = Components(operator.shape, members[len(tori) + len(smooths) :])
    return Fusable(operator.shape, tori, smooths, others, anchored)
