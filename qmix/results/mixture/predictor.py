"""A mixture's predictions for groups: by their posterior, or if they are new by their masses."""

from __future__ import annotations

import numpy as np

from qmix.core.classes import class_design, masses_by_row, moments_along
from qmix.core.records import Estimates
from qmix.core.sample import Covariates
from qmix.inference.forecasts.working import take
from qmix.results.predictor import NEW_GROUP, Predictor
from qmix.results.record import Fit
from qmix.solvers.mixture.components import Mixture
from qmix.solvers.mixture.solver import MixtureDetails


def details_of(fit: Fit) -> MixtureDetails:
    """Return what only a mixture's fit reports."""
    assert isinstance(fit.solution.details, MixtureDetails)
    return fit.solution.details


def _prior_means(estimates: Estimates, rows: Covariates) -> np.ndarray:
    """Return ``sum_g pi_g(v) b_g`` at each row's covariates v."""
    mixture = Mixture.of(estimates)
    assert mixture.log_odds is not None
    return masses_by_row(rows.extra, len(rows.x), mixture.log_odds) @ mixture.locations


class MixturePredictor(Predictor):
    """Predictions of a mixture."""

    def _by_covariates(self, group: np.ndarray) -> np.ndarray:
        """Return the rows whose effects are told by covariates of the class, and by no response."""
        return np.flatnonzero((group == NEW_GROUP) & (details_of(self.fit).prior is not None))

    def effects_of(self, rows: Covariates, group: np.ndarray) -> np.ndarray:
        """Give a new group the mean of the locations under its own masses."""
        effects = super().effects_of(rows, group)
        if len(new := self._by_covariates(group)):
            effects[new] = _prior_means(self.fit.solution.estimates, take(rows, new))
        return effects

    def group_variance(
        self, rows: Covariates, by_params: np.ndarray, by_effects: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """Give a new group the variance under its own masses, and their error."""
        variance = super().group_variance(rows, by_params, by_effects, group)
        if len(new := self._by_covariates(group)):
            variance[new] = self._of_new_groups(take(rows, new))
        return variance

    def _of_new_groups(self, rows: Covariates) -> np.ndarray:
        """Return Var(z' b | v), plus the variance of the estimate of ``x' beta + z' E[b | v]``."""
        estimates = self.fit.solution.estimates
        _, params, locations, _, _, log_odds = Mixture.of(estimates)
        assert log_odds is not None
        masses = masses_by_row(rows.extra, len(rows.x), log_odds)
        mean, between = moments_along(rows.z, locations, masses)
        replicates = self.fit.uncertainty.replicates
        if replicates is not None and replicates.succeeded.sum() > 1:
            # A replicate's log odds may be huge where its masses are ordinary.
            drawn = map(estimates.with_vector, replicates.draws[replicates.succeeded])
            curves = [self.model.curve(each, rows, _prior_means(each, rows)) for each in drawn]
            return between + np.var(curves, axis=0, ddof=1)
        v = class_design(rows.extra, np.arange(len(rows.x)))
        by_locations = masses[:, :, None] * rows.z[:, None]
        gaps = rows.z @ locations.T - mean[:, None]
        by_log_odds = (masses * gaps)[:, :, None] * v[:, None]
        slopes = np.hstack(
            [rows.x, *(each.reshape(len(v), -1) for each in (by_locations, by_log_odds))]
        )
        first = len(params) + estimates.cov_re.size + 1
        used = np.r_[: len(params), first : first + locations.size, -log_odds.size - 1 : -1]
        cov = self.fit.uncertainty.cov[np.ix_(used, used)]
        return between + np.einsum("ni,ni->n", slopes @ cov, slopes)

    def estimation_variance(
        self, by_params: np.ndarray, by_effects: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """Add the locations' own error, which stays even where a group's class is certain."""
        solution = self.fit.solution
        cov = self.fit.uncertainty.cov
        p = by_params.shape[1]
        shares = details_of(self.fit).posterior[group] * (group >= 0)[:, None]
        by_locations = (shares[:, :, None] * by_effects[:, None]).reshape(
            len(group), shares.shape[1] * by_effects.shape[1]
        )
        used = np.r_[:p, p + solution.estimates.cov_re.size + 1 + np.arange(by_locations.shape[1])]
        slopes = np.hstack([by_params, by_locations])
        return np.einsum("ni,ni->n", slopes @ cov[np.ix_(used, used)], slopes)
