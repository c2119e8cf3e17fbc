"""Fused FFT kernels: a torus's products in one launch per axis, without cuFFT.

Each launch, called a *pass*, transforms all lines along one axis in shared memory. The first pass of a draw
makes the noise as it loads, each pass stores only the entries that lie on the grid, and the last pass adds
the coarse levels and the mean as it stores. So the torus itself never exists in global memory.

Read `layout.py` for what a pass is, `fft.cu` and `pass.cu` for its code, `source.py` for the part of that
code that is generated, and `products.py` for the launches. `checked.py` compares new kernels with cuFFT.
"""
