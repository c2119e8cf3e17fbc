"""A plan as the tuned kernels see it. They fuse its tori, its smooth components, the anchor and the mean."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._operators.components import Components, unanchored
from .._operators.noise.stream import Source
from .._operators.operator import Operator, Scale, Steps, share_out
from .._operators.smooth import Smooth
from .._operators.torus import Torus
from .._support.arrays import Array, LibraryArray, Shape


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
    def scales(self) -> list[Scale]:
        """The arrays that may differ from field to field."""
        levels = [level for smooth in self.smooths for level in smooth.levels]
        return [torus.scale for torus in self.tori] + [level.scale for level in levels]

    def with_sources(
        self, source: Source
    ) -> tuple[list[tuple[Torus, Source]], list[tuple[Smooth, Source]], Source]:
        """Each torus and each smooth component with its run of the noise; and what is left for the others."""
        tori, smooths = [], []
        for torus in self.tori:
            tori.append((torus, source))
            source = source.after(torus.noise_size)
        for smooth in self.smooths:
            smooths.append((smooth, source))
            source = source.after(smooth.noise_size)
        return tori, smooths, source

    def with_shares(self, xi: Array) -> Iterator[tuple[Operator, LibraryArray]]:
        """Each member, with its columns of the noise."""
        members = [*self.tori, *self.smooths, *self.others.members]
        return zip(members, share_out(xi, (member.noise_size for member in members)))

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
