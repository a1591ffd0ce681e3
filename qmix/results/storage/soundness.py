"""Whether the parts of a saved result agree. Each check raises `ValueError`, naming the part."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from qmix.core.options import CurveOptions
from qmix.core.sample import Sample
from qmix.formula.coding import Coding
from qmix.formula.design import Design, Layout, Rows
from qmix.formula.tables.censoring import Censoring, intervals
from qmix.inference.forecasts.lessons import Lessons
from qmix.results.forecasts.reading import level_counts
from qmix.results.storage.rehearsal import try_forecasts
from qmix.results.storage.stored import StoredFit
from qmix.solvers.deconvolution.curves.error_law import CurveErrors

_KINDS = {"float": "f", "int": "iu", "bool": "b"}


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


class Shapes:
    """Checks the arrays' headers against the document's names and counts.

    Attributes
    ----------
    matrices : list
        The headers of the matrices whose whole shape the document gives.
    """

    def __init__(self, design: Design, fits: Iterable[StoredFit]) -> None:
        self.matrices: list[Any] = []
        self._byte_orders: set[str] = set()
        self._layout = design.layout
        self._p = len(design.layout.x_names)
        self._k = len(design.layout.z_names)
        classes = [] if design.coding is None else design.coding.classes
        self._class_width = sum(len(matrix.names) for matrix in classes)
        if design.rows is not None:
            self._of_rows(design.rows)
        if design.coding is not None:
            self._of_coding(design.coding)
        for fit in fits:
            self._of_solution(fit)
            self._of_uncertainty(fit)
            if isinstance(fit.lessons, Lessons):
                self._of_lessons(fit.lessons, design)
        _require(len(self._byte_orders - {"|"}) < 2, "the arrays differ in their byte order")

    def _expect(self, name: str, array: Any, *shape: int | None, kind: str = "float") -> None:
        """Check one array, unless it is absent. None in the shape stands for any length."""
        if array is None:
            return
        agrees = len(array.shape) == len(shape) and all(
            wanted in (None, length) for length, wanted in zip(array.shape, shape, strict=True)
        )
        _require(agrees, f"{name} has the shape {array.shape}, not {shape}")
        narrow = kind == "float" and array.dtype.itemsize != 8
        _require(array.dtype.kind in _KINDS[kind] and not narrow, f"{name} holds {array.dtype}")
        self._byte_orders.add(array.dtype.byteorder)
        if len(shape) > 1 and None not in shape:
            self.matrices.append(array)

    def _of_rows(self, rows: Rows) -> None:
        layout = self._layout
        sample = rows.sample
        n = layout.n_rows
        self._expect("y", sample.y, n)
        self._expect("x", sample.x, n, self._p)
        self._expect("z", sample.z, n, self._k)
        self._expect("offsets", sample.offsets, len(layout.labels) + 1, kind="int")
        self._expect("weights", sample.weights, len(layout.labels))
        self._expect("row_weights", sample.row_weights, n)
        unweighted = layout.row_weighting is None
        _require((sample.row_weights is None) == unweighted, "the row weights lack a part")
        self._expect("order", rows.order, n, kind="int")
        self._expect("reach", sample.reach, n, 2)
        self._expect("limits", rows.limits, n, 3)
        _require((rows.limits is None) == (layout.censoring is None), "the limits lack a part")
        for name, values in sample.extra.items():
            self._expect(name, values, n)
        _require((sample.levels is None) == (layout.factors is None), "the factors lack levels")
        if layout.factors is not None:
            self._expect("levels", sample.levels, n, len(layout.factors.each), kind="int")
        _require(len(rows.index) == n, "the index is not as long as the rows")
        _require(rows.frame is None or len(rows.frame) == n, "the frame is not as long as the rows")
        _require(
            rows.times is None or len(rows.times) == n, "the times are not as long as the rows"
        )

    def _of_coding(self, coding: Coding) -> None:
        for matrix in coding.matrices:
            for term, codes in matrix.codes.items():
                width = len(matrix.terms[term]) or None  # Earlier terms may leave it no column.
                self._expect(f"the coding of {term}", codes, len(matrix.levels[term]), width)
            if coding.probe is not None:
                probed = coding.probe.codes.get(matrix.text)
                self._expect("the probe", probed, len(coding.probe.frame), len(matrix.names))

        if coding.probe is not None:
            for text in {*coding.extra.values(), coding.response or ""} & set(coding.probe.codes):
                codes = coding.probe.codes[text]
                # It has columns if a matrix has the same text.
                self._expect("the probe", codes, len(coding.probe.frame), *codes.shape[1:2])

    def _of_solution(self, fit: StoredFit) -> None:
        p = self._p
        k = self._k
        solution = fit.solution
        factors = self._layout.factors
        groups = len(self._layout.labels) if factors is None else int(factors.starts[-1])
        self._expect("params", solution.estimates.params, p)
        self._expect("cov_re", solution.estimates.cov_re, k, k)
        self._expect("auxiliary", solution.estimates.auxiliary, None)
        self._expect("effects", solution.effects, groups, k)
        self._expect("effects_cov", solution.effects_cov, groups, k, k)
        self._expect("effects_shared", solution.effects_shared, groups, k, None)
        self._expect("undetermined", solution.undetermined, k, k, kind="bool")
        self._expect("trace", solution.convergence.trace, None, p + k + 2)
        self._expect("sensitivity", solution.sensitivity, groups, k, p)
        self._expect("sensitivity", fit.sensitivity, groups, k, p)
        smoothing = solution.smoothing
        _require((smoothing is None) == (not self._layout.smooths), "the smooths lack a part")
        if smoothing is not None:
            self._expect("penalty", smoothing.penalty, p)
            self._expect("edf", smoothing.edf, p)
            self._expect("bias", smoothing.bias, None, p)
        self._expect("posterior", solution.details.get("posterior"), groups, None)
        if (posterior := solution.details.get("posterior")) is not None:
            self._of_classes(solution.details, *posterior.shape)

    def _of_classes(self, details: Mapping[str, Any], groups: int, count: int) -> None:
        shapes = {"prior": (groups, count), "unexplained_cov": (self._k, self._k)}
        for name, shape in {**shapes, "class_summary": (count, 3)}.items():
            self._expect(name, details.get(name), *shape)
        separated = details.get("separated")
        self._expect("separated", separated, count, count, self._class_width, kind="bool")
        for name in (*shapes, "separated"):
            _require((name in details) == (self._class_width > 0), "the class model lacks a part")

    def _of_uncertainty(self, fit: StoredFit) -> None:
        p = self._p
        uncertainty = fit.uncertainty
        size = p + self._k**2 + 1 + len(fit.solution.estimates.auxiliary)
        self._expect("cov", uncertainty.cov, size, size)
        self._expect("influence", uncertainty.influence, None, p)
        if uncertainty.replicates is not None:
            self._expect("draws", uncertainty.replicates.draws, None, size)
        if uncertainty.parts is not None:
            covs, dfs = uncertainty.parts
            self._expect("the parts' df", dfs, None)
            self._expect("the parts' covariances", covs, len(dfs), p, p)

    def _of_lessons(self, lessons: Lessons, design: Design) -> None:
        p = self._p
        k = self._k
        law = lessons.law
        n_extra = 0 if design.coding is None else len(design.coding.extra_names)
        self._expect("the working params", law.params, p)
        self._expect("the broad columns", law.broad, p)
        self._expect("the working cov_re", law.cov_re, k, k)
        self._expect("the masses", law.masses, None)
        self._expect(
            "the locations", law.locations, None if law.masses is None else len(law.masses), k
        )
        count = None if law.masses is None else len(law.masses)
        self._expect("the log odds", law.log_odds, count, self._class_width)
        _require((law.log_odds is None) == (not self._class_width), "the log odds are missing")
        self._expect("the typical responses", lessons.response.typical, None)
        self._expect("the ranges", lessons.ranges, 2, p + k + n_extra)
        for name, each in lessons.calibrations.items():
            n_location = len(each.location_names)
            n_spread = len(each.spread_names)
            size = 1 + p + n_location + n_spread
            self._expect(f"the location of {name}", each.location, 1 + p + n_location)
            self._expect(f"the spread of {name}", each.spread, 1 + p + n_spread)
            self._expect(f"the ranges of {name}", each.ranges, 2, n_location + n_spread)
            self._expect(f"the levels of {name}", each.levels, None)
            self._expect(f"the knots of {name}", each.shape, size, len(each.levels))

        counts = level_counts(design.layout)
        units = counts[lessons.unit]
        for own in lessons.units:
            self._expect("the units' effects", own.effects, units, k)
            self._expect("the units' evidence", own.evidence, units, k, k + 1)
            self._expect("the units' residuals", own.mean_residual, units)
            self._expect("the units' spreads", own.spread, units)
            self._expect("the units' class effects", own.class_effects, units, k)
            self._expect("the units' sizes", own.sizes, units, kind="int")
        if (context := lessons.context) is not None:
            self._expect("the owners", context.owners, k, kind="int")
            self._expect("unit_levels", context.unit_levels, units, len(counts), kind="int")
            self._expect("unit_evidence", context.unit_evidence, units, k, k + 1)
            for factor, totals in zip(context.crossed, context.crossed_evidence, strict=True):
                self._expect("crossed_evidence", totals, counts[factor], k, k + 1)


@cache
def _annotations(record: type) -> dict[str, Any]:
    return get_type_hints(record, localns={"Coding": Coding})


def check_type(name: str, value: Any, annotation: Any) -> None:
    """Check a value against its annotation, and so on down through lists, mappings and records."""
    if annotation is Any:
        return
    base = get_origin(annotation) or annotation
    parts = get_args(annotation)
    if base is UnionType or NoneType in parts:
        matching = [part for part in parts if part is Any or _is_of(value, part)]
        check_type(name, value, matching[0] if matching else parts[0])
        return
    _require(_is_of(value, annotation), f"{name} cannot be of type {type(value).__name__}")
    if is_dataclass(value) or hasattr(base, "_fields"):
        for field, own in _annotations(base).items():
            check_type(field, getattr(value, field), own)
    elif parts and isinstance(value, Mapping):
        check_type(name, list(value), list[parts[0]])  # type: ignore[valid-type]
        check_type(name, list(value.values()), list[parts[1]])  # type: ignore[valid-type]
    elif parts and isinstance(value, list | tuple):
        alike = base is not tuple or parts[-1] is Ellipsis
        for item, own in zip(value, parts[:1] * len(value) if alike else parts, strict=True):
            check_type(name, item, own)


def _is_of(value: Any, annotation: Any) -> bool:
    base = get_origin(annotation) or annotation
    if base in (int, float) and isinstance(value, int):
        return not isinstance(value, bool) and abs(value) < 2**1023  # It must fit in a float.
    return isinstance(value, list | tuple if base in (list, tuple) else base)


def check_values(design: Design, fits: list[StoredFit]) -> None:
    """Check what would send an index out of range, or give a row to the wrong group."""
    layout = design.layout
    _check_layout(layout)
    if design.rows is not None:
        _check_rows(layout, design.rows)
    if design.coding is not None:
        _check_coding(design, design.coding)
    _require(fits, "there is no fit")
    for fit in fits:
        _require(0 < fit.solution.estimates.q < 1, "a quantile is not between 0 and 1")
        _require(_within(fit.uncertainty.lonely, len(layout.x_names)), "lonely is out of range")
        _require(len(fit.solution.convergence.trace), "the trace is empty")
        if isinstance(fit.lessons, Lessons):
            _check_lessons(layout, fit.lessons)


def check_curve(design: Design, options: CurveOptions) -> None:
    """Check a nonlinear model's options, which cannot be tried without running its curve."""
    assert design.coding is not None
    count = len(options.parameters)
    owners = options.effect_owners
    _require(count == len(design.coding.fixed), "the parameters do not match their formulas")
    _require(len(owners) == len(design.coding.random), "the effects do not match their formulas")
    _require(_within(owners, count), "an effect has no parameter")
    _require(_has_shape(options.start, (len(design.layout.x_names),)), "the start is damaged")
    _require(options.units is None or _has_shape(options.units, (count,)), "the units are damaged")
    if options.probe is not None:
        values, columns, curve = options.probe
        check_type("the curve's probe", columns, dict[str, np.ndarray])
        rows = len(next(iter(columns.values()), [0]))
        sound = [
            len(values) == count,
            set(columns) == set(design.coding.extra),
            *(_has_shape(each, (1, 1)) for each in values),
            *(_has_shape(each, (rows, 1)) for each in columns.values()),
            _has_shape(curve, (rows, 1), (1, 1)),
        ]
        _require(all(sound), "the curve's probe is damaged")


