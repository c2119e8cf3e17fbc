"""The scale split: a short-range level on a barely padded torus, plus smooth levels of low rank.

docs/split.md derives it. `scales` bounds the errors, `layout` picks the sizes and `levels` builds them.
"""

from .search import candidates

__all__ = ["candidates"]
