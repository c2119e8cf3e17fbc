"""Points that the field's domain does not cover: whether they bear on it, and the prior's mean at them."""

import numpy as np

from ..._domains.base import Locator
from ..._domains.columns import in_variable_order
from ..._models.base import Model, Variables, terms_of
from ..._support.arguments import checks
from ..._support.arguments.rows import refuse
from ..._support.arrays import LibraryArray, to_numpy
from .mean import mean_at

#: A correlation below this counts as none. It is the usual definition of a variogram's practical range.
_MIN_CORRELATION = 0.05


def check_within_range(locator: Locator, model: Model, cells: np.ndarray) -> None:
    """Raise if all the points lie outside the box around the domain, and beyond the model's range from it."""
    spacing, corners = locator.cell_size, locator.corners
    gaps = np.where(locator.periods, 0, cells - np.clip(cells, *corners))
    if not len(cells) or (abs(gaps) <= locator.resolution / 2).all(axis=1).any():
        return
    lags = gaps * spacing
    distances = np.linalg.norm(lags, axis=1)
    if terms_of(model, len(spacing)).stationary:
        is_near = abs(model.covariance(lags)) > _MIN_CORRELATION * abs(model.covariance(0 * lags[0]))
    else:  # a power law has no range, so the domain's diameter stands in for it
        is_near = distances <= np.linalg.norm(np.ptp(corners, axis=0) * spacing)
    if not is_near.any():
        raise ValueError(
            f"points all lie outside {locator.domain}, at least {distances.min():.3g} away and beyond the "
            "model's range, so the map would be flat: check the order and the units of their columns, or "
            "pass extrapolate=True"
        )


def mean_offsets(
    locator: Locator, variables: Variables, on_field: LibraryArray, cells: np.ndarray, given: object
) -> np.ndarray:
    """The mean that the user gave at the points, less what `mean_at` reads there from `on_field`.

    The result has a row per point, and a column per variable if there are several. If no mean was given, it
    is 0, and points at which `on_field` does not determine the mean are refused.
    """
    count = len(variables) or 1
    shape = (len(cells), count) if variables else (len(cells),)
    if given is None and not np.ndim(on_field):
        return np.zeros(shape)
    is_off_field = ~locator.holds(cells)
    if not is_off_field.any():
        return np.zeros(shape)
    on_field = to_numpy(on_field).astype(float)
    if given is None:
        refuse(
            is_off_field & locator.lacks_mean(cells, on_field.reshape(count, *locator.domain.shape)),
            "the sampler's mean is an array, which has no value at the points in {}: give mean=, with its "
            "value at each of points",
        )
        return np.zeros(shape)
    at_points = checks.host_array(in_variable_order(given, variables, "mean"), "mean")
    checks.broadcasts(at_points.shape, shape, "mean")
    at_points = np.broadcast_to(at_points, shape).reshape(len(cells), count)
    refuse(~np.isfinite(at_points).all(axis=1), "mean is NaN or infinite in {}: drop or correct them")
    if on_field.ndim:
        on_field = mean_at(locator, cells, on_field)
    return np.where(is_off_field[:, None], at_points - on_field, 0).reshape(shape)