def check_curve_errors(law: CurveErrors) -> None:
    """Check the law of a curve's errors. Its vector has been cut by the number of coefficients."""
    _require(len(law.masses), "the errors' law has no component")
    _require(np.isfinite(law.vector()).all(), "the errors' law has a value that is not finite")
    _require(min(law.knee, law.size, *law.sds) > 0, "a spread of the errors is not positive")
    whole = (law.masses >= 0).all() and np.isclose(law.masses.sum(), 1)
    _require(whole, "the errors' masses do not add up to one")


def _has_shape(array: np.ndarray | None, *shapes: tuple[int, ...]) -> bool:
    return array is not None and array.dtype == float and array.shape in shapes


def _within(places: Any, count: int) -> bool:
    return not len(places) or (np.min(places) >= 0 and np.max(places) < count)


def _check_layout(layout: Layout) -> None:
    _require(0 < len(layout.labels) <= layout.n_rows <= layout.nobs, "the counts do not agree")
    _require(layout.df > 0, "the degrees of freedom are not positive")
    _require(layout.labels.is_unique, "a group's label is repeated")
    _require(sum(layout.term_sizes) == len(layout.z_names), "the sets of effects do not add up")
    for term, columns in layout.terms.items():
        _require(_within(columns, len(layout.x_names)), f"the columns of {term} are out of range")
    if (censoring := layout.censoring) is not None:
        _check_censoring(censoring, layout.n_rows)
    if (factors := layout.factors) is not None:
        places = [factors.cluster, factors.finest, factors.outermost or 0]
        _require(_within(places, len(factors.each)), "a factor's number is out of range")
        _require(sum(factors.widths) == len(layout.z_names), "the factors' effects do not add up")
        _require(all(each.labels.is_unique for each in factors.each), "a label is repeated")


