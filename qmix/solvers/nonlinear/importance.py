"""A nonlinear model's likelihood by adaptive importance sampling.

Effects are ``b = root @ u`` with u standard normal, so a singular covariance is an ordinary point.
Each group's draws of u come from a Student law fitted to its posterior. When the parameters move,
the draws follow as they would if the model were linear and normal. Where the data pin a group's
curve down, its draws then stay put on the scale of the curve's parameters, and the fixed effects
act through the smooth prior.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.core.sample import Sample
from qmix.integrals.shared.group import LOG_2PI, Point
from qmix.integrals.shared.rules import calibrated
from qmix.runtime import threads
from qmix.solvers.nonlinear.curve import Curve

DF = 5.0
_CELLS = 16_000  # Rows times draws in one chunk, so that its arrays stay in the cache.
_BATCHES = 4


def student_log_density(v: np.ndarray) -> np.ndarray:
    """Return the proposal's log-density, for standard draws whose last two axes are (k, draws)."""
    k = v.shape[-2]
    constant = special.gammaln((DF + k) / 2) - special.gammaln(DF / 2) - k / 2 * np.log(DF * np.pi)
    return constant - (DF + k) / 2 * np.log1p((v**2).sum(axis=-2) / DF)


@cache
def fixed_draws(k: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread Student points in opposite pairs, shape (k, count), and log-weights.

    Each quarter of them is a rule by itself. The scramble is part of it, so its seed is fixed.
    """
    from scipy.stats import qmc  # Slow to import, and linear models do without it.

    cube = qmc.Sobol(k + 1, seed=0).random(count // 2).clip(1e-9, 1 - 1e-9)
    if k == 1:
        order = cube[:, 0].argsort().argsort()
        half = special.stdtrit(DF, (order[:, None] + 0.5) / count)
    else:
        # The first coordinates are the most even, and the radius matters most.
        radius = np.sqrt(k * special.fdtri(k, DF, cube[:, :1]))
        angles = np.pi * cube[:, 1:2]
        direction = (
            np.hstack([np.cos(angles), np.sin(angles)]) if k == 2 else special.ndtri(cube[:, 1:])
        )
        half = radius * direction / np.linalg.norm(direction, axis=1, keepdims=True)
    points = np.stack([half, -half], axis=1).reshape(count, k)
    log_weights = calibrated(points, -student_log_density(points.T)) + 0.5 * k * LOG_2PI
    return np.ascontiguousarray(points.T), log_weights - np.log(count)


class Proposal(NamedTuple):
    """Where each group's draws lie at one point: ``u = mean + shape @ v``."""

    mean: np.ndarray  # (groups, k)
    shape: np.ndarray  # (groups, k, k)
    cov: np.ndarray  # (groups, k, k): the posterior covariance that the linear model would give


class Guide(NamedTuple):
    """What we know of each group's posterior, from which proposals at nearby points follow."""

    beta: np.ndarray
    root: np.ndarray
    mean: np.ndarray  # (groups, k): of u, at this beta and root
    stretch: np.ndarray  # (groups, k, k): the posterior's root over the linear model's
    z_cross: np.ndarray  # (groups, k, k): the rows' information on b
    zx_cross: np.ndarray  # (groups, k, p): and on b and beta

    @classmethod
    def around(
        cls, curve: Curve, sample: Sample, point: Point, mean: np.ndarray, cov: np.ndarray | None
    ) -> Guide:
        """Return the guide with these posterior moments of u. Without `cov`, guess it."""
        _, x, z = curve.slopes(sample, point.beta, sample.by_row(mean @ point.root.T))
        weighted = z * (point.q * (1 - point.q) / point.scale**2)
        unit = np.broadcast_to(np.eye(z.shape[1]), (len(mean), *point.root.shape))
        guide = cls(
            point.beta, point.root, mean, unit, sample.cross(weighted, z), sample.cross(weighted, x)
        )
        if cov is None:
            return guide
        return guide._replace(stretch=np.linalg.solve(guide.proposal(point).shape, _root(cov)))

    def proposal(self, point: Point) -> Proposal:
        """Return the proposal at any nearby point."""
        root, mean = point.root, self.mean[:, :, None]
        values, vectors = np.linalg.eigh(root.T @ self.z_cross @ root)
        shape = (vectors / np.sqrt(1 + values.clip(0))[:, None]) @ vectors.transpose(0, 2, 1)
        cov = shape @ shape
        displaced = (
            self.z_cross @ ((root - self.root) @ mean)
            + self.zx_cross @ (point.beta - self.beta)[:, None]
        )
        return Proposal((mean - cov @ root.T @ displaced)[:, :, 0], shape @ self.stretch, cov)


def _root(cov: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(cov)
    values = np.maximum(values, 1e-15 * values[:, -1:])
    return (vectors * np.sqrt(values)[:, None]) @ vectors.transpose(0, 2, 1)


class Draws(NamedTuple):
    """The curve at some draws of a chunk's effects."""

    values: list[np.ndarray]  # Of its parameters.
    curves: np.ndarray  # (rows, draws)
    resid: np.ndarray  # (rows, draws), in units of the scale
    loss: np.ndarray  # (groups, draws). It is infinite where the curve is not finite.

    @classmethod
    def at(cls, curve: Curve, rows: Sample, point: Point, u: np.ndarray) -> Draws:
        """Evaluate the curve at u, shape (groups, k, draws)."""
        values = curve.parameters(rows, point.beta, rows.effects_by_row(point.root @ u))
        curves = curve.at(rows, values)
        resid = (rows.y[:, None] - curves) * (1 / point.scale)
        loss = 0.5 * rows.by_group(np.abs(resid)) + (point.q - 0.5) * rows.by_group(resid)
        return cls(values, curves, resid, np.where(np.isnan(loss), np.inf, loss))

    def slope(self, curve: Curve, rows: Sample, which: int) -> np.ndarray:
        """Return the curve's derivative by one parameter, with zero where it has none."""
        step = 1e-7 * curve.units[which]
        slope = (curve.moved(rows, self.values, which, step) - self.curves) * (1 / step)
        return slope if np.isfinite(slope.sum()) else np.where(np.isfinite(slope), slope, 0.0)


def chunks(sample: Sample, draws: int) -> Iterator[tuple[slice, Sample]]:
    """Yield runs of groups that are small enough to hold with this many draws."""
    for groups in threads.by_rows(sample.offsets, max(_CELLS // draws, 1)):
        yield slice(groups.start, groups.stop), sample.part(groups)


def matched(v: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and covariance of standard draws, for the next proposal.

    Where few draws carry the weight, the weights are flattened and the old proposal is trusted in
    part. The proposal then moves towards the posterior in safe steps.
    """
    k, count = v.shape[-2:]
    enough = min(4.0 * k + 4, count / 4)
    log_weights = np.maximum(
        np.nan_to_num(log_weights - log_weights.max(axis=1, keepdims=True)), -1e30
    )
    for _ in range(25):
        weights = special.softmax(log_weights, axis=1)
        effective = 1 / (weights**2).sum(axis=1)
        if effective.min() >= enough:
            break
        log_weights = log_weights * np.where(effective < enough, 0.5, 1.0)[:, None]
    mean, cov = _moments(v, weights)
    trust = (effective / (effective + k + 1))[:, None, None]
    return mean, trust * cov + (1 - trust) * np.eye(k)


def _moments(v: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weighted = v * weights[:, None]
    mean = weighted.sum(axis=2)
    return mean, weighted @ np.swapaxes(v, -1, -2) - mean[:, :, None] * mean[:, None]


class Estimate(NamedTuple):
    """The result of one pass over the groups. Moments are of u."""

    loglik: np.ndarray  # (groups,)
    batches: np.ndarray  # (groups, batches): each batch's likelihood over their mean, less one
    mean: np.ndarray
    cov: np.ndarray
    next_mean: np.ndarray  # The moments that the next proposal should have.
    next_cov: np.ndarray
    by_beta: np.ndarray  # (groups, p): the score
    by_root: np.ndarray  # (groups, k, k)
    by_log_scale: np.ndarray  # (groups,)

    def error(self, weights: np.ndarray) -> float:
        """Return the integration error of the weighted total. It errs on the cautious side."""
        shared, own = ((weights @ self.batches) ** 2).sum(), (weights**2 @ self.batches**2).sum()
        return float(np.sqrt(max(shared, own) / (_BATCHES * (_BATCHES - 1))))


def integrate(
    curve: Curve, sample: Sample, point: Point, guide: Guide, count: int, scores: bool
) -> Estimate:
    """Integrate every group with `count` draws. Without `scores`, those are left at zero."""
    k, p = len(point.root), len(point.beta)
    proposal, (v, rule) = guide.proposal(point), fixed_draws(k, count)
    shapes = ((), (_BATCHES,), (k,), (k, k), (k,), (k, k), (p,), (k, k), ())
    out = Estimate(*(np.zeros((sample.n_groups, *shape)) for shape in shapes))
    by_effects = np.zeros((sample.n_groups, k))
    for at, rows in chunks(sample, count):
        u = proposal.mean[at, :, None] + proposal.shape[at] @ v
        draws = Draws.at(curve, rows, point, u)
        log_weights = rule - draws.loss - 0.5 * np.einsum("gkm,gkm->gm", u, u)
        peak = log_weights.max(axis=1, keepdims=True)
        weights = np.exp(log_weights - peak)
        mass = weights.sum(axis=1, keepdims=True)
        weights /= mass
        out.loglik[at] = (peak + np.log(mass))[:, 0]
        out.batches[at] = weights.reshape(len(u), _BATCHES, -1).sum(axis=2) * _BATCHES - 1
        out.mean[at], out.cov[at] = out.next_mean[at], out.next_cov[at] = _moments(v, weights)
        if count <= 1024 or (weights**2).sum(axis=1).max() > 0.01:
            out.next_mean[at], out.next_cov[at] = matched(v, log_weights)
        if scores:
            out.by_log_scale[at] = (weights * np.where(weights > 0, draws.loss, 0)).sum(
                axis=1
            ) - rows.sizes
            pull = rows.by_row(weights / point.scale) * (point.q - (draws.resid < 0))
            for which in range(len(curve.units)):
                pulled, own = pull * draws.slope(curve, rows, which), curve.x_owner == which
                out.by_beta[at, own] = rows.by_group(rows.x[:, own] * pulled.sum(axis=1)[:, None])
                for effect in np.flatnonzero(curve.z_owner == which):
                    by_draw = rows.by_group(pulled * rows.z[:, effect, None])
                    by_effects[at, effect] = by_draw.sum(axis=1)
                    out.by_root[at, effect] = (u @ by_draw[:, :, None])[:, :, 0]
    for mean, cov in ((out.mean, out.cov), (out.next_mean, out.next_cov)):
        mean[:] = proposal.mean + (proposal.shape @ mean[:, :, None])[:, :, 0]
        cov[:] = proposal.shape @ cov @ proposal.shape.transpose(0, 2, 1)
    out.loglik[:] += np.linalg.slogdet(proposal.shape)[1] - 0.5 * k * LOG_2PI
    out.loglik[:] += sample.sizes * np.log(point.q * (1 - point.q) / point.scale)
    if scores:
        _steady(out, by_effects, point.root, guide, proposal)
    return out


def _steady(
    out: Estimate, by_effects: np.ndarray, root: np.ndarray, guide: Guide, proposal: Proposal
) -> None:
    """Take most of the noise out of the scores.

    The log-posterior's gradient has mean zero, and its covariance with u is minus the identity.
    What the draws leave of those two identities is noise, and the linear model says how much of it
    each score shares.
    """
    first = by_effects @ root - out.mean
    second = (
        root.T @ out.by_root
        - out.cov
        - out.mean[:, :, None] * out.mean[:, None]
        + np.eye(len(root))
    )
    gain = root @ proposal.cov
    out.by_beta[:] -= (guide.zx_cross.transpose(0, 2, 1) @ gain @ first[:, :, None])[:, :, 0]
    out.by_root[:] -= guide.z_cross @ gain @ second
