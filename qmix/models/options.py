"""Checking the options that several models share."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

from qmix.errors import OptionError, check_choice
from qmix.inference.bootstrap import N_BOOT, Resampling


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
