"""True and False, contrasts and quoted names give the model that patsy gives."""

import itertools
import pickle

import numpy as np
import pandas as pd
import patsy
import pyarrow as pa
import pytest

import qmix

from support import panel_data

RNG = np.random.default_rng(0)
DATA = panel_data(groups=30).assign(
    a=lambda d: RNG.random(len(d)) < 0.5,
    b=lambda d: RNG.random(len(d)) < 0.4,
    dose=lambda d: np.array([1, 5, 10])[d.id % 3],
    **{"x 1": lambda d: d.x, "it's": lambda d: d.x},
)


def spans(columns, others):
    return np.allclose(columns @ np.linalg.lstsq(columns, others, rcond=None)[0], others)


def same_columns(ours, theirs):
    """Tell whether two designs are equal but for the order of their columns."""
    ours, theirs = ({tuple(column.round(9)) for column in each.T} for each in (ours, theirs))
    return ours == theirs


def formulas():
    terms = ["a", "t", "arm", "a:t", "a:b", "a:arm", "I(x > 0):t", "a:b:t", "a / t", "b * a"]
    for start, count in itertools.product(["", "0 + "], [1, 2]):
        yield from (start + " + ".join(some) for some in itertools.combinations(terms, count))


@pytest.mark.slow
def test_truths_give_patsys_columns_unless_numbers_give_the_same_model():
    numbers = DATA.astype({"a": float, "b": float})
    changed = []
    for terms in formulas():
        ours = qmix.lqmm(f"y ~ {terms}", DATA)
        theirs = np.asarray(patsy.dmatrix(terms, DATA))
        released = qmix.lqmm(f"y ~ {terms}".replace("I(x > 0)", "I(1 * (x > 0))"), numbers)
        changed.append(not spans(released.exog, theirs))
        if changed[-1]:
            assert same_columns(ours.exog, theirs), terms
        else:
            np.testing.assert_array_equal(ours.exog, released.exog, terms)
            assert not any("True" in name for name in ours.exog_names), terms
    assert 10 < sum(changed) < len(changed) - 10


def test_a_slope_that_only_one_level_can_have_keeps_its_name():
    model = qmix.lqmm("y ~ t + a:since", DATA.assign(since=DATA.a * DATA.x))
    assert model.exog_names == ["Intercept", "t", "a:since"]


@pytest.mark.parametrize("dtype", [bool, "boolean", pd.ArrowDtype(pa.bool_()), object])
def test_truths_of_any_type_predict_from_any_type(dtype, tmp_path):
    data = DATA.astype({"a": dtype})
    res = qmix.lqmm("y ~ a / t + (1 | id)", data).fit()
    assert list(res.params.index) == ["Intercept", "a[T.True]", "a[False]:t", "a[True]:t"]
    res.save(tmp_path / "fit", remove_data=True)
    for fit, true in itertools.product([res, qmix.load(tmp_path / "fit")], [True, 1, 1.0]):
        assert fit.predict({"a": true, "t": 2})[0] == pytest.approx(res.params @ [1, 1, 0, 2])
    np.testing.assert_allclose(res.predict(data, level="group"), res.fittedvalues)
    with pytest.raises(qmix.DataError, match=r"True or False in the fit, but now has 0\.5"):
        res.predict({"a": 0.5, "t": 2})


def test_truths_in_bar_terms_parameters_and_the_response():
    model = qmix.lqmm("y ~ a + (0 + a | id)", DATA)
    np.testing.assert_array_equal(model.exog_re, patsy.dmatrix("0 + a", DATA))
    assert qmix.lqmm("y ~ a + (a || id)", DATA).exog_re_names == ["Intercept", "a"]
    model = qmix.nlqmm("y ~ u + v * t", DATA, parameters=["u ~ a", "v ~ 0 + a"], start=START)
    assert model.exog_names == ["u", "u_a", "v_a[False]", "v_a[True]"]
    np.testing.assert_array_equal(qmix.lqmm("a ~ 0 + b", DATA).endog, DATA.a)


START = {"u": 1, "v": 1}
CONTRASTS = [
    *["Treatment", "Treatment()", "Treatment(1)", "Treatment(-1)", "Treatment(reference='c')"],
    *["Sum", "Sum()", "Sum('a')", "Sum(omit=1)", "Helmert", "Diff", "Diff()", "Poly"],
    *["Poly([1, 2, 5])", "Poly(scores=np.array([1, 2, 5]))", "[[1, 0], [2, 1], [0, 4]]"],
    *["contrast=Sum", "Sum, ['c', 'a', 'b']", "ContrastMatrix(np.eye(3)[:, :2], ['.p', '.q'])"],
]


