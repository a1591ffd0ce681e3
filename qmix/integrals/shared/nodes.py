"""A row's residual at each node of its group's posterior."""

from __future__ import annotations

import numpy as np

from qmix.runtime.compiled import inlined


@inlined
def subtract_effects(
    response: float, z: np.ndarray, row: int, root: np.ndarray, u: np.ndarray, resid: np.ndarray
) -> None:
    """Set ``resid[n] = response - z[row] @ root @ u[:, n]``."""
    for n in range(len(resid)):
        resid[n] = response
    for c in range(len(root)):
        loading = 0.0
        for r in range(len(root)):
            loading += z[row, r] * root[r, c]
        for n in range(len(resid)):
            resid[n] -= loading * u[c, n]
