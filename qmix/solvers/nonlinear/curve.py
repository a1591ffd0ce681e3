"""A curve whose parameters are linear in the fixed and random effects, and its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qmix.core.sample import Covariates, Sample
from qmix.integrals.curves.program import Program
from qmix.integrals.curves.table import tabulate
from qmix.integrals.curves.tracing import traced

# In a parameter's units. Near the cube root of the machine precision, where a central difference's
# errors of rounding and of truncation balance.
_CENTRAL_STEP = 1e-5
_FORWARD_STEP = 1e-7  # A forward difference costs one evaluation, but needs a short step.
_FEW_CELLS = 5000  # Rows times draws. With fewer, numpy is done before a kernel is set up.
_LEVEL_IN_SIZE = 1e-3  # A flat curve has no spread, so this much of its level counts in its size.
_MOST_UNIT_CORRECTIONS = 6
_UNIT_MISMATCH = 10  # A unit only sets a step, so it may be out by this factor.
_LARGEST_UNIT_CORRECTION = 1e3  # A factor, since a change lost in rounding would ask for infinity.
# A unit is at most this many times its parameter's size, or else one. A parameter that barely
# matters here may matter greatly a short way off.
_LARGEST_UNIT = 100


def _identity(values: Sequence[Any], columns: Mapping[str, Any]) -> Any:
    return values[0]


class Slopes(NamedTuple):
    """A curve and its derivatives, by row."""

    value: np.ndarray  # (rows,): eta
    by_params: np.ndarray  # (rows, p): d eta / d beta
    by_effects: np.ndarray  # (rows, k): d eta / d b


@dataclass(frozen=True)
class Curve:
    """The curve eta(phi). Values have a row for each row, and a column for each draw of effects.

    Attributes
    ----------
    function : callable
        Takes the parameters' values in order, and the data's columns by name.
    x_owner, z_owner : ndarray of int
        The parameter that each column of the designs belongs to.
    x_names, z_names : sequence of str
    units : ndarray
        For each parameter, a change that alters the curve about as much as its own size.
    program : Program, optional
        The function in the form that kernels run. Without it, slopes are found by differences.
    """

    function: Callable[[Sequence[Any], Mapping[str, Any]], Any]
    x_owner: np.ndarray
    z_owner: np.ndarray
    x_names: Sequence[str]
    z_names: Sequence[str]
    units: np.ndarray
    program: Program | None = None

    @classmethod
    def linear(cls, x_names: Sequence[str], z_names: Sequence[str], unit: float) -> Curve:
        """Return the linear model as a curve with one parameter: eta(phi) = phi."""
        x_owner = np.zeros(len(x_names), int)
        z_owner = np.zeros(len(z_names), int)
        program = traced(_identity, 1, ())
        return cls(_identity, x_owner, z_owner, x_names, z_names, np.array([unit]), program)

    def parameters(
        self, rows: Covariates | Sample, beta: np.ndarray, effects: Sequence[np.ndarray] = ()
    ) -> list[np.ndarray]:
        """Return each element of phi = A beta + B b (Galarza's equation 8).

        `effects` has an array (rows, draws) for each effect. Without it, b is zero.
        """
        fixed = rows.x @ (beta[:, None] * (self.x_owner[:, None] == np.arange(len(self.units))))
        phi = [column[:, None] for column in fixed.T]
        for column, owner, effect in zip(rows.z.T, self.z_owner, effects, strict=False):
            is_intercept = (column == 1).all()
            phi[owner] = phi[owner] + (effect if is_intercept else effect * column[:, None])
        return phi

    def evaluate(self, rows: Covariates | Sample, phi: Sequence[np.ndarray]) -> np.ndarray:
        """Return eta(phi)."""
        draws = max(each.shape[1] for each in phi)
        if self.program is not None and draws > 1 and draws * len(rows.x) > _FEW_CELLS:
            return tabulate(self.program, phi, rows.extra, slopes=False)[0]
        columns = {name: column[:, None] for name, column in rows.extra.items()}
        return np.asarray(self.function(phi, columns), dtype=float)

    def with_slopes(
        self, rows: Covariates | Sample, phi: list[np.ndarray], step: float = _FORWARD_STEP
    ) -> np.ndarray:
        """Return eta and then each d eta / d phi, with zero where there is none, in one array.

        With no program they are forward differences, over this `step` in each parameter's units.
        """
        if self.program is not None:
            return tabulate(self.program, phi, rows.extra, slopes=True)
        eta = self.evaluate(rows, phi)
        table = np.empty((1 + len(phi), *eta.shape))
        table[0] = eta
        for index, own in enumerate(step * self.units):
            slope = (self.shifted(rows, phi, index, own) - eta) * (1 / own)
            is_finite = np.isfinite(slope.sum())
            table[1 + index] = slope if is_finite else np.where(np.isfinite(slope), slope, 0.0)
        return table

    def shifted(
        self, rows: Covariates | Sample, phi: list[np.ndarray], index: int, step: float | np.ndarray
    ) -> np.ndarray:
        """Return eta(phi) with `step` added to one element of phi."""
        return self.evaluate(rows, [*phi[:index], phi[index] + step, *phi[index + 1 :]])

    @np.errstate(all="ignore")
    def value(
        self, rows: Covariates | Sample, beta: np.ndarray, effects: np.ndarray | None = None
    ) -> np.ndarray:
        """Return eta(A beta + B b), given each row's effects, shape (rows, k), or with none."""
        return self.evaluate(rows, self.parameters(rows, beta, _as_one_draw(effects)))[:, 0]

    @np.errstate(all="ignore")
    def slopes(
        self, rows: Covariates | Sample, beta: np.ndarray, effects: np.ndarray | None = None
    ) -> Slopes:
        """Return the curve and its derivatives.

        d eta / d beta = (d eta / d phi) A,    d eta / d b = (d eta / d phi) B
        """
        phi = self.parameters(rows, beta, _as_one_draw(effects))
        if self.program is None:
            value, by_phi = self._central_differences(rows, phi)
        else:
            table = self.with_slopes(rows, phi)[:, :, 0]
            value = table[0]
            by_phi = table[1:].T
            # An infinite slope, as of a root at zero, is given as none. A difference can leave it.
            if (is_flat := ~by_phi.any(axis=0)).any():
                by_phi[:, is_flat] = self._central_differences(rows, phi)[1][:, is_flat]
        return Slopes(value, by_phi[:, self.x_owner] * rows.x, by_phi[:, self.z_owner] * rows.z)

    def _central_differences(
        self, rows: Covariates | Sample, phi: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        steps = _CENTRAL_STEP * self.units
        # One call serves all: column 0 is the curve, and then each parameter goes up and down.
        shifts = np.hstack([np.zeros((len(steps), 1)), np.diag(steps), -np.diag(steps)])
        curves = self.evaluate(rows, [each + by for each, by in zip(phi, shifts, strict=True)])
        centre, up, down = np.split(curves, [1, 1 + len(steps)], axis=1)
        by_phi = (up - down) / (2 * steps)
        if not np.isfinite(by_phi).all():  # At the edge of the curve's domain one side may serve.
            one_sided = np.where(np.isfinite(up), up - centre, centre - down) / steps
            by_phi = np.where(np.isfinite(by_phi), by_phi, one_sided)
            by_phi = np.nan_to_num(by_phi, posinf=0, neginf=0)
        return centre[:, 0], by_phi

    @np.errstate(all="ignore")
    def tuned(self, rows: Covariates | Sample, beta: np.ndarray) -> Curve:
        """Return the curve with `units` that suit these coefficients, whatever the data's units."""
        phi = self.parameters(rows, beta)
        centre = self.evaluate(rows, phi)
        size = np.nanstd(centre) + _LEVEL_IN_SIZE * np.nanmean(np.abs(centre))
        units = np.array([np.abs(each).mean() or 1.0 for each in phi])
        for index, unit in enumerate(units):
            for _ in range(_MOST_UNIT_CORRECTIONS):
                change = self.shifted(rows, phi, index, _CENTRAL_STEP * unit) - centre
                ratio = _CENTRAL_STEP * size / np.abs(change).mean()
                if 1 / _UNIT_MISMATCH < ratio < _UNIT_MISMATCH or not size > 0:
                    break
                ratio = np.nan_to_num(ratio, nan=0.0)
                unit *= np.clip(ratio, 1 / _LARGEST_UNIT_CORRECTION, _LARGEST_UNIT_CORRECTION)
            units[index] = min(unit, max(_LARGEST_UNIT * units[index], 1.0))
        return replace(self, units=units)

    def linearized(self, sample: Sample, beta: np.ndarray) -> Sample:
        """Return the linear model that is tangent to this one at `beta` and b = 0.

        Its designs are X = d eta / d beta and Z = d eta / d b, and its response y - eta + X beta.
        """
        value, x, z = self.slopes(sample, beta)
        y = sample.y - value + x @ beta
        return Sample(y, x, z, sample.offsets, sample.weights, row_weights=sample.row_weights)


def _as_one_draw(effects: np.ndarray | None) -> Sequence[np.ndarray]:
    """Turn effects of shape (rows, k) into k arrays of shape (rows, 1)."""
    return () if effects is None else list(effects.T[:, :, None])
