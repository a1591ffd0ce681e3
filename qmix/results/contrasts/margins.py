"""Marginal effects: average slopes and discrete changes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import OptionError, check_choice, listed, warn
from qmix.formula.terms import all_uses
from qmix.inference.quantities import IDENTITY, LOG, Quantities, Transform, concatenated
from qmix.results.contrasts.changes import PLACES, Change, Population
from qmix.results.contrasts.grid import beyond_data, stated
from qmix.results.contrasts.report import Labelled, Reported, Subject
from qmix.results.contrasts.response import logged_response
from qmix.results.contrasts.sums import Sums
from qmix.results.contrasts.variables import Variables
from qmix.results.plots.naming import Naming

# The heading of each method's estimates, as statsmodels has it.
_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_MOST_BEND = 0.01  # Of the usual slope. Secants so near each other that differ more have no limit.


@dataclass(frozen=True)
class Request:
    """The arguments of `Effects.get_margeff`."""

    at: str
    method: str
    atexog: Any
    dummy: bool
    count: bool
    variables: Any
    back_transform: bool


class Margins(Reported):
    """Marginal effects, as `QuantileResults.get_margeff` gives them.

    For a process, each member that has a value for every effect has a column for each quantile.
    """

    def __init__(self, labelled: Labelled, title: str, notes: list[str], heading: str) -> None:
        super().__init__(labelled, title, notes)
        self._heading = heading

    def _by_effect(self, name: str) -> Any:
        labelled = self._labelled
        values = labelled.gathered(name)
        if labelled.qs is None:
            return self._series(values)
        effects = pd.Index(labelled.labels.iloc[:, 0])
        return pd.DataFrame(values.reshape(-1, len(effects)).T, effects, pd.Index(labelled.qs))

    @property
    def margeff(self) -> Any:
        """The effects."""
        return self._by_effect("values")

    @property
    def margeff_se(self) -> Any:
        """Their standard errors."""
        return self._by_effect("se")

    @property
    def margeff_cov(self) -> pd.DataFrame:
        """Their covariance. For a process it is joint, as its `cov_params` is."""
        return self._cov()

    @property
    def tvalues(self) -> Any:
        """Each effect over its standard error."""
        return self._by_effect("tvalues")

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values, each for its own effect."""
        return self._by_effect("pvalues")

    def _columns(self) -> dict[str, np.ndarray]:
        names = {self._heading: "values", "std err": "se", "t": "tvalues", "P>|t|": "pvalues"}
        return {heading: self._labelled.gathered(name) for heading, name in names.items()}

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table with statsmodels' columns, and t in place of its z."""
        names = [self._heading, "Std. Err.", "t", "Pr(>|t|)", "Conf. Int. Low", "Conf. Int. Hi."]
        values = np.column_stack([*self._columns().values(), self.conf_int(alpha)])
        return pd.DataFrame(values, self._labelled.index, names)


class Changes(NamedTuple):
    """What `Margins` is made of."""

    labelled: Labelled
    title: str
    notes: list[str]
    heading: str

    def restated(self, labelled: Labelled, notes: list[str]) -> Changes:
        """Return other numbers for the same rows, with more notes."""
        return self._replace(labelled=labelled, notes=[*dict.fromkeys([*self.notes, *notes])])


def margins(subject: Subject, request: Request) -> Changes:
    """Return each variable's effect on the curve of a typical group."""
    if isinstance(request.at, dict):
        raise OptionError("Values of the variables go in atexog=, as in atexog={'age': 50}.")
    if request.at == "all":
        raise OptionError("at='all' is not available. For the effect at given values, use atexog=.")
    check_choice("at", request.at, PLACES)
    check_choice("method", request.method, _HEADINGS)
    if (request.dummy or request.count) and request.method.endswith("ex"):
        raise OptionError("A discrete change has no elasticity. Use method='dydx' or 'eydx'.")
    variables = Variables(subject.model)
    names = _chosen(variables, request.variables)
    population = Population.of(variables, request.at, request.atexog)
    response, transform = _outcome(variables, request)
    doubts = [
        doubt
        for name, value in population.held.items()
        if not variables.is_factor(name)
        for doubt in beyond_data(variables, name, [value])
    ]
    labels = []
    parts = []
    for name in names:  # One at a time, since each has several copies of the design.
        for change in _changes(population, name, request):
            sums = Sums(subject.model, change.terms, population.weights, transform)
            found, problems = _estimated(subject, sums, change, request.method)
            labels.append(change.label)
            parts.append(found)
            doubts += problems
    for doubt in doubts:
        warn(doubt)
    blocks = [concatenated(block) for block in zip(*parts, strict=True)]
    frame = pd.DataFrame({"variable": labels})
    qs = Labelled.quantiles_of(subject, frame)
    notes = [
        *_setting(population, names, request),
        *subject.level_note(),
        *doubts,
        *subject.fit_notes(),
    ]
    title = f"Marginal effects on {response}: {Naming.of(subject.results).typical}"
    labelled = Labelled(blocks, frame, qs, IDENTITY, subject.joint_cov)
    return Changes(labelled, title, notes, _HEADINGS[request.method])


