"""The models that are given by numbers alone. The command line offers each."""

from .base import Model
from .cauchy import Cauchy
from .compact import Cubic, Spherical, Wendland
from .fractional import FractionalBrownian, FractionalGaussianNoise
from .hole import HoleEffect
from .matern import Matern
from .nugget import Nugget
from .powered import Exponential, Gaussian, PoweredExponential

BUILT_IN: tuple[type[Model], ...] = (
    Exponential,
    Gaussian,
    PoweredExponential,
    Matern,
    Cauchy,
    Spherical,
    Wendland,
    Cubic,
    HoleEffect,
    Nugget,
    FractionalBrownian,
    FractionalGaussianNoise,
)
