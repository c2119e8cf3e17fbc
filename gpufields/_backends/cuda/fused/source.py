"""Generates the CUDA source of one fused FFT kernel, or *pass*, which transforms along one axis.

The generated part has the sizes as constants, the shared-memory index functions, the twiddle factors and the
unrolled butterflies. The fixed code in common.cu precedes it, and that in fft.cu and pass.cu follows.
"""

import math

import numpy as np

from ...butterflies import SymbolicComplex, butterfly, roots
from ..elementwise import Program, Variable
from ..launch import TILE_ROWS, real_typedef, text_of
from .layout import Block, PanelShape, Pass


def source_of(step: Pass, block: Block, all_registers: bool = False) -> str:
    """Return the complete source of a pass.

    `all_registers` lets one thread block use all registers of a multiprocessor, which avoids spills.
    """
    parts = [real_typedef(step.dtype), text_of("common.cu"), f"#define MIN_BLOCKS {int(all_registers)}"]
    parts += [_constants(step, block), _slot_functions(block), _stages(block, np.result_type(step.dtype, 1j))]
    parts += [_butterfly_function(radix, np.dtype(step.dtype)) for radix in sorted(set(block.radices))]
    return "\n".join(
        [*parts, text_of("fused/fft.cu"), text_of("fused/pass.cu").replace("KERNEL_NAME", step.name)]
    )


def _constants(step: Pass, block: Block) -> str:
    """Declare the sizes and flags that are documented at the top of fft.cu and pass.cu."""
    panels = step.panels or PanelShape(1, 1, 1)
    sizes = {
        "LENGTH": step.torus[step.axis],
        "STAGES": len(block.radices),
        "LINES": block.lines,
        "THREADS_PER_LINE": block.threads_per_line,
        "LINE_SLOTS": block.radices[0] * block.strides[0],
        "NDIM": len(step.torus),
        "AXIS": step.axis,
        "POINTS": step.shape[step.axis],
        "FILTER_INPUT": step.filter_input,
        "POINTS_BEFORE": math.prod(step.shape[: step.axis]),
        "MIDDLE_LENGTH": math.prod(step.torus[step.axis + 1 : -1]),
        "LAST_LENGTH": step.torus[-1],
        "PITCH": step.pitch,
        "LINES_PER_FIELD": step.lines_per_field,
        "PANELS": panels.number,
        "PANEL_WIDTH": panels.width,
        "PANEL_ORDER": panels.order,
        "WEIGHT_PITCH": panels.width + -panels.width % TILE_ROWS,
    }
    flags = {
        "ALONG_ROWS": step.is_along_rows,
        "IS_ANALYSIS": step.kind == "analysis",
        "IS_FILTER": step.kind == "filter",
        "FOLDED": step.folded,
        "SEEDED": step.seeded,
        "HAS_SMOOTH_PART": step.panels is not None,
        "HAS_OTHERS": step.has_others,
        "HAS_TREND": step.has_trend,
    }
    lines = [f"constexpr u32 {name} = {value};" for name, value in sizes.items()]
    return "\n".join(lines + [f"constexpr bool {name} = {int(value)};" for name, value in flags.items()])


def _slot_functions(block: Block) -> str:
    """Define the functions that give the shared-memory index ("slot") of frequency `k` and position `i`.

    The FFT is in place, so positions come out in digit-reversed order. Strides may include padding.
    """
    radices, strides = block.radices, block.strides
    by_frequency, by_position = ["k"], []
    for stage, (radix, stride) in enumerate(zip(radices, strides)):
        is_last = stage == len(radices) - 1
        if not is_last and stride > radices[stage + 1] * strides[stage + 1]:  # one slot of padding
            by_frequency.append(f"k / {math.prod(radices[stage + 1 :])}")
        digit = f"i / {math.prod(radices[:stage])}" + ("" if is_last else f" % {radix}")
        by_position.append(f"{digit} * {stride}")
    return (
        f"INLINE u32 frequency_slot(u32 k) {{ return {' + '.join(by_frequency)}; }}\n"
        f"INLINE u32 position_slot(u32 i) {{ return {' + '.join(by_position)}; }}"
    )


def _stages(block: Block, dtype: np.dtype) -> str:
    """Declare each stage's sizes and the twiddle factors, which are compiled in so that none is uploaded."""
    lines, tables = ["template <u32 STAGE> struct Stage;"], list[np.ndarray]()
    for stage, (radix, stride) in enumerate(zip(block.radices, block.strides)):
        span, first = math.prod(block.radices[stage + 1 :]), sum(map(len, tables))
        sizes = f"RADIX = {radix}, SPAN = {span}, STRIDE = {stride}, FIRST_TWIDDLE = {first}"
        lines.append(f"template <> struct Stage<{stage}> {{ static constexpr u32 {sizes}; }};")
        tables.append(roots(np.outer(range(1, radix), range(span)).ravel(), radix * span, dtype))
    digits = 9 if dtype == np.complex64 else 17  # enough to reproduce every value exactly
    entries = ",\n".join(
        f"{{{z.real:.{digits}g}, {z.imag:.{digits}g}}}" for z in np.concatenate(tables).tolist()
    )
    return "\n".join([*lines, f"__device__ const Pair TWIDDLES[] = {{\n{entries}}};"])


def _butterfly_function(radix: int, real: np.dtype) -> str:
    """Define `butterfly(v)`, an unrolled in-place DFT of `radix` values, by running it on symbolic inputs."""
    program = Program()
    inputs = [
        SymbolicComplex(*(Variable(program, f"v[{q}].{part}", real) for part in "xy")) for q in range(radix)
    ]
    outputs = butterfly(inputs)  # these are new variables, so the stores cannot clobber an input
    stores = [f"v[{p}] = {{{z.real.name}, {z.imag.name}}};" for p, z in enumerate(outputs)]
    return "\n  ".join([f"INLINE void butterfly(Pair (&v)[{radix}]) {{", *program.lines, *stores]) + "\n}"
