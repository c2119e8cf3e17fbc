"""Makes JAX's CPU pose as a GPU, so that its programs call the CUDA back end on the harness.

The harness's device memory is the host's, so XLA's buffers serve as they are. Only XLA's stream is made up.
"""

from .state import state

STREAM = 8192


def pose_as_gpu(monkeypatch):
    from gpufields._backends.jax import backend, ffi, jobs, on_cuda

    def register(*_):
        ffi.register(jobs.TARGET, _run, "cpu")

    monkeypatch.setattr(backend, "_is_cuda", lambda device: True)
    monkeypatch.setattr(on_cuda.CudaKernels, "platform", "cpu")
    monkeypatch.setattr(jobs, "TARGET", "gpufields_draw_on_harness")
    monkeypatch.setattr(jobs, "register", register)


def _run(call):
    from gpufields._backends.jax import on_cuda

    state.record("xla call")
    on_cuda.run(call._replace(stream=STREAM))
