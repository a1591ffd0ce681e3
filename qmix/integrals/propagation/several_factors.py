"""Expectation propagation when each row has effects of several grouping factors.

The sites are those of `propagation`. The normal approximation is now one law for all the effects,
with a sparse precision, so every site is updated at once, with damping, and the law rebuilt.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.propagation import sparse
from qmix.integrals.propagation.site import cavity, tilt
from qmix.runtime import threads
from qmix.runtime.compiled import inlined, kernel

_MOST_SWEEPS = 300
_MOST_DAMPING = 0.9
_CHUNK = 20_000


class Links(NamedTuple):
    """Which unknowns each row touches."""

    pattern: sparse.Pattern
    unknowns: np.ndarray  # (rows, k)
    places: np.ndarray  # (rows, k (k + 1) / 2): of each pair, the lower triangle row by row


class Terms(NamedTuple):
    """The rows at one point: a row's residual is ``resid - loading @ u[unknowns]``."""

    resid: np.ndarray
    loading: np.ndarray  # (rows, k)
    jitter: np.ndarray  # The variance of a little normal noise, which rounds a kink no effect does.
    up: float
    down: float


class Expected(NamedTuple):
    """Each row's share of the log-likelihood and of the scores."""

    loglik: np.ndarray
    pull: np.ndarray
    pull_u: np.ndarray  # (rows, k)
    penalty: np.ndarray
    var: np.ndarray  # Of the residual.


class Joint:
    """The sites of all rows, and the normal law that they give. Both last from call to call."""

    def __init__(self, links: Links, precision: np.ndarray) -> None:
        self.links, pattern = links, links.pattern
        self.precision, self.shift = precision, np.zeros(len(precision))
        self.factors = self.cov = np.zeros(len(pattern.rows) + pattern.dense**2)
        self.mean = np.zeros(pattern.sparse + pattern.dense)
        self._diagonal, self._damping = pattern.diagonal(), _MOST_DAMPING
        rows = len(precision)
        self._chunks = [range(at, min(at + _CHUNK, rows)) for at in range(0, rows, _CHUNK)]

    def combine(self, terms: Terms) -> None:
        """Set the law from the prior and the sites."""
        pattern, linear = self.links.pattern, np.zeros(len(self.mean))
        self.factors = np.zeros(len(self.factors))
        self.factors[self._diagonal] = 1.0
        _assemble(self.links, terms, self.precision, self.shift, self.factors, linear)
        sparse.factorize(pattern, self.factors)
        self.mean = sparse.solve(pattern, self.factors, linear)
        self.cov = sparse.invert(pattern, self.factors)

    def settle(self, terms: Terms, tolerance: float) -> bool:
        """Sweep until the sites' root mean square change is under `tolerance`, if it gets there."""
        last, damping = math.inf, min(1.3 * self._damping, _MOST_DAMPING)
        self.combine(terms)
        for _ in range(_MOST_SWEEPS):
            state = self.links, terms, self.mean, self.cov, self.precision, self.shift, damping
            parts = threads.run(lambda rows: _sweep(*state, rows.start, rows.stop), self._chunks)  # noqa: B023
            self.combine(terms)
            if not (change := math.sqrt(sum(parts) / len(self.shift))) > tolerance:
                self._damping = damping
                return math.isfinite(change)
            damping = (
                max(0.6 * damping, 0.03) if change > last else min(1.03 * damping, _MOST_DAMPING)
            )
            last = change
        return False

    def expected(self, terms: Terms) -> Expected:
        """Return each row's expectations under the present law."""
        rows = len(self.shift)
        out = Expected(*np.zeros((2, rows)), np.zeros_like(terms.loading), *np.zeros((2, rows)))  # type: ignore[call-arg]
        state = self.links, terms, self.mean, self.cov, self.precision, self.shift, out
        threads.run(lambda part: _expect(*state, part.start, part.stop), self._chunks)
        return out

    def log_prior_terms(self) -> np.ndarray:
        """Return each unknown's share of the log-likelihood."""
        return -0.5 * (sparse.log_pivots(self.links.pattern, self.factors) + self.mean**2)

    def absorbed(self, terms: Terms, x: np.ndarray) -> np.ndarray:
        """Return how far each unknown's mean falls as each coefficient rises, (unknowns, p)."""
        pattern, unknowns = self.links.pattern, self.links.unknowns.ravel()
        weighted, columns = terms.loading * self.precision[:, None], []
        for column in x.T:
            linear = np.bincount(unknowns, (weighted * column[:, None]).ravel(), len(self.mean))
            columns.append(sparse.solve(pattern, self.factors, linear))
        return np.column_stack(columns)


