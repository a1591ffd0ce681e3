"""The working model's forecast of each row, and the summaries that its faults are regressed on.

Every summary is a pure number, so that no forecast depends on the response's units.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmix.core.classes import moments_along
from qmix.inference.forecasts.context import Context, Surroundings
from qmix.inference.forecasts.effects import (
    Fitted,
    fit_histories,
    posterior_cov,
    rounded_down,
    solve,
)
from qmix.inference.forecasts.histories import Histories
from qmix.inference.forecasts.pace import Pace
from qmix.inference.forecasts.response import Response
from qmix.inference.forecasts.working import Visits, Working, take

LEVEL = "level"  # The one summary that is kept when groups are few.
_RECENT_ROWS = 6
_DECAY = 0.7  # The weight of a recent row, over that of the one after it.
_ORDINARY = 1.5  # In SDs. A larger residual may be a slip, which does not last as smaller ones do.
_SHORTEST_GAP = 0.05  # In usual gaps. Shorter ones would dominate a line in the log of the gap.


class Recent(NamedTuple):
    """Histories in order of time: runs of a pool, none of them empty."""

    pool: Visits
    histories: Histories
    pace: Pace


class Given(NamedTuple):
    """All that some rows are given."""

    fitted: Fitted | None = None
    recent: Recent | None = None
    others: Surroundings | None = None


def given_histories(
    working: Working,
    pool: Visits,
    histories: Histories,
    pace: Pace | None,
    others: Surroundings | None,
) -> Given:
    """Return what rows with these histories are given. With a pace, they are in order of time."""
    if pace is None:
        return Given(fit_histories(working, pool, histories), None, others)
    fitted = fit_histories(working, pool, rounded_down(histories))
    return Given(fitted, Recent(pool, histories, pace), others)


class Summaries(NamedTuple):
    """Each row's working centre and SD, on the latent scale, and what bears on them."""

    centre: np.ndarray
    sd: np.ndarray
    fixed: np.ndarray  # The fixed columns. For a curve, its derivatives by the fixed effects.
    location: dict[str, np.ndarray]
    spread: dict[str, np.ndarray]

    @property
    def finite(self) -> np.ndarray:
        """Whether each row has them all. A curve may have no value there."""
        columns = [self.centre, self.fixed, *self.location.values(), *self.spread.values()]
        return np.isfinite(np.column_stack(columns)).all(axis=1)

    def take(self, rows: np.ndarray) -> Summaries:
        """Return those of some of the rows."""
        location = {name: values[rows] for name, values in self.location.items()}
        spread = {name: values[rows] for name, values in self.spread.items()}
        return Summaries(self.centre[rows], self.sd[rows], self.fixed[rows], location, spread)


@dataclass(frozen=True)
class Summarizer:
    """What summaries are computed by."""

    working: Working
    response: Response
    context: Context | None

    def __call__(self, rows: Visits, given: Given) -> Summaries:
        """Return the summaries of these rows."""
        working = self.working
        unit = working.latent_unit
        typical = working.latent(working.tangent(rows.covariates))
        evidence = np.zeros((len(rows), working.k, working.k + 1))
        in_chain = np.ones(working.k, dtype=bool)
        crossed_mean = crossed_variance = np.zeros(len(rows))
        if self.context is not None and given.others is not None:
            in_chain = np.isin(self.context.owners, self.context.chain)
            evidence = given.others.nested(self.context)
            crossed_mean, crossed_variance = given.others.crossed(self.context, typical.by_effects)
        if (fitted := given.fitted) is not None:
            evidence = evidence + fitted.evidence

        own = working.tangent(rows.covariates, solve(evidence))
        value = own.value + crossed_mean
        latent = working.latent(own._replace(value=value))
        slopes = latent.by_effects * in_chain
        variance = np.einsum("ni,nij,nj->n", slopes, posterior_cov(evidence), slopes)
        noise = working.latent_noise(value)
        sd = np.sqrt(variance + crossed_variance + noise**2)
        location = {LEVEL: self.response.level(value)}
        spread = {**location, "sd": np.log(sd / unit)}
        if (masses := working.own_masses(rows.covariates)) is not None:
            assert working.law.locations is not None
            mean, between = moments_along(rows.covariates.z, working.law.locations, masses)
            location["class mean"] = spread["class mean"] = mean / unit
            spread["class sd"] = np.log(np.sqrt(between + noise**2) / unit)
        if fitted is not None or given.others is not None:
            location["shift"] = spread["shift"] = (latent.value - typical.value) / unit
        if fitted is not None:
            location["mean residual"] = fitted.mean_residual * noise / unit
            location["shortness"] = spread["shortness"] = 1 / fitted.sizes
            location["own spread"] = spread["own spread"] = np.log(fitted.spread)
            if working.law.locations is not None:
                by_classes = (rows.covariates.z * fitted.class_effects).sum(axis=1)
                location["class"] = by_classes / unit - location["shift"]
        summaries = Summaries(latent.value, sd, typical.by_params, location, spread)
        if fitted is not None and given.recent is not None:
            self._add_recent(summaries, rows, given.recent, fitted.effects, value)
        return summaries

    def _add_recent(
        self, to: Summaries, rows: Visits, past: Recent, effects: np.ndarray, value: np.ndarray
    ) -> None:
        """Add what the latest rows say, by their residuals about the history's own fit."""
        working = self.working
        pool, histories, pace = past
        present = histories.sizes > np.arange(_RECENT_ROWS)[:, None]
        resid = np.zeros(present.shape)
        for lag, has in enumerate(present):
            if has.any():
                places = histories.stop[has] - 1 - lag
                centre = working.value(take(pool.covariates, places), effects[has])
                resid[lag, has] = working.residual(pool.y[places], centre)
        weights = present * _DECAY ** np.arange(_RECENT_ROWS)[:, None]
        recent = (weights * resid).sum(axis=0) / weights.sum(axis=0)
        steps = (weights[1:] * np.abs(np.diff(resid, axis=0))).sum(axis=0) / pace.usual_step
        gap = (rows.time - pool.time[histories.stop - 1]) / pace.usual_gap
        log_gap = np.log(gap.clip(_SHORTEST_GAP))
        fading = np.tanh(log_gap)
        last = resid[0]

        in_sds = {
            "last": last,
            "ordinary last": last.clip(-_ORDINARY, _ORDINARY),
            "last by shortness": last / histories.sizes,
            "last by gap": last * fading,
            "second last": resid[1],
            "recent": recent,
            "recent by gap": recent * fading,
        }
        size = working.latent_noise(value) / working.latent_unit
        to.location.update({name: each * size for name, each in in_sds.items()})
        to.location["shift by gap"] = to.location["shift"] * fading
        to.spread["last level"] = self.response.level(value + last * working.noise(value))
        to.spread["last size"] = np.log1p(np.abs(last))
        to.spread["recent steps"] = np.log((steps + _DECAY) / (weights[1:].sum(axis=0) + _DECAY))
        to.spread["gap"] = log_gap
