"""The JAX back end, in which every draw is a compiled program and works under `jit`, `grad` and `vmap`.

A large draw calls gpufields' own CPU or CUDA kernels from inside the program ("the kernels"). Any other draw
is compiled by XLA from the generic array code. The environment variable GPUFIELDS_JAX_KERNELS, which is
"auto", "always" or "never", overrides that choice. Importing this module registers samplers as pytrees.
"""

import contextlib
import importlib
import math
import os
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import NamedSharding

from ..._errors import BackendUnavailableError
from ..._operators.algebra import covariance_matrix, transposed
from ..._operators.noise.stream import Given, Source, Stream
from ..._operators.operator import Operator
from ..._support.arguments import checks
from ..._support.arguments.types import Sharding
from ..._support.arrays import Array, LibraryDevice, Shape, flat, precision_of, tree
from ..base import Drawable
from ..maps import FieldMap, Normals
from . import on_cpu, primitive, programs
from .jobs import Kernels
from .ops import JaxOps
from .settings import Settings, XlaSteps, kernels_can_draw
from .sharding import Sharded

tree.register_with_jax()

_KERNELS_VARIABLE = "GPUFIELDS_JAX_KERNELS"
#: A tile of an unbounded field runs the kernels once per level of detail. So the size at which the kernels
#: pay off is this many times larger for a tile than for an ordinary draw.
_TILE_THRESHOLD_FACTOR = 4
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
            return JaxBackend(ops, kernels, kernels.min_normals if switch == "auto" else 0)
    return JaxBackend(ops, None, math.inf)


def _open_kernels(ops: JaxOps, workers: int | None) -> Kernels:
    """Load the kernels for the device, or raise `BackendUnavailableError` with the reason."""
    if _is_cuda(ops.home):
        try:
            on_cuda = importlib.import_module(".on_cuda", __package__)
        except (ImportError, OSError, RuntimeError) as error:
            raise BackendUnavailableError(f"CuPy does not import ({error})") from error
        return on_cuda.open_kernels(ops.home.local_hardware_id, ops.device_bytes)
    if ops.is_accelerator:
        raise BackendUnavailableError("gpufields has no kernels for this kind of device")
    return on_cpu.open_kernels(workers)


def _is_cuda(device: LibraryDevice) -> bool:
    return bool(device.platform == "gpu" and "cuda" in device.client.platform_version.lower())


class JaxBackend(XlaSteps):
    """Expresses a draw, and each step in it that the kernels support, as the primitive of `primitive.py`."""

    def __init__(self, ops: JaxOps, kernels: Kernels | None, min_normals: float) -> None:
        super().__init__(ops)
        #: A call uses the kernels if it needs at least `min_normals` normals. That is infinite without
        #: kernels.
        self.kernels, self.min_normals = kernels, min_normals

    @property
    def identity(self) -> Hashable:
        return self.ops.identity, self.kernels, self.min_normals

    def arguments(self) -> dict[str, Any]:
        device, devices = self.ops.device, jax.local_devices()
        if device is None:
            return {"backend": "jax"}
        return {"backend": "jax", "device": devices.index(device) if device in devices else device.platform}

    def devices(self) -> list[tuple[LibraryDevice, str]]:
        def describe(device: LibraryDevice) -> str:
            try:
                _open_kernels(JaxOps(device), None)
            except BackendUnavailableError as reason:
                return f"{device.device_kind} {device.id}, XLA's own operations: {reason}"
            return f"{device.device_kind} {device.id}, our kernels"

        return [(device, describe(device)) for device in jax.local_devices()]

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: Array | None = None
    ) -> Array:
        return self.draw_shaped(drawable, source, max_memory, (source.count, *drawable.shape))

    def draw_shaped(self, drawable: Drawable, source: Source, max_memory: int | None, shape: Shape) -> Array:
        self.check_if_large(drawable, source, max_memory)
        return self._run(drawable, source, max_memory, shape)

    def noise(self, stream: Stream, size: int) -> Array:
        return self._run(Normals(stream.dtype, size), stream, None, (stream.count, size))

    def _run(self, drawable: Drawable, source: Source, max_memory: int | None, shape: Shape) -> Array:
        """Run a draw as a compiled program. Outside JAX transforms, a CPU uses the kernels for any size.

        The reason is that XLA takes about 0.5 s to compile the generic code for each sampler, which would
        then save at most 35 µs per call.
        """
        backend = self
        if self.kernels and self.kernels.platform == "cpu" and get_opaque_trace_state() == _EAGER_TRACE_STATE:
            backend = JaxBackend(self.ops, self.kernels, min_normals=0)
        if self.ops.device is not None:
            source = tree.map_arrays(self.ops.asarray, source)
        return programs.draw(backend, drawable, source, max_memory, shape)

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

    def traced_draw(self, drawable: Drawable, source: Source, max_memory: int | None = None) -> Array:
        """Add a draw to the program that is being traced, normally as one application of the primitive."""
        settings = Settings(self, max_memory, self.kernels, self.min_normals)
        if isinstance(drawable, FieldMap):
            if drawable.operator.is_per_field and not kernels_can_draw(drawable.plan):
                # A `Family` calls the user's function for each chunk's amplitudes. That function must be
                # traced now, not later when the primitive is lowered.
                return settings.in_chunks(drawable, source)
        elif drawable.max_fields == 1 and drawable.noise_size < _TILE_THRESHOLD_FACTOR * self.min_normals:
            settings = settings._replace(min_normals=math.inf)  # a small tile is left to XLA
        return primitive.draw(drawable, source, settings)

    def normals(self, source: Source, size: int, out: Array | None = None) -> Array:
        if not (isinstance(source, Stream) and size):
            return super().normals(source, size)
        return self.traced_draw(Normals(source.dtype, size), source)

    def apply(
        self, operator: Operator, source: Source, mean: float | Array = 0.0, out: Array | None = None
    ) -> Array:
        if not kernels_can_draw(operator):
            return super().apply(operator, source, mean)
        if isinstance(source, Given):
            source = Given(source.normals(self.ops, operator.noise_size))
        return self.traced_draw(FieldMap(source.dtype, operator, mean), source)

    def adjoint(self, operator: Operator, x: Array, out: Array | None = None) -> Array:
        if not kernels_can_draw(operator):
            return super().adjoint(operator, x)
        return self.traced_draw(FieldMap(precision_of(x), transposed(operator)), Given(flat(x)))

    def covary(
        self, operator: Operator, x: Array, onto: Array | None = None, out: Array | None = None
    ) -> Array:
        if not kernels_can_draw(operator) or x.shape[1:] != operator.shape:
            return super().covary(operator, x, onto)
        product = self.traced_draw(FieldMap(precision_of(x), covariance_matrix(operator)), Given(flat(x)))
        return product if onto is None else onto + product
