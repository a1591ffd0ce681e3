"""Whether the responses bend in ways that a smooth's basis is too coarse to follow.

A curve that is far too fine for its basis leaves the smooth nearly flat, so its degrees of freedom
give no hint. Here the residuals are scored along the columns of a finer basis.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from qmix.core.sample import Sample

_LEVEL = 0.001
_FENCES = [0.02, 0.98]  # Residuals are pulled in to these quantiles.
_LEAST_SHARE = 0.01  # Of the residuals' variance. Bends that explain less do not matter.
_LEAST_NEW = 0.1  # Of a unit column's length, what the model's columns must leave to count it.
_LEAST_GROUPS = 10


def has_missed_bends(
    sample: Sample, resid: np.ndarray, own_resid: np.ndarray, finer: np.ndarray
) -> bool:
    """Tell whether the `finer` columns surely explain some of the residuals, beyond what x does.

    `resid` is about the fixed part, and `own_resid` about each group's own curve. Both must show
    it: groups that are seen on days of their own can make the first zigzag with no bend in any.
    """
    if sample.n_groups < _LEAST_GROUPS:
        return False
    old = np.linalg.qr(sample.x)[0]
    finer = finer / np.linalg.norm(finer, axis=0)
    new, sizes, _ = np.linalg.svd(finer - old @ (old.T @ finer), full_matrices=False)
    new = new[:, sizes > _LEAST_NEW]
    clipped = (each.clip(*np.quantile(each, _FENCES)) for each in (resid, own_resid))
    resid, own_resid = (each - old @ (old.T @ each) for each in clipped)
    if not (new.size and resid.any() and own_resid.any()):
        return False
    share = ((resid @ new) ** 2).sum() / (resid @ resid) - new.shape[1] / len(resid)
    p_values = (_p_value(sample.by_group(new * each[:, None])) for each in (resid, own_resid))
    return bool(share > _LEAST_SHARE and max(p_values) < _LEVEL)


def _p_value(scores: np.ndarray) -> float:
    """Test that the groups' scores s_ia along the new columns a have a mean of zero.

        statistic = sum_a (sum_i s_ia)^2 / sum_i s_ia^2

    It is referred to the multiple of a chi-squared law that has its mean and variance.
    """
    count = scores.shape[1]
    scores = scores / np.linalg.norm(scores, axis=0)
    statistic = (scores.sum(axis=0) ** 2).sum()
    # Twice this is the statistic's variance. What the groups' own squares add is noise.
    spread = count + max(
        ((scores.T @ scores) ** 2).sum() - ((scores**2).sum(axis=1) ** 2).sum() - count, 0
    )
    return float(stats.chi2.sf(statistic * count / spread, count**2 / spread))
