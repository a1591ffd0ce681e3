"""A vector of quantities with their errors: what tests, contrasts and marginal effects share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

from qmix.errors import NotAvailableError

_LEAST_EIGENVALUE = 1e-14  # Of a correlation matrix. A smaller one is what rounding leaves of zero.
PRECISION = 0.01  # How near each fit is to its maximum, in standard errors.

Elementwise = Callable[[np.ndarray], np.ndarray]


class Transform(NamedTuple):
    """A rising function, with its derivative."""

    value: Elementwise
    slope: Elementwise


IDENTITY = Transform(np.asarray, np.ones_like)
LOG = Transform(np.log, np.reciprocal)
EXP = Transform(np.exp, np.exp)


@dataclass(frozen=True)
class Quantities:
    """m functions of a model's estimates.

    Their covariance is that of the `draws` after a bootstrap, and otherwise ``spread' spread``.

    Attributes
    ----------
    values : ndarray, shape (m,)
    by_params : ndarray, shape (m, p)
        Their derivatives by the fixed effects.
    spread : ndarray, shape (axes, m)
        How far they move with one standard error along each principal axis of the estimates.
    df_of : callable
        From rows of `by_params` to their degrees of freedom.
    draws : ndarray, shape (n_boot, m), or None
        Their values in each replicate. One that failed is a row of NaN.
    percentile : bool
        Whether limits are quantiles of the draws.
    """

    values: np.ndarray
    by_params: np.ndarray
    spread: np.ndarray
    df_of: Elementwise
    draws: np.ndarray | None = None
    percentile: bool = False

    @property
    def usable_draws(self) -> np.ndarray:
        """The replicates that succeeded. With fewer than two, two rows of NaN."""
        assert self.draws is not None
        # A quantity that has no value must not cost the others their replicates.
        usable = np.isfinite(self.draws[:, np.isfinite(self.values)]).all(axis=1)
        return self.draws[usable] if usable.sum() > 1 else np.full((2, len(self.values)), np.nan)

    @property
    def root(self) -> np.ndarray:
        """Rows R with ``R'R = cov``."""
        if self.draws is None:
            return self.spread
        draws = self.usable_draws
        return (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)

    @property
    def cov(self) -> np.ndarray:
        """The covariance."""
        root = self.root
        return root.T @ root

    @property
    def se(self) -> np.ndarray:
        """The standard errors."""
        return np.where(np.isfinite(self.values), np.linalg.norm(self.root, axis=0), np.nan)

    @property
    def df(self) -> np.ndarray:
        """The degrees of freedom of each one's t law."""
        return self.df_of(self.by_params)

    @property
    def tvalues(self) -> np.ndarray:
        """Each value over its error. It is NaN for one that the formula fixes."""
        se = self.se
        return self.values / np.where(se > 0, se, np.nan)

    @property
    def pvalues(self) -> np.ndarray:
        """Two-sided p-values against zero, each for itself."""
        return 2 * stats.t.sf(np.abs(self.tvalues), self.df)

    def limits(self, alpha: float | np.ndarray) -> np.ndarray:
        """Return the limits at level ``1 - alpha``, shape (m, 2). Each may have its own alpha."""
        tails = np.broadcast_to(alpha, self.values.shape) / 2
        if self.percentile:
            pairs = zip(self.usable_draws.T, tails, strict=True)
            return np.array([np.quantile(draws, [tail, 1 - tail]) for draws, tail in pairs])
        half = stats.t.isf(tails, self.df) * self.se
        return self.values[:, None] + half[:, None] * [-1, 1]

    def combined(self, matrix: Any) -> Quantities:
        """Return the linear combinations that the rows of a matrix, dense or sparse, give."""
        return replace(
            self,
            values=matrix @ self.values,
            by_params=matrix @ self.by_params,
            spread=(matrix @ self.spread.T).T,
            draws=None if self.draws is None else (matrix @ self.draws.T).T,
        )

    def mapped(self, transform: Transform) -> Quantities:
        """Return a function of each, by the delta method or replicate by replicate."""
        slopes = transform.slope(self.values)
        with np.errstate(all="ignore"):  # A replicate outside the domain counts as failed.
            draws = None if self.draws is None else transform.value(self.draws)
        return replace(
            self,
            values=transform.value(self.values),
            by_params=slopes[:, None] * self.by_params,
            spread=self.spread * slopes,
            draws=draws,
        )


def principal_axes(cov: np.ndarray) -> np.ndarray:
    """Return rows R with ``R'R = cov``. An estimate with no error, as on a boundary, is held."""
    used = np.diag(cov) > 0
    sd = np.sqrt(np.diag(cov)[used])
    values, vectors = np.linalg.eigh(cov[np.ix_(used, used)] / np.outer(sd, sd))
    kept = values > _LEAST_EIGENVALUE
    axes = np.zeros((kept.sum(), len(cov)))
    axes[:, used] = (sd[:, None] * vectors[:, kept] * np.sqrt(values[kept])).T
    return axes


def delta_spread(by_params: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return the `spread` of quantities G beta, whose covariance is ``G cov G'``."""
    if not np.isfinite(cov).all():
        return np.full((1, len(by_params)), np.nan)
    return principal_axes(cov) @ by_params.T


def concatenated(parts: Sequence[Quantities]) -> Quantities:
    """Return several vectors of quantities of one fit as one."""
    draws = [part.draws for part in parts if part.draws is not None]
    return replace(
        parts[0],
        values=np.concatenate([part.values for part in parts]),
        by_params=np.vstack([part.by_params for part in parts]),
        spread=np.hstack([part.spread for part in parts]),
        draws=np.hstack(draws) if draws else None,
    )


def joined(blocks: Sequence[Quantities], joint_cov: Callable[[], Any] | None) -> Quantities:
    """Return the quantities of fits at several quantiles as one vector.

    Their covariance is that of the replicates if every fit has them. Otherwise it comes from
    `joint_cov`, which gives that of all the fits' fixed effects, and is None if the quantities
    depend on other estimates too.
    """
    values = np.concatenate([block.values for block in blocks])
    by_params = linalg.block_diag(*(block.by_params for block in blocks))

    def df_of(rows: np.ndarray) -> np.ndarray:
        """Give a combination the least degrees of freedom of its part in any fit."""
        parts = zip(blocks, np.hsplit(rows, len(blocks)), strict=True)
        each = [np.where(part.any(axis=1), block.df_of(part), np.inf) for block, part in parts]
        return np.min(each, axis=0)

    draws = [block.draws for block in blocks if block.draws is not None]
    if len(draws) == len(blocks):
        percentile = all(block.percentile for block in blocks)
        unused = np.zeros((0, len(values)))
        return Quantities(values, by_params, unused, df_of, np.hstack(draws), percentile)
    if joint_cov is None:
        raise NotAvailableError(
            "Marginal quantiles have no joint covariance across quantiles without bootstrap()."
        )
    # Fits at close quantiles differ so little that the solver's own tolerance would show.
    slack = PRECISION * linalg.block_diag(*(block.spread for block in blocks))
    spread = np.vstack([delta_spread(by_params, np.asarray(joint_cov())), slack])
    return Quantities(values, by_params, spread, df_of)
