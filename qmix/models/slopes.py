"""Slopes within and between groups: the test that refits a model, and the note that does not."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from scipy import stats

from qmix.core.options import CurveOptions, Named
from qmix.core.records import Solution
from qmix.core.sample import Sample
from qmix.core.smooths import bend_columns
from qmix.errors import (
    NotAvailableError,
    OptionError,
    check_count,
    check_jobs,
    listed,
    suggestion,
    warn,
)
from qmix.formula.design import Design, Layout, Rows
from qmix.formula.smooths import Line, lines_of
from qmix.formula.syntax.text import quoted
from qmix.formula.terms import smooth_arguments
from qmix.inference.slope_screen import Difference, differing_slopes
from qmix.inference.slopes import Comparison, Grouped, Parts, comparisons, means_to_add
from qmix.models.methods import Method
from qmix.results.record import Fit
from qmix.results.reports.notes import in_tail
from qmix.runtime.threads import serial_blas

COLUMNS = ["within", "between", "difference", "std_error", "statistic", "df", "p_value"]
_MOST_NAMED = 3  # Covariates whose slopes a note gives.
_USUAL_LEVEL = 0.05  # At which a reader would take a difference for a finding.
_MOSTLY = 2 / 3  # Of the precision.
_MOST_SCREENED_ROWS = 100_000  # Ample to find a difference that is large enough to matter.
# The settings that are options of `fit` under the same name.
_OPTIONS = ("method", "maxiter", "nodes", "draws", "cut", "stop", "tol", "n_starts", "criterion")


class Refittable(Protocol):
    """What the test and the note ask of a model."""

    design: Design
    specification: Named
    is_linear: ClassVar[bool]
    log_link: ClassVar[bool]

    @property
    def rows(self) -> Rows:
        """The data, sorted by group."""

    @classmethod
    def from_design(cls, design: Design, options: Named) -> Self:
        """Return the model of a design."""

    def method(self, name: str) -> Method:
        """Return the method of this name."""

    def fit(self, q: Any, **options: Any) -> Any:
        """Fit at these quantiles."""


class _Block(NamedTuple):
    """One linear predictor: the whole fixed part, or that of one parameter of a curve."""

    columns: slice
    found: list[Comparison]  # Their columns count from the block's first.
    added: list[int]  # The columns whose group means are to be added.
    means: np.ndarray  # (rows, added), in the order of the model's sample.


def compare_slopes(
    model: Refittable, fits: Sequence[Fit], group: str | None, n_boot: int | None, n_jobs: int
) -> dict[float, pd.DataFrame]:
    """Return the table of `QuantileResults.test_within_between` at each quantile."""
    check_jobs(n_jobs)
    if n_boot is not None:
        check_count("n_boot", n_boot, least=2)
    with serial_blas():
        name, blocks = _chosen_blocks(model, group)
    _report_obstacles(model, name, [each for block in blocks for each in block.found])
    lines = {model.design.layout.x_names[at]: each for at, each in lines_of(model.design).items()}
    if any(block.added for block in blocks):
        model = _with_means(model, name, blocks, fits[len(fits) // 2])
        fits = _refitted(model, fits, n_boot, n_jobs)
    elif n_boot is not None or not all(_has_robust_errors(model, fit) for fit in fits):
        fits = _refitted(model, fits, n_boot, n_jobs)
    layout = model.design.layout
    tables = {fit.solution.estimates.q: _table(layout, fit, blocks) for fit in fits}
    tables = {q: _per_unit(table, lines) for q, table in tables.items()}
    if model.method(fits[0].settings.method).results.has_working_law:
        _warn_of_tails(layout, tables)
    return tables


def _warn_of_tails(layout: Layout, tables: Mapping[float, pd.DataFrame]) -> None:
    """Warn of differences that show only where the working likelihood is biased."""
    found = {q: table.index[table.p_value < _USUAL_LEVEL] for q, table in tables.items()}
    sound = {name for q, names in found.items() if not in_tail(layout, q) for name in names}
    unsound = {q: [name for name in names if name not in sound] for q, names in found.items()}
    if doubted := dict.fromkeys(name for names in unsound.values() for name in names):
        where = ", ".join(f"{q:g}" for q, names in unsound.items() if names)
        warn(
            f"At q={where}, the difference for {listed(doubted)} may be the fit's own bias. In a "
            "tail that bias depends on a group's size, and so can mimic a slope between groups, "
            "above all of time. Confirm it at the median, or by method='deconvolution'."
        )


def _chosen_blocks(model: Refittable, group: str | None) -> tuple[str, list[_Block]]:
    """Return the factor to test by: that named, or that of the formula's means, or the finest."""
    layout = model.design.layout
    if layout.group_name is None:
        raise NotAvailableError(
            "The model has no groups, so its covariates have no slope within them. Add a bar term "
            "such as (1 | id)."
        )
    places: dict[str, int | None] = {layout.group_name: None}
    if (factors := layout.factors) is not None:
        order = sorted(range(len(factors.each)), key=lambda place: place != factors.finest)
        places = {factors.each[place].name: place for place in order}
    if group is not None:
        if not isinstance(group, str) or group not in places:
            raise OptionError(f"The model has no factor {group!r}. {suggestion(group, places)}")
        places = {group: places[group]}
    choices = [(name, _blocks(model, place)) for name, place in places.items()]
    for name, blocks in choices:
        if any(not each.needs_mean for block in blocks for each in block.found):
            return name, blocks
    return choices[0]


