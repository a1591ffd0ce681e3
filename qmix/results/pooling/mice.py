"""All reliance on how statsmodels' `MICE` drives a model.

It gives each fit the last one's coefficients as ``start_params``, with no way to turn that off, and
averages whatever comes back. A fit can only tell that it is so driven from who called it.
"""

from __future__ import annotations

from typing import Any

from qmix.errors import OptionError, user_frame
from qmix.results.pooling.alike import check_models
from qmix.results.protocols import Model

_MODULE = "statsmodels.imputation.mice"


def own_start(model: Model, start_params: Any, several: bool) -> Any:
    """Return the user's start, or None for one that `MICE` put in. Refuse what it would get wrong.

    Some methods take no start, and with none each fit is just what it would be by hand.
    """
    frame, _ = user_frame()
    if frame is None or (frame.f_globals.get("__name__"), frame.f_code.co_name) != (
        _MODULE,
        "next_sample",
    ):
        return start_params
    caller = frame.f_back
    if several and caller is not None and caller.f_globals.get("__name__") == _MODULE:
        raise OptionError(
            "MICE.fit() pools one quantile at a time. For several, collect the fits yourself, as "
            "in qmix.pool([mice.next_sample() for _ in range(20)])."
        )
    if earlier := frame.f_locals["self"].results_list:
        check_models(earlier[0].model, model, f"MICE's fits 0 and {len(earlier)}")
    return None
