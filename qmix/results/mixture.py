"""The results of a finite mixture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from qmix.core.sample import Sample
from qmix.errors import DataError, NotAvailableError, OptionError, check_alpha
from qmix.formula.arrays import array_rows
from qmix.formula.coding import RESPONSE
from qmix.formula.tables.columns import as_floats, check_finite
from qmix.formula.tables.factors import group_codes
from qmix.results import components
from qmix.results.base import QuantileResults
from qmix.results.plots import curves
from qmix.results.prediction import Located, locate
from qmix.results.predictor import Predictor
from qmix.results.record import Fit
from qmix.solvers.mixture.components import Mixture
from qmix.solvers.mixture.selection import SELECTION
from qmix.solvers.mixture.solver import MixtureDetails

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _details(fit: Fit) -> MixtureDetails:
    assert isinstance(fit.solution.details, MixtureDetails)
    return fit.solution.details


class _Predictor(Predictor):
    """Predictions of a mixture."""

    def estimation_variance(
        self, by_params: np.ndarray, by_effects: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """Add the locations' own error, which stays even where a group's class is certain."""
        solution = self.fit.solution
        cov = self.fit.uncertainty.cov
        p = by_params.shape[1]
        shares = _details(self.fit).posterior[group] * (group >= 0)[:, None]
        by_locations = (shares[:, :, None] * by_effects[:, None]).reshape(
            len(group), shares.shape[1] * by_effects.shape[1]
        )
        used = np.r_[:p, p + solution.estimates.cov_re.size + 1 + np.arange(by_locations.shape[1])]
        slopes = np.hstack([by_params, by_locations])
        return np.einsum("ni,ni->n", slopes @ cov[np.ix_(used, used)], slopes)


class MixtureResults(QuantileResults):
    """The fit of a finite mixture. Components are numbered from 0, by their first location."""

    predictor_class = _Predictor

    @property
    def _mixture(self) -> Mixture:
        return Mixture.of(self._fit.solution.estimates)

    @property
    def _numbers(self) -> pd.Index:
        return pd.RangeIndex(self.n_components, name="component")

    @property
    def n_components(self) -> int:
        """The number of distinct components."""
        return len(self._mixture.masses)

    @property
    def c(self) -> float:
        """Huber's tuning constant, as given or as estimated."""
        if (c := self._mixture.law.c) is None:
            raise NotAvailableError("A mixture of quantile regressions has no tuning constant.")
        return c

    @property
    def locations(self) -> pd.DataFrame:
        """Each component's effects. Their mean, weighted by `masses`, is zero."""
        return pd.DataFrame(self._mixture.locations, self._numbers, self._layout.z_names, copy=True)

    @property
    def masses(self) -> pd.Series:
        """Each component's share of the groups."""
        return pd.Series(self._mixture.masses, self._numbers, name="mass", copy=True)

    @property
    def posterior(self) -> pd.DataFrame:
        """Each group's probability of each component."""
        return pd.DataFrame(_details(self._fit).posterior, self._labels, self._numbers, copy=True)

    @property
    def classes(self) -> pd.Series:
        """Each group's most probable component."""
        return self.posterior.idxmax(axis=1).rename("component")

    @property
    def entropy(self) -> float:
        """The mean entropy of the groups' posteriors, in nats. At zero every class is certain."""
        if (entropy := _details(self._fit).entropy) is not None:
            return entropy
        return float(special.entr(_details(self._fit).posterior).sum(axis=1).mean())

    @property
    def selection(self) -> pd.DataFrame:
        """The likelihood and criteria of each number of components that was asked for."""
        table = pd.DataFrame(_details(self._fit).selection, columns=SELECTION)
        counts = [name for name in SELECTION if name not in ("llf", "aic", "bic")]
        return table.astype(dict.fromkeys(counts, int)).set_index("n_components")

    def components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the locations and masses with errors, and intervals at level ``1 - alpha``."""
        check_alpha(alpha)
        uncertainty = self._fit.uncertainty
        values = np.r_[self._mixture.locations.ravel(), self._mixture.masses]
        at = slice(-len(values) - 1, -1)
        errors = np.sqrt(np.diag(uncertainty.cov)[at].clip(0))
        labels = [f"location {c}: {name}" for c in self._numbers for name in self._layout.z_names]
        half = stats.t.isf(alpha / 2, self.df_resid) * errors * np.array([[-1.0], [1.0]])
        limits = values + half
        masses = values[len(labels) :]
        with np.errstate(all="ignore"):  # Masses are nearer to normal on the logit scale.
            limits[:, len(labels) :] = special.expit(
                special.logit(masses) + half[:, len(labels) :] / (masses * (1 - masses))
            )
        if (replicates := uncertainty.replicates) and replicates.interval == "percentile":
            limits = (
                pd.DataFrame(replicates.draws[:, at])
                .quantile([alpha / 2, 1 - alpha / 2])
                .to_numpy()
            )
        labels += [f"mass {c}" for c in self._numbers]
        return pd.DataFrame(np.column_stack([values, errors, *limits]), labels, components.COLUMNS)

    def predict_classes(self, exog: Any = None, *, exog_re: Any = None) -> pd.DataFrame:
        """Predict each class's quantile, or M-quantile: ``x' beta + z' b_g`` at its location b_g.

        Parameters
        ----------
        exog : table or array, optional
            New data, as for `predict`. They need the covariates of the random slopes, but no
            groups. By default, the rows of the fit. A row with a missing value gives NaN.
        exog_re : array, optional
            The new rows' random effects' design, for a model made from arrays.

        Returns
        -------
        DataFrame
            Rows by components, on the index of the new data.
        """
        return _class_curves(self, _locate(self, exog, exog_re))

    def predict_proba(
        self, data: Any, *, endog: Any = None, groups: Any = None, exog_re: Any = None
    ) -> pd.DataFrame:
        """Return each component's probability for new groups, given their responses.

        Parameters
        ----------
        data : table or array
            Rows with the response, the covariates and the groups. Incomplete rows are left out.
        endog, groups, exog_re : array, optional
            For a model made from arrays, whose `data` is the fixed design.

        Returns
        -------
        DataFrame
            A row for each group in the new data. Only those rows are used, not the fit's.
        """
        layout = self._layout
        if self.model.design.coding is not None:
            if any(each is not None for each in (endog, groups, exog_re)):
                raise OptionError("With a formula, put the response and the groups in the data.")
            new = self.model.checked_coding().with_response().code(data, True, True)
            y = new.extra[RESPONSE] - new.extra.get("offset", 0.0)
        else:
            new = array_rows(layout, data, exog_re, groups, True)
            if np.shape(endog) != new.complete.shape:
                raise DataError("endog= must give the response of each new row.")
            y = as_floats("endog", pd.Series(np.asarray(endog)[new.complete]))
            check_finite(y, ["endog"], new.labels[new.complete])
        if (layout.group_name is not None and new.groups is None) or not len(y):
            raise DataError("The new data need complete rows, with the response and the groups.")
        assert new.z is not None
        codes, labels = group_codes(
            dict(zip(layout.labels.names, new.groups or (), strict=False)), len(y)
        )
        order = np.argsort(codes, kind="stable")
        offsets = np.r_[0, np.bincount(codes).cumsum()]
        sample = Sample(y[order], new.x[order], new.z[order], offsets, np.ones(len(labels)))
        labels = labels if new.groups else new.labels[new.complete]
        return pd.DataFrame(self._mixture.classify(sample).posterior, labels, self._numbers)

    def _facts(self) -> list[tuple[str, str]]:
        c = [] if self._mixture.law.c is None else [("Huber's c", f"{self.c:.4g}")]
        return [
            *super()._facts(),
            ("Components", str(self.n_components)),
            ("Entropy", f"{self.entropy:.3f}"),
            *c,
        ]

    def _own_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        return {"Components": self.components(alpha)} if self.n_components > 1 else {}

    def plot_classes(
        self, x: str | None = None, *, by: str | None = None, ax: Any = None
    ) -> Figure:
        """Plot each class's fitted curve, over the groups' profiles in their classes' colours.

        The curves are those of `predict_classes`, with the other variables held as in `plot_fit`.

        Parameters
        ----------
        x : str, optional
            The variable on the horizontal axis. By default, one that varies within groups.
        by : str, optional
            A factor of the model. Each level has a panel, with its rows and every class's curve.
        ax : Axes or sequence of Axes, optional
        """
        return curves.classes(self, x, by, ax)


def classes_by_quantile(
    results: Sequence[QuantileResults], exog: Any, exog_re: Any
) -> pd.DataFrame:
    """Return each fit's `MixtureResults.predict_classes`, side by side."""
    mixtures = [result for result in results if isinstance(result, MixtureResults)]
    if not mixtures:
        raise NotAvailableError(
            "This model is not a mixture, so it has no classes. Fit one with fmqr or fmmq, or use "
            "predict(level='group') for each group's own curve."
        )
    located = _locate(mixtures[0], exog, exog_re)
    blocks = {each.q: _class_curves(each, located) for each in mixtures}
    return pd.concat(blocks, axis=1, names=["q"])


def _locate(result: MixtureResults, exog: Any, exog_re: Any) -> Located:
    """Code rows with the effects' design and without groups, as the marginal level does."""
    if exog_re is not None and (exog is None or result.model.design.coding is not None):
        raise OptionError(
            "exog_re= is for new rows of a model made from arrays. With a formula, put the "
            "columns in the new data."
        )
    return locate(result.predictor, exog, "marginal", "zero", None, exog_re)


def _class_curves(result: MixtureResults, located: Located) -> pd.DataFrame:
    locations = result.locations
    values = [located.at(result.predictor).given(each) for each in locations.to_numpy()]
    return pd.DataFrame(np.column_stack(values), located.labels, locations.index)
