"""The papers' simulation designs. Each table's ``attrs["params"]`` holds the true coefficients."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qmix.distributions import ald
from qmix.errors import check_count, check_share


def simulate_linear(
    n_groups: int = 100, *, q: float = 0.5, n_rows: int = 3, seed: int = 0
) -> pd.DataFrame:
    """Draw from the linear design of Galarza, Lachos and Bandyopadhyay (2017).

    The model is ``"y ~ x1 + x2 + (0 + z1 + z2 | id)"``, with standard normal covariates,
    coefficients 0.8, 0.5 and 1, effects of variances 0.8 and 1 and covariance 0.5, and asymmetric
    Laplace errors of scale 0.2 whose q-th quantile is zero.

    Parameters
    ----------
    n_groups : int
    q : float
    n_rows : int
        The rows of each group.
    seed : int
    """
    check_count("n_groups", n_groups)
    check_count("n_rows", n_rows)
    check_share("q", q)
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(n_groups), n_rows)
    x, z = rng.standard_normal((2, len(group), 2))
    effects = rng.standard_normal((n_groups, 2)) @ np.linalg.cholesky([[0.8, 0.5], [0.5, 1.0]]).T
    centre = 0.8 + x @ [0.5, 1.0] + (z * effects[group]).sum(axis=1)
    table = pd.DataFrame(np.hstack([x, z]), columns=["x1", "x2", "z1", "z2"])
    table.insert(0, "id", group + 1)
    table["y"] = ald.rvs(q, loc=centre, scale=0.2, random_state=rng)
    table.attrs["params"] = {"Intercept": 0.8, "x1": 0.5, "x2": 1.0}
    return table
