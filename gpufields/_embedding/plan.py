"""What a method offers the planner."""

from collections.abc import Callable
from dataclasses import dataclass

from .._operators.components import Components
from .report import Report


@dataclass(frozen=True)
class Plan:
    """How to draw the fields, and how exact they are."""

    components: Components
    report: Report


@dataclass(frozen=True)
class Candidate:
    """A plan that is costed but not yet computed. Without `build`, a floor under the method's costs."""

    #: It is in the units of `costs.py`.
    cost: float
    label: str = ""
    #: Raises `Rejected` if the plan turns out not to be exact.
    build: Callable[[], Plan] | None = None


class Rejected(Exception):
    """A method does not apply, or a candidate is not exact. The message says why."""


class Inexact(Rejected):
    """A candidate was computed in full, and missed `tol` with this relative error."""

    def __init__(self, error: float) -> None:
        super().__init__(f"relative error {error:.2g}")
        self.error = error
