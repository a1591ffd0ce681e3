"""A model's data, under the names that statsmodels and the results look for."""

from __future__ import annotations

import copy
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd

from qmix.core.sample import Sample
from qmix.errors import NotAvailableError, check_choice
from qmix.formula.build import ready_for_new_data
from qmix.formula.coding import Coding
from qmix.formula.design import Design, Rows
from qmix.formula.syntax.text import quoted
from qmix.formula.terms import all_uses


class ModelData:
    """Views of a model's design."""

    design: Design

    @property
    def rows(self) -> Rows:
        """The data, sorted by group."""
        if self.design.rows is None:
            raise NotAvailableError(
                "This needs the data, which were removed from these results. Fit the model again, "
                "or save it with its data."
            )
        return self.design.rows

    @property
    def sample(self) -> Sample:
        """The arrays that the solver reads."""
        return self.for_solver(self.rows.sample)

    def for_solver(self, sample: Sample) -> Sample:
        """Return some of the rows as the solver reads them: with any offset off the response."""
        if "offset" not in sample.extra:
            return sample
        return replace(sample, y=sample.y - sample.extra["offset"])

    def check_responses(self, y: np.ndarray) -> None:
        """Refuse new responses that the model could not have been fitted to."""

    @property
    def data(self) -> SimpleNamespace:
        """The names, where statsmodels looks for them."""
        layout = self.design.layout
        names = {key: list(layout.x_names) for key in ("xnames", "param_names", "cov_names")}
        return SimpleNamespace(ynames=layout.response, **names)

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model made from arrays."""
        return self.design.coding.formula if self.design.coding else None

    @property
    def endog(self) -> np.ndarray:
        """The response of the rows used, in the input's order."""
        return self.rows.restore(self.rows.sample.y)

    @property
    def exog(self) -> np.ndarray:
        """The design of the fixed effects, likewise."""
        return self.rows.restore(self.rows.sample.x)

    @property
    def exog_re(self) -> np.ndarray:
        """The design of the random effects, likewise."""
        return self.rows.restore(self.rows.sample.z)

    @property
    def groups(self) -> np.ndarray:
        """The label of each row's group, likewise."""
        return self.rows.restore(self.rows.sample.by_row(self.design.layout.labels.to_numpy()))

    @property
    def group_labels(self) -> list[Any]:
        """The groups' labels, in order."""
        return list(self.design.layout.labels)

    @property
    def exog_re_names(self) -> list[str]:
        """The names of the random effects."""
        return list(self.design.layout.z_names)

    def design_matrix(self, data: Any, *, effects: str = "fixed") -> pd.DataFrame:
        """Code new data as the fit's were, with the same levels, centres and knots.

        Parameters
        ----------
        data : table
            It needs no response. A row with a missing value gives NaN.
        effects : {"fixed", "random"}
            Whether to give the columns of `exog` or of `exog_re`.

        Returns
        -------
        DataFrame
            On the index of `data`. An offset is no part of it.
        """
        check_choice("effects", effects, ("fixed", "random"))
        if self.design.coding is None:
            raise NotAvailableError("A model made from arrays has no formula to code new data by.")
        random = effects == "random"
        new = self.checked_coding().code(data, random, False)
        names = self.design.layout.z_names if random else self.design.layout.x_names
        values = np.full((len(new.labels), len(names)), np.nan)
        values[new.complete] = new.z if random else new.x
        return pd.DataFrame(values, new.labels, names)

    def formulas(self) -> list[str]:
        """Return the lines that state the model."""
        return [" ".join(self.formula.split())] if self.formula else []

    def notes_on_groups(self) -> list[str]:
        """Return the ways in which the groups may not be what the user meant."""
        layout = self.design.layout
        if self.design.coding is not None and layout.group_name and not layout.z_names:
            # With row weights this is the fit to prefer, so no bar term is advised.
            return [] if layout.row_weighting else [self._note_on_clusters()]
        restarts = layout.restarts or {}
        return [self._note_on_restarts(group, arms) for group, arms in restarts.items()]

    def _note_on_clusters(self) -> str:
        layout = self.design.layout
        # Values that groups= held go by the option's name. Early files have no other record.
        name = layout.cluster_column or layout.group_name
        if name is None or (name == "groups" and layout.cluster_column is None):
            cure = f"put the groups in a column, say id, and {self._how_to_add('(1 | id)')}"
        else:
            cure = self._how_to_add(f"(1 | {quoted(name)})")
        return (
            "No random effect was fitted: unlike MixedLM's, groups= here only clusters the "
            f"standard errors. For a random intercept, {cure} in place of groups=."
        )

    def _how_to_add(self, bar: str) -> str:
        """Say where a bar term goes."""
        return f"add {bar} to the formula"

    def _note_on_restarts(self, group: str, arms: list[str]) -> str:
        if self.design.coding is None:
            cure = "pass groups that give each a label of its own"
        else:
            cure = f"group by the combinations, as in (1 | {':'.join(map(quoted, arms))}:{group})"
        return (
            f"The labels of {group} seem to start again at each level of {' and '.join(arms)}. A "
            "group has the same times at several levels, and its responses there are no more "
            f"alike than strangers'. If they are different individuals, {cure}. Merged, they "
            "distort the variances and the standard errors."
        )

    def checked_coding(self) -> Coding:
        """Return the coding, ready for new data. The check is put off until it is first needed."""
        self.design = ready_for_new_data(self.design)
        assert self.design.coding is not None
        return self.design.coding

    def without_data(self) -> Self:
        """Return a copy that has no rows."""
        self.design = ready_for_new_data(self.design)
        bare = copy.copy(self)
        bare.design = replace(self.design, rows=None)
        return bare

    def variables(self) -> pd.DataFrame:
        """Return the covariates of the rows used, as new data would give them."""
        coding = self.design.coding
        frame = self.rows.frame
        if coding is None or frame is None:
            return pd.DataFrame(self.exog, columns=self.design.layout.x_names)
        return frame[coding.variables(effects=True)]

    def is_continuous(self, name: str) -> bool:
        """Tell whether a numeric variable may take values between those in the data."""
        coding = self.design.coding
        return coding is None or name not in all_uses(each.text for each in coding.fixed).as_labels

    def factor_codes(self) -> dict[str, tuple[list[Any], np.ndarray]]:
        """Return the levels, and their columns' values, of each term of one categorical factor."""
        coding = self.design.coding
        terms = self.design.layout.terms
        start = 0
        found = {}
        names = {tuple(columns): name for name, columns in terms.items()}
        for matrix in coding.fixed if coding else ():
            for factor, codes in matrix.codes.items():
                columns = tuple(start + column for column in matrix.terms[factor])
                if columns:
                    found[names[columns]] = matrix.levels[factor], codes
            start += len(matrix.names)
        return found
