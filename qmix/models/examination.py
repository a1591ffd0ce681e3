"""Checks of a fit against its rows. They are made at once, since results may outlast the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmix.core.records import Solution
from qmix.core.sample import Sample
from qmix.inference.clustering import groups_differ, shared_variance

_CENTRAL = 0.1  # From the median. Further out, small groups miss their share even in a true model.
_MOST_SHARE_MISS = 0.07
_CHANCE = 3.0  # Standard errors.
_MOST_LEFT = 0.25  # The variance between groups that the effects may leave, over their own.


class Examined(NamedTuple):
    """The rows of a fit, and its curve there as a function of each row's effects.

    A censored or rounded response is replaced by a draw within its interval.
    """

    sample: Sample
    curve: Callable[[np.ndarray], np.ndarray]
    slopes: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # By fixed and random effects.


Check = Callable[[Solution, Examined], Solution]


def with_clustering(solution: Solution, rows: Examined) -> Solution:
    """Record it if the residuals about the fixed part show no groups."""
    sample = rows.sample
    no_effects = np.zeros_like(sample.z)
    resid = sample.y - rows.curve(no_effects)
    z = rows.slopes(no_effects)[1]
    if groups_differ(sample, resid, z, solution.estimates.q):
        return solution
    return replace(solution, groups_differ=False)


def with_share(solution: Solution, rows: Examined) -> Solution:
    """Add a note if a fit near the median leaves far from its share of the responses under it."""
    q = solution.estimates.q
    if abs(q - 0.5) > _CENTRAL:
        return solution
    sample = rows.sample
    resid = sample.y - rows.curve(sample.by_row(solution.effects))
    weights = sample.by_row(sample.weights)
    on_fit = 1e-6 * solution.estimates.scale
    under = np.average(resid < -on_fit, weights=weights)
    over = np.average(resid > on_fit, weights=weights)
    allowed = max(_MOST_SHARE_MISS, _CHANCE * np.sqrt(q * (1 - q) / len(resid)))
    if max(under - q, over - (1 - q)) <= allowed:
        return solution
    note = (
        f"{under:.0%} of the responses lie under their groups' fits, so the model does not suit "
        "them. If their spread grows with their level, fit their logarithm."
    )
    return replace(solution, notes=(*solution.notes, note))


def with_leftover(solution: Solution, rows: Examined) -> Solution:
    """Add a note if groups still differ in level once their predicted effects are taken off."""
    sample = rows.sample
    resid = sample.y - rows.curve(sample.by_row(solution.effects))
    resid -= sample.x @ np.linalg.lstsq(sample.x, resid, rcond=None)[0]
    left, error = shared_variance(sample, resid)
    fitted = np.einsum("ni,ni->", sample.z @ solution.estimates.cov_re, sample.z) / len(resid)
    if not left > max(_CHANCE * error, _MOST_LEFT * fitted):
        return solution
    note = (
        "The groups differ by much more than their effects say, as when they differ in spread or "
        "the response is bounded. The effects' variance is then too small, and the quantiles lie "
        "between a group's and the population's. Try a transform of the response."
    )
    return replace(solution, notes=(*solution.notes, note))


WORKING_LAW: tuple[Check, ...] = (with_clustering, with_share)  # For a likelihood of quantiles.
