"""Each group's likelihood and scores, on nodes that follow its posterior.

Near its posterior, a group's log-likelihood is about quadratic in b. That `Tangent` moves the nodes
as the parameters change. The scores allow for the move, so they are those of the sum as it is
taken. In other words they have Stein's control variates, and are exact for a normal posterior.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from qmix.core.sample import Sample
from qmix.integrals.normal_mixture.lattice import Lattice, Placements
from qmix.integrals.normal_mixture.scaled import Located, Weighed, weigh
from qmix.integrals.shared.group import LOG_2PI
from qmix.runtime import threads
from qmix.solvers.deconvolution.curves.error_law import CurveErrors
from qmix.solvers.deconvolution.curves.family import Parameters
from qmix.solvers.deconvolution.curves.protocols import Curve
from qmix.solvers.deconvolution.curves.rules import is_lattice, rule

Result = TypeVar("Result")

_CHUNK_CELLS = 30_000  # Rows times nodes, so that the arrays of a chunk stay in the cache.
_FORWARD_STEP = 1e-6  # In a parameter's units. The sandwich differences these slopes again.
_LARGEST_VALUE = 1e100  # Beyond it a curve's square may overflow, so it counts as not finite.
_MOST_LOG_SCALE = 300.0  # Likewise, for the square of a scale.

_MODE_STEPS = 25  # Of Gauss and Newton, for nodes with nothing to guide them.
_MODE_TOLERANCE = 0.05  # A step's squared length, in posterior SDs.
_MOST_MOVES = 3  # In one evaluation. The next goes on from there.
_LEAST_CHANGE = 0.3  # Of some group's log-likelihood, before any nodes are moved.
# Of the nodes. With fewer a group always moves, or a search would climb its integration error.
_LEAST_EFFECTIVE_SHARE = 0.15
_LEAST_GAIN = 1.1  # In effective nodes. A move makes the likelihood jump, and must be worth that.
_LEAST_PEAK_GAIN = 1.0  # In a group's log-likelihood. Less may be the integral's own error.
# A placement stays while the moments of t are this near to a standard normal's.
_MOST_SQUARED_MEAN = 0.3
_MOST_VARIANCE_RATIO = 1.7
_CHANCE_RATIO = 3.0  # Times the effects over the effective nodes: the ratio's own error.
_TANGENT_NODES = 2.0  # The tangent's covariance counts as about this many nodes for each effect.


class Tangent(NamedTuple):
    """A quadratic for each group's log-likelihood, ``b' (h - B d) - b' A b / 2``.

    Here d is a change in alpha, and b is in standard form.
    """

    h: np.ndarray  # (groups, k, 1)
    a: np.ndarray  # (groups, k, k)
    b: np.ndarray  # (groups, k, p)

    def precision(self, root: np.ndarray) -> np.ndarray:
        """Return that of u, ``I + L' A L``."""
        return np.eye(len(root)) + root.T @ self.a @ root


class Moments(NamedTuple):
    """What each group's integral gives."""

    loglik: np.ndarray
    mean: np.ndarray  # (groups, k): of u
    cov: np.ndarray  # (groups, k, k)
    effective_nodes: np.ndarray  # 1 / sum_n w_n^2
    # By alpha, gamma, the power, the log of the knee, m, log t, log pi, and the entries of L.
    scores: np.ndarray
    h: np.ndarray  # The fields of the `Tangent` there.
    a: np.ndarray
    b: np.ndarray


class Integrals(NamedTuple):
    """The integrals at one point, and where their nodes lay."""

    parameters: Parameters
    placements: Placements
    moments: Moments
    level: int

    @property
    def tangent(self) -> Tangent:
        """The groups' quadratics at this point."""
        return Tangent(self.moments.h, self.moments.a, self.moments.b)


class AtNodes(NamedTuple):
    """A run of groups, with the curve and the posterior at their nodes."""

    rows: Sample
    u: np.ndarray  # (groups, k, nodes)
    effects: list[np.ndarray]  # For each effect, (rows, nodes), in the data's units.
    slopes: list[np.ndarray]  # By each parameter, if derivatives were asked for.
    located: Located
    weighed: Weighed


def chunks_of(sample: Sample, nodes: int) -> list[range]:
    """Return runs of groups that are small enough to take at once."""
    chunk = sample.offsets[:-1] * nodes // _CHUNK_CELLS
    edges = [0, *(1 + np.flatnonzero(np.diff(chunk))).tolist(), sample.n_groups]
    return [range(*ends) for ends in pairwise(edges)]


