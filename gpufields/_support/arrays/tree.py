"""Containers of arrays that can be moved to a device, or handed to JAX as pytrees."""

import dataclasses
import functools
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast, dataclass_transform

from .protocol import Array

Tree = TypeVar("Tree")
#: Each is an array, a node, a tuple of those, or `None`.
Children: TypeAlias = tuple[Any, ...]
#: Each part is hashable.
Structure: TypeAlias = tuple[Any, ...]
#: The subclasses of `PyTree` that JAX does not know yet.
_UNREGISTERED: list[type["PyTree"]] = []


class PyTree(ABC):
    """An object that can be taken apart into its arrays and the rest. Only this module calls its hooks."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _UNREGISTERED.append(cls)

    @abstractmethod
    def _flattened(self) -> tuple[Children, Structure]: ...

    @classmethod
    @abstractmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self: ...


def static(*, default: Hashable = dataclasses.MISSING) -> Any:
    """A field of a `Node` that is hashable and holds no array. JAX compiles anew for each value of it."""
    return dataclasses.field(default=default, metadata={"is_static": True})


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(static, dataclasses.field))
class Node(PyTree):
    """Each subclass is a frozen dataclass, whose fields are its children unless they are `static`."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False)(cls)

    def _flattened(self) -> tuple[Children, Structure]:
        values, (children, structure) = vars(self), _names(type(self))
        return tuple([values[name] for name in children]), tuple([values[name] for name in structure])

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        names_of_children, names_of_structure = _names(cls)
        node = object.__new__(cls)  # JAX may pass placeholders, which __init__ could not work with
        vars(node).update(zip(names_of_children + names_of_structure, children + structure))
        return node


@functools.cache
def _names(kind: type[Node]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Those of the children, and those of the structure."""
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
    """A copy with `function` applied to every array."""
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
    if isinstance(tree, PyTree):
        tree, _ = flatten(tree)
    if isinstance(tree, tuple):
        for child in tree:
            yield from arrays(child)
    elif tree is not None:
        yield cast(Array, tree)
