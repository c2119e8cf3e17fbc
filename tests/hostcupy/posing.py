"""Makes the CPU of JAX or PyTorch pose as a GPU, so that their draws call the CUDA back end on the harness.

The harness's device memory is the host's, so their buffers serve as they are. Only their streams are made up.
"""

from types import SimpleNamespace

from .state import state

JAX_STREAM, TORCH_STREAM = 8192, 4096


def jax_as_gpu(monkeypatch):
    from gpufields._backends.jax import backend, ffi, on_cuda

    monkeypatch.setattr(backend, "_is_cuda", lambda device: True)
    monkeypatch.setattr(on_cuda.CudaKernels, "platform", "cpu")
    monkeypatch.setattr(ffi, "TARGET", "gpufields_draw_on_harness")
    register = ffi.register
    monkeypatch.setattr(ffi, "register", lambda *_: register(_run_for_xla, "cpu"))


def _run_for_xla(call):
    from gpufields._backends.jax import on_cuda

    state.record("xla call")
    on_cuda.run(call._replace(stream=JAX_STREAM))


def torch_as_gpu(monkeypatch):
    import torch

    from gpufields._backends.torch import backend, on_cuda

    monkeypatch.setattr(backend, "kernels_for", lambda *_: on_cuda.CudaKernels(torch.device("cpu"), 0))
    stand_ins = {
        "current_stream": SimpleNamespace(cuda_stream=TORCH_STREAM),
        "mem_get_info": (10**9, 2 * 10**9),
        "memory_reserved": 500,
        "memory_allocated": 200,
    }
    for name, value in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
