"""Quantiles of a response over the population of groups, with the effects integrated out."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from qmix.core.sample import Covariates

Cdf = Callable[[np.ndarray], np.ndarray]

_POINTS = 4096  # The share under a curve is then good to about 0.001.
_CHUNK = 64  # Rows at a time, so that an array of rows by points stays small.


def invert(cdf: Cdf, q: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return where each row's `cdf` reaches q, given bounds on that place.

    This is the Illinois form of the secant method, on the probit scale, where most laws are
    nearly straight.
    """

    def gap(at: np.ndarray) -> np.ndarray:
        return special.ndtri(cdf(at).clip(1e-15, 1 - 1e-15)) - special.ndtri(q)

    old, new, old_gap, new_gap = low, high, gap(low), gap(high)
    for _ in range(200):
        moving = (np.abs(new_gap) > 1e-10) & (np.abs(new - old) > 1e-14 * np.abs(new))
        if not (moving := moving & (new_gap * old_gap < 0)).any():
            break
        share = np.divide(new_gap, new_gap - old_gap, out=np.zeros_like(new), where=moving)
        trial_gap = gap(trial := new + share * (old - new))
        crossed = trial_gap * new_gap < 0
        old, old_gap = np.where(crossed, new, old), np.where(crossed, new_gap, old_gap / 2)
        new, new_gap = trial, trial_gap
    return np.where(np.abs(new_gap) <= np.abs(gap(old)), new, old)


def of_mixture(
    q: float,
    centres: np.ndarray,
    scales: np.ndarray | float,
    masses: np.ndarray,
    cdf: Cdf,
    own: float,
) -> np.ndarray:
    """Return the quantile of each row's mixture of one law, shifted and scaled.

    `centres` has shape (rows, components), and `own` is that law's q-th quantile. A component whose
    centre is not finite is left out.
    """
    usable = np.isfinite(centres)
    centres, masses = np.where(usable, centres, 0.0), usable * masses
    with np.errstate(invalid="ignore"):
        masses /= masses.sum(axis=1, keepdims=True)
    ends = centres + own * scales
    return invert(
        lambda at: np.einsum("ij,ij->i", masses, cdf((at[:, None] - centres) / scales)),
        q,
        ends.min(axis=1),
        ends.max(axis=1),
    ) + np.where(usable.any(axis=1), 0.0, np.nan)


def normal_and_laplace(q: float, sd: np.ndarray, scale: float) -> np.ndarray:
    """Return the q-th quantile of a centred normal plus an asymmetric Laplace error."""
    sd = (sd / scale).clip(1e-12)

    def tail(rate: float, at: np.ndarray) -> np.ndarray:
        """Return the mean of ``exp(rate * (at - normal))`` where that is below one."""
        start = (at / sd + rate * sd) / np.sqrt(2)
        with np.errstate(all="ignore"):  # Each form overflows where the other serves.
            far = np.exp(-0.5 * (at / sd) ** 2) * special.erfcx(start)
            near = np.exp(rate * at + 0.5 * (rate * sd) ** 2) * special.erfc(start)
        return 0.5 * np.where(start > 0, far, near)

    def cdf(at: np.ndarray) -> np.ndarray:
        return special.ndtr(at / sd) + q * tail(1 - q, at) - (1 - q) * tail(q, -at)

    return scale * invert(cdf, q, -9 * sd, 9 * sd)


@cache
def standard_effects(k: int, normal: bool) -> np.ndarray:
    """Return fixed, evenly spread values of k independent effects of variance one."""
    shares = qmc.Sobol(k, scramble=False).random(_POINTS // 2) + 1 / _POINTS / 2
    shares = np.concatenate([shares, 1 - shares])
    if normal:
        return special.ndtri(shares)
    return -np.sign(shares - 0.5) * np.log1p(-2 * np.abs(shares - 0.5)) / np.sqrt(2)


def over_effects(
    rows: Covariates,
    effects: np.ndarray,
    curve: Callable[[Covariates, np.ndarray], np.ndarray],
    quantile: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Take each distinct row's curve at all the `effects`, and reduce those by `quantile`."""
    table = np.column_stack([rows.x, rows.z, *rows.extra.values()])
    _, firsts, places = np.unique(table, axis=0, return_index=True, return_inverse=True)
    found = np.empty(len(firsts))
    for start in range(0, len(firsts), _CHUNK):
        part = firsts[start : start + _CHUNK]
        at = np.repeat(part, len(effects))
        many = Covariates(
            rows.x[at], rows.z[at], {key: each[at] for key, each in rows.extra.items()}
        )
        with np.errstate(all="ignore"):  # A curve need not be finite at every effect.
            centres = curve(many, np.tile(effects, (len(part), 1)))
        found[start : start + _CHUNK] = quantile(centres.reshape(len(part), -1))
    return found[places.ravel()]
