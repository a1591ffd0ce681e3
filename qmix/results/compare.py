"""Several fits side by side: their likelihood criteria, or their forecasts out of sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from qmix.core.quantiles import SAME_Q
from qmix.errors import DataError, OptionError, UnknownOption, listed, suggestion, warn
from qmix.formula.design import Layout
from qmix.results.base import QuantileResults, central
from qmix.results.forecasts.scoring import Entry, Plan, score
from qmix.results.process import QuantileProcess
from qmix.results.reports.notes import in_tail


def compare(
    *results: QuantileResults | QuantileProcess,
    names: Sequence[str] | None = None,
    cv: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Set fits to the same rows at the same quantile side by side.

    There is no likelihood ratio test: under a working likelihood its usual law does not hold. In a
    tail with small groups the criteria mislead too, and there is a warning. Cross-validation
    leans on no likelihood, and compares models of any kind.

    Parameters
    ----------
    *results : QuantileResults
        With `cv`, they may instead be processes of the same quantiles.
    names : list of str, optional
        A name for each fit. The default is its formula.
    cv : bool
        Whether to cross-validate the models' forecasts, on the same folds, instead. The model with
        the fewest groups sets the folds. Forecasts do not depend on the method of a fit.
    **options
        With `cv`: `hold_out`, `time`, `folds`, `seed`, `n_jobs` and `progress`, as in
        `LinearQuantileMixed.cross_validate`.

    Returns
    -------
    DataFrame
        A row for each fit, in the order given: ``method``, ``n_params``, ``llf``, ``aic``,
        ``bic``, ``hqic``, ``delta_aic``, ``delta_bic`` and ``converged``. If any has several
        grouping factors, ``approximate`` marks those. With `cv` the columns are those of
        `cross_validate`, then ``delta_loss``, the loss less the least one, and ``delta_se``, its
        standard error by group. Processes give a block for each quantile.
    """
    _check_options(cv, options)
    singles = [each for each in results if isinstance(each, QuantileResults)]
    grids = [each for each in results if isinstance(each, QuantileProcess)]
    if not results or len(results) not in (len(singles), len(grids) if cv else 0):
        raise OptionError(
            "compare() takes qmix results as separate arguments. From a grid, pass process[q], or "
            "with cv=True pass only processes."
        )
    if names is not None and len(names) != len(results):
        raise OptionError(f"There are {len(names)} names for {len(results)} results.")
    quantiles = _shared_quantiles([np.atleast_1d(result.q).tolist() for result in results])
    layouts = [result.model.design.layout for result in results]
    _check_limits(layouts, cv)
    if len({layout.fingerprint for layout in layouts}) > 1:
        sizes = [layout.n_rows for layout in layouts]
        cause = (
            f"They use {listed(sizes)} rows. Drop the rows that any of the models lacks, and refit."
            if len(set(sizes)) > 1
            else "Their responses or weights differ."
        )
        if len({each.row_weighting.within for each in layouts if each.row_weighting}) > 1:
            cause += " Row weights are scaled within the groups of a bar term, and theirs differ."
        raise DataError(f"Fits to different rows cannot be compared. {cause}")
    labels = list(names or ("; ".join(result.model.formulas()) for result in results))
    if len(set(labels)) < len(labels) or not all(labels):
        labels = [f"({place}) {label}".strip() for place, label in enumerate(labels, 1)]
    index = pd.Index(labels, name="model")
    if not cv:
        return _by_criteria(singles).set_axis(index)
    fits = singles or [central(list(grid)) for grid in grids]
    blocks = [block.set_axis(index) for block in _by_forecasts(fits, quantiles, Plan(**options))]
    return pd.concat(blocks, keys=quantiles, names=["q"]) if grids else blocks[0]


