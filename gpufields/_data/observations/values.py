"""What the readers of data share: values that may be traced, and errors that name the rows at fault."""

from typing import Any

import numpy as np

from ..._support.arguments import checks
from ..._support.arrays import Array, LibraryArray, as_real_array, is_abstract, is_traced, to_numpy
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.parameters import is_live

#: An error names at most so many.
_MOST_NAMED = 10


def as_values(ops: ArrayOps, given: object, name: str) -> LibraryArray:
    """In float64 on the host, unless they are traced, or are a parameter that may be trained later."""
    if not (is_traced(given) or (is_live(given) and ops.follows(given))):
        with np.errstate(invalid="ignore"):  # files hold signalling NaNs, at which each cast would warn
            values = checks.host_array(given, name)
            return np.where(np.isnan(values), np.nan, values)
    ops.require_tracing(name, given)
    return as_real_array(given, name)


def visible(ops: ArrayOps, values: Array) -> np.ndarray | None:
    """A copy on the host; or `None` within a transform that hides the values, as `jit` does."""
    constant = ops.detached(values) if is_traced(values) else values
    return None if is_abstract(constant) else to_numpy(constant)


def listed(kind: str, names: np.ndarray) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    shown = (tuple(x) if isinstance(x, list) else x for x in names[:_MOST_NAMED].tolist())
    return f"{kind}{'s' * (len(names) > 1)} {', '.join(map(str, shown))}{more}"


def name_rows(rows: Any) -> str:
    return listed("row", np.sort(np.ravel(rows)))


def refuse(is_bad: np.ndarray, message: str) -> None:
    """Raise if any row is bad. The message has `{}` where their names go."""
    if is_bad.any():
        raise ValueError(message.format(name_rows(np.flatnonzero(is_bad))))
