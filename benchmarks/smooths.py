"""How well, and how fast, smooths choose their smoothness: python benchmarks/smooths.py STUDY

The studies are accuracy, test, qgam and scale. That of qgam needs Rscript, with the package.
"""

import argparse
import io
import subprocess
import warnings

import numpy as np
import pandas as pd

import qmix

from smooth_designs import CURVES, GRID, QUANTILES, drawn, truth
from timing import seconds, show, timed

SIZES = range(1, 15)  # Of ns().
SCREENED = 25  # Samples on which every size is tried. The best three go on to the rest.
QGAM = """
suppressMessages(library(qgam))
d <- read.csv(file("stdin")); d$id <- factor(d$id)
new <- data.frame(t = seq(0.01, 0.99, length.out = 99), id = d$id[1])
for (q in c(0.1, 0.5, 0.9)) {
  model <- y ~ s(t, k = 20) + s(id, bs = "re")
  time <- system.time(capture.output(fit <- qgam(model, data = d, qu = q)))[["elapsed"]]
  cat(time, predict(fit, new, exclude = "s(id)"), "\\n")
}
"""


def fitted(terms, data, q=QUANTILES, method="deconvolution", cov_type="sandwich"):
    return qmix.lqmm(f"y ~ {terms} + (1 | id)", data).fit(q, method=method, cov_type=cov_type)


def squared_errors(curve, values):
    """Return the mean squared error along the curve, at each quantile."""
    return ((np.asarray(values) - truth(curve)) ** 2).mean(axis=0)


def best_fixed(curve, method, replicates):
    """Return the least RMSE that any one ns(t, df=) has at each quantile, and that df."""

    def errors(df, seeds):
        fits = (
            fitted(f"ns(t, df={df})", drawn(curve, seed), method=method, cov_type="none")
            for seed in seeds
        )
        return [squared_errors(curve, fit.predict(GRID)) for fit in fits]

    found = {df: errors(df, range(min(SCREENED, replicates))) for df in SIZES}
    kept = sorted(SIZES, key=lambda df: np.mean(found[df]))[:3]
    table = [np.mean(found[df] + errors(df, range(SCREENED, replicates)), axis=0) for df in kept]
    return np.sqrt(np.min(table, axis=0)), np.array(kept)[np.argmin(table, axis=0)]


def accuracy(options):
    def rows():
        for curve in options.curves:
            figures = []
            for seed in range(options.replicates):
                process = fitted("s(t)", drawn(curve, seed), method=options.method)
                low, high = np.transpose([each.get_prediction(GRID).conf_int() for each in process])
                covered = ((low < truth(curve)) & (truth(curve) < high)).mean(axis=0)
                errors = squared_errors(curve, process.predict(GRID))
                failed = [not each.converged for each in process]
                figures.append([process.smooths.edf, errors, covered, failed])
            edf, errors, covered, failed = np.mean(figures, axis=0)
            least, df = best_fixed(curve, options.method, options.replicates)
            for at, q in enumerate(QUANTILES):
                rmse = np.sqrt(errors[at])
                yield [
                    *(curve, q, f"{edf[at]:.1f}", f"{rmse:.3f}", df[at], f"{rmse / least[at]:.2f}"),
                    *(f"{covered[at]:.1%}", f"{failed[at]:.0%}"),
                ]

    header = ["Curve", "q", "edf", "RMSE", "Best df", "Over its RMSE", "Band covers", "Failed"]
    show(header, rows())


def test(options):
    samples = (drawn("sine", seed) for seed in range(options.replicates))
    tables = [fitted("s(t) + s(u) + s(v)", data, method=options.method).smooths for data in samples]
    rejected = pd.concat([table.p_value < 0.05 for table in tables], axis=1).mean(axis=1).unstack()
    rows = [
        [q, *(f"{row[name]:.1%}" for name in ("s(u)", "s(v)"))] for q, row in rejected.iterrows()
    ]
    show(["q", "Rejected, varying by row", "Varying by group"], rows)


def qgam(options):
    def rows():
        for curve in options.curves:
            figures = []
            for seed in range(options.replicates):
                data = drawn(curve, seed)
                command = ["Rscript", "-e", QGAM]
                run = subprocess.run(
                    command, input=data.to_csv(), capture_output=True, text=True, check=True
                )
                peer = np.loadtxt(io.StringIO(run.stdout))
                times, fits = zip(
                    *(
                        timed(lambda q=q, data=data: fitted("s(t)", data, q), 0.5)
                        for q in QUANTILES
                    ),
                    strict=True,
                )
                own = squared_errors(curve, np.transpose([fit.predict(GRID) for fit in fits]))
                figures.append([own, squared_errors(curve, peer[:, 1:].T), times, peer[:, 0]])
            own, theirs, times, their_times = np.mean(figures, axis=0)
            for at, q in enumerate(QUANTILES):
                errors = (f"{np.sqrt(each[at]):.3f}" for each in (own, theirs))
                yield [curve, q, *errors, seconds(times[at]), f"{their_times[at] / times[at]:.0f}"]

    show(["Curve", "q", "RMSE", "qgam's", "Time", "Times faster"], rows())


def scale(options):
    data = drawn("sine", 0, groups=20_000)

    def rows():
        for method in ("ml", "deconvolution"):
            own, fixed = (
                timed(lambda terms=terms, method=method: fitted(terms, data, 0.9, method))[0]
                for terms in ("s(t) + s(u)", "ns(t, df=19) + ns(u, df=19)")
            )
            yield [method, seconds(own), f"{own / fixed:.1f}"]

    show(["Method", "100,000 rows, two smooths", "Over fixed splines of that size"], rows())


if __name__ == "__main__":
    studies = {study.__name__: study for study in (accuracy, test, qgam, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--method", default="deconvolution")
    parser.add_argument("--curves", nargs="+", choices=CURVES, default=list(CURVES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qmix.QmixWarning)
    studies[arguments.study](arguments)
