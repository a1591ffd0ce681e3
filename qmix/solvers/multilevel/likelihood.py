"""EP's log-likelihood for several grouping factors, as a function of theta."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.integrals.exact.likelihood import ExactLikelihood
from qmix.integrals.propagation.several_factors import Contributions, JointPosterior, RowTerms
from qmix.integrals.shared.group import Panel
from qmix.solvers.multilevel.coordinates import MultilevelCoordinates
from qmix.solvers.shared.ascent import Value

_SD_PER_MEAN_SIZE = 1.25  # Of a normal variable: about sqrt(pi / 2).
_JITTER_SD = 0.01  # In the errors' typical size. It changes their variance by a ten-thousandth.
# Outliers inflate the mean size, so the jitter goes by no more than a multiple of a quantile.
_ROBUST_QUANTILE = 0.75
_ROBUST_MULTIPLE = 2

# The sites' tolerance is a root mean square over rows, whose errors add up in the scores.
_SITE_TOLERANCE_IN_ALL = 0.02  # Bounds the root sum of squares, for many rows.
_LOOSEST_SITE_TOLERANCE = 3e-4  # Bounds the root mean square, for few.
# Differences of log-likelihood that the line search should not trust.
_SITE_NOISE = 1e-5  # From stopping the sweeps short of their fixed point.
_ROUNDING_PER_ROW = 1e-13

# The rough information. BFGS corrects it, so only its order of size matters.
_SPREAD_CURVATURE = 1.5  # For one effect the multiple is twice its reliability, so at most 2.
_SCALE_CURVATURE = 0.8  # A row would give log sigma an information of 1, were the effects known.
_RELATIVE_RIDGE = 1e-9  # Outweighs rounding.
_RIDGE = 0.1  # Bounds the step in a direction that the data leave open.

# For the error of EP in the finest groups, which changes no estimate.
_INTEGRAL_TOLERANCE = 5e-3
_ONE_FACTOR_SITE_TOLERANCE = 1e-3


class Evaluation(NamedTuple):
    """The log-likelihood and its gradient at one theta, with each row's part in them."""

    value: Value
    terms: RowTerms
    rows: Contributions
    converged: bool  # Whether the sites reached their fixed point, and all was finite.


