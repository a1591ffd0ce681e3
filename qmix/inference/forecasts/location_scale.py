"""The centre and the spread of a new response, by regression on the summaries.

    t = centre + a' l + s e,    s = sd exp(g' m),    E|e| = 1

a minimizes Huber's loss of e, and g is a gamma regression of |e| s. Both have a normal prior about
the working model, so that a summary that the data say little of does little. Rows of a group are
not independent, and the prior is made stronger to match.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from qmix.inference.forecasts.effects import MEAN_ABS_NORMAL

_MOST_LEVERAGE = 0.75  # Of a group that is left out. One Newton step is no guide beyond that.
_STEPS = 12
_STEPS_WITH_DRAWS = 32  # Drawing within intervals is EM, which is slow where many are open,
_OVERSHOOT = 1.8  # so its steps in a are lengthened. Under two, each still lowers the loss.
_SETTLING_STEPS = 3  # In the last of them the priors are held.
_IDLE = 0.3  # Of its first prior variance, what is left to a summary that shows no effect.
_DAMPING = 0.7  # Of a step in g. Fisher scoring overshoots from a poor start.
_HUBER = 1.0  # In mean absolute errors.
_LARGEST_ERROR = 6.0  # Likewise. A larger one moves the spread no more than this would.
_WIDEST = 5.0  # The log of the most by which a row's spread may differ from the typical one.
_FLAT = 1e-6  # The prior precision of an intercept.
_LOGISTIC_SCALE = 1 / (2 * np.log(2))  # Of the logistic law whose mean absolute value is one.


@dataclass(frozen=True)
class Clusters:
    """The rows' weights, with a mean of one, and the groups that are independent of each other."""

    codes: np.ndarray  # From 0, with none unused.
    weights: np.ndarray

    @cached_property
    def _sum(self) -> sparse.csr_array:
        return sparse.csr_array((self.weights, (self.codes, np.arange(len(self.codes)))))

    def own_part(
        self, columns: np.ndarray, score: np.ndarray, curvature: np.ndarray, prior: np.ndarray
    ) -> np.ndarray:
        """Return how far each row's own group moved its fit, given rows' scores and curvatures.

        Without group i, the coefficients move by ``(H - H_i)^-1 s_i``. That is taken along
        ``d = H^-1 s_i``, where it is ``d / (1 - d' H_i d / d' H d)``.
        """
        hessian = (columns.T * (self.weights * curvature)) @ columns + prior
        return self.own_part_given(columns, score, curvature, np.linalg.inv(hessian))

    def own_part_given(
        self, columns: np.ndarray, score: np.ndarray, curvature: Any, inverse: np.ndarray
    ) -> np.ndarray:
        """Return the same from the inverse of H."""
        scores = self._sum @ (columns * score[:, None])
        steps = scores @ inverse
        moved = np.einsum("ni,ni->n", columns, steps[self.codes])
        whole = np.einsum("gi,gi->g", scores, steps).clip(np.finfo(float).tiny)
        leverage = (self._sum @ (curvature * moved**2)) / whole
        return moved / (1 - leverage.clip(max=_MOST_LEVERAGE))[self.codes]

    def design_effect(self, score: np.ndarray) -> float:
        """Return the variance of a weighted mean of the score, over that among independent rows."""
        score = score - np.average(score, weights=self.weights)
        if not (independent := self.weights @ score**2) > 0:
            return 1.0
        return max(float(((self._sum @ score) ** 2).sum() / independent), 1.0)

    def inflation(self, columns: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return Moulton's factor for standard columns W, where a score has correlation rho.

        I + rho sum_i (W_i' 1) (W_i' 1)' / rows
        """
        sums = self._sum @ columns
        sizes = self._sum @ np.ones(len(score))
        spare = sizes @ sizes / len(score) - 1
        rho = min((self.design_effect(score) - 1) / spare, 1.0) if spare > 0 else 0.0
        # His has (1 - rho) I, which would leave no prior within groups where rho is near one.
        return np.eye(columns.shape[1]) + rho * sums.T @ sums / len(score)


class Columns(NamedTuple):
    """Standard columns, the first of ones, with the prior SD of each coefficient but the first."""

    values: np.ndarray
    prior_sd: np.ndarray
    sets: np.ndarray | None = None  # If given, each set of columns learns a prior SD of its own.

    def adapted(self, coefficients: np.ndarray, gram: np.ndarray, prior: np.ndarray) -> Columns:
        """Return the columns with MacKay's (1992) update of each set's prior variance.

            factor = (sum_k (c_k / sd_k)^2 + _IDLE) / (sum_k gamma_k + 1)

        gamma_k, the diagonal of (gram + prior)^-1 gram, is how far the data decide c_k.
        """
        if self.sets is None:
            return self
        decided = np.diag(np.linalg.solve(gram + prior, gram))[1:].clip(0)
        squares = np.bincount(self.sets, (coefficients[1:] / self.prior_sd) ** 2)
        factor = (squares + _IDLE) / (np.bincount(self.sets, decided) + 1)
        return self._replace(prior_sd=self.prior_sd * np.sqrt(factor[self.sets]))

    def precision(self, clusters: Clusters, score: np.ndarray) -> np.ndarray:
        """Return the prior's precision, as it must be for rows that are counted as independent."""
        precision = np.diag(np.full(self.values.shape[1], _FLAT))
        inflation = clusters.inflation(self.values[:, 1:], score)
        precision[1:, 1:] = inflation / np.outer(self.prior_sd, self.prior_sd)
        return precision


class Targets(NamedTuple):
    """Each row's latent interval less the working centre, in working units, and the working SD."""

    low: np.ndarray
    high: np.ndarray
    sd: np.ndarray


class LocationScale(NamedTuple):
    """The coefficients, and each row's standard error e with its own group left out of them."""

    location: np.ndarray
    spread: np.ndarray
    errors: np.ndarray


def _drawn(low: np.ndarray, high: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Return logistic draws within intervals. Each is taken where the CDF keeps its digits."""
    side = np.where(low > -high, -1.0, 1.0)
    left = np.minimum(side * low, side * high)
    right = np.maximum(side * low, side * high)
    share = np.where(side > 0, uniform, 1 - uniform)
    log_p = np.logaddexp(
        np.log1p(-share) + special.log_expit(left), np.log(share) + special.log_expit(right)
    )
    return side * (log_p - np.log1p(-np.exp(log_p))).clip(left, right)


def fit_location_scale(
    targets: Targets,
    location: Columns,
    spread: Columns,
    clusters: Clusters,
    rng: np.random.Generator,
) -> LocationScale:
    """Alternate between a and g. A response that is an interval is drawn within it at each step."""
    by_location = location.values
    by_spread = spread.values
    row_weights = clusters.weights
    wide = np.flatnonzero(targets.low < targets.high)
    uniform = (rng.permutation(len(wide)) + 0.5) / max(len(wide), 1)
    spread_gram = (by_spread.T * row_weights) @ by_spread
    a = np.zeros(by_location.shape[1])
    g = np.zeros(by_spread.shape[1])
    g[0] = np.log(MEAN_ABS_NORMAL)
    centre = np.zeros(len(targets.sd))
    scale = targets.sd * MEAN_ABS_NORMAL
    latent = targets.low.copy()
    location_now = location
    spread_now = spread
    steps = _STEPS_WITH_DRAWS if len(wide) else _STEPS

    for step in range(steps):
        learning = step < steps - _SETTLING_STEPS
        width = scale[wide] * _LOGISTIC_SCALE
        low = (targets.low[wide] - centre[wide]) / width
        high = (targets.high[wide] - centre[wide]) / width
        latent[wide] = centre[wide] + width * _drawn(low, high, uniform)
        errors = (latent - centre) / scale
        if learning:
            typical = np.exp(np.average(np.log(scale), weights=row_weights))
            location_prior = (
                location_now.precision(clusters, errors.clip(-_HUBER, _HUBER)) / typical**2
            )
        weights = row_weights * _HUBER / np.maximum(np.abs(errors), _HUBER) / scale**2
        weighted = by_location.T * weights
        gram = weighted @ by_location
        move = np.linalg.solve(gram + location_prior, weighted @ latent) - a
        a = a + move * (_OVERSHOOT if len(wide) and step and learning else 1.0)
        location_now = location.adapted(a / typical, gram, location_prior)
        centre = by_location @ a

        size = np.minimum(np.abs(latent - centre) / scale, _LARGEST_ERROR)
        if learning:
            spread_prior = spread_now.precision(clusters, size) * max(size.var(), _FLAT)
        score = by_spread.T @ (row_weights * (size - 1)) - spread_prior @ g
        change = _DAMPING * np.linalg.solve(spread_gram + spread_prior, score)
        if step > 1:  # The first steps mostly find the intercept.
            spread_now = spread.adapted(g + change, spread_gram, spread_prior)
        g += change / max(np.abs(by_spread @ change).max(), 1.0)
        scale = targets.sd * np.exp((by_spread @ g).clip(g[0] - _WIDEST, g[0] + _WIDEST))

    errors = (latent - centre) / scale
    curvature = np.average(np.abs(errors) < _HUBER, weights=row_weights) / scale**2
    score = errors.clip(-_HUBER, _HUBER) / scale
    centre = centre - clusters.own_part(by_location, score, curvature, location_prior)
    score = np.minimum(np.abs(errors), _LARGEST_ERROR) - 1
    widened = clusters.own_part(by_spread, score, np.ones(len(score)), spread_prior)
    return LocationScale(a, g, (latent - centre) / scale * np.exp(widened.clip(-1, 1)))
