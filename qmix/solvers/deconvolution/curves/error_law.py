"""The fitted law of a curve's errors, in the data's units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.core.posterior import Nodes
from qmix.core.records import Estimates
from qmix.core.sample import Covariates, Sample
from qmix.integrals.normal_mixture.scaled import Shape
from qmix.solvers.deconvolution.curves.protocols import Curve
from qmix.solvers.deconvolution.normal_mixture import NormalMixture
from qmix.solvers.shared import marginal

_POINTS_PER_EFFECT = 512  # Doubled for each further effect. Shares are good to about 0.002.
_CHUNK_ROWS = 32  # So that an array of rows by nodes by components stays small.


class CurveErrors(NamedTuple):
    """The mean curve and the errors about it. The package's docstring has the notation."""

    mean_params: np.ndarray  # (p,): alpha
    log_spread: np.ndarray  # (1 + p,): gamma, with a constant first
    power: float
    knee: float
    size: float
    means: np.ndarray  # (components,): m
    sds: np.ndarray  # (components,): t
    masses: np.ndarray

    @classmethod
    def of(cls, estimates: Estimates) -> CurveErrors:
        """Return the law of a curve's fit by deconvolution."""
        assert isinstance(estimates.own, cls)
        return estimates.own

    def vector(self) -> np.ndarray:
        """Return the fields in order."""
        return np.hstack(self)

    @classmethod
    def from_vector(cls, vector: np.ndarray, p: int, k: int) -> CurveErrors:
        """Undo `vector`."""
        params, log_spread, growth, shape = np.split(vector, np.cumsum([p, 1 + p, 3]))
        power, knee, size = growth.tolist()
        means, sds, masses = shape.reshape(3, -1)
        return cls(params, log_spread, power, knee, size, means, sds, masses)

    @property
    def shape(self) -> Shape:
        """The law of e, as the kernels take it."""
        return Shape(np.array(self.means), np.array(self.sds), np.log(self.masses))

    def log_size(self, curve: np.ndarray) -> np.ndarray:
        """Return what the power multiplies."""
        return 0.5 * np.log((curve**2 + self.knee**2) / (self.size**2 + self.knee**2))

    def log_scale(self, x: np.ndarray, curve: np.ndarray) -> np.ndarray:
        """Return log s, for values of the mean curve of shape (rows, nodes)."""
        linear = self.log_spread[0] + x @ self.log_spread[1:]
        return linear[:, None] + self.power * self.log_size(curve)

    def scale(self, x: np.ndarray, curve: np.ndarray) -> np.ndarray:
        """Return s, for one value of the mean curve in each row."""
        return np.exp(self.log_scale(x, curve[:, None])[:, 0])

    def error_law(self, x: np.ndarray, curve: np.ndarray) -> NormalMixture:
        """Return the law of these rows' errors, at these values of the mean curve."""
        scale = self.scale(x, curve)[:, None]
        return NormalMixture(scale * self.means, scale * self.sds, self.masses)

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the components' means and SDs at these rows, where the curve has its `size`."""
        return self.error_law(x, np.full(len(x), self.size))[:2]

    def quantile(self, q: float) -> float:
        """Return the q-th quantile of e."""
        law = NormalMixture(self.means[None], self.sds[None], self.masses)
        return float(marginal.of_law(q, law)[0])

    def draw(
        self, curve: Curve, rows: Sample, effects: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a response for each row, given that row's effects."""
        centre = curve.value(rows, self.mean_params, effects)
        picked = rng.choice(len(self.masses), len(centre), p=self.masses)
        errors = rng.normal(self.means[picked], self.sds[picked])
        return centre + self.scale(rows.x, centre) * errors

    def marginal(self, q: float, curve: Curve, rows: Covariates, root: np.ndarray) -> np.ndarray:
        """Return each row's q-th quantile, with ``b = root @ u``. Equal rows are taken once."""
        nodes = marginal.sobol_nodes(root, True, _POINTS_PER_EFFECT * 2 ** (len(root) - 1))
        table = np.column_stack([rows.x, rows.z, *rows.extra.values()])
        _, distinct, places = np.unique(table, axis=0, return_index=True, return_inverse=True)
        quantiles = np.empty(len(distinct))
        for start in range(0, len(distinct), _CHUNK_ROWS):
            chunk = distinct[start : start + _CHUNK_ROWS]
            extra = {name: values[chunk] for name, values in rows.extra.items()}
            few = Covariates(rows.x[chunk], rows.z[chunk], extra)
            quantiles[start : start + _CHUNK_ROWS] = self._marginal(q, curve, few, nodes)
        return quantiles[places.ravel()]

    @np.errstate(all="ignore")
    def _marginal(self, q: float, curve: Curve, rows: Covariates, nodes: Nodes) -> np.ndarray:
        """Solve ``sum_n w_n F((y - f_n) / s_n) = q``, over the nodes where the curve is finite."""
        effects = list(nodes.effects(0).T[:, None])
        centres = curve.evaluate(rows, curve.parameters(rows, self.mean_params, effects))
        usable = np.isfinite(centres**2)
        weights = usable * nodes.weights / (usable @ nodes.weights[0])[:, None]
        centres = np.where(usable, centres, 0.0)
        scales = np.exp(self.log_scale(rows.x, centres))
        masses = self.masses / self.masses.sum()

        def cdf(y: np.ndarray) -> np.ndarray:
            errors = (y[:, None] - centres) / scales
            under = special.ndtr((errors[..., None] - self.means) / self.sds) @ masses
            return np.einsum("ij,ij->i", weights, under)

        by_node = centres + self.quantile(q) * scales
        found = marginal.invert(cdf, q, by_node.min(axis=1), by_node.max(axis=1))
        return np.where(usable.any(axis=1), found, np.nan)
