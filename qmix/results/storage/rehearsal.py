"""Trial forecasts from a file's lessons. A line stands in for the model, so no formula is run."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from qmix.core.classes import class_extra
from qmix.core.records import Estimates
from qmix.core.sample import Covariates
from qmix.formula.design import Layout
from qmix.inference.forecasts.forecaster import Forecaster
from qmix.inference.forecasts.lessons import Clock, Lessons
from qmix.inference.forecasts.working import UNKNOWN, Visits, Working
from qmix.results.forecasts.reading import has_groups, level_counts


class _Line:
    """x' beta + z' b."""

    is_linear: ClassVar[bool] = True
    log_link: ClassVar[bool] = False

    def curve(self, estimates: Estimates, rows: Covariates, effects: np.ndarray) -> np.ndarray:
        return rows.x @ estimates.params + (rows.z * effects).sum(axis=1)

    def slopes(
        self, estimates: Estimates, rows: Covariates, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return rows.x, rows.z


def try_forecasts(layout: Layout, lessons: Lessons) -> None:
    """Make each kind of forecast once. That fails if a calibration or a summary is not there."""
    counts = level_counts(layout)
    forecaster = Forecaster(Working(_Line(), lessons.law), lessons, counts, None)
    width = 1 if lessons.law.log_odds is None else lessons.law.log_odds.shape[1]
    extra = class_extra([str(place) for place in range(1, width)], np.zeros((1, width)))
    covariates = Covariates(
        np.zeros((1, len(layout.x_names))), np.zeros((1, len(layout.z_names))), extra
    )

    def row(levels: list[int], time: float = 0.0) -> Visits:
        return Visits(
            covariates, np.array([levels]), lessons.response.typical[:1], np.full(1, time)
        )

    fitted = [0] * len(counts)
    new = [count if factor == lessons.unit else 0 for factor, count in enumerate(counts)]
    try:
        forecaster.laws(row([UNKNOWN] * len(counts)))
        if has_groups(layout):
            forecaster.laws(Visits.stacked([row(fitted), row(new)]))
            for name, pace in lessons.paces.items():
                if pace is not None:
                    later = [row(new, pace.near_gap / 2), row(new, 2 * pace.near_gap)]
                    forecaster.laws(Visits.stacked(later), row(new), Clock(name))
    except LookupError as error:
        raise ValueError(f"the forecasts lack a part ({error!r:.80})") from error
