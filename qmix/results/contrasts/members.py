"""The members of results, and of a process, that give adjusted quantiles and marginal effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from qmix.errors import refuse_unknown
from qmix.results.contrasts.adjusted import Averages, adjusted
from qmix.results.contrasts.margins import Changes, Margins, Request, margins
from qmix.results.contrasts.report import Subject
from qmix.results.contrasts.tables import Adjusted

Found = TypeVar("Found", Averages, Changes)


class Effects:
    """Adjusted quantiles and marginal effects."""

    def _subject(self) -> Subject:
        return Subject([self])

    def _found(self, find: Callable[[Subject], Found]) -> Found:
        return find(self._subject())

    def adjusted(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        level: str = "fixed",
        back_transform: bool = True,
        **unknown: Any,
    ) -> Adjusted:
        """Return the quantile at each level of some variables, adjusted for the others.

        Covariates are held at their means, and the curve Q is averaged over the combinations c of
        the other factors, as R's emmeans does for a mean:

            adjusted(a) = sum_c w_c Q(a, c, covariates)

        That is an average of quantiles, and not the quantile of the pooled cells. A number that
        has two values counts as a factor.

        Parameters
        ----------
        variables : str or list of str, optional
            The columns to compare. A number is taken at its values if it has up to 12, and
            otherwise at its quartiles.
        by : str or list of str, optional
            More columns, at each level of which the first are compared.
        at : dict, optional
            One value or several for any variable. Several are averaged over, unless the variable
            is one of those above. Results that have no data need a value for each covariate.
        weights : {"equal", "proportional"}
            Whether the combinations count equally, or as often as the rows have them. Those are
            the rows at the levels that `at` keeps, with the model's weights.
        level : {"fixed", "marginal"}
            Whether Q is that of a typical group, or over the population of groups. See `predict`.
        back_transform : bool
            A logged response and a count are averaged on the log scale. This takes them back to
            their own units, where contrasts are ratios.

        Returns
        -------
        Adjusted
            With ``summary_frame``, ``pairwise``, ``contrast`` and ``plot``.
        """
        refuse_unknown(self.adjusted, unknown)
        options = variables, by, at, weights, level, back_transform
        return Adjusted(*self._found(lambda subject: adjusted(subject, *options)))

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        variables: str | Sequence[str] | None = None,
        back_transform: bool = False,
        **unknown: Any,
    ) -> Margins:
        """Return each variable's average effect on the quantile of a typical group.

        With Q what `predict` gives, and w the rows' shares of the model's weights,

            a number:  sum_i w_i dQ(x_i) / dx
            a factor:  sum_i w_i (Q(x_i, level) - Q(x_i, reference))

        An effect is of a column of the data, through every term that has it. The errors take the
        rows as given. They are by the delta method, or the replicates' after a bootstrap.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average over the rows, or hold each number there. A factor then has its columns' means,
            its commonest level, or its reference level.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The slope, or an elasticity: ``ey`` takes the log of Q, and ``ex`` that of a number.
        atexog : dict, optional
            Other values for some variables, by name.
        dummy : bool
            Whether a number that has two values gets the change between them, as a factor does.
        count : bool
            Whether a column of whole numbers, none negative, gets ``(Q(x + 1) - Q(x - 1)) / 2``.
        variables : str or list of str, optional
            By default all but offsets and dates.
        back_transform : bool
            For a logged response, whether Q is in the response's own units.

        Returns
        -------
        Margins
            With ``margeff``, ``margeff_se``, ``conf_int``, ``summary`` and ``summary_frame``.
        """
        refuse_unknown(self.get_margeff, unknown)
        request = Request(at, method, atexog, dummy, count, variables, back_transform)
        return Margins(*self._found(lambda subject: margins(subject, request)))


class ProcessEffects(Effects):
    """The same for a process, with a block of rows for each quantile."""

    if TYPE_CHECKING:

        def __iter__(self) -> Iterator[Any]: ...
        def cov_params(self) -> Any: ...  # noqa: D102

    def _subject(self) -> Subject:
        return Subject(list(self), self.cov_params)
