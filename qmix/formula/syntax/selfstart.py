"""Curves that find their own start, with the names and arguments that they have in R.

Each is linear in some parameters. We try a grid of values for the others, spread over the range of
the data, and solve for the linear ones by least squares.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

Candidates = Iterable[tuple[float, ...]]

_LEAST_RATE_GAP = 1e-100  # Gives the limit at equal rates, in place of 0 / 0.
_RANK_TOLERANCE = 1e-8  # Nearly equal rates give nearly collinear columns.

# The grids. They need only come near enough for the fit to take over.
_WIDTHS = np.geomspace(0.02, 0.6, 6)  # Of a sigmoid, in ranges of x: from a step to nearly a line.
_MIDPOINTS = np.linspace(0, 1.2, 13)  # Likewise. The data may end before the midpoint.
_N_RATES = 16
_SLOWEST_DECAY = 0.1  # The rate times the greatest x.
_FASTEST_DECAY = 3  # The rate times an early x, which is at this quantile.
_EARLY_QUANTILE = 0.05
_RISE_TO_COME = np.r_[np.geomspace(0.03, 0.97, 10), np.geomspace(1, 10, 6)]  # In asymptotes.
_WEIBULL_POWERS = np.geomspace(0.5, 8, 9)  # From a steep start to nearly a step.
_WEIBULL_BENDS = np.r_[np.geomspace(0.02, 0.2, 5), np.linspace(0.3, 1.2, 10), 2]  # In greatest x.


def logistic(x: Any, asym: Any, xmid: Any, scal: Any) -> Any:
    """Return R's SSlogis: asym / (1 + exp((xmid - x) / scal))."""
    return asym / (1 + np.exp((xmid - x) / scal))


def four_parameter(x: Any, left: Any, right: Any, xmid: Any, scal: Any) -> Any:
    """Return R's SSfpl: left + (right - left) / (1 + exp((xmid - x) / scal))."""
    return left + logistic(x, right - left, xmid, scal)


def biexponential(x: Any, first: Any, log_rate1: Any, second: Any, log_rate2: Any) -> Any:
    """Return R's SSbiexp: first exp(-k1 x) + second exp(-k2 x), with k = exp(log_rate)."""
    return first * np.exp(-np.exp(log_rate1) * x) + second * np.exp(-np.exp(log_rate2) * x)


def asymptotic(x: Any, asym: Any, initial: Any, log_rate: Any) -> Any:
    """Return R's SSasymp: asym + (initial - asym) exp(-k x), with k = exp(log_rate)."""
    return asym + (initial - asym) * np.exp(-np.exp(log_rate) * x)


def asymptotic_with_offset(x: Any, asym: Any, log_rate: Any, root: Any) -> Any:
    """Return R's SSasympOff: asym (1 - exp(-k (x - root))), with k = exp(log_rate)."""
    return asymptotic_from_origin(x - root, asym, log_rate)


def asymptotic_from_origin(x: Any, asym: Any, log_rate: Any) -> Any:
    """Return R's SSasympOrig: asym (1 - exp(-k x)), with k = exp(log_rate)."""
    return asym * -np.expm1(-np.exp(log_rate) * x)


def weibull(x: Any, asym: Any, drop: Any, log_rate: Any, power: Any) -> Any:
    """Return R's SSweibull: asym - drop exp(-k x^power), with k = exp(log_rate)."""
    return asym - drop * np.exp(-np.exp(log_rate) * x**power)


def gompertz(x: Any, asym: Any, b2: Any, b3: Any) -> Any:
    """Return R's SSgompertz: asym exp(-b2 b3^x)."""
    return asym * np.exp(-b2 * b3**x)


def michaelis_menten(x: Any, vmax: Any, km: Any) -> Any:
    """Return R's SSmicmen: vmax x / (km + x)."""
    return vmax * x / (km + x)


def first_order(dose: Any, x: Any, log_ke: Any, log_ka: Any, log_clearance: Any) -> Any:
    """Return R's SSfol: dose ke ka (exp(-ke x) - exp(-ka x)) / (clearance (ka - ke)).

    This form keeps its digits when the rates of elimination and absorption are close.
    """
    ke = np.exp(log_ke)
    ka = np.exp(log_ka)
    gap = np.maximum(np.abs(ka - ke), _LEAST_RATE_GAP)
    course = np.exp(-np.minimum(ka, ke) * x) * -np.expm1(-gap * x) / gap
    return dose * np.exp(log_ke + log_ka - log_clearance) * course


def _bends(x: np.ndarray, signs: tuple[int, ...]) -> Candidates:
    """Return midpoints and widths of a sigmoid."""
    span = np.ptp(x)
    widths = np.outer(signs, span * _WIDTHS).ravel()
    return product(x.min() + span * _MIDPOINTS, widths)


