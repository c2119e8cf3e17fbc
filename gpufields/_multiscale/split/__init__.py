"""The scale split: a short-range level on a barely padded torus, plus smooth levels of low rank.

docs/split.md derives it. `roles` sorts the terms and `scales` bounds their errors. `design`, with `bands` and
`groups`, picks the sizes. `levels` builds them, and `assembly` makes the plan.
"""

from .assembly import candidates

__all__ = ["candidates"]
