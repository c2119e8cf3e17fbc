"""Exact, fast Gaussian random fields on grids, meshes and the globe, in NumPy, CuPy, JAX and PyTorch.

Fields are drawn by circulant embedding and related methods. Start with `sample` or `Sampler`, which take a
covariance model such as `Matern` and a domain such as `Grid`. `Sampler.condition` adds data, and `fit`
estimates a model from data.
"""

import sys as _sys

from . import _migrations, _stored, cox, io, nag, plot, stats, transforms
from ._data.inference.fitting import Fit, fit
from ._data.inference.fitting.result import CrossValidation
from ._data.inference.likelihood import LogLikelihood, log_likelihood
from ._domains.base import Domain
from ._domains.globe import Globe
from ._domains.grid import Grid
from ._domains.points import Points
from ._embedding.report import Report
from ._errors import BackendUnavailableError, ConvergenceError, EmbeddingError
from ._io.writing.xarray import to_xarray
from ._models.angular import AngularSpectrum
from ._models.base import Model
from ._models.cauchy import Cauchy
from ._models.compact import Cubic, Spherical, Wendland
from ._models.coregional import Coregional
from ._models.custom import Custom
from ._models.fractional import FractionalBrownian, FractionalGaussianNoise
from ._models.from_gstools import from_gstools
from ._models.hole import HoleEffect
from ._models.matern import Matern
from ._models.nugget import Nugget
from ._models.orientation import orientation
from ._models.powered import Exponential, Gaussian, PoweredExponential
from ._models.spectral import Spectral
from ._models.varying import Varying
from ._planner.caching import CacheInfo, cache_clear, cache_info, set_cache_limit
from ._planner.inspection import eigenvalues
from ._samplers.conditional import BaseSampler, ConditionalSampler
from ._samplers.density import Density
from ._samplers.family import Family
from ._samplers.posterior import Estimate, Prediction
from ._samplers.sampler import Sampler, sample
from ._samplers.unbounded import Unbounded
from ._stored import restore
from ._support.arrays import to_numpy
from ._version import __version__

__all__ = [
    "AngularSpectrum",
    "BackendUnavailableError",
    "BaseSampler",
    "CacheInfo",
    "Cauchy",
    "ConditionalSampler",
    "ConvergenceError",
    "Coregional",
    "CrossValidation",
    "Cubic",
    "Custom",
    "Density",
    "Domain",
    "EmbeddingError",
    "Estimate",
    "Exponential",
    "Family",
    "Fit",
    "FractionalBrownian",
    "FractionalGaussianNoise",
    "Gaussian",
    "Globe",
    "Grid",
    "HoleEffect",
    "LogLikelihood",
    "Matern",
    "Model",
    "Nugget",
    "Points",
    "PoweredExponential",
    "Prediction",
    "Report",
    "Sampler",
    "Spectral",
    "Spherical",
    "Unbounded",
    "Varying",
    "Wendland",
    "__version__",
    "cache_clear",
    "cache_info",
    "cox",
    "eigenvalues",
    "fit",
    "from_gstools",
    "io",
    "log_likelihood",
    "nag",
    "orientation",
    "plot",
    "restore",
    "sample",
    "set_cache_limit",
    "stats",
    "to_numpy",
    "to_xarray",
    "transforms",
]

# Make pickles refer only to public names, and keep the pickles of earlier releases readable.
_stored.publish(_sys.modules[__name__])
_stored.install_reducers()
_migrations.install()
