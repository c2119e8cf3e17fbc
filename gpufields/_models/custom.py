"""`Custom`, a model whose covariance is a function that the user writes."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from .._support.arguments import checks
from .._support.arguments.types import ArrayLike
from .._support.arrays import Array, LibraryArray, is_traced, like, namespace, to_numpy
from .._support.arrays.libraries import jax_in_float64
from .._support.machine.cache import token_for
from .base import Model
from .terms import Lags, Term


@dataclass(frozen=True, eq=False)
class CustomTerm(Term):
    """The term of a `Custom` model. `function` gets NumPy lags, unless JAX or autograd traces them."""

    function: Callable[[LibraryArray], LibraryArray]
    variance: float
    ndim: int

    @property
    def even(self) -> bool:
        """Only in 1-D does the symmetry `C(h) = C(-h)` guarantee evenness in each coordinate."""
        return self.ndim == 1

    @property
    def key(self) -> Hashable:
        """A cache key that identifies the function without keeping it alive."""
        return token_for(self.function), self.variance

    @property
    def is_custom(self) -> bool:
        return True

    def covariance(self, lags: Lags) -> Array:
        if is_traced(lags[0]):
            xp = namespace(lags[0])
            return self.variance * self.function(xp.stack(xp.broadcast_arrays(*lags), axis=-1))
        h = np.stack(np.broadcast_arrays(*map(to_numpy, lags)), axis=-1)
        with jax_in_float64():  # the function may be written with jax.numpy
            values = self.function(h)
        return like(self.variance * _checked_values(values, h), lags[0])


def _checked_values(values: object, h: np.ndarray) -> np.ndarray:
    """Check that the user's function returned one finite value per lag in `h`, at least as precise as `h`."""
    if is_traced(values):
        raise TypeError(
            "a Custom function cannot depend on traced values: use a built-in model for gradients"
        )
    values = to_numpy(values)
    if values.shape != h.shape[:-1]:
        raise ValueError(
            f"a Custom function must map lags of shape (..., d) to shape (...), but it mapped {h.shape} "
            f"to {values.shape}: reduce over the last axis"
        )
    is_narrow = values.dtype.kind == "f" and values.itemsize < h.itemsize
    if values.dtype.kind not in "biuf" or is_narrow:
        raise TypeError(f"a Custom function must return real {h.dtype} values, got {values.dtype}")
    if not np.isfinite(values).all():
        bad = tuple(np.argwhere(~np.isfinite(values))[0])
        raise ValueError(
            f"the Custom function returned {values[bad]} at lag {h[bad].tolist()}: "
            "a covariance must be finite at every lag, 0 included"
        )
    return values.astype(h.dtype)


@dataclass(frozen=True, repr=False)
class Custom(Model):
    """A stationary model with your own covariance function: `C(h) = variance * function(h)`.

    The function must be positive definite, which implies `C(h) = C(-h)`. It need not be even in each
    coordinate separately.

    Parameters
    ----------
    function : callable
        Takes a NumPy array of lags with shape `(..., d)` and returns float64 values with shape `(...)`.
        A sampler evaluates it on the host, whatever its back end.
    variance : float
        A factor on the function's values.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.Custom(lambda h: 0.5 ** abs(h).sum(axis=-1)).covariance([[0, 0], [1, -1]])
    array([1.  , 0.25])
    """

    function: Callable[[np.ndarray], ArrayLike] = field(hash=False)  # it may be unhashable
    variance: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must be callable, such as lambda h: ...; got {self.function!r}")
        self._set(variance=checks.real(self.variance, "variance", at_least=0))

    def _term(self, ndim: int) -> CustomTerm:
        return CustomTerm(self, self.function, self.variance, ndim)
