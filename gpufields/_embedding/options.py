"""The keywords of `Sampler` that decide which algorithm draws the fields, and their validation."""

from dataclasses import dataclass
from typing import Any, Self

from .._domains.base import Domain
from .._support.arguments import checks
from .._support.arguments.types import METHODS, PADDINGS, RESCALINGS, Method, Padding, Rescaling
from .._support.arrays import Precision, Shape

#: The allowance for the round-off of set-up in every error bound, relative to the variance.
ROUND_OFF = 5e-15
#: The largest variance per precision; its reciprocal is the smallest. Small amplitudes and large sums then
#: fit.
_MAX_VARIANCE = {"float32": 1e50, "float64": 1e120}
#: A user who names a method gets the same fields in every release, so the search for each part of a model
#: must never change. That search therefore leaves out these methods, unless the user names one of them or
#: "auto". Each part may then take any method.
OPEN_METHODS: tuple[Method, ...] = ("layered", "kronecker")


@dataclass(frozen=True)
class Options:
    """The keywords of `Sampler` with the same names.

    `torus` is the shape of the embedding's periodic grid.
    """

    method: Method = "auto"
    tol: float = 1e-10
    torus: Shape | None = None
    max_torus: Shape | None = None
    padding: Padding = "values"
    rescale: Rescaling | None = None
    stationary: bool = True
    radius: float | None = None

    @classmethod
    def checked(cls, grid: Domain, **given: Any) -> Self:
        """Validate the user's value of every option, and convert it to a hashable form."""
        rescale, radius = given["rescale"], given["radius"]
        options = cls(
            method=checks.choice(given["method"], "method", METHODS),
            tol=checked_tol(given["tol"]),
            torus=_checked_torus(given["torus"], "torus", grid),
            max_torus=_checked_torus(given["max_torus"], "max_torus", grid),
            padding=checks.choice(given["padding"], "padding", PADDINGS),
            rescale=None if rescale is None else checks.choice(rescale, "rescale", RESCALINGS),
            stationary=checks.flag(given["stationary"], "stationary"),
            radius=None if radius is None else checks.real(radius, "radius", at_least=1),
        )
        if options.torus:
            check_periods(options.torus, grid)
        return options

    def __post_init__(self) -> None:
        if self.padding == "zeros":
            self._require_method("padding='zeros'", "auto", "standard", "approximate")
        if self.rescale not in (None, "none"):
            self._require_method("rescale", "approximate")
        if self.radius is not None:
            self._require_method("radius", "intrinsic")
        if self.torus and self.method == "cholesky":
            raise ValueError("method='cholesky' has no torus: leave torus unset")
        if any(m > top for m, top in zip(self.torus or (), self.max_torus or ())):
            raise ValueError(f"torus {self.torus} exceeds max_torus {self.max_torus}: drop one of them")

    def changed(self, *names: str) -> list[str]:
        """The `names` of the options that differ from their defaults."""
        return [name for name in names if getattr(self, name) != getattr(Options, name)]

    def _require_method(self, argument: str, *methods: Method) -> None:
        if self.method not in methods:
            raise ValueError(
                f"{argument} applies to method={' or '.join(map(repr, methods))}, not {self.method!r}"
            )


def check_periods(torus: Shape, grid: Domain) -> None:
    """Raise unless the torus has the grid's own size along every periodic axis."""
    if any(period and m != period for m, period in zip(torus, grid.locator.periods)):
        raise ValueError(f"torus {torus} must equal the grid's shape {grid.shape} on its periodic axes")


def _checked_torus(value: object, name: str, grid: Domain) -> Shape | None:
    if value is None:
        return None
    torus = checks.per_axis(value, name, grid.ndim, checks.size)
    if any(m < n for m, n in zip(torus, grid.shape)):
        raise ValueError(f"{name} {torus} must be at least the grid's shape {grid.shape} on every axis")
    return torus


def checked_tol(tol: object) -> float:
    value = checks.real(tol, "tol", at_least=2 * ROUND_OFF)
    if value >= 1:
        raise ValueError(f"tol must be below 1, got {value:g}; or use a Sampler with method='approximate'")
    return value


def check_magnitude(variance: float, dtype: Precision) -> None:
    """Raise if fields of that variance cannot be drawn in that precision."""
    limit = _MAX_VARIANCE[dtype]
    if variance and not 1 / limit < variance < limit:
        raise ValueError(
            f"a variance of {variance:.3g} is outside what {dtype} draws can hold ({1 / limit:g} to "
            f"{limit:g}): change the units"
        )
