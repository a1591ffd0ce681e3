"""What standard errors need when there are several grouping factors.

If one factor holds all the others and has enough levels, those levels are independent units, and
the sandwich is the usual one. Otherwise the score is split in two. What the other factors' effects
absorb has the variance that the model gives those effects. The rest is independent between the
levels of the `cluster` factor, and its variance is taken from them, whatever the errors' law.
"""

from __future__ import annotations

import numpy as np

from qmix.core.covariance import constant_dimensions
from qmix.core.records import Derivatives, Tick
from qmix.integrals.exact.likelihood import MOST_INFORMATION_ENTRIES
from qmix.solvers.multilevel.hierarchy import Hierarchy
from qmix.solvers.multilevel.likelihood import JointSurface, Reading, left_over
from qmix.solvers.shared.residuals import bandwidth, stretch

FEW_LEVELS = 15
_SLIVER = 1e-4  # Of an effect's spread, in the errors' size.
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
    if not hierarchy.within[:, cluster].all():
        return _in_parts(surface, reading, cluster, tick)
    each = None
    if hierarchy.counts[cluster] * p * p <= MOST_INFORMATION_ENTRIES:
        left = left_over(joint, terms, panel.x, joint.absorbed(terms, panel.x))
        each = coordinates.sample.cross(left * joint.precision[:, None], panel.x)
    scores = _scores(surface, reading, cluster, panel.x)
    information = coordinates.mean_weight * _information(surface, reading, tick)
    if each is not None:
        each = _adding_up(each, coordinates.sample.weights, information[:p, :p])
    return Derivatives(scores, information, coordinates.jacobian(reading.at.theta), each)


def _scores(surface: JointSurface, reading: Reading, cluster: int, x: np.ndarray) -> np.ndarray:
    """Return each cluster's scores, with those of the fixed effects taken along `x`."""
    coordinates, rows = surface.coordinates, reading.rows
    hierarchy, panel = coordinates.hierarchy, coordinates.panel
    inside = np.repeat(hierarchy.within[:, cluster], hierarchy.widths)
    by_entry = [
        hierarchy.by_level(cluster, (panel.z[:, r] * rows.pull_u[:, c])[:, None]) * inside[r]
        for r, c in panel.entries
    ]
    by_beta = hierarchy.by_level(cluster, x * rows.pull[:, None])
    by_scale = hierarchy.by_level(cluster, rows.penalty[:, None] - 1)
    return np.hstack([by_beta, *by_entry, by_scale]) @ coordinates.chain


def _in_parts(
    surface: JointSurface, reading: Reading, cluster: int, tick: Tick | None
) -> Derivatives:
    """Return the clusters' scores, and rows that stand for the other factors' effects."""
    coordinates, joint, theta = surface.coordinates, surface.joint, reading.at.theta
    hierarchy, x, p = coordinates.hierarchy, coordinates.panel.x, coordinates.p
    others = np.flatnonzero(~hierarchy.within[:, cluster]).tolist()
    outside = np.flatnonzero(~np.repeat(hierarchy.within[:, cluster], hierarchy.widths))
    information = _information(surface, reading, tick)  # First, to take spikes out of the sites.
    # A variance of zero is an estimate like any other. A sliver shows what it rests on.
    root = coordinates.structure.root(theta[p:-1])
    sliver = _SLIVER * coordinates.error_sd(theta, surface.q)
    root[outside, outside] += np.copysign(sliver, root[outside, outside])
    joint.combine(terms := reading.terms._replace(loading=coordinates.panel.z @ root))
    absorbed, known = joint.absorbed(terms, x), 1 - joint.cov[joint.links.pattern.diagonal()]

    # The other effects were fitted to these same rows, which leaves the scores too small.
    used = np.array([known[hierarchy.unknowns[factor]].sum() for factor in others])
    above, count = hierarchy.within[cluster, others], int(hierarchy.counts[cluster])
    df = max(count - max(_between(surface, cluster), 1) - used[above].sum(), 1.0)
    spare = max(len(x) - known.sum(), 1.0)
    within = left_over(joint, terms, x, absorbed)
    between = left_over(joint, terms, x, absorbed, outside) - within
    # What varies within clusters loses only the degree of freedom of its own coefficient.
    along = between + within * np.sqrt(df / max(count - 1, 1))
    scores = _scores(surface, reading, cluster, along)
    scores *= np.sqrt(count / df * (1 + used[~above].sum() / spare))

    blocks, parts = [scores], [(scores, df)]
    for factor in others:
        levels, own = hierarchy.counts[factor], hierarchy.unknowns[factor].ravel()
        df = max(levels - max(_between(surface, factor), 1), 1)
        # The data show only the sum of the effects' variance and their noise. That sum is what has
        # few degrees of freedom, and what maximum likelihood shrinks by df / levels.
        share = known[own, None].clip(1e-12)
        whole = np.pad(absorbed[own] / np.sqrt(share), ((0, 0), (0, len(theta) - p)))
        parts.append((whole * np.sqrt(levels / df), df))
        blocks.append(whole * np.sqrt(levels / df - (1 - share)))  # The clusters have the noise.
        spreads = p + np.flatnonzero(
            coordinates.structure.basis[:, hierarchy.columns[factor]].any(axis=(1, 2))
        )
        values, vectors = np.linalg.eigh(information[np.ix_(spreads, spreads)])
        blocks.append((vectors * np.sqrt(values.clip(0))).T @ np.eye(len(theta))[spreads])
    # The clusters' plain leverage serves only to find coefficients that rest on one of them.
    each = (
        hierarchy.cross(cluster, x)
        if count * p * p <= MOST_INFORMATION_ENTRIES and p <= 30
        else None
    )
    jacobian = coordinates.jacobian(theta)
    return Derivatives(np.vstack(blocks), information, jacobian, each, parts=parts)


def _between(surface: JointSurface, factor: int) -> int:
    """Count the dimensions of the fixed design that are constant within a factor's levels."""
    hierarchy = surface.coordinates.hierarchy
    firsts = hierarchy.firsts(factor)[hierarchy.levels[:, factor]]
    return constant_dimensions(surface.coordinates.sample.x, firsts)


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
    weights = coordinates.row_weights
    wider = stretch(resid, coordinates.panel.x, weights)
    width = bandwidth(resid, weights, surface.q, len(resid)) * wider
    surface.blur(width**2 / 5 - reading.rows.var, reading.terms)
    tolerance, falls = surface.tolerance / 10, []
    here = surface.read(theta, tolerance).at.gradient
    sites = joint.precision, joint.shift
    for axis in axes:
        joint.precision, joint.shift = (each.copy() for each in sites)
        there = surface.read(theta + _STEP * axis, tolerance)
        falls.append((here - there.at.gradient) / _STEP if there.settled else here * np.nan)
        if tick is not None:
            tick()
    joint.precision, joint.shift = sites
    information = np.linalg.solve(axes, np.array(falls))
    return (information + information.T) / 2
