"""Isotropic models on a sphere, given by their angular power spectrum `C_l`.

The covariance at the angle θ is the Legendre series `Σ (2 l + 1) C_l P_l(cos θ) / (4 π)`. Summing it costs
`lmax` steps per value, so NumPy interpolates a piecewise polynomial table instead. The series is summed
directly for other libraries, and when JAX or autograd traces the spectrum.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from .._support.arguments import checks
from .._support.arguments.types import ArrayLike
from .._support.arrays import (
    LibraryArray,
    as_real_array,
    clip,
    is_abstract,
    is_traced,
    like,
    namespace,
    to_numpy,
    total,
)
from .._support.arrays.tree import Children, PyTree, Structure, register_with_jax
from .base import Model
from .terms import Lags, Scalar, Term, Terms

#: The table splits the angles from 0 to π into intervals at most `_PIECE_WIDTH / (lmax + 1)` radians wide.
_PIECE_WIDTH = 1.0
#: The interpolation nodes within an interval, scaled to [-1, 1]. They fit every degree up to `lmax` to round-
#: off.
_NODES = chebyshev.chebpts1(12)


@dataclass(frozen=True, repr=False, eq=False)
class AngularSpectrum(Model, PyTree):
    """An isotropic model on a sphere, defined by its angular power spectrum.

    The coefficients of the spherical harmonics of degree `l` have the variance `power[l]`. The model can be
    drawn on any `Globe` and on `Points.on_sphere`, whatever their radius. One seed gives the same field on
    all of them, and the same large scales for every `lmax`.

    Parameters
    ----------
    power : array of shape (lmax + 1,)
        The power `C_l` of the degrees 0 to `lmax`. It may be traced by JAX, or require gradients in PyTorch.
        The model is a JAX pytree, whose one leaf is `power`.

    See Also
    --------
    gpufields.stats.power_spectrum : Estimates `C_l` from fields on a whole globe.

    Notes
    -----
    The covariance at an angle θ is `sum((2 l + 1) C_l P_l(cos θ)) / (4 π)`. A field is the sum of
    `sqrt(C_l) xi[l² + l + m] Y_lm` over `l <= lmax` and `-l <= m <= l`, where `xi` is its noise.

    The real orthonormal harmonic `Y_lm` varies as `cos(m longitude)` for `m >= 0`, and as
    `sin(|m| longitude)` for `m < 0`. There is no Condon-Shortley sign: the three harmonics of degree 1 are
    positive multiples of y, z and x.

    Examples
    --------
    >>> import numpy as np
    >>> import gpufields as gf
    >>> model = gf.AngularSpectrum(1 / (1 + np.arange(40.0)) ** 3)
    >>> coarse = gf.sample(model, gf.Globe(np.arange(0, 360, 10), np.linspace(-90, 90, 19)), seed=0)
    >>> fine = gf.sample(model, gf.Globe(np.arange(0, 360, 2), np.linspace(-90, 90, 91)), seed=0)
    >>> np.allclose(coarse, fine[::5, ::5])
    True
    """

    power: LibraryArray

    _traceable = ("power",)
    _why_no_factor = "is a function of the angle, not of the lag"

    def __post_init__(self) -> None:
        power: LibraryArray = self.power
        power = as_real_array(power, "power") if is_traced(power) else checks.host_array(power, "power")
        if power.ndim != 1 or not power.shape[0]:
            raise ValueError(
                f"power must be a vector with C_l for l = 0, 1, ..., lmax; got shape {tuple(power.shape)}"
            )
        values = np.zeros(0) if is_abstract(power) else to_numpy(power)
        if len(invalid := np.flatnonzero(~np.isfinite(values) | (values < 0))):
            raise ValueError(
                f"power must be finite and not negative, but power[{invalid[0]}] is {values[invalid[0]]:g}: "
                "give 0 for a degree that has no power"
            )
        if not is_traced(power):
            power.flags.writeable = False
        self._set(power=power)
        register_with_jax()

    @property
    def variance(self) -> Scalar:
        """The variance of the field at any point: `sum((2 l + 1) C_l) / (4 π)`."""
        variance = _variance_by_degree(self.power).sum()
        return variance if is_traced(variance) else float(variance)

    def covariance_at_angle(self, angle: ArrayLike) -> LibraryArray:
        """The covariance between two points that are `angle` apart along a great circle.

        Parameters
        ----------
        angle : array
            The angular distances, in degrees.

        Returns
        -------
        array
            The covariances, with the shape of `angle`.

        Examples
        --------
        >>> import gpufields as gf
        >>> dipole = gf.AngularSpectrum([0, 1])
        >>> (dipole.covariance_at_angle([0, 60, 180]) / dipole.variance).round(4)
        array([ 1. ,  0.5, -1. ])
        """
        return _legendre_sum(self.power, np.radians(checks.host_array(angle, "angle")))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, AngularSpectrum) or is_traced(self.power) or is_traced(other.power):
            return self is other
        return np.array_equal(self.power, other.power)

    def __hash__(self) -> int:
        return len(self.power)

    def __repr__(self) -> str:
        size = "traced" if is_traced(self.power) else f"variance {self.variance:.6g}"
        return f"AngularSpectrum(<degrees 0 to {len(self.power) - 1}, {size}>)"

    def _flattened(self) -> tuple[Children, Structure]:
        return (self.power,), ()

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        model = object.__new__(cls)  # JAX may pass placeholders, which would fail the checks
        model._set(power=children[0])
        return model

    def _term(self, ndim: int) -> AngularTerm:
        return AngularTerm(self)

    def _scaled(self, factor: Scalar) -> Model:
        needs_library = is_traced(factor) and not is_traced(self.power)
        return AngularSpectrum(factor * (like(self.power, factor) if needs_library else self.power))


@dataclass(frozen=True, eq=False)
class AngularTerm(Term):
    """The covariance of an `AngularSpectrum` at 3-D lags, which are chords of the sphere."""

    model: AngularSpectrum
    #: The radius of the sphere, which turns chords into angles.
    radius: float | None = None

    def on_sphere(self, radius: float) -> Self:
        return self if radius == self.radius else replace(self, radius=radius)

    def covariance(self, lags: Lags) -> LibraryArray:
        if self.radius is None:
            raise ValueError(
                "an AngularSpectrum is a function of the angle on a sphere, not of the lag: use it on a "
                "gf.Globe or gf.Points.on_sphere, or call its covariance_at_angle"
            )
        xp, squares = namespace(lags[0]), total(lag**2 for lag in lags)
        radians = 2 * xp.asin(clip(xp.sqrt(squares) / (2 * self.radius), None, 1))
        if xp is np and not is_traced(self.model.power):
            return _looked_up(self._table, radians)
        return _legendre_sum(self.model.power, radians)

    @functools.cached_property
    def _table(self) -> np.ndarray:
        """The covariance as a polynomial on each interval of the angle. The first interval is centred on 0.

        Row `k` holds each interval's coefficient of x^k, where x runs from -1 to 1 across the interval. The
        constant term is the exact value at the centre, and the rest interpolates at `_NODES`.
        """
        pieces = math.ceil(math.pi * len(self.model.power) / _PIECE_WIDTH)
        angles = (np.arange(pieces + 1) + np.r_[0, _NODES][:, None] / 2) * (math.pi / pieces)
        values = _legendre_sum(self.model.power, angles)
        slopes = (values[1:] - values[0]) / _NODES[:, None]
        return np.vstack([values[0], np.linalg.solve(np.vander(_NODES, increasing=True), slopes)])


def _looked_up(table: np.ndarray, radians: np.ndarray) -> np.ndarray:
    """Evaluate `AngularTerm._table` at angles from 0 to π."""
    position = radians * ((table.shape[1] - 1) / math.pi)
    piece = np.rint(position).astype(int)
    x, values = 2 * (position - piece), table[-1].take(piece)
    for coefficients in table[-2::-1]:
        values = values * x + coefficients.take(piece)
    return values


def split_spectra(terms: Terms) -> tuple[AngularSpectrum | None, Terms]:
    """Return the sum of the angular spectra among the terms, or `None` if there are none, and the rest."""
    powers = [term.model.power for term in terms if isinstance(term, AngularTerm)]
    others = Terms(tuple(term for term in terms if not isinstance(term, AngularTerm)))
    if not powers:
        return None, others
    example, size = next(filter(is_traced, powers), powers[0]), max(map(len, powers))
    padded = (
        [x if is_traced(x) else like(x, example), like(np.zeros(size - len(x)), example)] for x in powers
    )
    return AngularSpectrum(sum(map(namespace(example).concat, padded))), others


def _variance_by_degree(power: LibraryArray) -> LibraryArray:
    """Each degree's contribution to the variance: `(2 l + 1) C_l / (4 π)`."""
    return power * like((2 * np.arange(len(power)) + 1) / (4 * math.pi), power)


def _legendre_sum(power: LibraryArray, radians: LibraryArray) -> LibraryArray:
    """The covariance `sum((2 l + 1) C_l P_l(cos θ)) / (4 π)` at the angles θ.

    The recurrence is for the differences `P_l - P_(l-1)`, in `u = 1 - |cos θ|`. Unlike the usual three-term
    recurrence, it stays accurate near 0 and π. `P_l(-x) = (-1)^l P_l(x)` gives the angles beyond π / 2.
    """
    if is_traced(power) and namespace(radians) is np:
        radians = like(radians, power)
    xp, weights = namespace(radians), _variance_by_degree(power)
    u = 2 * xp.minimum(xp.sin(radians / 2) ** 2, xp.cos(radians / 2) ** 2)
    value, difference, by_parity = xp.ones_like(u), xp.zeros_like(u), [0.0, 0.0]
    for degree, weight in enumerate(weights if is_traced(weights) else weights.tolist()):
        by_parity[degree % 2] = by_parity[degree % 2] + weight * value
        difference = (degree * difference - (2 * degree + 1) * u * value) / (degree + 1)
        value = value + difference
    even, odd = by_parity
    return xp.where(xp.cos(radians) < 0, even - odd, even + odd)
