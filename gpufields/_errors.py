"""The library's own exceptions."""


class EmbeddingError(ValueError):
    """No method can draw the model exactly on this domain, within the given options.

    The message lists the methods that were tried, and says what to change.

    Examples
    --------
    >>> import gpufields as gf
    >>> try:
    ...     gf.Sampler(gf.Gaussian(length=20), gf.Grid(30), method="standard", torus=30)
    ... except gf.EmbeddingError as error:
    ...     print(str(error).splitlines()[-1].strip())
    the full search: leave method and torus unset
    """


class SizeLimitError(MemoryError):
    """An array would exceed a fixed limit, such as a 32-bit index, however much memory is free."""


class BackendUnavailableError(ImportError):
    """The requested back end (CuPy, JAX or PyTorch) cannot run here. The message says what to install.

    Examples
    --------
    >>> import gpufields as gf
    >>> try:
    ...     sampler = gf.Sampler(gf.Exponential(), gf.Grid(30), backend="cupy")
    ... except gf.BackendUnavailableError:
    ...     sampler = gf.Sampler(gf.Exponential(), gf.Grid(30))
    """


class LackingError(TypeError, AttributeError):
    """A sampler was asked for an attribute that only other kinds of sampler have.

    The message says what to use instead. The class derives from `AttributeError` so that `hasattr` works.
    """


class ConvergenceError(ValueError):
    """An iterative solver, or the optimiser of a fit, did not converge. The message says what to change.

    Examples
    --------
    >>> import gpufields as gf
    >>> points, values = [0.0, 1.0, 2.5, 4.0, 5.0, 7.0], [0.3, 0.5, 1.2, 0.9, 0.1, -0.4]
    >>> try:
    ...     fit = gf.fit(gf.Gaussian(), points, values)
    ... except gf.ConvergenceError:
    ...     fit = gf.fit(gf.Exponential(), points, values)
    """


class OutOfReachError(ValueError):
    """Computing a result exactly would take too long. The message says how to estimate it instead."""
