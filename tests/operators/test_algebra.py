"""Matrices, windows and their products, stacks and transposes, against dense NumPy matrices."""

import numpy as np
import pytest
import scipy.sparse
from oracles import REFERENCE, TILTED, assert_close, operator_of

import gpufields as gf
from gpufields._data.conditioning.data_operator import DataOperator
from gpufields._operators.algebra import Stacked, composed, covariance_matrix, transposed
from gpufields._operators.matrix import Matrix, Selection, SparseMatrix
from gpufields._operators.windows import BlockMeans, Window

RNG = np.random.default_rng(0)
DENSE, INDEX = RNG.normal(size=(5, 24)), np.array([3, 0, 3, 4])
COLUMNS, WEIGHTS = RNG.integers(0, 24, (7, 3)), RNG.normal(size=(7, 3))
SPARSE = scipy.sparse.csr_array((WEIGHTS.ravel(), COLUMNS.ravel(), range(0, 22, 3)), (7, 24)).toarray()
MATRIX, ROWS = Matrix.of(DENSE.T), SparseMatrix.of(COLUMNS, WEIGHTS, 24)

#: Each operator, with its matrix.
CASES = {
    "dense": (MATRIX, DENSE),
    "sparse": (ROWS, SPARSE),
    "selection": (Selection.of(INDEX, 5), np.eye(5)[INDEX]),
    "window": (Window.of((4, 6), [range(1, 3), range(1, 6, 3)]), np.kron(np.eye(4)[1:3], np.eye(6)[1::3])),
    "whole window": (Window.of((4, 6)), np.eye(24)),
    "block means": (
        BlockMeans((2, 2), (2, 3)),
        np.kron(np.eye(2).repeat(2, axis=1) / 2, np.eye(2).repeat(3, axis=1) / 3),
    ),
    "product": (composed(Selection.of(INDEX, 5), MATRIX), DENSE[INDEX]),
    "stack": (Stacked.of(ROWS, MATRIX), np.vstack([SPARSE, DENSE])),
    "transpose": (transposed(ROWS), SPARSE.T),
    "product with a transpose": (composed(MATRIX, transposed(ROWS)), DENSE @ SPARSE.T),
    "covariance matrix": (covariance_matrix(ROWS), SPARSE @ SPARSE.T),
}


@pytest.mark.parametrize("name", CASES)
def test_the_three_products(name):
    operator, matrix = CASES[name]
    rows, columns = matrix.shape
    spikes = np.eye(rows).reshape(rows, *operator.shape)
    assert (operator.points, operator.noise_size) == matrix.shape
    assert_close(operator.times(REFERENCE, np.eye(columns)).reshape(columns, rows), matrix.T, 1e-13)
    assert_close(operator.adjoint(REFERENCE, spikes), matrix, 1e-13)
    assert_close(operator.add_adjoint(REFERENCE, spikes, np.ones(matrix.shape)), matrix + 1, 1e-13)
    assert_close(operator.covary(REFERENCE, spikes).reshape(rows, rows), matrix @ matrix.T, 1e-11)
    assert not np.shares_memory(operator.adjoint(REFERENCE, spikes), spikes)


@pytest.mark.parametrize("name", ["dense", "sparse", "block means", "stack"])
def test_data_may_be_any_linear_map_of_the_field(name):
    (readers, matrix), grid = CASES[name], gf.Grid((4, 6))
    points, deviations = grid.points().reshape(-1, 2), np.linspace(0, 1, len(matrix))
    data = DataOperator((len(matrix),), operator_of(gf.Sampler(TILTED, grid)), readers, deviations=deviations)
    expected = matrix @ TILTED.covariance(points[:, None] - points) @ matrix.T + np.diag(deviations**2)
    factor = data.times(REFERENCE, np.eye(data.noise_size))
    assert_close(factor.T @ factor, expected, 1e-9)
    assert_close(data.adjoint(REFERENCE, np.eye(len(matrix))), factor.T, 1e-12)
    assert_close(data.covary(REFERENCE, np.eye(len(matrix))), expected, 1e-9)