def _chosen(variables: Variables, asked: Any) -> list[str]:
    """Return the variables whose effects are wanted."""
    dates = [name for name in variables.names if variables.coding.kinds[name] == "date"]
    barred = [*variables.group_keys, *(name for name in dates if not variables.is_factor(name))]
    names = variables.checked(asked, "variables=")
    if refused := [name for name in names if name in barred]:
        raise OptionError(
            f"{listed(refused)} is a date or names groups, and has no slope. Compare its values "
            "with adjusted()."
        )
    usual = [name for name in variables.names if name not in (*barred, *variables.offsets)]
    if not (names := list(dict.fromkeys(names)) or usual):
        raise OptionError("The model has no covariate whose effect could be taken.")
    return names


def _outcome(variables: Variables, request: Request) -> tuple[str, Transform]:
    """Return the name of y, and the function of the curve whose changes are the effects."""
    model = variables.model
    response = model.design.layout.response
    inner = IDENTITY
    if request.back_transform and not model.log_link:
        if (logged := logged_response(variables.coding)) is None:
            raise OptionError(f"back_transform= is for a logged response, and {response} is not.")
        response = logged.name
        inner = logged.inverse
    if not request.method.startswith("ey"):
        return response, inner
    return response, Transform(
        lambda curve: LOG.value(inner.value(curve)),
        lambda curve: inner.slope(curve) / inner.value(curve),
    )


def _changes(population: Population, name: str, request: Request) -> list[Change]:
    variables = population.variables
    if variables.is_factor(name):
        return population.levels(name)
    column = variables.frame[name]
    if variables.is_discrete(name) and (request.dummy or name in _stepped(variables)):
        return population.levels(name)
    if request.count and column.nunique() > 2 and ((column % 1 == 0) & (column >= 0)).all():
        return [population.unit(name)]
    return [population.slope(name, request.method.endswith("ex"))]


def _stepped(variables: Variables) -> frozenset[str]:
    """Return the names that terms compare or look up, so that the curve may jump with them."""
    used = all_uses(matrix.text for matrix in variables.coding.fixed)
    return used.compared | used.as_labels


def _estimated(
    subject: Subject, sums: Sums, change: Change, method: str
) -> tuple[list[Quantities], list[str]]:
    """Return an effect at each fit, and a warning if it has no meaning."""
    found = [sums.at(result.record) for result in subject.results]
    if any(np.isnan(each.values).any() for each in found):
        cause = "infinite or undefined" + (", or not positive," if method.startswith("ey") else "")
        return found, [
            f"{change.label} has no effect to report: the curve is {cause} at some rows."
        ]
    if change.at_edge is None or not change.terms[0].factor.any():  # No slope, or one times x = 0.
        return found, []
    estimates = subject.results[0].record.solution.estimates
    if not sums.by_row(estimates).any():
        return found, [
            f"The curve is flat in {change.label} at every row, so its slope is zero. If it moves "
            "in steps, compare its values with adjusted()."
        ]
    if _is_steep(sums, change, estimates):
        lost = [each.combined(np.full((1, 1), np.nan)) for each in found]
        lost = [replace(new, by_params=old.by_params) for new, old in zip(lost, found, strict=True)]
        return lost, [
            f"The slope in {change.label} is infinite at an end of the data, as that of a square "
            "root is at zero, so it has no average. Use at='mean', or adjusted()."
        ]
    return found, []


def _is_steep(sums: Sums, change: Change, estimates: Any) -> bool:
    """Tell whether the two secants at an end of the data disagree, as if they had no limit."""
    first, second = (
        replace(sums, terms=sums.terms[start : start + 2]).by_row(estimates) for start in (0, 2)
    )
    # There the secants' weights are 2.5 and -1.5, in one order or the other.
    near = np.maximum(np.abs(first), np.abs(second)) / 2.5
    far = np.minimum(np.abs(first), np.abs(second)) / 1.5
    usual = np.abs(first + second).mean()
    return bool((change.at_edge & (near - far > _MOST_BEND * np.maximum(usual, near))).any())


def _setting(population: Population, names: list[str], request: Request) -> list[str]:
    """Say where the effects are taken."""
    variables = population.variables
    sentences = []
    if request.at == "overall":
        is_weighted = np.ptp(variables.weights) > 0
        sentences.append(
            f"Averaged over the fit's rows{', with their weights' * int(is_weighted)}."
        )
    if population.held:
        sentences.append(f"Held at {stated(population.held)}.")
    free = [name for name in variables.names if name not in population.held]
    if population.is_one_row and free:
        sentences.append(f"The columns of {', '.join(free)} are at their means.")
    notes = [" ".join(sentences)]
    if variables.group_keys:
        notes.append("Groups keep their means, so an effect through within() is the within one.")
    stepped = [name for name in names if name in _stepped(variables)]
    if stepped := [name for name in stepped if not variables.is_discrete(name)]:
        notes.append(f"A slope leaves out any jump that the formula has in {', '.join(stepped)}.")
    return notes
