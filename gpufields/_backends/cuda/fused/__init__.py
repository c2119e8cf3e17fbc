"""Fused FFT kernels: circulant embedding in one kernel launch per axis, without cuFFT.

Each launch, called a *pass*, transforms all lines along one axis in shared memory. The first pass of a draw
generates the noise, each pass stores only the entries that lie on the user's grid, and the last pass adds the
field's other components and its mean. So the full periodic field never exists in global memory.

`layout.py` describes a pass, `fft.cu` and `pass.cu` are its code, `source.py` generates the size-dependent
part of that code, and `passes.py` launches it. `checked.py` compares each new kernel with cuFFT.
"""
