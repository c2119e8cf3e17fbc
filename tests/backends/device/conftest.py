import pytest
from backends.device.gpus import IS_REHEARSAL


@pytest.fixture
def gpu(request, monkeypatch):
    """The `Gpu` of this case, with its setting in force."""
    gpu = request.param
    if not (IS_REHEARSAL or gpu.is_present()):
        pytest.skip(f"{gpu.library} has no GPU here; for JAX, set JAX_PLATFORMS=cuda,cpu")
    # By default JAX would leave such small draws to XLA.
    monkeypatch.setenv("GPUFIELDS_JAX_KERNELS", "never" if gpu.setting == "xla" else "always")
    monkeypatch.setenv("GPUFIELDS_CUDA_FFT", "auto" if gpu.setting == "xla" else gpu.setting)
    return gpu
