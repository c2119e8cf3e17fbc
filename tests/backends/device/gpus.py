"""One interface to a GPU under CuPy, PyTorch and JAX.

With GPUFIELDS_REHEARSAL=1 these tests run without a GPU: CuPy on the host harness, and the others on the CPU.
That checks the tests themselves, and says nothing of a device.
"""

import contextlib
import importlib
import os
from dataclasses import dataclass

import numpy as np
import pytest
from oracles import assert_close

import gpufields as gf

IS_REHEARSAL = os.environ.get("GPUFIELDS_REHEARSAL") == "1"
LIBRARIES = "cupy", "torch", "jax"
#: The values of GPUFIELDS_CUDA_FFT, and "xla", which stands for GPUFIELDS_JAX_KERNELS=never.
SETTINGS = "auto", "fused", "cufft", "xla"


def on(libraries=LIBRARIES, settings=("auto", "xla")):
    """Run a test with the `gpu` fixture, for each library under each of its settings."""
    cases = [
        pytest.param(
            Gpu(library, setting),
            id=f"{library}-{setting}",
            marks=[] if library == "jax" else getattr(pytest.mark, library),
        )
        for library in libraries
        for setting in settings
        if library == "jax" or setting != "xla"
    ]
    return lambda test: pytest.mark.gpu(pytest.mark.parametrize("gpu", cases, indirect=True)(test))


def assert_near(actual, expected, tolerance):
    """The tolerance is relative to the largest expected value."""
    assert actual.shape == np.shape(expected)
    assert_close(actual, expected, tolerance * abs(gf.to_numpy(expected)).max())


@dataclass(frozen=True)
class Gpu:
    library: str
    setting: str

    @property
    def module(self):
        return importlib.import_module(self.library)

    @property
    def where(self):
        """A sampler's arguments for the GPU."""
        on_cuda = self.library == "torch" and not IS_REHEARSAL
        return {"backend": self.library} | ({"device": "cuda"} if on_cuda else {})

    @property
    def float32(self):
        return self.where | {"dtype": "float32"}

    def is_present(self):
        if self.library == "torch":
            return self.module.cuda.is_available()
        return self.library == "cupy" or self.module.default_backend() == "gpu"

    def holds(self, array):
        if self.library == "cupy":
            return isinstance(array, self.module.ndarray)
        kind = array.device.type if self.library == "torch" else array.device.platform
        return kind in (["cpu"] if IS_REHEARSAL else ["cuda", "gpu"])

    def put(self, array):
        return gf._backends.resolve(**self.where).ops.asarray(np.asarray(array, "float32"))

    # The rest is for CuPy and PyTorch, whose users manage streams.

    @property
    def _torch_runtime(self):
        return self.module.cpu if IS_REHEARSAL else self.module.cuda

    def new_stream(self):
        """A context for a new stream, which does not wait for the default one. It can be entered again."""
        if self.library == "cupy":
            return self.module.cuda.Stream(non_blocking=True)
        return self._torch_runtime.stream(self._torch_runtime.Stream())

    def synchronise(self):
        if self.library == "cupy":
            self.module.cuda.Device().synchronize()
        else:
            self._torch_runtime.synchronize()

    def captured(self, draw):
        """Capture `draw` as a CUDA graph on the current stream. Return its result, and a replay function."""
        if IS_REHEARSAL:  # there are no graphs, so a replay draws again
            fields = draw()
            return fields, lambda: fields.__setitem__(..., draw())
        if self.library == "torch":
            graph = self.module.cuda.CUDAGraph()
            with self.module.cuda.graph(graph, stream=self.module.cuda.current_stream()):
                fields = draw()
            return fields, graph.replay
        stream = self.module.cuda.get_current_stream()
        stream.begin_capture()
        try:
            fields = draw()
        except BaseException:
            with contextlib.suppress(RuntimeError):  # a capture left open would fail every later test
                stream.end_capture()
            raise
        return fields, stream.end_capture().launch

    def release_memory(self):
        gf.cache_clear()
        if self.library == "cupy":
            self.module.get_default_memory_pool().free_all_blocks()
        elif self.library == "torch":
            self.module.cuda.empty_cache()