def _check_censoring(censoring: Censoring, n_rows: int) -> None:
    counts = censoring.n_left, censoring.n_right, censoring.n_infinite
    _require(min(counts) >= 0 and sum(counts[:2]) < n_rows, "the censored rows are miscounted")
    _require(np.isfinite(float(censoring.origin or 0)), "the rounding's origin is not finite")
    left, right, width = (
        absent if value is None or isinstance(value, str) else value
        for value, absent in zip(censoring.options, (-np.inf, np.inf, 0.0), strict=True)
    )
    _require(left < right and 0 <= width < np.inf, "the limits or the rounding are damaged")


def _check_intervals(censoring: Censoring, limits: np.ndarray, sample: Sample) -> None:
    left, right, width = limits.T
    sound = (left < right) & (width >= 0) & np.isfinite(width)
    _require(sound.all(), "a row's limits or rounding are damaged")
    y, reach = intervals(sample.y, limits, censoring.origin)
    stored = np.zeros_like(reach) if sample.reach is None else sample.reach
    agree = np.array_equal(y, sample.y) and np.allclose(reach, stored, atol=0)
    _require(agree, "the responses do not agree with their limits")
    counts = tuple(np.isinf(reach).sum(axis=0))
    _require(counts == (censoring.n_left, censoring.n_right), "the censored rows are miscounted")


