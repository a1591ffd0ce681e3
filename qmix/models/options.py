"""Checking the options that several models share."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from qmix.errors import OptionError, check_choice, check_share, listed
from qmix.inference.bootstrap import N_BOOT, Resampling
from qmix.results.process import SAME_Q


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


class Run(NamedTuple):
    """The options of every `fit` that say how its work is run."""

    n_boot: int | None
    seed: int
    n_jobs: int
    progress: bool | None

    def resampling(self, cov_type: str) -> Resampling:
        """Check these options, and return those of a bootstrap."""
        if self.n_boot is not None and cov_type != "bootstrap":
            raise OptionError("n_boot= applies only with cov_type='bootstrap'.")
        n_boot = N_BOOT if self.n_boot is None else self.n_boot
        return Resampling(n_boot, self.seed, self.n_jobs, progress=self.progress)
