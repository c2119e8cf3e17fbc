"""Errors that name the rows of an argument that are at fault."""

from typing import Any

import numpy as np

#: A message names at most this many rows.
_MAX_NAMED = 10


def listed(kind: str, names: np.ndarray) -> str:
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    shown = (tuple(x) if isinstance(x, list) else x for x in names[:_MAX_NAMED].tolist())
    return f"{kind}{'s' * (len(names) > 1)} {', '.join(map(str, shown))}{more}"


def name_rows(rows: Any) -> str:
    return listed("row", np.sort(np.ravel(rows)))


def refuse(is_bad: np.ndarray, message: str) -> None:
    """Raise if any row is bad. The message has `{}` where their names go."""
    if is_bad.any():
        raise ValueError(message.format(name_rows(np.flatnonzero(is_bad))))