def _check_rows(layout: Layout, rows: Rows) -> None:
    sample = rows.sample
    ends = sample.offsets[0], sample.offsets[-1]
    _require(ends == (0, layout.n_rows) and (sample.sizes > 0).all(), "the offsets are not rising")
    _require((np.sort(rows.order) == np.arange(layout.n_rows)).all(), "the order loses rows")
    row_weights = sample.weighted(np.ones(layout.n_rows))
    _require((sample.weights > 0).all() and (row_weights > 0).all(), "a weight is not positive")
    for values in (sample.y, sample.x, sample.z, sample.weights, row_weights):
        _require(np.isfinite(values).all(), "the rows have a value that is not finite")
    if layout.censoring is not None and rows.limits is not None:
        _check_intervals(layout.censoring, rows.limits, sample)
    elif sample.reach is not None:
        _require((sample.reach >= 0).all(), "a response's interval is damaged")
    if layout.factors is not None and sample.levels is not None:
        for factor, levels in zip(layout.factors.each, sample.levels.T, strict=True):
            _require(_within(levels, len(factor.labels)), f"{factor.name} is out of range")
    names = [] if rows.times is None else list(rows.times)
    _require(names == list(layout.time_kinds or {}), "the times are not those that are named")
    for _, times in () if rows.times is None else rows.times.items():
        _require(times.dtype == float and not np.isinf(times).any(), "a time is not a number")


