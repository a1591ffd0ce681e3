"""A smooth's curve, with its band."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from qmix.core.smooths import Smooth
from qmix.errors import OptionError, check_alpha, suggestion
from qmix.formula.design import Layout
from qmix.formula.smooths import basis_for, covariate_of
from qmix.formula.terms import smooth_arguments
from qmix.results.plots.drawing import GUIDE, finish, panels, thinned
from qmix.results.plots.lettering import text
from qmix.results.plots.naming import Naming
from qmix.results.smooths.table import edf_of, smooths_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 200
_MOST_TICKS = 400  # Of the rug.
_MOST_BANDS = 3  # More would hide one another.


def chosen(layout: Layout, term: str | None) -> list[Smooth]:
    """Return the curves that a name stands for: one, a term's, those of a covariate, or all."""
    smooths = smooths_of(layout)
    if term is None:
        return smooths
    if not isinstance(term, str):
        raise OptionError(f"term must be the name of a smooth, such as {smooths[0].name!r}.")
    for names_of in (
        lambda each: (each.name, each.term),
        lambda each: (covariate := smooth_arguments(each.term)[""], f"s({covariate})"),
    ):
        wanted = term.replace(" ", "")
        found = [
            each for each in smooths if wanted in (name.replace(" ", "") for name in names_of(each))
        ]
        if found:
            return found
    names = [each.name for each in smooths]
    raise OptionError(f"The model has no smooth {term!r}. {suggestion(term, names)}")


def curve(result: Any, smooth: Smooth, alpha: float) -> pd.DataFrame:
    """Return a smooth on a grid, with its pointwise band."""
    design = result.model.design
    fit = result.record
    basis = basis_for(design, smooth)
    grid = np.linspace(basis.knots[0], basis.knots[-1], _POINTS)
    contrasts = np.zeros((_POINTS, len(design.layout.x_names)))
    contrasts[:, smooth.columns] = basis.columns(grid)
    values = contrasts @ fit.solution.estimates.params
    se = np.sqrt(np.einsum("ni,ni->n", contrasts @ fit.cov_params, contrasts))
    replicates = fit.uncertainty.replicates
    if replicates is not None and replicates.interval == "percentile":
        draws = replicates.draws[replicates.succeeded, : contrasts.shape[1]] @ contrasts.T
        low, high = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
    else:
        half = stats.t.isf(alpha / 2, fit.df(design.layout, contrasts)) * se
        low = values - half
        high = values + half
    columns = {"predicted": values, "se": se, "ci_lower": low, "ci_upper": high}
    return pd.DataFrame(columns, pd.Index(grid, name=smooth_arguments(smooth.term)[""]))


def plot(results: Sequence[Any], term: str | None, alpha: float, ax: Any) -> Figure:
    """Plot each of the chosen smooths in a panel, with a curve for each result."""
    check_alpha(alpha)
    model = results[0].model
    smooths = chosen(model.design.layout, term)
    figure, axes = panels(ax, len(smooths), (4.6, 3.4))
    has_bands = len(results) <= _MOST_BANDS and results[0].cov_type != "none"
    for smooth, panel in zip(smooths, axes, strict=True):
        for result in results:
            values = curve(result, smooth, alpha)
            label = f"q = {result.q:g}, edf {edf_of(result.record, smooth):.1f}"
            (line,) = panel.plot(values.index, values.predicted, label=label)
            if has_bands:
                band = values.index, values.ci_lower, values.ci_upper
                panel.fill_between(*band, color=line.get_color(), alpha=0.2, linewidth=0)
        panel.axhline(0, **GUIDE)
        panel.set(xlabel=text(values.index.name), ylabel=text(_effect_on(model, smooth)))
        panel.legend(fontsize="x-small", frameon=False)
        if model.design.rows is not None:
            _rug(panel, covariate_of(model.design, smooth).own)
    caption = "Each curve has mean zero in the data."
    if has_bands:
        caption += f" Pointwise {100 * (1 - alpha):g}% bands allow for the penalty's bias."
    title = f"Smooth terms of the {Naming.of(results).typical}"
    return finish(figure, axes, [each.name for each in smooths], title, caption, is_own=ax is None)


def _effect_on(model: Any, smooth: Smooth) -> str:
    response = model.design.layout.response
    effect = f"Effect on log {response}" if model.log_link else f"Effect on {response}"
    by = smooth_arguments(smooth.term).get("by")
    return f"{effect}, per unit of {by}" if by and smooth.name == smooth.term else effect


def _rug(panel: Axes, values: np.ndarray) -> None:
    """Mark where the data lie."""
    shown = np.sort(values)[thinned(len(values), _MOST_TICKS)]
    style: dict[str, Any] = {"color": "0.3", "alpha": 0.4, "linewidth": 0.5}
    panel.vlines(shown, 0, 0.025, transform=panel.get_xaxis_transform(), **style)
