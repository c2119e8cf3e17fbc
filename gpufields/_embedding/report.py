"""What a sampler says about its plan."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from .._support.arguments import checks
from .._support.arrays import Shape, is_traced
from .._support.machine.memory import format_bytes


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """How a sampler's fields are drawn, and how far their law is from the model's. It prints as a table.

    Attributes
    ----------
    method : str
        The method in use; never `"auto"`. A `Family` has `"mixture"`, `Unbounded` `"pyramid"`, and an
        `AngularSpectrum` `"harmonics"`.
    exact : bool
        Whether `covariance_error` is within `tol`.
    stationary : bool
        False if only the variogram is the model's.
    torus : tuple of int or None
        The embedding's shape, or `None` for `"cholesky"` and where parts have tori of their own.
    covariance_error : float
        A bound on the error of any covariance on the grid; of the variogram if not `stationary`.
    variance : float, tuple of float or None
        The model's on this grid, with its periodic images; one for each of several variables. `None` if not
        `stationary`, for traced model parameters and for a `Family`. For a `Varying` model, the largest.
    min_eigenvalue : float
        Of the embedding, or the dense matrix, before negative eigenvalues are set to 0.
    negative_count : int
        How many were negative.
    negative_sum : float
        The sum of their absolute values.
    negative_sum_squares : float
        The sum of their squares.
    rho : float
        What `"approximate"` multiplies the field by: Wood and Chan's (4.2).
    error_variance : float
        The variance of the difference from an exact field: Wood and Chan's (4.4).
    radius : float or None
        The support `r` of a cut-off or intrinsic embedding, in grid diagonals.
    details : tuple of str
        What else the method chose, a line each.
    snap_distance : float
        The farthest that conditioning moved a datum.
    points : int
        Points in the grid.
    memory : int
        Bytes of factors held on the device.
    work_memory : int
        Bytes of temporaries for one field.
    backend : str
        Where the fields are drawn.
    dtype : str
        Their precision.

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
        """Wood and Chan's bound (4.3) on the chance that a field is off by more than `x` anywhere.

        Parameters
        ----------
        x : float
            In the units of the field.

        Returns
        -------
        float
            0 for an exact plan.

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
            rows.append(("variance", ", ".join(_short(each, digits=6) for each in variances)))
        error = "covariance error" if self.stationary else "variogram error"
        rows += [
            (error, f"<= {_short(self.covariance_error)}"),
            ("min eigenvalue", f"{_short(self.min_eigenvalue)} ({self.negative_count} negative)"),
        ]
        if self.snap_distance:
            rows.append(("snapping", f"moved a point by up to {self.snap_distance:.4g}"))
        if self.method == "approximate":
            rows += [("rho", f"{self.rho:.8g}"), ("error variance", _short(self.error_variance))]
        rows += [
            ("memory", f"{format_bytes(self.memory)} held, {format_bytes(self.work_memory)} of work a field"),
            ("back end", f"{self.backend}, {self.dtype}"),
        ]
        return "\n".join(f"{name:<17}{value}" for name, value in rows)


def _short(value: Any, digits: int = 3) -> str:
    return "(traced)" if is_traced(value) else f"{float(value):.{digits}g}"
