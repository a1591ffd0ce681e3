"""Structures for the covariance of the random effects.

Every structure writes the covariance as ``L @ L.T`` with a root ``L`` that is linear in free
parameters. Any parameter value is then valid, and a singular covariance is an ordinary point.

    Psi = L L',    L = sum_m alpha_m B_m

The B_m are `Structure.basis`, and alpha is `params`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmix.core.qr import orthonormalizer, triangle

STRUCTURES = ("unstructured", "diagonal", "identity", "compound")
_LEAST_VARIANCE = 1e-300  # Lets an effect of no variance be scaled to a correlation.
_ZERO_EIGENVALUE = 1e-11  # Relative to the largest. Less is rounding error.
_ZERO_CHANGE = 1e-6  # In an entry of the covariance, along a direction of length about one.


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
        """Build the structure `name` for bar terms with these numbers of effects.

        The root is lower triangular in each term if unstructured, diagonal if diagonal, and
        alpha I if identity. If compound it is alpha_1 J / k + alpha_2 (I - J / k), with J all ones.
        """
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

    @property
    def _symmetric_basis(self) -> np.ndarray:
        """S_m = B_m + B_m'. These are orthogonal, and span the family's covariances."""
        return self.basis + self.basis.transpose(0, 2, 1)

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
                sd = np.sqrt(np.diag(cov[part]).clip(_LEAST_VARIANCE))[:, None]
                root[part] = sd * triangle(_symmetric_root(cov[part] / sd / sd.T)).T
        return self.params_of_root(root)

    def params_of_root(self, root: np.ndarray) -> np.ndarray:
        """Undo `root`: alpha_m = <B_m, L> / <B_m, B_m>."""
        return np.einsum("mij,ij->m", self.basis, root) / (self.basis**2).sum(axis=(1, 2))

    def project(self, cov: np.ndarray) -> np.ndarray:
        """Return the member of the family most likely to give normal draws of this covariance.

        sum_m S_m <S_m, cov> / <S_m, S_m>
        """
        tangents = self._symmetric_basis
        coefficients = np.einsum("mij,ij->m", tangents, cov) / (tangents**2).sum(axis=(1, 2))
        return np.einsum("m,mij->ij", coefficients, tangents)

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
        """Return the derivative of the flattened covariance of ``to_effects @ root @ u``.

        d Psi / d alpha_m = T B_m (T L)' + T L (T B_m)',  T = to_effects
        """
        half = to_effects @ self.basis @ (to_effects @ self.root(params)).T
        return (half + half.transpose(0, 2, 1)).reshape(self.n_params, -1).T

    def undetermined(self, z_cross: np.ndarray, to_effects: np.ndarray) -> np.ndarray:
        """Mark the entries of the covariance that can change with no group's ``z @ cov @ z.T``.

        That happens with a slope on a two-level factor that is constant within groups. `z_cross`
        holds each group's ``z.T @ z``, for the z whose effects `to_effects` maps to the user's.

        Those changes, sum_m c_m S_m, have c in the null space of

            G_ab = sum_i tr(S_a Z_i' Z_i S_b Z_i' Z_i)
        """
        tangents = self._symmetric_basis
        flat = z_cross.reshape(len(z_cross), -1)
        moments = (flat.T @ flat).reshape(2 * z_cross.shape[1:])
        gram = np.einsum("aij,jklm,bkl->abim", tangents, moments, tangents, optimize=True)
        values, vectors = np.linalg.eigh(np.trace(gram, axis1=2, axis2=3))
        free = np.tensordot(vectors[:, values < _ZERO_EIGENVALUE * values[-1]].T, tangents, 1)
        rows = to_effects / np.linalg.norm(to_effects, axis=1, keepdims=True)
        return (np.abs(rows @ free @ rows.T) > _ZERO_CHANGE).any(axis=0)


def _symmetric_root(cov: np.ndarray) -> np.ndarray:
    """Return V sqrt(D) V', where cov = V D V'."""
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
