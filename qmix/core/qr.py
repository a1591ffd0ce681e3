"""The QR factorization and the rank of tall designs, a block of rows at a time."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from qmix.errors import DataError

COLLINEAR = 1e-11  # A column is aliased if the others leave less than this fraction of its length.
_BLOCK_ROWS = 2**14  # So that a block stays in the cache.
_LEAST_ROWS_PER_COLUMN = 20  # So that the blocks' stacked triangles are far shorter than the whole.
_ZERO_EIGENVALUE = 1e-12  # Of a matrix with a unit diagonal. Less is rounding error.
_LEAST_LENGTH = 1e-150  # Lets a column of zeros be scaled. Its square does not underflow.


def _row_blocks(matrix: np.ndarray) -> list[slice]:
    """Cut a tall matrix into parts that stay in the cache, so that it is never copied whole."""
    step = max(_BLOCK_ROWS, _LEAST_ROWS_PER_COLUMN * matrix.shape[1])
    return [slice(start, start + step) for start in range(0, len(matrix), step)]


def triangle(matrix: np.ndarray) -> np.ndarray:
    """Return the R of a QR factorization, with no negative entry on its diagonal.

    R' R = X' X, so the R of the blocks' stacked triangles is that of the whole.
    """
    if len(blocks := _row_blocks(matrix)) > 1:
        matrix = np.vstack([np.linalg.qr(matrix[rows], mode="r") for rows in blocks])
    upper = np.asarray(np.linalg.qr(matrix, mode="r"))
    return upper * np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None]


def constant_dimensions(matrix: np.ndarray, firsts: np.ndarray) -> int:
    """Count the dimensions of a design that are constant within groups, however it is coded.

    `firsts` has, for each row, one row of its group. The count is the nullity of the design less
    those rows.
    """
    gram = np.zeros((matrix.shape[1],) * 2)
    for rows in _row_blocks(matrix):
        within = matrix[rows] - matrix[firsts[rows]]
        gram += within.T @ within
    lengths = np.sqrt(np.diag(gram)).clip(_LEAST_LENGTH)
    return int((np.linalg.eigvalsh(gram / lengths / lengths[:, None]) < _ZERO_EIGENVALUE).sum())


def orthonormalizer(matrix: np.ndarray) -> np.ndarray:
    """Return the T for which ``matrix @ T`` has orthogonal columns of mean square one.

    T = sqrt(rows) R^-1,  where matrix = Q R
    """
    rows, columns = matrix.shape
    if columns == 0:
        return np.zeros((0, 0))
    upper = triangle(matrix)
    if rows < columns or (np.diag(upper) <= COLLINEAR * np.linalg.norm(upper, axis=0)).any():
        raise DataError(
            "A column of the design is zero, or a combination of the others. An extreme value in "
            "the data can cause that."
        )
    return linalg.solve_triangular(upper, np.eye(columns)) * np.sqrt(rows)
