"""The kernels that a compiled XLA program launches on a GPU, and the bytes that each moves.

A kernel is charged for what it writes, and once for the part of each operand that it reads. Caches are
ignored. An FFT counts as one pass over its data per axis, and XLA scales an inverse one in a further pass.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(?P<entry>ENTRY )?%(?P<name>\S+) .*?\{\n(?P<body>.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(
    r"^ *(?:ROOT )?%(?P<name>\S+) = (?P<type>.+?) (?P<opcode>[\w-]+)\((?P<operands>.*?)\)(?P<rest>,.*)?$",
    re.M,
)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(?P<bits>\d+))\[(?P<shape>[\d,]*)\]")
#: cuBLAS's work space is the last member of a product's result. It is allocated, but hardly touched.
_WORK_SPACE = re.compile(r", s8\[\d+\]\{0\}\)$")

#: Instructions that only name memory.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
#: Within a fusion, instructions that read only as many bytes of their first operand as they return.
_PARTIAL_READS = {"slice", "dynamic-slice", "gather"}
#: Within a fusion, instructions whose reads are decided by their own users.
_VIEWS = {"bitcast", "real", "imag"}


class Instruction(NamedTuple):
    name: str
    opcode: str
    #: The size of its result.
    bytes: int
    operands: list[str]
    attributes: str

    def attribute(self, pattern: str) -> str:
        """The first group of a pattern that must occur in the attributes."""
        if found := re.search(pattern, self.attributes):
            return found[1]
        raise ValueError(f"{self.name} has no {pattern}")


#: A computation's instructions by name. The last is its result.
Computation = dict[str, Instruction]


class Kernel(NamedTuple):
    name: str
    launches: int
    #: Bytes moved by all those launches.
    bytes: int


def kernels(hlo: str) -> list[Kernel]:
    """The kernels of a program, from its text after optimisation."""
    computations = {
        "entry" if found["entry"] else found["name"]: _parsed(found["body"])
        for found in _COMPUTATION.finditer(hlo)
    }
    return list(_launched(computations, "entry", repeats=1))


def _parsed(body: str) -> Computation:
    return {
        line["name"]: Instruction(
            line["name"],
            line["opcode"],
            _size(line["type"]),
            re.findall(r"%([\w.-]+)", line["operands"]),
            line["rest"] or "",
        )
        for line in _INSTRUCTION.finditer(body)
    }


def _size(kind: str) -> int:
    """The bytes of an array, or of a tuple of arrays."""
    return sum(
        int(array["bits"] or 8) // 8 * math.prod(int(n) for n in array["shape"].split(",") if n)
        for array in _ARRAY.finditer(_WORK_SPACE.sub("", kind))
    )


def _launched(computations: dict[str, Computation], name: str, repeats: int) -> Iterator[Kernel]:
    computation = computations[name]
    for each in computation.values():
        if each.opcode in _FREE or '"AllocateBuffer"' in each.attributes:
            continue
        if each.opcode == "while":
            trips = int(each.attribute(r'"known_trip_count":\{"n":"(\d+)"'))
            yield from _launched(computations, each.attribute(r"body=%([\w.-]+)"), repeats * trips)
            continue
        if each.opcode == "call":
            yield from _launched(computations, each.attribute(r"to_apply=%([\w.-]+)"), repeats)
            continue
        moved = each.bytes + sum(computation[operand].bytes for operand in each.operands)
        if each.opcode == "fusion":
            moved = _moved_by_fusion(computations[each.attribute(r"calls=%([\w.-]+)")])
        elif each.opcode == "fft":
            moved *= len(each.attribute(r"fft_length=\{(.*?)\}").split(","))
        yield Kernel(each.name, repeats, repeats * moved)
        if "fft_type=I" in each.attributes:
            yield Kernel(f"scaling after {each.name}", repeats, repeats * 2 * each.bytes)


def _moved_by_fusion(fusion: Computation) -> int:
    parameters = [each for each in fusion.values() if each.opcode == "parameter"]
    *_, result = fusion.values()
    return _written(fusion, result) + sum(_read(fusion, parameter) for parameter in parameters)


def _written(fusion: Computation, result: Instruction) -> int:
    if result.opcode in ("tuple", "bitcast"):
        return sum(_written(fusion, fusion[operand]) for operand in result.operands)
    if result.opcode == "dynamic-update-slice":  # in place
        return fusion[result.operands[1]].bytes
    return result.bytes


def _read(fusion: Computation, value: Instruction) -> int:
    """The bytes of a value that the rest of the fusion needs."""

    def by(user: Instruction) -> int:
        if user.operands[0] != value.name:
            return value.bytes
        if user.opcode in _VIEWS:
            return _read(fusion, user)
        if user.opcode == "dynamic-update-slice":
            return 0
        return user.bytes if user.opcode in _PARTIAL_READS else value.bytes

    users = [each for each in fusion.values() if value.name in each.operands]
    return min(value.bytes, sum(map(by, users))) if users else value.bytes
