"""The lesser members of MixedLM and QuantReg, on a model."""

from __future__ import annotations

from collections.abc import Hashable
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from qmix.models.data import ModelData
from qmix.results.compat.absent import Absences
from qmix.results.compat.counts import EffectCounts
from qmix.results.constant import spans_constant

_ABSENT = {
    "score score_full score_sqrt hessian information": (
        "Derivatives stay inside each method. Use loglike() for the likelihood, or the results' "
        "cov_params() after fit(cov_type='louis') for the inverse of the information."
    ),
    "fit_regularized cov_pen fe_pen re_pen": (
        "It fits no such penalties. To choose among terms, use qmix.compare or cross_validate()."
    ),
    "get_distribution": "Use the results' simulate() for draws, and forecast() for quantiles.",
    "get_fe_params get_scale": (
        "A quantile model has no closed form for them, given the covariance. Use the results' "
        "params and scale."
    ),
    "endog_li exog_li exog_re_li exog_re2_li": (
        "The rows are not kept in lists. Use group_list(), as in group_list(model.exog)."
    ),
    "wendog wexog whiten pinv_wexog": "Nothing is whitened. Use endog and exog.",
    "k_params use_sqrt": "The parameters are not packed. The results' df_modelwc counts them.",
    "reml": "No fit is by REML, which a quantile model has no counterpart of.",
    "initialize": "A model cannot be changed. Make a new one.",
}


class ModelMembers(ModelData, EffectCounts, Absences, absent=_ABSENT):
    """Counts and groupings under statsmodels' names."""

    is_linear: ClassVar[bool]

    def _counted(self) -> Any:
        return self

    @property
    def nobs(self) -> int:
        """The number of rows used, each as often as a frequency weight says."""
        return round(self.design.layout.nobs)

    @property
    def n_totobs(self) -> int:
        """The same as `nobs`."""
        return self.nobs

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.design.layout.labels)

    @property
    def rank(self) -> int:
        """The number of fixed effects. A design of lower rank is refused."""
        return self.k_fe

    @property
    def k_constant(self) -> int:
        """One if the fixed effects span a constant, and otherwise zero."""
        return int(self.is_linear and spans_constant(self.design))

    @property
    def df_model(self) -> int:
        """The number of fixed effects, less `k_constant`."""
        return self.k_fe - self.k_constant

    @property
    def df_resid(self) -> float:
        """The groups less the columns that are constant in them. Results have their own."""
        return self.design.layout.df

    @property
    def exog_vc(self) -> SimpleNamespace:
        """The ``names`` of ``vc_formula``'s components. Their columns are in `exog_re`."""
        return SimpleNamespace(names=list(self._vc_columns()))

    @property
    def row_indices(self) -> dict[Hashable, np.ndarray]:
        """The places of each group's rows in `endog`, by its label."""
        places = np.split(self.rows.order, self.rows.sample.offsets[1:-1])
        return dict(zip(self.design.layout.labels, map(np.copy, places), strict=True))

    def group_list(self, array: Any) -> list[np.ndarray]:
        """Split an array that has a row for each of `endog`'s into a part for each group."""
        return [np.asarray(array)[places] for places in self.row_indices.values()]
