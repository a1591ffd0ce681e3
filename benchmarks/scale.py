"""Several factors and many rows: python benchmarks/scale.py [factors] [rows]

Each time is for a whole call, with errors. Each size of data runs in a process of its own, so that
the peak memory, which includes the table and the imports, is its own.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import qmix

from designs import levelled, levelled_formula
from timing import large, peak_memory, seconds, show, timed

FACTORS = {"nested": (200, 50, 10), "crossed": (200, 2000, 50)}
SIZES = [
    ("slope", 10_000, 10),
    ("slope", 100_000, 10),
    ("intercept", 125_000, 2),
    ("intercept", 100_000, 10),
    ("intercept", 1_000_000, 10),
    ("nested", 200, 10),
    ("nested", 2000, 10),
    ("crossed", 2000, 50),
    ("crossed", 20_000, 50),
]


def boost(data, kind):
    import gpboost

    inner = data.b + 1000 * data.a * (kind == "nested")
    model = gpboost.GPModel(
        group_data=np.column_stack([data.a, inner]),
        likelihood="quantile_regression",
        likelihood_additional_param=0.5,
    )
    model.fit(y=data.y.to_numpy(), X=np.column_stack([np.ones(len(data)), data[[*"xwv"]]]))
    return model


def lme4(data, kind):
    """Return the variances of the mean model's effects, a's and then b's."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv")
        script = (
            f"d <- read.csv('{path}'); d$a <- factor(d$a); d$b <- factor(d$b); "
            f"fit <- lme4::lmer({levelled_formula(kind)}, d, REML = FALSE); "
            "cat(rev(unlist(lme4::VarCorr(fit))))"
        )
        run = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    return [float(value) for value in run.stdout.split()]


def factors():
    table = []
    for kind, design in FACTORS.items():
        data = levelled(np.random.default_rng(0), kind, *design)
        own, res = timed(lambda d=data, k=kind: qmix.lqmm(levelled_formula(k), d).fit())
        peer, _ = timed(lambda d=data, k=kind: boost(d, k))
        ours = (
            f"{value:.3f} ({se:.3f})" for value, se, *_ in res.variance_components.to_numpy()[:2]
        )
        theirs = (f"{value:.3f}" for value in lme4(data, kind))
        table.append(
            [
                kind,
                seconds(own),
                f"{seconds(peer)} ({peer / own:.1f} times)",
                *map(", ".join, (ours, theirs)),
            ]
        )
    show(["100,000 rows, q = 0.5", "qmix", "GPBoost", "Variances (errors)", "lme4's"], table)


def one_size(kind, groups, rows):
    if kind in FACTORS:
        design = (groups, 50, rows) if kind == "nested" else (200, groups, rows)
        data, formula = levelled(np.random.default_rng(0), kind, *design), levelled_formula(kind)
    else:
        data = large(groups, rows, kind == "slope")
        formula = f"y ~ t + x + ({'t' if kind == 'slope' else 1} | id)"
    qmix.lqmm(formula, data[:2000]).fit()
    print(len(data), timed(lambda: qmix.lqmm(formula, data).fit().bse)[0], peak_memory())


def sizes():
    table, before = [], {}
    for kind, groups, rows in SIZES:
        call = [sys.executable, __file__, "--one", kind, str(groups), str(rows)]
        count, time, memory = subprocess.check_output(call, text=True).strip().split(maxsplit=2)
        ratio = f"{float(time) / before[kind, rows]:.1f}" if (kind, rows) in before else ""
        before[kind, rows] = float(time)
        table.append([kind, f"{int(count):,}", rows, seconds(float(time)), ratio, memory])
    show(["Effects", "Rows", "In a group", "Time", "Over the row above", "Peak memory"], table)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        one_size(sys.argv[2], *map(int, sys.argv[3:]))
    else:
        for name in sys.argv[1:] or ("factors", "rows"):
            {"factors": factors, "rows": sizes}[name]()
