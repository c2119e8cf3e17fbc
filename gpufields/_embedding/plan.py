"""The interface between the methods and the planner.

Each method yields `Candidate`s lazily, in order of estimated cost. The planner builds them, cheapest first,
until one gives a `Plan` that is *exact*: its largest covariance error is within `tol` times the variance.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._operators.components import Components
from .report import Report


class Plan(NamedTuple):
    """The precomputed linear map from white noise to fields, and the report on its accuracy."""

    components: Components
    report: Report


class Candidate(NamedTuple):
    """A plan whose cost is estimated, but which is not yet computed.

    A candidate without `build` is only a lower bound on the method's later costs. It lets the planner take a
    cheaper plan without waiting for this method's slow estimates.
    """

    #: The estimated nanoseconds per field, as in `costs.py`.
    cost: float
    #: The candidate's name in error messages, such as "torus 64 x 64".
    label: str = ""
    #: Computes the plan, and raises `Rejected` if it turns out not to be exact.
    build: Callable[[], Plan] | None = None


class Rejected(Exception):
    """A method does not apply, or a candidate is not exact. The message says why."""


class Inexact(Rejected):
    """A candidate was computed in full, and missed `tol` with this relative error."""

    def __init__(self, error: float) -> None:
        super().__init__(f"relative error {error:.2g}")
        self.error = error
