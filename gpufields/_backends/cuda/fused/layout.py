"""One pass over a batch of fields, and how a thread block arranges its lines in shared memory."""

import functools
import math
from typing import Literal, NamedTuple

from ...._support.arrays import Precision, Shape, itemsize
from ...butterflies import PRIMES, fewest_radices, has_only_small_primes

#: The largest radix whose butterfly stays in registers.
_MAX_RADIX = {"float32": 25, "float64": 16}
#: The most threads in a block. This leaves each thread 168 registers.
_MAX_THREADS = 384
#: The complex values that a block should transform, if its lines are short.
_VALUES_PER_BLOCK = 4096
#: The most lines in a block.
_MAX_LINES = 256
#: The blocks that should share a multiprocessor, so that one computes while another waits for memory.
_RESIDENT_BLOCKS = 3
#: The width of a cache line of global memory, and of all banks of shared memory together.
_CACHE_LINE_BYTES = 128


class PanelShape(NamedTuple):
    """The interpolation of a smooth part along the last axis."""

    number: int
    #: Grid points per panel.
    width: int
    #: Nodes per panel.
    order: int


class Pass(NamedTuple):
    """Everything that is compiled into one kernel."""

    #: Synthesis goes from frequencies to positions, and analysis the other way. A filter does analysis,
    #: multiplies by the eigenvalues and does synthesis, all along axis 0.
    kind: Literal["synthesis", "analysis", "filter"]
    axis: int
    dtype: Precision
    torus: Shape
    #: The shape of the fields that are written; for analysis, of those that are read.
    shape: Shape
    #: For a filter: the length along axis 0 of the fields that are read.
    filter_input: int = 0
    #: For axis 0: `Torus.folded`.
    folded: bool = False
    #: For synthesis along axis 0: whether the kernel makes a seed's noise, rather than loading given noise.
    seeded: bool = False
    #: For the pass that writes the fields: what it adds to them.
    panels: PanelShape | None = None
    has_others: bool = False
    has_trend: bool = False

    @property
    def name(self) -> str:
        return f"gpufields_{self.kind}_axis{self.axis}"

    @property
    def is_along_rows(self) -> bool:
        return self.axis == len(self.torus) - 1

    @property
    def pitch(self) -> int:
        """The frequencies along the last axis, rounded up to even so that pairs of columns stay aligned."""
        frequencies = self.torus[-1] // 2 + 1
        return frequencies + frequencies % 2

    @property
    def lines_per_field(self) -> int:
        """Along the last axis, two real rows are transformed as one complex line."""
        before = math.prod(self.shape[: self.axis])
        if self.is_along_rows:
            return math.ceil(before / 2)
        return before * math.prod(self.torus[self.axis + 1 : -1]) * self.pitch


def partial_spectrum_size(torus: Shape, shape: Shape, axis: int) -> int:
    """The complex values per field between the passes along `axis` and `axis + 1`."""
    along_rows = Pass("synthesis", len(torus) - 1, "float32", torus, shape)
    if axis + 1 == along_rows.axis:
        return 2 * along_rows.lines_per_field * along_rows.pitch
    return shape[0] * torus[1] * along_rows.pitch


class Block(NamedTuple):
    """A thread block's share of a pass.

    The transform is in place. It treats a line as an array with one axis per stage, and stage `s` transforms
    along axis `s`. One complex value of shared memory is called a *slot*.
    """

    radices: Shape
    #: The slots between neighbours along each stage's axis. All are odd, which avoids bank conflicts.
    strides: Shape
    lines: int
    threads_per_line: int
    shared_bytes: int

    @property
    def threads(self) -> int:
        return self.lines * self.threads_per_line


@functools.lru_cache(maxsize=1024)
def block_for(step: Pass, max_shared_bytes: int) -> Block | None:
    """`None` if the pass's length has a prime factor above 7, or one line exceeds the shared memory."""
    length, slot_bytes = step.torus[step.axis], 2 * itemsize(step.dtype)
    if length < min(PRIMES) or length * slot_bytes > max_shared_bytes or not has_only_small_primes(length):
        return None
    choices = tuple(filter(has_only_small_primes, range(2, _MAX_RADIX[step.dtype] + 1)))
    # An even radix makes the earlier stages' strides even, which then need padding. So even ones come first.
    radices = tuple(sorted(fewest_radices(length, choices, choices), key=lambda radix: (radix % 2, -radix)))
    strides = [1]
    for radix in radices[:0:-1]:
        strides.insert(0, radix * strides[0] // 2 * 2 + 1)
    nodes = step.panels.number * step.panels.order if step.panels else 0
    line_bytes = (radices[0] * strides[0] + nodes) * slot_bytes
    if line_bytes > max_shared_bytes:
        return None
    lines = _lines_per_block(step, line_bytes, max_shared_bytes)
    return Block(
        radices, tuple(strides), lines, _threads_per_line(length, radices, lines), lines * line_bytes
    )


def _lines_per_block(step: Pass, line_bytes: int, max_shared_bytes: int) -> int:
    wanted = min(_MAX_LINES, _VALUES_PER_BLOCK // step.torus[step.axis])
    affordable = max_shared_bytes // _RESIDENT_BLOCKS // line_bytes
    if step.is_along_rows:
        return max(1, min(wanted, affordable))
    # Other lines lie side by side in global memory. A block takes enough of them to fill a cache line, and at
    # least two: two columns of a pair of rows fill a 32-byte sector.
    wanted = max(wanted, _CACHE_LINE_BYTES // (2 * itemsize(step.dtype)))
    lines = max(min(wanted, affordable), min(2, max_shared_bytes // line_bytes))
    return 2 ** int(math.log2(lines))


def _threads_per_line(length: int, radices: Shape, lines: int) -> int:
    """The number that leaves the fewest threads idle in the last round of each stage's butterflies."""

    def work(threads: int) -> int:
        return sum(math.ceil(length / radix / threads) * threads * radix for radix in radices)

    most = min(length // min(radices), _MAX_THREADS // lines)
    return min(range(most, (most - 1) // 2, -1), key=work)
