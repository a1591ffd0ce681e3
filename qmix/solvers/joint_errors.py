"""What standard errors need when there are several grouping factors.

If one factor holds all the others and has enough levels, those levels are independent units, and
the sandwich is the usual one. Otherwise the score is split in two. What the other factors' effects
absorb has the variance that the model gives those effects. The rest is independent between the
levels of the `cluster` factor, and its variance is taken from them, whatever the errors' law.
"""

from __future__ import annotations

import numpy as np

from qmix.integrals.exact import MOST_KEPT
from qmix.solvers.hierarchy import Hierarchy
from qmix.solvers.joint_surface import JointSurface, Reading, left_over
from qmix.solvers.plain import bandwidth
from qmix.solvers.record import Derivatives, Tick

FEW_LEVELS = 15
_STEP = 0.1  # Of numerical derivatives, in standard errors.


def cluster_of(hierarchy: Hierarchy, weighted: bool) -> int:
    """Return the factor whose levels are the sandwich's units: the outermost that has enough."""
    outermost = hierarchy.outermost
    if outermost is not None and (weighted or hierarchy.counts[outermost] >= FEW_LEVELS):
        return outermost
    enough = [factor for factor in hierarchy.chain if hierarchy.counts[factor] >= FEW_LEVELS]
    return enough[-1] if enough else hierarchy.chain[0]


def derivatives(
    surface: JointSurface, reading: Reading, cluster: int, tick: Tick | None
) -> Derivatives:
    """Return the units' scores and the information, at the surface's latest reading."""
    coordinates, joint, terms = surface.coordinates, surface.joint, reading.terms
    hierarchy, panel, p = coordinates.hierarchy, coordinates.panel, coordinates.p
    inside = np.repeat(hierarchy.within[:, cluster], hierarchy.widths)
    absorbed = joint.absorbed(terms, panel.x)
    left = left_over(joint, terms, panel.x, absorbed, np.flatnonzero(~inside))
    by_entry = [
        hierarchy.by_level(cluster, (panel.z[:, r] * reading.rows.pull_u[:, c])[:, None])
        * inside[r]
        for r, c in panel.entries
    ]
    by_beta = hierarchy.by_level(cluster, left * reading.rows.pull[:, None])
    by_scale = hierarchy.by_level(cluster, reading.rows.penalty[:, None] - 1)
    scores = np.hstack([by_beta, *by_entry, by_scale]) @ coordinates.chain
    jacobian = coordinates.jacobian(reading.at.theta)
    if inside.all():
        each = None
        if len(scores) * p * p <= MOST_KEPT:
            curved = left_over(joint, terms, panel.x, absorbed) * joint.precision[:, None]
            each = coordinates.sample.cross(curved, panel.x)
        information = coordinates.mean_weight * _information(surface, reading, tick)
        each = (
            None
            if each is None
            else _adding_up(each, coordinates.sample.weights, information[:p, :p])
        )
        return Derivatives(scores, information, jacobian, each)
    known = 1 - joint.cov[joint.links.pattern.diagonal()]
    information = _information(surface, reading, tick)
    others = np.flatnonzero(~hierarchy.within[:, cluster]).tolist()
    # The other effects were fitted to these same rows, which leaves the scores too small.
    used = np.array([known[hierarchy.unknowns[factor]].sum() for factor in others])
    above, count = hierarchy.within[cluster, others], len(scores)
    spare = len(panel.y) - sum(known[own].sum() for own in hierarchy.unknowns)
    df = max(count - max(_between(surface, cluster), 1) - used[above].sum(), 1.0)
    scores *= np.sqrt(count / df * (1 + used[~above].sum() / max(spare, 1.0)))
    blocks, parts = [scores], [(count, df)]
    for factor in others:
        levels = hierarchy.counts[factor]
        df = max(levels - max(_between(surface, factor), 1), 1)
        # Maximum likelihood shrinks a variance by the share of levels that fixed effects use up.
        by_effects = absorbed[hierarchy.unknowns[factor].ravel()] * np.sqrt(levels / df)
        own = p + np.flatnonzero(
            coordinates.structure.basis[:, hierarchy.columns[factor]].any(axis=(1, 2))
        )
        values, vectors = np.linalg.eigh(information[np.ix_(own, own)])
        block = np.zeros((len(by_effects) + len(own), scores.shape[1]))
        block[: len(by_effects), :p] = by_effects
        block[len(by_effects) :, own] = (vectors * np.sqrt(values.clip(0))).T
        blocks.append(block)
        parts.append((len(block), df))
    # The clusters' plain leverage serves only to find coefficients that rest on one of them.
    each = hierarchy.cross(cluster, panel.x) if count * p * p <= MOST_KEPT and p <= 30 else None
    return Derivatives(np.vstack(blocks), information, jacobian, each, parts=parts)


def _between(surface: JointSurface, factor: int) -> int:
    """Count the fixed effects whose columns are constant within a factor's levels."""
    coordinates = surface.coordinates
    return sum(coordinates.hierarchy.is_constant(each, factor) for each in coordinates.sample.x.T)


def _adding_up(each: np.ndarray, weights: np.ndarray, total: np.ndarray) -> np.ndarray | None:
    """Stretch the groups' rough informations so that they add up to the true total."""
    each = (each + each.mT) / 2
    try:
        ours, theirs = map(np.linalg.cholesky, (np.tensordot(weights, each, 1), total))
    except np.linalg.LinAlgError:  # The point is no maximum, and the fit will have no errors.
        return None
    stretch = theirs @ np.linalg.inv(ours)
    return stretch @ each @ stretch.T


def _information(surface: JointSurface, reading: Reading, tick: Tick | None) -> np.ndarray:
    """Differentiate the scores, along axes about a standard error long.

    A row that the effects hardly blur has a spike for its curvature. As in ordinary quantile
    regression, a kernel then stands in.
    """
    coordinates, theta, joint = surface.coordinates, reading.at.theta, surface.joint
    axes = np.linalg.cholesky(np.linalg.inv(surface.curvature(reading))).T
    resid = reading.terms.resid - (reading.terms.loading * joint.mean[joint.links.unknowns]).sum(1)
    width = bandwidth(resid, coordinates.row_weights, surface.q, len(resid))
    surface.jitter = np.maximum(surface.jitter, width**2 / 5 - reading.rows.var)
    tolerance, falls = surface.tolerance / 10, []
    here = surface.read(theta, tolerance).at.gradient
    sites = joint.precision, joint.shift
    for axis in axes:
        joint.precision, joint.shift = (each.copy() for each in sites)
        there = surface.read(theta + _STEP * axis, tolerance)
        falls.append((here - there.at.gradient) / _STEP if there.settled else here * np.nan)
        if tick is not None:
            tick()
    information = np.linalg.solve(axes, np.array(falls))
    return (information + information.T) / 2
