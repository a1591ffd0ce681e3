"""Geraci and Bottai's (2014) approximation: one product grid of effects, shared by all groups.

With nodes u_m of probabilities w_m, and the check loss rho_q, a group of n rows has

    likelihood = (q (1 - q) / sigma)^n * sum_m w_m exp(-sum_j rho_q(e_jm)),
    e_jm = (y_j - x_j' beta - z_j' L u_m) / sigma.

The terms of the sum, scaled to add up to one, are the posterior. The score is that of
`qmix.integrals.shared`, with its expectations taken over the nodes. A row weight multiplies the
row's e, since the loss is homogeneous, and takes the place of its one in n.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.integrals.shared.group import LAPLACE_SLOPE, Panel, Point
from qmix.runtime import threads

_MOST_CELLS = 200_000  # Rows times nodes that are held at once, to bound the memory.
_LEAST_SQUARED_ROUNDING = 1e-300  # Keeps e / |e| defined at a kink that is not rounded.


class Grid(NamedTuple):
    """Values of the standardized effects, with their probabilities."""

    nodes: np.ndarray  # (nodes, k)
    log_weights: np.ndarray  # (nodes,)

    @classmethod
    def product(cls, count: int, k: int, normal: bool) -> Grid:
        """Return Gauss-Hermite nodes, or for Laplace effects Gauss-Laguerre nodes on each side."""
        if normal:
            nodes, weights = special.roots_hermitenorm(count)
        else:
            half, weights = special.roots_laguerre(count)
            nodes = np.r_[-half, half] / LAPLACE_SLOPE
            weights = np.r_[weights, weights]
        positive = weights > 0  # The outermost weights of a long rule underflow.
        nodes = nodes[positive]
        weights = weights[positive] / weights.sum()
        index = np.indices((len(nodes),) * k).reshape(k, -1).T
        return cls(nodes[index], np.log(weights)[index].sum(axis=1))


@np.errstate(all="ignore")  # A trial step may overflow; the caller checks the total.
def grid_likelihood(
    panel: Panel, point: Point, grid: Grid, rounding: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's log-likelihood on the grid, and its score.

    The kink of the loss is rounded over a width of `rounding`, in units of the scale:

        rho_q(e) = (q - 1/2) e + sqrt(e^2 + rounding^2) / 2
    """
    loglik = np.empty(panel.n_groups)
    scores = np.empty((panel.n_groups, panel.n_scores))
    for groups in threads.by_rows(panel.offsets, max(_MOST_CELLS // len(grid.nodes), 1)):
        chunk = slice(groups.start, groups.stop)
        loglik[chunk], scores[chunk] = _sum_over_grid(panel, groups, point, grid, rounding)
    return loglik, scores


def _sum_over_grid(
    panel: Panel, groups: range, point: Point, grid: Grid, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihoods and scores of these groups."""
    q = point.q
    offsets = panel.offsets[groups.start : groups.stop + 1]
    rows = slice(offsets[0], offsets[-1])
    starts = offsets[:-1] - offsets[0]
    sizes = np.diff(offsets)
    weights = panel.row_weights[rows] if len(panel.row_weights) else np.ones(sizes.sum())

    # The residuals over each row's own scale, (rows, nodes).
    scale = point.scale / weights
    y = panel.y[rows] / scale
    x = panel.x[rows] / scale[:, None]
    z = panel.z[rows] / scale[:, None]
    resid = (y - x @ point.beta)[:, None] - z @ point.root @ grid.nodes.T
    rounded_abs = np.sqrt(resid**2 + (rounding**2 + _LEAST_SQUARED_ROUNDING))

    # The terms of the likelihood, (groups, nodes), relative to each group's largest.
    log_terms = grid.log_weights - np.add.reduceat((q - 0.5) * resid + 0.5 * rounded_abs, starts)
    peak = log_terms.max(axis=1)
    terms = np.exp(log_terms - peak[:, None])
    mass = terms.sum(axis=1)
    loglik = (
        peak + np.log(mass) + np.add.reduceat(weights, starts) * np.log(q * (1 - q) / point.scale)
    )

    # The loss's derivative times the posterior, whose sum over nodes is an expectation.
    posterior = terms / mass[:, None]
    psi = (q - 0.5 + 0.5 * resid / rounded_abs) * np.repeat(posterior, sizes, axis=0)
    root_rows, root_columns = panel.entries.T
    row_scores = np.column_stack(
        [
            x * psi.sum(axis=1)[:, None],
            z[:, root_rows] * (psi @ grid.nodes)[:, root_columns],
            np.einsum("ij,ij->i", psi, resid) - weights,
        ]
    )
    return loglik, np.add.reduceat(row_scores, starts)
