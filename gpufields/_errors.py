"""The library's own exceptions."""


class EmbeddingError(ValueError):
    """No exact plan was found. The message says what was tried and what to change.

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
    """An array is too large for an index or a library, however much memory is free."""


class BackendUnavailableError(ImportError):
    """A back end that was asked for by name cannot run here. The message says what to install.

    Examples
    --------
    >>> import gpufields as gf
    >>> try:
    ...     sampler = gf.Sampler(gf.Exponential(), gf.Grid(30), backend="cupy")
    ... except gf.BackendUnavailableError:
    ...     sampler = gf.Sampler(gf.Exponential(), gf.Grid(30))
    """


class LackingError(TypeError, AttributeError):
    """One kind of sampler lacks what another has. The message has the remedy, and `hasattr` still works."""


class ConvergenceError(ValueError):
    """An iterative solve or a fit's search did not converge. The message says what to change.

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
    """An exact result would take too long. The message names an estimate."""
