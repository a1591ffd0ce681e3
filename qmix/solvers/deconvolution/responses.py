"""What the first step must know of the responses: which are wild, and how they are rounded."""

from __future__ import annotations

import numpy as np

from qmix.core.qr import orthonormalizer
from qmix.core.sample import Sample
from qmix.solvers.shared.ascent import MAXITER
from qmix.solvers.shared.quantile_regression import QuantileRegressionProblem
from qmix.solvers.shared.residuals import stretch, typical_size

ROWS_FOR_A_GLANCE = 5000  # Enough for a rough line or share, at a cost that does not grow.
_WILD = 20.0  # Times the ninth decile of the residuals' sizes: beyond any usual quantile.
_MOST_GROUP_SHIFT = 100  # Times that limit. A group that lies further out is wild as a whole.
_LEAST_TIED_SHARE = 0.2  # Of the distinct values. Fewer ties may be chance, or one pile.


def pulled_in(sample: Sample) -> np.ndarray:
    """Pull wild responses in. They stay beyond any quantile, but no longer set the units.

    With r the residuals from a median regression, and m_i their median in group i, y is moved until

        |r_ij - m_i| <= limit widening_ij + |m_i|.

    The limit is `_WILD` times the ninth decile of ``|r|``, or more if ties make that decile small.
    The widening is one except where the covariates make r wide. The second step reads the
    responses as they were, under the posterior that the pulled-in ones give.
    """
    few = sample.thinned(ROWS_FOR_A_GLANCE)
    beta = np.linalg.lstsq(few.x, few.y, rcond=None)[0]
    sizes = np.abs(sample.y - sample.x @ beta)
    if sizes.max() < _WILD / 2 * np.median(sizes):
        return sample.y
    if np.linalg.matrix_rank(few.x) < few.x.shape[1]:
        few = sample
    median = (
        sample.x @ QuantileRegressionProblem(few, MAXITER, True).solve(0.5, None).estimates.params
    )
    resid = sample.y - median
    sizes = np.abs(resid)
    untied_size = typical_size(sizes[sample.y != np.median(sample.y)])
    limit = _WILD * max(np.quantile(sizes, 0.9), untied_size)
    if sizes.max() <= limit:
        return sample.y
    # A whole group that lies apart has an effect, and a whole level that is wide has a spread.
    most_shift = _MOST_GROUP_SHIFT * limit
    shift = sample.by_row(_group_medians(sample, resid).clip(-most_shift, most_shift))
    widening = stretch(resid, sample.x @ orthonormalizer(sample.x), sample.by_row(sample.weights))
    limit = limit * widening + np.abs(shift)
    return sample.y.clip(median + shift - limit, median + shift + limit)


def _group_medians(sample: Sample, values: np.ndarray) -> np.ndarray:
    """Return each group's median, as near to zero as a median may be. A lone row's is zero."""
    rising = values[np.lexsort([values, sample.by_row(np.arange(sample.n_groups))])]
    low = rising[sample.offsets[:-1] + (sample.sizes - 1) // 2]
    high = rising[sample.offsets[:-1] + sample.sizes // 2]
    return np.clip(0.0, low, high) * (sample.sizes > 1)


def rounding_step(y: np.ndarray) -> float:
    """Return the typical gap between neighbouring values, if ties show that they are rounded."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) > 2 and np.mean(counts > 1) > _LEAST_TIED_SHARE:
        return float(np.median(np.diff(values)))
    return 0.0