def imported(call):
    from patsy import ContrastMatrix, Diff, Helmert, Poly, Sum, Treatment  # noqa: F401
    from patsy.builtins import C, Q  # noqa: F401

    return call[0](*call[1:])


@pytest.mark.parametrize("contrast", CONTRASTS)
def test_contrasts_mean_the_same_imported_or_not(contrast, tmp_path):
    terms = f"C(arm, {contrast})"
    theirs = patsy.dmatrix(terms, DATA)
    plain = qmix.lqmm(f"y ~ {terms}", DATA)
    res = imported([qmix.lqmm, f"y ~ {terms}", DATA]).fit()
    assert res.model.exog_names == plain.exog_names
    np.testing.assert_allclose(plain.exog, theirs, atol=1e-12)
    np.testing.assert_allclose(res.model.exog, theirs, atol=1e-12)
    res.save(tmp_path / "fit", remove_data=True)
    last = DATA.arm == "c"
    for fit in (qmix.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        np.testing.assert_allclose(fit.predict(DATA[last]), res.fittedvalues[last])


class Simple:
    """A user's own coding."""

    def code_without_intercept(self, levels):
        matrix = np.eye(len(levels))[:, 1:] - 1 / len(levels)
        return patsy.ContrastMatrix(matrix, [f"[Simple.{level}]" for level in levels[1:]])

    def code_with_intercept(self, levels):
        return patsy.Treatment().code_with_intercept(levels)


HELD = {
    "reference": patsy.Treatment("b"),
    "place": patsy.Treatment(2),
    "omitted": patsy.Sum("a"),
    "scores": patsy.Poly(np.array([1, 2, 5])),
    "class": patsy.Helmert,
    "coded": patsy.Sum().code_without_intercept(list("abc")),
    "matrix": np.array([[1, 0], [2, 1], [0, 4]]),
}


@pytest.mark.parametrize("terms", ["C(arm, held) * t", "0 + C(arm, held)"])
@pytest.mark.parametrize("name", HELD)
def test_contrasts_in_a_variable_are_saved(name, terms, tmp_path):
    def fit(held):
        res = qmix.lqmm(f"y ~ {terms}", DATA).fit()
        assert same_columns(res.model.exog, np.asarray(patsy.dmatrix(terms, DATA)))
        return res

    res = fit(HELD[name])
    res.save(tmp_path / "fit", remove_data=True)
    np.testing.assert_allclose(qmix.load(tmp_path / "fit").predict(DATA[:3]), res.fittedvalues[:3])


@pytest.mark.parametrize("terms", ["C(arm, Simple)", "C(arm, patsy.contrasts.Sum('b'))"])
def test_other_codings_have_patsys_names(terms):
    model = qmix.lqmm(f"y ~ {terms}", DATA)
    theirs = patsy.dmatrix(terms, DATA)
    assert model.exog_names == theirs.design_info.column_names
    np.testing.assert_allclose(model.exog, theirs)


def test_a_level_comes_before_a_place():
    for reference, others in [(1, [5, 10]), (2, [1, 5])]:
        term = f"C(dose, Treatment({reference}))"
        names = qmix.lqmm(f"y ~ {term}", DATA).exog_names
        assert names[1:] == [f"{term}[T.{level}]" for level in others]
    for contrast in ("Treatment(3)", "Sum('z')"):
        with pytest.raises(qmix.FormulaError, match="not among the levels"):
            qmix.lqmm(f"y ~ C(dose, {contrast})", DATA)


@pytest.mark.parametrize(
    "terms",
    [
        "center(Q('x 1'))",
        "standardize(np.exp(Q('x 1')))",
        'center(Q("it\'s"))',
        "I(Q('x 1') * Q('x 1'))",
        "bs(Q('x 1'), df=4)",
        "C(Q('arm'), Sum):center(Q('t'))",
    ],
)
def test_quoted_names_inside_transforms(terms, tmp_path):
    res = qmix.lqmm(f"y ~ {terms}", DATA).fit()
    theirs = np.asarray(patsy.dmatrix(terms, DATA))
    if "Sum" in terms:
        assert spans(res.model.exog, theirs)
    else:
        np.testing.assert_allclose(res.model.exog, theirs, atol=1e-12)
    res.save(tmp_path / "fit", remove_data=True)
    np.testing.assert_allclose(qmix.load(tmp_path / "fit").predict(DATA[:3]), res.fittedvalues[:3])
