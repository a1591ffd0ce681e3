"""Tables by the stargazer package. After ``import qmix.stargazer``, `Stargazer` takes our results.

The import registers qmix's classes, by stargazer's own hook, and changes nothing for other models.
"""

from __future__ import annotations

import html
import math
from collections.abc import Iterable
from typing import Any

from qmix.errors import NotAvailableError, OptionError, needs_extra
from qmix.results.base import QuantileResults
from qmix.results.pooling.process import PooledProcess
from qmix.results.pooling.single import PooledResults
from qmix.results.process import QuantileProcess
from qmix.results.reports.tables import latex_text

with needs_extra("stargazer", "stargazer"):
    from stargazer.stargazer import Label, Stargazer
    from stargazer.translators import register_class

__all__ = ["table"]

_FITS = QuantileResults, PooledResults
_GRIDS = QuantileProcess, PooledProcess


class _Text(str, Label):
    """A name that is itself as a key, and is escaped where stargazer writes it into a table.

    stargazer escapes nothing in HTML, and names come from the data. Its own `Label` knows the
    format being written, but is no string, and so cannot be sorted, ordered or renamed.
    """

    def __init__(self, text: str) -> None:
        text = str(text)
        Label.__init__(self, {None: text, "html": html.escape(text), "LaTeX": latex_text(text)})

    def __format__(self, spec: str) -> str:
        return format(Label.__repr__(self), spec)

    def __radd__(self, before: str) -> str:
        return f"{before}{self}"


def _extract(res: QuantileResults | PooledResults) -> dict[str, Any]:
    """Return what stargazer reads of a fit. A quantile has no R2, F or residual standard error."""
    limits = res.conf_int()
    grouped = res.model.design.layout.group_name is not None
    return {
        "dependent_variable": _Text(res.model.design.layout.response),
        "cov_names": [_Text(name) for name in res.tidy().term],
        "cov_values": res.params,
        "cov_std_err": res.bse,
        # stargazer would give NaN three stars.
        "p_values": {name: None if math.isnan(p) else p for name, p in res.pvalues.items()},
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": res.nobs,
        "ngroups": str(res.n_groups) if grouped else None,
        "pseudo_r2": _pseudo_r_squared(res),
        "resid_std_err": None,
        "f_statistic": None,
    }


def _pseudo_r_squared(res: QuantileResults | PooledResults) -> float | None:
    """Return R1, unless it needs a caution, which would not travel with the table."""
    if not isinstance(res, QuantileResults):
        return None
    try:
        measure = res.measure("prsquared")
    except NotAvailableError:
        return None
    return None if measure.caution else measure.value


def _refuse_grid(process: Any) -> None:
    raise OptionError(
        "A process has a column for each quantile. Pass list(process), or use "
        "qmix.stargazer.table(process)."
    )


def table(results: Any) -> Stargazer:
    """Return a `Stargazer` whose foot says which quantile each column is for.

    It also counts a pool's imputations, gives each smooth's effective degrees of freedom, and marks
    a fit that did not converge.

    Parameters
    ----------
    results : results, or a list of them
        Fits, pools and processes, and any other models that stargazer takes. A process gives a
        column for each quantile.
    """
    models = [
        model
        for each in (results if isinstance(results, Iterable) else [results])
        for model in (each if isinstance(each, _GRIDS) else [each])
    ]
    if not models:
        raise OptionError("A table needs at least one fit.")
    made = Stargazer(models)
    # Names also come from other models and from covariate_order(), as plain strings.
    made.rename_covariates(_Text)
    made.dependent_variable = _Text(made.dependent_variable)
    ours = [model if isinstance(model, _FITS) else None for model in models]
    lines = {"Quantile": ["" if res is None else f"{res.q:g}" for res in ours]}
    lines["Imputations"] = [str(getattr(res, "n_imputations", "")) for res in ours]
    edfs: list[Any] = [
        res.smooths.edf if res is not None and res.model.design.layout.smooths else {}
        for res in ours
    ]
    for name in dict.fromkeys(name for each in edfs for name in dict(each)):
        lines[_Text(f"{name}, edf")] = [
            f"{each[name]:.1f}" if name in each else "" for each in edfs
        ]
    if not all(res is None or res.converged for res in ours):
        answers = {True: "Yes", False: "No"}
        lines["Converged"] = ["" if res is None else answers[res.converged] for res in ours]
    for name, values in lines.items():
        if any(values):
            made.add_line(name, values, "ft")
    return made


for _class in _FITS:
    register_class(_class, _extract)
for _grid in _GRIDS:
    register_class(_grid, _refuse_grid)
