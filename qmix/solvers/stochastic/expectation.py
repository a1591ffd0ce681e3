"""The E-step's statistics, given draws of the effects, with the mixing variable U integrated out.

Given b, U is generalized inverse Gaussian (equation 16). For a residual r, equation 5 then gives

    E[1/U] = tau^2 / (2 |r|),    E[U] = 2 |r| / tau^2 + 4 sigma / tau^2
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample
from qmix.integrals.shared.group import Point
from qmix.solvers.nonlinear.coordinates import CurveCoordinates
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.nonlinear.draws import CurveDraws

_LEAST_RESID = 0.05  # In scales. E[1/U] has no bound at a residual of zero.


class CompleteDataSums(NamedTuple):
    """Sums over some groups, of means over their draws, in the data's units."""

    information: np.ndarray  # (p, p): on beta
    score: np.ndarray  # (p,)
    loss: float

    def plus(self, other: CompleteDataSums) -> CompleteDataSums:
        """Return the sums over both sets of groups."""
        return CompleteDataSums(
            self.information + other.information, self.score + other.score, self.loss + other.loss
        )


def complete_data_sums(
    curve: Curve, rows: Sample, point: Point, draws: CurveDraws, weights: np.ndarray
) -> CompleteDataSums:
    """Average over the draws (equation 15), with `weights` of shape (groups, draws).

    With J = d eta / d beta and e = r / sigma, a row adds

        information = J J' E[1/U] / (tau^2 sigma)              = J J' / (2 |e| sigma^2)
        score       = J (r E[1/U] - vartheta) / (tau^2 sigma)  = J (e / (2 |e|) + q - 1/2) / sigma
        loss        = rho_q(e)

    In both denominators |e| counts as at least `_LEAST_RESID`. The papers' S_2 has
    E[1/U] (r - vartheta E[U]) where the score has r E[1/U] - vartheta, the mean of the product.
    """
    row_weights = rows.by_row(weights)
    resid = np.where(row_weights > 0, draws.resid, 0.0)
    precision = 0.5 / np.maximum(np.abs(resid), _LEAST_RESID)
    weighted_scores = row_weights * (precision * resid + point.q - 0.5)
    weighted_precision = row_weights * precision
    # The sums over draws are taken for phi, which is shorter than beta. Shape (rows, phi, draws).
    slopes = draws.slopes.transpose(1, 0, 2) / point.scale
    phi_information = slopes * weighted_precision[:, None] @ slopes.transpose(0, 2, 1)
    phi_scores = slopes @ weighted_scores[:, :, None]
    by_column = phi_information[:, curve.x_owner][:, :, curve.x_owner]
    return CompleteDataSums(
        information=np.einsum("ni,nij,nj->ij", rows.x, by_column, rows.x),
        score=(phi_scores[:, curve.x_owner, 0] * rows.x).sum(axis=0),
        loss=float((weights * np.where(weights > 0, draws.loss, 0)).sum()),
    )


class Statistics(NamedTuple):
    """What SAEM averages, in the standard coordinates: S_1 to S_4 of section 3.2.

    The nonlinear paper's S_2 is a score, and scores taken at different values of beta do not
    average to the score at the latest. `right_side` is that of the normal equations for beta, like
    the linear paper's S_2.
    """

    information: np.ndarray  # (p, p): S_1 over tau^2 sigma, summed over the groups
    right_side: np.ndarray  # (p,): information @ beta + score, in place of S_2
    scale: np.ndarray  # S_3 over 3 N tau^2, summed over the groups
    first_moments: np.ndarray  # (groups, k): E[b], for the parameter expansion
    second_moments: np.ndarray  # (groups, k, k): E[b b'], which is S_4

    @classmethod
    def standardized(
        cls,
        coordinates: CurveCoordinates,
        theta: np.ndarray,
        sums: CompleteDataSums,
        mean_of_u: np.ndarray,
        square_of_u: np.ndarray,
    ) -> Statistics:
        """Return one iteration's statistics, from its sums and each group's E[u] and E[u u'].

        With E[U] and E[1/U] written out, and N rows, the paper's update of sigma is

            scale = sigma (2 loss / N + 1) / 3

        The loss is taken at the present beta, where the papers' S_3 has the next one. The fixed
        point is the same.
        """
        p = coordinates.p
        information = coordinates.to_params.T @ sums.information @ coordinates.to_params
        score = sums.score @ coordinates.to_params
        n_rows = coordinates.weights @ coordinates.data.sizes
        root = coordinates.structure.root(theta[p:-1])
        return cls(
            information=information,
            right_side=information @ theta[:p] + score,
            scale=np.exp(theta[-1]) * (2 * sums.loss / n_rows + 1) / 3,
            first_moments=mean_of_u @ root.T,
            second_moments=root @ square_of_u @ root.T,
        )

    def towards(self, new: Statistics, step_size: float) -> Statistics:
        """Return the stochastic approximation S + delta_k (new - S) (equation 6)."""
        pairs = zip(self, new, strict=True)
        return Statistics(*(old + step_size * (latest - old) for old, latest in pairs))
