"""The deconvolution estimator's first step: the laws of the effects and of the errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qmix.core.covariance import Structure, orthonormalizer
from qmix.core.records import Estimates, Tick
from qmix.core.sample import Sample
from qmix.integrals.normal_mixture import Frames, Integrator, Mixed, State, bent
from qmix.solvers.deconvolution.error_law import ErrorLaw, Family, reordered, starting_shape
from qmix.solvers.shared.ascent import MAXITER, Log, Outcome, Value, ascend, outer_inverse
from qmix.solvers.shared.coordinates import Coordinates
from qmix.solvers.shared.quantile_regression import PlainProblem
from qmix.solvers.shared.residuals import stretch, typical_size, weighted_quantile

MOST_COMPONENTS = 6
SELECTION = ["n_components", "free", "llf", "n_params", "bic", "converged"]
_FAR = 20.0  # Times the ninth decile of the residuals' sizes.
_FLOOR = 0.05  # Of a component's standard deviation, in the errors' typical one.
_NARROW = 0.2  # Likewise: the prior begins to resist a component this narrow.
_ROUGH, _FINE = 0.05, 1e-3  # Squared distances to the maximum, in standard errors.
_FINEST_LATTICE = 2
_LEG = 20  # Iterations, and one more for each parameter.
_TRIAL = 150  # The most iterations for a law that has not yet been chosen.


@dataclass(frozen=True)
class Fitted:
    """One family's fit."""

    family: Family
    at: Value
    state: State
    level: int  # Of the lattice.
    log: Log
    outcome: Outcome
    error: float = np.nan  # Of the log-likelihood.
    settled: bool = False  # Whether a finer lattice agrees.


def _tamed(sample: Sample) -> np.ndarray:
    """Pull wild responses in. They stay beyond any quantile, but no longer set the units."""
    few = sample.thinned(5000)
    beta = np.linalg.lstsq(few.x, few.y, rcond=None)[0]
    sizes = np.abs(sample.y - sample.x @ beta)
    if sizes.max() < _FAR / 2 * np.median(sizes):
        return sample.y
    if np.linalg.matrix_rank(few.x) < few.x.shape[1]:
        few = sample
    centre = sample.x @ PlainProblem(few, MAXITER, True).solve(0.5, None).estimates.params
    resid = sample.y - centre
    sizes = np.abs(resid)
    reach = _FAR * max(
        np.quantile(sizes, 0.9), typical_size(sizes[sample.y != np.median(sample.y)])
    )
    if sizes.max() <= reach:
        return sample.y
    # A whole group that lies apart has an effect, and a whole level that is wide has a spread.
    own = sample.by_row(_middles(sample, resid).clip(-100 * reach, 100 * reach))
    wider = stretch(resid, sample.x @ orthonormalizer(sample.x), sample.by_row(sample.weights))
    reach = reach * wider + np.abs(own)
    return sample.y.clip(centre + own - reach, centre + own + reach)


