"""A method of fitting, as a record. A model has a table of them, and looks each up once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

from qmix.core.options import Settings
from qmix.core.records import Estimates, OwnEstimates, Solver
from qmix.errors import OptionError, check_choice, check_count
from qmix.formula.design import Layout
from qmix.inference.covariance import ANALYTIC
from qmix.models.examination import WORKING_LAW, Check
from qmix.models.options import check_cov_type
from qmix.results.base import QuantileResults
from qmix.solvers.shared.ascent import MAXITER
from qmix.solvers.stochastic.schedule import Schedule

# Metropolis steps in an iteration, over all the groups and for each. With few in all, noise can
# carry a variance to zero, which EM cannot leave.
_DRAWS_IN_ALL = 3000
_LEAST_DRAWS = 20
_MOST_DRAWS = 200

_OF_TRUE_LIKELIHOOD = ("louis", "oakes", "empirical")
_WHO_WEIGHS_ROWS = (
    "They are honoured by lqmm's 'ml', 'ep', fixed grid and, with one factor, 'deconvolution'; by "
    "nlqmm's 'ml', which takes no limits; and by glqmm's 'deconvolution'."
)


class Simulation(NamedTuple):
    """The defaults of a method whose E-step is simulated."""

    averages: bool  # Whether the statistics are averaged over iterations, as in SAEM.
    cut: float
    tolerances: Mapping[str, float]  # By stopping rule. The first rule is the default.

    def completed(self, settings: Settings, n_groups: int) -> Settings:
        """Check the settings of the simulation, and fill in their defaults."""
        stop = next(iter(self.tolerances)) if settings.stop is None else settings.stop
        check_choice("stop", stop, self.tolerances)
        usual_draws = min(max(_DRAWS_IN_ALL // n_groups, _LEAST_DRAWS), _MOST_DRAWS)
        draws = usual_draws if settings.draws is None else settings.draws
        check_count("draws", draws, least=2)
        cut = self.cut if settings.cut is None else settings.cut
        if not (isinstance(cut, Real) and 0 <= float(cut) < 1):
            raise OptionError(
                f"cut must be a share of the iterations, from 0 to below 1, not {cut!r}."
            )
        tol = self.tolerances[stop] if settings.tol is None else settings.tol
        if not (isinstance(tol, Real) and float(tol) > 0):
            raise OptionError(f"tol must be a positive number, not {tol!r}.")
        return replace(settings, draws=draws, cut=cut, stop=stop, tol=tol)


@dataclass(frozen=True)
class Method:
    """A method: its solver, its options, its errors, its results, and what it can fit.

    Attributes
    ----------
    name : str
        As results report it.
    solver : callable
        From the model, this record and the settings to the solver.
    cov_types : tuple of str
        The kinds of standard error, with the default first.
    may_resample : bool
        Whether the bootstrap may replace a default sandwich that cannot be trusted.
    maxiter : int
        The default limit of iterations.
    simulation : Simulation, optional
        Given if it takes ``draws=``, ``cut=``, ``stop=`` and ``tol=``.
    nodes : int, optional
        The default of ``nodes=``, if it takes that.
    no_start : str, optional
        If it takes no ``start_params=``, the words for it in the message that says so.
    needs_effects, oakes_needs_effects : bool
        Whether it, or its ``cov_type="oakes"``, is only for models with random effects.
    most_effects : int, optional
    effect_laws : tuple of str
    results, own_estimates, details : type
        The classes of its results, of `Estimates.own` and of `Solution.details`.
    loglike : callable, optional
        From the model, the settings and any estimates to the log-likelihood that it climbs.
    warns_of_piles : bool
        Whether the solver itself warns of responses that pile up.
    takes_intervals : bool
        Whether it honours ``left=``, ``right=`` and ``rounding=``.
    takes_row_weights : bool
        Whether it honours ``row_weights=``.
    takes_smooths : bool
        Whether its solver's problems are `Penalizable`, as ``s()`` needs.
    assumes_one_law : bool
        Whether it leans on a group's errors being independent, with one law for all groups. The
        fit then checks that.
    checks : tuple of callable
        Of a fit with one grouping factor against its rows.
    """

    name: str
    solver: Callable[[Any, Method, Settings], Solver]
    cov_types: tuple[str, ...] = (*ANALYTIC, "bootstrap", "none")
    may_resample: bool = False
    maxiter: int = MAXITER
    simulation: Simulation | None = None
    nodes: int | None = None
    no_start: str | None = None
    needs_effects: bool = True
    oakes_needs_effects: bool = True
    most_effects: int | None = None
    effect_laws: tuple[str, ...] = ("normal",)
    results: type[QuantileResults] = QuantileResults
    own_estimates: type[OwnEstimates] | None = None
    details: type | None = None
    loglike: Callable[[Any, Settings, Estimates], float] | None = None
    warns_of_piles: bool = False
    takes_intervals: bool = False
    takes_row_weights: bool = False
    takes_smooths: bool = False
    assumes_one_law: bool = False
    checks: tuple[Check, ...] = WORKING_LAW

    def check_model(self, layout: Layout, effect_law: str = "normal") -> None:
        """Raise an `OptionError` unless the method can fit a model of this layout."""
        k = len(layout.z_names)
        if self.needs_effects and not k:
            raise OptionError(f"method={self.name!r} needs random effects, and the model has none.")
        if layout.censoring is not None and not self.takes_intervals:
            raise OptionError(
                f"method={self.name!r} cannot honour left=, right= or rounding=, and would take a "
                "limit for a measured value. Use method='deconvolution', which is then the default."
            )
        if layout.row_weighting is not None and not self.takes_row_weights:
            raise OptionError(
                f"method={self.name!r} cannot honour row_weights=. {_WHO_WEIGHS_ROWS}"
            )
        if layout.smooths and not self.takes_smooths:
            raise OptionError(
                f"method={self.name!r} cannot fit the smooth {layout.smooths[0].term}. Use the "
                "default method or 'deconvolution', or a fixed spline such as ns(t, df=4)."
            )
        if effect_law not in self.effect_laws:
            raise OptionError(f"method={self.name!r} does not apply to {effect_law} effects.")
        if self.most_effects is not None and k > self.most_effects:
            raise OptionError(
                f"method={self.name!r} takes up to {self.most_effects} random effects, such as "
                f"an intercept and a slope, and the model has {k}."
            )

    def checked_cov_type(self, cov_type: str | None, layout: Layout) -> str:
        """Return the kind of standard error that was asked for, or the default."""
        cov_type = self.cov_types[0] if cov_type is None else cov_type
        check_cov_type(cov_type, self.cov_types)
        if layout.smooths and cov_type in set(ANALYTIC) - {"sandwich"}:
            raise OptionError(
                f"cov_type={cov_type!r} does not allow for a smooth's penalty. Use 'sandwich' or "
                "'bootstrap'."
            )
        if cov_type == "oakes" and self.oakes_needs_effects and not layout.z_names:
            raise OptionError("cov_type='oakes' needs random effects, and the model has none.")
        if layout.row_weighting is not None and cov_type in _OF_TRUE_LIKELIHOOD:
            raise OptionError(
                f"cov_type={cov_type!r} needs a true likelihood, and with row_weights= there is "
                "none. Use cov_type='sandwich' or 'bootstrap'."
            )
        return cov_type

    def completed(self, settings: Settings, n_groups: int) -> Settings:
        """Refuse settings that the method does not take, and fill in the defaults of the rest."""
        if settings.maxiter is not None:
            check_count("maxiter", settings.maxiter, least=0)
        if settings.nodes is not None and self.nodes is None:
            raise OptionError("nodes= applies only to method='gauss-hermite'.")
        nodes = self.nodes if settings.nodes is None else settings.nodes
        if nodes is not None:
            check_count("nodes", nodes, least=2)
        settings = replace(settings, method=self.name, nodes=nodes)
        if self.simulation is not None:
            return self.simulation.completed(settings, n_groups)
        for name in ("draws", "cut", "stop", "tol"):
            if getattr(settings, name) is not None:
                raise OptionError(f"{name}= applies only to method='saem' or 'mcem'.")
        return settings

    def iterations(self, settings: Settings) -> int:
        """Return the most iterations that a fit with these settings may take."""
        return self.maxiter if settings.maxiter is None else settings.maxiter

    def schedule(self, settings: Settings) -> Schedule:
        """Return the schedule of a simulation with these completed settings."""
        assert self.simulation is not None
        assert settings.draws and settings.cut is not None and settings.stop and settings.tol
        return Schedule(
            self.simulation.averages,
            self.iterations(settings),
            settings.draws,
            settings.cut,
            settings.stop,
            settings.tol,
            settings.seed,
        )


def methods_by_name(*methods: Method) -> dict[str, Method]:
    """Return methods by their names."""
    return {method.name: method for method in methods}


def simulated(template: Method) -> tuple[Method, Method]:
    """Return SAEM and Monte Carlo EM, which differ only in their schedules."""
    saem = Simulation(True, 0.2, {"errors": 2e-3, "relative": 2e-4})
    mcem = Simulation(False, 0.5, {"errors": 0.1, "relative": 1e-2})
    return (
        replace(template, name="saem", maxiter=2000, simulation=saem),
        replace(template, name="mcem", maxiter=600, simulation=mcem),
    )
