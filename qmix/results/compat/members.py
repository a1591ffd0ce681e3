"""The members that statsmodels' users look for, on one fit and on a process."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qmix.errors import NotAvailableError, check_choice, warn
from qmix.inference import sparsity
from qmix.results.attributes import Attributes
from qmix.results.compat import measures
from qmix.results.compat.absent import Absences
from qmix.results.compat.counts import EffectCounts
from qmix.results.compat.measures import Measure
from qmix.results.predictor import Predictor
from qmix.results.reports.frames import Summary2
from qmix.results.reports.notes import merged
from qmix.results.reports.rendering import Summary
from qmix.results.reports.summary import Labels

_ABSENT = {
    "rsquared rsquared_adj ess ssr centered_tss uncentered_tss mse mse_model mse_resid mse_total": (
        "Sums of squares measure a fit of the mean. Use prsquared, or model.cross_validate()."
    ),
    "fvalue f_pvalue": "That test rests on sums of squares. Use wald_test_terms() or f_test().",
    "compare_f_test compare_lm_test compare_lr_test": (
        "That test needs the errors' law to be the model's, and here it is a working one. Use "
        "wald_test() on the larger model, or qmix.compare."
    ),
    "HC0_se HC1_se HC2_se HC3_se cov_HC0 cov_HC1 cov_HC2 cov_HC3 get_robustcov_results cov_kwds": (
        "The default errors are already robust, and clustered by the model's groups. Use bse and "
        "cov_params(), or choose others with fit(cov_type=) or bootstrap()."
    ),
    "bsejac bsejhj covjac covjhj hessv score_obsv": (
        "The scores and the Hessian are not kept. For the errors that they give, use "
        "fit(cov_type='empirical'), 'sandwich' or 'louis', and then bse or cov_params()."
    ),
    "resid_pearson": "scale is not the errors' variance. Use resid, or centile() for z-scores.",
    "cov_re_unscaled": "scale is not a variance here, so their ratio means nothing. Use cov_re.",
    "params_object use_sqrt": "The parameters are not packed. Use params, cov_re and scale.",
    "profile_re": (
        "A working likelihood's profile gives no valid interval. Use variance_components, after "
        "bootstrap(interval='percentile') if a variance is near zero."
    ),
    "cov_pen freepat": "No parameter is penalized or held. See the model's cov_struct=.",
    "hist history": "The search is recorded in mle_retvals['trace'].",
    "get_nlfun": "For a function of the coefficients, apply it to bootstrap().boot_params.",
    "initialize": "Results cannot be changed. Call the model's fit().",
}


class AbsentMembers(Absences, absent=_ABSENT):
    """What MixedLM's and QuantReg's results have, and these do not."""


def _told(measure: Measure) -> Any:
    if measure.caution:
        warn(measure.caution)
    return measure.value


class Summarized:
    """`summary2`, for whatever has a `summary`."""

    if TYPE_CHECKING:

        def summary(  # noqa: D102
            self, alpha: float, *, title: str | None, yname: str | None, xname: Labels
        ) -> Summary: ...

    def summary2(
        self,
        yname: str | None = None,
        xname: Labels = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Summary2:
        """Return the summary in statsmodels' second form, whose ``tables`` are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str, optional
            Such as ``"%.2f"``, for printing. By default a number keeps three significant digits
            or more. The tables themselves are never rounded.
        """
        first = self.summary(alpha, title=title, yname=yname, xname=xname)
        return Summary2(first, alpha, float_format)


class Members(Attributes, EffectCounts, Summarized):
    """Measures of one fit, and its lesser members."""

    if TYPE_CHECKING:

        @property
        def predictor(self) -> Predictor: ...  # noqa: D102
        @property
        def fittedvalues(self) -> pd.Series: ...  # noqa: D102
        @property
        def resid(self) -> pd.Series: ...  # noqa: D102

    def measure(self, name: str) -> Measure:
        """Return a member's value and its caution, with no warning. It is for qmix's own use."""
        if name == "vcomp":
            return measures.component_variances(self.model, self._fit)
        if name == "icc_by_factor":
            return measures.variance_shares(self.model, self.predictor)
        of_fitted = {
            "prsquared": measures.pseudo_r_squared,
            "share_under": measures.share_under_fit,
        }
        fitted = self.fittedvalues.to_numpy()[self.model.rows.order]
        return of_fitted[name](self.model, self._fit, fitted)

    def _counted(self) -> Any:
        return self.model

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's R1: one less the check loss of `resid` over a constant's.

        With random effects, it is what the covariates and the groups' predicted effects explain
        together, in the rows that were fitted. It warns where that flatters the fit most.
        """
        return _told(self.measure("prsquared"))

    @property
    def share_under(self) -> float:
        """The share of the responses under `fittedvalues`, with those on them counted as half.

        Rows whose fitted value lies beyond a limit are left out. With random effects it is no
        test of the model, and it warns if it is far from q.
        """
        return _told(self.measure("share_under"))

    @property
    def icc(self) -> float:
        """The share of the variance about the fixed part that is due to all the random effects.

        It is ``mean(z' cov_re z) / (mean(z' cov_re z) + var(errors))``: with an intercept alone,
        the correlation of two rows of a group. The errors' variance is that of the fitted law
        after deconvolution, and otherwise the residuals' plus the predicted effects' own. A curve
        is replaced by its tangent, and `glqmm` gives the share on the log scale.
        """
        return float(self.icc_by_factor.sum())

    @property
    def icc_by_factor(self) -> pd.Series:
        """Each grouping factor's part of `icc`."""
        return _told(self.measure("icc_by_factor"))

    @property
    def vcomp(self) -> np.ndarray:
        """The variance components, as an array in the order of `vcomp_names`.

        After `mixedlm` they are those of ``vc_formula``. Otherwise each random effect has one.
        """
        return _told(self.measure("vcomp")).to_numpy(copy=True)

    @property
    def vcomp_names(self) -> list[str]:
        """The names of `vcomp`: the sorted keys of ``vc_formula``, or the effects' own."""
        return list(self.measure("vcomp").value.index)

    @property
    def k_constant(self) -> int:
        """One if the fixed effects span a constant, and otherwise zero."""
        return int(self._has_constant())

    @property
    def reml(self) -> bool:
        """False: no fit is by REML."""
        return False

    @property
    def iterations(self) -> int:
        """The number of iterations of the search."""
        return len(self._fit.solution.convergence.trace) - 1

    @property
    def wresid(self) -> pd.Series:
        """The same as `resid`, as in QuantReg."""
        return self.resid

    @property
    def eigenvals(self) -> np.ndarray:
        """The eigenvalues of X'X, for the fixed design X, in falling order."""
        if not self.model.is_linear:
            raise NotAvailableError("A curve has no one design. Use cov_params().")
        return np.linalg.svd(self.model.rows.sample.x, compute_uv=False) ** 2

    @property
    def condition_number(self) -> float:
        """The fixed design's largest singular value over its smallest."""
        values = self.eigenvals
        return float(np.sqrt(values[0] / values[-1]))

    def info_criteria(self, crit: str, dk_params: int = 0) -> float:
        """Return ``"aic"``, ``"bic"`` or ``"hqic"``, with `dk_params` more parameters counted."""
        penalties = {"aic": 2, "bic": np.log(self.nobs), "hqic": 2 * np.log(np.log(self.nobs))}
        name = str(crit).lower()
        check_choice("crit", name, penalties)
        return float(getattr(self, name) + penalties[name] * dk_params)

    def _density(self) -> sparsity.Density:
        model = self.model
        if not (model.kind == "lqmm" and sparsity.applies(model.design)):
            raise NotAvailableError(
                "sparsity and bandwidth are for a line fitted to independent rows with no weights. "
                "This model's standard errors use neither: see bse."
            )
        settings = self._fit.settings
        kernel = settings.kernel or sparsity.USUAL_KERNEL
        rule = settings.bandwidth or sparsity.USUAL_RULE
        return sparsity.estimate(model.sample, self._fit.solution.estimates, kernel, rule)

    @property
    def sparsity(self) -> float:
        """QuantReg's estimate of one over the errors' density at the quantile."""
        return self._density().sparsity

    @property
    def bandwidth(self) -> float:
        """The width of the kernel in `sparsity`."""
        return self._density().bandwidth


