"""The Tweedie mixed mean model, by orthodox best linear unbiased prediction (Lu and Fan 2020).

A response has mean ``U_ij * mu`` and variance ``residual * U_ij * mu^power``, with
``mu = exp(x @ beta + offset)``. A subject's effect U_i has mean one and variance `subject`; given
it, a row's effect U_ij has mean U_i and variance `observation` times U_i.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample
from qmix.errors import DataError

_MAXITER = 2000
_LEAST = 1e-9  # A dispersion that falls this far below its start is zero.
_DISTINCT = 3.0  # Standard errors by which the residual dispersion must clear zero.


class Dispersions(NamedTuple):
    """The three dispersions. For Poisson counts the last is one."""

    subject: float
    observation: float
    residual: float


class Predictors(NamedTuple):
    """The predicted effects at some parameters, with the terms that the equations share."""

    mu: np.ndarray
    precision: np.ndarray  # Of y / mu about the subject's effect.
    excess: np.ndarray  # y / mu less the subject's effect.
    subject: np.ndarray
    subject_mse: np.ndarray
    dispersions: Dispersions

    @classmethod
    def at(
        cls, sample: Sample, beta: np.ndarray, dispersions: Dispersions, power: float
    ) -> Predictors:
        """Predict the subjects' effects (the paper's equations 4 and 6)."""
        mu = np.exp(sample.x @ beta + sample.extra.get("offset", 0.0))
        precision = 1 / (dispersions.observation + dispersions.residual * mu ** (power - 2))
        ratio, total = sample.y / mu, 1 + dispersions.subject * sample.by_group(precision)
        subject = (1 + dispersions.subject * sample.by_group(precision * ratio)) / total
        return cls(
            mu,
            precision,
            ratio - sample.by_row(subject),
            subject,
            dispersions.subject / total,
            dispersions,
        )

    def observations(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' effects and their mean squared errors (equations 5 and 7)."""
        own = self.dispersions.observation * self.precision
        mse = (1 - own) * (
            self.dispersions.observation + (1 - own) * sample.by_row(self.subject_mse)
        )
        return sample.by_row(self.subject) + own * self.excess, mse


class MeanModel(NamedTuple):
    """The fitted mean model."""

    beta: np.ndarray
    cov: np.ndarray  # The inverse of the sensitivity matrix.
    predictors: Predictors
    two_levels: bool
    converged: bool


def fit_mean(sample: Sample, power: float, two_levels: bool, tolerance: float) -> MeanModel:
    """Alternate Newton scoring for beta with the adjusted Pearson equations for the dispersions.

    `sample.x` should be well conditioned.
    """
    weights, offset = sample.by_row(sample.weights), sample.extra.get("offset", 0.0)
    level = np.average(sample.y / np.exp(offset), weights=weights)
    if not level > 0:
        raise DataError("Every response is zero.")
    beta = np.linalg.lstsq(sample.x, np.log(sample.y / np.exp(offset) + 0.5 * level), rcond=None)[0]
    start = np.array(
        [0.3, 0.3 * two_levels, 1.0 if power == 1 else 0.3 * sample.y.mean() ** (2 - power)]
    )
    values, last, converged = start, np.zeros(3), False
    for turn in range(_MAXITER):
        found = Predictors.at(sample, beta, Dispersions(*values), power)
        weighted = sample.x * found.precision[:, None]
        sums = sample.by_group(weighted)
        sensitivity = (weighted.T * weights) @ sample.x - (
            sums.T * (sample.weights * found.subject_mse)
        ) @ sums
        score = (weights * found.excess) @ weighted
        step = np.linalg.solve(sensitivity, score)
        change = (
            _pearson(sample, found, weights, power) * (values > _LEAST * start) * [1, 1, power > 1]
        )
        if not np.isfinite(step.sum() + change.sum()) or found.mu.min() < 1e-12 * found.mu.max():
            raise DataError(
                "The fitted mean of some rows falls to zero, as it does when every response at "
                "some level of a factor is zero, or one response dwarfs all the rest. Merge that "
                "level with another, or remove those rows."
            )
        if converged := bool(step @ score < tolerance**2 and np.abs(change).max() < tolerance):
            break
        beta = beta + step / max(np.abs(sample.x @ step).max(), 1.0)
        # Once the changes keep one direction and shrink steadily, jump to their sum (Aitken).
        size, before = np.linalg.norm(change), np.linalg.norm(last)
        steady = turn % 5 == 4 and change @ last > 0.995 * size * before
        jump = min(1 / max(1 - size / before, 0.005), max(1 / size, 1)) if steady else 1.0
        values, last = values * np.exp((change * jump).clip(-2, 2)), change
    values = values * [values[0] > _LEAST * start[0], values[1] > _LEAST * start[1], 1]
    found = Predictors.at(sample, beta, Dispersions(*values.tolist()), power)
    return MeanModel(beta, np.linalg.inv(sensitivity), found, two_levels, converged)


def robust_cov(sample: Sample, mean: MeanModel, frequency: bool) -> np.ndarray:
    """Return the sandwich of equation 8 by subject, which holds whatever the true variances are."""
    found = mean.predictors
    scores = sample.by_group(sample.x * (found.precision * found.excess)[:, None])
    weights = sample.weights if frequency else sample.weights**2
    return mean.cov @ (scores.T * weights) @ scores @ mean.cov


def levels_are_distinct(sample: Sample, mean: MeanModel, power: float) -> bool:
    """Tell whether the data show both a row's own effect and an error beside it.

    About its subject's effect, ``y / mu`` has the variance ``observation + residual mu^(power-2)``.
    Only the range of mu tells the two apart. If it is narrow, chance can put the residual
    dispersion near zero, and each row's effect, and so every quantile, is then the response itself.
    """
    found = mean.predictors
    if not (mean.converged and found.dispersions.observation > 0):
        return False
    weights = sample.by_row(sample.weights)
    noise = found.mu ** (power - 2)
    contrast = noise - np.average(noise, weights=weights * found.precision**2)
    expected = found.precision * (1 - found.precision * sample.by_row(found.subject_mse))
    scores = sample.by_group(contrast * ((found.precision * found.excess) ** 2 - expected))
    information = weights @ (contrast * found.precision) ** 2
    error = np.sqrt(sample.weights @ scores**2) / information
    return bool(found.dispersions.residual > _DISTINCT * error)


def _pearson(sample: Sample, found: Predictors, weights: np.ndarray, power: float) -> np.ndarray:
    """Return the log of each observed sum of squares over its expectation.

    The paper's estimators add a mean squared error to each square. These ratios are one at the same
    point, and lead to it several times faster.
    """
    precision, pulled = found.precision, found.precision * found.excess
    expected = weights * precision * (1 - precision * sample.by_row(found.subject_mse))
    observed, noise = weights * pulled**2, found.mu ** (power - 2)
    total = sample.by_group(precision)
    subject = (
        sample.weights
        @ sample.by_group(pulled) ** 2
        / (sample.weights @ (total / (1 + found.dispersions.subject * total)))
    )
    return np.log(
        np.maximum(
            [subject, observed.sum() / expected.sum(), observed @ noise / (expected @ noise)], 1e-10
        )
    )
