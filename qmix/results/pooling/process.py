"""The pool of fits at several quantiles, and `pool` itself."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, overload

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from qmix.errors import DataError, OptionError, listed, warn
from qmix.inference.quantities import Elementwise
from qmix.results.base import QuantileResults
from qmix.results.compat.members import Summarized
from qmix.results.contrasts.report import Subject
from qmix.results.plots import curves
from qmix.results.pooling import alike, reports, rules
from qmix.results.pooling.effects import PooledEffects
from qmix.results.pooling.single import PooledResults, f_test, refuse
from qmix.results.process import QuantileProcess, uncrossed
from qmix.results.reports import summary
from qmix.results.reports.notes import merged
from qmix.results.reports.rendering import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _by_quantile(name: str) -> property:
    def frame(self: PooledProcess) -> pd.DataFrame:
        return pd.concat({each.q: getattr(each, name) for each in self}, axis=1, names=["q"])

    return property(frame, doc=f"`PooledResults.{name}`: terms by quantiles.")


class PooledProcess(PooledEffects, Summarized):
    """One model's fits to m imputed tables, at several quantiles. `qmix.pool` makes it.

    ``pooled[0.9]`` is the pool at that quantile, and iteration gives each in turn.
    """

    params = _by_quantile("params")
    bse = _by_quantile("bse")
    tvalues = _by_quantile("tvalues")
    pvalues = _by_quantile("pvalues")
    df_params = _by_quantile("df_params")
    fmi = _by_quantile("fmi")
    frac_miss_info = _by_quantile("frac_miss_info")

    def __init__(self, results: Sequence[QuantileProcess]) -> None:
        self._processes = tuple(results)
        self._pools = {fits[0].q: PooledResults(fits) for fits in zip(*results, strict=True)}
        self.model = next(iter(self)).model

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"<PooledProcess of {name}, q={listed(self.q, 9)}, {self.n_imputations} imputations>"

    def __len__(self) -> int:
        return len(self._pools)

    def __iter__(self) -> Iterator[PooledResults]:
        return iter(self._pools.values())

    def __contains__(self, q: object) -> bool:
        return q in self._processes[0]

    def __getitem__(self, q: float) -> PooledResults:
        return self._pools[self._processes[0][q].q]

    def __getattr__(self, name: str) -> NoReturn:
        refuse(self, name)

    def _subjects(self) -> list[Subject]:
        return [Subject(list(each), each.cov_params) for each in self._processes]

    def _df_rules(self) -> list[Elementwise]:
        return [each.df_contrasts for each in self]

    @property
    def results(self) -> list[QuantileProcess]:
        """The fits to each table."""
        return list(self._processes)

    @property
    def n_imputations(self) -> int:
        """The number of tables, m."""
        return len(self._processes)

    @property
    def q(self) -> np.ndarray:
        """The quantiles."""
        return self._processes[0].q

    @property
    def converged(self) -> bool:
        """Whether every fit converged. `pool` takes no other."""
        return all(each.converged for each in self)

    @property
    def scale(self) -> pd.Series:
        """The mean of the fits' scales, at each quantile."""
        return pd.Series([each.scale for each in self], pd.Index(self.q, name="q"), name="scale")

    @property
    def smooths(self) -> pd.DataFrame:
        """Each quantile's `PooledResults.smooths`."""
        return pd.concat({each.q: each.smooths for each in self}, names=["q"])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each quantile's intervals, indexed by quantile and term."""
        return pd.concat({each.q: each.conf_int(alpha) for each in self}, names=["q", "term"])

    def cov_params(self) -> pd.DataFrame:
        """Return the total covariance over all quantiles, from `QuantileProcess.cov_params`."""
        covs = [each.cov_params() for each in self._processes]
        estimates = np.array([each.params.to_numpy().T.ravel() for each in self._processes])
        return pd.DataFrame(rules.total_cov(estimates, np.array(covs)), *covs[0].axes)

    def test_equality(
        self, term: str | Sequence[str], *, q: Sequence[float] | None = None
    ) -> ContrastResults:
        """Pool `QuantileProcess.test_equality`, by the test of `PooledResults.wald_test`."""
        each = [process.differences(term, q) for process in self._processes]
        gaps, covs, dfs = map(np.array, zip(*each, strict=True))
        return f_test(rules.joint_test(gaps, covs, float(dfs.min())))

    def predict(self, exog: Any = None, *, rearrange: bool = False, **options: Any) -> pd.DataFrame:
        """Return each quantile's `PooledResults.predict`. See `QuantileProcess.predict`."""
        columns = [each.predict(exog, **options) for each in self]
        return uncrossed(np.column_stack(columns), columns[0].index, self.q, rearrange)

    def tidy(self, alpha: float = 0.05, *, effects: str = "fixed") -> pd.DataFrame:
        """Return every quantile's `PooledResults.tidy` table, one under another."""
        return pd.concat([each.tidy(alpha, effects=effects) for each in self], ignore_index=True)

    def summary(self, alpha: float = 0.05, **names: Any) -> Summary:
        """Return a summary of all the pools. It takes `title`, `yname` and `xname`."""
        style = summary.Style(alpha, **{"title": None, "yname": None, "xname": None, **names})
        return reports.summary_of({each.q: each.summary_contents(alpha) for each in self}, style)

    def plot(
        self, terms: str | Sequence[str] | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Figure:
        """Plot the pooled fixed effects against the quantile. See `QuantileProcess.plot`."""
        first = self._processes[0]
        names = self.params.index
        shown = names if terms is None else names[first.columns_of(terms)]
        return curves.coefficients(list(first), self.tidy(alpha), list(shown), alpha, ax)


@overload
def pool(results: Iterable[QuantileResults]) -> PooledResults: ...
@overload
def pool(results: Iterable[QuantileProcess]) -> PooledProcess: ...
def pool(results: Iterable[Any]) -> PooledResults | PooledProcess:
    """Combine one model's fits to m imputed tables, by Rubin's (1987) rules.

        Q = mean_k Q_k,    T = mean_k U_k + (1 + 1 / m) var_k Q_k

    Q_k and U_k are the estimates from table k, and their covariance. Tests and intervals use t with
    Barnard and Rubin's (1999) degrees of freedom, which start from those of the fits.

    Parameters
    ----------
    results : list of QuantileResults, or of QuantileProcess
        At least two. They must have converged, have standard errors, and share their model,
        quantiles and method. Any centres, scales and knots must be the same in all.

    Returns
    -------
    PooledResults, or PooledProcess for processes
    """
    is_list = isinstance(results, Iterable) and not isinstance(results, QuantileProcess | Mapping)
    given = list(results) if is_list else []
    kinds = QuantileResults, QuantileProcess
    if len(given) < 2 or not any(all(isinstance(each, kind) for each in given) for kind in kinds):
        raise OptionError(
            "pool() takes a list of qmix results, one for each of at least two imputed tables. "
            "They are all single fits, or all processes. From statsmodels' MICE, pass its "
            "results_list."
        )
    several = isinstance(given[0], QuantileProcess)
    for place, each in enumerate(given):
        if several and len(each) != len(given[0]):
            raise DataError(
                f"Fits 0 and {place} are at different quantiles: {listed(given[0].q, 30)}, and "
                f"{listed(each.q, 30)}."
            )
    by_q = {fits[0].q: fits for fits in (zip(*given, strict=True) if several else [given])}
    for fits in by_q.values():
        alike.check_fits(fits)
    for message in merged({q: reports.warnings_of(fits) for q, fits in by_q.items()}):
        warn(message)
    return PooledProcess(given) if several else PooledResults(given)
