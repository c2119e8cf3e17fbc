"""Detection of missing-value codes: numbers such as -9999 that a file uses for "not measured".

An undetected code would be kriged as if it were a measurement, so suspicious values are reported.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._domains.columns import is_longitude

#: Numbers written only with nines: 2 to 9 digits before the decimal point, and up to 4 after it.
_NINES = [float(f"{'9' * whole}.{'9' * fraction}") for whole in range(2, 10) for fraction in range(5)]
#: The extreme values of 16-bit and 32-bit integers, and their usual neighbours.
_INTEGER_LIMITS = [-(2**31), 1 - 2**31, -32768, -32767, 32767, 65535, 2**31 - 1, 2**32 - 1]
#: The codes that geostatistical programs, data loggers, well logs and rasters commonly use.
_COMMON_CODES = [*(-x for x in _NINES), *(x for x in _NINES if x >= 999), -999.25, *_INTEGER_LIMITS]
_COMMON_CODES += np.array(_COMMON_CODES, np.float32).tolist()  # the same codes, rounded to float32
#: Any number of at least this magnitude is treated as a code.
_MIN_HUGE_CODE = 1e20
#: The relative tolerance for matching a code, which may have been rounded to float32 or in printing.
_CODE_RTOL = 1e-6
#: A value is a spike in the histogram if its count is at least _SPIKE_RATIO times that of any other.
_SPIKE_RATIO = 2
#: The number of distinct other values needed before a suspected code can be judged an outlier.
_MIN_DISTINCT_VALUES = 10


class MissingCodes(NamedTuple):
    """The user's options for missing values, with the same names as in `io.read_table`."""

    #: Whether to drop missing values with a warning, rather than raise an error.
    drop_missing: bool = False
    #: Additional codes.
    missing: Sequence[float] = ()
    #: Values that look like codes but are measurements.
    not_missing: Sequence[float] = ()

    def in_table(self, values: np.ndarray, names: list[str], n_coordinates: int) -> np.ndarray:
        """A mask of the cells of a table that hold NaN or a missing-value code.

        In a coordinate column, a code from the user counts only if it is an outlier. In a longitude column,
        a common code such as -99 counts only beyond ±180.
        """
        is_missing = np.isnan(values)
        for k, (name, column) in enumerate(zip(names, values.T)):
            is_given = np.isin(column, self.missing)
            if k < n_coordinates:
                is_given &= _are_outliers(column, column[~(is_given | is_missing[:, k])])
            is_common = self.are_common_codes(np.where(is_given, np.nan, column))
            is_missing[:, k] |= is_given | (is_common & (not is_longitude(name) or abs(column) > 180))
        return is_missing

    def are_common_codes(self, values: np.ndarray) -> np.ndarray:
        """A mask of the values that are taken to be codes without the user having listed them.

        A huge value always counts. One of `_COMMON_CODES` counts if it is an outlier, or if it is negative
        and no ordinary value is. Values in `not_missing` never count.
        """
        is_huge, is_code = abs(values) >= _MIN_HUGE_CODE, np.zeros(values.shape, bool)
        present = values[abs(values) < _MIN_HUGE_CODE]
        if present.size and np.isin([present.min(), present.max()], _COMMON_CODES).any():
            others = present[~np.isin(present, _COMMON_CODES)]
            stands_out = _are_outliers(values, others) | ((values < 0) & (others >= 0).all())
            is_code = np.isin(values, _COMMON_CODES) & stands_out
        return (is_huge | is_code) & ~are_among(values, self.not_missing)

    def check_suspected_codes(self, values: np.ndarray, name: str) -> None:
        """Raise if the minimum or maximum is repeated and could be either a code or a measurement.

        The error asks the user to say which. `name` is the column or file, for the message.
        """
        for value in (values.min(), values.max()) if values.size else ():
            count = np.count_nonzero(values == value)
            if count < 2 or are_among(value, self.not_missing):
                continue
            others, counts = np.unique(values[values != value], return_counts=True)
            other_counts = counts[others != 0]  # true zeros are frequent in data such as rainfall
            is_spike = other_counts.size and count >= _SPIKE_RATIO * other_counts.max()
            is_outlier = len(others) >= _MIN_DISTINCT_VALUES and _are_outliers(value, others)
            is_code_like = are_among(value, [*_NINES, 255]) or (value < 0 and (others >= 0).all())
            if (is_code_like and is_spike) or (is_outlier and (is_code_like or value <= 0)):
                raise ValueError(
                    f"{name} is {value:.10g} in {count} of {len(values)} places, and may mean 'not measured'"
                    f". If so, give missing=[{value:.10g}]; if not, give not_missing=[{value:.10g}]"
                )


def are_among(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Whether each value is one of the codes, up to rounding."""
    return np.asarray(np.isclose(values[..., None], codes, rtol=_CODE_RTOL, atol=0).any(axis=-1))


def _are_outliers(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A mask of the values that lie outside the range of `others` by more than the width of that range."""
    if not others.size:
        return np.ones(values.shape, bool)
    return (values < others.min() - np.ptp(others)) | (values > others.max() + np.ptp(others))