def _check_limits(layouts: Sequence[Layout], cv: bool) -> None:
    """Refuse fits that read the same rows as different intervals."""
    digests = {"" if each.censoring is None else each.censoring.digest for each in layouts}
    if len(digests) == 1 or len({each.n_rows for each in layouts}) > 1:
        return
    if len({each.fingerprint for each in layouts}) > 1:
        raise DataError(
            "Fits with different limits cannot be compared, since they do not see the same "
            "responses. Give them the same left=, right= and rounding=."
        )
    if not cv:
        raise DataError(
            "Fits with different limits or rounding have likelihoods that cannot be compared: one "
            "has a probability where another has a density. Give them the same left=, right= and "
            "rounding=, or pass cv=True."
        )


def _shared_quantiles(each: Sequence[list[float]]) -> list[float]:
    if len(set(map(len, each))) > 1 or np.ptp(each, axis=0).max() > SAME_Q:
        shown = [own[0] if len(own) == 1 else own for own in each]
        raise DataError(f"Fits at different quantiles ({listed(shown)}) cannot be compared.")
    return each[0]


def _check_options(cv: object, options: Mapping[str, Any]) -> None:
    if not isinstance(cv, bool | np.bool_):
        raise OptionError(f"cv is True or False, not {cv!r}. The number of folds is folds=.")
    known = [each.name for each in fields(Plan)]
    for name in options:
        if name not in known:
            raise UnknownOption(f"compare() has no option {name!r}. {suggestion(name, known)}")
        if not cv:
            raise OptionError(f"{name}= applies only with cv=True.")


def _by_forecasts(
    results: Sequence[QuantileResults], quantiles: Sequence[float], plan: Plan
) -> list[pd.DataFrame]:
    """Return a table for each quantile."""
    entries = [
        Entry(each.model, replace(each.model.median_settings(each.record.settings), seed=plan.seed))
        for each in results
    ]
    scored = score(entries, quantiles, plan)
    for (one, first), (other, second) in combinations(zip(results, scored.scores, strict=True), 2):
        if one.method != other.method and np.array_equal(first.loss, second.loss):
            warn(
                f"The fits by {one.method} and {other.method} score alike, since forecasts depend "
                "on the model and not on its method. Cross-validation cannot choose between them."
            )
            break
    tables = [scored.table(place, quantiles) for place in range(len(results))]
    blocks = []
    for place in range(len(quantiles)):
        block = pd.concat([table.iloc[[place]] for table in tables])
        losses = np.column_stack([each.loss[:, place] for each in scored.scores])
        excess = losses - losses[:, [block["loss"].argmin()]]
        blocks.append(block.assign(delta_loss=scored.mean(excess), delta_se=scored.error(excess)))
    return blocks


def _by_criteria(results: Sequence[QuantileResults]) -> pd.DataFrame:
    layouts = [result.model.design.layout for result in results]
    columns = ("method", "df_modelwc", "llf", "aic", "bic", "hqic")
    table = pd.DataFrame([{name: getattr(result, name) for name in columns} for result in results])
    table = table.rename(columns={"df_modelwc": "n_params"})
    table["delta_aic"] = table.aic - table.aic.min()
    table["delta_bic"] = table.bic - table.bic.min()
    table["converged"] = [result.converged for result in results]
    if not table.converged.all():
        warn("Some of these fits did not converge, so their criteria are too poor.")
    if any(
        result.has_working_law and in_tail(result.model.design.layout, result.q)
        for result in results
    ):
        warn(
            f"Groups are small for q={results[0].q:g}. The working likelihood then gains by any "
            "random effect, even one that does not exist, and overstates what other terms add. Do "
            "not choose by these criteria. Pass cv=True, compare the models at the median, or fit "
            "them with method='deconvolution'."
        )
    elif len({tuple(each.z_names) for each in layouts}) > 1 and not all(
        result.record.solution.groups_differ for result in results
    ):
        warn(
            "The rows of a group are no more alike than chance would make them. The working "
            "likelihood gains by random effects even then, so these criteria do not show that "
            "there are any."
        )
    if any(layout.factors for layout in layouts):
        table["approximate"] = [layout.factors is not None for layout in layouts]
    return table
