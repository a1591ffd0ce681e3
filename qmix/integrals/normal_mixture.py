"""Group integrals when the errors are a mixture of normals that move with the covariates.

Component c of a row has mean ``x @ means[c]`` and a standard deviation that is ``x @ spreads[c]``,
bent so that it stays above a floor. Effects are ``L u``, with u standard normal. Each group has a
*frame*, ``u = centre + shape @ t``, that follows its posterior, and t runs over a fixed lattice.
A lattice, unlike a Gauss-Hermite rule, does not need the posterior to be near normal.

Scores come in one order: means, spreads, log masses, every entry of L.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import LOG_2PI, Moments, Panel, cholesky
from qmix.runtime import threads
from qmix.runtime.compiled import inlined, kernel, step

_MOST_MOVES = 16
_ROOT_5 = math.sqrt(5.0)  # The half-width of Epanechnikov's kernel of variance one.
_BLUR = 0.15  # The share of a posterior's spread that is given to each node as its own.


class Mixed(NamedTuple):
    """The parameters at which the likelihood is taken."""

    means: np.ndarray  # (components, p)
    spreads: np.ndarray  # (components, p)
    log_masses: np.ndarray  # (components,)
    floor: float
    root: np.ndarray  # (k, k)


class Lattice(NamedTuple):
    """Values of t, with the log of the volume that each stands for."""

    nodes: np.ndarray  # (k, nodes)
    log_volumes: np.ndarray


@cache
def lattice(k: int, level: int) -> Lattice:
    """Return a lattice within a ball, sparser far out. Each level is finer than the last."""
    gap, bend = (0.45, 0.68)[k - 1] / 1.6**level, 3.0
    reach = bend * np.arcsinh((6.0 + level) / bend)
    axis = gap * np.arange(-int(reach / gap), int(reach / gap) + 1)
    even = np.stack(np.meshgrid(*[axis] * k)).reshape(k, -1)
    even = even[:, np.linalg.norm(even, axis=0) <= reach]
    volumes = np.log(gap * np.cosh(even / bend)).sum(axis=0)
    return Lattice(np.ascontiguousarray(bend * np.sinh(even / bend)), volumes)


class Frames(NamedTuple):
    """Where each group's lattice lies."""

    centre: np.ndarray  # (groups, k)
    shape: np.ndarray  # (groups, k, k), lower triangular

    @classmethod
    def prior(cls, groups: int, k: int) -> Frames:
        """Return frames that cover the prior."""
        return cls(np.zeros((groups, k)), np.tile(np.eye(k), (groups, 1, 1)))


class _Work(NamedTuple):
    u: np.ndarray  # (k, nodes)
    resid: np.ndarray  # (nodes,), as are the next five
    top: np.ndarray
    total: np.ndarray
    logs: np.ndarray
    product: np.ndarray
    weights: np.ndarray
    distance: np.ndarray  # (components, nodes)
    terms: np.ndarray  # (components, nodes)
    own: np.ndarray  # (components, 2): one over the SD, and the SD's slope
    lower: np.ndarray  # (k, k)

    @classmethod
    def empty(cls, k: int, nodes: int, count: int) -> _Work:
        wide = np.zeros((count, nodes)), np.zeros((count, nodes))
        return cls(
            np.zeros((k, nodes)), *np.zeros((6, nodes)), *wide, np.zeros((count, 2)), np.eye(k)
        )  # type: ignore[call-arg]


class Quantile(NamedTuple):
    """A line through the errors, at which to take each row's expected check loss."""

    resid: np.ndarray  # (rows,): the response less the line, with no effects
    q: float
    width: np.ndarray  # (rows,): the least standard deviation by which the kink is rounded.


class Losses(NamedTuple):
    """Each row's expected check loss, and its first two derivatives by the residual."""

    loss: np.ndarray
    pull: np.ndarray
    density: np.ndarray


def bent(linear: np.ndarray, floor: float) -> np.ndarray:
    """Return a standard deviation: `linear` where that is well above the floor."""
    return 0.5 * (linear + floor + np.sqrt((linear - floor) ** 2 + floor**2))


class State(NamedTuple):
    """The integrals at one point."""

    law: Mixed
    frames: Frames
    moments: Moments


