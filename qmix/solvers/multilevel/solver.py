"""The linear model with nested or crossed grouping factors: the maximum of EP's likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.records import Convergence, Estimates, Solution, Tick
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.integrals.exact.likelihood import ExactLikelihood
from qmix.integrals.propagation import sparse
from qmix.integrals.propagation.several_factors import Joint, Terms
from qmix.integrals.shared.group import Panel
from qmix.solvers.multilevel.hierarchy import Hierarchy
from qmix.solvers.multilevel.likelihood import JointSurface, Reading, left_over
from qmix.solvers.multilevel.standard_errors import derivatives
from qmix.solvers.shared.ascent import MAXITER, Log, ascend
from qmix.solvers.shared.coordinates import Coordinates, MeanFit
from qmix.solvers.shared.residuals import EXACT_FIT

_TOLERANCE = 1e-4  # The squared distance to the maximum, in standard errors.
_REPLICATE = 1e-2
_LEG = 12  # Iterations after which the curvature is taken afresh.


@dataclass(frozen=True)
class MultilevelSolver:
    """The options of a fit with several grouping factors."""

    structure: Structure
    widths: tuple[int, ...]  # How many effects each factor has.
    cluster: int  # The factor whose levels the sandwich takes as its units.
    maxiter: int = MAXITER
    errors: bool = True

    def prepare(self, sample: Sample, replicate: bool = False) -> MultilevelProblem:
        """Return the problem for this sample."""
        return MultilevelProblem(
            self, JointCoordinates(sample, self.structure, self.widths), replicate
        )


class JointCoordinates(Coordinates):
    """The standard form of a sample with several grouping factors."""

    def __init__(self, sample: Sample, structure: Structure, widths: tuple[int, ...]) -> None:
        super().__init__(sample, structure, True)
        assert sample.levels is not None
        self.hierarchy = Hierarchy(sample.levels, widths)
        self.row_weights = sample.by_row(self.weights)
        self.unknown_weights = np.empty(int(self.hierarchy.counts @ widths))
        self.unknown_weights[self.hierarchy.links.unknowns] = self.row_weights[:, None]

    @cached_property
    def z_cross(self) -> np.ndarray:
        """Each level's ``z.T @ z`` for its own factor's columns, the factors one after another."""
        blocks = []
        for factor, columns in enumerate(self.hierarchy.columns):
            blocks.append(block := np.zeros((self.hierarchy.counts[factor], self.k, self.k)))
            block[:, columns, columns] = self.hierarchy.cross(factor, self.panel.z[:, columns])
        return np.concatenate(blocks)

    @cached_property
    def mean_fit(self) -> MeanFit:
        """The mean fit, by MacKay's (1992) fixed point. It takes the effects as independent."""
        panel, hierarchy, weights = self.panel, self.hierarchy, self.row_weights
        variances, noise = np.full(self.k, 0.5), 0.5
        beta, joint = np.zeros(self.p), Joint(hierarchy.links, np.ones(len(panel.y)))
        for _ in range(30):
            terms = Terms(panel.y - panel.x @ beta, panel.z * np.sqrt(variances), weights, 1.0, 1.0)
            joint.precision[:] = 1 / noise
            joint.combine(terms)
            absorbed = joint.absorbed(terms, panel.x)
            left = left_over(joint, terms, panel.x, absorbed)
            step = np.linalg.solve((left.T * weights) @ panel.x, (weights * terms.resid) @ left)
            beta, mean = beta + step, joint.mean - absorbed @ step
            errors = panel.y - panel.x @ beta - (terms.loading * mean[joint.links.unknowns]).sum(1)
            known = 1 - joint.cov[joint.links.pattern.diagonal()]
            used, squares = (
                np.concatenate(
                    [(self.unknown_weights * each)[own].sum(0) for own in hierarchy.unknowns]
                )
                for each in (known, mean**2)
            )
            errors *= np.sqrt(weights.sum() / max(weights.sum() - used.sum(), 1.0))
            before, noise = np.r_[variances, noise], float(np.average(errors**2, weights=weights))
            if not noise > 1e-14:
                raise DataError(EXACT_FIT)
            variances = (variances * squares / used).clip(0.01 * noise, 1e10 * noise)
            if np.abs(np.log(np.r_[variances, noise] / before)).max() < 0.2:
                break
        return MeanFit(beta, np.diag(variances), errors)


