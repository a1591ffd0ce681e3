"""The quantiles that a user asks for."""

from __future__ import annotations

from typing import Any

import numpy as np

from qmix.errors import OptionError, check_share, listed

SAME_Q = 1e-7  # Wide enough for a quantile that has been a float32.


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
