"""Finite mixtures of quantile and M-quantile regressions (Alfò, Salvati and Ranalli 2017).

Mixtures of one, two and more components are fitted in turn, each search using the one before.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from qmix.core.records import Estimates, Solution, Tick
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.runtime.workers import Workers
from qmix.solvers.mixture.components import Basis, Classes, Law, Mixture
from qmix.solvers.mixture.multistart import Found, Run, Search
from qmix.solvers.shared.ascent import Log
from qmix.solvers.shared.residuals import EXACT_FIT

MAXITER = 1000
USUAL_C = 1.345
_C_RANGE = (0.05, 20.0)
_SEARCH_ROWS = 5000  # Larger samples are searched on a part, and the best runs finished on all.
_REPLICATE_STARTS = 8
SELECTION = ("n_components", "n_distinct", "n_params", "llf", "aic", "bic", "starts_at_best")


@dataclass(frozen=True)
class MixtureSolver:
    """The options of a mixture's fit."""

    counts: tuple[int, ...]  # The numbers of components to choose from.
    c: float | None  # None for the check loss.
    free_c: bool
    criterion: str
    nobs: float
    n_starts: int
    seed: int
    maxiter: int = MAXITER

    def prepare(self, sample: Sample, replicate: bool = False) -> MixtureProblem:
        """Return the problem for this sample."""
        return MixtureProblem(self, Basis(sample), replicate)


class MixtureDetails(NamedTuple):
    """What a mixture's fit reports."""

    selection: np.ndarray | None  # A row of `SELECTION` for each size. A replicate has none.
    starts: int
    starts_at_best: int
    posterior: np.ndarray  # (groups, components)
    entropy: float | None = None  # Files of 0.1 lack it.


class Best(NamedTuple):
    """The best fit with some number of components."""

    run: Run
    law: Law
    starts: int
    hits: int


