"""The covariance of the estimates, from a solver's scores and information."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmix.core.qr import orthonormalizer
from qmix.core.records import Derivatives, Solution, invert_information
from qmix.core.sample import Sample
from qmix.integrals.exact.likelihood import MOST_INFORMATION_ENTRIES

ANALYTIC = ("sandwich", "louis", "oakes", "empirical")
_MOST_LEVERAGE = 0.75  # Fay and Graubard's (2001) bound, which keeps the correction finite.
# Past this share of the information in one group, the sandwich is off by a factor of two or more in
# a quarter of samples, and the bootstrap in a twentieth.
_HIGH_LEVERAGE = 0.6
_SMALL_LEVERAGE = (
    0.003  # For a group that holds less in all, the first order of the correction serves.
)
_WHOLE_LEVERAGE = (
    0.01  # A leverage this near to one belongs to a group that is alone in its direction.
)
_LONELY_SHARE = 0.2  # Of a coefficient's variance, in such directions.
# Curvature under these marks a direction that the data do not determine.
LEAST_CURVATURE_PER_GROUP = 1e-6
_LEAST_CURVATURE_IN_PARTS = 1e-5
_ONE_GROUP = "one group holds most of the information on some coefficient"


@dataclass(frozen=True)
class Replicates:
    """The estimates of each bootstrap replicate. A replicate that failed is a row of NaN."""

    draws: np.ndarray  # (n_boot, len(estimates.vector()))
    failures: dict[str, int]  # How many failed, by cause.
    seed: int
    interval: str  # "normal" or "percentile"

    @property
    def succeeded(self) -> np.ndarray:
        """Which replicates gave estimates."""
        return ~np.isnan(self.draws[:, 0])


@dataclass(frozen=True)
class Uncertainty:
    """The covariance of ``estimates.vector()``, and where it came from."""

    cov_type: str
    cov: np.ndarray
    influence: np.ndarray | None = None  # A row for each group. Its cross product is the sandwich.
    replicates: Replicates | None = None
    lonely: tuple[int, ...] = ()  # The coefficients that rest on a single group.
    # The parts of the fixed effects' covariance that are estimated apart, and each one's df.
    parts: tuple[np.ndarray, np.ndarray] | None = None
    doubt: str | None = None  # Why analytic errors cannot be trusted for this fit.

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        """Return Satterthwaite's (1946) degrees of freedom for each row of contrasts.

        They are ``(sum_a v_a)^2 / sum_a (v_a^2 / df_a)``, with v_a each part of the variance.
        """
        assert self.parts is not None and self.influence is not None
        covs, dfs = self.parts
        sizes = np.einsum("ni,aij,nj->na", contrasts, covs, contrasts, optimize=True) + 1e-300
        total = np.einsum("ni,ni->n", contrasts @ (self.influence.T @ self.influence), contrasts)
        shares = sizes / np.maximum(total, sizes.max(axis=1))[:, None]
        return np.maximum(1 / (shares**2 / dfs).sum(axis=1), dfs.min())


class _Corrected(NamedTuple):
    """The groups' scores after the small-sample correction, and what it found."""

    scores: np.ndarray
    lonely: tuple[int, ...] = ()  # The coefficients that rest on a single group.
    leverage: float = 0.0  # The most that one group holds of the information in any direction.


def analytic(
    solution: Solution, cov_type: str, weights: np.ndarray, frequency: bool
) -> Uncertainty:
    """Estimate the covariance by one of `ANALYTIC`.

    With H the information and s_i each group's score, the three estimates are

        sandwich:        H^-1 (sum_i s_i s_i') H^-1, with the scores corrected for leverage
        louis, oakes:    H^-1
        empirical:       (sum_i s_i s_i')^-1

    With `frequency`, a group of weight w stands for w independent groups. Without, it is one.
    """
    derivatives = solution.derivatives
    p = len(solution.estimates.params)
    assert derivatives is not None
    if derivatives.parts is not None:
        return with_bias(_in_parts(derivatives, p, cov_type), solution)
    jacobian = derivatives.jacobian
    floor = LEAST_CURVATURE_PER_GROUP * weights.sum()
    own = np.ones_like(weights) if frequency else weights
    bread = invert_information(derivatives.information, p, floor)
    corrected = _corrected_scores(derivatives, p, own, weights / own)
    spread = (corrected.scores * np.sqrt(weights * own)[:, None]) @ bread
    if cov_type == "sandwich":
        inner = spread.T @ spread
    elif cov_type == "empirical":
        outer = (derivatives.scores.T * weights) @ derivatives.scores
        enough = (weights / own).sum() > len(outer)
        inner = invert_information(outer, p, floor) if enough else np.full_like(outer, np.nan)
    else:
        inner = bread
    cov = jacobian @ inner @ jacobian.T
    influence = spread @ jacobian[:p].T
    if (gap := derivatives.displacement) is not None:
        cov = cov + np.outer(gap, gap)
        influence = np.vstack([influence, gap[:p]])
    fragile = corrected.leverage > _HIGH_LEVERAGE and not corrected.lonely
    doubt = _ONE_GROUP if fragile else None
    found = Uncertainty(
        cov_type, (cov + cov.T) / 2, influence, lonely=corrected.lonely, doubt=doubt
    )
    return with_bias(found, solution)


