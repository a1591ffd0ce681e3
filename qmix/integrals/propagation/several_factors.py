"""Expectation propagation (EP) when each row has effects of several grouping factors.

The vector u holds the standardized effects of all levels of all factors. Row j has the residual
``e_j = r_j - a_j' u``, whose asymmetric Laplace density is replaced, as in `one_factor`, by a site
``exp(nu_j e_j - tau_j e_j^2 / 2)``. The posterior is then one normal law for all of u, with a
sparse precision. So every site is updated at once, with damping, and the law rebuilt.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.propagation import sparse
from qmix.integrals.propagation.site import cavity, tilt
from qmix.runtime import threads
from qmix.runtime.compiled import inlined, kernel

_MOST_SWEEPS = 300  # Ends the sweeps at a trial point where the sites do not converge.
# A site moves this fraction of the way to its update. Moved all at once, full steps can overshoot.
_LONGEST_STEP = 0.9
_SHORTEST_STEP = 0.03  # Keeps the sites moving, however often the step was cut.
_STEP_CUT = 0.6  # After a sweep whose change grew, which is a sign of oscillation.
_STEP_GROWTH = 1.03  # After any other sweep: slow, lest the oscillation return.
_STEP_RECOVERY = 1.3  # Between calls, so that one hard point does not slow all the later ones.
_ROWS_PER_TASK = 20_000  # Fixed, so that sums do not depend on the number of threads.
_LEAST_VARIANCE = 1e-60  # Of a residual. A row that no effect reaches would divide by zero.


class Incidence(NamedTuple):
    """Which k entries of u each row has, and where their pairs lie in the precision matrix."""

    pattern: sparse.Pattern
    effects: np.ndarray  # (rows, k)
    pairs: np.ndarray  # (rows, k (k + 1) / 2): the lower triangle, row by row


class RowTerms(NamedTuple):
    """The rows at one value of the parameters: ``e = resid - loading @ u[effects]``."""

    resid: np.ndarray  # r = y - x' beta
    loading: np.ndarray  # (rows, k): the entries of a that are not zero, z' L
    jitter: np.ndarray  # The variance of a little normal noise, which rounds a kink no effect does.
    slope_above: float  # q / scale, the slope of the scaled check loss above zero
    slope_below: float  # (1 - q) / scale, the size of its slope below


class Contributions(NamedTuple):
    """Each row's part in the log-likelihood and the scores. Means are over the posterior."""

    loglik: np.ndarray
    score: np.ndarray  # For the row's fitted value: E[tau e - nu]
    loading_score: np.ndarray  # (rows, k), for its loadings: E[(tau e - nu) u]
    loss: np.ndarray  # E[rho_q(e)] / scale
    resid_var: np.ndarray  # var(e)


