"""The tuned CPU path: a faster way to the numbers of `Factors.reference`."""

from .kernel import covary, synthesise, work_values
from .matmul import matmul
from .noise import normals

__all__ = ["covary", "matmul", "normals", "synthesise", "work_values"]
