"""Two faults of a curve that its slopes would hide: it is not identified, or it jumps."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from qmix.core.qr import triangle
from qmix.core.records import Estimates
from qmix.core.sample import Sample
from qmix.errors import listed
from qmix.solvers.nonlinear.curve import Curve

# Bounds on the least singular value of the slopes, with columns of length one.
_COLLINEAR = 1e-6  # Derivatives by differences hold little more than this.
_WEAKLY_COLLINEAR = 1e-4  # A fit is possible, but deserves a warning.
_LEAST_NAMED_LOADING = 0.05  # A column with less part in a collinearity is not named.
_MOST_NAMES = 12  # So that the message stays readable.

_JUMP_SEARCH_ROWS = 2000  # The bisections evaluate the curve many times.
_POLE_SEARCH_ROWS = 300  # With no comparison, it could jump only at a pole inside it.
_JUMP_REACH = 0.25  # Of a parameter's size, so that one with no random effect is searched too.
_LEAST_JUMP_REACH = 1e-4  # In its units, for a parameter of zero.
# The fit itself may sit on the jump, where a wide interval could hide it.
_INTERVAL_WIDTHS = (1.0, 1e-3)
_BISECTIONS = 30  # They leave a billionth of the interval, which is still above rounding.
_STEADY_BISECTIONS = 5  # Over these last ones, a slope's rise would fall 32-fold.
_STEADY_CHANGE = 0.1  # A jump's rise changes by less than this fraction.
_LEAST_JUMP = 0.1  # In scales. A smaller one is lost among the errors.

_JUMPS = (
    "The curve jumps as {names} changes. The fit and its errors follow the curve's slopes, which "
    "do not show a jump, so do not rely on them. Make the step smooth, or fix its place."
)


def curve_alarms(curve: Curve, sample: Sample, estimates: Estimates) -> list[str]:
    """Return warnings if the curve jumps near the estimates, or is hardly identified there."""
    curve = curve.tuned(sample, estimates.params)
    alarms = []
    is_smooth = curve.program is not None and not curve.program.compares
    rows = sample.thinned(_POLE_SEARCH_ROWS if is_smooth else _JUMP_SEARCH_ROWS)
    if names := _jumping_parameters(curve, rows, estimates):
        alarms.append(_JUMPS.format(names=listed(names)))
    if why := why_unidentified(curve, sample, estimates.params, _WEAKLY_COLLINEAR):
        alarms.append(
            f"The data hardly identify the curve: at the estimates, {why}. Do not rely on them."
        )
    return alarms


def why_unidentified(
    curve: Curve, sample: Sample, beta: np.ndarray, limit: float = _COLLINEAR
) -> str | None:
    """Say which coefficients the data cannot tell apart near `beta`, if any."""
    return why_collinear(curve.slopes(sample, beta).by_params, curve.x_names, limit)


def why_collinear(
    slopes: np.ndarray, names: Sequence[str], limit: float = _COLLINEAR
) -> str | None:
    """Name the columns of which some combination leaves the curve as it is, within `limit`."""
    lengths = np.linalg.norm(slopes, axis=0)
    if (is_zero := lengths == 0).any():
        return f"the curve does not change with {listed(np.array(names)[is_zero])}"
    _, singular_values, directions = np.linalg.svd(triangle(slopes / lengths))
    # With fewer rows than columns, the remaining singular values are zero.
    singular_values = np.r_[singular_values, np.zeros(len(directions) - len(singular_values))]
    null_space = directions[singular_values < limit]
    if not null_space.size:
        return None
    involved = np.array(names)[np.abs(null_space).max(axis=0) > _LEAST_NAMED_LOADING]
    return f"changes in {listed(involved, _MOST_NAMES)} cancel each other"


@np.errstate(all="ignore")
def _jumping_parameters(curve: Curve, rows: Sample, estimates: Estimates) -> list[str]:
    """Name a coefficient of each parameter in which the curve has a jump near the estimates."""
    phi = curve.parameters(rows, estimates.params)
    column_names = np.r_[curve.x_names, curve.z_names]
    owners = np.r_[curve.x_owner, curve.z_owner]
    names = []
    for index, values in enumerate(phi):
        z = rows.z * (curve.z_owner == index)
        sd = np.sqrt(np.einsum("ni,ni->n", z @ estimates.cov_re, z).clip(0))[:, None]
        reach = np.maximum(sd, _JUMP_REACH * np.abs(values)) * _INTERVAL_WIDTHS
        reach = reach + _LEAST_JUMP_REACH * curve.units[index]
        if _has_jump(curve, rows, phi, index, reach, _LEAST_JUMP * estimates.scale):
            names.append(str(column_names[owners == index][0]))
    return names


def _has_jump(
    curve: Curve, rows: Sample, phi: list[np.ndarray], index: int, reach: np.ndarray, least: float
) -> bool:
    """Tell whether any row's curve jumps by over `least` within `reach` of one element of phi.

    Each bisection keeps the half with the greater rise. A slope's rise then vanishes, a pole's
    grows, and only a jump's stays as it is.
    """
    centre = 0 * reach
    low = curve.shifted(rows, phi, index, -reach)
    high = curve.shifted(rows, phi, index, reach)
    rises: deque[np.ndarray] = deque(maxlen=_STEADY_BISECTIONS + 1)
    for _ in range(_BISECTIONS):
        middle = curve.shifted(rows, phi, index, centre)
        reach = reach / 2
        keep_left = np.abs(middle - low) > np.abs(high - middle)
        low = np.where(keep_left, low, middle)
        high = np.where(keep_left, middle, high)
        centre = centre + np.where(keep_left, -reach, reach)
        rises.append(np.abs(high - low))
    steady = np.abs(rises[-1] - rises[0]) < _STEADY_CHANGE * rises[-1]
    return bool((steady & (rises[-1] > least)).any())