def for_each(curve: Curve, task: Callable[[range], Result], chunks: list[range]) -> list[Result]:
    """Run a task on each run of groups: on threads, unless the curve calls a user's function."""
    if curve.program is None:
        return [task(each) for each in chunks]
    return threads.run(task, chunks)


def with_slopes(
    curve: Curve, rows: Sample, phi: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the curve, and its derivative by each parameter or zero where it has none."""
    values, *slopes = curve.with_slopes(rows, phi, _FORWARD_STEP)
    return values, [finite(each) for each in slopes]


def finite(values: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """Replace any values that are NaN, infinite or near to overflowing."""
    if values.min() > -_LARGEST_VALUE and values.max() < _LARGEST_VALUE:
        return values
    return np.where(np.abs(values) < _LARGEST_VALUE, values, otherwise)


class Integrator:
    """The integrals of a sample in the data's units, whose `reach` is given."""

    def __init__(self, curve: Curve, sample: Sample, to_effects: np.ndarray) -> None:
        self.curve = curve
        self.sample = sample
        self.to_effects = to_effects

    def __call__(
        self,
        parameters: Parameters,
        level: int,
        placements: Placements,
        move: bool,
        near: Integrals | None = None,
    ) -> Integrals:
        """Integrate. With `move`, nodes that have lost their posterior follow it, if that gains.

        Most stay if little has changed since `near`, so that a search ends on a smooth function.
        """
        nodes = rule(len(parameters.root), level)
        moments = self._moments(self.sample, parameters, nodes, placements)
        placements = Placements(placements.centre.copy(), placements.shape.copy())
        settled = False
        if near is not None and near.level == level:
            settled = np.abs(moments.loglik - near.moments.loglik).max() < _LEAST_CHANGE
        # A lattice that is too narrow has many effective nodes, so they say nothing of its merit.
        sampled = not is_lattice(len(parameters.root))
        enough = sampled * _LEAST_EFFECTIVE_SHARE * len(nodes.log_volumes)
        lost = np.full(len(moments.loglik), move and np.isfinite(moments.scores).all())
        for _ in range(_MOST_MOVES if lost.any() else 0):
            starved = moments.effective_nodes < enough
            lost &= starved if settled else starved | _are_lost(placements, moments)
            if not lost.any():
                break
            shapes = placements.shape[lost]
            moved = _following(parameters.root, Moments(*(each[lost] for each in moments)), shapes)
            again = self._moments(self.sample.reweighted(lost), parameters, nodes, moved)
            gains = again.effective_nodes > sampled * _LEAST_GAIN * moments.effective_nodes[lost]
            gains &= np.isfinite(again.scores).all(axis=1)
            lost[lost.copy()] = gains
            for old, new in zip((*moments, *placements), (*again, *moved), strict=True):
                old[lost] = new[gains]
        return Integrals(parameters, placements, moments, level)

    def following(
        self, parameters: Parameters, level: int, near: Integrals, move: bool
    ) -> Integrals:
        """Integrate on nodes that are carried over from another point.

        A new component can free a group from an outlier, and give it a peak far from its nodes. So
        then the peaks are sought afresh, and a group takes the new one if it holds more mass.
        """
        carried = self(parameters, level, self.placements_for(parameters, near), move, near)
        if not move or len(parameters.law.masses) == len(near.parameters.law.masses):
            return carried
        fresh = self(parameters, level, self.at_modes(parameters), True)
        higher = fresh.moments.loglik > carried.moments.loglik + _LEAST_PEAK_GAIN
        higher &= np.isfinite(fresh.moments.scores).all(axis=1)
        olds = (*carried.moments, *carried.placements)
        for old, new in zip(olds, (*fresh.moments, *fresh.placements), strict=True):
            old[higher] = new[higher]
        return carried

    def placements_for(self, parameters: Parameters, near: Integrals) -> Placements:
        """Carry the nodes over from another point, as the tangent's posterior moves.

        For its mean g and precision P, ``u = g + (P_near^-1 P)^(-1/2) (u_near - g_near)``.
        """
        tangent = near.tangent
        change = parameters.law.mean_params - near.parameters.law.mean_params
        before = tangent.precision(near.parameters.root)
        after = tangent.precision(parameters.root)
        if not np.isfinite(before + after).all():
            return near.placements
        old = np.linalg.solve(before, near.parameters.root.T @ tangent.h)
        new = np.linalg.solve(after, parameters.root.T @ (tangent.h - tangent.b @ change[:, None]))
        lower = _root_of(before)
        inverse = np.linalg.inv(lower)
        ratios, axes = np.linalg.eigh(inverse @ after @ inverse.mT)
        stretch = inverse.mT @ (axes / np.sqrt(ratios)[:, None]) @ axes.mT @ lower.mT
        centre = new + stretch @ (near.placements.centre[..., None] - old)
        return Placements(centre[..., 0], stretch @ near.placements.shape)

    def at_modes(self, parameters: Parameters) -> Placements:
        """Place the nodes at each group's mode and curvature. A step that loses is halved."""
        root = parameters.root
        placements = Placements.prior(self.sample.n_groups, len(root))
        centre_alone = Lattice(np.zeros((len(root), 1)), np.zeros(1))
        best = self._moments(self.sample, parameters, centre_alone, placements)
        lengths = np.ones((self.sample.n_groups, 1))
        for _ in range(_MODE_STEPS):
            precision = Tangent(best.h, best.a, best.b).precision(root)
            step = lengths * (np.linalg.solve(precision, root.T @ best.h)[..., 0] - best.mean)
            if not np.einsum("gi,gij,gj->g", step, precision, step).max() > _MODE_TOLERANCE:
                break
            placements = placements._replace(centre=best.mean + step)
            trial = self._moments(self.sample, parameters, centre_alone, placements)
            gains = trial.loglik > best.loglik
            lengths = np.where(gains[:, None], np.minimum(2 * lengths, 1), lengths / 2)
            for old, new in zip(best, trial, strict=True):
                old[gains] = new[gains]
        return _following(root, best, placements.shape)

    def at_nodes(
        self,
        rows: Sample,
        parameters: Parameters,
        nodes: Lattice,
        placements: Placements,
        derivatives: bool,
    ) -> AtNodes:
        """Weigh the nodes of some groups. One where the curve has no value counts for nothing."""
        law = parameters.law
        u = placements.centre[..., None] + placements.shape @ nodes.nodes
        log_prior = nodes.log_volumes - 0.5 * ((u**2).sum(axis=1) + u.shape[1] * LOG_2PI)
        log_prior += np.linalg.slogdet(placements.shape)[1][:, None]
        effects = rows.effects_by_row(self.to_effects @ parameters.root @ u)
        phi = self.curve.parameters(rows, law.mean_params, effects)
        if derivatives:
            values, slopes = with_slopes(self.curve, rows, phi)
        else:
            values = self.curve.evaluate(rows, phi)
            slopes = []
        location = finite(values)
        if location is not values:
            log_prior[rows.by_group(location != values) > 0] = -np.inf
        log_scale = law.log_scale(rows.x, location).clip(-_MOST_LOG_SCALE, _MOST_LOG_SCALE)
        assert rows.reach is not None
        located = Located(
            np.array(rows.y, dtype=float),
            np.array(rows.reach, order="C"),
            np.array(rows.offsets, dtype=np.int64),
            np.ascontiguousarray(location),
            np.ascontiguousarray(log_scale),
            np.ascontiguousarray(np.exp(-log_scale)),
        )
        weighed = weigh(located, law.shape, log_prior, derivatives)
        return AtNodes(rows, u, effects, slopes, located, weighed)

    def _moments(
        self, sample: Sample, parameters: Parameters, nodes: Lattice, placements: Placements
    ) -> Moments:
        def task(groups: range) -> Moments:
            own = Placements(*(each[groups.start : groups.stop] for each in placements))
            at = self.at_nodes(sample.part(groups), parameters, nodes, own, True)
            return self._of_chunk(at, parameters)

        parts = for_each(self.curve, task, chunks_of(sample, len(nodes.log_volumes)))
        return Moments(*map(np.concatenate, zip(*parts, strict=True)))

    def _of_chunk(self, at: AtNodes, parameters: Parameters) -> Moments:
        """Return the posterior means of the scores at fixed u, with their control variates."""
        curve = self.curve
        law, root = parameters
        rows, u, _, slopes, located, weighed = at
        weights = weighed.weights
        row_weights = rows.by_row(weights)
        inverse_square = 1 / (located.location**2 + law.knee**2)
        growth = law.power * located.location * inverse_square  # d log s / d f
        by_curve = weighed.by_location + weighed.by_log_scale * growth
        by_phi = np.column_stack([np.vecdot(by_curve, each) for each in slopes])
        by_effects = [
            rows.by_group(by_curve * slopes[owner] * column[:, None])
            for owner, column in zip(curve.z_owner, rows.z.T, strict=True)
        ]
        by_b = self.to_effects.T @ np.stack(by_effects, axis=1)  # (groups, k, nodes), weighted

        mean = u @ weights[..., None]
        cov = ((u - mean) * weights[:, None]) @ (u - mean).mT
        mean_slopes = np.column_stack([np.vecdot(row_weights, each) for each in slopes])
        curvature = weighed.curvature.clip(0)[:, None]
        z = (mean_slopes[:, curve.z_owner] * rows.z) @ self.to_effects
        a = rows.cross(z * curvature, z)
        b = rows.cross(z * curvature, mean_slopes[:, curve.x_owner] * rows.x)
        tangent = Tangent(by_b.sum(axis=2, keepdims=True) + a @ root @ mean, a, b)

        on_alpha, on_root = _control_variates(tangent, root, u, weights, by_b)
        scores = [
            rows.by_group(by_phi[:, curve.x_owner] * rows.x) + on_alpha,
            rows.by_group(_spread_scores(law, at, inverse_square)),
            weighed.by_shape.reshape(len(u), -1),
            (by_b @ u.mT + on_root).reshape(len(u), -1),
        ]
        effective = 1 / (weights**2).sum(axis=1)
        return Moments(weighed.loglik, mean[..., 0], cov, effective, np.hstack(scores), *tangent)


def _spread_scores(law: CurveErrors, at: AtNodes, inverse_square: np.ndarray) -> np.ndarray:
    """Return each row's scores by gamma, the power and the log of the knee."""
    by_log_scale = at.weighed.by_log_scale
    total = by_log_scale.sum(axis=1)
    by_power = np.vecdot(by_log_scale, law.log_size(at.located.location))
    by_knee = np.vecdot(by_log_scale, inverse_square) - total / (law.size**2 + law.knee**2)
    by_knee *= law.power * law.knee**2
    return np.column_stack([total, total[:, None] * at.rows.x, by_power, by_knee])


def _control_variates(
    tangent: Tangent, root: np.ndarray, u: np.ndarray, weights: np.ndarray, by_b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what the nodes' move adds to the scores by alpha and by L.

    With G the log posterior's gradient by u, and v the nodes' velocity, that is E[v' G + div v].
    Its exact value is zero. For the tangent's mean g and covariance C,

        v = C (dL' (h - A L g) - L' A dL g - L' B d alpha) - C d(L' A L) (u - g) / 2.
    """
    cov = np.linalg.inv(finite(tangent.precision(root), np.nan))
    centre = cov @ root.T @ tangent.h
    gradients = root.T @ by_b - u * weights[:, None]
    first = cov @ gradients.sum(axis=2, keepdims=True)
    second = ((u - centre) @ gradients.mT + np.eye(len(root))) @ cov
    curved = tangent.a @ root
    on_root = (tangent.h - curved @ centre) @ first.mT - curved @ first @ centre.mT
    return -(tangent.b.mT @ root @ first)[..., 0], on_root - curved @ (second + second.mT) / 2


def _root_of(matrices: np.ndarray) -> np.ndarray:
    """Return symmetric roots. Cholesky's could fail where rounding has lost a small variance."""
    values, axes = np.linalg.eigh(matrices)
    values = np.maximum(values, np.finfo(float).eps * values[:, -1:])
    return (axes * np.sqrt(values)[:, None]) @ axes.mT


def _are_lost(placements: Placements, moments: Moments) -> np.ndarray:
    """Tell which groups' moments of t are far from a standard normal's."""
    inverse = np.linalg.inv(placements.shape)
    mean = inverse @ (moments.mean - placements.centre)[..., None]
    variances = np.linalg.eigvalsh(inverse @ moments.cov @ inverse.mT)
    chance = mean.shape[1] / moments.effective_nodes
    ratio = (_MOST_VARIANCE_RATIO + _CHANCE_RATIO * chance)[:, None]
    misshapen = ((variances > ratio) | (variances < 1 / ratio)).any(axis=1)
    return misshapen | ((mean**2).sum(axis=(1, 2)) > _MOST_SQUARED_MEAN)


def _following(root: np.ndarray, moments: Moments, shapes: np.ndarray) -> Placements:
    """Stretch shapes to these moments, with no turn. The tangent fills in for a lack of nodes."""
    precision = Tangent(moments.h, moments.a, moments.b).precision(root)
    spare = (moments.effective_nodes - 1)[:, None, None]
    share = spare / (spare + _TANGENT_NODES * (len(root) - 0.5))
    cov = share * moments.cov + (1 - share) * np.linalg.inv(precision)
    inverse = np.linalg.inv(shapes)
    return Placements(moments.mean, shapes @ _root_of(inverse @ cov @ inverse.mT))