def _blocks(model: Refittable, factor: int | None) -> list[_Block]:
    layout = model.design.layout
    coding = model.design.coding
    sample = replace(model.rows.sample, row_weights=None)  # As in between(), the means are plain.
    grouped = Grouped.of(sample, factor, layout.weighting == "frequency").apart()
    widths = [len(each.names) for each in coding.fixed] if coding else [len(layout.x_names)]
    blocks = []
    for end, width in zip(np.cumsum(widths).tolist(), widths, strict=True):
        columns = slice(end - width, end)
        x = grouped.sample.x[:, columns]
        if layout.smooths:  # A smooth's line is compared, with the same bends in both parts.
            x = x * ~bend_columns(layout.smooths, width)
        parts = Parts.of(grouped.sample, x)
        found = comparisons(grouped, parts, layout.x_names[columns])
        added = means_to_add(grouped, x, parts, found)
        blocks.append(_Block(columns, found, added, parts.means[:, added][grouped.codes]))
    return blocks


def _report_obstacles(model: Refittable, group: str, found: list[Comparison]) -> None:
    """Refuse if there is nothing to test, and warn of each covariate that cannot be tested."""
    if not found:
        where = "" if model.is_linear else " of the parameters' formulas"
        curve = "" if model.is_linear else " A variable of the curve itself has no slope to split."
        several = model.design.layout.factors is not None
        raise NotAvailableError(
            f"No covariate{where} varies both within the groups of {group} and in its group means, "
            "beyond what covariates of the groups allow for. Time in a balanced panel does not, "
            "nor does within() without its between()."
            f"{curve}{' group= chooses another factor.' if several else ''}"
        )
    reasons = " ".join(
        f"{'Each of ' * (len(names) > 1)}{listed(names)} {obstacle}."
        for obstacle in dict.fromkeys(each.obstacle for each in found if each.obstacle)
        if (names := [each.name for each in found if each.obstacle == obstacle])
    )
    if all(each.obstacle for each in found):
        raise NotAvailableError(f"No covariate's two slopes can be compared. {reasons}")
    if reasons:
        warn(f"Some slopes cannot be compared, and are NaN. {reasons}")


