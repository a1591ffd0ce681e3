"""The linear model's log-likelihood as a function of the coordinates, with its derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmix.core.records import Derivatives
from qmix.integrals.exact.likelihood import ExactLikelihood, Integral
from qmix.integrals.shared.group import Moments, Point
from qmix.solvers.shared.ascent import Value, newton_inverse
from qmix.solvers.shared.coordinates import Coordinates
from qmix.solvers.shared.residuals import bandwidth, density_at_zero, kink_information, stretch

# Quadrature is refined until a group's log-likelihood changes by less than this, for two effects.
_QUADRATURE_TOLERANCE = 1.2e-3
# It is tighter for q within 1/10 of an end, by this power of the distance: posteriors there are
# skewed, and two coarse rules more often agree by chance.
_TAIL_PARTS = 10
_TAIL_POWER = 0.75
_MANY_GROUPS = 150  # With fewer it is tighter too: one group's error shows in the standard errors.
_MANY_EFFECTS = 3  # From here on, a refinement costs so many nodes that the tolerance is looser.
_MANY_EFFECTS_LOOSENING = 4
_COARSE_LOOSENING = 5  # For a bootstrap replicate, or a fit that only guides another.
_ERROR_PER_NOISE = 4  # The estimate of the quadrature error overstates the noise in the values.

_EP_TOLERANCE = 1e-3  # EP's sweeps stop at this change, which is small beside EP's own error.
_EP_NOISE = 1e-8  # In a group's log-likelihood, from stopping those sweeps early.

# The effects smooth a row's kink over the SD of z'b. Kinks are sought only if some row's SD is
# under the first fraction of an error's size, and count if it is under the second of the bandwidth.
_SMOOTH_SD_PER_ERROR = 0.2
_SMOOTH_SD_PER_BANDWIDTH = 0.1

_OAKES_STEP = 1e-2  # In conditional standard errors, over which the score is nearly linear.
_NO_OAKES = (
    "Some rows have no random effect to smooth their kink, so Oakes' identity does not "
    "apply. The information is Louis', with a kernel estimate for those rows."
)


@dataclass(frozen=True)
class Curvature:
    """The log-likelihood at one point, with its observed information."""

    value: Value
    integral: Integral
    information: np.ndarray  # For theta, with weights of mean one and no penalty.
    group_information: np.ndarray | None  # (groups, p, p), unless that is too large.
    kinked: bool  # Whether some rows have kinks that no random effect smooths.
    inverse: np.ndarray  # Positive definite, for Newton steps.
    upward: np.ndarray | None  # A direction of upward curvature, if there is one.


class _Kinks(NamedTuple):
    """The rows whose kinks no random effect smooths."""

    rows: np.ndarray  # (rows,): True for such a row.
    density: np.ndarray  # (rows,): its term of the density at zero. Zero for any other row.


class MarginalLikelihood:
    """The log-likelihood at one quantile, with the random effects integrated out.

    Parameters
    ----------
    coordinates : Coordinates
    q : float
    coarse : bool
        Whether a looser quadrature will do.

    Attributes
    ----------
    moments : Moments
        Each group's log-likelihood, score and posterior moments, at the latest evaluation.
    error : float
        The estimated quadrature error of that evaluation, or NaN if it was by EP.
    """

    def __init__(self, coordinates: Coordinates, q: float, coarse: bool = False) -> None:
        self.coordinates = coordinates
        self.q = q
        self._tolerance = _quadrature_tolerance(coordinates, q, coarse)
        self._likelihood = ExactLikelihood(coordinates.panel, coordinates.weights, self._tolerance)
        self.moments = Moments.zeros(coordinates.panel)
        self.error = 0.0

    def exact(self, theta: np.ndarray) -> Value:
        """Evaluate the log-likelihood (16), and each group's score by Fisher's identity.

        l = sum_i w_i log integral prod_j f(y_ij | u) f(u) du
        score_i = E[s_i | y_i],  s_i = sum_j d log f(y_ij | u) / d theta

        f(y_ij | u) is (9) at b_i = L u. `integrals.shared` writes out the entries of the score.
        """
        integral = self._likelihood(self.coordinates.point(theta, self.q))
        return self._exact_value(theta, integral)

    def approximate(self, theta: np.ndarray) -> Value:
        """Evaluate the EP approximation, which takes each group's posterior as normal."""
        point = self.coordinates.point(theta, self.q)
        moments = self._likelihood.propagation(point, _EP_TOLERANCE)
        return self._value(theta, moments, np.nan, _EP_NOISE * len(moments.loglik))

    def degenerate(self, theta: np.ndarray) -> bool:
        """Tell whether the effects or the errors have vanished, so that an ascent should end."""
        return self.coordinates.degenerate(theta, self.q)

    def curvature(self, theta: np.ndarray) -> Curvature:
        """Evaluate the log-likelihood, and its observed information by Louis' identity.

            I = sum_i w_i (E[-d s_i / d theta | y_i] - Var[s_i | y_i])

        s_i is the complete-data score, as in `exact`. The check loss's curvature is a point mass at
        its kink, so the first term needs each residual's posterior density at zero:
        `integrals.exact.louis` computes both terms. `_find_kinks` finds rows with no such density.
        """
        coordinates = self.coordinates
        point = coordinates.point(theta, self.q)
        integral = self._likelihood(point, information=True)
        value = self._exact_value(theta, integral)
        kinks = self._find_kinks(theta, point, integral.moments)
        smoothed = integral if kinks is None else self._integrate_with_kinks(point, kinks)
        information = coordinates.chain.T @ smoothed.information @ coordinates.chain
        inverse, upward = newton_inverse(
            information + coordinates.stiffness, coordinates.weights.sum()
        )
        return Curvature(
            value=value,
            integral=integral,
            information=information,
            group_information=smoothed.group_information,
            kinked=kinks is not None,
            inverse=inverse,
            upward=upward,
        )

    def derivatives(self, curvature: Curvature, oakes: bool) -> tuple[Derivatives, tuple[str, ...]]:
        """Return what standard errors need at the point of `curvature`, and any notes on them."""
        if oakes and not curvature.kinked:
            information = self._oakes_information(curvature)
        else:
            information = curvature.information
        derivatives = Derivatives(
            scores=curvature.value.scores,
            information=self.coordinates.mean_weight * information,
            jacobian=self.coordinates.jacobian(curvature.value.theta),
            group_information=curvature.group_information,
        )
        notes = (_NO_OAKES,) if oakes and curvature.kinked else ()
        return derivatives, notes

    def _exact_value(self, theta: np.ndarray, integral: Integral) -> Value:
        noise = integral.error / _ERROR_PER_NOISE
        return self._value(theta, integral.moments, integral.error, noise)

    def _value(self, theta: np.ndarray, moments: Moments, error: float, noise: float) -> Value:
        """Keep an evaluation as the latest, and sum it over the groups."""
        self.moments = moments
        self.error = error
        scores = moments.scores @ self.coordinates.chain
        value = Value.of(theta, moments.loglik, scores, self.coordinates.weights, noise)
        return self.coordinates.penalized(value)

    def _find_kinks(self, theta: np.ndarray, point: Point, moments: Moments) -> _Kinks | None:
        """Return the rows that the effects hardly move, as where z is zero, if there are any.

        Such a row's curvature is a spike, which one point either misses or hits. As in ordinary
        quantile regression, a kernel estimate of the density stands in, at the residuals

            r_ij = y_ij - x_ij' beta - z_ij' L E[u_i | y_i]
        """
        coordinates = self.coordinates
        sample = coordinates.sample
        panel = coordinates.panel
        loading = panel.z @ point.root
        effect_sd = np.sqrt(np.einsum("ij,ij->i", loading, loading))
        resid = panel.y - panel.x @ point.beta - (loading * sample.by_row(moments.mean)).sum(axis=1)
        if not np.isfinite(resid).all():
            return None
        weights = sample.overall_weights(coordinates.weights)
        widening = stretch(resid, panel.x, weights)
        error_size = coordinates.error_size(theta, self.q)
        if (effect_sd / widening).min() > _SMOOTH_SD_PER_ERROR * error_size:
            return None
        width = bandwidth(resid, weights, self.q, len(resid)) * widening
        kinked = effect_sd < _SMOOTH_SD_PER_BANDWIDTH * width
        if not kinked.any():
            return None
        return _Kinks(kinked, kinked * density_at_zero(resid, width))

    def _integrate_with_kinks(self, point: Point, kinks: _Kinks) -> Integral:
        """Take Louis' information with z = 0 in the kinked rows, and add theirs for beta.

        I_beta += sum over those rows of w_i K_h(r_ij) x_ij x_ij' / sigma

        K_h is the kernel of `shared.residuals.density_at_zero`, and r_ij is as in `_find_kinks`.
        """
        coordinates = self.coordinates
        panel = coordinates.panel
        detached = panel._replace(z=panel.z * ~kinks.rows[:, None])
        likelihood = ExactLikelihood(detached, coordinates.weights, self._tolerance)
        integral = likelihood(point, information=True)
        total, by_group = kink_information(coordinates.sample, panel.x, kinks.density / point.scale)
        assert integral.information is not None
        integral.information[: coordinates.p, : coordinates.p] += total / coordinates.mean_weight
        if integral.group_information is not None and by_group is not None:
            integral.group_information[:] += by_group
        return integral

    def _oakes_information(self, curvature: Curvature) -> np.ndarray:
        """Return the information by Oakes' identity, with Q the expected complete log-likelihood.

            I = -(d2 Q(t | theta) / dt dt' + d2 Q(t | theta) / dt dtheta')  at t = theta

        The gradient of l is dQ/dt at t = theta, so its central differences give both terms at once.
        """
        theta = curvature.value.theta
        lengths = _OAKES_STEP / np.sqrt(np.diag(np.linalg.inv(curvature.inverse)))
        columns = [
            self.exact(theta - step).gradient - self.exact(theta + step).gradient
            for step in np.diag(lengths)
        ]
        information = np.array(columns) / (2 * lengths[:, None])
        return (information + information.T) / 2


def _quadrature_tolerance(coordinates: Coordinates, q: float, coarse: bool) -> float:
    """Return how much a group's log-likelihood may change at the last refinement."""
    for_tail = min(_TAIL_PARTS * q, _TAIL_PARTS * (1 - q), 1.0) ** _TAIL_POWER
    for_groups = min(coordinates.panel.n_groups / _MANY_GROUPS, 1)
    for_effects = 1 if coordinates.k < _MANY_EFFECTS else _MANY_EFFECTS_LOOSENING
    for_purpose = _COARSE_LOOSENING if coarse else 1
    return _QUADRATURE_TOLERANCE * (for_tail * for_groups) * (for_effects * for_purpose)
