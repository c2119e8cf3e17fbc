"""The correction that makes the mean of the fields the exact kriging mean, where the plan's error would show.

Fields are kriged with the plan's covariances, which err by up to `tol`. Close data that disagree with a
smooth model have huge dual weights `w = C⁻¹ (z - m)`, and the mean `m + c(x) @ w` then errs by up to
`tol * sum(|w|)`.
"""

from collections.abc import Callable

import numpy as np

from ..._support.arrays.rows import slabs
from ..observations.layout import DataLayout
from ..observations.places import Places
from ..solvers.dense import InverseCholesky
from ..solvers.system import KrigingSystem

#: The mean is compared with exact kriging at this many entries of a field.
_PROBES = 1000
#: An error of this share of the kriging standard deviation is immaterial.
_MAX_SHARE_OF_DEVIATION = 0.01
#: A correction may evaluate this many covariances, which takes about a minute.
_MAX_EVALUATIONS = 2e9


def mean_correction(
    system: KrigingSystem,
    factor: InverseCholesky,
    layout: DataLayout,
    residual: np.ndarray,
    tolerances: np.ndarray,
    drawn: Callable[[], np.ndarray],
) -> np.ndarray | None:
    """What to add to each flat field, or `None` if its mean is accurate without it.

    `residual` is the data less the prior's mean, per site. `tolerances` is the accepted error per variable.
    `drawn` computes the mean of the fields less the prior's, flat. It is called only if needed.
    """
    size = layout.locator.domain.size
    dual = factor.whiten @ (residual @ factor.whiten)
    if system.plan_error * system.scales.max() * abs(dual).sum() <= tolerances.min():
        return None
    coefficients = residual[system.base] @ system.level - dual @ system.with_level

    def located(entries: np.ndarray) -> tuple[Places, np.ndarray]:
        variable, index = np.divmod(entries, size)
        return Places.of(layout.locator.cells_of(index), variable), layout.drift_on_grid[index]

    def exact(entries: np.ndarray) -> np.ndarray:
        places, drift = located(entries)
        trend = system.basis(drift, places.variable) @ coefficients
        return np.asarray(system.covariance.between(places, system.sites.places) @ dual + trend)

    found = drawn()
    probes = np.random.default_rng(0).choice(len(found), min(_PROBES, len(found)), replace=False)
    errors = abs(exact(probes) - found[probes])
    if (errors <= tolerances[probes // size]).all():
        return None
    _, variances = system.weights(*located(probes), factor.weights_and_variance_reduction)
    if (errors <= tolerances[probes // size] + _MAX_SHARE_OF_DEVIATION * np.sqrt(variances)).all():
        return None
    if len(found) * len(dual) > _MAX_EVALUATIONS:
        raise ValueError(
            f"the mean of the fields would be off by {errors.max():.1e}, as the data are much rougher than "
            f"the model near {system.sites.name(abs(dual).argmax())}. Give an error_variance, such as "
            "that of their rounding, add a Nugget, or take a rougher model"
        )
    entries = np.arange(len(found))
    return np.concatenate([exact(entries[part]) for part in slabs(len(found), len(dual))]) - found
