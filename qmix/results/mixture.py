"""The results of a finite mixture."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from qmix.core.sample import Sample
from qmix.errors import DataError, NotAvailableError, OptionError, check_alpha
from qmix.formula.arrays import array_rows
from qmix.formula.tables.columns import as_floats, check_finite
from qmix.formula.tables.factors import group_codes
from qmix.results import components
from qmix.results.base import QuantileResults
from qmix.results.plots import drawing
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
            y = new.extra["response"] - new.extra.get("offset", 0.0)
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

    def plot_classes(self, x: str | None = None, *, ax: Any = None) -> Figure:
        """Plot the groups' trajectories in the colours of their classes, with each class's fit.

        Parameters
        ----------
        x : str, optional
            The variable on the horizontal axis. A class's line is the mean fit of its own rows.
        ax : Axes, optional
        """
        if (along := drawing.horizontal(self.model, x)) is None:
            raise NotAvailableError("The model has no covariate to plot the classes along.")
        figure, (panel,) = drawing.panels(ax, 1, (7.0, 4.6))
        rows = self.model.rows
        classes = self.classes.to_numpy()
        by_row = rows.restore(rows.sample.by_row(classes))
        places = drawing.draw_profiles(
            self.model, along, np.array([f"C{c}" for c in self._numbers])[by_row], panel
        )
        fitted = self.predict().to_numpy() + (
            rows.restore(rows.sample.z) * self._mixture.locations[by_row]
        ).sum(axis=1)
        bins = (
            places
            if along.nunique() <= 20
            else pd.qcut(places, 10, labels=False, duplicates="drop")
        )
        means = pd.DataFrame({"x": places, "fit": fitted}).groupby([by_row, bins]).mean()
        for c in np.unique(classes):
            label = f"{c} (n = {(classes == c).sum()})"
            panel.plot(
                means.loc[c].x,
                means.loc[c].fit,
                color=f"C{c}",
                linewidth=2.4,
                label=label,
                zorder=3,
            )
        panel.legend(title="Class")
        panel.set_title(f"Classes at q = {self.q:g}")
        return figure
