"""What the back ends of JAX and PyTorch share: neither has kernels of its own.

Both hand their arrays' memory to the NumPy or the CuPy back end ("the kernels"), either for a whole draw or
for single steps of it. Each wraps such a call so that its library can differentiate it.
"""

import importlib
from abc import abstractmethod
from collections.abc import Callable
from types import ModuleType

from .._errors import BackendUnavailableError
from .._operators.algebra import covariance_matrix, transposed
from .._operators.factored import ByAmplitudes
from .._operators.noise.stream import Given, Source, Stream
from .._operators.operator import Operator
from .._support.arrays import Array, flat, precision_of
from .base import Backend, Drawable
from .fusion import fusable
from .maps import FieldMap, Normals


class ForeignBackend(Backend):
    """Expresses each step that the kernels can take as a draw of its own. Other steps are generic."""

    @abstractmethod
    def kernels_take(self, operator: Operator, source: Source) -> bool:
        """Whether `draw_step` can apply the operator, or its transpose, to the source."""

    @abstractmethod
    def draw_step(self, drawable: Drawable, source: Source) -> Array:
        """Run one step of a larger draw."""

    def normals(self, source: Source, size: int, out: Array | None = None) -> Array:
        if isinstance(source, Stream) and size:
            return self.draw_step(Normals(source.dtype, size), source)
        return super().normals(source, size)

    def apply(
        self, operator: Operator, source: Source, mean: float | Array = 0.0, out: Array | None = None
    ) -> Array:
        if not self.kernels_take(operator, source):
            return super().apply(operator, source, mean)
        if isinstance(source, Given):
            source = Given(source.normals(self.ops, operator.noise_size))
        return self.draw_step(FieldMap(source.dtype, operator, mean), source)

    def adjoint(self, operator: Operator, x: Array, out: Array | None = None) -> Array:
        if not self.kernels_take(operator, rows := Given(flat(x))):
            return super().adjoint(operator, x)
        return self.draw_step(FieldMap(precision_of(x), transposed(operator)), rows)

    def covary(
        self, operator: Operator, x: Array, onto: Array | None = None, out: Array | None = None
    ) -> Array:
        if x.shape[1:] != operator.shape or not self.kernels_take(operator, rows := Given(flat(x))):
            return super().covary(operator, x, onto)
        product = self.draw_step(FieldMap(precision_of(x), covariance_matrix(operator)), rows)
        return product if onto is None else onto + product


def kernels_can_draw(operator: Operator) -> bool:
    """Whether the CPU and CUDA back ends apply this operator with compiled kernels alone."""
    return operator.has_kernels or isinstance(operator, ByAmplitudes) or fusable(operator) is not None


def import_on_cuda(package: str) -> ModuleType:
    """Import the package's adapter to the CuPy back end, or raise `BackendUnavailableError`."""
    try:
        return importlib.import_module(".on_cuda", package)
    except (ImportError, OSError, RuntimeError) as error:
        raise BackendUnavailableError(f"CuPy does not import ({error})") from error


def describe_route(open_kernels: Callable[[], object], fallback: str) -> str:
    """Say whether a device draws with the kernels, and otherwise why it uses the operations `fallback`."""
    try:
        open_kernels()
    except BackendUnavailableError as reason:
        return f"{fallback}: {reason}"
    return "our kernels"
