"""What a sampler says about its plan."""

import math
from dataclasses import dataclass
from typing import Any

from .. import _checks
from .._arrays import Shape, is_traced
from .._memory import format_bytes


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """How fields are drawn, and how far their law is from the model's."""

    #: The method in use; never `"auto"`.
    method: str
    #: Whether `covariance_error` is within `tol`.
    exact: bool = True
    #: False if only the variogram is the model's.
    stationary: bool = True
    #: The embedding's shape, or `None` for `"cholesky"`.
    torus: Shape | None = None
    #: A bound on the error of any covariance on the grid; of the variogram if not `stationary`.
    covariance_error: float
    #: Of the embedding (or the dense matrix), before negative eigenvalues are set to 0.
    min_eigenvalue: float = 0.0
    negative_count: int = 0
    #: The sum of the negative eigenvalues' absolute values, and of their squares.
    negative_sum: float = 0.0
    negative_sum_squares: float = 0.0
    #: What `"approximate"` multiplies the field by: Wood and Chan's (4.2).
    rho: float = 1.0
    #: The variance of the difference from an exact field: Wood and Chan's (4.4).
    error_variance: float = 0.0
    #: The support `r` of a cut-off or intrinsic embedding, in grid diagonals.
    radius: float | None = None
    #: What else the method chose, a line each.
    details: tuple[str, ...] = ()
    #: The farthest that conditioning moved a datum.
    snap_distance: float = 0.0
    #: Points in the grid.
    points: int = 0
    #: Bytes of factors held on the device, and of temporaries for one field.
    memory: int = 0
    work_memory: int = 0
    backend: str = ""
    dtype: str = ""

    def error_probability(self, x: float) -> float:
        """Wood and Chan's bound (4.3) on the chance that the error exceeds `x` anywhere on the grid."""
        x = _checks.real(x, "x", at_least=0)
        if not self.error_variance:
            return 0.0
        each = math.erfc(x / math.sqrt(2 * self.error_variance))
        return -math.expm1(self.points * math.log1p(-each)) if each < 1 else 1.0

    def __repr__(self) -> str:
        exact = "exactness traced" if is_traced(self.exact) else "exact" if self.exact else "NOT exact"
        rows = [("method", f"{self.method} ({exact}, {'' if self.stationary else 'not '}stationary)")]
        if self.torus is not None:
            rows.append(("torus", " x ".join(map(str, self.torus))))
        rows += [("", line) for line in self.details]
        rows += [
            (
                "covariance error" if self.stationary else "variogram error",
                f"<= {_short(self.covariance_error)}",
            ),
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


def _short(value: Any) -> str:
    return "(traced)" if is_traced(value) else f"{float(value):.3g}"
