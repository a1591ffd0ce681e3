"""The nested integrals along a search: the integrals of one factor at each of the clinics' nodes.

    L_g = sum_m weight_gm prod_i L_gi(v_gm)

A score is the posterior mean over these nodes of the patients' scores. A clinic's log-likelihood,
and the prior's part in its scores, are credited to its first patient. The patients' scores then
add up to the clinic's, and are nearly independent. So their outer product estimates the
information, however few the clinics are.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
from scipy import special

from qmix.integrals.normal_mixture.integrator import Integrals, Integrator
from qmix.integrals.normal_mixture.lattice import Placements
from qmix.integrals.normal_mixture.rows import Panel, Parameters
from qmix.integrals.shared.group import Moments
from qmix.solvers.deconvolution.nested.clinic_rule import Rule, clinic_rule, followed
from qmix.solvers.deconvolution.nested.nesting import Nesting
from qmix.solvers.deconvolution.nested.normal_model import NormalPosterior

_MOST_MOVES = 8  # Of the clinics' placements in one evaluation. Each costs a pass over every node.


class NestedPlacements(NamedTuple):
    """Where the nodes of both factors lie."""

    clinics: Placements  # Where the next integral should put the clinics' nodes.
    rule: Rule
    v: np.ndarray  # (nodes, clinics, outer): the nodes at which the patients' lattices are placed
    patients: Placements  # Its arrays have a first axis for those nodes.
    weights: np.ndarray  # (nodes, clinics): those nodes' posterior weights


class NestedIntegrator:
    """The integrals of a panel whose groups are the patients of a `Nesting`."""

    def __init__(self, nesting: Nesting, panel: Panel, precision: float) -> None:
        self.nesting = nesting
        self.panel = panel
        cross = nesting.patients.cross
        self._zz = precision * cross(panel.z, panel.z)
        self._zx = precision * cross(panel.z, panel.x)
        self._zy = precision * cross(panel.z, panel.y[:, None])
        self._row_clinic = nesting.patients.by_row(nesting.clinic)
        # With the clinic's columns in x, at coefficients of zero, the scores by the means hold
        # those by a shift of the clinic's effects.
        self._inner_panel = panel._replace(
            x=np.ascontiguousarray(np.hstack([panel.x, panel.z[:, nesting.outer]])),
            z=np.ascontiguousarray(panel.z[:, nesting.inner]),
        )
        self._inner_zx = np.concatenate([self._zx, self._zz[:, :, nesting.outer]], axis=2)

    def normal(self, root: np.ndarray) -> NormalPosterior:
        """Return the posterior that normal errors would give."""
        return NormalPosterior(self.nesting, self._zz, root)

    def given_clinics(self, parameters: Parameters, v: np.ndarray) -> tuple[Panel, Parameters]:
        """Return the model of one factor that is left when each clinic's effects are ``K v``."""
        outer = self.nesting.outer
        inner = self.nesting.inner
        effects = (v @ parameters.root[outer, outer].T)[self._row_clinic]
        y = self.panel.y - np.einsum("ni,ni->n", self.panel.z[:, outer], effects)
        zeros = np.zeros((len(parameters.means), v.shape[1]))
        return self._inner_panel._replace(y=y), parameters._replace(
            means=np.ascontiguousarray(np.hstack([parameters.means, zeros])),
            spreads=np.ascontiguousarray(np.hstack([parameters.spreads, zeros])),
            root=np.ascontiguousarray(parameters.root[inner, inner]),
        )

    def first_placements(self, parameters: Parameters) -> NestedPlacements:
        """Return placements on the posterior that normal errors would give."""
        nesting = self.nesting
        normal = self.normal(parameters.root)
        means = normal.means(self._zy - self._zx @ _mean_line(parameters)[:, None])[:, :, 0]
        v = means[nesting.firsts, nesting.outer]
        return NestedPlacements(
            Placements(v, np.linalg.cholesky(normal.clinic_cov)),
            Rule(np.zeros((1, v.shape[1])), np.ones(1)),
            v[None],
            Placements(means[None, :, nesting.inner], np.linalg.cholesky(normal.patient_cov)[None]),
            np.ones((1, len(v))),
        )

    def placements_for(self, parameters: Parameters, near: Integrals) -> NestedPlacements:
        """Return the placements of a point `near` these parameters, moved as if errors were normal.

        The change lowers the residuals by ``d = X dm + A dK v + Z dL u``, for the mixture's mean
        line m. Each centre falls by the posterior mean that d would have as a residual.
        """
        nesting = self.nesting
        old = cast(NestedPlacements, near.placements)
        normal = self.normal(parameters.root)
        by_line = self._zx @ (_mean_line(parameters) - _mean_line(near.parameters))
        by_effects = self._zz @ (parameters.root - near.parameters.root)
        at_means = by_line[:, :, None] + by_effects @ near.moments.mean[:, :, None]
        fall = (normal.clinic_gain @ normal.for_clinics(at_means))[:, :, 0]
        sds = [_sds(each.clinic_cov) for each in (normal, self.normal(near.parameters.root))]
        clinics = Placements(
            old.clinics.centre - fall, (sds[0] / sds[1])[:, :, None] * old.clinics.shape
        )
        centres = self.joined(old.v[:, nesting.clinic], old.patients.centre)
        at_nodes = by_line + np.einsum("gij,mgj->mgi", by_effects, centres)
        falls = np.einsum("gij,mgj->mgi", normal.patient_gain, at_nodes[:, :, nesting.inner])
        patients = old.patients._replace(centre=old.patients.centre - falls)
        return old._replace(clinics=clinics, patients=patients)

    def joined(self, v: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Join the last axes of v and u, in the order of the columns of z."""
        return np.concatenate([u, v] if self.nesting.outer.start else [v, u], axis=-1)

    def __call__(
        self, parameters: Parameters, level: int, placements: NestedPlacements, move: bool
    ) -> Integrals:
        """Integrate. With `move`, placements that have lost their posterior follow it."""
        nesting = self.nesting
        normal = self.normal(parameters.root)
        clinic_root = parameters.root[nesting.outer, nesting.outer]
        rule = clinic_rule(len(clinic_root), level)
        for _ in range(_MOST_MOVES + 1):
            v = rule.at(placements.clinics)
            patients = self._patients_at(rule, v, placements, normal)
            given = self._integrate_patients(parameters, level, v, patients, move)
            logs = rule.log_weights(placements.clinics, v) + nesting.by_clinic(given.loglik, 1)
            loglik = special.logsumexp(logs, axis=0)
            weights = np.exp(logs - loglik)
            shifts = self._shift_scores(parameters, given.scores)
            gradients = nesting.by_clinic(shifts, 1) @ clinic_root - v
            clinics, near = followed(rule, placements.clinics, weights, gradients)
            placements = NestedPlacements(clinics, rule, v, patients, weights)
            if near or not move:
                break
        by_patient = np.zeros(len(nesting.clinic))
        by_patient[nesting.firsts] = loglik
        mean, cov = self._joint_moments(placements, given)
        scores = self._scores(parameters, placements, given.scores, shifts, normal)
        moments = Moments(by_patient, scores, mean, cov)
        # Only the integrator that made them reads a record's placements.
        return Integrals(parameters, cast(Placements, placements), moments)

    def _patients_at(
        self, rule: Rule, v: np.ndarray, old: NestedPlacements, normal: NormalPosterior
    ) -> Placements:
        """Return the patients' placements at new nodes v, from those at the nearest old ones."""
        source = rule.nearest(old.rule)
        rise = (v - old.v[source])[:, self.nesting.clinic]
        centre = old.patients.centre[source] - np.einsum("gij,mgj->mgi", normal.slope, rise)
        return Placements(
            np.ascontiguousarray(centre), np.ascontiguousarray(old.patients.shape[source])
        )

    def _integrate_patients(
        self, parameters: Parameters, level: int, v: np.ndarray, patients: Placements, move: bool
    ) -> Moments:
        """Return the patients' moments given each of the clinics' nodes, along a first axis."""
        inner = self.nesting.inner
        found = []
        for node, centre, shape in zip(v, patients.centre, patients.shape, strict=True):
            panel, given = self.given_clinics(parameters, node)
            integrator = Integrator(panel, self._zz[:, inner, inner], self._inner_zx[:, inner], 1.0)
            found.append(integrator(given, level, Placements(centre, shape), move).moments)
        return Moments(*(np.stack(field) for field in zip(*found, strict=True)))

    def _shift_scores(self, parameters: Parameters, scores: np.ndarray) -> np.ndarray:
        """Return the scores by a shift of the clinic's effects, shape (nodes, patients, outer)."""
        components, p = parameters.means.shape
        width = self._inner_panel.x.shape[1]
        by_means = scores[:, :, : components * width].reshape(*scores.shape[:2], components, width)
        return by_means[..., p:].sum(axis=2)

    def _joint_moments(
        self, placements: NestedPlacements, given: Moments
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each patient's posterior mean and covariance of v and u together."""
        nesting = self.nesting
        weights = placements.weights[:, nesting.clinic]
        means = self.joined(placements.v[:, nesting.clinic], given.mean)
        mean = np.einsum("mg,mgi->gi", weights, means)
        means -= mean
        cov = np.einsum("mgi,mgj->gij", weights[:, :, None] * means, means)
        cov[:, nesting.inner, nesting.inner] += np.einsum("mg,mgij->gij", weights, given.cov)
        return mean, cov

    def _scores(
        self,
        parameters: Parameters,
        placements: NestedPlacements,
        given: np.ndarray,
        shifts: np.ndarray,
        normal: NormalPosterior,
    ) -> np.ndarray:
        """Average the patients' scores over the clinic's nodes, and subtract two control variates.

        With g the gradient of the patients' log-likelihood by v, Stein's identity makes both of
        these zero but for the rule's error:

            first = E[g - v],  second = E[(g - v) v'] + I

        With G the clinic's gain, the score by mu_c loses ``pi_c first' G A'WX``, and that by K
        ``A'WA G' second``. Each patient gives up its own term of g, which takes out of its score
        what it shares with the others.
        """
        nesting = self.nesting
        clinic = nesting.clinic
        outer = nesting.outer
        components, p = parameters.means.shape
        clinic_root = parameters.root[outer, outer]
        v = placements.v
        weights = placements.weights[:, clinic]
        mean_scores = np.einsum("mg,mgs->gs", weights, given)
        n_lines = 2 * components * self._inner_panel.x.shape[1]
        lines = mean_scores[:, :n_lines].reshape(len(clinic), 2 * components, -1)[:, :, :p]
        by_masses = mean_scores[:, n_lines : n_lines + components]
        by_patient_root = mean_scores[:, n_lines + components :]

        weighted = weights[:, :, None] * shifts
        by_clinic_root = np.einsum("mgi,mgj->gij", weighted, v[:, clinic])
        first = weighted.sum(axis=0) @ clinic_root
        second = clinic_root.T @ by_clinic_root
        weighted_v = placements.weights[:, :, None] * v
        first[nesting.firsts] -= weighted_v.sum(axis=0)
        second[nesting.firsts] -= np.einsum("mgi,mgj->gij", weighted_v, v) - np.eye(v.shape[2])
        on_line = first[:, None] @ (normal.clinic_gain @ normal.for_clinics(self._zx))[clinic]
        lines[:, :components] -= np.exp(parameters.log_masses)[:, None] * on_line
        by_clinic_root -= (normal.clinic_information @ normal.clinic_gain.mT)[clinic] @ second

        by_root = np.zeros((len(clinic), *parameters.root.shape))
        by_root[:, outer, outer] = by_clinic_root
        by_root[:, nesting.inner, nesting.inner] = by_patient_root.reshape(normal.patient_cov.shape)
        return np.hstack([each.reshape(len(clinic), -1) for each in (lines, by_masses, by_root)])


def _mean_line(parameters: Parameters) -> np.ndarray:
    return np.exp(parameters.log_masses) @ parameters.means


def _sds(cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("gii->gi", cov))
