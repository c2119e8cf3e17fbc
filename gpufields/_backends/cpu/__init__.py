"""The NumPy back end, with CPU kernels that LLVM compiles on first use.

The kernels compute the same products as the operators' plain array code, up to round-off, but faster. They
are written as Python programs that emit LLVM vector instructions. A good reading order is:

- `vectors` and `pointers` define the language of the kernels. `jit`, `machine` and `store` compile and cache
  them, and `tasks` runs them on threads.
- `fft`, `columns`, `rows`, `lines`, `noise` and `output` hold the kernels of circulant embedding, and
  `passes` puts them together.
- `tuned` is the back end that calls the kernels, and `backend` chooses between it and plain NumPy.
"""
