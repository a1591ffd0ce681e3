"""The results of a linear model with several grouping factors."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from qmix.errors import OptionError, listed, suggestion
from qmix.formula.coding import NewRows
from qmix.formula.tables.factors import Factor, Factors
from qmix.inference.latent import drawn_nested_effects
from qmix.results.base import QuantileResults
from qmix.results.deconvolution import DeconvolutionPredictor, DeconvolutionResults
from qmix.results.predictor import Predictor, match
from qmix.solvers.multilevel.standard_errors import FEW_LEVELS

_ROUGH_LEVELS = 10  # With fewer, a factor's variance is only a rough guide.


class _Predictor(Predictor):
    """Predictions with several factors. `group` has a column for each, numbered in one run."""

    @property
    def _factors(self) -> Factors:
        factors = self.model.design.layout.factors
        assert factors is not None
        return factors

    def fitted_groups(self) -> np.ndarray:
        """Return each row's level of each factor."""
        return self.model.rows.sample.levels + self._factors.starts[:-1]

    def groups_of(self, new: NewRows, new_groups: str) -> np.ndarray:
        """Return each new row's level of each factor."""
        found = []
        for factor, start in zip(self._factors.each, self._factors.starts, strict=False):
            keys = [new.keys[key] for key in factor.keys]
            given = None if any(key is None for key in keys) else keys
            codes = match(given, len(new.x), factor.labels, factor.name, new_groups)
            found.append(np.where(codes < 0, -1, codes + start))
        return np.column_stack(found)

    def by_row(self, values: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Give each row the values of its level of each effect's factor."""
        owners = self._factors.owners
        picked = values[group[:, owners], np.arange(len(owners))]
        picked[group[:, owners] < 0] = 0.0
        return picked

    def posterior_variance(self, by_effects: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Add up the factors' variances, and the covariances of crossed ones."""
        solution = self.fit.solution
        variance = np.zeros(len(group))
        for place, codes in enumerate(group.T):
            prior = solution.estimates.cov_re * (self._factors.owners == place)
            cov = np.where((codes >= 0)[:, None, None], solution.effects_cov[codes], prior)
            variance += np.einsum("ni,nij,nj->n", by_effects, cov, by_effects)
        if solution.effects_shared is not None:
            shared = self.by_row(solution.effects_shared, group) * by_effects[:, :, None]
            owners = self._factors.owners
            variance += np.einsum("nir,ij,njr->n", shared, owners[:, None] != owners, shared)
        return variance


class _ByFactor(dict[Hashable, Any]):
    """Values by factor and label. MixedLM's users ask by the label alone."""

    def __missing__(self, key: Hashable) -> Any:
        raise KeyError(
            f"{key!r} is not a key. With several factors, a key is a factor's name and a label, "
            f"such as {next(iter(self))!r}. ranef() gives them all as a table."
        )


class MultilevelResults(QuantileResults):
    """The fit of a model with nested or crossed factors.

    An effect's name begins with its factor's, as in ``"clinic: Intercept"``, and `cov_re` is block
    diagonal. `n_groups` counts the levels of the outermost factor, or if there is none the finest.
    """

    predictor_class: ClassVar[type[Predictor]] = _Predictor
    _criteria_suffix: ClassVar[str] = " (approx.)"

    @property
    def _factors(self) -> Factors:
        assert self._layout.factors is not None
        return self._layout.factors

    @property
    def group_counts(self) -> pd.Series:
        """The number of levels of each factor."""
        return pd.Series({factor.name: len(factor.labels) for factor in self._factors.each})

    def _posteriors(self, place: int) -> tuple[Factor, np.ndarray, np.ndarray]:
        factors = self._factors
        solution = self._fit.solution
        rows = slice(*factors.starts[place : place + 2])
        own = factors.owners == place
        cov = solution.effects_cov[rows][:, own][:, :, own]
        return factors.each[place], solution.effects[rows][:, own], cov

    @property
    def random_effects(self) -> dict[Hashable, pd.Series]:
        """Each group's predicted effects, by its factor's name and its label."""
        return _ByFactor(
            ((factor.name, label), pd.Series(values, factor.effects))
            for factor, means, _ in map(self._posteriors, range(len(self._factors.each)))
            for label, values in zip(factor.labels, means, strict=True)
        )

    @property
    def random_effects_cov(self) -> dict[Hashable, pd.DataFrame]:
        """The conditional covariance of each group's effects, under the same keys."""
        return _ByFactor(
            ((factor.name, label), pd.DataFrame(cov, factor.effects, factor.effects))
            for factor, _, covs in map(self._posteriors, range(len(self._factors.each)))
            for label, cov in zip(factor.labels, covs, strict=True)
        )

    def ranef(self, factor: str | None = None) -> pd.DataFrame:
        """Return each group's predicted effects and their conditional standard deviations.

        Parameters
        ----------
        factor : str, optional
            A name from `group_counts`. Without it, the factors' tables are stacked under an index
            of ``factor`` and ``group``, with NaN for an effect that a factor does not have.
        """
        tables = self._effect_tables()
        if factor is None:
            keys = [(name, label) for name, table in tables.items() for label in table.index]
            index = pd.MultiIndex.from_tuples(keys, names=["factor", "group"])
            return pd.concat(tables.values(), ignore_index=True).set_axis(index)
        if factor not in tables:
            raise OptionError(f"The model has no factor {factor!r}. {suggestion(factor, tables)}")
        return tables[factor]

    def _effect_tables(self) -> dict[str, pd.DataFrame]:
        return {
            factor.name: self._effect_table(factor.labels, factor.effects, means, covs)
            for factor, means, covs in map(self._posteriors, range(len(self._factors.each)))
        }

    def _effect_df(self) -> np.ndarray:
        most = np.repeat(self.group_counts.to_numpy() - 1, self._factors.widths)
        return super()._effect_df() if self._fit.uncertainty.parts is None else most.clip(1)

    def _group_facts(self) -> list[tuple[str, str]]:
        return [(f"No. {name}", str(count)) for name, count in self.group_counts.items()]

    def _facts(self) -> list[tuple[str, str]]:
        return [(name + self._criteria_suffix, value) for name, value in super()._facts()]

    def _error_note(self) -> str | None:
        factors = self._factors
        if self.cov_type in ("louis", "oakes"):
            return "Standard errors come from the observed information of the EP approximation."
        if self._fit.uncertainty.parts is None:
            return None
        cluster = factors.each[factors.cluster].name
        cause = "The factors are crossed"
        if factors.outermost is not None:
            cause = f"{self._layout.group_name} has under {FEW_LEVELS} levels"
        return (
            f"{cause}, so standard errors come from a sandwich by {cluster}, plus the variance "
            "that the model gives to the effects of factors that do not lie within it."
        )

    def _unit(self) -> str:
        resampled = self.cov_type == "bootstrap"
        return str(
            self._layout.group_name if resampled else self._factors.each[self._factors.cluster].name
        )

    def _own_notes(self) -> list[str]:
        approximate = (
            "With several grouping factors the fit is by expectation propagation, and the "
            "log-likelihood and the criteria are approximate."
        )
        return [approximate, *self._of_few_levels(), *super()._own_notes()]

    def _of_few_levels(self) -> list[str]:
        if not (
            few := [name for name, count in self.group_counts.items() if count < _ROUGH_LEVELS]
        ):
            return []
        return [
            f"{listed(few)} has so few levels that its variance, and the error of any effect "
            "that is constant within it, are only a rough guide. Consider fixed effects for it."
        ]


class _NestedPredictor(_Predictor, DeconvolutionPredictor):
    """Predictions of a fit by deconvolution with two nested factors."""


class NestedDeconvolutionResults(DeconvolutionResults, MultilevelResults):
    """A fit by deconvolution with two nested factors. It has the members of both its bases.

    The sandwich is always by the outer factor. In `selection`, `bic` counts the inner one's levels.
    """

    predictor_class = _NestedPredictor
    _criteria_suffix = ""

    def _unit(self) -> str:
        return str(self._layout.group_name)

    def drawn_effects(self, rng: np.random.Generator) -> np.ndarray:
        """Draw both factors' effects from their joint posterior. It is for qmix's own use."""
        outermost = self._factors.outermost
        assert outermost is not None
        levels = self.predictor.fitted_groups()
        inner, rows = np.unique(levels[:, 1 - outermost], return_index=True)
        return drawn_nested_effects(self._fit.solution, inner, levels[rows, outermost], rng)

    def _own_notes(self) -> list[str]:
        if self.cov_type != "sandwich" or self.n_groups >= FEW_LEVELS:
            return [*super()._own_notes(), *self._of_few_levels()]
        few = (
            f"{self._unit()} has under {FEW_LEVELS} levels, so its variance is only a rough guide, "
            "and so is every standard error, even that of a covariate of the rows. The intervals "
            "allow for that through t, and so are wide. Consider fixed effects for it, which "
            "leave a sandwich by the inner factor."
        )
        return [*super()._own_notes(), few]
