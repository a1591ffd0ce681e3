"""The search for a mixture's highest maximum, among the many that its likelihood has."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.core.records import Tick, check_loss
from qmix.integrals.finite_mixture import Loss, Work, climb
from qmix.runtime.workers import Workers
from qmix.solvers.mixture.components import Basis, Law, Parts
from qmix.solvers.shared.ascent import MAXITER, Log
from qmix.solvers.shared.quantile_regression import regress

_BRIEF = 8  # Iterations that every start gets.
_ROUNDINGS = (0.3, 0.03, 0.002)  # Of the check loss's kink, in scales.
_BATCHES = 16
_SAME = 0.02  # Log-likelihoods this close count as one maximum.
_MOST_STACKED = 50_000  # Rows times components for which the last M-steps are linear programs.


class Run(NamedTuple):
    """One run of EM. Each row of `trace` has a log-likelihood and its vector of parameters."""

    trace: np.ndarray
    settled: bool

    @property
    def value(self) -> float:
        """The last log-likelihood, less its constants."""
        return value if (value := float(self.trace[-1, 0])) < math.inf else -math.inf

    @property
    def vector(self) -> np.ndarray:
        """The last parameters."""
        return self.trace[-1, 1:].copy()


class Found(NamedTuple):
    """The best runs of a search, the best first, and how often the best was reached."""

    runs: list[Run]
    starts: int
    hits: int


def _advance(
    basis: Basis, batch: tuple[tuple[Law, int, int], Sequence[np.ndarray | Run]]
) -> list[Run]:
    """Advance some starts, with scratch space that no other worker uses."""
    return list(map(Search(basis, *batch[0]).advanced, batch[1]))


class Search:
    """EM and its starts, for one sample and one law."""

    def __init__(
        self,
        basis: Basis,
        law: Law,
        maxiter: int,
        seed: int,
        tick: Tick | None = None,
        workers: Workers | None = None,
    ) -> None:
        self.basis, self.law, self.maxiter, self.seed, self.tick = basis, law, maxiter, seed, tick
        self.workers = workers or Workers()
        self._work: dict[int, Work] = {}

    def em(self, start: np.ndarray | Run, rounding: float, most: int, tolerance: float) -> Run:
        """Run EM from a vector, or go on with a run."""
        before = start.trace[:-1] if isinstance(start, Run) else np.zeros((0, 1 + len(start)))
        vector, units, (q, c) = (
            start.vector if isinstance(start, Run) else start.copy(),
            self.basis.units,
            self.law,
        )
        if len(vector) not in self._work:
            self._work[len(vector)] = Work.empty(units, len(self.basis.parts(vector).own))
        trace = np.empty((min(most, self.maxiter - len(before)) + 1, 1 + len(vector)))
        loss = Loss(float(q), 0.0, rounding) if c is None else Loss(float(q), float(c), 0.0)
        filled, settled = climb(units, loss, vector, tolerance, self._work[len(vector)], trace)
        if self.tick is not None:
            self.tick()
        return Run(np.concatenate([before, trace[:filled]]), settled)

    def converged(self, start: np.ndarray | Run) -> Run:
        """Run EM to its end. The check loss's kink is rounded less and less on the way."""
        for rounding in _ROUNDINGS[isinstance(start, Run) :] if self.law.c is None else (0.0,):
            start = self.em(start, rounding, self.maxiter, 1e-4 if rounding else 1e-8)
        assert isinstance(start, Run)
        return start

    def exact(self, run: Run) -> Run:
        """Finish a run under the check loss itself, with M-steps that are linear programs."""
        if self.law.c is not None or not run.settled:
            return run
        basis, count = self.basis, len(self.basis.parts(run.vector).own)
        if len(basis.units.y) * count > _MOST_STACKED:
            return self.em(run, 1e-6, self.maxiter, 1e-4)
        for _ in range(30):
            vector = self._linear_program(run.vector)
            new = self.em(vector, 1e-12, 0, 0.0)
            if len(run.trace) > self.maxiter or not (gain := new.value - run.value) > 0:
                break
            run = self.em(Run(np.concatenate([run.trace, new.trace]), True), 1e-12, 20, 1e-8)
            if gain < 1e-6:
                break
        return run._replace(settled=True)

    def _linear_program(self, vector: np.ndarray) -> np.ndarray:
        basis, parts, q = self.basis, self.basis.parts(vector), self.law.q
        units, count = basis.units, len(parts.own)
        shares = basis.mixture(vector, self.law).classify(basis.sample)[1] * units.weights[:, None]
        weights = basis.sample.by_row(shares).T.ravel()
        x = np.hstack([np.tile(units.w, (count, 1)), np.kron(np.eye(count), units.z)])
        resid, kept = np.tile(units.y, count) - x @ vector[: x.shape[1]], weights > 1e-10
        step = regress(resid[kept], x[kept], weights[kept], q, Log(MAXITER)).beta
        scale = np.average(check_loss(resid - x @ step, q), weights=weights)
        return np.r_[
            vector[: x.shape[1]] + step, np.log(scale), np.log(shares.mean(axis=0) + 1e-12)
        ]

    def single(self) -> Run:
        """Fit one component, whose likelihood has one maximum."""
        return self.converged(np.zeros(self.basis.m + self.basis.k + 2))

    def best(self, starts: Sequence[np.ndarray], kept: int, hops: int = 0) -> Found:
        """Run all starts briefly, and the best to their end. Then try `hops` changes of them."""
        runs = self._finished(self._each(starts), kept)
        if hops:
            rng = np.random.default_rng([self.seed, len(starts[0]), 1])
            more = self._each(
                [self._hop(runs[turn % min(len(runs), 3)][0].vector, rng) for turn in range(hops)]
            )
            runs = sorted(runs + self._finished(more, kept), key=lambda pair: -pair[0].value)
        hits = sum(count for run, count in runs if run.value > runs[0][0].value - _SAME)
        return Found([run for run, _ in runs], len(starts) + hops, hits)

    def advanced(self, start: np.ndarray | Run) -> Run:
        """Run a start briefly, or a run to its end."""
        if isinstance(start, Run):
            return self.converged(start)
        return self.em(start, _ROUNDINGS[0], _BRIEF, 1e-3)

    def _each(self, starts: Sequence[np.ndarray | Run]) -> list[Run]:
        if self.workers.n_jobs == 1:
            return list(map(self.advanced, starts))
        size, runs = len(starts) // _BATCHES + 1, []
        options = self.law, self.maxiter, self.seed
        batches = [(options, starts[at : at + size]) for at in range(0, len(starts), size)]
        for part in self.workers.map(_advance, self.basis, batches):
            runs += part
            for _ in part if self.tick else ():
                self.tick()  # type: ignore[misc]
        return runs

    def _finished(self, brief: list[Run], kept: int) -> list[tuple[Run, int]]:
        """Finish the best runs that differ. Return each with how many runs it stands for."""
        distinct: list[list[Run]] = []
        for run in sorted(brief, key=lambda run: -run.value):
            if distinct and distinct[-1][0].value - run.value < _SAME / 4:
                distinct[-1].append(run)
            else:
                distinct.append([run])
        ended = self._each([alike[0] for alike in distinct[:kept]])
        runs = list(zip(ended, map(len, distinct), strict=False))
        return sorted(runs, key=lambda pair: -pair[0].value)

    def _hop(self, vector: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Move one component to a random group, shake the shared coefficients, or do both."""
        basis, (shared, own, log_scale, log_masses) = self.basis, self.basis.parts(vector.copy())
        move = rng.integers(3) if basis.m else 0
        if move:
            shared = shared + rng.uniform(0, 0.6) * rng.standard_normal(basis.m) * (
                rng.random(basis.m) < 0.6
            )
        if move < 2:
            own[rng.integers(len(own))] = basis.own_effects(
                shared, rng.integers(len(basis.units.weights), size=1)
            )[0]
        return Parts(shared, own, log_scale + 0.1, np.log(np.exp(log_masses) + 0.1)).vector()

    def random_starts(self, smaller: np.ndarray, count: int, number: int) -> Iterator[np.ndarray]:
        """Yield starts whose components sit on random groups.

        The shared coefficients are shaken too: a covariate that is constant within groups can
        trade places with the locations, and many maxima differ in just that way.
        """
        basis, parts = self.basis, self.basis.parts(smaller)
        rng, groups = np.random.default_rng([self.seed, count]), len(basis.units.weights)
        for _ in range(number):
            shared = parts.shared + rng.uniform(0, 0.5) * rng.standard_normal(basis.m)
            own = basis.own_effects(shared, rng.choice(groups, count, replace=groups < count))
            yield Parts(
                shared, own, parts.log_scale + rng.uniform(-0.5, 0.2), np.zeros(count)
            ).vector()

    def planned_starts(self, smaller: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the Gauss-Hermite start, and each split of the best fit with a component fewer."""
        basis, parts = self.basis, self.basis.parts(smaller)
        effects = basis.own_effects(parts.shared, slice(None))
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(effects.T)))
        axes = (vectors * np.sqrt(values.clip(0))).T[::-1]
        nodes, masses = special.roots_hermitenorm(len(parts.own) + 1)
        own = parts.masses @ parts.own + np.outer(nodes, axes[0])
        yield Parts(parts.shared, own, parts.log_scale, np.log(masses + 0.01)).vector()
        for component in range(len(parts.own)):
            for axis in axes:
                yield self.split(smaller, component, 0.3 * axis)

    def split(self, vector: np.ndarray, component: int, gap: np.ndarray | float) -> np.ndarray:
        """Return the parameters with one component in two halves, `gap` to either side."""
        shared, own, log_scale, log_masses = self.basis.parts(vector.copy())
        other = own[component] + gap
        own[component] -= gap
        log_masses[component] -= np.log(2)
        return Parts(
            shared, np.vstack([own, other]), log_scale, np.r_[log_masses, log_masses[component]]
        ).vector()
