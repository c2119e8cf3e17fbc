"""The Gaussians in the powered exponential and Cauchy models, whose rates follow a stable law.

`exp(-u^a)` is the mean of `exp(-S u)` for a one-sided stable `S`, which has `E S^z = Γ(1 - z / a) / Γ(1 -
z)`. `(1 + u^a)^-b` has `S` times `G^(1 / a)`, for a gamma variable `G` of shape `b`. So the density of the
logarithm of the rate is the inverse Fourier transform of a ratio of gamma functions.

Frozen: the fields of families and of unbounded fields depend on every number here.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import loggamma

from .._embedding.plan import Rejected
from .._models.cauchy import CauchyProfile
from .._models.powered import GAUSSIAN, PoweredProfile

#: A tail or a transform below exp(-this) is round-off.
_DEPTH = 36
#: The Fourier transform of `exp(-u e^x)` in `x` has fallen that far by this frequency.
_GAUSSIAN_BANDWIDTH = 23
_MOST_NODES = 2**22
#: Gauss's rule of this order, on panels this wide in the logarithm of the rate, errs by about 1e-15.
_PANEL, _PANEL_ORDER = 1.5, 12


class Rule(NamedTuple):
    """The correlation as a sum of `weights * exp(-rates * u)`."""

    rates: np.ndarray
    weights: np.ndarray


@functools.lru_cache(maxsize=16)
def rule(profile: PoweredProfile | CauchyProfile) -> Rule:
    if profile == GAUSSIAN:
        return Rule(np.ones(1), np.ones(1))
    x, weights = _density(profile)
    panels = np.split(np.arange(len(x)), np.flatnonzero(np.diff(np.floor(x / _PANEL))) + 1)
    nodes, shares = map(np.concatenate, zip(*(_gauss(x[panel], weights[panel]) for panel in panels)))
    return Rule(
        np.exp(np.clip(nodes, -600, 600)), shares
    )  # short of overflow; such rates act as 0 and infinity


def _density(profile: PoweredProfile | CauchyProfile) -> tuple[np.ndarray, np.ndarray]:
    """Logarithms of rates, equally spaced, with their weights."""
    a, b = (
        (profile.alpha / 2, profile.beta / profile.alpha)
        if isinstance(profile, CauchyProfile)
        else (profile.exponent, None)
    )

    def log_transform(t: np.ndarray) -> np.ndarray:
        logs = loggamma(1 - 1j * t / a) - loggamma(1 - 1j * t)
        return logs if b is None else logs + loggamma(b + 1j * t / a) - loggamma(b)

    frequencies = np.geomspace(1, 1e9, 400)
    bandwidth = frequencies[log_transform(frequencies).real < -_DEPTH].min(initial=math.inf)
    # The tails fall as rate^-a and, for Cauchy, as rate^(a b); the stable law's other tail falls much faster.
    low = -(math.log(_DEPTH) + 2 + (_DEPTH / b if b else 0)) / a
    high = (_DEPTH + math.log(1 + (b or 0))) / a
    count = (high - low) * (bandwidth + _GAUSSIAN_BANDWIDTH) / math.pi
    if count > _MOST_NODES:
        raise Rejected("its alpha is too near 0 or 2, or its beta too near 0")
    size = scipy.fft.next_fast_len(int(count), real=True)
    t = 2 * np.pi * np.arange(size // 2 + 1) / (high - low)
    weights = scipy.fft.irfft(np.exp(log_transform(t) - 1j * t * low).conj(), size)
    is_real = weights > 0  # the others are round-off
    return (low + (high - low) * np.arange(size) / size)[is_real], weights[is_real]


def _gauss(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for a discrete measure, by the Lanczos process (Golub and Welsch)."""
    if len(x) <= _PANEL_ORDER:
        return x, weights
    centre, total = x.mean(), weights.sum()
    basis = np.sqrt(weights / total)[None]
    while len(basis) < _PANEL_ORDER:
        vector = (x - centre) * basis[-1]
        for _ in range(2):  # twice is enough to make it orthogonal
            vector = vector - (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    nodes, vectors = np.linalg.eigh((basis * (x - centre)) @ basis.T)
    return nodes + centre, total * vectors[0] ** 2