def _with_means(model: Refittable, group: str, blocks: list[_Block], fit: Fit) -> Refittable:
    """Return the model with the group means after each block. It cannot code new data."""
    design = model.design
    layout = design.layout
    sample = model.rows.sample
    added = [
        [f"between({layout.x_names[block.columns][at]}, {group})" for at in block.added]
        for block in blocks
    ]
    places = [block.columns.stop for block in blocks for _ in block.added]
    means = np.hstack([block.means for block in blocks])
    rows = replace(model.rows, sample=replace(sample, x=np.insert(sample.x, places, means, axis=1)))
    names = [
        name
        for block, own in zip(blocks, added, strict=True)
        for name in (*layout.x_names[block.columns], *own)
    ]
    df = layout.df - max(map(len, added)) * (group == layout.group_name)
    if df < 1:
        raise NotAvailableError(
            f"{len(layout.labels)} groups are too few to give {len(places)} covariates a slope "
            "between groups. Test a model with fewer."
        )
    terms = {name: [place] for place, name in enumerate(names)}
    coding = design.coding
    if coding is not None:
        pairs = zip(coding.fixed, added, strict=True)
        fixed = [replace(matrix, names=[*matrix.names, *own]) for matrix, own in pairs]
        coding = replace(coding, fixed=fixed)
    options = model.specification
    if isinstance(options, CurveOptions):
        start = np.insert(fit.solution.estimates.params, places, 0.0)
        options = replace(options, start=start, search=False)
    layout = replace(layout, x_names=names, terms=terms, df=df)
    return model.from_design(replace(design, layout=layout, rows=rows, coding=coding), options)


def _has_robust_errors(model: Refittable, fit: Fit) -> bool:
    """Tell whether a fit's errors are the bootstrap's, or its method's default sandwich."""
    uncertainty = fit.uncertainty
    default = model.method(fit.settings.method).cov_types[0]
    return uncertainty.cov_type == "bootstrap" or (
        uncertainty.cov_type == default and uncertainty.doubt is None
    )


def _refitted(model: Refittable, fits: Sequence[Fit], n_boot: int | None, n_jobs: int) -> list[Fit]:
    """Fit as before, with the bootstrap if that was used, and otherwise the default errors."""
    settings = fits[0].settings
    options = {name: value for name, value in settings.by_name().items() if name in _OPTIONS}
    options["seed"] = settings.seed
    if settings.density_weights:
        options["density_weights"] = True
    if n_boot is not None:
        options |= {"cov_type": "bootstrap", "n_boot": n_boot}
    elif all(fit.uncertainty.replicates for fit in fits) and (
        replicates := fits[0].uncertainty.replicates
    ):
        options |= {"cov_type": "bootstrap", "n_boot": len(replicates.draws)}
        options["seed"] = replicates.seed
    quantiles = [fit.solution.estimates.q for fit in fits]
    return [result.record for result in model.fit(quantiles, n_jobs=n_jobs, **options)]


def _table(layout: Layout, fit: Fit, blocks: list[_Block]) -> pd.DataFrame:
    """Return each covariate's slopes and t test, from a fit that has the blocks' means."""
    params = fit.solution.estimates.params
    rows: dict[str, Iterable[float]] = {}
    start = 0
    for block in blocks:
        width = block.columns.stop - block.columns.start
        unit = np.eye(len(params))[start:]
        start += width + len(block.added)
        for each in block.found:
            if each.obstacle is not None:
                rows[each.name] = [np.nan] * len(COLUMNS)
                continue
            mean = [width + block.added.index(each.within[0])] if each.needs_mean else []
            within = unit[each.within].sum(axis=0)
            between = unit[[*each.between, *mean]].sum(axis=0)
            contrast = within - between
            used = contrast != 0
            gap = contrast @ params
            error = np.sqrt(contrast[used] @ fit.cov_params[np.ix_(used, used)] @ contrast[used])
            df = min(float(fit.df(layout, contrast[None])[0]), each.groups)
            pvalue = 2 * stats.t.sf(abs(gap / error), df)
            rows[each.name] = within @ params, between @ params, gap, error, gap / error, df, pvalue
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="covariate"), COLUMNS)


def _per_unit(table: pd.DataFrame, lines: Mapping[str, Line]) -> pd.DataFrame:
    """Give the slopes of smooths' lines for a unit of their covariates, not of their columns."""
    for column in table.index.intersection(list(lines)):
        table.loc[column, ["within", "between", "difference"]] *= lines[column].rise
        table.loc[column, "std_error"] *= abs(lines[column].rise)
        table.loc[column, "statistic"] *= np.sign(lines[column].rise)
    return table.rename({column: line.name for column, line in lines.items()})


