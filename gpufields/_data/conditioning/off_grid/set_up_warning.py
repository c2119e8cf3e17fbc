"""Says before it starts that set-up will be long, and what would be quick."""

import warnings

from . import kinks
from .request import Request

#: Set-up is long beyond this many seconds.
_LONG = 120


def if_long(request: Request, seconds: float) -> None:
    if seconds > _LONG:
        warnings.warn(
            f"conditioning on {len(request.cells)} points off the grid will take about {seconds / 60:.0f} "
            f"minutes on two cores. Fewer data or snap=True would be quicker.{kinks.remedy(request)}",
            RuntimeWarning,
            stacklevel=2,
        )
