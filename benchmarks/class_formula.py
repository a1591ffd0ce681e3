"""Bias and coverage of a mixture's log odds: python benchmarks/class_formula.py [samples]

The classes differ in level. Their log odds are those of the design, and the errors are normal,
which is neither model's working law. `noise` has no bearing on the class.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import qmix

TERMS = ["age", "arm", "noise"]
LOG_ODDS = np.array([[0, 0, 0, 0], [0.3, 0.8, -0.5, 0], [-0.4, -0.7, 1.0, 0]])
GROUPS = 120
ROWS = 4
STARTS = 6
# The model, q, the number of classes, the gap between classes in the errors' SDs, and the errors.
STUDIES = [
    ("fmmq", 0.5, 2, 1.5, {"cov_type": "sandwich"}),
    ("fmqr", 0.5, 2, 1.5, {"n_boot": 30}),
    ("fmmq", 0.9, 3, 2.0, {"cov_type": "sandwich"}),
]


def draw(seed, count, gap):
    rng = np.random.default_rng(seed)
    v = np.column_stack(
        [rng.normal(size=GROUPS), rng.integers(2, size=GROUPS), rng.normal(size=GROUPS)]
    )
    masses = special.softmax(LOG_ODDS[:count, 0] + v @ LOG_ODDS[:count, 1:].T, axis=1)
    people = pd.DataFrame(v, columns=TERMS).assign(truth=rng.multinomial(1, masses).argmax(axis=1))
    data = people.loc[people.index.repeat(ROWS)].reset_index(names="id")
    data["t"] = np.tile(np.arange(ROWS), GROUPS)
    return data.assign(y=data.t / 2 + gap * data.truth + rng.normal(size=len(data)))


def outcome(seed, name, q, count, gap, options):
    """Return one sample's figures, as means over the slopes that are not zero."""
    model = getattr(qmix, name)(
        "y ~ t + (1 | id)",
        draw(seed, count, gap),
        n_components=count,
        class_formula=" + ".join(TERMS),
    )
    res = model.fit(q, n_starts=STARTS, seed=seed, progress=False, **options)
    table = res.log_odds().assign(truth=LOG_ODDS[1:count].ravel()).query("term in ['age', 'arm']")
    if table.std_error.isna().any():
        return {"separated": 1.0}
    return {
        "relative entropy": res.relative_entropy,
        "relative bias": (table.estimate / table.truth - 1).mean(),
        "coverage": table.truth.between(table.conf_low, table.conf_high).mean(),
        "noise rejected": float(res.wald_test_classes().p_value["noise"] < 0.05),
        "separated": 0.0,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", qmix.QmixWarning)
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    for study in STUDIES:
        outcomes = []
        for seed in range(samples):
            outcomes.append(outcome(seed, *study))
            if len(outcomes) % 50 == 0 or len(outcomes) == samples:
                means = pd.DataFrame(outcomes).mean().round(3).to_dict()
                print(*study, len(outcomes), means, flush=True)
