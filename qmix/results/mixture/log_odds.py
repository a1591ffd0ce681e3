"""What `class_formula` finds: the log odds of each class, with their errors and tests."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from qmix.errors import NotAvailableError, OptionError, check_alpha, listed
from qmix.formula.matrix import Matrix
from qmix.results.mixture.predictor import details_of
from qmix.results.protocols import Model
from qmix.results.record import Fit
from qmix.results.reports.summary import TIDY
from qmix.solvers.mixture.components import Mixture

LOG_ODDS_TITLE = "Log odds"
_NORMAL_IQR = 1.349  # In SDs.
_FARTHEST = 3.0  # In SDs. To bring normal draws in to this takes 0.25% off their SD.
_HEAVY_TAILS = 2.0  # The replicates' SD, over what is left of it once they are brought in.
_LOPSIDED = 0.9  # Of the range between the quartiles, on one side of the median.
_LEAST_REPLICATES = 20  # Fewer do not show their quartiles.
_SINGULAR = 1e-10  # The least eigenvalue of a correlation matrix that is not singular.
_NO_FORMULA = (
    "No covariates predict the class in this model. Give some to fmqr or fmmq, as in "
    "class_formula='age + sex'."
)


class LogOdds:
    """The members of a mixture's results that describe its multinomial logit."""

    if TYPE_CHECKING:
        model: Model
        _fit: Fit

    @property
    def _gamma(self) -> np.ndarray | None:
        return Mixture.of(self._fit.solution.estimates).log_odds

    @property
    def _has_log_odds(self) -> bool:
        """Whether there are covariates, and more than one class for them to predict."""
        return self._gamma is not None and len(self._gamma) > 1

    def _checked_log_odds(self) -> np.ndarray:
        if (gamma := self._gamma) is None:
            raise NotAvailableError(_NO_FORMULA)
        return gamma

    @property
    def _class_matrix(self) -> Matrix:
        if (coding := self.model.design.coding) is None or not coding.classes:
            raise NotAvailableError(_NO_FORMULA)
        return coding.classes[0]

    @property
    def _class_df(self) -> float:
        """The groups less the columns of `class_formula`, or the fit's own df if that is fewer."""
        layout = self.model.design.layout
        groups = len(layout.labels)
        if layout.weighting == "frequency":
            summary = details_of(self._fit).class_summary
            groups = groups if summary is None else summary[:, 0].sum()
        return float(min(layout.df, groups - len(self._class_matrix.names)))

    @property
    def class_params(self) -> pd.DataFrame:
        """The log odds against class 0: components by the columns of `class_formula`."""
        gamma = self._checked_log_odds()
        numbers = pd.RangeIndex(len(gamma), name="component")
        return pd.DataFrame(gamma - gamma[0], numbers, self._class_matrix.names)

    def _contrasts(self, reference: int) -> pd.DataFrame:
        """Return the matrix that takes the estimates' vector to the log odds against a class."""
        count, width = self._checked_log_odds().shape
        if not (isinstance(reference, Integral) and 0 <= reference < count):
            raise OptionError(
                f"reference must be a component's number, 0 to {count - 1}, not {reference!r}."
            )
        others = np.delete(np.arange(count), int(reference))
        unit = np.eye(count)
        matrix = np.zeros((len(others) * width, len(self._fit.uncertainty.cov)))
        matrix[:, -count * width - 1 : -1] = np.kron(
            unit[others] - unit[int(reference)], np.eye(width)
        )
        labels = [others, self._class_matrix.names]
        return pd.DataFrame(matrix, pd.MultiIndex.from_product(labels, names=["component", "term"]))

    def _is_infinite(self, reference: int) -> np.ndarray:
        """Tell which rows of `_contrasts` have no finite estimate."""
        separated = details_of(self._fit).separated
        assert separated is not None
        return np.delete(separated[:, int(reference)], int(reference), axis=0).ravel()

    def _drawn(self, matrix: np.ndarray) -> np.ndarray | None:
        """Return the replicates of some contrasts, if there are enough to show their quartiles."""
        replicates = self._fit.uncertainty.replicates
        if replicates is None or replicates.succeeded.sum() < _LEAST_REPLICATES:
            return None
        return replicates.draws[replicates.succeeded] @ matrix.T

    def _contrast_cov(self, matrix: np.ndarray) -> np.ndarray:
        if (draws := self._drawn(matrix)) is not None:
            return np.atleast_2d(np.cov(_winsorized(draws).T)) if len(matrix) else np.zeros((0, 0))
        used = matrix.any(axis=0)
        return matrix[:, used] @ self._fit.uncertainty.cov[np.ix_(used, used)] @ matrix[:, used].T

    def log_odds(self, alpha: float = 0.05, *, reference: int = 0) -> pd.DataFrame:
        """Return the coefficients of `class_formula`, with errors of the fit's own kind.

        They are ``gamma_g - gamma_reference`` in ``log(pi_ig / pi_i,reference)``, which is that
        times group i's covariates. A resample may rule a class out, and its log odds is then
        infinite. So the bootstrap's errors count no replicate as more than three SDs from the
        median, by the SD that the quartiles imply.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        reference : int
            The component that the others are set against.

        Returns
        -------
        DataFrame
            A row for each other component and column, with `tidy`'s columns. Where covariates rule
            a class in or out, the estimate is only where the search stopped, and the rest is NaN.
        """
        check_alpha(alpha)
        contrasts = self._contrasts(reference)
        matrix = contrasts.to_numpy()
        values = matrix @ self._fit.solution.estimates.vector()
        variances = np.diag(self._contrast_cov(matrix))
        errors = np.sqrt(np.where(variances > 0, variances, np.nan))
        df = self._class_df
        limits = values + stats.t.isf(alpha / 2, df) * errors * np.array([[-1.0], [1.0]])
        replicates = self._fit.uncertainty.replicates
        if replicates and replicates.interval == "percentile":
            draws = pd.DataFrame(replicates.draws @ matrix.T)
            limits = draws.quantile([alpha / 2, 1 - alpha / 2]).to_numpy()
        p_values = 2 * stats.t.sf(np.abs(values / errors), df)
        table = np.column_stack([values, errors, values / errors, p_values, *limits])
        table[self._is_infinite(reference), 1:] = np.nan
        return pd.DataFrame(table, contrasts.index, list(TIDY))

    def odds_ratios(self, alpha: float = 0.05, *, reference: int = 0) -> pd.DataFrame:
        """Return the exponentials of `log_odds`' slopes and limits, with its p-values.

        Each is the factor by which one more unit multiplies the odds of a class against the
        reference. The columns are ``odds_ratio``, ``conf_low``, ``conf_high`` and ``p_value``.
        """
        table = self.log_odds(alpha, reference=reference)
        table = table[table.index.get_level_values("term") != "Intercept"]
        with np.errstate(over="ignore"):
            ratios = table[["estimate", "conf_low", "conf_high"]].apply(np.exp)
        return ratios.rename(columns={"estimate": "odds_ratio"}).assign(p_value=table.p_value)

    def wald_test_classes(self) -> pd.DataFrame:
        """Test that each term of `class_formula` has no bearing on the class.

        With d a term's n log odds in all the classes and V their covariance, the statistic is
        ``d' V^-1 d / n``, referred to F. With analytic errors, any reference class gives it.

        Returns
        -------
        DataFrame
            A row for each term, with ``statistic``, ``p_value``, ``df_constraint`` and
            ``df_denom``. A term with an infinite log odds has NaN.
        """
        count, width = self._checked_log_odds().shape
        matrix = self._contrasts(0).to_numpy()
        values = matrix @ self._fit.solution.estimates.vector()
        cov = self._contrast_cov(matrix)
        infinite = self._is_infinite(0)
        df = self._class_df
        rows = {}
        for term, columns in self._class_matrix.terms.items():
            if term != "Intercept" and columns:
                at = (width * np.arange(count - 1)[:, None] + columns).ravel()
                statistic = np.nan if infinite[at].any() else _wald(values[at], cov[np.ix_(at, at)])
                rows[term] = statistic, stats.f.sf(statistic, len(at), df), len(at), df
        names = ["statistic", "p_value", "df_constraint", "df_denom"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), names)

    @staticmethod
    def _flat(table: pd.DataFrame) -> pd.DataFrame:
        """Give each row of a table against class 0 one label."""
        return table.set_axis([f"class {number} vs 0: {term}" for number, term in table.index])

    def _log_odds_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        if not self._has_log_odds:
            return {}
        ratios = self._flat(self.odds_ratios(alpha)).drop(columns="p_value")
        tests = self.wald_test_classes()
        columns = {
            "F": tests.statistic.map("{:.3f}".format),
            "df": [f"{each}, {self._class_df:g}" for each in tests.df_constraint],
            "P>F": tests.p_value.map("{:.3f}".format),
        }
        return {
            LOG_ODDS_TITLE: self._flat(self.log_odds(alpha)),
            "Odds ratios": ratios.rename(columns={"odds_ratio": "estimate"}),
            "Terms of the class": pd.DataFrame(columns).add_prefix("class: ", axis=0),
        }

    def _warnings_of_separation(self) -> list[str]:
        separated = details_of(self._fit).separated
        if separated is None or not separated.any():
            return []
        names = np.array(self._class_matrix.names)[separated.any(axis=(0, 1))]
        slopes = [name for name in names if name != "Intercept"] or list(names)
        return [
            f"Separation in class_formula: some values of {listed(slopes)} rule a class in or out, "
            "so some log odds are infinite. Those shown are only where the search stopped, and "
            "have no errors or tests. Merge rare levels, remove the term, or use fewer components."
        ]

    def _notes_on_log_odds(self) -> list[str]:
        if self._gamma is None:
            return []
        if not self._has_log_odds:
            return ["There is one component, so class_formula has nothing to predict."]
        notes = [
            "The locations are centred under the groups' mean masses. So the fixed effects average "
            "over the classes, and leave out what a covariate does by changing the class."
        ]
        if names := self._heavy_tailed():
            notes.append(
                f"Some replicates' log odds for {listed(names)} lie far out, as when a resample "
                f"rules a class out or finds other classes. The errors count them as {_FARTHEST:g} "
                "SDs away, and are rough. bootstrap(1000, interval='percentile') shows how far the "
                "limits reach on each side."
            )
        return notes

    def _heavy_tailed(self) -> list[str]:
        """Return the columns that have replicates far from the others."""
        contrasts = self._contrasts(0)
        if (draws := self._drawn(contrasts.to_numpy())) is None:
            return []
        heavy = draws.std(axis=0) > _HEAVY_TAILS * _winsorized(draws).std(axis=0)
        # If a quarter or more have run off, they take a quartile with them.
        low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        heavy |= np.maximum(high - middle, middle - low) > _LOPSIDED * (high - low)
        return list(contrasts.index[heavy & ~self._is_infinite(0)].unique("term"))


