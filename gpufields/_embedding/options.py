"""The arguments that decide a plan."""

from dataclasses import dataclass
from typing import Any

from .. import _checks
from .._arrays import Shape
from .._grid import Grid

METHODS = ("auto", "standard", "cutoff", "intrinsic", "split", "cholesky", "approximate")
PADDINGS = ("values", "zeros")
RESCALINGS = ("variance", "least_error", "none")
#: Allowed for the round-off of set-up in every error bound, relative to the variance.
ROUND_OFF = 5e-15


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    tol: float = 1e-10
    torus: Shape | None = None
    max_torus: Shape | None = None
    padding: str = "values"
    rescale: str | None = None
    stationary: bool = True
    radius: float | None = None

    def checked(self, grid: Grid) -> "Options":
        """Valid, hashable options from whatever the user passed."""
        method = _checks.choice(self.method, "method", METHODS)
        options = Options(
            method,
            _checks.real(self.tol, "tol", at_least=2 * ROUND_OFF),
            checked_torus(self.torus, "torus", grid),
            checked_torus(self.max_torus, "max_torus", grid),
            _checks.choice(self.padding, "padding", PADDINGS),
            None if self.rescale is None else _checks.choice(self.rescale, "rescale", RESCALINGS),
            _checks.flag(self.stationary, "stationary"),
            None if self.radius is None else _checks.real(self.radius, "radius", at_least=1),
        )
        if options.tol >= 1:
            raise ValueError(f"tol must be below 1, got {options.tol:g}; or use method='approximate'")
        for name, given, methods in (
            ("padding='zeros'", options.padding == "zeros", ("auto", "standard", "approximate")),
            ("rescale", options.rescale not in (None, "none"), ("approximate",)),
            ("radius", options.radius is not None, ("intrinsic",)),
        ):
            if given and method not in methods:
                raise ValueError(
                    f"{name} applies to method={' or '.join(map(repr, methods))}, not {method!r}"
                )
        if options.torus and method == "cholesky":
            raise ValueError("method='cholesky' has no torus: leave torus unset")
        if (
            options.torus
            and options.max_torus
            and any(m > top for m, top in zip(options.torus, options.max_torus))
        ):
            raise ValueError(f"torus {options.torus} exceeds max_torus {options.max_torus}: drop one of them")
        return options


def checked_torus(value: Any, name: str, grid: Grid) -> Shape | None:
    if value is None:
        return None
    torus = _checks.per_axis(value, name, grid.ndim, _checks.size)
    if any(m < n for m, n in zip(torus, grid.shape)):
        raise ValueError(f"{name} {torus} must be at least the grid's shape {grid.shape} on every axis")
    return torus
