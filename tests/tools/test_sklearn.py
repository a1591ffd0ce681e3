import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import qmix
from qmix.sklearn import QuantileMixedRegressor

from support import panel_data

DATA = panel_data(groups=60, rows=5).sample(frac=1, random_state=0)
X = DATA[["t", "x", "id"]]
FORMULA = "y ~ t + x + (1 | id)"


def loss(resid, q):
    return np.maximum(q * resid, (q - 1) * resid).sum()


@pytest.fixture(scope="module")
def fitted():
    return QuantileMixedRegressor(FORMULA, 0.7).fit(X, DATA.y.to_numpy())


def test_it_predicts_by_forecast_and_scores_by_the_check_loss(fitted):
    res = qmix.lqmm(FORMULA, DATA).fit(0.7)
    new = X[:30].assign(id=np.where(np.arange(30) % 2, X.id[:30], 999))
    assert_allclose(fitted.predict(new), res.forecast(new))
    y = DATA.y[:30].to_numpy()
    expected = 1 - loss(y - res.forecast(new), 0.7) / min(loss(y - c, 0.7) for c in y)
    assert fitted.score(new, y) == pytest.approx(expected, abs=1e-3)
    timed = pickle.loads(pickle.dumps(fitted)).set_params(time="t")
    assert_allclose(timed.predict(new, history=DATA), res.forecast(new, history=DATA, time="t"))


def test_it_clones_and_pickles(fitted):
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))
    assert clone(fitted).get_params() == fitted.get_params()
    with pytest.raises(NotFittedError):
        clone(fitted).predict(X)
    assert list(X) == list(fitted.feature_names_in_) == ["t", "x", "id"]


def test_a_grid_search_over_a_pipeline_finds_the_true_formula():
    scaler = ColumnTransformer(
        [("scale", StandardScaler(), ["x"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(scaler, QuantileMixedRegressor(FORMULA, 0.7))
    pipeline.set_output(transform="pandas")
    formulas = {"quantilemixedregressor__formula": ["y ~ 1 + (1 | id)", FORMULA]}
    search = GridSearchCV(pipeline, formulas, cv=GroupKFold(2), refit=False, error_score="raise")
    search.fit(X, DATA.y, groups=X.id)
    assert search.best_index_ == 1
    train, test = (DATA.iloc[rows] for rows in next(GroupKFold(2).split(X, groups=X.id)))
    forecast = qmix.lqmm(FORMULA, train).fit(0.7).forecast(test)
    expected = 1 - loss(test.y - forecast, 0.7) / loss(test.y - test.y.quantile(0.7), 0.7)
    assert search.cv_results_["split0_test_score"][1] == pytest.approx(expected, abs=0.01)


def test_a_transformed_response_is_left_to_scikit_learn():
    with pytest.raises(qmix.FormulaError, match="TransformedTargetRegressor"):
        QuantileMixedRegressor("log(y) ~ t").fit(X, DATA.y)
    plain = QuantileMixedRegressor("y ~ t", model_options={"groups": "id"})
    logged = TransformedTargetRegressor(plain, func=np.log, inverse_func=np.exp)
    expected = np.exp(qmix.lqmm("y ~ t", DATA, groups="id").fit().forecast(X))
    assert_allclose(logged.fit(X, np.exp(DATA.y)).predict(X), expected, 1e-3)


def test_sample_weights_are_row_weights():
    weights = 1.0 + (X.x > 0)
    fit = QuantileMixedRegressor("y ~ t").fit(X, DATA.y, sample_weight=weights.to_numpy())
    expected = qmix.lqmm("y ~ t", DATA, row_weights=weights).fit().params
    assert_allclose(fit.results_.params, expected)


def test_bad_input_is_named():
    for options, rows, y, cause in [
        ({}, X.to_numpy(), DATA.y, "set_output"),
        ({}, X, DATA.y[:5], "a response for each"),
        ({"q": [0.1, 0.9]}, X, DATA.y, "q must be a number"),
        ({"fit_options": {"q": 0.9}}, X, DATA.y, "estimator's q"),
        ({"time": "day"}, X, DATA.y, "not a column"),
        ({"model": "ols"}, X, DATA.y, "Choose from"),
    ]:
        with pytest.raises(qmix.QmixError, match=cause):
            QuantileMixedRegressor(FORMULA, **options).fit(rows, y)


def test_row_weights_are_given_once():
    regressor = QuantileMixedRegressor(FORMULA, model_options={"row_weights": "t"})
    with pytest.raises(qmix.OptionError, match="Give one"):
        regressor.fit(X, DATA.y, sample_weight=1 + X.t)
