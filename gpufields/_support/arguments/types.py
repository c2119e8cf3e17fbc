"""Type aliases for the public arguments, and the allowed values of the string options.

The protocols describe objects of JAX, PyTorch and SciPy without importing those libraries.
"""

import os
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np
import numpy.typing as npt

from ..arrays.protocol import AnyArray

#: The algorithm that draws the fields. docs/methods.md describes each.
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
#: What fills the circulant embedding beyond the grid's own lags: values of the covariance, or zeros.
Padding: TypeAlias = Literal["values", "zeros"]
#: How an approximate embedding scales its eigenvalues after setting the negative ones to 0: to keep the
#: variance, to minimise the error, or not at all.
Rescaling: TypeAlias = Literal["variance", "least_error", "none"]
#: The array library that draws the fields.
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


#: An array of any library, or anything that NumPy can convert to one.
ArrayLike: TypeAlias = AnyArray | npt.ArrayLike
#: A plain number or a 0-d array, which JAX may be tracing.
Real: TypeAlias = float | AnyArray
Integer: TypeAlias = int | AnyArray
#: One value for all axes, or one value per axis.
RealPerAxis: TypeAlias = Real | Sequence[Real]
IntegerPerAxis: TypeAlias = Integer | Sequence[Integer]
FlagPerAxis: TypeAlias = bool | Sequence[bool]
#: The path of a file. A leading ~ stands for the home folder.
PathLike: TypeAlias = str | os.PathLike[str]
#: The origin of the random numbers. An array here is a JAX key.
Seed: TypeAlias = int | AnyArray | TorchGenerator | np.random.Generator | np.random.SeedSequence | None
#: The name of an array library, or an array-API namespace.
BackendLike: TypeAlias = BackendName | ModuleType
#: An index, a platform such as "cpu", or the library's own device object. These have no common type.
Device: TypeAlias = int | str | object
#: "float32" or "float64", or the type or dtype of either in any library.
DType: TypeAlias = Literal["float32", "float64"] | npt.DTypeLike
