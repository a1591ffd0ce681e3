"""The curve at draws of the effects: each group's loss, and its complete-data scores.

A curve that has a program is run by `qmix.integrals.curves.sweep`, on threads. One that calls a
user's function is run by numpy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample
from qmix.integrals.curves.program import aligned
from qmix.integrals.curves.sweep import Draws, Rows, sweep
from qmix.integrals.shared.group import Point
from qmix.runtime import threads
from qmix.solvers.nonlinear.curve import Curve

_CHUNK_CELLS = 16_000  # Rows times draws in one of numpy's chunks, which then stays in the cache.
_CHUNK_NUMBERS = 100_000  # Likewise, of the losses and scores that the kernel gives at once.
_CELLS_PER_TASK = 100_000  # Fewer rows times draws are not worth a thread.
_MOST_TASKS = 8


class CurveDraws(NamedTuple):
    """The curve at some draws of a chunk's effects, row by row."""

    slopes: np.ndarray  # (parameters, rows, draws): d eta / d phi. It is empty unless asked for.
    resid: np.ndarray  # (rows, draws): (y - eta) / sigma
    loss: np.ndarray  # (groups, draws). It is infinite where the curve is not finite.

    @classmethod
    def evaluate(
        cls, curve: Curve, rows: Sample, point: Point, effects: np.ndarray, slopes: bool
    ) -> CurveDraws:
        """Evaluate the curve at b, shape (groups, k, draws).

        loss = sum_j rho_q(resid_j),    rho_q(r) = |r| / 2 + (q - 1/2) r

        Any row weight multiplies its row's term.
        """
        phi = curve.parameters(rows, point.beta, rows.effects_by_row(effects))
        table = curve.with_slopes(rows, phi) if slopes else curve.evaluate(rows, phi)[None]
        resid = (rows.y[:, None] - table[0]) * (1 / point.scale)
        weighted = rows.weighted(resid)
        loss = 0.5 * rows.by_group(np.abs(weighted)) + (point.q - 0.5) * rows.by_group(weighted)
        return cls(table[1:], resid, np.where(np.isnan(loss), np.inf, loss))


def chunks(sample: Sample, draws: int) -> Iterator[tuple[slice, Sample]]:
    """Yield runs of groups that are small enough to hold with this many draws."""
    for groups in threads.by_rows(sample.offsets, max(_CHUNK_CELLS // draws, 1)):
        yield slice(groups.start, groups.stop), sample.part(groups)


class Sweeper:
    """A curve on one sample, at one value of the parameters."""

    def __init__(self, curve: Curve, sample: Sample, point: Point, scores: bool) -> None:
        self._curve = curve
        self._sample = sample
        self._point = point
        self._owners = np.r_[curve.x_owner, curve.z_owner].astype(np.int64)
        self._width = 1 + scores * len(self._owners)
        columns = () if curve.program is None else curve.program.columns
        inputs = [*curve.parameters(sample, point.beta), *(sample.extra[each] for each in columns)]
        self._rows = Rows(
            np.array(sample.y, float),
            np.array(sample.offsets, np.int64),
            sample.weighted(np.ones(len(sample.y))),
            np.ascontiguousarray(np.column_stack(inputs), float),
            np.ascontiguousarray(np.hstack([sample.x, sample.z]), float),
            self._owners,
            float(point.q),
            float(point.scale),
        )

    def for_each_chunk(
        self, effects: Draws, groups: np.ndarray, use: Callable[[np.ndarray, np.ndarray], None]
    ) -> None:
        """Call ``use(chunk, swept)`` on runs of these groups, perhaps from several threads.

        `swept` has shape (chunk, 1 or 1 + p + k, draws): the loss, and then any scores.
        """
        count = effects.points.shape[2]
        cells = self._sample.sizes[groups].cumsum() * count
        is_compiled = self._curve.program is not None
        n_tasks = np.clip(cells[-1] // _CELLS_PER_TASK, 1, _MOST_TASKS) if is_compiled else 1
        cuts = np.searchsorted(cells, cells[-1] * np.arange(1, n_tasks) / n_tasks, "right")
        size = max(_CHUNK_NUMBERS // (count * self._width), 1)
        if not is_compiled:
            size = max(_CHUNK_CELLS * len(groups) // cells[-1], 1)

        def task(places: range) -> None:
            swept_by = self._compiled() if is_compiled else self._by_numpy
            for first in places[::size]:
                own = slice(first, min(first + size, places.stop))
                points = effects.points[own] if len(effects.points) > 1 else effects.points
                use(groups[own], swept_by(effects._replace(points=points), groups[own]))

        edges = np.unique(np.r_[0, cuts, len(groups)]).tolist()
        threads.run(task, [range(*ends) for ends in pairwise(edges)])

    def losses(self, u: np.ndarray) -> np.ndarray:
        """Return every group's loss at its own u, shape (groups or 1, k, draws)."""
        n_groups = self._sample.n_groups
        root = self._point.root
        roots = np.tile(root, (n_groups, 1, 1))
        effects = Draws(np.zeros((n_groups, len(root))), roots, np.array(u, order="C"))
        losses = np.empty((n_groups, u.shape[2]))

        def keep(chunk: np.ndarray, swept: np.ndarray) -> None:
            losses[chunk] = swept[:, 0]

        self.for_each_chunk(effects, np.arange(n_groups), keep)
        return np.where(np.isnan(losses), np.inf, losses)

    def _compiled(self) -> Callable[[Draws, np.ndarray], np.ndarray]:
        """Return a function that has one thread's scratch arrays."""
        program = self._curve.program
        assert program is not None
        registers = program.registers(self._curve.z_owner)
        work = aligned(1 + len(self._point.root))

        def swept(effects: Draws, groups: np.ndarray) -> np.ndarray:
            out = np.zeros((len(groups), self._width, effects.points.shape[2]))
            sweep(program.code, registers, self._rows, effects, groups, work, out)
            return out

        return swept

    def _by_numpy(self, effects: Draws, groups: np.ndarray) -> np.ndarray:
        point = self._point
        run = self._sample.part(range(groups[0], groups[-1] + 1))
        chosen = np.isin(groups[0] + np.arange(run.n_groups), groups)
        rows = run if chosen.all() else run.reweighted(1.0 * chosen)
        b = effects.centre[groups, :, None] + effects.shape[groups] @ effects.points
        draws = CurveDraws.evaluate(self._curve, rows, point, b, self._width > 1)
        out = np.empty((len(groups), self._width, b.shape[2]))
        out[:, 0] = draws.loss
        if self._width > 1:
            by_phi = draws.slopes * rows.weighted((point.q - (draws.resid < 0)) / point.scale)
            design = np.hstack([rows.x, rows.z])
            for column, owner in enumerate(self._owners):
                out[:, 1 + column] = rows.by_group(by_phi[owner] * design[:, column, None])
        return out
