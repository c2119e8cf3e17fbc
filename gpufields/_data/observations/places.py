"""What data measure, and where."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._support.arrays import Shape


class Channel(NamedTuple):
    """The mean of one variable over a block of grid points. A block of ones is a point.

    A block of zeros marks a linear observation, whose weights are a row of a matrix.
    """

    block: Shape
    variable: int

    @property
    def is_point(self) -> bool:
        return max(self.block) == 1


@dataclass(frozen=True, eq=False)
class Places:
    """An array of places, which is indexed and broadcast as its `channel` is."""

    #: A last axis has the point, or the block's first point, in cells from the grid's first.
    cells: np.ndarray
    #: The index of each one's channel. Channels are in rising order.
    channel: np.ndarray
    channels: tuple[Channel, ...]

    @classmethod
    def of(cls, cells: np.ndarray, variable: Any = 0, block: Shape | None = None) -> Self:
        """`variable` may be one for each."""
        variables, channel = np.unique(variable, return_inverse=True)
        channels = tuple(Channel(block or (1,) * cells.shape[-1], int(each)) for each in variables)
        return cls(cells, np.broadcast_to(channel, cells.shape[:-1]), channels)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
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
        """The same places, without the channels that none of them has."""
        used, channel = np.unique(self.channel, return_inverse=True)
        return replace(self, channel=channel, channels=tuple(self.channels[each] for each in used))

    @property
    def centres(self) -> np.ndarray:
        blocks = np.reshape([channel.block for channel in self.channels], (-1, self.cells.shape[-1]))
        return self.cells + ((blocks - 1) / 2)[self.channel]

    def by_channel(self) -> Iterator[tuple[Channel, np.ndarray]]:
        """Each channel that is used, and where."""
        for index, channel in enumerate(self.channels):
            if (is_chosen := self.channel == index).any():
                yield channel, is_chosen
