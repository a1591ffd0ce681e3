"""The linear algebra of tall designs, which is done a block of rows at a time."""

import numpy as np

from qmix.core.qr import constant_dimensions, triangle

ROWS = 2 * 2**14 + 2  # The last block has fewer rows than columns.


def test_the_triangle_is_the_cholesky_factor():
    matrix = np.random.default_rng(0).normal(1, 1, (ROWS, 4))
    np.testing.assert_allclose(triangle(matrix), np.linalg.cholesky(matrix.T @ matrix).T)


def test_a_column_that_varies_only_in_the_last_group_is_not_constant():
    group = np.arange(ROWS) // 2
    matrix = np.column_stack([np.ones(ROWS), group, group**2.0])
    assert constant_dimensions(matrix, 2 * group) == 3
    matrix[-1, 1] += 1
    assert constant_dimensions(matrix, 2 * group) == 2
