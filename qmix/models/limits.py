"""What a fit says of responses that pile up at a limit, such as one of quantification."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmix.core.records import Solution
from qmix.formula.design import Layout
from qmix.solvers.shared.piles import LEAST_SHARE, Limit

# Shares of the fitted values beyond a limit. In a censored panel of 100 groups of 6, the first
# goes with a bias of about one standard error, and the second with one of three or more.
_INTO_LIMIT = 0.02
_FAR_INTO_LIMIT = 0.15
_CLASSES_FAR_INTO_LIMIT = 0.5  # A mixture can give the groups at a limit a class of their own.


def has_ties(layout: Layout) -> bool:
    """Tell whether responses are tied often enough for a pile, which takes a sort to find."""
    return layout.ties > (LEAST_SHARE / 2) ** 2


def _at_limit(layout: Layout, limit: Limit) -> str:
    return (
        f"The response {layout.response} is exactly {limit.value:g} in "
        f"{limit.count / layout.n_rows:.0%} of the rows, as at a limit of quantification or of a "
        "scale."
    )


def with_limits(solution: Solution, layout: Layout, limits: list[Limit]) -> Solution:
    """Add a warning of each pile at a limit. It bends a whole curve, so no quantile is clear."""
    alarms = [
        f"{_at_limit(layout, limit)} The fit takes those for measured values, which can move the "
        "estimates by several standard errors. Leaving out just those rows biases it too. To fit "
        f"them as censored, pass {limit.option} to the model, or the limit that they stand for."
        for limit in limits
    ]
    return replace(solution, alarms=(*solution.alarms, *alarms))


def with_reached_limits(
    solution: Solution, layout: Layout, limits: list[Limit], fitted: np.ndarray, classes: bool
) -> Solution:
    """Add a note, or a warning, of each pile at a limit that a linear fit runs into."""
    for limit in limits:
        share = limit.reached(fitted).mean()
        where = "lqmm, since a mixture takes no limit" if classes else "the model"
        where += "" if layout.z_names else ", which then needs a bar term"
        remark = (
            f"{_at_limit(layout, limit)} The fitted quantile runs into that limit, which flattens "
            "the slopes and shrinks the effects. Prefer a q further from it. Or, to fit those rows "
            f"as censored, pass {limit.option} to {where}."
        )
        if share >= (_CLASSES_FAR_INTO_LIMIT if classes else _FAR_INTO_LIMIT):
            solution = replace(solution, alarms=(*solution.alarms, remark))
        elif share >= _INTO_LIMIT:
            solution = replace(solution, notes=(*solution.notes, remark))
    return solution
