"""What forecasts cost, and lose where the model is true: python benchmarks/forecasts.py"""

import time
import tracemalloc
import warnings

import numpy as np
import statsmodels.formula.api as smf
from scipy import stats

import qmix

from timing import cholesterol, large, seconds, show, timed

QUANTILES = np.array([0.1, 0.5, 0.9])
SAMPLES = 40
GROUPS = 200
ROWS = 5
NEW_GROUPS = 2000


def costs(name, data, formula, q):
    """Time a fit, and forecasts of as many rows of new groups, each given its earlier ones."""
    new = data.assign(id=-1 - data.id)

    def fit():
        return qmix.lqmm(formula, data).fit(q)

    def forecast(res):
        return res.forecast(new, history=new, time="t")

    unit, res = timed(fit)
    firsts = []
    for _ in range(3):
        res = fit()
        start = time.perf_counter()
        forecast(res)
        firsts.append(time.perf_counter() - start)
    res.forecast(data)  # Each kind of forecast is calibrated at its first use.
    later = [
        timed(call, budget=2.0)[0]
        for call in (lambda: forecast(res), lambda: res.forecast(data), lambda: res.forecast(new))
    ]
    res = fit()
    tracemalloc.start()
    forecast(res)
    memory = f"{tracemalloc.get_traced_memory()[1] / 2**20:.0f} MB"
    tracemalloc.stop()
    first = f"{np.median(firsts) / unit:.1f} fits"
    return [name, f"{len(data):,}", seconds(unit), first, *map(seconds, later), memory]


def normal_panel(rng, groups, slope):
    """Return groups with one row more than are fitted, from a normal mixed model."""
    data = large(groups, ROWS + 1, slope)
    effects = rng.standard_normal((groups, 2))[data.id] * [1.0, 0.5 * slope]
    noise = effects[:, 0] + effects[:, 1] * data.t + rng.standard_normal(len(data))
    return data.assign(y=1 + data.t + data.x / 2 + noise, visit=data.index % (ROWS + 1))


def by_normal_model(peer, data, slope, given, visit):
    """Return MixedLM's quantiles of each group's `visit`, given its visits `given`."""
    z = np.column_stack([np.ones(ROWS + 1), data.t[: ROWS + 1]])[:, : 1 + slope]
    cov = z @ peer.cov_re.to_numpy() @ z.T + peer.scale * np.eye(ROWS + 1)
    mean = peer.predict(data).to_numpy().reshape(-1, ROWS + 1)
    resid = data.y.to_numpy().reshape(-1, ROWS + 1) - mean
    gain = np.linalg.solve(cov[np.ix_(given, given)], cov[given, visit])
    sd = np.sqrt(cov[visit, visit] - gain @ cov[given, visit])
    return (mean[:, visit] + resid[:, given] @ gain)[:, None] + sd * stats.norm.ppf(QUANTILES)


def check_loss(y, forecasts):
    resid = y.to_numpy()[:, None] - np.asarray(forecasts)
    return (resid * (QUANTILES - (resid < 0))).sum(axis=0)


def efficiency(slope):
    """Return the loss over that of the normal mixed model, fitted to the same rows."""
    visits = np.arange(ROWS)
    losses = {task: np.zeros((2, len(QUANTILES))) for task in ("new", "next", "known")}
    for seed in range(SAMPLES):
        rng = np.random.default_rng(seed)
        whole = normal_panel(rng, GROUPS, slope)
        data = whole[whole.visit < ROWS]
        others = normal_panel(rng, NEW_GROUPS, slope).eval("id = -1 - id")
        res = qmix.lqmm(f"y ~ t + x + (1{' + t' * slope} | id)", data).fit(QUANTILES)
        peer = smf.mixedlm("y ~ t + x", data, groups="id", re_formula="~1" + "+t" * slope).fit()
        cases = [("known", whole, visits, ROWS, {})]
        cases += [("new", others, visits[:0], visit, {}) for visit in visits]
        history = {"history": others, "time": "t"}
        cases += [("next", others, visits[:visit], visit, history) for visit in visits[1:]]
        for task, table, given, visit, options in cases:
            rows = table[table.visit == visit]
            losses[task][0] += check_loss(rows.y, res.forecast(rows, **options))
            losses[task][1] += check_loss(rows.y, by_normal_model(peer, table, slope, given, visit))
    ratios = (
        ", ".join(f"{each:.3f}" for each in ours / theirs) for ours, theirs in losses.values()
    )
    return ["intercept and slope" if slope else "intercept", *ratios]


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The peer's own, and that the fit's own rows are forecast.
    slopes = "y ~ t + x + (1 + t | id)"
    real = "y ~ sex + age + t + (1 + t | id)"
    show(
        ["Data", "Rows", "Fit", "First forecast", "Later: next", "known", "new", "Memory"],
        [
            costs("Cholesterol", cholesterol(), real, QUANTILES),
            costs("Cholesterol, q = 0.9 alone", cholesterol(), real, 0.9),
            costs("Groups of 5", large(20_000, 5, True), slopes, QUANTILES),
            costs("Groups of 5, q = 0.9 alone", large(20_000, 5, True), slopes, 0.9),
            costs("Groups of 5", large(80_000, 5, True), slopes, QUANTILES),
            costs("Groups of 1,000", large(100, 1000, True), slopes, QUANTILES),
            costs("Groups of 1,000", large(400, 1000, True), slopes, QUANTILES),
        ],
    )
    show(["Effects", "new", "next", "known"], [efficiency(False), efficiency(True)])
