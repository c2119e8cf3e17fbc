"""Containers of arrays that can be moved to a device, or handed to JAX as pytrees."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

from ._arrays import Array

NODE_TYPES: list[type["Node"]] = []


class Node:
    """An object whose attributes are children (arrays, nodes, tuples of them) or hashable structure."""

    _children: ClassVar[tuple[str, ...]] = ()
    _structure: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        NODE_TYPES.append(cls)

    @property
    def _parameters(self) -> tuple[str, ...]:
        """The children that a user may differentiate by. Other arrays are fixed: see `map_fixed`."""
        return ()

    def _flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        children = tuple(getattr(self, name) for name in self._children)
        return children, tuple(getattr(self, name) for name in self._structure)

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], children: tuple[Any, ...]) -> Self:
        node = object.__new__(cls)
        vars(node).update(zip(cls._structure + cls._children, (*structure, *children)))
        return node


def map_arrays(function: Callable[[Array], Array], tree: Any) -> Any:
    if isinstance(tree, Node):
        children, structure = tree._flatten()
        return tree._unflatten(structure, map_arrays(function, children))
    if isinstance(tree, tuple):
        return tuple(map_arrays(function, child) for child in tree)
    return None if tree is None else function(tree)


def map_fixed(function: Callable[[Array], Array], tree: Any) -> Any:
    """As `map_arrays`, but each node's `_parameters` are left as they are."""
    if isinstance(tree, Node):
        children, structure = tree._flatten()
        named = zip(tree._children, children)
        mapped = tuple(
            child if name in tree._parameters else map_fixed(function, child) for name, child in named
        )
        return tree._unflatten(structure, mapped)
    if isinstance(tree, tuple):
        return tuple(map_fixed(function, child) for child in tree)
    return None if tree is None else function(tree)


def arrays(tree: Any) -> Iterator[Array]:
    if isinstance(tree, Node | tuple):
        for child in tree._flatten()[0] if isinstance(tree, Node) else tree:
            yield from arrays(child)
    elif tree is not None:
        yield tree
