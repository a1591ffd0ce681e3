"""A curve whose parameters are linear in the fixed and random effects, and its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qmix.core.records import Estimates
from qmix.core.sample import Covariates, Sample
from qmix.errors import listed


def _identity(values: Sequence[Any], columns: Mapping[str, Any]) -> Any:
    return values[0]


class Slopes(NamedTuple):
    """A curve and its derivatives, by row."""

    value: np.ndarray
    by_params: np.ndarray  # (rows, p)
    by_effects: np.ndarray  # (rows, k)


@dataclass(frozen=True)
class Curve:
    """The curve of a model. Values have a row for each row, and a column for each draw of effects.

    Attributes
    ----------
    function : callable
        Takes the parameters' values in order, and the data's columns by name.
    x_owner, z_owner : ndarray of int
        The parameter that each column of the designs belongs to.
    x_names, z_names : sequence of str
    units : ndarray
        For each parameter, a change that alters the curve about as much as its own size.
    """

    function: Callable[[Sequence[Any], Mapping[str, Any]], Any]
    x_owner: np.ndarray
    z_owner: np.ndarray
    x_names: Sequence[str]
    z_names: Sequence[str]
    units: np.ndarray

    @classmethod
    def linear(cls, x_names: Sequence[str], z_names: Sequence[str], unit: float) -> Curve:
        """Return the linear model as a curve with one parameter."""
        owners = np.zeros(len(x_names), int), np.zeros(len(z_names), int)
        return cls(_identity, *owners, x_names, z_names, np.array([unit]))

    def parameters(
        self, rows: Covariates | Sample, beta: np.ndarray, effects: Sequence[np.ndarray] = ()
    ) -> list[np.ndarray]:
        """Return each parameter's values. `effects` has an array (rows, draws) for each effect."""
        fixed = rows.x @ (beta[:, None] * (self.x_owner[:, None] == np.arange(len(self.units))))
        values = [column[:, None] for column in fixed.T]
        for column, owner, effect in zip(rows.z.T, self.z_owner, effects, strict=False):
            values[owner] = values[owner] + (
                effect if (column == 1).all() else effect * column[:, None]
            )
        return values

    def at(self, rows: Covariates | Sample, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return the curve at these values of its parameters."""
        columns = {name: column[:, None] for name, column in rows.extra.items()}
        return np.asarray(self.function(values, columns), dtype=float)

    def moved(
        self,
        rows: Covariates | Sample,
        values: list[np.ndarray],
        which: int,
        step: float | np.ndarray,
    ) -> np.ndarray:
        """Return the curve with one parameter moved."""
        return self.at(rows, [*values[:which], values[which] + step, *values[which + 1 :]])

    @np.errstate(all="ignore")
    def value(
        self, rows: Covariates | Sample, beta: np.ndarray, effects: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the curve, given each row's effects, shape (rows, k), or with none."""
        return self.at(rows, self.parameters(rows, beta, _columns(effects)))[:, 0]

    @np.errstate(all="ignore")
    def slopes(
        self, rows: Covariates | Sample, beta: np.ndarray, effects: np.ndarray | None = None
    ) -> Slopes:
        """Return the curve with its central differences."""
        values, steps = self.parameters(rows, beta, _columns(effects)), 1e-5 * self.units
        # One call serves all: column 0 is the curve, and then each parameter goes up and down.
        moves = np.hstack([np.zeros((len(steps), 1)), np.diag(steps), -np.diag(steps)])
        curves = self.at(rows, [value + move for value, move in zip(values, moves, strict=True)])
        centre, up, down = np.split(curves, [1, 1 + len(steps)], axis=1)
        slopes = (up - down) / (2 * steps)
        if not np.isfinite(slopes).all():  # At the edge of the curve's domain one side may serve.
            sides = np.where(np.isfinite(up), up - centre, centre - down) / steps
            slopes = np.nan_to_num(np.where(np.isfinite(slopes), slopes, sides), posinf=0, neginf=0)
        return Slopes(
            centre[:, 0], slopes[:, self.x_owner] * rows.x, slopes[:, self.z_owner] * rows.z
        )

    @np.errstate(all="ignore")
    def tuned(self, rows: Covariates | Sample, beta: np.ndarray) -> Curve:
        """Return the curve with `units` that suit these coefficients, whatever the data's units."""
        values = self.parameters(rows, beta)
        centre = self.at(rows, values)
        size = np.nanstd(centre) + 1e-3 * np.nanmean(np.abs(centre))
        units = np.array([np.abs(value).mean() or 1.0 for value in values])
        for which, unit in enumerate(units):
            for _ in range(6):
                change = np.abs(self.moved(rows, values, which, 1e-5 * unit) - centre).mean()
                ratio = 1e-5 * size / change
                if 0.1 < ratio < 10 or not size > 0:
                    break
                unit *= np.clip(np.nan_to_num(ratio, nan=0.0), 1e-3, 1e3)
            # A parameter that barely matters here may matter greatly a short way off.
            units[which] = min(unit, max(100 * units[which], 1.0))
        return replace(self, units=units)

    @np.errstate(all="ignore")
    def jumps(self, rows: Sample, estimates: Estimates) -> list[str]:
        """Name a coefficient of each parameter in which the curve has a step near the estimates.

        Halving an interval again and again, a slope's rise vanishes, a pole's grows, and only a
        step's stays as it is.
        """
        values, names = self.parameters(rows, estimates.params), []
        for which, value in enumerate(values):
            z = rows.z * (self.z_owner == which)
            spread = np.sqrt(np.einsum("ni,ni->n", z @ estimates.cov_re, z).clip(0))[:, None]
            # The fit itself may sit on the step, where a wide interval could hide it.
            half = np.maximum(spread, 0.25 * np.abs(value)) * [1.0, 1e-3] + 1e-4 * self.units[which]

            def at(shift: np.ndarray, which: int = which) -> np.ndarray:
                return self.moved(rows, values, which, shift)

            centre, low, high, rises = 0 * half, at(-half), at(half), list[np.ndarray]()
            for _ in range(30):
                middle, half = at(centre), half / 2
                left = np.abs(middle - low) > np.abs(high - middle)
                low, high = np.where(left, low, middle), np.where(left, middle, high)
                centre = centre + np.where(left, -half, half)
                rises = [*rises[-5:], np.abs(high - low)]
            steady = np.abs(rises[-1] - rises[0]) < 0.1 * rises[-1]
            if (steady & (rises[-1] > 0.1 * estimates.scale)).any():
                own = np.r_[self.x_names, self.z_names][np.r_[self.x_owner, self.z_owner] == which]
                names.append(str(own[0]))
        return names

    def linearized(self, sample: Sample, beta: np.ndarray) -> Sample:
        """Return the linear model that touches this one at `beta`, with no effects."""
        value, x, z = self.slopes(sample, beta)
        return Sample(sample.y - value + x @ beta, x, z, sample.offsets, sample.weights)

    def unidentified(self, slopes: np.ndarray, names: Sequence[str], limit: float) -> str | None:
        """Name the columns of which some combination leaves the curve as it is, within `limit`."""
        lengths = np.linalg.norm(slopes, axis=0)
        if (idle := lengths == 0).any():
            return f"the curve does not change with {listed(np.array(names)[idle])}"
        _, sizes, axes = np.linalg.svd(np.linalg.qr(slopes / lengths, mode="r"))
        if not (weak := axes[np.r_[sizes, np.zeros(len(axes) - len(sizes))] < limit]).size:
            return None
        involved = np.array(names)[np.abs(weak).max(axis=0) > 0.05]
        return f"changes in {listed(involved, 12)} cancel each other"


def _columns(effects: np.ndarray | None) -> Sequence[np.ndarray]:
    return () if effects is None else list(effects.T[:, :, None])
