"""The eigenvalues of the standard embedding, for inspection."""

import math
from collections.abc import Sequence

import numpy as np

from .. import _checks
from .._backends.host import Host
from .._grid import Grid, checked_grid
from .._models.base import Model, checked_model
from .spectrum import Kernel, spectrum


def eigenvalues(model: Model, grid: Grid, torus: int | Sequence[int]) -> np.ndarray:
    """All eigenvalues of the standard embedding: the unnormalised DFT of its first row, in float64.

    The result has shape `torus`. Negative eigenvalues are returned as they are.
    """
    checked_model(model)._check_ndim(checked_grid(grid).ndim)
    shape = _checks.per_axis(torus, "torus", grid.ndim, _checks.size)
    if not all(term._stationary for term in model._terms):
        raise ValueError("FractionalBrownian has no standard embedding: the model must be stationary")
    host = Host()
    host.require(24 * math.prod(shape), f"a spectrum of shape {shape}", "use a smaller torus")
    kernel = Kernel(model._covariance, model._is_even(grid.ndim), [math.inf] * grid.ndim)
    return np.ascontiguousarray(spectrum(host, kernel, shape, grid.spacing).full())
