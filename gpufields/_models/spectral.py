"""`Spectral`, a model for periodic grids that the user defines by its power spectrum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, Real
from .._support.arrays import Array, LibraryArray, is_traced
from .base import Model, Variables
from .terms import Lags, Scalar, Term


@dataclass(frozen=True, eq=False)
class SpectralTerm(Term):
    """The term of a `Spectral` model. Samplers use its spectrum, and it has no covariance function."""

    model: Spectral

    def covariance(self, lags: Lags) -> Array:
        raise ValueError(
            "a Spectral model has a covariance only at the lags of a periodic grid: it is the inverse FFT of "
            "gf.eigenvalues(model, grid, grid.shape). Data must lie on grid points, or be moved by snap=True"
        )


@dataclass(frozen=True, repr=False)
class Spectral(Model):
    """A model for periodic grids, defined by its power spectrum `S(k)`.

    On a grid of volume `V`, the covariance at lag `h` is the sum of `S(k) exp(i k . h) / V` over the wave
    vectors `k` of the grid's FFT.

    Parameters
    ----------
    function : callable
        Takes the angular wave vectors, with shape `(*grid.shape, d)` and in FFT order, and returns `S` with
        shape `grid.shape`. For `p` variables it returns Hermitian matrices, with shape `(*grid.shape, p, p)`.
        It may depend on traced values, or on tensors that require gradients.
    zero_mode : bool
        If False, `k = 0` is left out, so that each field sums to 0. The function need not be finite there.
    variance : float, optional
        If given, the spectrum is rescaled on each grid so that fields have this variance. For several
        variables it is their average variance. By default the spectrum is not rescaled.
    scale : float
        A factor on the function's values, if no `variance` is given.
    names : sequence of str, optional
        The names of the `p` variables, for labelled output.

    See Also
    --------
    Custom : A model defined by its covariance function.
    AngularSpectrum : A model on a sphere, defined by its angular power spectrum.

    Examples
    --------
    >>> import gpufields as gf
    >>> model = gf.Spectral(lambda k: 625 / ((k**2).sum(axis=-1) + 25) ** 2)
    >>> round(gf.Sampler(model, gf.Grid.over([(0, 1)], 1024, periodic=True)).report.variance, 4)
    1.3523
    >>> unit = gf.Spectral(model.function, variance=1)
    >>> round(gf.Sampler(unit, gf.Grid(50, periodic=True)).report.variance, 4)
    1.0
    """

    # The function may be unhashable, and so are traced values.
    function: Callable[[LibraryArray], ArrayLike] = field(hash=False)
    zero_mode: bool = True
    variance: Real | None = field(default=None, kw_only=True, hash=False)
    scale: Real = field(default=1.0, kw_only=True, hash=False)
    names: Sequence[str] | None = field(default=None, kw_only=True)

    _why_no_factor = "is defined by its spectrum, not as a function of the lag"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must be callable, such as lambda k: ...; got {self.function!r}")
        self._set(
            zero_mode=checks.flag(self.zero_mode, "zero_mode"),
            scale=checks.real_or_traced(self.scale, "scale", at_least=0),
            names=None if self.names is None else checks.names(self.names, "names"),
        )
        if self.variance is not None:
            if is_traced(self.scale) or self.scale != 1:
                raise ValueError(f"give variance or scale, not both; got {self.variance} and {self.scale}")
            self._set(variance=checks.real_or_traced(self.variance, "variance", at_least=0))

    def _term(self, ndim: int) -> SpectralTerm:
        return SpectralTerm(self)

    def _scaled(self, factor: Scalar) -> Model:
        return replace(self, scale=factor * self.scale) if self.variance is None else super()._scaled(factor)

    def _variables(self) -> Variables | None:
        return None if self.names is None else tuple(self.names)
