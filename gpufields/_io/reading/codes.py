"""Numbers that stand for "not measured"."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_NINES = [float(f"{'9' * whole}.{'9' * fraction}") for whole in range(2, 10) for fraction in range(5)]
_INTEGER_LIMITS = [-(2**31), 1 - 2**31, -32768, -32767, 32767, 65535, 2**31 - 1, 2**32 - 1]
#: What geostatistical programs, loggers, well logs and rasters write.
_USUAL_CODES = [*(-x for x in _NINES), *(x for x in _NINES if x >= 999), -999.25, *_INTEGER_LIMITS]
_USUAL_CODES += np.array(_USUAL_CODES, np.float32).tolist()  # as a float32 raster holds them
#: Any number of this magnitude or more is a code too.
_MIN_HUGE_CODE = 1e20
#: A code may have been rounded to float32, or when it was printed. This is the relative error allowed for.
_CODE_RTOL = 1e-6
#: A value is a spike if it is at least this many times as frequent as any other.
_SPIKE_RATIO = 2
#: The range of fewer distinct values than this says little about where another may lie.
_MIN_DISTINCT_VALUES = 10


class Codes(NamedTuple):
    """What the user has said about missing values. The fields are arguments of `io.read_table`."""

    drop_missing: bool
    missing: Sequence[float]
    not_missing: Sequence[float]

    def are_usual(self, values: np.ndarray) -> np.ndarray:
        """Whether each value is a usual code, and either far from the others or the only negative one."""
        is_huge, is_code = abs(values) >= _MIN_HUGE_CODE, np.zeros(values.shape, bool)
        present = values[abs(values) < _MIN_HUGE_CODE]
        if present.size and np.isin([present.min(), present.max()], _USUAL_CODES).any():
            others = present[~np.isin(present, _USUAL_CODES)]
            stands_out = lie_apart(values, others) | ((values < 0) & (others >= 0).all())
            is_code = np.isin(values, _USUAL_CODES) & stands_out
        return (is_huge | is_code) & ~are_among(values, self.not_missing)

    def refuse_doubtful(self, values: np.ndarray, name: str) -> None:
        """Raise if the least or the greatest value repeats, and could be either a code or a measurement."""
        for value in (values.min(), values.max()) if values.size else ():
            count = np.count_nonzero(values == value)
            if count < 2 or are_among(value, self.not_missing):
                continue
            others, counts = np.unique(values[values != value], return_counts=True)
            rivals = counts[others != 0]  # true zeros are frequent in data such as rainfall
            is_spike = rivals.size and count >= _SPIKE_RATIO * rivals.max()
            is_apart = len(others) >= _MIN_DISTINCT_VALUES and lie_apart(value, others)
            is_code_like = are_among(value, [*_NINES, 255]) or (value < 0 and (others >= 0).all())
            if (is_code_like and is_spike) or (is_apart and (is_code_like or value <= 0)):
                raise ValueError(
                    f"{name} is {value:.10g} in {count} of {len(values)} places, and may mean 'not measured'"
                    f". If so, give {option('missing', value)}; if not, give {option('not_missing', value)}"
                )


def are_among(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Whether each value is one of the codes, up to rounding."""
    return np.asarray(np.isclose(values[..., None], codes, rtol=_CODE_RTOL, atol=0).any(axis=-1))


def lie_apart(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether the values are farther from the others than those are from each other."""
    if not others.size:
        return np.ones(values.shape, bool)
    return (values < others.min() - np.ptp(others)) | (values > others.max() + np.ptp(others))


def option(name: str, value: float) -> str:
    """An option with a value, as the command and as Python spell it."""
    return f"--{name.replace('_', '-')} {value:.10g} or {name}=[{value:.10g}]"
