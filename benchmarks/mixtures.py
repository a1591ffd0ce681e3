"""Finite mixtures, in units of statsmodels' MixedLM: python benchmarks/mixtures.py"""

import statsmodels.formula.api as smf

import qmix

from timing import large, seconds, show, timed

if __name__ == "__main__":
    labor, fixed = qmix.datasets.load("labor"), "pain ~ treatment * I(time / 30)"
    big = large(10_000, 10, False)

    def search(make, formula, data, **options):
        return make(formula, data, n_components=4).fit(**options)

    res = search(qmix.fmqr, f"{fixed} + (1 | subject)", labor, cov_type="none")
    small_unit, _ = timed(lambda: smf.mixedlm(fixed, labor, groups="subject").fit())
    big_unit, _ = timed(lambda: smf.mixedlm("y ~ t + x", big, groups="id").fit())
    calls = {
        "Labor, the whole search": (
            lambda: search(qmix.fmqr, res.model.formula, labor, cov_type="none"),
            small_unit,
        ),
        "Labor, 200 bootstrap replicates": (res.bootstrap, small_unit),
        "100,000 rows, `fmqr` without errors": (
            lambda: search(qmix.fmqr, "y ~ t + x + (1 | id)", big, cov_type="none"),
            big_unit,
        ),
        "100,000 rows, `fmmq` with errors": (
            lambda: search(qmix.fmmq, "y ~ t + x + (1 | id)", big),
            big_unit,
        ),
    }
    times = {name: (timed(call)[0], unit) for name, (call, unit) in calls.items()}
    show(
        ["Four components", "qmix", "In MixedLM fits"],
        [[n, seconds(t), f"{t / u:.1f}"] for n, (t, u) in times.items()],
    )
    print(f"Failed replicates: {res.bootstrap().boot_params.isna().any(axis=1).sum()}")
