"""The standard form of a sample with several grouping factors, and where its fit starts."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.integrals.propagation.several_factors import JointPosterior, RowTerms
from qmix.solvers.multilevel.hierarchy import Hierarchy
from qmix.solvers.shared.coordinates import Coordinates
from qmix.solvers.shared.mean_fit import MeanFit
from qmix.solvers.shared.residuals import EXACT_FIT

# The mean fit is only a start, so it may be rough.
_MEAN_FIT_MAXITER = 30
_MEAN_FIT_TOLERANCE = 0.2  # The largest change in the log of a variance.
_FIRST_VARIANCE = 0.5  # Of each effect and of the errors: the standard response's is one.
_LEAST_ERROR_VARIANCE = 1e-14  # Below this, the errors are rounding.
# Bounds on an effect's variance over the errors'.
_LEAST_VARIANCE_RATIO = 0.01  # Zero is a stationary point, which no gradient would lead out of.
_MOST_VARIANCE_RATIO = 1e10  # Keeps the prior from being rounded out of the precision matrix.
# Of the least spread that the data can tell from zero: so little that the fit hardly changes.
_NEGLIGIBLE_SPREAD = 0.03


class MultilevelCoordinates(Coordinates):
    """The standard form of a sample with several grouping factors.

    Attributes
    ----------
    hierarchy : Hierarchy
    row_weights, effect_weights : ndarray
        For each row, and each entry of u, the weight of the group that it lies in.
    powers : ndarray, shape (rows,)
        The sample's row weights v, or ones. Since ``v rho_q(e) = rho_q(v e)``, each row of `panel`
        is multiplied by its v, and only the densities' constants need them after that.
    """

    def __init__(self, sample: Sample, structure: Structure, widths: tuple[int, ...]) -> None:
        super().__init__(sample, structure, True)  # The effects are normal.
        assert sample.levels is not None
        self.hierarchy = Hierarchy(sample.levels, widths)
        self.powers = sample.weighted(np.ones(len(sample.y)))
        y, x, z = (np.ascontiguousarray(sample.weighted(each)) for each in self.panel[:3])
        self.panel = self.panel._replace(y=y, x=x, z=z, row_weights=np.zeros(0))
        self.row_weights = sample.by_row(self.weights)
        self.effect_weights = np.empty(self.hierarchy.n_effects)
        self.effect_weights[self.hierarchy.incidence.effects] = self.row_weights[:, None]

    @cached_property
    def z_cross(self) -> np.ndarray:
        """Each level's ``z.T @ z`` for its own factor's columns, the factors one after another."""
        blocks = []
        for factor, columns in enumerate(self.hierarchy.columns):
            block = np.zeros((self.hierarchy.counts[factor], self.k, self.k))
            block[:, columns, columns] = self.hierarchy.cross(factor, self.panel.z[:, columns])
            blocks.append(block)
        return np.concatenate(blocks)

    @cached_property
    def mean_fit(self) -> MeanFit:
        """The normal mixed model with independent effects, by MacKay's (1992) fixed point.

        Each round takes a generalized least squares step. Then, with n rows, and with df the sum
        of ``1 - var(u | y)`` over the levels of one column of z,

            the column's variance  *=  sum E[u | y]^2 / df
            the errors' variance    =  sum e^2 / (n - the df of all columns)

        All sums are weighted.
        """
        panel = self.panel
        weights = self.row_weights
        beta = np.zeros(self.p)
        variances = np.full(self.k, _FIRST_VARIANCE)
        error_var = _FIRST_VARIANCE
        posterior = JointPosterior(self.hierarchy.incidence, np.ones(len(panel.y)))
        for _ in range(_MEAN_FIT_MAXITER):
            previous = np.r_[variances, error_var]
            posterior.site_precision[:] = 1 / error_var  # A normal density is its own site.
            beta, mean, errors = self._least_squares_step(posterior, beta, variances)
            df = self._sum_by_column(posterior.reliability())
            errors *= np.sqrt(weights.sum() / max(weights.sum() - df.sum(), 1.0))
            error_var = float(np.average(errors**2, weights=weights))
            if not error_var > _LEAST_ERROR_VARIANCE:
                raise DataError(EXACT_FIT)
            variances = (variances * self._sum_by_column(mean**2) / df).clip(
                _LEAST_VARIANCE_RATIO * error_var, _MOST_VARIANCE_RATIO * error_var
            )
            if np.abs(np.log(np.r_[variances, error_var] / previous)).max() < _MEAN_FIT_TOLERANCE:
                break
        return MeanFit(beta, np.diag(variances), errors)

    def _least_squares_step(
        self, posterior: JointPosterior, beta: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the normal model's beta at these variances, with E[u | y] and the errors there.

        beta += (X~' W X)^-1 X~' W r,  with X~ the adjusted design
        """
        panel = self.panel
        weights = self.row_weights
        # No site is updated here, so the jitter and the slopes only hold their places.
        terms = RowTerms(panel.y - panel.x @ beta, panel.z * np.sqrt(variances), weights, 1.0, 1.0)
        posterior.rebuild(terms)
        sensitivity = posterior.sensitivity(terms, panel.x)
        adjusted = posterior.adjusted_design(terms, panel.x, sensitivity)
        step = np.linalg.solve((adjusted.T * weights) @ panel.x, (weights * terms.resid) @ adjusted)
        beta = beta + step
        mean = posterior.mean - sensitivity @ step
        random_part = (terms.loading * mean[posterior.incidence.effects]).sum(1)
        return beta, mean, panel.y - panel.x @ beta - random_part

    def _sum_by_column(self, values: np.ndarray) -> np.ndarray:
        """Turn a value for each entry of u into a weighted sum for each column of z."""
        weighted = self.effect_weights * values
        return np.concatenate([weighted[indexes].sum(0) for indexes in self.hierarchy.effects])

    def zero_negligible(self, theta: np.ndarray, q: float) -> np.ndarray:
        """Set to zero each parameter of the covariance that the data cannot tell from it.

        For a factor of G levels among n rows, the least spread that shows is of the order of

            sigma / sqrt(q (1 - q) n / G) / G^(1/4)

        A parameter is set to zero if it is under `_NEGLIGIBLE_SPREAD` times that.
        """
        theta = theta.copy()
        params = theta[self.p : -1]
        columns = self.structure.basis.any(axis=2).argmax(axis=1)  # Of z, for each parameter.
        counts = self.hierarchy.counts[self.hierarchy.column_factors[columns]]
        level_se = np.exp(theta[-1]) / np.sqrt(q * (1 - q) * len(self.row_weights) / counts)
        params[np.abs(params) < _NEGLIGIBLE_SPREAD * level_se / counts**0.25] = 0.0
        return theta
