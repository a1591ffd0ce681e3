"""The plots of a single fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from qmix.errors import check_alpha
from qmix.formula.tables.columns import kind_of
from qmix.results.plots.drawing import (
    GUIDE,
    MOST_POINTS,
    MOST_PROFILES,
    curves,
    horizontal,
    panels,
    positions,
    text,
    thinned,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_LABELS = 40


class Plots:
    """The plots of a result. Each takes ``ax=`` and returns the figure.

    For a plot of several panels, `ax` may be that many axes, or one, which is divided.
    """

    def plot_fit(
        self: Any,
        x: str | None = None,
        *,
        by: str | None = None,
        level: str = "fixed",
        ax: Any = None,
    ) -> Figure:
        """Plot the fitted quantile curve over the groups' profiles.

        Parameters
        ----------
        x : str, optional
            The variable on the horizontal axis. By default, one that varies within groups.
        by : str, optional
            A factor of the model, with a curve for each level. The other variables are held at
            their median or commonest value within the level.
        level : {"fixed", "marginal"}
            The curve with random effects at zero, or the one over the population of groups.
        ax : Axes, optional
        """
        return curves(self.model, [self], x, by, level, ax)

    def plot_ranef(self: Any, *, alpha: float = 0.05, ax: Any = None) -> Figure:
        """Plot each group's predicted effects in order, with intervals at level ``1 - alpha``."""
        check_alpha(alpha)
        tables = self._effect_tables()
        effects = [(name, place) for name in tables for place in range(tables[name].shape[1] // 2)]
        figure, axes = panels(ax, len(effects), (3.8, 5.2))
        for (name, place), panel in zip(effects, axes, strict=True):
            table = tables[name]
            _caterpillar(panel, name, table.iloc[:, place :: table.shape[1] // 2], alpha)
        return figure

    def plot_diagnostics(self: Any, x: str | None = None, *, ax: Any = None) -> Figure:
        """Plot checks of the fit.

        The panels show the share of responses under the fit, overall and along `x`; the residuals
        against the fitted values; their histogram; and a normal plot of the predicted effects.

        Parameters
        ----------
        x : str, optional
            The variable along which to take the shares. The default is that of `plot_fit`.
        ax : Axes or sequence of Axes, optional
        """
        resid = self.resid.to_numpy()
        fitted = self.fittedvalues.to_numpy()
        along = horizontal(self.model, x)
        names = self._layout.z_names
        figure, axes = panels(ax, 4 if names else 3, (4.4, 3.3))
        _shares(
            axes[0],
            pd.Series(fitted, name="Fitted quantile") if along is None else along,
            resid,
            self.q,
        )
        shown = thinned(len(resid), MOST_POINTS)
        axes[1].scatter(fitted[shown], resid[shown], s=8, alpha=0.5, linewidths=0)
        axes[1].axhline(0, **GUIDE)
        axes[1].set(title="Residuals", xlabel="Fitted quantile", ylabel="Residual")
        axes[2].hist(resid, bins=int(np.clip(np.sqrt(len(resid)), 8, 60)), alpha=0.7)
        axes[2].axvline(0, **GUIDE | {"zorder": 3})
        axes[2].set(title="Distribution of the residuals", xlabel="Residual", ylabel="Rows")
        if names:
            tables = self._effect_tables().values()
            columns = [table.iloc[:, at] for table in tables for at in range(table.shape[1] // 2)]
            _normal_plot(axes[3], dict(zip(names, columns, strict=True)))
        return figure

    def plot_trace(self: Any, *, ax: Any = None) -> Figure:
        """Plot the objective and each parameter by iteration, with a line where a stage begins."""
        search = self.mle_retvals
        trace = search["trace"].dropna(axis=1, how="all")
        figure, axes = panels(ax, trace.shape[1], (3.4, 2.3))
        later = {
            stage: start for stage, start in search["stages"].items() if 0 < start < len(trace)
        }
        for (name, values), panel in zip(trace.items(), axes, strict=True):
            panel.plot(values.to_numpy(), marker="." if len(trace) < 60 else None)
            panel.set(title=text(name), xlabel="Iteration")
            panel.locator_params(axis="x", integer=True)
            for start in later.values():
                panel.axvline(start - 0.5, **GUIDE)
        for stage, start in later.items():
            place = axes[0].get_xaxis_transform()
            axes[0].text(
                start - 0.5, 0.03, stage, transform=place, rotation=90, ha="right", fontsize="small"
            )
        return figure


def _shares(panel: Axes, along: pd.Series, resid: np.ndarray, q: float) -> None:
    """Draw the share of responses under the fit in bins, with the range that chance would give.

    The range is about the overall share, not q: each row helps to predict its own group's effects,
    so in small groups even a true model leaves too few rows beyond the fit.
    """
    places = positions(along, panel)
    bins = int(np.clip(len(resid) * min(q, 1 - q) / 5, 3, 10))
    few = kind_of(along) == "label" or along.nunique() <= 12
    keys = places if few else pd.qcut(places, bins, labels=False, duplicates="drop")
    under = (1 - np.sign(np.where(np.abs(resid) > 1e-8 * np.abs(resid).mean(), resid, 0))) / 2
    grouped = pd.DataFrame({"x": places, "under": under}).groupby(keys)
    means = grouped.mean()
    counts = grouped.size().to_numpy()
    low, high = np.array(stats.binom.interval(0.95, counts, under.mean())) / counts
    panel.vlines(means.x, low, high, color="0.85", linewidth=7, label="Range by chance")
    panel.axhline(q, **GUIDE | {"zorder": 2}, label=f"q = {q:g}")
    panel.axhline(under.mean(), color="C1", linewidth=1, label=f"Overall: {under.mean():.3f}")
    panel.plot(means.x, means.under, "o")
    panel.set(title="Share of responses under the fit", ylabel="Share")
    panel.margins(y=0.35)
    panel.legend(fontsize="x-small", ncols=3, loc="lower center", columnspacing=1.0)


def _caterpillar(panel: Axes, factor: str, table: pd.DataFrame, alpha: float) -> None:
    """Draw one effect of each group in order. `table` has its mean and its SD."""
    shown = thinned(len(table), MOST_PROFILES)
    rows = table.iloc[np.argsort(table.iloc[:, 0].to_numpy(), kind="stable")[shown]]
    half = stats.norm.isf(alpha / 2) * rows.iloc[:, 1]
    panel.errorbar(rows.iloc[:, 0], shown + 1, xerr=half, fmt="o", markersize=2.5, elinewidth=0.6)
    panel.axvline(0, **GUIDE)
    if labelled := len(table) <= _MOST_LABELS:
        panel.set_yticks(shown + 1, [text(label) for label in rows.index], fontsize="x-small")
    ranked = text(factor if labelled else f"{factor}, by rank")
    panel.set(title=text(table.columns[0]), xlabel="Predicted effect", ylabel=ranked)


def _normal_plot(panel: Axes, effects: dict[str, pd.Series]) -> None:
    handles = []
    for name, column in effects.items():
        shown = thinned(len(column), MOST_POINTS)
        normal = stats.norm.ppf((shown + 0.625) / (len(column) + 0.25))
        values = (column - column.mean()) / (column.std() or 1.0)
        handles.append((panel.plot(normal, np.sort(values)[shown], ".")[0], text(name)))
    panel.axline((0, 0), slope=1, **GUIDE)
    panel.legend(*zip(*handles, strict=True), fontsize="small")
    panel.set(
        title="Normal plot of the effects", xlabel="Normal quantile", ylabel="Standardized effect"
    )
