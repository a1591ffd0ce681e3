"""Latent responses, drawn within the intervals that censored and rounded ones stand for.

Checks and plots read these, so that a limit is never taken for a measured value. Under a true model
they have the law that uncensored responses would. Under a false one they lean towards the model.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qmix.core.records import Solution
from qmix.core.sample import Sample

_MOST_TRIES = 40  # A row that needs more is barely past its limit, and is left there.
_FEW_LEFT = 1e-3  # Of the rows.


def fixed_rng() -> np.random.Generator:
    """Return a generator for notes and plots, which must not change from run to run.

    No whole-number seed gives its stream, so it cannot repeat the draws of simulated data.
    """
    return np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0, 0)))


def drawn_effects(solution: Solution, rng: np.random.Generator) -> np.ndarray:
    """Draw each group's effects from a normal law with their posterior's two moments."""
    return solution.effects + _centred_draws(solution.effects_cov, rng)


def drawn_nested_effects(
    solution: Solution, inner: np.ndarray, outer: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the levels `outer`, and then given them the levels `inner` that each of them holds.

    The data may fix the sum of the two far better than either. With C the inner level's covariance
    with the outer, and V the outer's own, a draw d of the outer moves the inner by ``C V^-1 d``.
    """
    cov = solution.effects_cov
    draws = _centred_draws(cov, rng)
    slope = cov[inner] @ np.linalg.pinv(cov[outer], hermitian=True)
    is_inner = np.einsum("gii->i", cov[inner]) > 0
    left = (cov[inner] - slope @ cov[inner]) * np.outer(is_inner, is_inner)
    draws[inner] = np.einsum("gij,gj->gi", slope, draws[outer]) + _centred_draws(left, rng)
    return solution.effects + draws


def _centred_draws(cov: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    values, vectors = np.linalg.eigh(cov)
    standard = np.sqrt(values.clip(0)) * rng.standard_normal(values.shape)
    return np.einsum("gij,gj->gi", vectors, standard)


def within_intervals(
    sample: Sample, draw: Callable[[], np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Return a latent response for each row. `draw` gives one for every row, with no limits.

    A rounded response is spread evenly over its step. A censored one is the first draw that lies
    beyond its limit.
    """
    if sample.reach is None:
        return sample.y
    low = sample.y - sample.reach[:, 0]
    high = sample.y + sample.reach[:, 1]
    waiting = sample.is_censored
    under, over = np.where(waiting, 0.0, sample.reach.T)
    latent = sample.y - under + (under + over) * rng.random(len(low))
    for _ in range(_MOST_TRIES):
        if waiting.mean() < _FEW_LEFT:
            break
        values = draw()
        taken = waiting & (low <= values) & (values <= high)
        latent[taken] = values[taken]
        waiting = waiting & ~taken
    return latent
