"""Error messages that list the invalid rows of an array argument, such as "rows 3, 7"."""

from typing import Any

import numpy as np

#: A message lists at most this many items, and counts the rest.
_MAX_LISTED_ITEMS = 10


def listed(kind: str, names: np.ndarray) -> str:
    """Format the items `names` after the noun `kind`, as in "row 3" or "rows 0, 1, ... and 5 more"."""
    more = f" and {len(names) - _MAX_LISTED_ITEMS} more" if len(names) > _MAX_LISTED_ITEMS else ""
    shown = (tuple(x) if isinstance(x, list) else x for x in names[:_MAX_LISTED_ITEMS].tolist())
    return f"{kind}{'s' * (len(names) > 1)} {', '.join(map(str, shown))}{more}"


def name_rows(rows: Any) -> str:
    """Format row indices in increasing order, as in "rows 3, 7"."""
    return listed("row", np.sort(np.ravel(rows)))


def refuse(is_bad: np.ndarray, message: str) -> None:
    """Raise `ValueError` if any entry of `is_bad` is true. The bad rows replace `{}` in `message`."""
    if is_bad.any():
        raise ValueError(message.format(name_rows(np.flatnonzero(is_bad))))
