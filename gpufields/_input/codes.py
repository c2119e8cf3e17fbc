"""Numbers that stand for "not measured"."""

import numpy as np

#: What geostatistical programs, loggers and rasters write: a run of nines, a well log's -999.25, or the least
#: 16-bit integers.
_NINES = [-float(f"{'9' * whole}.{'9' * fraction}") for whole in range(2, 10) for fraction in range(5)]
_USUAL = (*_NINES, -999.25, -32767, -32768)
#: Anything of this size is a code too.
_HUGE = 1e20
#: A value is suspected once it fills this share of a column, and is this many times as common as any other.
_SUSPICIOUS_SHARE, _SUSPICIOUS_RATIO = 0.1, 2


def are_usual_codes(column: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """A usual code is taken for one unless the column's other values are negative and come near it."""
    is_huge = abs(column) >= _HUGE
    is_code = column <= max(_USUAL)
    is_code[is_code] = np.isin(column[is_code], _USUAL)
    if not is_code.any():
        return is_huge
    others = column[~(is_code | is_huge | is_missing)]
    if not others.size:
        return is_code | is_huge
    return is_huge | (is_code & (lie_apart(column, others) | (others.min() >= 0)))


def lie_apart(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether they are farther from the others than those are from each other."""
    if not others.size:
        return np.ones(values.shape, bool)
    return (values < others.min() - np.ptp(others)) | (values > others.max() + np.ptp(others))


def suspect(column: np.ndarray) -> tuple[float, int] | None:
    """A value that could be a code and fills much of the column, with its count."""
    for value in column.min(), column.max():
        count = np.count_nonzero(column == value)
        if count < max(2, _SUSPICIOUS_SHARE * len(column)):
            continue
        others = column[column != value]
        is_lone_negative = value < 0 and ((others >= 0).all() or lie_apart(value, others))
        if not (is_lone_negative or -value in _NINES):
            continue
        if count >= _SUSPICIOUS_RATIO * np.unique(others, return_counts=True)[1].max(initial=0):
            return float(value), int(count)
    return None
