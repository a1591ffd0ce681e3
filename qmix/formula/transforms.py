"""Functions that formulas may call beyond formulaic's own, under the names that R users type."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform
from scipy.interpolate import BSpline

from qmix.formula.contrasts import CONTRASTS


@stateful_transform
def ns(
    x: Any, df: int | None = None, knots: Sequence[float] | None = None, _state: Any = None
) -> dict[int, np.ndarray]:
    """Return a natural cubic spline basis with no intercept. It is linear beyond the data.

    Give `df`, for ``df - 1`` inner knots at quantiles, or the inner `knots` themselves.

    The basis is B(x) N. B holds the cubic B-splines but the first, continued along their tangents
    beyond the outer knots. N is an orthonormal basis of the combinations whose second derivative
    is zero at both. formulaic's ``cr`` and scipy's natural ``CubicSpline`` have the curve's values
    at the knots for coefficients, so neither can stand in: saved coefficients are of this basis.
    """
    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        if (df is None) == (knots is None) or (df is not None and df < 1):
            raise ValueError("ns() needs either a positive df or knots")
        inner = np.quantile(x, np.arange(1, df) / df) if df else np.sort(np.asarray(knots))
        _state["knots"] = [float(knot) for knot in (x.min(), *inner, x.max())]
        if not (np.diff(_state["knots"]) > 0).all():
            raise ValueError("the knots of ns() must be distinct and inside the data; use fewer")
    low, *_, high = _state["knots"]
    size = len(_state["knots"]) + 2
    spline = BSpline(np.r_[[low] * 3, _state["knots"], [high] * 3], np.eye(size)[:, 1:], 3)
    # Keep the combinations of B-splines that are straight at both ends.
    straight = np.linalg.qr(spline([low, high], nu=2).T, mode="complete")[0][:, 2:]
    edge = x.clip(low, high)
    basis = (spline(edge) + (x - edge)[:, None] * spline(edge, nu=1)) @ straight
    return dict(enumerate(basis.T, start=1))


def log(x: Any, base: float | None = None) -> Any:
    """Return the logarithm. numpy's would take R's second argument as a place for its output."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


BUILT_IN: dict[str, Any] = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sin", "cos", "log1p", "expm1", "pi")},
    **CONTRASTS,
    "ifelse": np.where,
    "log": log,
    "ns": ns,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "TRUE": True,
    "FALSE": False,
}

# What to write in place of R's functions.
IN_R = {
    "c": "Write a list, as in [2, 3].",
    "relevel": "Set the reference as in C(x, Treatment('b')).",
    "cut": "Make the column before the fit, with pandas.cut.",
    "mean": "To centre a column, write center(x). For its mean in each group, between(x, g).",
    "ave": "For the mean of x in each group, write between(x, g).",
    "sd": "To standardize a column, write scale(x).",
    "interaction": "Write a:b.",
}