class ProcessMembers(Summarized):
    """The same measures of a process, by quantile. What they have to warn of is said once."""

    if TYPE_CHECKING:

        def __iter__(self) -> Iterator[Members]: ...

    def _by_quantile(self, name: str) -> dict[float, Any]:
        measured = {each.q: each.measure(name) for each in self}
        cautions = {q: [each.caution] if each.caution else [] for q, each in measured.items()}
        for message in merged(cautions):
            warn(message)
        return {q: each.value for q, each in measured.items()}

    @property
    def prsquared(self) -> pd.Series:
        """Koenker and Machado's R1 at each quantile. See `QuantileResults.prsquared`."""
        return pd.Series(self._by_quantile("prsquared"), name="prsquared").rename_axis("q")

    @property
    def share_under(self) -> pd.Series:
        """The share of the responses under each fit. See `QuantileResults.share_under`."""
        return pd.Series(self._by_quantile("share_under"), name="share_under").rename_axis("q")

    @property
    def icc(self) -> pd.Series:
        """The effects' share of the variance at each quantile. See `QuantileResults.icc`."""
        return self.icc_by_factor.sum().rename("icc")

    @property
    def icc_by_factor(self) -> pd.DataFrame:
        """Each grouping factor's part of `icc`: factors by quantiles."""
        return pd.DataFrame(self._by_quantile("icc_by_factor")).rename_axis(columns="q")

    @property
    def vcomp(self) -> pd.DataFrame:
        """The variance components: names by quantiles. See `QuantileResults.vcomp`."""
        return pd.DataFrame(self._by_quantile("vcomp")).rename_axis(columns="q")
