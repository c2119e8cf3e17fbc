"""The description of a fused FFT kernel, and the choice of its radices, threads and shared-memory layout.

A *pass* is one kernel launch, which transforms all lines along one axis of a batch of fields. The transform
has the size of the periodic grid (`torus`), but only positions within the user's grid (`shape`) are stored.
"""

import functools
import math
from typing import Literal, NamedTuple

from ...._support.arrays import Precision, Shape, itemsize
from ...butterflies import PRIMES, fewest_radices, has_only_small_primes

#: The largest radix whose butterfly stays in registers.
_MAX_RADIX = {"float32": 25, "float64": 16}
#: The most threads per block. This limit leaves each thread 168 registers.
_MAX_THREADS = 384
#: The number of complex values that a block should aim to transform, if its lines are short.
_VALUES_PER_BLOCK = 4096
#: The most lines per block.
_MAX_LINES = 256
#: The number of blocks that should share a multiprocessor, so that one computes while another waits for
#: memory.
_RESIDENT_BLOCKS = 3
#: The width of a cache line of global memory, and of all banks of shared memory together.
_CACHE_LINE_BYTES = 128


class PanelShape(NamedTuple):
    """The interpolation of a smooth component along the last axis, on equal intervals ("panels")."""

    #: The number of panels.
    number: int
    #: Grid points per panel.
    width: int
    #: Nodes per panel.
    order: int


class Pass(NamedTuple):
    """The compile-time parameters of one pass. Each distinct value is a separate kernel."""

    #: Synthesis goes from frequencies to positions, and analysis the other way. A filter does analysis,
    #: multiplies by the eigenvalues and does synthesis, all along axis 0.
    kind: Literal["synthesis", "analysis", "filter"]
    axis: int
    dtype: Precision
    torus: Shape
    #: The shape of the fields that are written; for analysis, of those that are read.
    shape: Shape
    #: The length along axis 0 of the input fields. Only a filter uses it.
    filter_input: int = 0
    #: Whether only one orthant of an even spectrum is stored. Only passes along axis 0 use it.
    folded: bool = False
    #: Whether synthesis along axis 0 generates its noise from a seed, rather than loading it.
    seeded: bool = False
    #: The interpolation of a smooth component that the last pass adds to the fields, if any.
    panels: PanelShape | None = None
    #: Whether the last pass adds another batch of fields.
    has_others: bool = False
    #: Whether the last pass adds a mean that varies over the grid.
    has_trend: bool = False

    @property
    def name(self) -> str:
        return f"gpufields_{self.kind}_axis{self.axis}"

    @property
    def is_along_rows(self) -> bool:
        """Whether the pass runs along the last axis, whose lines are contiguous."""
        return self.axis == len(self.torus) - 1

    @property
    def pitch(self) -> int:
        """The stored length of the half spectrum's last axis, made even to keep pairs of columns aligned."""
        frequencies = self.torus[-1] // 2 + 1
        return frequencies + frequencies % 2

    @property
    def lines_per_field(self) -> int:
        """The number of complex 1-D transforms per field. Along the last axis, two real rows share one."""
        before = math.prod(self.shape[: self.axis])
        if self.is_along_rows:
            return math.ceil(before / 2)
        return before * math.prod(self.torus[self.axis + 1 : -1]) * self.pitch


def partial_spectrum_size(torus: Shape, shape: Shape, axis: int) -> int:
    """The complex values per field that are stored between the passes along `axis` and `axis + 1`."""
    along_rows = Pass("synthesis", len(torus) - 1, "float32", torus, shape)
    if axis + 1 == along_rows.axis:
        return 2 * along_rows.lines_per_field * along_rows.pitch
    return shape[0] * torus[1] * along_rows.pitch


class Block(NamedTuple):
    """The work and shared-memory layout of one thread block, which transforms `lines` lines.

    The FFT is in place. It views a line as an array of shape `radices`, and stage `s` transforms along axis
    `s` of that array. One complex value of shared memory is called a *slot*.
    """

    radices: Shape
    #: The stride, in slots, along each stage's axis. All are odd, which avoids bank conflicts.
    strides: Shape
    lines: int
    threads_per_line: int
    shared_bytes: int

    @property
    def threads(self) -> int:
        return self.lines * self.threads_per_line


@functools.lru_cache(maxsize=1024)
def block_for(step: Pass, max_shared_bytes: int) -> Block | None:
    """Choose the thread block's layout for a pass.

    Returns `None` if the length is 1 or has a prime factor above 7, or if one line exceeds the shared memory.
    """
    length, slot_bytes = step.torus[step.axis], 2 * itemsize(step.dtype)
    if length < min(PRIMES) or length * slot_bytes > max_shared_bytes or not has_only_small_primes(length):
        return None
    choices = tuple(filter(has_only_small_primes, range(2, _MAX_RADIX[step.dtype] + 1)))
    # An even radix makes the strides of earlier stages even, so that they need padding. Put even radices
    # first.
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
    """Choose enough lines to keep a block busy, within its share of a multiprocessor's shared memory."""
    wanted = min(_MAX_LINES, _VALUES_PER_BLOCK // step.torus[step.axis])
    affordable = max_shared_bytes // _RESIDENT_BLOCKS // line_bytes
    if step.is_along_rows:
        return max(1, min(wanted, affordable))
    # Lines along the other axes lie side by side in global memory. A block takes enough of them to fill a
    # cache line if it can, and at least two: two columns of a pair of rows fill a 32-byte sector.
    wanted = max(wanted, _CACHE_LINE_BYTES // (2 * itemsize(step.dtype)))
    lines = max(min(wanted, affordable), min(2, max_shared_bytes // line_bytes))
    return 2 ** int(math.log2(lines))


def _threads_per_line(length: int, radices: Shape, lines: int) -> int:
    """Choose the thread count that leaves the fewest idle in each stage's last round of butterflies."""

    def work(threads: int) -> int:
        return sum(math.ceil(length / radix / threads) * threads * radix for radix in radices)

    max_threads = min(length // min(radices), _MAX_THREADS // lines)
    return min(range(max_threads, (max_threads - 1) // 2, -1), key=work)
