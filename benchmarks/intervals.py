"""How often 95% intervals for a slope hold the truth: python benchmarks/intervals.py"""

import numpy as np
from joblib import Parallel, delayed

import qmix

from timing import show

REPLICATES = 1000
KINDS = ("sandwich", "louis", "empirical")


def covered(groups, rows, q, seed):
    """Fit y = 1 + x + b + e, with x uniform and b and e standard normal."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    x = np.column_stack([np.ones(len(group)), rng.random(len(group))])
    y = x.sum(axis=1) + rng.standard_normal(groups)[group] + rng.standard_normal(len(group))
    model = qmix.LinearQuantileMixed(y, x, group)
    limits = [model.fit(q, cov_type=kind).conf_int().iloc[1] for kind in KINDS]
    return [low < 1 < high for low, high in limits]


if __name__ == "__main__":
    table = []
    for cell in [(200, 5, 0.5), (200, 5, 0.1), (100, 3, 0.05), (20, 5, 0.5), (20, 5, 0.1)]:
        outcomes = Parallel(-1)(delayed(covered)(*cell, seed) for seed in range(REPLICATES))
        table.append([*cell, *(f"{share:.1%}" for share in np.mean(outcomes, axis=0))])
    show(["Groups", "Rows in each", "q", *KINDS], table)
