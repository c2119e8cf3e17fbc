"""What a family's function can return, as far as trying it shows; and whether a model lies within that."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._support.arrays import Array, LibraryArray, clip, like, namespace
from .term_parameters import Kind, Numbers

#: The numbers of trials along each parameter and all over the box, and the most parameters for which all
#: corners are tried.
_ALONG_EACH, _ALL_OVER, _MOST_CORNER_PARAMETERS = 17, 200, 10
#: A function may peak between trials, so each range is widened by this factor.
_MARGIN = 1.02
#: Numbers with a smaller relative difference count as equal: in float64, and in float32.
ROUND_OFF_BY_ITEMSIZE = {8: 1e-12, 4: 1e-5}


def trials(bounds: np.ndarray) -> Iterator[np.ndarray]:
    """Points of the box with those `(low, high)` rows: its corners, lines through it, and scattered ones."""
    low, high = bounds.T
    count = len(bounds)
    if count <= _MOST_CORNER_PARAMETERS:
        yield from map(np.array, itertools.product(*bounds))
    for start, k in itertools.product((low, (low + high) / 2, high), range(count)):
        for value in np.linspace(low[k], high[k], _ALONG_EACH):
            yield np.where(np.arange(count) == k, value, start)
    # Roberts' additive sequence covers any number of dimensions evenly.
    ratio = max(np.roots([1, *[0] * (count - 1), -1, -1]).real)
    for index in range(1, _ALL_OVER + 1):
        shares = index * ratio ** -np.arange(1.0, count + 1) % 1
        yield np.clip(low + (high - low) * (shares if index % 2 else shares.round()), low, high)


class Range(NamedTuple):
    low: float
    high: float

    @classmethod
    def around(cls, values: np.ndarray) -> Self:
        return cls(float(values.min()) / _MARGIN, float(values.max()) * _MARGIN)

    def holds(self, values: Array) -> LibraryArray:
        return (values >= self.low) & (values <= self.high)


@dataclass(frozen=True)
class Envelope:
    """Bounds on one term's `Numbers`. Its weight is free, since it only scales the error."""

    kind: Kind
    smoothness: Range
    length: Range
    ratios: tuple[Range, ...]
    #: Those that are the same for all models; else `None`. The axes are flat.
    fixed_ratios: tuple[float, ...] | None
    fixed_axes: tuple[float, ...] | None

    @classmethod
    def around(cls, kind: Kind, numbers: Numbers) -> Self:
        def if_fixed(values: np.ndarray) -> tuple[float, ...] | None:
            rows = values.reshape(len(values), -1)
            return tuple(rows[0].tolist()) if _are_same(rows, rows[0]).all() else None

        smoothness = Range.around(numbers.smoothness)
        if kind == "fractional":
            smoothness = Range(smoothness.low, 1 - (1 - float(numbers.smoothness.max())) / _MARGIN)
        fixed_ratios = if_fixed(numbers.ratios)
        ratios = [Range(r, r) for r in fixed_ratios] if fixed_ratios else map(Range.around, numbers.ratios.T)
        return cls(
            kind,
            smoothness,
            Range.around(numbers.length),
            tuple(ratios),
            fixed_ratios,
            if_fixed(numbers.axes),
        )

    def holds(self, numbers: Numbers) -> LibraryArray:
        """Whether each field's numbers are within the bounds."""
        xp = namespace(numbers.weight)
        weight = numbers.weight
        checks = [
            (weight >= 0) & xp.isfinite(weight),
            self.smoothness.holds(numbers.smoothness),
            self.length.holds(numbers.length),
        ]
        if self.fixed_ratios:
            checks.append(_are_same(numbers.ratios, like(self.fixed_ratios, weight)))
        else:
            checks += [ratio.holds(numbers.ratios[:, i : i + 1]) for i, ratio in enumerate(self.ratios)]
        if self.fixed_axes:
            checks.append(
                _are_same(xp.reshape(numbers.axes, (weight.shape[0], -1)), like(self.fixed_axes, weight))
            )
        return xp.all(xp.concat(checks, axis=1), axis=1)

    @property
    def is_aligned(self) -> bool:
        """Whether the principal axes are always the grid's, in any order."""
        return self.fixed_axes is not None and bool(
            (np.abs(self.fixed_axes) > ROUND_OFF_BY_ITEMSIZE[8]).sum() == len(self.ratios)
        )

    def extents(self, spacing: tuple[float, ...]) -> np.ndarray:
        """The most cells that a scaled distance of 1 spans along each axis."""
        return self._longest([ratio.high for ratio in self.ratios]) / spacing

    def slopes(self, spacing: tuple[float, ...]) -> np.ndarray:
        """The largest scaled distance that a cell spans along each axis."""
        return self._longest([1 / ratio.low for ratio in self.ratios]) * spacing

    def _longest(self, along_principal_axes: list[float]) -> np.ndarray:
        ndim = len(self.ratios)
        if self.fixed_axes is None:
            return np.full(ndim, max(along_principal_axes))
        return np.linalg.norm(np.reshape(self.fixed_axes, (ndim, ndim)) * along_principal_axes, axis=1)


def _are_same(values: Array, planned: Array) -> LibraryArray:
    xp = namespace(values)
    return xp.abs(values - planned) <= ROUND_OFF_BY_ITEMSIZE[values.dtype.itemsize] * clip(
        xp.abs(planned), 1.0, None
    )
