"""`Report`: the method that a sampler chose, its error bounds and its memory."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from .._support.arguments import checks
from .._support.arrays import Shape, is_traced
from .._support.machine.memory import format_bytes


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """How a sampler draws its fields, and how far their covariance is from the model's.

    Get one from `Sampler.report`. It prints as a table.

    Attributes
    ----------
    method : str
        The method in use, never `"auto"`. It is `"mixture"` for a `Family`, `"pyramid"` for `Unbounded`,
        `"harmonics"` for an `AngularSpectrum`, and `"varying"` for a `Varying` model.
    exact : bool
        Whether `covariance_error` is within `tol`.
    stationary : bool
        False if the fields reproduce the model's variogram but no covariance, as fractional Brownian fields
        do. It is true for a `Varying` model, whose fields do have a stated covariance.
    torus : tuple of int or None
        The shape of the periodic grid of the circulant embedding. It is `None` for `"cholesky"`, and if the
        parts of a model have different tori.
    covariance_error : float
        A bound on the absolute error of the covariance between any two points. If `stationary` is false, it
        bounds the error of the variogram.
    variance : float, tuple of float or None
        The model's variance, including its periodic images on a periodic grid. Several variables give a
        tuple, and a `Varying` model gives its largest variance. It is `None` if `stationary` is false, if
        JAX or PyTorch traces the model's parameters, and for a `Family`.
    min_eigenvalue : float
        The smallest eigenvalue of the embedding or the dense matrix, before negative ones are set to 0.
    negative_count : int
        The number of negative eigenvalues.
    negative_sum : float
        The sum of the absolute values of the negative eigenvalues.
    negative_sum_squares : float
        The sum of the squares of the negative eigenvalues.
    rho : float
        The factor by which `"approximate"` rescales the field: equation (4.2) of Wood and Chan (1994).
    error_variance : float
        The variance of the difference from an exact field: equation (4.4) of Wood and Chan (1994).
    radius : float or None
        The support radius `r` of a cut-off or intrinsic embedding, in grid diagonals.
    details : tuple of str
        The method's other choices, as lines of text.
    snap_distance : float
        The largest distance by which conditioning moved a datum to a grid point.
    points : int
        The number of points in the domain.
    memory : int
        The bytes of precomputed arrays that the sampler holds on the device.
    work_memory : int
        The bytes of temporary arrays needed to draw one field.
    backend : str
        The back end that draws the fields.
    dtype : str
        The precision of the fields.

    Examples
    --------
    >>> import gpufields as gf
    >>> report = gf.Sampler(gf.Exponential(length=3), gf.Grid((40, 30)), method="standard").report
    >>> report.exact, report.torus
    (True, (80, 60))
    """

    method: str
    exact: bool = True
    stationary: bool = True
    torus: Shape | None = None
    covariance_error: float
    variance: Any = None
    min_eigenvalue: float = 0.0
    negative_count: int = 0
    negative_sum: float = 0.0
    negative_sum_squares: float = 0.0
    rho: float = 1.0
    error_variance: float = 0.0
    radius: float | None = None
    details: tuple[str, ...] = ()
    snap_distance: float = 0.0
    points: int = 0
    memory: int = 0
    work_memory: int = 0
    backend: str = ""
    dtype: str = ""

    def error_probability(self, x: float) -> float:
        """Bound the probability that a field differs from an exact one by more than `x` at some point.

        Parameters
        ----------
        x : float
            The size of the difference, in the units of the field.

        Returns
        -------
        float
            The bound, which is 0 if `error_variance` is 0.

        Notes
        -----
        The bound is `1 - (2 Φ(x / σ) - 1)^n`, where Φ is the standard normal distribution function, σ² is
        `error_variance` and n is `points`. This is equation (4.3) of Wood and Chan (1994).

        Examples
        --------
        >>> import gpufields as gf
        >>> report = gf.Sampler(gf.Gaussian(length=20), gf.Grid(40), method="approximate").report
        >>> report.error_probability(0.5) < 1e-6 < report.error_probability(0.05)
        True
        """
        x = checks.real(x, "x", at_least=0)
        if not self.error_variance:
            return 0.0
        at_one_point = math.erfc(x / math.sqrt(2 * self.error_variance))
        return -math.expm1(self.points * math.log1p(-at_one_point)) if at_one_point < 1 else 1.0

    def __repr__(self) -> str:
        exact = "exactness traced" if is_traced(self.exact) else "exact" if self.exact else "NOT exact"
        is_uniform = self.stationary and not any("varying" in line for line in self.details)
        rows = [("method", f"{self.method} ({exact}, {'' if is_uniform else 'not '}stationary)")]
        if self.torus is not None:
            rows.append(("torus", " x ".join(map(str, self.torus))))
        rows += [("", line) for line in self.details]
        if self.variance is not None:
            variances = self.variance if isinstance(self.variance, tuple) else (self.variance,)
            rows.append(("variance", ", ".join(_format_number(each, digits=6) for each in variances)))
        error = "covariance error" if self.stationary else "variogram error"
        rows += [
            (error, f"<= {_format_number(self.covariance_error)}"),
            ("min eigenvalue", f"{_format_number(self.min_eigenvalue)} ({self.negative_count} negative)"),
        ]
        if self.snap_distance:
            rows.append(("snapping", f"moved a point by up to {self.snap_distance:.4g}"))
        if self.method == "approximate":
            rows += [("rho", f"{self.rho:.8g}"), ("error variance", _format_number(self.error_variance))]
        rows += [
            ("memory", f"{format_bytes(self.memory)} held, {format_bytes(self.work_memory)} of work a field"),
            ("back end", f"{self.backend}, {self.dtype}"),
        ]
        return "\n".join(f"{name:<17}{value}" for name, value in rows)


def _format_number(value: Any, digits: int = 3) -> str:
    return "(traced)" if is_traced(value) else f"{float(value):.{digits}g}"
