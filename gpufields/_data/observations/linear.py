"""The data of `condition_on_linear`: weighted sums of the field's values, such as ray integrals."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._domains.base import Domain
from ..._models.base import Variables
from ..._operators.algebra import composed, transposed
from ..._operators.host_matrix import HostMatrix
from ..._operators.matrix import Matrix, Selection, SparseMatrix
from ..._operators.operator import Operator
from ..._support import forcing
from ..._support.arguments import checks
from ..._support.arguments.rows import name_rows, refuse
from ..._support.arrays import Array, Shape, library
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.rows import slabs
from .batches import Batch
from .places import Places
from .values import as_values

#: A `LinearOperator` with at most this many entries is copied to a matrix, which any device can hold.
_MAX_COPIED_ENTRIES = 2**27
#: A matrix is stored as sparse if at most this fraction of its entries are nonzero.
_MAX_SPARSE_SHARE = 0.2
#: The rows of a sparse matrix are cut into pieces of at most this many entries.
_MAX_PIECE_ENTRIES = 32
#: The number of random vectors from which `LinearData.gain` is estimated.
_GAIN_PROBES = 8
#: The relative mismatch of `y · H x` and `x · Hᵀ y` that single precision can explain.
_ADJOINT_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class LinearData(Batch):
    """The data `H u + e`, where `u` is the flattened field and `e` the measurement error."""

    #: The matrix `H`: a NumPy array, a CSR array or a `LinearOperator`.
    matrix: Any
    #: The sum of each row of `H`, which is the datum of a field that is 1 everywhere.
    row_sums: np.ndarray
    #: The variable to which each row gives the most weight.
    variable: np.ndarray
    #: An estimate of `sqrt(sum(h)² + sum(h²))` over each row's weights `h` on that variable. This is the
    #: scale of the datum relative to the field, to which tolerances are adapted.
    gain: np.ndarray

    argument = "values"
    not_finite = "values are NaN or infinite in {}: drop those rows of matrix and values"

    @classmethod
    def of(cls, matrix: object, shape: Shape, size: int) -> Self:
        """Check the argument `matrix`, for fields of `shape` on a domain of `size` points."""
        checked, variables = _checked_matrix(matrix, shape), math.prod(shape) // size
        # For probes of mean 1 and variance 1, the mean square of a row's result is `sum(h)² + sum(h²)`.
        probes = 1 + np.random.default_rng(0).standard_normal((size, _GAIN_PROBES))
        results = [times(checked, np.kron(unit[:, None], probes)) for unit in np.eye(variables)]
        gains = np.sqrt(np.mean(np.square(results), axis=2))
        refuse(~np.isfinite(gains).all(axis=0), "matrix has NaN or infinite entries in {}: correct them")
        sums, gain = checked @ np.ones(checked.shape[1]), np.where(gains.any(axis=0), gains.max(axis=0), 1)
        return cls(checked, sums, gains.argmax(axis=0), gain)

    def shaped(self, ops: ArrayOps, domain: Domain, variables: Variables, given: object) -> Array:
        values, shape = as_values(ops, given, "values"), self.gain.shape
        if (found := tuple(values.shape)) != shape:
            raise ValueError(f"values must have shape {shape}, one per row of matrix; got {found}")
        return values

    def shaped_errors(self, domain: Domain, variables: Variables, given: object) -> np.ndarray:
        errors, shape = checks.host_array(given, "error_variance"), self.gain.shape
        if errors.shape not in ((), shape):
            raise ValueError(f"error_variance must be a scalar or have shape {shape}, got {errors.shape}")
        return errors

    def located(self, domain: Domain, drift_on_grid: np.ndarray) -> tuple[Places, np.ndarray]:
        """Placeholders, as a row has no location: the first point, a block of size 0, and a drift of 0."""
        cells = domain.locator.cells_of(np.zeros(len(self.gain), int))
        places = Places.of(cells, self.variable, block=(0,) * cells.shape[1])
        return places, np.zeros((len(cells), drift_on_grid.shape[1]))

    def name(self, entries: np.ndarray) -> str:
        return f"{name_rows(entries)} of matrix"

    def operator(self) -> Operator:
        """The matrix `H` as an operator on the host."""
        if isinstance(self.matrix, LinearOperator):
            return HostMatrix(self.gain.shape, self.matrix)
        if isinstance(self.matrix, np.ndarray):
            return Matrix.of(self.matrix.T)
        return _in_equal_pieces(self.matrix)

    def __str__(self) -> str:
        return f"{len(self.gain)} linear observations"


def times(matrix: Any, columns: np.ndarray) -> np.ndarray:
    """`matrix @ columns`. A `LinearOperator` gets one flat vector at a time, as many accept no other."""
    if isinstance(matrix, LinearOperator):
        return np.stack([matrix.matvec(np.ascontiguousarray(x)) for x in columns.T], axis=1)
    return np.asarray(matrix @ columns)


def _in_equal_pieces(matrix: scipy.sparse.csr_array) -> Operator:
    """A CSR matrix as an operator. The sparse kernels need rows of equal length (ELLPACK format).

    Each row is therefore cut into zero-padded pieces of one length, and the pieces' products are added up.
    """
    lengths, (count, inputs) = np.diff(matrix.indptr), matrix.shape
    width = int(np.clip(np.ceil(lengths.mean()), 1, _MAX_PIECE_ENTRIES))
    pieces = np.maximum(-(-lengths // width), 1)
    slots = np.arange(matrix.nnz) + np.repeat(
        width * (pieces.cumsum() - pieces) - matrix.indptr[:-1], lengths
    )
    columns, weights = np.zeros((pieces.sum(), width), matrix.indices.dtype), np.zeros((pieces.sum(), width))
    columns.ravel()[slots], weights.ravel()[slots] = matrix.indices, matrix.data
    sums = transposed(Selection.of(np.repeat(np.arange(count), pieces), count))
    return composed(sums, SparseMatrix.of(columns, weights, inputs))


def _checked_matrix(given: Any, field_shape: Shape) -> Any:
    """The argument `matrix` as a float64 array, dense or CSR. A large `LinearOperator` is not copied."""
    matrix, size = _from_sparse_library(given), math.prod(field_shape)
    if hasattr(matrix, "matvec"):
        matrix = aslinearoperator(matrix)
    elif not scipy.sparse.issparse(matrix):
        matrix = checks.host_array(matrix, "matrix")
    if len(matrix.shape) != 2 or matrix.shape[1] != size or not matrix.shape[0]:
        raise ValueError(
            f"matrix must have shape (k, {size}): a row for each of at least one observation, and a column "
            f"for each entry of a field of shape {field_shape} in C order; got {matrix.shape}"
        )
    if np.dtype(matrix.dtype).kind == "c":
        raise TypeError("matrix must be real: give its real and imaginary parts as separate rows")
    if isinstance(matrix, LinearOperator):
        _check_adjoint(matrix)
        if (count := matrix.shape[0]) * size > forcing.piece_size(_MAX_COPIED_ENTRIES):
            return matrix
        units = (np.eye(count, part.stop - part.start, -part.start) for part in slabs(count, size, 2**22))
        rows = (scipy.sparse.csr_array([matrix.rmatvec(unit) for unit in part.T]) for part in units)
        matrix = scipy.sparse.vstack(list(rows))
    is_sparse = scipy.sparse.issparse(matrix)
    if (matrix.nnz if is_sparse else np.count_nonzero(matrix)) > _MAX_SPARSE_SHARE * math.prod(matrix.shape):
        return matrix.toarray().astype(float) if is_sparse else matrix
    return scipy.sparse.csr_array(matrix, dtype=float, copy=True)


def _from_sparse_library(x: Any) -> Any:
    """Convert a sparse array of CuPy, PyTorch or JAX to SciPy's. Other inputs are unchanged."""
    if library(x) == "cupyx" and hasattr(x, "get"):
        return x.get()
    if library(x) == "torch" and "sparse" in str(x.layout):
        x = x.to_sparse_coo().coalesce()
        entries, index = x.values(), x.indices().cpu().numpy()
    elif library(x) == "jax" and hasattr(x, "nse"):
        x = (x.to_bcoo() if hasattr(x, "to_bcoo") else x).sum_duplicates()
        entries, index = x.data, np.asarray(x.indices).T
    else:
        return x
    return scipy.sparse.coo_array((checks.host_array(entries, "matrix"), tuple(index)), tuple(x.shape))


def _check_adjoint(matrix: LinearOperator) -> None:
    """Check that `y · H x = x · Hᵀ y`. A wrong transpose would silently give a wrong posterior."""
    y, x = map(np.random.default_rng(0).standard_normal, matrix.shape)
    try:
        forward, back = matrix.matvec(x), matrix.rmatvec(y)
    except NotImplementedError:
        raise TypeError("matrix is a LinearOperator without a transpose: give it an rmatvec") from None
    if abs(y @ forward - x @ back) > _ADJOINT_TOLERANCE * (np.linalg.norm(forward) + np.linalg.norm(back)):
        raise ValueError(
            f"the rmatvec of matrix is not the transpose of its matvec: for random vectors, y @ matvec(x) is "
            f"{y @ forward:.6g} but x @ rmatvec(y) is {x @ back:.6g}. Correct rmatvec, or give a sparse array"
        )
