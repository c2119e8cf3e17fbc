"""The variable, support and location of each datum.

A *channel* is a variable with a support, which is a point or a block. A *place* is a channel at a location.
The covariance of two data depends only on their channels and the lag between them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._support.arrays import Shape


class Channel(NamedTuple):
    """A variable, and the shape of the block of grid points over which it is averaged.

    A block of shape `(1, ..., 1)` is point support. The shape `(0, ..., 0)` marks a linear observation, whose
    weights are a row of a user's matrix.
    """

    block: Shape
    variable: int

    @property
    def is_point(self) -> bool:
        return max(self.block) == 1


@dataclass(frozen=True, eq=False)
class Places:
    """An array of places, of any shape. Indexing acts on `cells` and `channel` together."""

    #: The coordinates of each point, or of each block's first point, with shape `(..., ndim)`. On a grid they
    #: are in cells from the first grid point.
    cells: np.ndarray
    #: The index of each place's channel in `channels`, with shape `(...)`.
    channel: np.ndarray
    #: The distinct channels, sorted.
    channels: tuple[Channel, ...]

    @classmethod
    def of(cls, cells: np.ndarray, variable: Any = 0, block: Shape | None = None) -> Self:
        """Places with a common support, by default points. `variable` is one index, or one per place."""
        variables, channel = np.unique(variable, return_inverse=True)
        channels = tuple(Channel(block or (1,) * cells.shape[-1], int(each)) for each in variables)
        return cls(cells, np.broadcast_to(channel, cells.shape[:-1]), channels)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The concatenation of one-dimensional arrays of places."""
        if len(parts) == 1:
            return parts[0]
        channels = tuple(sorted({channel for part in parts for channel in part.channels}))
        indices = [np.array([channels.index(each) for each in x.channels], int)[x.channel] for x in parts]
        return cls(np.concatenate([part.cells for part in parts]), np.concatenate(indices), channels)

    def __len__(self) -> int:
        return len(self.channel)

    def __getitem__(self, index: Any) -> Self:
        return replace(self, cells=self.cells[index], channel=self.channel[index])

    @property
    def variable(self) -> np.ndarray:
        return np.array([channel.variable for channel in self.channels], int)[self.channel]

    @property
    def is_point(self) -> np.ndarray:
        return np.array([channel.is_point for channel in self.channels], bool)[self.channel]

    @property
    def is_linear(self) -> np.ndarray:
        return np.array([not any(channel.block) for channel in self.channels], bool)[self.channel]

    def pruned(self) -> Self:
        """The same places, with unused channels removed from `channels`."""
        used, channel = np.unique(self.channel, return_inverse=True)
        return replace(self, channel=channel, channels=tuple(self.channels[each] for each in used))

    @property
    def centres(self) -> np.ndarray:
        blocks = np.reshape([channel.block for channel in self.channels], (-1, self.cells.shape[-1]))
        return self.cells + ((blocks - 1) / 2)[self.channel]

    def by_channel(self) -> Iterator[tuple[Channel, np.ndarray]]:
        """Yield each channel that is in use, with a mask of its places."""
        for index, channel in enumerate(self.channels):
            if (is_chosen := self.channel == index).any():
                yield channel, is_chosen