def _check_lessons(layout: Layout, lessons: Lessons) -> None:
    law = lessons.law
    response = lessons.response
    bounds = [bound for bound in (response.lower, response.upper) if bound]
    sizes = [law.dispersion, law.power, law.overdispersion, response.least_amount]
    sizes += [bound.margin for bound in bounds]
    _require(all(0 <= size < np.inf for size in sizes), "a working variance or margin is damaged")
    _require(np.isfinite([float(bound.value) for bound in bounds]).all(), "a bound is not finite")
    _require(len(response.typical), "there is no typical response")
    _require((law.masses is None) == (law.locations is None), "a mixture lacks a part")
    for name, each in lessons.calibrations.items():
        rising = (np.diff(np.r_[0, each.levels, 1]) > 0).all()
        _require(rising and len(each.levels) > 1, f"the levels of {name} do not rise from 0 to 1")
        low, high = each.spread_limits
        _require(low <= high, f"the limits of {name} are out of order")
    for name, pace in lessons.paces.items():
        if pace is not None:
            gaps = pace.usual_gap, pace.near_gap, pace.longest_gap, pace.usual_step
            _require(all(0 < gap < np.inf for gap in gaps), f"the pace of {name} is damaged")
    _require(all((own.sizes > 0).all() for own in lessons.units), "a unit has no rows")
    counts = level_counts(layout)
    _require((lessons.context is None) == (len(counts) == 1), "the factors lack their context")
    if (context := lessons.context) is not None:
        chain = context.chain
        _require(
            _within(chain, len(counts)) and len(set(chain)) == len(chain), "the chain is damaged"
        )
        _require(_within(context.owners, len(counts)), "an effect has no factor")
        for factor in chain:
            _require(_within(context.unit_levels[:, factor], counts[factor]), "a unit has no level")
    try_forecasts(layout, lessons)


def _check_coding(design: Design, coding: Coding) -> None:
    layout = design.layout
    for matrices, names in ((coding.fixed, layout.x_names), (coding.random, layout.z_names)):
        width = sum(len(matrix.names) for matrix in matrices)
        by_row = matrices is coding.random and layout.group_name is None  # It needs no bar term.
        _require(by_row or width == len(names), "the formula's columns do not add up")
    _require(coding.probe is not None and coding.unstable is not None, "the probe is missing")
    assert coding.probe is not None
    for frame in (coding.probe.frame, design.rows.frame if design.rows else None):
        _require(frame is None or set(coding.kinds) == set(frame), "a variable is missing")
    if design.rows is not None:
        _require(
            set(coding.extra_names) <= set(design.rows.sample.extra),
            "a column of values is missing",
        )
    for matrix in coding.classes:
        _require(matrix.names[0] == "Intercept", "the class model has no intercept")
        for term, columns in matrix.terms.items():
            _require(_within(columns, len(matrix.names)), f"the columns of {term} are out of range")
    for factor in layout.factors.each if layout.factors else ():
        known = _within(factor.keys, len(coding.group))
        _require(known and len(factor.keys) == factor.labels.nlevels, "a factor lacks a variable")
    for text in filter(str.isidentifier, coding.group):
        _require(text in coding.kinds, f"the grouping variable {text} is missing")
