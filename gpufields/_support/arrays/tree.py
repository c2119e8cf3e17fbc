"""Nested containers of arrays (pytrees, in JAX's term), which work without importing JAX.

An object is flattened into its *children*, which hold its arrays, and its *structure*, which is the hashable
rest. That lets us copy all its arrays to a device, or pass it through `jax.jit`.
"""

import dataclasses
import functools
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast, dataclass_transform

from .protocol import Array

Tree = TypeVar("Tree")
#: The parts of an object that hold arrays. Each is an array, a `Node`, a tuple of those, or `None`.
Children: TypeAlias = tuple[Any, ...]
#: The parts of an object that hold no arrays. Each is hashable.
Structure: TypeAlias = tuple[Any, ...]
#: The subclasses of `PyTree` that have not yet been registered with JAX.
_UNREGISTERED: list[type["PyTree"]] = []


class PyTree(ABC):
    """An object that can be flattened and rebuilt. Other modules do so with `flatten` and `unflatten`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _UNREGISTERED.append(cls)

    @abstractmethod
    def _flattened(self) -> tuple[Children, Structure]: ...

    @classmethod
    @abstractmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self: ...


def static(*, default: Hashable = dataclasses.MISSING) -> Any:
    """Declare a field of a `Node` as part of its structure. JAX recompiles for each value of such a field."""
    return dataclasses.field(default=default, metadata={"is_static": True})


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(static, dataclasses.field))
class Node(PyTree):
    """A `PyTree` whose subclasses become frozen dataclasses. Fields are children unless marked `static`."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False)(cls)

    def _flattened(self) -> tuple[Children, Structure]:
        values, (children, structure) = vars(self), _field_names(type(self))
        return tuple([values[name] for name in children]), tuple([values[name] for name in structure])

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        names_of_children, names_of_structure = _field_names(cls)
        node = object.__new__(cls)  # JAX may pass placeholders, which __init__ could not work with
        vars(node).update(zip(names_of_children + names_of_structure, children + structure))
        return node


@functools.cache
def _field_names(kind: type[Node]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the class's child fields, and the names of its static fields."""
    fields = dataclasses.fields(kind)
    structure = tuple(each.name for each in fields if each.metadata.get("is_static"))
    return tuple(each.name for each in fields if each.name not in structure), structure


def flatten(tree: PyTree) -> tuple[Children, Structure]:
    return tree._flattened()


def unflatten(kind: type[PyTree], structure: Structure, children: Children) -> PyTree:
    return kind._unflattened(structure, tuple(children))


def register_with_jax() -> None:
    """Make every `PyTree` a JAX pytree, if the program has imported JAX."""
    while _UNREGISTERED and (jax := sys.modules.get("jax")):
        kind = _UNREGISTERED.pop()
        jax.tree_util.register_pytree_node(kind, flatten, functools.partial(unflatten, kind))


def map_arrays(function: Callable[[Array], Array], tree: Tree) -> Tree:
    """Copy a tree of tuples and nodes, with `function` applied to every array."""
    mapped: Any
    if isinstance(tree, tuple):
        make = getattr(tree, "_make", tuple)  # a named tuple stays one
        mapped = make(map_arrays(function, child) for child in tree)
    elif isinstance(tree, Node):
        children, structure = flatten(tree)
        mapped = unflatten(type(tree), structure, map_arrays(function, children))
    else:
        mapped = None if tree is None else function(cast(Array, tree))
    return cast(Tree, mapped)


def arrays(tree: object) -> Iterator[Array]:
    """Yield every array in a tree."""
    if isinstance(tree, PyTree):
        tree, _ = flatten(tree)
    if isinstance(tree, tuple):
        for child in tree:
            yield from arrays(child)
    elif tree is not None:
        yield cast(Array, tree)