class Integrator:
    """The integrals of one panel.

    Where effects are much larger than errors, a small change in the law carries a posterior far
    from its frame, and a score is a small difference of large terms. So frames move with the law
    as they would if the errors were normal, of this `precision`, and scores allow for that move.
    """

    def __init__(self, panel: Panel, zz: np.ndarray, zx: np.ndarray, precision: float) -> None:
        self.panel, self._zz, self._zx = panel, precision * zz, precision * zx

    def _gain(self, root: np.ndarray) -> np.ndarray:
        precision = np.eye(len(root)) + root.T @ self._zz @ root
        return (1 / precision if len(root) == 1 else np.linalg.inv(precision)) @ root.T

    def carried(self, state: State, law: Mixed) -> Frames:
        """Return a state's frames, moved to where another law would have them."""
        old, (centre, shape) = state.law, state.frames
        moved = np.exp(law.log_masses) @ law.means - np.exp(old.log_masses) @ old.means
        push = self._zx @ moved + np.einsum(
            "gij,gj->gi", self._zz, centre @ (law.root - old.root).T
        )
        return Frames(centre - np.einsum("gij,gj->gi", self._gain(law.root), push), shape.copy())

    def __call__(self, law: Mixed, level: int, frames: Frames, move: bool) -> State:
        """Integrate. With `move`, frames that have lost their posterior follow it, in place."""
        panel, (groups, k), size = self.panel, frames.centre.shape, law.means.size
        scores, grid = (
            np.zeros((groups, 2 * size + len(law.means) + k * (k + 1))),
            lattice(k, level),
        )
        out = Moments(np.zeros(groups), scores, np.zeros((groups, k)), np.zeros((groups, k, k)))

        def task(part: range) -> None:
            work = _Work.empty(k, len(grid.log_volumes), len(law.means))
            _integrate(panel, law, grid, frames, move, part.start, part.stop, work, out)

        threads.run(task, threads.split(panel.offsets, len(grid.log_volumes) // 5))
        # By Stein's identity both of these are zero but for the lattice's error.
        by_root = scores[:, -k * (k + 1) : -k].reshape(groups, k, k)
        first = scores[:, -k:] @ law.root - out.mean
        second = (
            law.root.T @ by_root - out.cov - out.mean[:, :, None] * out.mean[:, None] + np.eye(k)
        )
        gain = self._gain(law.root)
        shift = np.einsum("gi,gip->gp", np.einsum("gi,gij->gj", first, gain), self._zx)
        scores[:, :size] -= (np.exp(law.log_masses)[:, None] * shift[:, None]).reshape(groups, -1)
        scores[:, -k * (k + 1) : -k] -= (self._zz @ gain.mT @ second).reshape(groups, -1)
        return State(law, frames, out._replace(scores=scores[:, :-k]))

    def losses(self, law: Mixed, level: int, frames: Frames, line: Quantile) -> Losses:
        """Return the expectations over each group's posterior."""
        panel, grid = self.panel, lattice(len(law.root), level)
        out = Losses(*np.zeros((3, len(panel.y))))

        def task(part: range) -> None:
            work = _Work.empty(len(law.root), len(grid.log_volumes), len(law.means))
            _losses(panel, law, grid, frames, line, part.start, part.stop, work, out)

        threads.run(task, threads.split(panel.offsets, len(grid.log_volumes) // 5))
        return out


@inlined
def _decay(x: float) -> float:
    """Return ``exp(x)`` for x <= 0, to 1e-13, in arithmetic that can run on several at once."""
    t = (x if x > -40.0 else -40.0) / 128.0
    t = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720))))))
    t *= t
    t *= t
    t *= t
    t *= t
    t *= t
    t *= t
    return t * t


@inlined
def _shifted(panel: Panel, root: np.ndarray, row: int, value: float, work: _Work) -> None:
    """Set the residual at each node: `value` less the row's effects."""
    resid, u = work.resid, work.u
    for n in range(len(resid)):
        resid[n] = value
    for c in range(len(root)):
        loading = 0.0
        for r in range(len(root)):
            loading += panel.z[row, r] * root[r, c]
        for n in range(len(resid)):
            resid[n] -= loading * u[c, n]


