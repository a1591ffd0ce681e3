"""Geraci and Bottai's (2014) approximation: one product grid of effects, shared by all groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.integrals.shared.group import LAPLACE_SLOPE, Panel, Point
from qmix.runtime import threads

_CELLS = 200_000  # Rows times nodes that are held at once.


class Grid(NamedTuple):
    """Values of the standardized effects, with their probabilities."""

    nodes: np.ndarray  # (nodes, k)
    log_weights: np.ndarray

    @classmethod
    def product(cls, count: int, k: int, normal: bool) -> Grid:
        """Return Gauss-Hermite nodes, or for Laplace effects Gauss-Laguerre nodes on each side."""
        if normal:
            nodes, weights = special.roots_hermitenorm(count)
        else:
            half, weights = special.roots_laguerre(count)
            nodes, weights = np.r_[-half, half] / LAPLACE_SLOPE, np.r_[weights, weights]
        nodes, weights = nodes[weights > 0], weights[weights > 0] / weights.sum()
        index = np.indices((len(nodes),) * k).reshape(k, -1).T
        return cls(nodes[index], np.log(weights)[index].sum(axis=1))


@np.errstate(all="ignore")  # A trial step may overflow; the caller checks the total.
def grid_likelihood(
    panel: Panel, point: Point, grid: Grid, rounding: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's log-likelihood on the grid, and its score.

    The kink of the loss is rounded over a width of `rounding`, in units of the scale.
    """
    loglik, scores = np.empty(panel.n_groups), np.empty((panel.n_groups, panel.n_scores))
    q, (rows, columns) = point.q, panel.entries.T

    for groups in threads.by_rows(panel.offsets, max(_CELLS // len(grid.nodes), 1)):
        offsets = panel.offsets[groups.start : groups.stop + 1]
        part, starts, sizes = (
            slice(offsets[0], offsets[-1]),
            offsets[:-1] - offsets[0],
            np.diff(offsets),
        )
        x, z = panel.x[part] / point.scale, panel.z[part] / point.scale
        resid = (panel.y[part] / point.scale - x @ point.beta)[
            :, None
        ] - z @ point.root @ grid.nodes.T
        size = np.sqrt(resid**2 + (rounding**2 + 1e-300))
        joint = grid.log_weights - np.add.reduceat((q - 0.5) * resid + 0.5 * size, starts)
        peak = joint.max(axis=1)
        posterior = np.exp(joint - peak[:, None])
        mass = posterior.sum(axis=1)
        pull = (q - 0.5 + 0.5 * resid / size) * np.repeat(posterior / mass[:, None], sizes, axis=0)
        by_row = np.column_stack(
            [
                x * pull.sum(axis=1)[:, None],
                z[:, rows] * (pull @ grid.nodes)[:, columns],
                np.einsum("ij,ij->i", pull, resid) - 1,
            ]
        )
        here = slice(groups.start, groups.stop)
        loglik[here] = peak + np.log(mass) + sizes * np.log(q * (1 - q) / point.scale)
        scores[here] = np.add.reduceat(by_row, starts)
    return loglik, scores