def _winsorized(draws: np.ndarray) -> np.ndarray:
    """Bring in the far draws. An infinite one would otherwise count as wherever EM had stopped."""
    middle = np.median(draws, axis=0)
    reach = _FARTHEST * stats.iqr(draws, axis=0) / _NORMAL_IQR
    return draws.clip(middle - reach, middle + reach)


def _wald(values: np.ndarray, cov: np.ndarray) -> float:
    """Return ``d' V^-1 d / n``, or NaN if V is not known or has no inverse."""
    if not (len(values) and np.isfinite(cov).all() and (np.diag(cov) > 0).all()):
        return np.nan
    sd = np.sqrt(np.diag(cov))
    sizes, axes = np.linalg.eigh(cov / np.outer(sd, sd))
    return float(np.mean((values / sd @ axes) ** 2 / sizes)) if sizes[0] > _SINGULAR else np.nan


class LogOddsByQuantile:
    """The same tables for a grid. Each quantile has classes of its own, and a block of rows."""

    if TYPE_CHECKING:

        def __iter__(self) -> Iterator[Any]: ...

    def _of_classes(self, member: str, *alpha: float, **options: int) -> pd.DataFrame:
        if not all(isinstance(each, LogOdds) for each in self):
            raise NotAvailableError(_NO_FORMULA)
        tables = {each.q: getattr(each, member)(*alpha, **options) for each in self}
        return pd.concat(tables, names=["q"])

    def log_odds(self, alpha: float = 0.05, *, reference: int = 0) -> pd.DataFrame:
        """Give each quantile's `MixtureResults.log_odds`, one under another."""
        return self._of_classes("log_odds", alpha, reference=reference)

    def odds_ratios(self, alpha: float = 0.05, *, reference: int = 0) -> pd.DataFrame:
        """Give each quantile's `MixtureResults.odds_ratios`, one under another."""
        return self._of_classes("odds_ratios", alpha, reference=reference)

    def wald_test_classes(self) -> pd.DataFrame:
        """Give each quantile's `MixtureResults.wald_test_classes`, one under another."""
        return self._of_classes("wald_test_classes")
