"""The working model: a mixed model with normal effects, read off a fit at the median."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from qmix.core.classes import masses_by_row
from qmix.core.records import Estimates
from qmix.core.sample import Covariates

UNKNOWN = -1  # The level of a row that does not name its group.
_LEAST_MEAN = 1e-100  # Of a positive response. It keeps logs and ratios finite.


class Curves(Protocol):
    """What forecasts ask of a model, whether it is a line, a curve or a mixture."""

    is_linear: ClassVar[bool]
    log_link: ClassVar[bool]

    def curve(self, estimates: Estimates, rows: Covariates, effects: np.ndarray) -> np.ndarray:
        """Return each row's centre, given that row's effects."""

    def slopes(
        self, estimates: Estimates, rows: Covariates, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of `curve` by the fixed effects and by the random effects."""


@dataclass(frozen=True)
class WorkingLaw:
    """The parameters of the working model.

    y = f(params, b) + e,    b ~ N(0, cov_re),    Var e = dispersion f^power + overdispersion f^2

    If covariates predict a mixture's class, b is centred on its mean under the group's own masses.
    """

    params: np.ndarray
    cov_re: np.ndarray
    dispersion: float
    power: float = 0.0
    overdispersion: float = 0.0
    locations: np.ndarray | None = None  # (components, k). With the masses, a mixture's effects.
    masses: np.ndarray | None = None
    log_odds: np.ndarray | None = None  # (components, 1 + r), if covariates predict the class.
    # (p,), with smooths: zero for their fine bends. Refitting those would undo the penalty.
    broad: np.ndarray | None = None


@dataclass(frozen=True)
class Visits:
    """Rows as forecasts read them: the fit's, a history's, or those asked about.

    Attributes
    ----------
    covariates : Covariates
    levels : ndarray, shape (rows, factors)
        Each row's level of each grouping factor. Levels that the fit did not have are numbered
        after those that it had.
    y : ndarray
        NaN where it is not known.
    time : ndarray
        Zero where there is no time.
    """

    covariates: Covariates
    levels: np.ndarray
    y: np.ndarray
    time: np.ndarray

    def __len__(self) -> int:
        return len(self.levels)

    def take(self, rows: np.ndarray) -> Visits:
        """Return some of the rows."""
        covariates = take(self.covariates, rows)
        return Visits(covariates, self.levels[rows], self.y[rows], self.time[rows])

    def at(self, time: np.ndarray) -> Visits:
        """Return the same rows with these times."""
        return replace(self, time=time)

    @classmethod
    def stacked(cls, parts: Sequence[Visits]) -> Visits:
        """Return the rows of all the parts. They keep the extra values that all of them have."""
        each = [part.covariates for part in parts]
        shared = [name for name in each[0].extra if all(name in own.extra for own in each)]
        covariates = Covariates(
            np.concatenate([own.x for own in each]),
            np.concatenate([own.z for own in each]),
            {name: np.concatenate([own.extra[name] for own in each]) for name in shared},
        )
        return cls(
            covariates,
            np.concatenate([part.levels for part in parts]),
            np.concatenate([part.y for part in parts]),
            np.concatenate([part.time for part in parts]),
        )


def take(covariates: Covariates, rows: np.ndarray) -> Covariates:
    """Return the covariates of some of the rows."""
    extra = {name: values[rows] for name, values in covariates.extra.items()}
    return Covariates(covariates.x.take(rows, axis=0), covariates.z.take(rows, axis=0), extra)


class Tangent(NamedTuple):
    """The curve at some effects, and its derivatives there."""

    value: np.ndarray
    by_params: np.ndarray
    by_effects: np.ndarray  # By the standard effects u.


@dataclass(frozen=True)
class Working:
    """A model and its working law. Effects are standard: ``b = root @ u``, with u ~ N(0, I)."""

    model: Curves
    law: WorkingLaw

    @property
    def is_straight(self) -> bool:
        """Whether the centre is linear in the effects."""
        return self.model.is_linear and not self.model.log_link

    @property
    def k(self) -> int:
        """The number of random effects of a row."""
        return len(self.law.cov_re)

    @cached_property
    def root(self) -> np.ndarray:
        """The SDs times the symmetric root of the correlations, which keeps factors apart."""
        sd = np.sqrt(np.diag(self.law.cov_re).clip(0))
        per_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
        values, vectors = np.linalg.eigh(self.law.cov_re * np.outer(per_sd, per_sd))
        return sd[:, None] * ((vectors * np.sqrt(values.clip(0))) @ vectors.T)

    @cached_property
    def _estimates(self) -> Estimates:
        return Estimates(0.5, self.law.params, self.law.cov_re, np.nan)

    def value(self, rows: Covariates, effects: np.ndarray | None = None) -> np.ndarray:
        """Return each row's centre at its standard effects, by default zero."""
        return self.model.curve(self._estimates, rows, self._scaled(rows, effects))

    def tangent(self, rows: Covariates, effects: np.ndarray | None = None) -> Tangent:
        """Return the same, with its derivatives."""
        by_params, by_effects = self.model.slopes(
            self._estimates, rows, self._scaled(rows, effects)
        )
        if self.law.broad is not None:
            by_params = by_params * self.law.broad
        return Tangent(self.value(rows, effects), by_params, by_effects @ self.root)

    def _scaled(self, rows: Covariates, effects: np.ndarray | None) -> np.ndarray:
        scaled = np.zeros((len(rows.x), self.k)) if effects is None else effects @ self.root.T
        masses = self.own_masses(rows)
        return scaled if masses is None else scaled + masses @ self.law.locations

    def own_masses(self, rows: Covariates) -> np.ndarray | None:
        """Return each row's masses, if covariates predict a mixture's class."""
        if self.law.log_odds is None:
            return None
        return masses_by_row(rows.extra, len(rows.x), self.law.log_odds)

    def noise(self, value: np.ndarray) -> np.ndarray:
        """Return the SD of a response about its centre."""
        law = self.law
        if not self.model.log_link:
            return np.full(len(value), np.sqrt(law.dispersion))
        mean = value.clip(_LEAST_MEAN)
        return np.sqrt(law.dispersion * mean**law.power + law.overdispersion * mean**2)

    def residual(self, y: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Return (y - f) / SD. Under a log link it is on the root scale, which tames the skew.

        2 (sqrt(y f) - f) / SD
        """
        gap = 2 * (np.sqrt(y * value) - value) if self.model.log_link else y - value
        return gap / self.noise(value)

    def latent(self, tangent: Tangent) -> Tangent:
        """Return the tangent on the scale where forecasts are calibrated: the link's."""
        if not self.model.log_link:
            return tangent
        mean = tangent.value.clip(_LEAST_MEAN)[:, None]
        return Tangent(np.log(mean[:, 0]), tangent.by_params / mean, tangent.by_effects / mean)

    def latent_noise(self, value: np.ndarray) -> np.ndarray:
        """Return `noise` on that scale. Under a log link, a lognormal's: sqrt(log(1 + CV^2))."""
        if not self.model.log_link:
            return self.noise(value)
        return np.sqrt(np.log1p((self.noise(value) / value.clip(_LEAST_MEAN)) ** 2))

    @property
    def latent_unit(self) -> float:
        """What makes a difference on that scale a pure number."""
        return 1.0 if self.model.log_link else float(np.sqrt(self.law.dispersion))
