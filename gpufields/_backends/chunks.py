"""The memory that a draw needs, from which a back end chooses how many fields to draw at once (a "chunk").

The chunk size affects speed and memory, but never the fields.
"""

import math
from dataclasses import dataclass

from .._errors import SizeLimitError
from .._support.arrays import Precision, itemsize
from .._support.machine.memory import Memory

#: The largest number of fields per call, since the kernels count fields in 32 bits.
MAX_FIELDS = 2**31 - 1


@dataclass(frozen=True)
class Demand:
    """The memory needed to draw `count` fields of `points` values each."""

    count: int
    points: int
    dtype: Precision
    #: The temporary memory ("work space") per field.
    work_bytes: int
    #: The user's limit on the work space of the whole call, in bytes.
    max_memory: int | None
    #: Whether the caller supplies the output array, so that it need not be allocated.
    has_result: bool = False

    @property
    def result_bytes(self) -> int:
        """The memory that must be allocated for the output."""
        return 0 if self.has_result else self.count * self.points * itemsize(self.dtype)

    @property
    def min_bytes(self) -> int:
        """The memory needed if the fields are drawn one at a time."""
        return self.result_bytes + self.work_bytes

    @property
    def remedy(self) -> str:
        """Advice for an error message, on how to need less memory."""
        if self.count > 1 and not self.has_result:
            return "use batches() or a smaller count"
        return "use float32 or a smaller grid" if self.dtype == "float64" else "use a smaller grid"

    def check(self, memory: Memory) -> None:
        """Raise if the fields cannot be drawn even one by one."""
        if self.max_memory is not None and self.work_bytes > self.max_memory:
            raise MemoryError(
                f"one field needs {self.work_bytes} bytes of work space, but max_memory={self.max_memory}: "
                "raise max_memory"
            )
        memory.require(self.min_bytes, f"drawing {self.count} field(s)", self.remedy)
        if self.count > MAX_FIELDS:
            raise SizeLimitError(f"count must be below 2**31, got {self.count}: use batches()")


def balanced_chunk_size(count: int, max_size: int) -> int:
    """The smallest chunk size that splits `count` fields into as few chunks as `max_size` does."""
    return math.ceil(count / math.ceil(count / max_size))