@step
def _row_terms(panel: Panel, law: Mixed, row: int, work: _Work) -> None:
    """Set the row's density at each node to ``total * exp(top)``, a sum of `terms`."""
    resid, top, total, terms, distance = work.resid, work.top, work.total, work.terms, work.distance
    _shifted(panel, law.root, row, panel.y[row], work)
    for n in range(len(resid)):
        top[n], total[n] = -1e300, 0.0
    for c in range(len(terms)):
        mean, above = 0.0, -law.floor
        for i in range(panel.x.shape[1]):
            mean += panel.x[row, i] * law.means[c, i]
            above += panel.x[row, i] * law.spreads[c, i]
        arc = math.sqrt(above * above + law.floor * law.floor)
        sharpness = 1.0 / (law.floor + 0.5 * (above + arc))
        work.own[c, 0], work.own[c, 1] = sharpness, 0.5 * (1.0 + above / arc)
        height = law.log_masses[c] + math.log(sharpness)
        for n in range(len(resid)):
            distance[c, n] = away = (resid[n] - mean) * sharpness
            terms[c, n] = term = height - 0.5 * away * away
            top[n] = term if term > top[n] else top[n]
    for c in range(len(terms)):
        for n in range(len(resid)):
            terms[c, n] = term = _decay(terms[c, n] - top[n])
            total[n] += term


@step
def _posterior(
    panel: Panel, law: Mixed, grid: Lattice, frames: Frames, g: int, work: _Work
) -> float:
    """Set the nodes and their posterior weights, and return the group's log-likelihood."""
    logs, product, weights, u = work.logs, work.product, work.weights, work.u
    first, last = panel.offsets[g], panel.offsets[g + 1]
    constant = -0.5 * LOG_2PI * (last - first + len(u))
    for n in range(len(logs)):
        logs[n], product[n] = grid.log_volumes[n], 1.0
    for r in range(len(u)):
        constant += math.log(frames.shape[g, r, r])
        for n in range(len(logs)):
            value = frames.centre[g, r]
            for c in range(r + 1):
                value += frames.shape[g, r, c] * grid.nodes[c, n]
            u[r, n] = value
            logs[n] -= 0.5 * value * value
    for row in range(first, last):
        _row_terms(panel, law, row, work)
        for n in range(len(logs)):
            logs[n] += work.top[n]
            product[n] *= work.total[n]
        if (row - first) % 8 == 7:  # The product must not outgrow the range of `_decay`.
            for n in range(len(logs)):
                logs[n], product[n] = logs[n] + math.log(product[n]), 1.0
    peak, mass = -math.inf, 0.0
    for n in range(len(logs)):
        peak = logs[n] if logs[n] > peak else peak
    for n in range(len(logs)):
        weights[n] = _decay(logs[n] - peak) * product[n]
    for n in range(len(logs)):
        mass += weights[n]
    for n in range(len(logs)):
        weights[n] /= mass
    return constant + peak + math.log(mass)


