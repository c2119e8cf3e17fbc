"""The JAX back end, in which every draw is a compiled program and works under `jit`, `grad` and `vmap`.

A large draw calls gpufields' own CPU or CUDA kernels from inside the program ("the kernels"). Any other draw
is compiled by XLA from the generic array code. The environment variable GPUFIELDS_JAX_KERNELS, which is
"auto", "always" or "never", overrides that choice. Importing this module registers samplers as pytrees.
"""

import contextlib
import functools
import math
import os
from dataclasses import replace
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import NamedSharding

from ..._errors import BackendUnavailableError
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator
from ..._support.arguments import checks
from ..._support.arguments.types import Sharding
from ..._support.arrays import Array, LibraryArray, LibraryDevice, Shape, tree
from ..base import Drawable
from ..foreign import ForeignBackend, describe_route, import_on_cuda, kernels_can_draw
from ..maps import FieldMap
from . import primitive
from .kernels import Kernels, open_cpu_kernels
from .ops import JaxOps, jit
from .sharding import Sharded
from .steps import XlaSteps, is_composite

tree.register_with_jax()

_KERNELS_VARIABLE = "GPUFIELDS_JAX_KERNELS"
with jax.core.eval_context():
    #: JAX's trace state outside `jit` and all other transforms.
    _EAGER_TRACE_STATE = get_opaque_trace_state()


def open_backend(device: LibraryDevice, workers: int | None = None) -> "JaxBackend":
    """Open the back end on `device`: a `jax.Device`, an index, a platform's name or `None`."""
    try:
        devices = jax.local_devices()
        if isinstance(device, str):
            device = jax.local_devices(backend=device)[0]
    except RuntimeError as error:
        raise BackendUnavailableError(f"JAX has no such device ({error}): install JAX for it") from error
    if device is not None and not isinstance(device, jax.Device):
        if checks.integer(device, "device") >= len(devices):
            raise ValueError(f"device must be below {len(devices)}, the number of JAX devices; got {device}")
        device = devices[device]
    ops = JaxOps(device)
    switch = checks.choice(
        os.environ.get(_KERNELS_VARIABLE) or "auto", _KERNELS_VARIABLE, ["auto", "always", "never"]
    )
    with contextlib.suppress(BackendUnavailableError):
        if switch != "never":
            kernels = _open_kernels(ops, workers)
            return JaxBackend(ops, kernels if switch == "auto" else replace(kernels, min_normals=0))
    return JaxBackend(ops)


def _open_kernels(ops: JaxOps, workers: int | None) -> Kernels:
    """Load the kernels for the device, or raise `BackendUnavailableError` with the reason."""
    if _is_cuda(ops.home):
        return import_on_cuda(__package__).open_kernels(ops)
    if ops.is_accelerator:
        raise BackendUnavailableError("gpufields has no kernels for this kind of device")
    return open_cpu_kernels(workers)


def _is_cuda(device: LibraryDevice) -> bool:
    return bool(device.platform == "gpu" and "cuda" in device.client.platform_version.lower())


class JaxBackend(ForeignBackend, XlaSteps):
    """Expresses a draw, and each step in it that the kernels support, as the primitive of `primitive.py`."""

    def arguments(self) -> dict[str, Any]:
        device, devices = self.ops.device, jax.local_devices()
        if device is None:
            return {"backend": "jax"}
        return {"backend": "jax", "device": devices.index(device) if device in devices else device.platform}

    def devices(self) -> list[tuple[LibraryDevice, str]]:
        def describe(device: LibraryDevice) -> str:
            route = describe_route(lambda: _open_kernels(JaxOps(device), None), "XLA's own operations")
            return f"{device.device_kind} {device.id}, {route}"

        return [(device, describe(device)) for device in jax.local_devices()]

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: Array | None = None
    ) -> Array:
        return self.draw_shaped(drawable, source, max_memory, (source.count, *drawable.shape))

    def draw_shaped(self, drawable: Drawable, source: Source, max_memory: int | None, shape: Shape) -> Array:
        """Run a draw as a compiled program. Outside JAX transforms, a CPU uses the kernels for any size.

        The reason is that XLA takes about 0.5 s to compile the generic code for each sampler, which would
        then save at most 35 µs per call.
        """
        self.check_if_large(drawable, source, max_memory)
        backend = self
        if self.kernels and self.kernels.platform == "cpu" and get_opaque_trace_state() == _EAGER_TRACE_STATE:
            backend = JaxBackend(self.ops, replace(self.kernels, min_normals=0))
        if self.ops.device is not None:
            source = tree.map_arrays(self.ops.asarray, source)
        return _program(backend, drawable, source, max_memory, shape)

    def check_if_large(self, drawable: Drawable, source: Source, max_memory: int | None) -> None:
        """Check the memory and index limits, unless the draw is so small that it is assumed to fit."""
        demand = self.demand(drawable, source, max_memory)
        if jax.export.is_symbolic_dim(demand.count):
            demand = replace(demand, count=1)
        if demand.work_bytes * demand.count > min(self.unchecked_bytes, max_memory or math.inf):
            # Inside a larger program XLA may never store the whole result, so check one field only.
            self.check(drawable, replace(demand, count=1) if self.ops.is_compiling() else demand)

    def sharded(self, sharding: Sharding) -> Sharded:
        if not isinstance(sharding, NamedSharding):
            raise TypeError(f"sharding must be a jax.sharding.NamedSharding, got {type(sharding).__name__}")
        return Sharded(self.with_ops(JaxOps(None)), sharding)

    def kernels_take(self, operator: Operator, source: Source) -> bool:
        return kernels_can_draw(operator)

    def draw_step(self, drawable: Drawable, source: Source) -> Array:
        return primitive.draw(self, drawable, source, None)


@functools.partial(jit, static_argnames=("backend", "max_memory", "shape"))
def _program(
    backend: JaxBackend, drawable: Drawable, source: Source, max_memory: int | None, shape: Shape
) -> Array:
    """Draw the fields of `source`, reshaped to `shape`. The arrays and the seed are run-time arguments."""
    drawable = drawable.for_all_chunks(backend.ops)
    if isinstance(drawable, FieldMap) and drawable.operator.is_per_field and is_composite(drawable):
        # A `Family` calls the user's function for each chunk's amplitudes. That function must be traced now,
        # not later when the primitive is lowered.
        fields: LibraryArray = backend.in_chunks(drawable, source, max_memory)
    else:
        fields = primitive.draw(backend, drawable, source, max_memory)
    # Under `vmap` over an explicit mesh, one reshape cannot both split an axis and drop or add one of size 1.
    fields = fields[0] if source.count == 1 else fields
    return fields.reshape([n for n in shape if n != 1]).reshape(shape)