class JointPosterior:
    """The sites of all rows, and the normal law of u that they give. Both last from call to call.

    Attributes
    ----------
    site_precision, site_shift : ndarray, shape (rows,)
        tau and nu.
    mean : ndarray, shape (effects,)
        The posterior mean of u.
    factorization, cov : ndarray
        The factorized precision Q, and the entries of its inverse that the rows need, both in
        the flat form of `sparse`.
    """

    def __init__(self, incidence: Incidence, site_precision: np.ndarray) -> None:
        pattern = incidence.pattern
        n_rows = len(site_precision)
        self.incidence = incidence
        self.site_precision = site_precision
        self.site_shift = np.zeros(n_rows)
        self.factorization = self.cov = np.zeros(len(pattern.rows) + pattern.n_dense**2)
        self.mean = np.zeros(pattern.n_sparse + pattern.n_dense)
        self._diagonal = pattern.diagonal()
        self._step = _LONGEST_STEP
        self._chunks = [
            range(first, min(first + _ROWS_PER_TASK, n_rows))
            for first in range(0, n_rows, _ROWS_PER_TASK)
        ]

    def rebuild(self, terms: RowTerms) -> None:
        """Set the law of u from its prior and the sites.

        Q = I + sum_j tau_j a_j a_j'
        mean = Q^-1 sum_j a_j (tau_j r_j - nu_j)
        """
        pattern = self.incidence.pattern
        linear = np.zeros(len(self.mean))
        self.factorization = np.zeros(len(self.factorization))
        self.factorization[self._diagonal] = 1.0
        _add_sites(
            self.incidence, terms, self.site_precision, self.site_shift, self.factorization, linear
        )
        sparse.factorize(pattern, self.factorization)
        self.mean = sparse.solve(pattern, self.factorization, linear)
        self.cov = sparse.invert(pattern, self.factorization)

    def propagate(self, terms: RowTerms, tolerance: float) -> bool:
        """Sweep until the sites' root mean square change is under `tolerance`; say if it was."""
        previous = math.inf
        step = min(_STEP_RECOVERY * self._step, _LONGEST_STEP)
        self.rebuild(terms)
        for _ in range(_MOST_SWEEPS):
            change = self._sweep(terms, step)
            self.rebuild(terms)
            if not change > tolerance:
                self._step = step
                return math.isfinite(change)
            if change > previous:
                step = max(_STEP_CUT * step, _SHORTEST_STEP)
            else:
                step = min(_STEP_GROWTH * step, _LONGEST_STEP)
            previous = change
        return False

    def _sweep(self, terms: RowTerms, step: float) -> float:
        """Update every site once. Return the root mean square change of a full step."""

        def task(rows: range) -> float:
            return _update_sites(
                self.incidence,
                terms,
                self.mean,
                self.cov,
                self.site_precision,
                self.site_shift,
                step,
                rows.start,
                rows.stop,
            )

        return math.sqrt(sum(threads.run(task, self._chunks)) / len(self.site_shift))

    def contributions(self, terms: RowTerms) -> Contributions:
        """Return each row's part in the log-likelihood and the scores, under the present law."""
        n_rows = len(self.site_shift)
        out = Contributions(
            loglik=np.zeros(n_rows),
            score=np.zeros(n_rows),
            loading_score=np.zeros_like(terms.loading),
            loss=np.zeros(n_rows),
            resid_var=np.zeros(n_rows),
        )

        def task(rows: range) -> None:
            _contribute(
                self.incidence,
                terms,
                self.mean,
                self.cov,
                self.site_precision,
                self.site_shift,
                out,
                rows.start,
                rows.stop,
            )

        threads.run(task, self._chunks)
        return out

    def effects_loglik(self) -> np.ndarray:
        """Return each effect's part in the log-likelihood, ``-(log det Q + mean' mean) / 2``."""
        return -0.5 * (sparse.log_pivots(self.incidence.pattern, self.factorization) + self.mean**2)

    def reliability(self) -> np.ndarray:
        """Return ``1 - var(u_i | y)`` for each effect: the degrees of freedom that it uses."""
        return 1 - self.cov[self._diagonal]

    def sensitivity(self, terms: RowTerms, x: np.ndarray) -> np.ndarray:
        """Return how far each effect's mean falls as each coefficient rises, with the sites fixed.

        J = Q^-1 sum_j tau_j a_j x_j',  of shape (effects, p)
        """
        effects = self.incidence.effects.ravel()
        weighted = terms.loading * self.site_precision[:, None]
        columns = []
        for column in x.T:
            linear = np.bincount(effects, (weighted * column[:, None]).ravel(), len(self.mean))
            columns.append(sparse.solve(self.incidence.pattern, self.factorization, linear))
        return np.column_stack(columns)

    def adjusted_design(
        self,
        terms: RowTerms,
        x: np.ndarray,
        sensitivity: np.ndarray,
        columns: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the fixed design less what the effects absorb of it: ``x_j - J' a_j``.

        Given `columns` of z, only their effects count.
        """
        effects = self.incidence.effects
        adjusted = x.copy()
        for column in range(terms.loading.shape[1]) if columns is None else columns:
            adjusted -= terms.loading[:, column, None] * sensitivity[effects[:, column]]
        return adjusted


@kernel
def _add_sites(
    incidence: Incidence,
    terms: RowTerms,
    precision: np.ndarray,
    shift: np.ndarray,
    matrix: np.ndarray,
    linear: np.ndarray,
) -> None:
    """Add each row's ``tau a a'`` to `matrix`, and its ``a (tau r - nu)`` to `linear`."""
    loading = terms.loading
    for j in range(len(shift)):
        pair = 0
        score_at_zero = precision[j] * terms.resid[j] - shift[j]
        for r in range(loading.shape[1]):
            linear[incidence.effects[j, r]] += loading[j, r] * score_at_zero
            for c in range(r + 1):
                matrix[incidence.pairs[j, pair]] += precision[j] * loading[j, r] * loading[j, c]
                pair += 1


@inlined
def _residual_moments(
    incidence: Incidence, terms: RowTerms, mean: np.ndarray, cov: np.ndarray, j: int
) -> tuple[float, float]:
    """Return the mean and variance of row j's residual: ``r - a' mean`` and ``a' Q^-1 a``."""
    loading = terms.loading
    resid_mean = terms.resid[j]
    var = _LEAST_VARIANCE
    pair = 0
    for r in range(loading.shape[1]):
        resid_mean -= loading[j, r] * mean[incidence.effects[j, r]]
        for c in range(r + 1):
            copies = 1.0 if r == c else 2.0
            var += copies * loading[j, r] * loading[j, c] * cov[incidence.pairs[j, pair]]
            pair += 1
    return resid_mean, abs(var)


@kernel
def _update_sites(
    incidence: Incidence,
    terms: RowTerms,
    mean: np.ndarray,
    cov: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
    step: float,
    first: int,
    last: int,
) -> float:
    """Move each site the fraction `step` of the way to its update.

    `tilt` gives the site (tau*, nu*) for the residual plus its jitter. For the residual alone,

        (tau, nu) = (tau*, nu*) / (1 + jitter tau*)

    Return the sum of the full steps' squared sizes, which have no units. With m and v the
    residual's mean and variance, a row adds

        (d nu - m d tau)^2 / (slope_above slope_below) + (v d tau)^2
    """
    total = 0.0
    inverse_score_var = 1.0 / (terms.slope_above * terms.slope_below)
    for j in range(first, last):
        resid_mean, var = _residual_moments(incidence, terms, mean, cov, j)
        cavity_mean, cavity_var = cavity(resid_mean, var, precision[j], shift[j])
        tilted = tilt(
            cavity_mean, cavity_var + terms.jitter[j], terms.slope_above, terms.slope_below
        )
        attenuation = 1.0 / (1.0 + terms.jitter[j] * tilted.precision)
        precision_change = tilted.precision * attenuation - precision[j]
        jittered_shift = tilted.precision * cavity_mean - tilted.psi / tilted.var_ratio
        shift_change = jittered_shift * attenuation - shift[j]
        precision[j] += step * precision_change
        shift[j] += step * shift_change
        score_change = shift_change - precision_change * resid_mean
        total += inverse_score_var * score_change**2 + (precision_change * var) ** 2
    return total


@kernel
def _contribute(
    incidence: Incidence,
    terms: RowTerms,
    mean: np.ndarray,
    cov: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
    out: Contributions,
    first: int,
    last: int,
) -> None:
    """Fill in the rows' contributions.

    With m and v the residual's mean and variance, w its cavity's variance, and Z the mean of the
    row's jittered density under the cavity,

        score = tau m - nu
        loading_score = score mean - tau Q^-1 a,  at the row's own effects
        loglik = log Z + log(w / v) / 2 + w score^2 / 2
    """
    loading = terms.loading
    log_constant = math.log(
        terms.slope_above * terms.slope_below / (terms.slope_above + terms.slope_below)
    )
    for j in range(first, last):
        resid_mean, var = _residual_moments(incidence, terms, mean, cov, j)
        cavity_mean, cavity_var = cavity(resid_mean, var, precision[j], shift[j])
        tilted = tilt(
            cavity_mean, cavity_var + terms.jitter[j], terms.slope_above, terms.slope_below
        )
        score = precision[j] * resid_mean - shift[j]
        out.score[j] = score
        out.loss[j] = tilted.penalty
        out.resid_var[j] = var
        log_mass = math.log(tilted.mass * math.sqrt(cavity_var / var))
        out.loglik[j] = log_constant + tilted.exponent + log_mass
        out.loglik[j] += 0.5 * cavity_var * score * score
        pair = 0
        for r in range(loading.shape[1]):
            out.loading_score[j, r] = score * mean[incidence.effects[j, r]]
            for c in range(r + 1):
                entry = precision[j] * cov[incidence.pairs[j, pair]]
                out.loading_score[j, r] -= entry * loading[j, c]
                if c < r:
                    out.loading_score[j, c] -= entry * loading[j, r]
                pair += 1
