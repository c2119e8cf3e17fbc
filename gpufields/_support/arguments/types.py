"""The types of public arguments."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np
import numpy.typing as npt

from ..arrays.protocol import AnyArray

Method: TypeAlias = Literal[
    "auto",
    "standard",
    "cutoff",
    "intrinsic",
    "split",
    "tilted",
    "layered",
    "kronecker",
    "composite",
    "cholesky",
    "approximate",
]
Padding: TypeAlias = Literal["values", "zeros"]
Rescaling: TypeAlias = Literal["variance", "least_error", "none"]
BackendName: TypeAlias = Literal["numpy", "cupy", "jax", "torch", "auto"]

METHODS: tuple[Method, ...] = get_args(Method)
PADDINGS: tuple[Padding, ...] = get_args(Padding)
RESCALINGS: tuple[Rescaling, ...] = get_args(Rescaling)
BACKENDS: tuple[BackendName, ...] = get_args(BackendName)


class Sharding(Protocol):
    """A `jax.sharding.NamedSharding`."""

    @property
    def mesh(self) -> Any: ...
    @property
    def spec(self) -> Any: ...
    @property
    def is_fully_addressable(self) -> bool: ...


class TorchGenerator(Protocol):
    """A `torch.Generator`."""

    def initial_seed(self) -> int: ...


class Rotation(Protocol):
    """A `scipy.spatial.transform.Rotation`."""

    def as_matrix(self) -> Any: ...


#: An array of any library, or what NumPy can make one of.
ArrayLike: TypeAlias = AnyArray | npt.ArrayLike
#: A plain number, or an array without axes; JAX may be tracing that.
Real: TypeAlias = float | AnyArray
Integer: TypeAlias = int | AnyArray
#: One value for all axes, or one for each.
RealPerAxis: TypeAlias = Real | Sequence[Real]
IntegerPerAxis: TypeAlias = Integer | Sequence[Integer]
FlagPerAxis: TypeAlias = bool | Sequence[bool]
#: The array is a JAX key.
Seed: TypeAlias = int | AnyArray | TorchGenerator | np.random.Generator | np.random.SeedSequence | None
#: A name, or an array-API namespace.
BackendLike: TypeAlias = BackendName | ModuleType
#: An index, a platform such as "cpu", or the library's own device object. These have no common type.
Device: TypeAlias = int | str | object
#: "float32" or "float64", or the type or dtype of either in any library.
DType: TypeAlias = Literal["float32", "float64"] | npt.DTypeLike