def _straightened(design: Design, sample: Sample, params: np.ndarray) -> Sample:
    """Make each smooth's fitted bends an offset, and its line a column in the covariate's units."""
    bends = bend_columns(design.layout.smooths, len(params))
    offset = sample.extra.get("offset", 0.0) + sample.x @ (params * bends)
    x = sample.x * ~bends
    for column, line in lines_of(design).items():
        x[:, column] /= line.rise
    return replace(sample, x=x, extra={**sample.extra, "offset": offset})


def with_note_on_slopes(
    model: Refittable, solutions: list[Solution], sample: Sample
) -> list[Solution]:
    """Add a note if a covariate's slopes within and between the finest groups clearly differ.

    `sample` has the model's rows, with latent responses in place of any that are censored.
    """
    layout = model.design.layout
    factors = layout.factors
    crossed = factors is not None and factors.outermost is None  # No units are then independent.
    if crossed or not (model.is_linear and layout.z_names and layout.group_name):
        return solutions
    if len(sample.y) > _MOST_SCREENED_ROWS:
        sample = sample.thinned(_MOST_SCREENED_ROWS)
    finest = None if factors is None else factors.finest
    central = min(solutions, key=lambda each: abs(each.estimates.q - 0.5))
    if layout.smooths:
        sample = _straightened(model.design, sample, central.estimates.params)
    grouped = Grouped.of(sample, finest, layout.weighting == "frequency")
    cov_re = central.estimates.cov_re
    with np.errstate(all="ignore"), serial_blas():
        found = differing_slopes(grouped, model.log_link, cov_re)
    if not found:
        return solutions
    note = _note(model.design, found)
    return [replace(each, notes=(*each.notes, note)) for each in solutions]


def _note(design: Design, found: list[Difference]) -> str:
    layout = design.layout
    lines = lines_of(design)
    names = [lines[at].name if at in lines else name for at, name in enumerate(layout.x_names)]
    slopes = "; ".join(
        f"{names[each.column]} has about {each.within:.3g} within and {each.between:.3g} between"
        for each in found[:_MOST_NAMED]
    )
    if others := [names[each.column] for each in found[_MOST_NAMED:]]:
        slopes += f"; likewise {listed(others)}"
    factor = None if layout.factors is None else layout.factors.each[layout.factors.finest]
    of_groups = (
        "" if design.coding is None else f" of {factor.name if factor else layout.group_name}"
    )
    subject = "these covariates, and each" if len(found) > 1 else "this covariate, and its"
    mostly = all(each.within_share > _MOSTLY for each in found)
    if design.coding is None:
        cure = "add the group means to exog, or use within() and between() in a formula"
    else:
        keys = [design.coding.group[key] for key in factor.keys] if factor else design.coding.group
        term = _first_term(layout.terms, found)
        call = f"({quoted(term) if term in design.coding.kinds else term}, {', '.join(keys)})"
        cure = f"write within{call} + between{call}"
        if term in (smooth.term for smooth in layout.smooths or ()):
            cure = f"add between({smooth_arguments(term)['']}, {', '.join(keys)})"
        cure += ", and so on" * (len(found) > 1)
    return (
        f"The mean response has different slopes within and between the groups{of_groups}: "
        f"{slopes}. So the random effects are correlated with {subject} coefficient is a blend"
        f"{', mostly of the slope within groups' * mostly}. Dropout or a missing term can cause "
        f"that. To separate the slopes, {cure}. test_within_between() compares them at each "
        "quantile."
    )


def _first_term(terms: Mapping[str, list[int]], found: list[Difference]) -> str:
    """Return the first of these columns' terms that within() would take, which is no product."""
    owners = [name for each in found for name, own in terms.items() if each.column in own]
    return next((name for name in owners if ":" not in name), "x")
