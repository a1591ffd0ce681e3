"""The rows at which a marginal effect is taken, and each variable's slope or change there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.core.sample import Covariates
from qmix.errors import OptionError
from qmix.results.contrasts.sums import Term, coded
from qmix.results.contrasts.variables import Variables
from qmix.results.plots.held import written

PLACES = ("overall", "mean", "median", "zero")
_STEP = 1e-5  # Of a secant, in the covariate's standard deviations: near the cube root of rounding.
_LEAST_SIZE = 1e-4  # In the same units. A positive value under it takes the step of this one.


class Change(NamedTuple):
    """One marginal effect: at each row, a weighted sum of the curve at rows like it."""

    label: str
    terms: list[Term]
    at_edge: np.ndarray | None = (
        None  # For a slope, the rows that have neighbours on one side only.
    )


@dataclass(frozen=True)
class Population:
    """The rows over which effects are averaged.

    Attributes
    ----------
    frame : DataFrame
    shares : ndarray
        Each row's weight. They sum to one.
    is_one_row : bool
        Whether the rows' designs are averaged first, which puts a factor's columns at their means.
    held : dict
        The variables that have one value in all rows.
    """

    variables: Variables
    frame: pd.DataFrame
    shares: np.ndarray
    is_one_row: bool
    held: dict[str, Any]

    @classmethod
    def of(cls, variables: Variables, at: str, atexog: Any) -> Population:
        """Return the fit's rows, with some variables or all of them set to one value."""
        weights = variables.weights
        given = variables.given(atexog, "atexog=")
        if several := [name for name, values in given.items() if len(values) > 1]:
            raise OptionError(f"atexog= takes one value of {several[0]}. Call once for each.")
        held = {name: values[0] for name, values in given.items()}
        for name in variables.names:
            averaged = name in variables.group_keys or (at == "mean" and variables.is_factor(name))
            if at != "overall" and name not in held and not averaged:
                held[name] = _central(variables, name, at)
        frame, shares = variables.tallied(variables.frame.assign(**held), weights)
        return cls(variables, frame, shares, at != "overall", held)

    @property
    def weights(self) -> np.ndarray:
        """The matrix that averages the rows' effects."""
        return np.ones((1, 1)) if self.is_one_row else self.shares[None]

    def _term(self, name: str, values: Any, factor: Any) -> Term:
        """Return the rows with other values of one variable."""
        rows = coded(self.variables.model, self.frame.assign(**{name: values}))
        factor = np.broadcast_to(factor, len(self.frame))
        if not self.is_one_row:
            return Term(rows, factor)
        mean = self.shares[None]
        extra = {key: mean @ each for key, each in rows.extra.items()}
        return Term(Covariates(mean @ rows.x, mean @ rows.z, extra), factor[:1])

    def levels(self, name: str) -> list[Change]:
        """Return the change from the reference level to each other one."""
        levels = self.variables.levels(name) or []
        base = self.variables.reference(name)
        start = self._term(name, base, -1.0)
        return [
            Change(
                f"{name}[{written(level)} - {written(base)}]", [self._term(name, level, 1), start]
            )
            for level in levels
            if level != base
        ]

    def unit(self, name: str) -> Change:
        """Return half the change from one less to one more, as statsmodels takes it for a count."""
        x = self.frame[name]
        return Change(name, [self._term(name, x + 1, 0.5), self._term(name, x - 1, -0.5)])

    def slope(self, name: str, times_value: bool) -> Change:
        """Return the derivative, or with `times_value` that by the variable's logarithm.

        It is interpolated between two secants, over (x - 2h, x - h) and (x + h, x + 2h). Neither
        holds x, so a jump at an observed value does no harm. At an end of the data, where a spline
        may stop, both lie on the inner side.
        """
        seen = self.variables.frame[name].to_numpy(float)
        x = self.frame[name].to_numpy(float)
        step = np.full(len(x), _STEP * (seen.std() or 1.0))
        if seen.min() > 0:  # A logarithm bends the faster the nearer its argument is to zero.
            step *= (np.abs(x) / (seen.std() or 1.0)).clip(_LEAST_SIZE, 1)
        at_low = (seen.min() <= x) & (x - 2 * step < seen.min())
        at_high = (x <= seen.max()) & (x + 2 * step > seen.max())
        first = np.select([at_low, at_high], [1.5, -2.5], -1.5)  # The secants' midpoints, in steps.
        second = np.select([at_low, at_high], [2.5, -1.5], 1.5)
        terms = []
        for middle, other in ((first, second), (second, first)):
            low = x + (middle - 0.5) * step
            high = x + (middle + 0.5) * step
            factor = other / (other - middle) / (high - low) * (x if times_value else 1.0)
            terms += [self._term(name, high, factor), self._term(name, low, -factor)]
        return Change(name, terms, (at_low | at_high)[: len(terms[0].factor)])


def _central(variables: Variables, name: str, at: str) -> Any:
    """Return the value at which ``at=`` holds a variable."""
    column = variables.frame[name]
    if variables.is_factor(name):
        totals = pd.Series(variables.weights).groupby(column, observed=True).sum()
        return variables.reference(name) if at == "zero" else totals.idxmax()
    if at == "median":
        return variables.quantiles(name, [0.5])[0]
    is_covariate = name not in variables.offsets and column.dtype.kind not in "mM"
    return 0.0 if at == "zero" and is_covariate else variables.mean(name)
