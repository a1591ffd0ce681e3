"""What code written for statsmodels' results expects of ours."""

import copy
import csv
import inspect
import io
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.iolib.table import SimpleTable

import qmix

from support import panel_data

SAVED = Path(__file__).parents[1] / "saved"
DATA = panel_data(groups=40).eval("late = t > 1").eval("scale = x").eval("rest = 1 - x")
DATA["half"] = np.where(DATA.late, "late", "early")
RES = qmix.lqmm("y ~ t + arm + (1 + t | id)", DATA).fit()
AWKWARD = "=<b>a_b & 5%"
ESCAPED = {
    "as_text": AWKWARD,
    "as_html": "=&lt;b&gt;a_b &amp; 5%",
    "as_latex": r"=\textless{}b\textgreater{}a\_b \& 5\%",
    "as_csv": "'" + AWKWARD,
}


# Reading a measure of fit warns where it would mislead. compat/test_measures.py tests when.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(prsquared flatters|share_under is|(icc|vcomp) may be)")
@pytest.mark.parametrize("path", sorted(SAVED.glob("*.qmix")), ids=lambda path: path.stem)
def test_every_kind_of_result_can_be_inspected(path):
    loaded = qmix.load(path)
    fit = next(iter(loaded)) if isinstance(loaded, qmix.QuantileProcess) else loaded
    for _ in range(2):
        for each in (loaded, fit, fit.model):
            present = [name for name in dir(each) if hasattr(each, name)]
            assert [name for name, _ in inspect.getmembers(each)] == present
        assert hasattr(fit, "resid") == (fit.model.design.rows is not None)
        assert hasattr(fit, "aic") == (fit.method != "gee")
        loaded.remove_data()
    with pytest.raises(qmix.NotAvailableError, match="needs the data"):
        fit.resid.sum()


@pytest.mark.parametrize(
    "terms",
    [
        "t + arm",
        "0 + arm + t",
        "0 + t + x",
        "0 + arm:half",
        "0 + arm:x",
        "0 + bs(x, df=4, include_intercept=True)",
        "0 + bs(x, df=4)",
        "0 + x + rest",
    ],
)
def test_df_model_is_that_of_least_squares(terms, tmp_path):
    res = qmix.lqmm(f"y ~ {terms}", DATA).fit(cov_type="none")
    expected = sm.OLS(res.model.endog, res.model.exog).fit().df_model
    assert res.df_model == expected
    assert qmix.LinearQuantileMixed(res.model.endog, res.model.exog).fit().df_model == expected
    res.save(tmp_path / "fit.qmix", remove_data=True)
    loaded = qmix.load(tmp_path / "fit.qmix")
    assert loaded.df_model == expected
    if "rest" not in terms:  # A file of 0.2.0 cannot tell of a constant that spans several terms.
        assert loaded.model.results(replace(loaded._fit, has_constant=None)).df_model == expected


def test_the_normalized_covariance_times_the_scale_is_the_covariance():
    np.testing.assert_allclose(RES.normalized_cov_params * RES.scale, RES.cov_params())
    assert list(RES.normalized_cov_params) == list(RES.params.index)


def set_item(target, place, value):
    target[place] = value


EDITS = {
    "cell": lambda s: setattr(s.tables[1][1][0], "data", AWKWARD),
    "number": lambda s: setattr(s.tables[1][1][2], "data", AWKWARD),
    "header": lambda s: setattr(s.tables[1][0][1], "data", AWKWARD),
    "bare value": lambda s: set_item(s.tables[0][0], 1, AWKWARD),
    "title": lambda s: setattr(s.tables[1], "title", AWKWARD),
    "short row": lambda s: s.tables[1].append([AWKWARD, 1.5]),
    "inserted row": lambda s: s.tables[1].insert(1, [AWKWARD, *range(7)]),
    "header row": lambda s: s.tables[1].insert_header_row(0, ["", AWKWARD]),
    "column": lambda s: s.tables[1].extend_right(SimpleTable([[AWKWARD]] * len(s.tables[1]))),
    "table": lambda s: s.tables.append(SimpleTable([[1.0]], ["h"], [AWKWARD], title=AWKWARD)),
    "params": lambda s: s.add_table_params(RES, xname=[AWKWARD, "t", "b", "c"]),
    "default facts": lambda s: s.add_table_2cols(RES, yname=AWKWARD),
    "facts": lambda s: s.add_table_2cols(RES, gleft=[("a", [1])], gright=[("b", [AWKWARD])] * 2),
    "lines": lambda s: s.add_extra_txt([s.extra_txt, AWKWARD]),
    "line": lambda s: s.add_extra_txt(AWKWARD),
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_an_edit_shows_in_every_form_as_text(edit):
    summary = RES.summary()
    edit(summary)
    for each in (summary, copy.deepcopy(summary), pickle.loads(pickle.dumps(summary))):
        for form, escaped in ESCAPED.items():
            assert escaped in getattr(each, form)(), form
    assert "<b>" not in summary.as_html()
    assert len({len(row) for row in csv.reader(io.StringIO(summary.as_csv()))}) == 1


def test_what_is_deleted_is_gone():
    summary = RES.summary()
    del summary.tables[2]
    del summary.tables[1][:2]
    summary.extra_txt = None
    for form in ESCAPED:
        text = getattr(summary, form)()
        assert f"{RES.params['t']:.4f}" in text
        assert not any(gone in text for gone in ("Intercept", "coef", "Notes", "midrule"))
    summary.tables[1].clear()
    assert "Quantile:" in summary.as_text()
    summary.tables.clear()
    assert "Quantile:" not in summary.as_text()


def test_added_tables_hold_the_fits_numbers():
    process = RES.model.fit([0.3, 0.6])
    summary = RES.summary()
    summary.add_table_params(process, alpha=0.1)
    assert [table.title for table in summary.tables[-2:]] == ["q = 0.3", "q = 0.6"]
    shown = np.array([row[1:] for row in summary.tables[-1].data[1:]], dtype=float)
    np.testing.assert_allclose(shown, process[0.6].tidy(0.1).iloc[:, 2:], atol=1e-3)


def test_variance_components_are_plotted_with_bands(plt):
    process = qmix.lqmm("y ~ t + (1 | id)", DATA).fit([0.3, 0.5, 0.7])
    axes = process.plot(["scale", "t", "var(Intercept)"]).axes
    assert [panel.get_title() for panel in axes] == ["t", "var(Intercept)", "scale"]
    np.testing.assert_allclose(axes[2].lines[0].get_ydata(), process.scale)
    limits = [fit.variance_components.loc["scale", ["conf_low", "conf_high"]] for fit in process]
    band = axes[2].collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(band), np.unique(limits))
    with pytest.raises(qmix.OptionError, match="Did you mean 'scale'"):
        process.plot("scales")
    named = qmix.lqmm("y ~ scale + (1 | id)", DATA).fit([0.3, 0.5])
    (panel,) = named.plot("scale").axes
    np.testing.assert_allclose(panel.lines[0].get_ydata(), named.params.loc["scale"])
