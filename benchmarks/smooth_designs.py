"""Designs with a curve in t. Their quantiles follow from the design alone.

y = f(t) + b + (0.5 + t) e,    t uniform on (0, 1),    b and e standard normal
"""

import numpy as np
import pandas as pd
from scipy import special

QUANTILES = [0.1, 0.5, 0.9]
GRID = pd.DataFrame({"t": np.linspace(0.01, 0.99, 99)})
CURVES = {
    "sine": lambda t: np.sin(2 * np.pi * t),
    "narrow peak": lambda t: 2 * np.exp(-0.5 * ((t - 0.5) / 0.07) ** 2),
    "plateau": lambda t: 2 * (1 - np.exp(-6 * t)),
    "straight line": lambda t: t,
}


def drawn(curve, seed, groups=200, rows=5):
    """Return a sample. `u` varies by row and `v` by group, and neither has any effect."""
    rng = np.random.default_rng(seed)
    t = rng.random(groups * rows)
    group = np.repeat(np.arange(groups), rows)
    y = CURVES[curve](t) + rng.normal(size=groups)[group] + (0.5 + t) * rng.normal(size=len(t))
    idle = {"u": rng.random(len(t)), "v": rng.random(groups)[group]}
    return pd.DataFrame({"id": group, "t": t, "y": y, **idle})


def truth(curve):
    """Return a typical group's quantiles, as the grid's points by the quantiles."""
    t = GRID.t.to_numpy()[:, None]
    return CURVES[curve](t) + (0.5 + t) * special.ndtri(QUANTILES)
