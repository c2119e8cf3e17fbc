"""A sampler as conditioning sees it: whether it can be conditioned, and its latest design."""

from dataclasses import dataclass
from typing import Any

from .._arguments import checks
from .._arrays import is_traced
from .._arrays.tree import arrays
from .._backends.maps import FieldMap
from .._conditioning.data import Data
from .._conditioning.design import Solution
from .._conditioning.layout import DataLayout
from .._embedding.problem import Problem
from .._operators.components import Anchored
from .base import BaseSampler
from .drawing import field_map_of
from .placed import Resources


@dataclass(frozen=True, eq=False)
class Prior:
    """What conditioning needs from a sampler."""

    #: The sampler itself, for its public members and to be pickled.
    sampler: BaseSampler
    problem: Problem
    resources: Resources
    #: The sampler's own list, which holds its latest design: new values at the same points reuse that.
    designs: list[Solution]

    @property
    def field_map(self) -> FieldMap:
        return field_map_of(self.sampler)

    def design(self, layout: DataLayout, progress: bool) -> Solution:
        ops = self.problem.ops
        for design in self.designs[:]:
            if design.layout.equals(layout) and not ops.was_donated(design.blank):
                return design
        self.designs.clear()  # first, to make room
        with self.resources.setting_up():
            design = Solution(self.problem, self.field_map, self.sampler.report, layout, progress)
        self.designs[:] = [design]
        return design

    def no_data(self, unknown_mean: object) -> Data:
        """Check the flag, and that the prior can be conditioned at all."""
        sampler, field_map = self.sampler, self.field_map
        if any(map(is_traced, arrays(field_map))):
            raise TypeError(
                "conditioning needs concrete model parameters and mean: condition outside the transform, or "
                "detach() them"
            )
        if not sampler.report.exact:
            raise ValueError("conditioning needs an exact plan: use method='auto' rather than 'approximate'")
        has_arbitrary_level = not (sampler.report.stationary or isinstance(field_map.operator, Anchored))
        is_unknown = (
            has_arbitrary_level if unknown_mean is None else checks.flag(unknown_mean, "unknown_mean")
        )
        if field_map.variables and not self.problem.stationary and not unknown_mean:
            raise ValueError("several variables with a fractional Brownian part need unknown_mean=True")
        if has_arbitrary_level and not is_unknown:
            raise ValueError(
                "an intrinsic embedding has no known mean: use unknown_mean=True, or another method"
            )
        return Data.none(self.problem.ops, sampler.grid, sampler.variables, is_unknown)


def prior_of(sampler: Any) -> Prior:
    """For a `Sampler`."""
    sampler._require_original()
    return Prior(sampler, sampler._problem, sampler._resources, sampler._designs)
