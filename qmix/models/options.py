"""Checking the options that several models share."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from qmix.errors import OptionError, check_choice, check_count, check_share, listed
from qmix.results.process import SAME_Q
from qmix.solvers.stochastic.solver import Schedule

_DEFAULTS: dict[str, dict[str, Any]] = {
    "saem": {"maxiter": 2000, "cut": 0.2, "errors": 2e-3, "relative": 2e-4},
    "mcem": {"maxiter": 600, "cut": 0.5, "errors": 0.1, "relative": 1e-2},
}


def quantiles_of(q: Any) -> tuple[list[float], bool]:
    """Return the distinct quantiles in rising order, and whether a list was given."""
    several = not isinstance(q, str) and np.ndim(q) > 0
    values = list(q) if several else [q[()] if isinstance(q, np.ndarray) else q]
    if not values:
        raise OptionError("q is empty. Give a quantile, or a list of them.")
    for value in values:
        check_share("q", value)
    # Rounding removes the dust that numpy.arange leaves, so that params[0.3] finds its column.
    rising = sorted(float(f"{value:.12g}") if several else float(value) for value in values)
    if not 1e-6 <= rising[0] <= rising[-1] <= 1 - 1e-6:
        raise OptionError(f"q must be at least 1e-6 from 0 and 1, not {listed(values)}.")
    return [b for a, b in zip([-1.0, *rising], rising, strict=False) if b - a > SAME_Q], several


def check_cov_type(cov_type: object, allowed: Collection[str]) -> None:
    """Raise an `OptionError` unless the kind of errors is allowed. Answer statsmodels' names."""
    if isinstance(cov_type, str) and re.fullmatch("cluster|robust|hc[0-3]", cov_type.lower()):
        ours = "sandwich" if "sandwich" in allowed else "bootstrap"
        raise OptionError(
            f"For cov_type={cov_type!r}, write cov_type={ours!r}. It is robust, and is clustered "
            "by the model's groups: those of the bar term, or of groups= if there is none."
        )
    check_choice("cov_type", cov_type, allowed)


class Stochastic(NamedTuple):
    """The options of SAEM and Monte Carlo EM, as the user gave them."""

    draws: int | None
    cut: float | None
    stop: str | None
    tol: float | None

    def settings(
        self, method: str, maxiter: int | None, seed: int, n_groups: int
    ) -> dict[str, Any]:
        """Check the options, and return them with their defaults filled in."""
        given = {name: value for name, value in self._asdict().items() if value is not None}
        if method not in _DEFAULTS:
            if given:
                raise OptionError(f"{next(iter(given))}= applies only to method='saem' or 'mcem'.")
            return {}
        defaults, stop = _DEFAULTS[method], given.get("stop", "errors")
        check_choice("stop", stop, ("errors", "relative"))
        # With few draws in all, noise can carry a variance to zero, which EM cannot leave.
        draws = given.get("draws", min(max(3000 // n_groups, 20), 200))
        cut = given.get("cut", defaults["cut"])
        check_count("draws", draws, least=2)
        if not (isinstance(cut, Real) and 0 <= float(cut) < 1):
            raise OptionError(
                f"cut must be a share of the iterations, from 0 to below 1, not {cut!r}."
            )
        if not (isinstance(tol := given.get("tol", defaults[stop]), Real) and float(tol) > 0):
            raise OptionError(f"tol must be a positive number, not {tol!r}.")
        maxiter = defaults["maxiter"] if maxiter is None else maxiter
        return {
            "maxiter": maxiter,
            "draws": draws,
            "cut": cut,
            "stop": stop,
            "tol": tol,
            "seed": seed,
        }

    @staticmethod
    def schedule(settings: Mapping[str, Any]) -> Schedule:
        """Return the schedule of a fit with these settings."""
        names = ("maxiter", "draws", "cut", "stop", "tol", "seed")
        return Schedule(settings["method"] == "saem", *(settings[name] for name in names))
