"""Exact, fast Gaussian random fields on regular grids, on NumPy, CuPy and JAX."""

from . import cox, nag, plot, stats, transforms
from ._arrays import to_numpy
from ._cache import cache_clear, cache_info, set_cache_limit
from ._embedding.eigenvalues import eigenvalues
from ._errors import BackendUnavailableError, EmbeddingError
from ._grid import Grid
from ._models.base import Model
from ._models.classical import Cubic, HoleEffect, Nugget, Spherical, Wendland
from ._models.custom import Custom
from ._models.fractional import FractionalBrownian, FractionalGaussianNoise
from ._models.matern import Matern
from ._models.mixtures import Cauchy, Exponential, Gaussian, PoweredExponential
from ._sampler import Sampler, sample
from ._version import __version__
from ._xarray import to_xarray

__all__ = [
    "BackendUnavailableError",
    "Cauchy",
    "Cubic",
    "Custom",
    "EmbeddingError",
    "Exponential",
    "FractionalBrownian",
    "FractionalGaussianNoise",
    "Gaussian",
    "Grid",
    "HoleEffect",
    "Matern",
    "Model",
    "Nugget",
    "PoweredExponential",
    "Sampler",
    "Spherical",
    "Wendland",
    "__version__",
    "cache_clear",
    "cache_info",
    "cox",
    "eigenvalues",
    "nag",
    "plot",
    "sample",
    "set_cache_limit",
    "stats",
    "to_numpy",
    "to_xarray",
    "transforms",
]
