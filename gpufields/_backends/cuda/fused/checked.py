"""A self-test of the fused FFT kernels: each is used only after it has agreed with cuFFT on the user's GPU.

The kernels are generated for each size and compiled on the user's machine, so no test has seen most of them.
The first use of a sequence of kernels ("passes") therefore runs both engines on one field of random data.
"""

import functools
import itertools
import math
import warnings
from dataclasses import replace

import cupy
import numpy as np

from ...._operators.noise.stream import Stream
from ...._support.arrays import LibraryArray, Shape
from ...fusion import Addends
from .. import around_cufft, graphs, noise
from ..memory import is_out_of_memory
from ..ops import CudaOps
from ..products import Product
from . import passes
from .layout import Pass

#: The largest accepted difference from cuFFT, relative to the largest absolute value.
_RELATIVE_TOLERANCE = {"float32": 2e-5, "float64": 1e-13}
#: The sequences of passes that have agreed with cuFFT, each with its device.
_VERIFIED: set[tuple[int, tuple[Pass, ...]]] = set()
#: The devices on which a fused kernel has failed. cuFFT takes over there.
FAILED_DEVICES: set[int] = set()
#: `max |a - factor * b|`. A factor of 0 gives the largest absolute value of `a`.
_LARGEST_DIFFERENCE = cupy.ReductionKernel(
    in_params="T a, T b, T factor",
    out_params="T largest",
    map_expr="abs(a - factor * b)",
    reduce_expr="a > b || a != a ? a : b",  # propagates NaN
    post_map_expr="largest = a",
    identity="0",
    name="gpufields_largest_difference",
)


def is_verified(ops: CudaOps, product: Product) -> bool:
    """Whether the product's fused kernels agree with cuFFT. They are compared on their first use."""
    key = ops.device, passes.passes_for(product, ops.device)
    if key not in _VERIFIED and not graphs.is_capturing():  # a capture cannot wait for the comparison
        attempt = functools.partial(_failure, ops, product)
        need = "new fused kernels are compared with cuFFT once, which takes about twice a draw's memory"
        remedy = "set GPUFIELDS_CUDA_FFT=fused to skip the comparison"
        if failure := ops.memory.first_that_fits([attempt, attempt], need, remedy):
            FAILED_DEVICES.add(ops.device)
            warnings.warn(
                f"on CUDA device {ops.device}, the fused kernels for a torus of {product.torus.torus} "
                f"{failure}. From now on, cuFFT draws fields of every size on this device. They are the same "
                "fields, drawn more slowly. Please report this, with the output of `gpufields doctor`; "
                "GPUFIELDS_CUDA_FFT=cufft skips the fused kernels.",
                RuntimeWarning,
                stacklevel=2,
            )
        else:
            _VERIFIED.add(key)
    return key in _VERIFIED


def _failure(ops: CudaOps, product: Product) -> str | None:
    """Run a trial of the product on both engines. Return `None` if they agree, or else what went wrong."""
    trial = _with_random_data(product)
    around_cufft.run(ops, trial)
    expected, found = trial.out, cupy.empty_like(trial.out)
    try:
        passes.run(ops, trial._replace(out=found))
    except Exception as error:  # the compiler, loader and driver raise unrelated exception types
        if is_out_of_memory(error):
            raise
        return f"could not run ({type(error).__name__}: {str(error).strip()[:200]})"
    largest, difference = (float(_LARGEST_DIFFERENCE(expected, found, factor)) for factor in (0, 1))
    is_close = difference <= _RELATIVE_TOLERANCE[found.dtype.name] * largest
    return None if is_close else f"differ from cuFFT by {difference:.1e} in values of up to {largest:.1e}"


def _with_random_data(product: Product) -> Product:
    """The same product for one field, with random arrays, scaled so that the field's variance is of order 1.

    The caller's own arrays could hide a fault: they may be zero or NaN, and a typical model's spectrum is
    tiny at most frequencies.
    """
    (kind, torus, x, addends, out), dtype, seeds = product, product.out.dtype.name, itertools.count(1)

    def normals(shape: Shape) -> LibraryArray:
        return noise.normals(Stream.of(next(seeds), 1, dtype), math.prod(shape)).reshape(shape)

    def one_like(batch: LibraryArray) -> LibraryArray:
        return normals((1, *batch.shape[1:]))

    amplitude = np.random.default_rng(0).random(torus.amplitude.shape[-len(torus.torus) :], dtype)
    amplitude[..., 0] = amplitude[..., -1] = 1  # the zero and Nyquist planes must be symmetric
    amplitude *= math.prod(torus.torus) ** -0.5
    smooths = tuple((smooth, one_like(values)) for smooth, values in addends.smooths)
    mean = normals(addends.mean.shape) if isinstance(addends.mean, cupy.ndarray) else 1.0
    return Product(
        kind,
        replace(torus, amplitude=cupy.asarray(amplitude)),
        Stream.of(0, 1, dtype) if isinstance(x, Stream) else one_like(x),
        Addends(smooths, tuple(map(one_like, addends.fields)), mean, addends.anchored),
        cupy.empty((1, *out.shape[1:]), dtype),
    )