class MultilevelProblem:
    """The model on one sample."""

    def __init__(
        self, solver: MultilevelSolver, coordinates: JointCoordinates, replicate: bool
    ) -> None:
        self.solver, self.coordinates, self.replicate = solver, coordinates, replicate

    def solve(self, q: float, start: Estimates | None, tick: Tick | None = None) -> Solution:
        """Fit at `q`."""
        coordinates, log = self.coordinates, Log(self.solver.maxiter, tick)
        surface, theta = JointSurface(coordinates, q), coordinates.start(q, start)
        log.begin("expectation propagation")
        with np.errstate(all="ignore"):  # A trial step may overflow; the search then backs off.
            at, stalls = surface(theta), 0
            while True:
                halt = partial(self._pause, q, log, len(log.totals) + _LEG)
                inverse = np.linalg.inv(surface.curvature(surface.read(at.theta)))
                end = ascend(
                    surface, at, inverse, _REPLICATE if self.replicate else _TOLERANCE, log, halt
                )
                at, stalls = end.at, stalls + (end.outcome == "stalled")
                if (
                    end.outcome in ("level", "exhausted")
                    or stalls > 1
                    or self._collapsed(at.theta, q)
                ):
                    break
            reading = surface.read(self._snapped(end.ahead, q))
            outcome = end.outcome if reading.settled else "stalled"
            solution = self._described(surface, reading, coordinates.convergence(log, outcome))
            if self.replicate or not self.solver.errors or not reading.settled:
                return solution
            found = derivatives(surface, reading, self.solver.cluster, tick)
        return replace(solution, derivatives=found)

    def _collapsed(self, theta: np.ndarray, q: float) -> bool:
        return self.coordinates.error_sd(theta, q) < 1e-8

    def _pause(self, q: float, log: Log, stop: int, theta: np.ndarray) -> bool:
        return len(log.totals) >= stop + len(theta) or self._collapsed(theta, q)

    def _snapped(self, theta: np.ndarray, q: float) -> np.ndarray:
        """Set to zero each parameter of the covariance that the data cannot tell from it."""
        coordinates, theta = self.coordinates, theta.copy()
        hierarchy, params = coordinates.hierarchy, theta[coordinates.p : -1]
        owners = np.repeat(np.arange(len(hierarchy.widths)), hierarchy.widths)
        counts = hierarchy.counts[owners[coordinates.structure.basis.any(axis=2).argmax(axis=1)]]
        within = np.exp(theta[-1]) / np.sqrt(q * (1 - q) * len(coordinates.row_weights) / counts)
        params[np.abs(params) < 0.03 * within / counts**0.25] = 0.0
        return theta

    def loglike(self, estimates: Estimates) -> float:
        """Return the approximate log-likelihood at any estimates."""
        surface = JointSurface(self.coordinates, estimates.q)
        return self._llf(surface, surface.read(self.coordinates.theta(estimates)))

    def _llf(self, surface: JointSurface, reading: Reading) -> float:
        """Return EP's value, less the error that EP makes in the innermost groups.

        That error is most of it, and is known exactly once the other effects are given. Without
        this, criteria could not be compared with those of a model of one factor.
        """
        coordinates, hierarchy = self.coordinates, self.coordinates.hierarchy
        factor, point = hierarchy.chain[0], coordinates.point(reading.at.theta, surface.q)
        own, codes = hierarchy.columns[factor], hierarchy.levels[:, factor]
        root = np.ascontiguousarray(point.root[own, own])
        if self.replicate or not root.any():
            return coordinates.llf(reading.at.total)
        others = reading.terms.loading * surface.joint.mean[hierarchy.links.unknowns]
        others[:, own], order = 0.0, np.argsort(codes, kind="stable")
        panel = Panel(
            (reading.terms.resid - others.sum(axis=1))[order],
            np.zeros((len(order), 1)),
            np.ascontiguousarray(coordinates.panel.z[order, own]),
            np.r_[0, np.bincount(codes).cumsum()],
            np.zeros((0, 2), dtype=np.int64),
            True,
        )
        weights = coordinates.row_weights[hierarchy.firsts(factor)]
        exact, point = (
            ExactLikelihood(panel, weights, 5e-3),
            point._replace(beta=np.zeros(1), root=root),
        )
        error = exact.propagation(point, 1e-3).loglik - exact(point).moments.loglik
        return coordinates.llf(reading.at.total - weights @ error)

    def _described(
        self, surface: JointSurface, reading: Reading, convergence: Convergence
    ) -> Solution:
        """Give every level a row of effects, zero outside its own factor's columns.

        Its covariance also holds that with the effects of the levels that it lies in.
        """
        coordinates, hierarchy, joint = self.coordinates, self.coordinates.hierarchy, surface.joint
        theta, k = reading.at.theta, coordinates.k
        absorbed = joint.absorbed(reading.terms, coordinates.panel.x)
        absorbed = absorbed @ np.linalg.inv(coordinates.to_params)
        root, lower = coordinates.root(theta), np.tril_indices(k)
        means, covs, slopes, loadings, shared = [], [], [], [], self._shared(joint)
        for factor, own in enumerate(hierarchy.columns):
            means.append(joint.mean[hierarchy.unknowns[factor]] @ root[:, own].T)
            slopes.append(root[:, own] @ absorbed[hierarchy.unknowns[factor]])
            cov = np.zeros((hierarchy.counts[factor], k, k))
            cov[:, *lower] = cov[:, *lower[::-1]] = joint.cov[
                joint.links.places[hierarchy.firsts(factor)]
            ]
            mine = np.repeat(np.arange(len(hierarchy.widths)) == factor, hierarchy.widths)
            ranks = np.arange(len(hierarchy.widths))
            holds = hierarchy.within[factor] & (~hierarchy.within[:, factor] | (ranks > factor))
            with_above = np.outer(mine, np.repeat(holds, hierarchy.widths))
            with_above |= with_above.T
            # The shared part is added for every pair of factors, so it is taken out of these.
            common = shared[joint.links.unknowns[hierarchy.firsts(factor)]]
            cov = cov * (np.outer(mine, mine) | with_above) - common @ common.mT * with_above
            covs.append(root @ cov @ root.T)
            loadings.append(root[:, own] @ shared[hierarchy.unknowns[factor]])
        return Solution(
            coordinates.estimates(theta, surface.q),
            llf=self._llf(surface, reading),
            llf_error=np.nan,
            n_free=len(theta),
            effects=np.concatenate(means),
            effects_cov=np.concatenate(covs),
            convergence=convergence,
            undetermined=coordinates.undetermined,
            sensitivity=np.concatenate(slopes),
            effects_shared=np.concatenate(loadings),
        )

    def _shared(self, joint: Joint) -> np.ndarray:
        """Return each unknown's covariance with the crossed factors' mean effects, made standard.

        All of one factor's effects can rise as another's fall. That is most of what crossed
        effects' errors share, and all of it if every pair of levels meets equally often.
        """
        hierarchy = self.coordinates.hierarchy
        sets = [own for factor in hierarchy.crossed for own in hierarchy.unknowns[factor].T]
        covs = np.zeros((len(sets), len(joint.mean)))
        for row, own in zip(covs, sets, strict=True):
            row[own] = 1.0
            row[:] = sparse.solve(joint.links.pattern, joint.factors, row)
        among = np.reshape([covs[:, own].sum(axis=1) for own in sets], (len(sets),) * 2)
        values, vectors = np.linalg.eigh(np.nan_to_num(among))
        return covs.T @ vectors / np.sqrt(values.clip(1e-300))