@step
def _moments(values: np.ndarray, weights: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> None:
    for r in range(len(mean)):
        total = 0.0
        for n in range(len(weights)):
            total += weights[n] * values[r, n]
        mean[r] = total
        for c in range(r + 1):
            total = 0.0
            for n in range(len(weights)):
                total += weights[n] * (values[r, n] - mean[r]) * (values[c, n] - mean[c])
            cov[r, c] = cov[c, r] = total


@step
def _follow(frames: Frames, g: int, mean: np.ndarray, cov: np.ndarray, lower: np.ndarray) -> bool:
    """Move a frame to these moments of t, unless it is near them. Return whether it moved."""
    k, away, off = len(mean), 0.0, False
    for r in range(k):
        away += mean[r] * mean[r]
        off = off or not 0.6 < cov[r, r] < 1.6 or (r > 0 and abs(cov[r, 0]) > 0.3)
    if not (off or away > 0.5) or not math.isfinite(away):
        return False
    for r in range(k):
        # Mass at the rim lies beyond it. Mass on one node is narrower than the lattice can tell.
        cov[r, r] += 4.0 if away > 16.0 else 0.04
    cholesky(cov, lower)
    for r in range(k):
        for c in range(r + 1):
            frames.centre[g, r] += frames.shape[g, r, c] * mean[c]
        for c in range(r + 1):
            total = 0.0
            for i in range(c, r + 1):
                total += frames.shape[g, r, i] * lower[i, c]
            frames.shape[g, r, c] = total
    return True


@step
def _add_scores(panel: Panel, law: Mixed, row: int, work: _Work, scores: np.ndarray) -> None:
    (count, p), pull, share = law.means.shape, work.top, work.total
    _row_terms(panel, law, row, work)
    for n in range(len(pull)):
        pull[n], share[n] = 0.0, work.weights[n] / share[n]
    for c in range(count):
        sharpness, mass, first, second = work.own[c, 0], 0.0, 0.0, 0.0
        for n in range(len(pull)):
            part = work.terms[c, n] * share[n]
            moment = part * work.distance[c, n]
            mass, first, second = mass + part, first + moment, second + moment * work.distance[c, n]
            pull[n] += moment * sharpness
        for i in range(p):
            value = panel.x[row, i] * sharpness
            scores[c * p + i] += value * first
            scores[(count + c) * p + i] += value * (second - mass) * work.own[c, 1]
        scores[2 * count * p + c] += mass
    k, first_entry = len(law.root), count * (2 * p + 1)
    for c in range(k + 1):  # After the entries of L come the sums of z times the pull.
        total = 0.0
        for n in range(len(pull)):
            total += pull[n] * (work.u[c, n] if c < k else 1.0)
        for r in range(k):
            scores[first_entry + (r * k + c if c < k else k * k + r)] += panel.z[row, r] * total


@kernel
def _integrate(
    panel: Panel,
    law: Mixed,
    grid: Lattice,
    frames: Frames,
    move: bool,
    first: int,
    last: int,
    work: _Work,
    out: Moments,
) -> None:
    for g in range(first, last):
        for attempt in range(_MOST_MOVES + 1):
            out.loglik[g] = _posterior(panel, law, grid, frames, g, work)
            if not move or attempt == _MOST_MOVES:
                break
            _moments(grid.nodes, work.weights, out.mean[g], out.cov[g])
            if not _follow(frames, g, out.mean[g], out.cov[g], work.lower):
                break
        _moments(work.u, work.weights, out.mean[g], out.cov[g])
        for row in range(panel.offsets[g], panel.offsets[g + 1]):
            _add_scores(panel, law, row, work, out.scores[g])


@kernel
def _losses(
    panel: Panel,
    law: Mixed,
    grid: Lattice,
    frames: Frames,
    line: Quantile,
    first: int,
    last: int,
    work: _Work,
    out: Losses,
) -> None:
    """Blur each node, and draw the nodes in so that the posterior keeps its variance."""
    resid, weights = work.resid, work.weights
    for g in range(first, last):
        _posterior(panel, law, grid, frames, g, work)
        for row in range(panel.offsets[g], panel.offsets[g + 1]):
            _shifted(panel, law.root, row, 0.0, work)
            mean, var, size, below, density = 0.0, 1e-300, 0.0, 0.0, 0.0
            for n in range(len(resid)):
                mean += weights[n] * resid[n]
            for n in range(len(resid)):
                var += weights[n] * (resid[n] - mean) ** 2
            least = line.width[row] ** 2
            blur = _BLUR**2 * var if _BLUR**2 * var > least else least
            shrink = math.sqrt(1.0 - blur / var) if var > blur else 0.0
            centre, half = line.resid[row] + mean, _ROOT_5 * math.sqrt(blur)
            for n in range(len(resid)):
                t = (centre + shrink * (resid[n] - mean)) / half
                held = -1.0 if t < -1.0 else 1.0 if t > 1.0 else t
                square = held * held
                size += weights[n] * (abs(t - held) + 0.375 + square * (0.75 - 0.125 * square))
                below += weights[n] * (0.5 - held * (0.75 - 0.25 * square))
                density += weights[n] * 0.75 * (1.0 - square)
            out.loss[row] = 0.5 * half * size + (line.q - 0.5) * centre
            out.pull[row], out.density[row] = line.q - below, density / half