@kernel
def _assemble(
    links: Links,
    terms: Terms,
    precision: np.ndarray,
    shift: np.ndarray,
    values: np.ndarray,
    linear: np.ndarray,
) -> None:
    loading = terms.loading
    for j in range(len(shift)):
        pair, push = 0, precision[j] * terms.resid[j] - shift[j]
        for r in range(loading.shape[1]):
            linear[links.unknowns[j, r]] += loading[j, r] * push
            for c in range(r + 1):
                values[links.places[j, pair]] += precision[j] * loading[j, r] * loading[j, c]
                pair += 1


@inlined
def _residual_law(
    links: Links, terms: Terms, mean: np.ndarray, cov: np.ndarray, j: int
) -> tuple[float, float]:
    loading, centre, var, pair = terms.loading, terms.resid[j], 1e-60, 0
    for r in range(loading.shape[1]):
        centre -= loading[j, r] * mean[links.unknowns[j, r]]
        for c in range(r + 1):
            twice = 1.0 if r == c else 2.0
            var += twice * loading[j, r] * loading[j, c] * cov[links.places[j, pair]]
            pair += 1
    return centre, abs(var)


@kernel
def _sweep(
    links: Links,
    terms: Terms,
    mean: np.ndarray,
    cov: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
    damping: float,
    first: int,
    last: int,
) -> float:
    """Move each site this share of the way to its update. Return the sum of squared changes."""
    total, unit = 0.0, 1.0 / (terms.up * terms.down)
    for j in range(first, last):
        centre, var = _residual_law(links, terms, mean, cov, j)
        cavity_mean, cavity_var = cavity(centre, var, precision[j], shift[j])
        pull, sharp, ratio, _, _, _ = tilt(
            cavity_mean, cavity_var + terms.jitter[j], terms.up, terms.down
        )
        blunt = 1.0 / (1.0 + terms.jitter[j] * sharp)
        added = sharp * blunt - precision[j]
        shifted = (sharp * cavity_mean - pull / ratio) * blunt - shift[j]
        precision[j] += damping * added
        shift[j] += damping * shifted
        total += unit * (shifted - added * centre) ** 2 + (added * var) ** 2
    return total


@kernel
def _expect(
    links: Links,
    terms: Terms,
    mean: np.ndarray,
    cov: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
    out: Expected,
    first: int,
    last: int,
) -> None:
    loading, constant = terms.loading, math.log(terms.up * terms.down / (terms.up + terms.down))
    for j in range(first, last):
        centre, var = _residual_law(links, terms, mean, cov, j)
        cavity_mean, cavity_var = cavity(centre, var, precision[j], shift[j])
        _, _, _, penalty, mass, exponent = tilt(
            cavity_mean, cavity_var + terms.jitter[j], terms.up, terms.down
        )
        pull, pair = precision[j] * centre - shift[j], 0
        out.pull[j], out.penalty[j], out.var[j] = pull, penalty, var
        out.loglik[j] = constant + exponent + math.log(mass * math.sqrt(cavity_var / var))
        out.loglik[j] += 0.5 * cavity_var * pull * pull
        for r in range(loading.shape[1]):
            out.pull_u[j, r] = pull * mean[links.unknowns[j, r]]
            for c in range(r + 1):
                entry = precision[j] * cov[links.places[j, pair]]
                out.pull_u[j, r] -= entry * loading[j, c]
                if c < r:
                    out.pull_u[j, c] -= entry * loading[j, r]
                pair += 1
