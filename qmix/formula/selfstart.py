"""Curves that find their own start, with the names and arguments that they have in R.

Each is linear in some parameters. We try a grid of values for the others, spread over the range of
the data, and solve for the linear ones by least squares.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

_MOST_ROWS = 1000
Candidates = Iterable[tuple[float, ...]]


def logistic(x: Any, asym: Any, xmid: Any, scal: Any) -> Any:
    """Return R's SSlogis."""
    return asym / (1 + np.exp((xmid - x) / scal))


def four_parameter(x: Any, left: Any, right: Any, xmid: Any, scal: Any) -> Any:
    """Return R's SSfpl."""
    return left + logistic(x, right - left, xmid, scal)


def biexponential(x: Any, first: Any, log_rate1: Any, second: Any, log_rate2: Any) -> Any:
    """Return R's SSbiexp."""
    return first * np.exp(-np.exp(log_rate1) * x) + second * np.exp(-np.exp(log_rate2) * x)


def asymptotic(x: Any, asym: Any, initial: Any, log_rate: Any) -> Any:
    """Return R's SSasymp."""
    return asym + (initial - asym) * np.exp(-np.exp(log_rate) * x)


def gompertz(x: Any, asym: Any, b2: Any, b3: Any) -> Any:
    """Return R's SSgompertz."""
    return asym * np.exp(-b2 * b3**x)


def michaelis_menten(x: Any, most: Any, half: Any) -> Any:
    """Return R's SSmicmen."""
    return most * x / (half + x)


def first_order(dose: Any, x: Any, log_out: Any, log_in: Any, log_clearance: Any) -> Any:
    """Return R's SSfol, in a form that keeps its digits when the two rates are close."""
    out, into = np.exp(log_out), np.exp(log_in)
    gap = np.maximum(np.abs(into - out), 1e-100)
    course = np.exp(-np.minimum(into, out) * x) * -np.expm1(-gap * x) / gap
    return dose * np.exp(log_out + log_in - log_clearance) * course


def _bends(x: np.ndarray, signs: tuple[int, ...]) -> Candidates:
    """Return midpoints and widths of a sigmoid."""
    span = np.ptp(x)
    widths = np.outer(signs, span * np.geomspace(0.02, 0.6, 6)).ravel()
    return product(x.min() + span * np.linspace(0, 1.2, 13), widths)


def _log_rates(x: np.ndarray) -> np.ndarray:
    """Return log rates, rising, from a decay that barely shows to one that the first step ends."""
    sizes = np.abs(x[x != 0])
    return np.linspace(np.log(0.1 / sizes.max()), np.log(3 / np.quantile(sizes, 0.05)), 16)


def _gompertz_grid(x: np.ndarray) -> Candidates:
    return ((1, np.exp(middle / width), np.exp(-1 / width)) for middle, width in _bends(x, (1, -1)))


class SelfStart(NamedTuple):
    """A curve, and how to start it."""

    function: Callable[..., Any]
    inputs: int  # The arguments before the parameters.
    size: int  # The number of parameters.
    linear: tuple[int, ...]
    grid: Callable[[np.ndarray], Candidates]  # Values of all the parameters.

    def start(self, y: np.ndarray, inputs: list[np.ndarray]) -> np.ndarray | None:
        """Return the best of the grid, or None if the curve is nowhere finite."""
        rows = np.lexsort([y, *inputs])[:: -(-len(y) // _MOST_ROWS)]
        y, inputs = y[rows], [values[rows] for values in inputs]
        best, least = None, np.inf
        with np.errstate(all="ignore"):
            for candidate in self.grid(inputs[-1]) if np.ptp(inputs[-1]) > 0 else ():
                values, error = self._solved(y, inputs, np.array(candidate, dtype=float))
                if error < least:
                    best, least = values, error
        return best

    def _solved(
        self, y: np.ndarray, inputs: list[np.ndarray], values: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Fill in the linear parameters. With none, the last is minus the log of a factor."""
        trials = np.tile(values[:, None], max(len(self.linear), 1))
        trials[list(self.linear)] = np.eye(trials.shape[1])[: len(self.linear)]
        basis = self.function(*(each[:, None] for each in inputs), *trials)
        if not np.isfinite(basis).all():
            return values, np.inf
        solved = np.linalg.lstsq(basis, y, rcond=1e-8)[0]
        if self.linear:
            values[list(self.linear)] = solved
        else:
            values[-1] = -np.log(solved[0])
        return values, float(((y - self.function(*inputs, *values)) ** 2).sum())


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
    "SSgompertz": SelfStart(gompertz, 1, 3, (0,), _gompertz_grid),
    "SSmicmen": SelfStart(
        michaelis_menten, 1, 2, (0,), lambda x: ((1, np.exp(-rate)) for rate in _log_rates(x))
    ),
    "SSfol": SelfStart(
        first_order, 2, 3, (), lambda x: ((*rates, 0) for rates in combinations(_log_rates(x), 2))
    ),
}