class MixtureProblem:
    """A mixture on one sample."""

    def __init__(self, solver: MixtureSolver, basis: Basis, replicate: bool) -> None:
        self.solver, self.basis, self.replicate = solver, basis, replicate
        self._workers = Workers()

    def spread(self, workers: Workers) -> None:
        """Run the search's starts on these workers."""
        self._workers = workers

    @cached_property
    def _part(self) -> Basis:
        sample = self.basis.sample
        if len(sample.y) <= 2 * _SEARCH_ROWS:
            return self.basis
        try:
            return Basis(sample.thinned(_SEARCH_ROWS))
        except DataError:  # The part lacks a rare level, so the search needs all the rows.
            return self.basis

    def _search(self, law: Law, tick: Tick | None = None, basis: Basis | None = None) -> Search:
        return Search(
            basis or self.basis, law, self.solver.maxiter, self.solver.seed, tick, self._workers
        )

    def solve(self, q: float, start: Estimates | None, tick: Tick | None = None) -> Solution:
        """Fit at `q`. A `start` joins the search."""
        with np.errstate(all="ignore"):  # A start may be absurd, and is then simply outdone.
            if self.replicate and start is not None:
                return self._refit(Mixture.of(start))
            path = [
                self._tuned(
                    Best(self._search(Law(q, self.solver.c)).single(), Law(q, self.solver.c), 1, 1)
                )
            ]
            path[0] = path[0]._replace(run=self._search(path[0].law).exact(path[0].run))
            while len(path) < max(self.solver.counts):
                path.append(self._grown(path[-1], start, tick))
            return self._selected(path)

    def _grown(self, smaller: Best, start: Estimates | None, tick: Tick | None) -> Best:
        """Return the best fit with one more component."""
        best = self._tuned(self._searched(smaller, smaller.law, start, tick))
        if self.solver.free_c and not 0.7 < (best.law.c or 1) / (smaller.law.c or 1) < 1.4:
            again = self._tuned(self._searched(smaller, best.law, start, tick))
            best = max(best, again, key=self._llf)
        if len(self.basis.parts(best.run.vector).own) in self.solver.counts:
            best = best._replace(run=self._search(best.law).exact(best.run))
        if self._llf(best) >= self._llf(smaller):
            return best
        # The smaller fit is a fit of this size too, with one component counted twice.
        twice = self._search(smaller.law).split(smaller.run.vector, 0, 0.0)
        return smaller._replace(run=Run(np.r_[smaller.run.value, twice][None], smaller.run.settled))

    def _searched(
        self, smaller: Best, law: Law, start: Estimates | None, tick: Tick | None
    ) -> Best:
        basis, part, number = self.basis, self._part, self.solver.n_starts
        search, before = self._search(law, tick, part), basis.mixture(smaller.run.vector, law)
        vector, count = part.vector(before), len(before.masses) + 1
        if count not in self.solver.counts:  # It only feeds the next size's splits.
            number //= 8
        starts = [
            *search.planned_starts(vector),
            *search.random_starts(vector, count, number - number // 2),
        ]
        if (
            start is not None
            and isinstance(start.own, Classes)
            and len((given := Mixture.of(start)).masses) == count
        ):
            starts.append(part.vector(given))
        elif start is not None:
            starts += search.planned_starts(part.vector(before._replace(params=start.params)))
        found = search.best(starts, kept=max(number // 12, 3), hops=number // 2)
        if part is not basis:
            whole = self._search(law, tick)
            moved = [basis.vector(part.mixture(run.vector, law)) for run in found.runs[:10]]
            found = Found(
                whole.best([*moved, *whole.planned_starts(smaller.run.vector)], kept=2).runs,
                *found[1:],
            )
        return Best(found.runs[0], law, found.starts, found.hits)

    def _llf(self, best: Best) -> float:
        return float(self.basis.llf(best.run.value, best.law))

    def _tuned(self, best: Best) -> Best:
        """Return the fit at the c that maximizes its profile likelihood, if c is free."""
        tried = [best]

        def loss(log_c: float) -> float:
            law, near = Law(best.law.q, math.exp(log_c)), max(tried, key=self._llf)
            tried.append(best._replace(run=self._search(law).converged(near.run.vector), law=law))
            return -self._llf(tried[-1])

        if self.solver.free_c:
            # Past the largest residual the profile is flat, so a grid must first find the hill.
            grid = np.log(np.geomspace(_C_RANGE[0], _C_RANGE[1], 9))
            at = int(np.argmin([loss(each) for each in grid]))
            bounds = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
            optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 5e-3})
        return max(tried, key=self._llf)

    def _refit(self, fit: Mixture) -> Solution:
        """Fit a replicate by a short search, and match its components to the fit's."""
        basis, search, count = self.basis, self._search(fit.law), len(fit.masses)
        vector = basis.vector(fit)
        found = search.best([vector], kept=2, hops=_REPLICATE_STARTS * (count > 1))
        best = self._tuned(Best(found.runs[0], fit.law, found.starts, found.hits))
        mixture = basis.mixture(best.run.vector, best.law)
        ours, theirs = (
            each.locations @ np.linalg.inv(basis.to_effects).T for each in (mixture, fit)
        )
        order = optimize.linear_sum_assignment(((theirs[:, None] - ours) ** 2).sum(axis=2))[1]
        return self._solution(
            best, mixture._replace(locations=mixture.locations[order], masses=mixture.masses[order])
        )

    def _distinct(self, best: Best) -> Mixture:
        """Return the fit with no empty or doubled component, in order of the first location."""
        mixture, sample = self.basis.mixture(best.run.vector, best.law), self.basis.sample
        if not mixture.scale > 1e-9 * self.basis.unit:
            raise DataError(f"With {len(mixture.masses)} components: {EXACT_FIT} Or use fewer.")
        least = sample.weights @ mixture.classify(sample)[0] - 1e-4 * self.basis.mean_weight
        while len(mixture.masses) > 1:
            own, masses = mixture.locations @ np.linalg.inv(self.basis.to_effects).T, mixture.masses
            # Ward's cost is least for a pair that coincides, or of which one is empty.
            cost = ((own[:, None] - own) ** 2).sum(axis=2) / (1 / masses[:, None] + 1 / masses)
            pair = list(
                np.unravel_index(np.argmin(cost + np.diag(np.full(len(own), np.inf))), cost.shape)
            )
            joined = np.average(mixture.locations[pair], axis=0, weights=masses[pair])
            merged = mixture._replace(
                locations=np.vstack([np.delete(mixture.locations, pair, axis=0), joined]),
                masses=np.r_[np.delete(masses, pair), masses[pair].sum()],
            )
            if not sample.weights @ merged.classify(sample)[0] > least:
                break
            mixture = merged
        order = np.lexsort(mixture.locations.T[::-1]) if self.basis.k else [0]
        return mixture._replace(locations=mixture.locations[order], masses=mixture.masses[order])

    def _n_free(self, mixture: Mixture) -> int:
        return (
            len(mixture.params)
            + (len(mixture.masses) - 1) * (self.basis.k + 1)
            + 1
            + self.solver.free_c
        )

    def _selected(self, path: list[Best]) -> Solution:
        solver, sample, rows = self.solver, self.basis.sample, []
        mixtures = [self._distinct(path[count - 1]) for count in solver.counts]
        for count, mixture in zip(solver.counts, mixtures, strict=True):
            llf, free = sample.weights @ mixture.classify(sample)[0], self._n_free(mixture)
            criteria = 2 * free - 2 * llf, math.log(solver.nobs) * free - 2 * llf
            rows.append([count, len(mixture.masses), free, llf, *criteria, path[count - 1].hits])
        values = np.array(rows)[:, SELECTION.index(solver.criterion)]
        chosen = int(np.argmax(values < values.min() + 1e-2))
        count, mixture = solver.counts[chosen], mixtures[chosen]
        best = path[count - 1]
        solution = self._solution(best, mixture, np.array(rows))
        return replace(solution, notes=self._notes(best, mixture, count))

    def _notes(self, best: Best, mixture: Mixture, count: int) -> tuple[str, ...]:
        solver, found, notes = self.solver, len(mixture.masses), []
        if len(solver.counts) > 1:
            edge = " That is the most that was tried." * (count == max(solver.counts))
            notes.append(
                f"{solver.criterion.upper()} chose {count} components.{edge} "
                "The errors take that number as known."
            )
        if found < count:
            notes.append(
                f"Of {count} components only {found} are distinct. "
                "The others were empty or merged, and are left out."
            )
        if count > 1:
            advice = " A higher one may exist: raise n_starts=." * (best.hits < 3)
            notes.append(f"{best.hits} of {best.starts} starts reached this maximum.{advice}")
        if (tiny := int((mixture.masses * self.basis.sample.n_groups < 2.5).sum())) and found > 1:
            notes.append(
                f"{tiny} of the components hold only a group or two, so their errors mean little."
            )
        if solver.free_c:
            edge = (
                ""
                if _C_RANGE[0] * 1.05 < (mixture.law.c or 0) < _C_RANGE[1] / 1.05
                else " It is at the edge of its range."
            )
            notes.append(f"c is estimated.{edge} Only the bootstrap's errors allow for that.")
        return tuple(notes)

    def _solution(
        self, best: Best, mixture: Mixture, selection: np.ndarray | None = None
    ) -> Solution:
        basis, sample = self.basis, self.basis.sample
        loglik, posterior = mixture.classify(sample)
        effects = posterior @ mixture.locations
        entropy = np.average(special.entr(posterior).sum(axis=1), weights=sample.weights)
        apart = mixture.locations - effects[:, None]
        trace = best.run.trace[-1:] if self.replicate else best.run.trace
        log = Log(
            self.solver.maxiter,
            evaluations=2 * len(trace),
            totals=list(np.ravel(basis.llf(trace[:, 0], best.law))),
            thetas=list(trace[:, 1:]),
        )

        def natural(vectors: np.ndarray) -> np.ndarray:
            each = (basis.mixture(vector, best.law).estimates() for vector in vectors)
            return np.array([[*one.params, *np.diag(one.cov_re), one.scale] for one in each])

        smooth = best.law.c is not None and not self.replicate
        return Solution(
            mixture.estimates(),
            llf=float(sample.weights @ loglik),
            llf_error=0.0,
            n_free=self._n_free(mixture),
            effects=effects,
            effects_cov=(apart * posterior[:, :, None]).transpose(0, 2, 1) @ apart,
            convergence=log.convergence("level" if best.run.settled else "exhausted", natural),
            derivatives=basis.derivatives(basis.vector(mixture), best.law) if smooth else None,
            details=MixtureDetails(selection, best.starts, best.hits, posterior, float(entropy)),
        )