class EPLikelihood:
    """The marginal log-likelihood at one quantile, as expectation propagation approximates it.

    `posterior` belongs to the latest evaluation, and its sites are where the next one starts.
    """

    def __init__(self, coordinates: MultilevelCoordinates, q: float) -> None:
        sizes = np.abs(coordinates.mean_fit.errors)
        n_rows = len(sizes)
        error_sd = _SD_PER_MEAN_SIZE * sizes.mean()
        robust_sd = _ROBUST_MULTIPLE * np.quantile(sizes, _ROBUST_QUANTILE) or error_sd
        self.coordinates = coordinates
        self.q = q
        self.jitter = np.full(n_rows, (_JITTER_SD * min(error_sd, robust_sd)) ** 2)
        self.posterior = JointPosterior(
            coordinates.hierarchy.incidence, np.full(n_rows, error_sd**-2)
        )
        self.tolerance = min(_SITE_TOLERANCE_IN_ALL / np.sqrt(n_rows), _LOOSEST_SITE_TOLERANCE)
        self._latest: Evaluation | None = None
        self._y = coordinates.panel.y

    def __call__(self, theta: np.ndarray) -> Value:
        """Return the log-likelihood and its gradient."""
        return self.evaluate(theta).value

    def evaluate(self, theta: np.ndarray, tolerance: float | None = None) -> Evaluation:
        """Bring the sites to their fixed point, where the gradient is analytic.

            l = sum_j w_j loglik_j - (log det Q + E[u | y]' E[u | y]) / 2

        with the rows' `Contributions`, and each effect's term weighted like its rows. Where the
        sites do not converge, l is minus infinity.
        """
        latest = self._latest
        if tolerance is None and latest and np.array_equal(theta, latest.value.theta):
            return latest
        coordinates = self.coordinates
        posterior = self.posterior
        weights = coordinates.row_weights
        terms = self._row_terms(theta)
        precision_before = posterior.site_precision.copy()
        shift_before = posterior.site_shift.copy()
        converged = posterior.propagate(terms, tolerance or self.tolerance)
        rows = posterior.contributions(terms)
        loglik = weights @ rows.loglik + coordinates.effect_weights @ posterior.effects_loglik()
        log_constant = np.log(self.q * (1 - self.q)) - theta[-1]  # Each row has it once so far.
        loglik += weights @ (coordinates.powers - 1) * log_constant
        gradient = self._gradient(rows)
        if not (converged and np.isfinite(loglik + gradient.sum())):
            # A wild trial step must not spoil the next evaluation.
            posterior.site_precision = precision_before
            posterior.site_shift = shift_before
            loglik = -np.inf
            gradient = np.zeros(len(theta))
            converged = False
        noise = _SITE_NOISE + _ROUNDING_PER_ROW * len(weights)
        value = Value(theta, float(loglik), gradient, np.zeros(0), noise)
        self._latest = Evaluation(value, terms, rows, converged)
        return self._latest

    def _row_terms(self, theta: np.ndarray) -> RowTerms:
        panel = self.coordinates.panel
        beta, root, scale, q = self.coordinates.point(theta, self.q)
        return RowTerms(
            resid=self._y - panel.x @ beta,
            loading=panel.z @ root,
            jitter=self.jitter,
            slope_above=q / scale,
            slope_below=(1 - q) / scale,
        )

    def _gradient(self, rows: Contributions) -> np.ndarray:
        """Sum the rows' scores.

        With ``s_j = tau_j e_j - nu_j``, and u_j the row's own effects,

            dl / d beta = sum_j w_j E[s_j | y] x_j
            dl / d L = sum_j w_j z_j E[s_j u_j | y]'
            dl / d log sigma = sum_j w_j (E[rho_q(e_j) | y] / sigma - 1)

        The three means are ``rows.score``, ``rows.loading_score`` and, with its 1 / sigma,
        ``rows.loss``. At their fixed point, the sites' own change with theta adds nothing.
        """
        panel = self.coordinates.panel
        weights = self.coordinates.row_weights
        by_beta = (weights * rows.score) @ panel.x
        by_root = self.coordinates.structure.basis * ((panel.z.T * weights) @ rows.loading_score)
        by_scale = weights @ (rows.loss - self.coordinates.powers)
        return np.r_[by_beta, by_root.sum(axis=(1, 2)), by_scale]

    def smooth_kinks(self, variance: np.ndarray, terms: RowTerms) -> None:
        """From now on, spread each row's kink evenly about itself, with at least this variance.

        With the slopes a above the kink and b below, a jitter of variance v spreads it as that
        normal plus a uniform from -b v to a v. So v solves ``v + (a + b)^2 v^2 / 12 = variance``,
        and the response is moved by the change in the uniform's mean, ``(a - b) v / 2``.
        """
        quadratic = (terms.slope_above + terms.slope_below) ** 2 / 12
        needed = (np.sqrt(1 + 4 * quadratic * variance.clip(0)) - 1) / (2 * quadratic)
        jitter = np.maximum(needed, self.jitter)
        self._y = self._y + (jitter - self.jitter) * (terms.slope_above - terms.slope_below) / 2
        self.jitter = jitter

    def curvature(self, evaluation: Evaluation) -> np.ndarray:
        """Return a positive definite guess at the information, at the latest evaluation.

        It holds the sites fixed, and has one block each for beta, L and the scale. That of beta is
        ``sum_j w_j tau_j (x_j - J' a_j) x_j'``.
        """
        coordinates = self.coordinates
        posterior = self.posterior
        weights = coordinates.row_weights
        x = coordinates.panel.x
        p = coordinates.p
        theta = evaluation.value.theta
        if not evaluation.converged:
            return np.eye(len(theta))
        sensitivity = posterior.sensitivity(evaluation.terms, x)
        adjusted = posterior.adjusted_design(evaluation.terms, x, sensitivity)
        curvature = np.zeros((len(theta), len(theta)))
        curvature[:p, :p] = (adjusted.T * (weights * posterior.site_precision)) @ x
        root = coordinates.structure.root(theta[p:-1])
        for factor in range(len(coordinates.hierarchy.widths)):
            curvature[p:-1, p:-1] += self._spread_curvature(factor, root)
        curvature[-1, -1] = _SCALE_CURVATURE * weights.sum()
        ridge = _RELATIVE_RIDGE * np.diag(curvature) + _RIDGE
        return (curvature + curvature.T) / 2 + np.diag(ridge)

    def _spread_curvature(self, factor: int, root: np.ndarray) -> np.ndarray:
        """Guess the information on one factor's parameters of L, taking each level alone.

        With ``H = sum_j tau_j z_j z_j'`` over a level's rows, and V the covariance of its effects,
        the level's information on their mean is ``(I + H V)^-1 H``. With M the weighted sum of
        those, and B_a the derivative of L in parameter a, entry (a, b) is a multiple of
        ``trace(B_a' M B_b)``.
        """
        coordinates = self.coordinates
        hierarchy = coordinates.hierarchy
        columns = hierarchy.columns[factor]
        identity = np.eye(hierarchy.widths[factor])
        cov = root[columns, columns] @ root[columns, columns].T
        for inner in np.flatnonzero(hierarchy.within[:, factor]):
            if inner != factor:  # The mean effect of the levels within it is noise to it.
                variance = (root[hierarchy.columns[inner]] ** 2).sum()
                cov = cov + identity * variance * hierarchy.counts[factor] / hierarchy.counts[inner]
        z = coordinates.panel.z[:, columns] * np.sqrt(self.posterior.site_precision)[:, None]
        conditional = hierarchy.cross(factor, z)
        marginal = np.linalg.solve(identity + conditional @ cov, conditional)
        total = np.tensordot(coordinates.row_weights[hierarchy.level_rows(factor)], marginal, 1)
        basis = coordinates.structure.basis[:, columns, columns]
        return _SPREAD_CURVATURE * np.einsum("aij,ik,bkj->ab", basis, total, basis)

    def error_in_finest(self, evaluation: Evaluation) -> float:
        """Return how far EP overstates the log-likelihood in the finest groups of the chain.

        With the other factors' effects held at their posterior means, what is left is a model of
        one factor, whose likelihood is known exactly. Over its groups g,

            error = sum_g w_g (EP's l_g - the exact l_g)

        `evaluation` must be the latest.
        """
        coordinates = self.coordinates
        hierarchy = coordinates.hierarchy
        finest = hierarchy.chain[0]
        columns = hierarchy.columns[finest]
        point = coordinates.point(evaluation.value.theta, self.q)
        root = np.ascontiguousarray(point.root[columns, columns])
        if not root.any():
            return 0.0
        weights = coordinates.row_weights[hierarchy.level_rows(finest)]
        panel = self._one_factor_panel(finest, evaluation.terms)
        exact = ExactLikelihood(panel, weights, _INTEGRAL_TOLERANCE)
        point = point._replace(beta=np.zeros(1), root=root)
        approximate = exact.propagation(point, _ONE_FACTOR_SITE_TOLERANCE).loglik
        return float(weights @ (approximate - exact(point).moments.loglik))

    def _one_factor_panel(self, factor: int, terms: RowTerms) -> Panel:
        """Group by one factor the residuals from the fixed part and the other factors' effects."""
        hierarchy = self.coordinates.hierarchy
        columns = hierarchy.columns[factor]
        codes = hierarchy.levels[:, factor]
        order = np.argsort(codes, kind="stable")
        others = terms.loading * self.posterior.mean[hierarchy.incidence.effects]
        others[:, columns] = 0.0
        return Panel(
            y=(terms.resid - others.sum(axis=1))[order],
            x=np.zeros((len(order), 1)),
            z=np.ascontiguousarray(self.coordinates.panel.z[order, columns]),
            offsets=np.r_[0, np.bincount(codes).cumsum()],
            entries=np.zeros((0, 2), dtype=np.int64),
            normal=True,
        )
