"""The models whose parameters are all numbers, with no functions or maps. The command line offers these."""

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
