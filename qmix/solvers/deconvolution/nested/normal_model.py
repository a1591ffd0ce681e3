"""The nested model with normal errors, whose posterior has a closed form.

It gives the first step its start, tells the nodes where to go when the parameters change, and
measures each clinic's leverage. Throughout, ``cross`` is each patient's ``tau [a z]' d``, of shape
(patients, k, columns), for some columns d of values by row.
"""

from __future__ import annotations

import numpy as np

from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.solvers.deconvolution.nested.nesting import Nesting
from qmix.solvers.shared.mean_fit import MeanFit
from qmix.solvers.shared.residuals import EXACT_FIT

# The mean fit is only a start, so it may be rough.
_MOST_ROUNDS = 30
_TOLERANCE = 0.1  # The largest change in the log of a variance.
_FIRST_VARIANCE = 0.5  # Of each effect and of the errors: the standard response's is one.
_LEAST_ERROR_VARIANCE = 1e-14  # Below this, the errors are rounding.
# Bounds on an effect's variance over the errors'.
_LEAST_VARIANCE_RATIO = 0.01  # Zero is a stationary point, which no gradient would lead out of.
_MOST_VARIANCE_RATIO = 1e10  # Keeps the prior from being rounded out of the precision.


class NormalPosterior:
    """The posterior of v and u at one root, where `zz` is the cross of z with itself.

    With W the inverse covariance of a patient's rows given v,

        Var[u | v, y] = (I + tau L' Z'Z L)^-1,    Var[v | y] = (I + K' sum_i A_i' W_i A_i K)^-1.

    Attributes
    ----------
    patient_cov, clinic_cov : ndarray
        Those two.
    patient_gain, clinic_gain : ndarray
        Each of them times its root's transpose.
    clinic_information : ndarray
        Each clinic's ``sum_i A_i' W_i A_i``.
    slope : ndarray, shape (patients, inner, outer)
        How far ``E[u | v, y]`` falls as v rises.
    """

    def __init__(self, nesting: Nesting, zz: np.ndarray, root: np.ndarray) -> None:
        outer = nesting.outer
        inner = nesting.inner
        clinic_root = root[outer, outer]
        patient_root = root[inner, inner]
        self._nesting = nesting
        self.patient_cov = _posterior_cov(zz[:, inner, inner], patient_root)
        self.patient_gain = self.patient_cov @ patient_root.T
        self._absorbed = zz[:, outer, inner] @ patient_root @ self.patient_gain
        self.clinic_information = self.for_clinics(zz[:, :, outer])
        self.clinic_cov = _posterior_cov(self.clinic_information, clinic_root)
        self.clinic_gain = self.clinic_cov @ clinic_root.T
        self.slope = self.patient_gain @ zz[:, inner, outer] @ clinic_root
        self._root = root

    def for_clinics(self, cross: np.ndarray) -> np.ndarray:
        """Return each clinic's ``sum_i A_i' W_i d_i``: what its patients' effects leave of d."""
        nesting = self._nesting
        return nesting.by_clinic(cross[:, nesting.outer] - self._absorbed @ cross[:, nesting.inner])

    def means(self, cross: np.ndarray) -> np.ndarray:
        """Return each patient's posterior mean of v and u, were d the residuals."""
        nesting = self._nesting
        v = (self.clinic_gain @ self.for_clinics(cross))[nesting.clinic]
        means = np.empty_like(cross)
        means[:, nesting.outer] = v
        means[:, nesting.inner] = self.patient_gain @ cross[:, nesting.inner] - self.slope @ v
        return means

    def variances(self) -> np.ndarray:
        """Return each patient's posterior variances of v and u, shape (patients, k)."""
        nesting = self._nesting
        of_v = self.clinic_cov[nesting.clinic]
        of_u = self.patient_cov + self.slope @ of_v @ self.slope.mT
        variances = np.empty((len(of_u), len(self._root)))
        variances[:, nesting.outer] = np.einsum("gii->gi", of_v)
        variances[:, nesting.inner] = np.einsum("gii->gi", of_u)
        return variances

    def unabsorbed(self, rows: Sample, values: np.ndarray, precision: float) -> np.ndarray:
        """Return columns of `values` less the effects that they would be given as residuals."""
        effects = self._root @ self.means(precision * rows.cross(rows.z, values))
        left = values.copy()
        for column, z in enumerate(rows.z.T):
            left -= z[:, None] * rows.by_row(effects[:, column])
        return left


def _posterior_cov(information: np.ndarray, root: np.ndarray) -> np.ndarray:
    precision = np.eye(len(root)) + root.T @ information @ root
    return 1 / precision if len(root) == 1 else np.linalg.inv(precision)


def fit_nested_mean(nesting: Nesting, rows: Sample) -> MeanFit:
    """Fit independent effects to `rows` in standard form, by MacKay's (1992) fixed point.

    Each round finds beta by generalized least squares. Then, with n rows, and with df the sum of
    ``1 - Var[u | y]`` over the levels of one column of z,

        the column's variance  *=  sum E[u | y]^2 / df
        the errors' variance    =  sum e^2 / (n - the df of all columns)
    """
    weights = rows.by_row(rows.weights)
    zz = rows.cross(rows.z, rows.z)
    level_weights = np.tile(rows.weights[:, None], rows.z.shape[1])
    level_weights[:, nesting.outer] /= np.diff(nesting.offsets)[nesting.clinic, None]
    variances = np.full(rows.z.shape[1], _FIRST_VARIANCE)
    error_var = _FIRST_VARIANCE
    for _ in range(_MOST_ROUNDS):
        previous = np.r_[variances, error_var]
        normal = NormalPosterior(nesting, zz / error_var, np.diag(np.sqrt(variances)))
        weighted = normal.unabsorbed(rows, rows.x, 1 / error_var).T * weights
        beta = np.linalg.solve(weighted @ rows.x, weighted @ rows.y)
        resid = (rows.y - rows.x @ beta)[:, None]
        means = normal.means(rows.cross(rows.z, resid) / error_var)[:, :, 0]
        df = (level_weights * (1 - normal.variances())).sum(axis=0)
        errors = normal.unabsorbed(rows, resid, 1 / error_var)[:, 0]
        errors *= np.sqrt(weights.sum() / max(weights.sum() - df.sum(), 1.0))
        error_var = float(np.average(errors**2, weights=weights))
        if not error_var > _LEAST_ERROR_VARIANCE:
            raise DataError(EXACT_FIT)
        variances = (variances * (level_weights * means**2).sum(axis=0) / df).clip(
            _LEAST_VARIANCE_RATIO * error_var, _MOST_VARIANCE_RATIO * error_var
        )
        if np.abs(np.log(np.r_[variances, error_var] / previous)).max() < _TOLERANCE:
            break
    return MeanFit(beta, np.diag(variances), errors)
