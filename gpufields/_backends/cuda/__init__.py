"""The CUDA back end, which uses CuPy and our own kernels. Importing any of its modules imports CuPy."""