def _log_rates(x: np.ndarray) -> np.ndarray:
    """Return log rates, rising, from a decay that barely shows to one that the first step ends."""
    sizes = np.abs(x[x != 0])
    slowest = _SLOWEST_DECAY / sizes.max()
    fastest = _FASTEST_DECAY / np.quantile(sizes, _EARLY_QUANTILE)
    return np.linspace(np.log(slowest), np.log(fastest), _N_RATES)


def _gompertz_grid(x: np.ndarray) -> Candidates:
    return ((1, np.exp(middle / width), np.exp(-1 / width)) for middle, width in _bends(x, (1, -1)))


def _offset_grid(x: np.ndarray) -> Candidates:
    """Return rates, with roots that leave more or less of the rise to come at the first x."""
    pairs = product(_log_rates(x - x.min()), _RISE_TO_COME)
    return ((1, rate, x.min() + np.log(to_come) / np.exp(rate)) for rate, to_come in pairs)


def _weibull_grid(x: np.ndarray) -> Candidates:
    """Return powers, with rates that put the bend anywhere in the data or somewhat beyond."""
    bends = np.abs(x).max() * _WEIBULL_BENDS
    pairs = product(_WEIBULL_POWERS, bends)
    return ((1, 1, -power * np.log(bend), power) for power, bend in pairs)


class Target(NamedTuple):
    """What a self-starting curve should come near, if a function such as log() is taken of it."""

    y: np.ndarray
    wrapper: Callable[[np.ndarray], np.ndarray]  # From the curve's values to the responses' scale.
    values: np.ndarray  # Those at which the wrapper gives y.
    weights: np.ndarray  # The size of the wrapper's slope there; zero where it never gives y.


class SelfStart(NamedTuple):
    """A curve, and how to start it."""

    function: Callable[..., Any]
    n_inputs: int  # The arguments before the parameters.
    n_parameters: int
    linear: tuple[int, ...]  # The places of the parameters in which it is linear.
    grid: Callable[[np.ndarray], Candidates]  # Values of all the parameters.

    @np.errstate(all="ignore")
    def start(self, target: Target, inputs: list[np.ndarray]) -> np.ndarray | None:
        """Return the best of the grid, or None if the curve is nowhere finite."""
        best = None
        least = (len(target.y), np.inf)
        for candidate in self.grid(inputs[-1]) if np.ptp(inputs[-1]) > 0 else ():
            values = self._with_linear_parameters(target, inputs, np.array(candidate, dtype=float))
            if values is None:
                continue
            resid = target.y - target.wrapper(self.function(*inputs, *values))
            finite = np.isfinite(resid)
            # Rows outside the wrapper's domain count first, so that any left can be named.
            error = (int((~finite).sum()), float((resid[finite] ** 2).sum()))
            if finite.any() and error < least:
                best = values
                least = error
        return best

    def _with_linear_parameters(
        self, target: Target, inputs: list[np.ndarray], values: np.ndarray
    ) -> np.ndarray | None:
        """Fill in the linear parameters. With none, the last is minus the log of a factor."""
        trials = np.tile(values[:, None], max(len(self.linear), 1))
        trials[list(self.linear)] = np.eye(trials.shape[1])[: len(self.linear)]
        basis = self.function(*(each[:, None] for each in inputs), *trials)
        basis = basis * target.weights[:, None]
        if not np.isfinite(basis).all():
            return None
        solved = np.linalg.lstsq(basis, target.values * target.weights, rcond=_RANK_TOLERANCE)[0]
        if self.linear:
            values[list(self.linear)] = solved
        else:
            values[-1] = -np.log(solved[0])
        return values


SELF_STARTING = {
    "SSlogis": SelfStart(
        logistic, 1, 3, (0,), lambda x: ((1, *bend) for bend in _bends(x, (1, -1)))
    ),
    "SSfpl": SelfStart(
        four_parameter, 1, 4, (0, 1), lambda x: ((1, 1, *bend) for bend in _bends(x, (1,)))
    ),
    "SSbiexp": SelfStart(
        biexponential,
        1,
        4,
        (0, 2),
        lambda x: ((1, fast, 1, slow) for slow, fast in combinations(_log_rates(x), 2)),
    ),
    "SSasymp": SelfStart(
        asymptotic, 1, 3, (0, 1), lambda x: ((1, 1, rate) for rate in _log_rates(x))
    ),
    "SSasympOff": SelfStart(asymptotic_with_offset, 1, 3, (0,), _offset_grid),
    "SSasympOrig": SelfStart(
        asymptotic_from_origin, 1, 2, (0,), lambda x: ((1, rate) for rate in _log_rates(x))
    ),
    "SSweibull": SelfStart(weibull, 1, 4, (0, 1), _weibull_grid),
    "SSgompertz": SelfStart(gompertz, 1, 3, (0,), _gompertz_grid),
    "SSmicmen": SelfStart(
        michaelis_menten, 1, 2, (0,), lambda x: ((1, np.exp(-rate)) for rate in _log_rates(x))
    ),
    "SSfol": SelfStart(
        first_order, 2, 3, (), lambda x: ((*rates, 0) for rates in combinations(_log_rates(x), 2))
    ),
}
