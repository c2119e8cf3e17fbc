"""The steps of a draw, on the compiled kernels."""

import math

import numpy as np

from ..._arrays import Array, Precision, itemsize
from ..._arrays.host import Host
from ..._components.factors import Factors
from ..._noise.stream import Source, Stream, blocks_for
from . import noise, passes
from .backend import PlainBackend
from .matmul import matmul
from .writer import Writer, fuses, is_small


class TunedOps(Host):
    def sets_up(self, points: int) -> bool:
        return False  # set-up is left to plain NumPy, so that it compiles nothing

    def matmul(self, a: Array, b: Array) -> Array:
        if a.ndim == 3:
            return np.stack([matmul(left, right, self.workers) for left, right in zip(a, b)])
        return matmul(a, b, self.workers)


class TunedBackend(PlainBackend):
    noise_copies = 1
    kernel_name = "tuned kernel"

    def __init__(self, workers: int | None) -> None:
        super().__init__(TunedOps(workers))

    def normals(self, source: Source, offset: int, size: int, dtype: Precision) -> Array:
        if not isinstance(source, Stream):
            return super().normals(source, offset, size, dtype)
        blocks, wanted = blocks_for(offset, size)
        return noise.normals(source, blocks, dtype, self.ops.workers)[:, wanted]

    def synthesise(self, factors: Factors, source: Source, out: Array) -> Array:
        if not isinstance(source, Stream):
            return super().synthesise(factors, source, out)
        if out is None:
            out = np.empty((source.count, *factors.shape), factors.dtype)
        other_tori = factors.torus_fields(self.ops, source, skip=1)
        mean = None if factors.anchored else factors.mean
        writer = Writer(self.ops, factors, self.smooth_noise(factors, source), other_tori, mean, out)
        passes.draw(factors.tori[0] if factors.tori else None, source, writer, self.ops.workers)
        if factors.anchored:  # the first value is known only now
            out -= out[(slice(None), *[slice(0, 1)] * len(factors.shape))].copy()
            if factors.mean is not None:
                out += factors.mean
        return out

    def work_bytes(self, factors: Factors, source: Source) -> int:
        if not isinstance(source, Stream):
            return super().work_bytes(factors, source)
        # The multiples count the arrays of each size that are alive at once.
        values = 3 * factors.smooth_noise_size + 7 * sum(torus.noise_size for torus in factors.tori[1:])
        for torus in factors.tori[:1]:
            values += torus.noise_size * (3 if len(torus.torus) == 1 else 1)
        for smooth in factors.smooths:
            nodes = [n if m is None else m.inputs for n, m in zip(factors.shape, smooth.maps)]
            rows = nodes[0] if fuses(factors, smooth) else factors.shape[0]
            values += 3 * math.prod(nodes) + 2 * rows * math.prod(factors.shape[1:])
        return values * itemsize(factors.dtype)

    def add_covaried(self, factors: Factors, spikes: Array, fields: Array) -> Array:
        if len(factors.tori) != 1 or len(factors.shape) == 1 or is_small(factors.tori[0]):
            return super().add_covaried(factors, spikes, fields)
        smooth_noise = [smooth.adjoint(self.ops, spikes) for smooth in factors.smooths]
        writer = Writer(self.ops, factors, smooth_noise, [], None, out=fields, accumulates=True)
        passes.convolve(factors.tori[0], spikes, writer, self.ops.workers)
        return fields
