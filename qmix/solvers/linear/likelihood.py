"""The linear model's log-likelihood as a function of the coordinates, with its derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmix.core.records import Derivatives
from qmix.integrals.exact.likelihood import ExactLikelihood, Integral
from qmix.integrals.shared.group import Moments
from qmix.solvers.shared.ascent import Value, newton_inverse
from qmix.solvers.shared.coordinates import Coordinates
from qmix.solvers.shared.residuals import bandwidth, density_at_zero, kink_information, stretch

_TOLERANCE = 1.2e-3  # Of a group's log-likelihood, for two effects.
_EP_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Survey:
    """The likelihood's shape at one point."""

    at: Value
    integral: Integral
    information: np.ndarray
    group_information: np.ndarray | None
    kinked: bool  # Whether some rows have kinks that no random effect smooths.
    inverse: np.ndarray  # Positive definite, for Newton steps.
    upward: np.ndarray | None  # A direction of upward curvature, if there is one.


class Surface:
    """The likelihood at one quantile. `moments` and `error` belong to the latest evaluation."""

    def __init__(self, coordinates: Coordinates, q: float, coarse: bool = False) -> None:
        self.coordinates, self.q = coordinates, q
        # In far tails posteriors are skewed, and two coarse rules more often agree by chance. With
        # few groups, the error of one can show in the standard errors.
        caution = min(10 * q, 10 * (1 - q), 1.0) ** 0.75 * min(coordinates.panel.n_groups / 150, 1)
        licence = (1 if coordinates.k < 3 else 4) * (5 if coarse else 1)
        self._tolerance = _TOLERANCE * caution * licence
        self._likelihood = ExactLikelihood(coordinates.panel, coordinates.weights, self._tolerance)
        self.moments, self.error = Moments.zeros(coordinates.panel), 0.0

    def _value(self, theta: np.ndarray, moments: Moments, error: float, noise: float) -> Value:
        self.moments, self.error = moments, error
        scores = moments.scores @ self.coordinates.chain
        return Value.of(theta, moments.loglik, scores, self.coordinates.weights, noise)

    def approximate(self, theta: np.ndarray) -> Value:
        """Evaluate the EP approximation."""
        point = self.coordinates.point(theta, self.q)
        moments = self._likelihood.propagation(point, _EP_TOLERANCE)
        return self._value(theta, moments, np.nan, 1e-8 * len(moments.loglik))

    def exact(self, theta: np.ndarray) -> Value:
        """Evaluate the exact likelihood."""
        integral = self._likelihood(self.coordinates.point(theta, self.q))
        return self._value(theta, integral.moments, integral.error, integral.error / 4)

    def degenerate(self, theta: np.ndarray) -> bool:
        """Tell whether the search should end here."""
        return self.coordinates.degenerate(theta, self.q)

    def survey(self, theta: np.ndarray) -> Survey:
        """Evaluate the exact likelihood and its observed information."""
        coordinates, chain = self.coordinates, self.coordinates.chain
        integral = self._likelihood(coordinates.point(theta, self.q), information=True)
        at = self._value(theta, integral.moments, integral.error, integral.error / 4)
        patched = self._with_kinks(theta, integral.moments)
        shape = patched or integral
        information = chain.T @ shape.information @ chain
        inverse, upward = newton_inverse(information, coordinates.weights.sum())
        kinked = patched is not None
        return Survey(at, integral, information, shape.group_information, kinked, inverse, upward)

    def _with_kinks(self, theta: np.ndarray, moments: Moments) -> Integral | None:
        """Return the information if some rows are out of the effects' reach, as where z is zero.

        Such a row's curvature is a spike, which one point either misses or hits. As in ordinary
        quantile regression, a kernel estimate of its density stands in.
        """
        coordinates = self.coordinates
        sample, panel, point = (
            coordinates.sample,
            coordinates.panel,
            coordinates.point(theta, self.q),
        )
        loading = panel.z @ point.root
        reach = np.sqrt(np.einsum("ij,ij->i", loading, loading))
        resid = panel.y - panel.x @ point.beta - (loading * sample.by_row(moments.mean)).sum(axis=1)
        weights = sample.by_row(coordinates.weights)
        if not np.isfinite(resid).all():
            return None
        wider = stretch(resid, panel.x, weights)
        if (reach / wider).min() > 0.2 * coordinates.error_sd(theta, self.q):
            return None
        width = bandwidth(resid, weights, self.q, len(resid)) * wider
        rough = reach < 0.1 * width
        if not rough.any():
            return None
        cut = panel._replace(z=panel.z * ~rough[:, None])
        integral = ExactLikelihood(cut, coordinates.weights, self._tolerance)(
            point, information=True
        )
        curvature = rough * density_at_zero(resid, width) / point.scale
        total, by_group = kink_information(sample, panel.x, curvature)
        assert integral.information is not None
        integral.information[: coordinates.p, : coordinates.p] += total / coordinates.mean_weight
        if integral.group_information is not None and by_group is not None:
            integral.group_information[:] += by_group
        return integral

    def derivatives(self, survey: Survey, oakes: bool) -> tuple[Derivatives, tuple[str, ...]]:
        """Return what standard errors need at a surveyed point, and any notes on them."""
        coordinates, theta = self.coordinates, survey.at.theta
        information, notes = survey.information, []
        if oakes and survey.kinked:
            notes.append(
                "Some rows have no random effect to smooth their kink, so Oakes' identity does not "
                "apply. The information is Louis', with a kernel estimate for those rows."
            )
        elif oakes:
            information = self._oakes(survey)
        information = coordinates.mean_weight * information
        jacobian = coordinates.jacobian(theta)
        return Derivatives(
            survey.at.scores, information, jacobian, survey.group_information
        ), tuple(notes)

    def _oakes(self, survey: Survey) -> np.ndarray:
        """Differentiate the expected complete-data score through both its arguments at once."""
        theta = survey.at.theta
        lengths = 1e-2 / np.sqrt(np.diag(np.linalg.inv(survey.inverse)))
        columns = [
            self.exact(theta - step).gradient - self.exact(theta + step).gradient
            for step in np.diag(lengths)
        ]
        information = np.array(columns) / (2 * lengths[:, None])
        return (information + information.T) / 2
