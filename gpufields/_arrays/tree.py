"""Containers of arrays that can be moved to a device, or handed to JAX as pytrees."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar

from .libraries import Array

Tree = TypeVar("Tree")
#: Every subclass of `Node`, for JAX to register.
NODE_TYPES: list[type["Node"]] = []


class Node:
    """An object whose attributes are children (arrays, nodes, tuples of them) or hashable structure.

    Subclasses define the members below, and only this module reads them.
    """

    _children: ClassVar[tuple[str, ...]] = ()
    _structure: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        NODE_TYPES.append(cls)

    @property
    def _parameters(self) -> tuple[str, ...]:
        """The children that a user may differentiate by. Other arrays are fixed: see `map_fixed`."""
        return ()

    def _prepare(self) -> None:
        """Called before the children are read."""


def flatten(node: Node) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The children and the structure."""
    node._prepare()
    children = tuple(getattr(node, name) for name in node._children)
    structure = tuple(getattr(node, name) for name in node._structure)
    return children, structure


def unflatten(kind: type[Node], structure: tuple[Any, ...], children: tuple[Any, ...]) -> Any:
    """A node with those attributes and no others. Its `__init__` is not run."""
    node = object.__new__(kind)
    vars(node).update(zip(kind._structure + kind._children, (*structure, *children)))
    return node


def map_arrays(function: Callable[[Array], Array], tree: Tree) -> Tree:
    """A copy with `function` applied to every array."""
    return _mapped(function, tree, skip_parameters=False)


def map_fixed(function: Callable[[Array], Array], tree: Tree) -> Tree:
    """As `map_arrays`, but each node's parameters are left as they are."""
    return _mapped(function, tree, skip_parameters=True)


def _mapped(function: Callable[[Array], Array], tree: Any, skip_parameters: bool) -> Any:
    if isinstance(tree, tuple):
        make = getattr(tree, "_make", tuple)  # a named tuple stays one
        return make(_mapped(function, child, skip_parameters) for child in tree)
    if not isinstance(tree, Node):
        return None if tree is None else function(tree)
    children, structure = flatten(tree)
    skipped = tree._parameters if skip_parameters else ()
    children = tuple(
        child if name in skipped else _mapped(function, child, skip_parameters)
        for name, child in zip(tree._children, children)
    )
    return unflatten(type(tree), structure, children)


def arrays(tree: Any) -> Iterator[Array]:
    if isinstance(tree, Node):
        tree, _ = flatten(tree)
    if isinstance(tree, tuple):
        for child in tree:
            yield from arrays(child)
    elif tree is not None:
        yield tree
