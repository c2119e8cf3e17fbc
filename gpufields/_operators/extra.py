"""Components that no kernel fuses: every back end draws them by its array operations, and adds them in."""

from .._arrays import Array, Precision
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node


class Extra(Node):
    """A linear map from noise to the grid. Axis 0 of every array counts fields."""

    @property
    def noise_size(self) -> int:
        raise NotImplementedError

    @property
    def work_values(self) -> int:
        """How many values the temporaries of one field hold at their peak."""
        raise NotImplementedError

    def apply(self, ops: ArrayOps, xi: Array, dtype: Precision) -> Array:
        raise NotImplementedError

    def adjoint(self, ops: ArrayOps, x: Array) -> Array:
        """From fields back to noise. A subclass defines this, or else `covary`."""
        raise NotImplementedError

    def covary(self, ops: ArrayOps, x: Array, dtype: Precision) -> Array:
        """The component's covariance matrix times fields."""
        return self.apply(ops, self.adjoint(ops, x), dtype)
