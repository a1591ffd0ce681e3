"""Structures for the covariance of the random effects.

Every structure writes the covariance as ``L @ L.T`` with a root ``L`` that is linear in free
parameters. Any parameter value is then valid, and a singular covariance is an ordinary point.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qmix.errors import DataError

STRUCTURES = ("unstructured", "diagonal", "identity", "compound")
COLLINEAR = 1e-11  # A column is aliased if the others leave less than this share of its length.


@dataclass(frozen=True)
class Structure:
    """A family of covariance matrices of k effects, with m parameters.

    Attributes
    ----------
    name : str
        One of `STRUCTURES`.
    blocks : tuple of range
        Sets of effects that may be correlated. Different blocks are independent.
    basis : ndarray, shape (m, k, k)
        The root is the sum of these orthogonal matrices, each times its parameter.
    """

    name: str
    blocks: tuple[range, ...]
    basis: np.ndarray

    @classmethod
    def named(cls, name: str, term_sizes: Sequence[int]) -> Structure:
        """Build the structure `name` for bar terms with these numbers of effects."""
        k = sum(term_sizes)
        if name in ("diagonal", "identity") or k < 2:
            term_sizes = [1] * k
        ends = np.cumsum(term_sizes, dtype=int)
        blocks = tuple(range(end - size, end) for end, size in zip(ends, term_sizes, strict=True))
        unit = np.eye(k)
        if name == "identity" and k > 1:
            basis = [unit]
        elif name == "compound" and k > 1:
            basis = [np.full((k, k), 1 / k), unit - 1 / k]
        else:
            pairs = [(i, j) for block in blocks for i in block for j in block if j <= i]
            basis = [np.outer(unit[i], unit[j]) for i, j in pairs]
        return cls(name, blocks, np.reshape(basis, (len(basis), k, k)))

    @property
    def n_params(self) -> int:
        """The number of free parameters."""
        return len(self.basis)

    @property
    def entries(self) -> np.ndarray:
        """Row and column of each entry of the root that can differ from zero, shape (e, 2)."""
        return np.ascontiguousarray(np.argwhere(self.basis.any(axis=0)), dtype=np.int64)

    @property
    def is_spread(self) -> np.ndarray:
        """For each parameter, whether its being zero makes the covariance singular."""
        return np.trace(self.basis, axis1=1, axis2=2) != 0

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of effects that have a covariance."""
        return [(i, j) for block in self.blocks for i in block for j in block if i < j]

    def root(self, params: np.ndarray) -> np.ndarray:
        """Return the root of the covariance at these parameters."""
        return np.einsum("m,mij->ij", params, self.basis)

    def params_of(self, cov: np.ndarray) -> np.ndarray:
        """Return the parameters of `cov`, or of a member of the family that is close to it."""
        root = np.zeros_like(cov)
        for block in self.blocks:
            part = np.ix_(block, block)
            if self.name == "compound":
                root[part] = _symmetric_root(cov[part])
            else:  # Unlike a Cholesky factorization, this also serves singular matrices.
                sd = np.sqrt(np.diag(cov[part]).clip(1e-300))[:, None]
                root[part] = sd * triangle(_symmetric_root(cov[part] / sd / sd.T)).T
        return self.params_of_root(root)

    def params_of_root(self, root: np.ndarray) -> np.ndarray:
        """Undo `root`."""
        return np.einsum("mij,ij->m", self.basis, root) / (self.basis**2).sum(axis=(1, 2))

    def project(self, cov: np.ndarray) -> np.ndarray:
        """Return the member of the family most likely to give normal draws of this covariance."""
        tangents = self.basis + self.basis.transpose(0, 2, 1)
        shares = np.einsum("mij,ij->m", tangents, cov) / (tangents**2).sum(axis=(1, 2))
        return np.einsum("m,mij->ij", shares, tangents)

    def whitener(self, z: np.ndarray) -> np.ndarray:
        """Return the T that makes ``z @ T`` as near orthonormal as the structure allows."""
        k = z.shape[1]
        if self.name in ("identity", "compound") and k > 1:
            return np.eye(k) / np.sqrt(np.mean(z**2))
        whitener = np.zeros((k, k))
        for block in self.blocks:
            whitener[np.ix_(block, block)] = orthonormalizer(z[:, block.start : block.stop])
        return whitener

    def cov_jacobian(self, params: np.ndarray, to_effects: np.ndarray) -> np.ndarray:
        """Return the derivative of the flattened covariance of ``to_effects @ root @ u``."""
        half = to_effects @ self.basis @ (to_effects @ self.root(params)).T
        return (half + half.transpose(0, 2, 1)).reshape(self.n_params, -1).T

    def undetermined(self, z_cross: np.ndarray, to_effects: np.ndarray) -> np.ndarray:
        """Mark the entries of the covariance that can change with no group's ``z @ cov @ z.T``.

        That happens with a slope on a two-level factor that is constant within groups. `z_cross`
        holds each group's ``z.T @ z``, for the z whose effects `to_effects` maps to the user's.
        """
        tangents = self.basis + self.basis.transpose(0, 2, 1)
        flat = z_cross.reshape(len(z_cross), -1)
        moments = (flat.T @ flat).reshape(2 * z_cross.shape[1:])
        gram = np.einsum("aij,jklm,bkl->abim", tangents, moments, tangents, optimize=True)
        values, vectors = np.linalg.eigh(np.trace(gram, axis1=2, axis2=3))
        free = np.tensordot(vectors[:, values < 1e-11 * values[-1]].T, tangents, 1)
        rows = to_effects / np.linalg.norm(to_effects, axis=1, keepdims=True)
        return (np.abs(rows @ free @ rows.T) > 1e-6).any(axis=0)


def _symmetric_root(cov: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _row_blocks(matrix: np.ndarray) -> list[slice]:
    """Cut a tall matrix into parts that stay in the cache, so that it is never copied whole."""
    step = max(2**14, 20 * matrix.shape[1])
    return [slice(start, start + step) for start in range(0, len(matrix), step)]


def triangle(matrix: np.ndarray) -> np.ndarray:
    """Return the R of a QR factorization, with no negative entry on its diagonal."""
    if len(blocks := _row_blocks(matrix)) > 1:
        matrix = np.vstack([np.linalg.qr(matrix[rows], mode="r") for rows in blocks])
    upper = np.asarray(np.linalg.qr(matrix, mode="r"))
    return upper * np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None]


def constant_dimensions(matrix: np.ndarray, firsts: np.ndarray) -> int:
    """Count the dimensions of a design that are constant within groups, however it is coded.

    `firsts` has, for each row, one row of its group.
    """
    gram = np.zeros((matrix.shape[1],) * 2)
    for rows in _row_blocks(matrix):
        within = matrix[rows] - matrix[firsts[rows]]
        gram += within.T @ within
    lengths = np.sqrt(np.diag(gram)).clip(1e-150)
    return int((np.linalg.eigvalsh(gram / lengths / lengths[:, None]) < 1e-12).sum())


def orthonormalizer(matrix: np.ndarray) -> np.ndarray:
    """Return the T for which ``matrix @ T`` has orthogonal columns of mean square one."""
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
