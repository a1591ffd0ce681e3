"""Cross-validation, against a loop of fits and statsmodels' quantile regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import qmix
from qmix.inference.forecasts.validation import draw_folds

from support import panel_data

FORMULA = "y ~ t + x + (1 | id)"
DATA = panel_data(groups=60).sample(frac=1, random_state=0)
MODEL = qmix.lqmm(FORMULA, DATA)
Q = [0.25, 0.8]
equal = pd.testing.assert_frame_equal


def check_loss(resid):
    return resid * (resid.columns.to_numpy() - (resid < 0))


def by_hand(time, weights=None):
    """Return each scored row's residuals from our forecasts, and from QuantReg's."""
    fold = draw_folds(60, 3, seed=0)[DATA.id]
    ours, plain = [], []
    for each in range(3):
        kept, out = DATA[fold != each], DATA[fold == each]
        options = (
            {} if weights is None else {"weights": weights[kept.index], "weight_type": "frequency"}
        )
        res = qmix.lqmm(FORMULA, kept, **options).fit()
        rows = out.query("t > 0") if time else out
        ours.append(res.forecast(rows, q=Q, history=out if time else None, time=time))
        copies = kept if weights is None else kept.loc[kept.index.repeat(weights[kept.index])]
        lines = {q: smf.quantreg("y ~ t + x", copies).fit(q, max_iter=9000) for q in Q}
        plain.append(pd.DataFrame({q: line.predict(rows) for q, line in lines.items()}))
    tables = [pd.concat(each) for each in (ours, plain)]
    return [table.rsub(DATA.y[table.index], axis=0) for table in tables]


@pytest.mark.parametrize("time", [None, "t"])
def test_against_a_loop(time):
    table = MODEL.cross_validate(Q, hold_out="next" if time else "groups", time=time, folds=3)
    ours, plain = by_hand(time)
    # The folds' fits stop sooner than a full one, so a row or two may change sides.
    np.testing.assert_allclose(table.share_under, (ours < 0).mean(), atol=0.01)
    np.testing.assert_allclose(table.loss, check_loss(ours).mean(), rtol=0.003)
    np.testing.assert_allclose(table.loss / table.loss_ratio, check_loss(plain).mean(), rtol=0.003)
    under = DATA.loc[ours.index].assign(under=1.0 * (ours[0.8] < 0))
    mean = smf.ols("under ~ 1", under).fit(cov_type="cluster", cov_kwds={"groups": under.id})
    assert table.share_se[0.8] == pytest.approx(mean.bse.item(), rel=0.05)


def test_weights_against_a_loop():
    weights = 1 + DATA.id % 4
    model = qmix.lqmm(FORMULA, DATA, weights=weights, weight_type="frequency")
    table = model.cross_validate(Q, folds=3)
    ours, plain = (
        np.average(check_loss(resid), axis=0, weights=weights[resid.index])
        for resid in by_hand(None, weights)
    )
    np.testing.assert_allclose(table[["loss", "loss_ratio"]].T, [ours, ours / plain], rtol=0.003)


@pytest.mark.slow
def test_seeds_workers_and_the_tables_order():
    table = MODEL.cross_validate(Q, folds=2)
    equal(MODEL.cross_validate(Q, folds=2, n_jobs=2), table, check_exact=True)
    assert not np.allclose(MODEL.cross_validate(Q, folds=2, seed=1).loss, table.loss)
    in_order = qmix.lqmm(FORMULA, DATA.sort_index()).cross_validate(Q, hold_out="next", folds=2)
    equal(in_order, MODEL.cross_validate(Q, hold_out="next", time="t", folds=2), rtol=0.01)


def test_a_level_that_one_group_has():
    data = DATA.assign(arm=DATA.arm.mask(DATA.id == 7, "rare"))
    with pytest.warns(qmix.QmixWarning, match="A level that only a few groups have"):
        table = qmix.lqmm("y ~ t + arm + (1 | id)", data).cross_validate(folds=3)
    assert 0.8 < table.loss_ratio.item() < 1.2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hold_out": "rows"}, "'groups', 'next'"),
        ({"folds": 1}, "folds"),
        ({"folds": 61}, "more than the 60 groups"),
        ({"time": "t"}, "only with hold_out='next'"),
        ({"hold_out": "next", "time": "tt"}, "no time 'tt'"),
        ({"hold_out": "next", "time": "id"}, "there are none"),
        ({"hold_out": "next", "time": "y"}, "is the response"),
        ({"fold": 3}, "Did you mean 'folds'"),
        ({"seed": -1}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(qmix.QmixError, match=cause):
        MODEL.cross_validate(**options)
    with pytest.raises(qmix.QmixError, match=cause):
        qmix.compare(MODEL.fit(), cv=True, **options)


def test_the_next_row_needs_groups():
    with pytest.raises(qmix.OptionError, match="needs groups"):
        qmix.lqmm("y ~ t", DATA).cross_validate(hold_out="next")


def test_models_of_any_kind_share_their_folds():
    plain = qmix.lqmm("y ~ t + x", DATA[::-1]).fit(0.8)
    mixture = qmix.fmqr(FORMULA, DATA).fit(0.8, cov_type="none", n_starts=2)
    options = {"hold_out": "next", "time": "t", "folds": 2}
    table = qmix.compare(plain, MODEL.fit(0.8), mixture, names=list("abc"), cv=True, **options)
    alone = MODEL.cross_validate(0.8, **options)
    np.testing.assert_allclose(table.loc["b", alone.columns], alone.loc[0.8])
    np.testing.assert_allclose(table.delta_loss, table.loss - table.loss.min(), atol=1e-12)
    # By design the groups differ far more than their rows do.
    assert table.delta_loss["a"] > 3 * table.delta_se["a"]
    plain_loss = table.loss / table.loss_ratio
    np.testing.assert_allclose(plain_loss, plain_loss["b"], rtol=1e-4)


def test_a_time_that_only_one_of_the_models_kept():
    data = DATA.eval("u = t + id / 7").drop(columns="t")
    fits = [qmix.lqmm(f"y ~ {terms} + (1 | id)", data).fit() for terms in ("x", "x + u")]
    options = {"cv": True, "hold_out": "next", "time": "u", "folds": 2}
    equal(qmix.compare(*fits, **options), qmix.compare(*fits[::-1], **options)[::-1])


def test_processes_give_a_block_for_each_quantile():
    grids = [MODEL.fit(Q), qmix.lqmm("y ~ t + (1 | id)", DATA).fit(Q)]
    table = qmix.compare(*grids, cv=True, folds=2)
    assert table.index.names == ["q", "model"]
    for q in Q:
        equal(table.loc[q], qmix.compare(*(grid[q] for grid in grids), cv=True, folds=2))
    with pytest.raises(qmix.DataError, match="different quantiles"):
        qmix.compare(grids[0], MODEL.fit([0.25, 0.5, 0.8]), cv=True)
    for fits, cv in ((grids, False), ([grids[0], grids[1][0.8]], True)):
        with pytest.raises(qmix.OptionError, match="only processes"):
            qmix.compare(*fits, cv=cv)
    with pytest.raises(qmix.OptionError, match="only with cv=True"):
        qmix.compare(grids[0][0.8], folds=3)


def test_comparisons_that_could_mislead():
    by_rater = qmix.lqmm("y ~ t + x", DATA, groups=np.arange(len(DATA)) % 30).fit()
    with pytest.warns(qmix.QmixWarning, match="cut across those of id"):
        qmix.compare(MODEL.fit(), by_rater, cv=True, folds=2)
    with pytest.warns(qmix.QmixWarning, match="not on its method"):
        qmix.compare(MODEL.fit(), MODEL.fit(method="gauss-hermite"), cv=True, folds=2)
