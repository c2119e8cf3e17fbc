"""Array operations that work alike on NumPy, CuPy, JAX, PyTorch and other array-API libraries."""

# ruff: noqa: F401

from .functions import (
    along,
    clip,
    cut,
    elementwise,
    flat,
    mesh,
    middle_plane,
    mirror,
    pad,
    permuted,
    polynomial,
    safe_power,
    total,
    unpermuted,
    where_applied,
)
from .libraries import (
    as_real_array,
    device_scope,
    fingerprint,
    is_abstract,
    is_index,
    is_traced,
    itemsize,
    library,
    like,
    namespace,
    precision_of,
    to_numpy,
)
from .protocol import Array, LibraryArray, LibraryDevice, LibraryDType, Namespace, Precision, Shape
