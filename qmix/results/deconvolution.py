"""The results of the deconvolution estimator."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qmix.core.records import Estimates
from qmix.results.base import QuantileResults
from qmix.results.predictor import Predictor
from qmix.solvers.deconvolution.curves.error_law import CurveErrors
from qmix.solvers.deconvolution.error_law import NormalMixtureLines
from qmix.solvers.deconvolution.first_step import SELECTION
from qmix.solvers.deconvolution.solver import DeconvolutionDetails


def _law_of(estimates: Estimates) -> NormalMixtureLines | CurveErrors:
    assert isinstance(estimates.own, NormalMixtureLines | CurveErrors)
    return estimates.own


class DeconvolutionPredictor(Predictor):
    """Predictions of a fit by deconvolution."""

    def estimation_variance(
        self, by_params: np.ndarray, by_effects: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """Let the effects make up for the error in the first step's mean, not in the quantile."""
        estimates = self.fit.solution.estimates
        uncertainty = self.fit.uncertainty

        def lines(vector: np.ndarray) -> np.ndarray:
            moved = estimates.with_vector(vector)
            return np.r_[moved.params, _law_of(moved).mean_params]

        if (replicates := uncertainty.replicates) and replicates.succeeded.sum() > 1:
            cov = np.cov(
                [lines(each) for each in replicates.draws[replicates.succeeded]], rowvar=False
            )
        else:  # The lines are linear in each estimate, so differences are exact.
            centre = estimates.vector()
            steps = np.abs(estimates.vector()) + 1
            jacobian = np.array([lines(centre + step) - lines(centre) for step in np.diag(steps)])
            cov = (jacobian.T / steps) @ uncertainty.cov @ (jacobian / steps[:, None])
        falls = self.by_row(self.sensitivity(), group)
        slopes = np.hstack([by_params, -np.einsum("ni,nij->nj", by_effects, falls)])
        return np.einsum("ni,ni->n", slopes @ cov, slopes)


class DeconvolutionResults(QuantileResults):
    """A fit by deconvolution.

    `llf` and the criteria are the first step's, and so are the same at every quantile. `scale` is
    the errors' mean check loss.
    """

    predictor_class = DeconvolutionPredictor
    has_working_law = False

    @property
    def _law(self) -> NormalMixtureLines | CurveErrors:
        return _law_of(self._fit.solution.estimates)

    @property
    def _details(self) -> DeconvolutionDetails:
        assert isinstance(self._fit.solution.details, DeconvolutionDetails)
        return self._fit.solution.details

    @property
    def n_components(self) -> int:
        """The number of normal components in the errors' law."""
        return len(self._law.masses)

    @property
    def selection(self) -> pd.DataFrame:
        """The laws that were tried. Here `bic` counts groups, not rows.

        A law that was too far behind to be chosen may have been left before it converged.
        """
        table = pd.DataFrame(self._details.selection, columns=SELECTION)
        return table.astype({"n_components": int, "n_params": int, "free": bool, "converged": bool})

    def error_law(self) -> pd.DataFrame:
        """Return each component's ``mass``, and its ``mean`` and ``sd`` at the mean covariates."""
        law = self._law
        means, sds = law.at(self._details.mean_row[None])
        values = np.column_stack([law.masses, means[0], sds[0]])
        return pd.DataFrame(values, columns=["mass", "mean", "sd"]).rename_axis("component")

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), ("Error Components", str(self.n_components))]

    def _own_notes(self) -> list[str]:
        note = (
            "The errors are a fitted mixture of normals. The log-likelihood and the criteria are "
            "that mixture's, and are the same at every quantile."
        )
        if self._layout.smooths:
            note += (
                " That mixture has no penalty on a smooth. So the criteria count every column, and "
                "favour straight lines; and level='marginal' is rougher than the smooth, with "
                "bands that may cover too seldom. For a chart, use forecast()."
            )
        return [note]


class CurveDeconvolutionResults(DeconvolutionResults):
    """A curve's fit by deconvolution. Its errors' SD is proportional to a power of the curve.

    `error_law` describes the errors where the curve has its median size. No law in `selection` is
    ``free``, since the components keep one shape.
    """

    @property
    def power(self) -> float:
        """The power of the curve in the errors' SD: 0 if they are additive, 1 if proportional."""
        return CurveErrors.of(self._fit.solution.estimates).power

    @property
    def power_se(self) -> float:
        """The standard error of `power`."""
        variances = self._fit.solution.estimates.with_vector(np.diag(self._fit.uncertainty.cov))
        return float(np.sqrt(CurveErrors.of(variances).power))

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), ("Power of Spread", f"{self.power:.2f}")]

    def _own_notes(self) -> list[str]:
        error = f" (standard error {self.power_se:.2f})" if np.isfinite(self.power_se) else ""
        growth = (
            f"The errors' SD goes as the curve's size to the power {self.power:.2f}{error}, and "
            "levels off near zero. Additive errors have a power of 0, and proportional ones of 1."
        )
        return [*super()._own_notes(), growth]
