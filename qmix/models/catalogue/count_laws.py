"""What each method of the count model takes the responses to be, and what follows from that.

A member that is handed `usual` may leave its answer to that: the one that all models share.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.options import CountOptions
from qmix.core.records import Estimates, Solution, Solver
from qmix.core.sample import Covariates, Sample
from qmix.errors import OptionError
from qmix.formula.design import Design
from qmix.inference.covariance import Uncertainty, lonely_in_design
from qmix.inference.forecasts.working import WorkingLaw
from qmix.results.record import Fit
from qmix.solvers.counts import draws
from qmix.solvers.counts.mean_model import Dispersions
from qmix.solvers.counts.records import CountDetails, MeanEstimates, has_two_levels
from qmix.solvers.counts.solver import CountSolver
from qmix.solvers.deconvolution.error_law import NormalMixtureLines, marginal_quantile
from qmix.solvers.deconvolution.logs import LogScale
from qmix.solvers.shared.piles import fractions

_MOST_LATENT_SD = 1.5  # For forecasts. Beyond it, the law's spread is mostly among the zeros.

UsualLaw = Callable[[Solution], WorkingLaw]
UsualErrors = Callable[[Solution, str], Uncertainty]
UsualEffects = Callable[[Solution, np.random.Generator], np.ndarray]


class CountModel(Protocol):
    """What the methods ask of the model."""

    design: Design
    specification: CountOptions

    @property
    def sample(self) -> Sample:
        """The arrays that the solver reads."""

    @property
    def structure(self) -> Structure:
        """The structure of the random effects' covariance."""


def are_counts(y: np.ndarray, power: float) -> bool:
    """Tell whether responses are counts. From a power of two, whole numbers are rounded amounts."""
    return power < 2 and not fractions(y).any()


def log_scale(model: CountModel) -> LogScale:
    """Return how the model's responses stand for a latent logarithm."""
    y = model.sample.y
    return LogScale.of(y, are_counts(y, model.specification.power))


def law_of_mean(params: np.ndarray, dispersions: Dispersions, power: float) -> WorkingLaw:
    """Take log U as normal, with the variance log(1 + sigma^2) that gives U its own."""
    return WorkingLaw(
        params,
        np.log1p([[dispersions.subject]]),
        float(dispersions.residual),
        power,
        float(dispersions.observation),
    )


@dataclass(frozen=True)
class TweedieMoments:
    """Lu and Fan's responses, of which only the mean and the variance are modelled."""

    model: CountModel

    def replicate_solver(self, solver: Solver, fits: Sequence[Fit]) -> Solver:
        """Keep the levels and the correlations that these fits chose."""
        assert isinstance(solver, CountSolver)
        details = {fit.solution.estimates.q: CountDetails.of(fit.solution) for fit in fits}
        return replace(
            solver,
            two_levels=self._has_two_levels(fits[0]),
            independent=tuple(q for q, own in details.items() if own.objection),
        )

    def working_law(self, solution: Solution, usual: UsualLaw) -> WorkingLaw:
        """Return the mean model, which is the same at every quantile."""
        estimates = solution.estimates
        mean = MeanEstimates.of(estimates)
        dispersions = Dispersions(estimates.cov_re[0, 0], mean.observation, estimates.scale)
        return law_of_mean(mean.params, dispersions, self.model.specification.power)

    def errors(self, solution: Solution, cov_type: str, usual: UsualErrors) -> Uncertainty:
        """Return the paper's sandwich, which covers only the quantile's coefficients."""
        assert solution.derivatives is not None
        influence = solution.derivatives.scores @ solution.derivatives.jacobian.T
        cov = np.full((len(solution.estimates.vector()),) * 2, np.nan)
        p = influence.shape[1]
        cov[:p, :p] = influence.T @ influence
        frequency = self.model.design.layout.weighting == "frequency"
        lonely = lonely_in_design(self.model.sample, frequency)
        return Uncertainty(cov_type, cov, influence, lonely=lonely)

    def marginal(self, estimates: Estimates, rows: Covariates) -> np.ndarray:
        """Refuse: moments give no quantile."""
        raise OptionError(
            "level='marginal' needs a law for the response, and method='gee' assumes only its "
            "moments. Use forecast(), or fit with method='deconvolution'."
        )

    def draw_effects(
        self, solution: Solution, rng: np.random.Generator, usual: UsualEffects
    ) -> np.ndarray:
        """Draw the logs of gamma effects."""
        return draws.log_effects(solution.estimates, solution.effects.shape, rng)

    def draw_response(
        self, estimates: Estimates, effects: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw from the mean model."""
        power = self.model.specification.power
        return draws.responses(estimates, self.model.sample, power, effects[:, 0], rng)

    def facts(self, fit: Fit) -> list[tuple[str, str]]:
        """Return the lines for the head of a summary."""
        return [
            ("Tweedie Power", f"{self.model.specification.power:g}"),
            ("Effects", "subject and row" if self._has_two_levels(fit) else "subject"),
            ("Density Weights", "Yes" if fit.settings.density_weights else "No"),
        ]

    def _has_two_levels(self, fit: Fit) -> bool:
        return has_two_levels(self.model.specification, CountDetails.of(fit.solution))


@dataclass(frozen=True)
class LatentLogs:
    """Deconvolution's responses, which stand for a logarithm with a fitted law."""

    model: CountModel

    def replicate_solver(self, solver: Solver, fits: Sequence[Fit]) -> Solver:
        """Change nothing: a replicate takes the errors' family from its start."""
        return solver

    def working_law(self, solution: Solution, usual: UsualLaw) -> WorkingLaw:
        """Give the response a lognormal's variance, and a count Poisson's too."""
        law = usual(solution)
        squared_cv = float(np.expm1(min(law.dispersion, _MOST_LATENT_SD**2)))
        if self.model.specification.whole:
            return replace(law, dispersion=1.0, power=1.0, overdispersion=squared_cv)
        return replace(law, dispersion=squared_cv, power=2.0)

    def errors(self, solution: Solution, cov_type: str, usual: UsualErrors) -> Uncertainty:
        """Return the sandwich of both steps."""
        return usual(solution, cov_type)

    def marginal(self, estimates: Estimates, rows: Covariates) -> np.ndarray:
        """Return each row's quantile over the population of subjects."""
        return np.exp(marginal_quantile(estimates, rows))

    def draw_effects(
        self, solution: Solution, rng: np.random.Generator, usual: UsualEffects
    ) -> np.ndarray:
        """Draw normal effects."""
        return usual(solution, rng)

    def draw_response(
        self, estimates: Estimates, effects: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw from the fitted law of the errors."""
        sample = self.model.sample
        errors = NormalMixtureLines.of(estimates).draw(sample.x, rng)
        logs = errors + np.einsum("ij,ij->i", sample.z, effects) + sample.extra.get("offset", 0.0)
        return log_scale(self.model).observed(logs)

    def facts(self, fit: Fit) -> list[tuple[str, str]]:
        """Return the lines for the head of a summary."""
        return [("Response", "counts" if self.model.specification.whole else "amounts")]


CountLaw = TweedieMoments | LatentLogs
