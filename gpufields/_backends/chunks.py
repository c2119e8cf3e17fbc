"""How many fields to draw at once. The fields themselves never depend on it."""

import math
from dataclasses import dataclass

from .._errors import SizeLimitError
from .._support.arrays import Precision, itemsize
from .._support.machine.memory import Memory

#: Fields within one call are counted in 32 bits.
MAX_FIELDS = 2**31 - 1


@dataclass(frozen=True)
class Demand:
    """The memory that a call asks for."""

    count: int
    points: int
    dtype: Precision
    #: Bytes of temporaries for one field.
    work: int
    #: The user's bound on all temporaries.
    max_memory: int | None
    #: Whether the caller has brought the memory for the fields.
    has_result: bool = False

    @property
    def result(self) -> int:
        return 0 if self.has_result else self.count * self.points * itemsize(self.dtype)

    @property
    def least(self) -> int:
        """Bytes needed to draw the fields one by one."""
        return self.result + self.work

    @property
    def remedy(self) -> str:
        if self.count > 1 and not self.has_result:
            return "use batches() or a smaller count"
        return "use float32 or a smaller grid" if self.dtype == "float64" else "use a smaller grid"

    def check(self, memory: Memory) -> None:
        """Raise if the fields cannot be drawn even one by one."""
        if self.max_memory is not None and self.work > self.max_memory:
            raise MemoryError(
                f"one field needs {self.work} bytes of work space: raise max_memory={self.max_memory}"
            )
        memory.require(self.least, f"drawing {self.count} field(s)", self.remedy)
        if self.count > MAX_FIELDS:
            raise SizeLimitError(f"count must be below 2**31, got {self.count}: use batches()")


def balanced(count: int, most: int) -> int:
    """The least chunk size that needs no more chunks than `most` does."""
    return math.ceil(count / math.ceil(count / most))