def with_bias(uncertainty: Uncertainty, solution: Solution) -> Uncertainty:
    """Add the mean square of a penalty's bias, so that a smooth's bands allow for it."""
    if solution.smoothing is None:
        return uncertainty
    assert uncertainty.influence is not None
    bias = solution.smoothing.bias
    p = bias.shape[1]
    cov = uncertainty.cov.copy()
    cov[:p, :p] += bias.T @ bias
    return replace(uncertainty, cov=cov, influence=np.vstack([uncertainty.influence, bias]))


def lonely_in_design(sample: Sample, frequency: bool) -> tuple[int, ...]:
    """Return the coefficients that rest on a single group, as the design alone shows them."""
    p = sample.x.shape[1]
    if sample.n_groups * p**2 > MOST_INFORMATION_ENTRIES:
        return ()
    to_params = orthonormalizer(sample.x)
    x = sample.x @ to_params
    each = sample.cross(x, x)
    counts = sample.weights if frequency else np.ones(sample.n_groups)
    no_scores = np.zeros((sample.n_groups, p))
    least_squares = Derivatives(no_scores, np.tensordot(counts, each, 1), to_params, each)
    return _corrected_scores(least_squares, p, np.ones(sample.n_groups), counts).lonely


def _in_parts(derivatives: Derivatives, p: int, cov_type: str) -> Uncertainty:
    """Estimate the covariance when the score is a sum of independent parts of different kinds."""
    assert derivatives.parts is not None
    jacobian = derivatives.jacobian
    dfs = np.array([df for _, df in derivatives.parts], dtype=float)
    bread = invert_information(derivatives.information, p, _LEAST_CURVATURE_IN_PARTS)
    spread = derivatives.scores @ bread @ jacobian.T
    cov = spread.T @ spread if cov_type == "sandwich" else jacobian @ bread @ jacobian.T
    runs = [rows @ bread @ jacobian[:p].T for rows, _ in derivatives.parts]
    covs = np.array([run.T @ run for run in runs])
    lonely: tuple[int, ...] = ()
    if (each := derivatives.group_information) is not None:
        by_group = Derivatives(derivatives.scores[: len(each)], each.sum(axis=0), jacobian, each)
        lonely = _corrected_scores(by_group, p, np.ones(len(each)), np.ones(len(each))).lonely
    return Uncertainty(cov_type, cov, spread[:, :p], None, lonely, (covs, dfs))


def _corrected_scores(
    derivatives: Derivatives, p: int, own: np.ndarray, counts: np.ndarray
) -> _Corrected:
    """Undo the shrinkage of each group's score that comes from the fit's leaning towards it.

        s_i <- (I - H_i H^-1)^-1 s_i,    with H_i the group's own information

    This is Mancl and DeRouen's (2001) correction, a one-step jackknife. It matters with few groups,
    and in the tails, where a few groups hold most of the information.
    """
    total = derivatives.information[:p, :p]
    each = derivatives.group_information
    groups = counts.sum()
    scores = derivatives.scores * np.sqrt(groups / (groups - 1))
    values, vectors = np.linalg.eigh(total)
    if each is None or not values[0] > 0:
        return _Corrected(scores * np.sqrt((groups - 1) / max(groups - p, 1)))
    whiten = vectors / np.sqrt(values)
    shares = whiten.T @ each @ whiten * own[:, None, None]
    whitened = derivatives.scores[:, :p] @ whiten
    corrected = whitened + np.einsum("gij,gj->gi", shares, whitened)
    large = np.trace(shares, axis1=1, axis2=2) > _SMALL_LEVERAGE
    sizes, axes = np.linalg.eigh(shares[large])
    along = np.einsum("gij,gi->gj", axes, whitened[large]) / (1 - sizes.clip(0, _MOST_LEVERAGE))
    corrected[large] = np.einsum("gij,gj->gi", axes, along)
    scores[:, :p] = corrected @ (vectors * np.sqrt(values)).T
    directions = derivatives.jacobian[:p, :p] @ whiten
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # A direction that one group alone determines has a score of zero, whatever that group's noise.
    alone = np.einsum("ci,gij->gjc", directions, axes)[np.abs(sizes - 1) < _WHOLE_LEVERAGE] ** 2
    lonely = tuple(np.flatnonzero(alone.sum(axis=0) > _LONELY_SHARE).tolist())
    return _Corrected(scores, lonely, float(sizes.max(initial=0)))
