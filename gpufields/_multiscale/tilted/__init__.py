"""The split for thin ellipsoids that are tilted against the grid. docs/tilted.md derives it.

`design` picks the sizes, with `bands` for the coarse levels. `fine` builds the fine level, `holes` the hole
effects, and `assembly` makes the plan.
"""

from .assembly import candidates

__all__ = ["candidates"]