def _middles(sample: Sample, values: np.ndarray) -> np.ndarray:
    """Return each group's median. Of two middle values it takes the one nearer to zero."""
    rising = values[np.lexsort([values, sample.by_row(np.arange(sample.n_groups))])]
    low, high = (rising[sample.offsets[:-1] + (sample.sizes - less) // 2] for less in (1, 0))
    return np.clip(0.0, low, high) * (sample.sizes > 1)


def _rounding(y: np.ndarray) -> float:
    """Return the typical gap between neighbouring values, if ties show that they are rounded."""
    values, counts = np.unique(y, return_counts=True)
    return (
        float(np.median(np.diff(values))) if len(values) > 2 and np.mean(counts > 1) > 0.2 else 0.0
    )


def _has_run(log: Log, stop: int, theta: np.ndarray) -> bool:
    return len(log.totals) >= stop


class FirstStep:
    """The flexible mixed model on one sample."""

    def __init__(self, sample: Sample, structure: Structure, maxiter: int) -> None:
        self.structure, self.maxiter = structure, maxiter
        scaled = sample.x / np.abs(sample.x).max(axis=0)
        ones = np.ones(len(scaled))
        left = ones - scaled @ np.linalg.lstsq(scaled, ones, rcond=None)[0]
        # A spread needs a constant, even where the quantile has none.
        self.own_constant = bool(np.abs(left).max() > 1e-6)
        x = np.column_stack([ones, sample.x]) if self.own_constant else sample.x
        self.coordinates = Coordinates(replace(sample, y=_tamed(sample), x=x), structure, True)
        self.panel, self.weights = self.coordinates.panel, self.coordinates.weights
        self.row_weights = sample.by_row(self.weights)
        errors = self.coordinates.mean_fit.errors
        low, high = weighted_quantile(errors, self.row_weights, np.array([0.1, 0.9]))
        # The errors' typical standard deviation. Ties may fill the whole middle.
        self.spread = max((high - low) / 2.56, 0.2 * float(np.abs(errors).mean()))
        # Components half a rounding step wide gain nothing by sitting on the rounded values.
        step = _rounding(sample.y) / self.coordinates.unit
        self.floor = float(np.clip(0.5 * step, _FLOOR * self.spread, self.spread))
        zx = sample.cross(self.panel.z, self.panel.x)
        self.integrate = Integrator(self.panel, self.coordinates.z_cross, zx, self.spread**-2)

    def evaluate(
        self, family: Family, theta: np.ndarray, level: int, near: State, move: bool
    ) -> tuple[Value, State]:
        """Return the penalized log-likelihood, with frames carried from a point `near` it."""
        law = family.law(theta)
        state = self.integrate(law, level, self.integrate.carried(near, law), move)
        moments, chain = state.moments, family.chain(theta, law)
        noise = 2e-3 * np.sqrt(len(self.weights))
        at = Value.of(theta, moments.loglik, moments.scores @ chain, self.weights, noise)
        penalty, scores = family.penalty(law)
        share = 1 / self.coordinates.mean_weight
        gradient = at.gradient + share * scores @ chain[: len(scores)]
        return at._replace(total=at.total + share * penalty, gradient=gradient), state

    def _climb(
        self, family: Family, law: Mixed, near: State, level: int, aim: float, log: Log
    ) -> Fitted:
        """Climb in legs. The components can change roles on the way, so each leg starts afresh."""
        highest, stalls = -np.inf, 0

        def objective(theta: np.ndarray) -> Value:
            nonlocal near, highest
            at, state = self.evaluate(family, theta, level, near, True)
            if at.total > highest - 1:  # A wild trial step must not lead the frames astray.
                near, highest = state, max(at.total, highest)
            return at

        while True:
            at, stop = objective(family.theta(reordered(law))), len(log.totals) + _LEG + family.size
            inverse = outer_inverse(at, self.weights)
            end = ascend(objective, at, inverse, aim, log, partial(_has_run, log, stop))
            law, stalls = family.law(end.at.theta), stalls + (end.outcome == "stalled")
            if end.outcome in ("level", "exhausted") or stalls > 1:
                at, state = self.evaluate(family, end.at.theta, level, near, False)
                return Fitted(family, at, state, level, log, end.outcome)

    def _fit(self, family: Family, law: Mixed, near: State | None, tick: Tick | None) -> Fitted:
        """Climb roughly."""
        if near is None:
            near = self.integrate(law, 0, Frames.prior(len(self.weights), len(law.root)), True)
        return self._climb(family, law, near, 0, _ROUGH, Log(min(self.maxiter, _TRIAL), tick))

    def _finished(self, fit: Fitted) -> Fitted:
        """Climb to the top, on a lattice that is fine enough for the law."""
        fit.log.maxiter, level = self.maxiter, 0
        while level < _FINEST_LATTICE and not self._checked(fit, level).settled:
            level += 1
        while True:
            fit = self._climb(fit.family, fit.state.law, fit.state, level, _FINE, fit.log)
            fit = self._checked(fit, level)
            if (fit.settled and fit.outcome != "stalled") or level == _FINEST_LATTICE:
                return fit
            level += 1

    def _checked(self, fit: Fitted, level: int) -> Fitted:
        """Find whether the next finer lattice puts the maximum in nearly the same place."""
        at = partial(self.evaluate, fit.family, fit.at.theta, near=fit.state, move=False)
        coarse, fine = fit.at if level == fit.level else at(level)[0], at(level + 1)[0]
        change = fine.gradient - coarse.gradient
        distance = change @ outer_inverse(fine, self.weights) @ change
        error = self.coordinates.mean_weight * abs(fine.total - coarse.total)
        return replace(fit, error=error, settled=bool(distance < 0.01 * len(change)))

    def llf(self, fit: Fitted) -> float:
        """Return the log-likelihood in the data's units, with no penalty."""
        return self.coordinates.llf(self.weights @ fit.state.moments.loglik)

    def _bic(self, fit: Fitted) -> float:
        bic = -2 * self.llf(fit) + self._price * fit.family.size
        return bic if np.isfinite(bic) else np.inf

    @property
    def _price(self) -> float:
        """BIC's price of a parameter. The independent units are the groups."""
        return float(np.log(max(self.coordinates.sample.weights.sum(), 20)))

    def select(self, tick: Tick | None) -> tuple[Fitted, np.ndarray]:
        """Add components while BIC falls. Return the best fit, and a table of all."""
        (beta, cov, errors), p = self.coordinates.mean_fit, self.coordinates.p
        spread = np.sqrt(np.average(errors**2, weights=self.row_weights)) * self.panel.x.mean(
            axis=0
        )
        root = self.structure.root(self.structure.params_of(cov))
        family = Family(1, False, p, self.floor, _NARROW * self.spread, self.structure)
        law = Mixed(beta[None], spread[None], np.zeros(1), self.floor, root)
        best = self._fit(family, law, None, tick)
        tried = [best]
        for count in range(2, MOST_COMPONENTS + 1):
            family = replace(family, count=count)
            if family.size > len(self.panel.y) / 5:
                break
            tried.append(fit := self._fit(family, self._start(best, count), best.state, tick))
            if self._worth_freeing(fit):
                tried.append(self._fit(replace(family, free=True), fit.state.law, fit.state, tick))
            if (leader := min(tried, key=self._bic)) is best:
                break
            best = leader
        finished = self._finished(best)
        table = [
            [
                each.family.count,
                each.family.free,
                self.llf(each),
                each.family.size,
                self._bic(each),
                each.outcome == "level",
            ]
            for each in (finished if fit is best else fit for fit in tried)
        ]
        return finished, np.array(table, dtype=float)

    def _start(self, fit: Fitted, count: int) -> Mixed:
        """Keep a fit's mean and spread, and take a shape from its residuals."""
        law, panel, sample = fit.state.law, self.panel, self.coordinates.sample
        masses = np.exp(law.log_masses)
        mean, spread = masses @ law.means, masses @ law.spreads
        effects = (panel.z * sample.by_row(fit.state.moments.mean @ law.root.T)).sum(axis=1)
        errors = (panel.y - panel.x @ mean - effects) / bent(panel.x @ spread, self.floor)
        # Residuals are drawn in by their own share in the effects.
        used = self.weights @ (len(law.root) - np.einsum("gii->g", fit.state.moments.cov))
        errors /= np.sqrt(np.clip(1 - used / self.row_weights.sum(), 0.3, 1))
        size = np.abs(errors).mean() * 1.25
        shifts, sds, masses = starting_shape(errors / size, self.row_weights, count)
        lines = mean + np.outer(shifts * size, spread), np.outer(sds * size, spread)
        return Mixed(*lines, np.log(masses / masses.sum()), self.floor, self._off_zero(law.root))

    def _off_zero(self, root: np.ndarray) -> np.ndarray:
        """Move the effects' spreads away from zero, which no gradient would lead out of."""
        params, spreads = self.structure.params_of_root(root), self.structure.is_spread
        params[spreads] = np.copysign(
            np.abs(params[spreads]).clip(0.1 * self.spread), params[spreads]
        )
        return self.structure.root(params)

    def _worth_freeing(self, fit: Fitted) -> bool:
        """Tell, by a score test, whether the free family might have the lower BIC."""
        free = replace(fit.family, free=True)
        added = free.size - fit.family.size
        if not added or free.size > min(len(self.weights) / 2, len(self.panel.y) / 5):
            return False
        law = fit.state.law
        scores = fit.state.moments.scores @ free.chain(free.theta(law), law)
        at = Value.of(fit.at.theta, fit.state.moments.loglik, scores, self.weights)
        statistic = at.gradient @ outer_inverse(at, self.weights) @ at.gradient
        return bool(self.coordinates.mean_weight * statistic > 0.5 * self._price * added)

    def refit(self, start: Estimates, tick: Tick | None) -> Fitted:
        """Fit the family of an earlier fit, from there."""
        coordinates, given = self.coordinates, ErrorLaw.of(start)
        first = 0 if self.own_constant else 1
        lines = given.means[:, first:] - coordinates.origin, given.spreads[:, first:]
        means, spreads = (np.linalg.solve(coordinates.to_params, each.T).T for each in lines)
        root = self.structure.root(
            coordinates.theta(replace(start, params=coordinates.origin))[coordinates.p : -1]
        )
        floor = float(given.floor / coordinates.unit)
        law = Mixed(means, spreads, np.log(given.masses), floor, self._off_zero(root))
        family = Family(
            len(means), given.free, coordinates.p, floor, _NARROW * self.spread, self.structure
        )
        return self._finished(self._fit(family, law, None, tick))

    def natural(self, family: Family, theta: np.ndarray) -> tuple[np.ndarray, ErrorLaw]:
        """Return the root of the effects' covariance, and the errors' law, in the data's units."""
        coordinates, law = self.coordinates, family.law(theta)
        means, spreads = (lines @ coordinates.to_params.T for lines in law[:2])
        pad = ((0, 0), (0 if self.own_constant else 1, 0))
        lines = np.pad(means + coordinates.origin, pad), np.pad(spreads, pad)
        errors = ErrorLaw(*lines, np.exp(law.log_masses), law.floor * coordinates.unit, family.free)
        return coordinates.to_effects @ law.root, errors
